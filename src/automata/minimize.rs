//! Hopcroft's minimisation. States with different effects stay apart, and waking counts as a letter.

use super::dfa::{Dfa, DfaState};

/// Full rows, which only small or undivided machines ever get. A state's `edges` are not used.
pub struct Dense {
    pub dfa: Dfa,
    pub rows: Vec<u32>,
}

/// States in blocks, each block contiguous in `members`, with its marked states at the front.
struct Partition {
    members: Vec<u32>,
    place: Vec<u32>,
    block_of: Vec<u32>,
    blocks: Vec<Block>,
}

#[derive(Clone, Copy)]
struct Block {
    start: u32,
    unmarked: u32,
    end: u32,
}

impl Dense {
    pub fn new(mut dfa: Dfa) -> Self {
        let rows = dfa.rows();
        dfa.states
            .iter_mut()
            .for_each(|state| state.edges = Default::default());
        Self { dfa, rows }
    }

    pub fn row(&self, state: u32) -> &[u32] {
        let width = self.dfa.alphabet.size();
        &self.rows[state as usize * width..][..width]
    }

    /// States keep their order. A counting machine is left as it is.
    pub fn minimized(self) -> Self {
        if !self.dfa.counters.is_empty() {
            return self;
        }
        let partition = self.equivalence();
        let mut kept = Vec::new();
        let mut names = vec![None; partition.blocks.len()];
        let renamed: Vec<u32> = (0..self.dfa.states.len() as u32)
            .map(|state| {
                *names[partition.block_of[state as usize] as usize].get_or_insert_with(|| {
                    kept.push(state);
                    kept.len() as u32 - 1
                })
            })
            .collect();
        let rename = |state: u32| renamed[state as usize];
        let rows = kept
            .iter()
            .flat_map(|&state| self.row(state))
            .map(|&to| rename(to))
            .collect();
        let old = kept.iter().map(|&state| &self.dfa.states[state as usize]);
        let states = old
            .map(|state| DfaState {
                effects: state.effects,
                woken: rename(state.woken),
                ..DfaState::default()
            })
            .collect();
        Self {
            rows,
            dfa: Dfa {
                states,
                start: rename(self.dfa.start),
                rest: rename(self.dfa.rest),
                ..self.dfa
            },
        }
    }

    /// For each state, the (letter, source) pairs that lead to it, as offsets and one list.
    fn incoming(&self) -> (Vec<usize>, Vec<u32>) {
        let count = self.dfa.states.len();
        let targets = |state: usize| {
            self.row(state as u32)
                .iter()
                .chain([&self.dfa.states[state].woken])
        };
        let mut starts = vec![0; count + 2];
        (0..count)
            .flat_map(targets)
            .for_each(|&to| starts[to as usize + 2] += 1);
        (2..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        let mut sources = vec![0; starts[count + 1]];
        for state in 0..count {
            for (&to, letter) in targets(state).zip(0..) {
                let next = &mut starts[to as usize + 1];
                sources[*next] = (state as u32) << LETTER_BITS | letter;
                *next += 1;
            }
        }
        (starts, sources)
    }

    fn equivalence(&self) -> Partition {
        let (starts, sources) = self.incoming();
        let mut partition = Partition::by(
            &self
                .dfa
                .states
                .iter()
                .map(|state| state.effects)
                .collect::<Vec<_>>(),
        );
        let mut by_letter = vec![Vec::new(); self.dfa.alphabet.size() + 1];
        let (mut letters, mut touched) = (Vec::new(), Vec::new());
        // A split names the smaller half anew, so the blocks not yet visited are Hopcroft's work list.
        let mut splitter = 0;
        while let Some(&Block { start, end, .. }) = partition.blocks.get(splitter) {
            for &member in &partition.members[start as usize..end as usize] {
                for &source in &sources[starts[member as usize]..starts[member as usize + 1]] {
                    let letter = source as usize % (1 << LETTER_BITS);
                    letters.extend(by_letter[letter].is_empty().then_some(letter));
                    by_letter[letter].push(source >> LETTER_BITS);
                }
            }
            for letter in letters.drain(..) {
                by_letter[letter]
                    .drain(..)
                    .for_each(|state| partition.mark(state, &mut touched));
                touched.drain(..).for_each(|block| partition.split(block));
            }
            splitter += 1;
        }
        partition
    }
}

const LETTER_BITS: u32 = 9;

impl Partition {
    fn by(labels: &[u32]) -> Self {
        let mut members: Vec<u32> = (0..labels.len() as u32).collect();
        members.sort_by_key(|&state| labels[state as usize]);
        let mut partition = Self {
            members: Vec::new(),
            place: vec![0; labels.len()],
            block_of: vec![0; labels.len()],
            blocks: Vec::new(),
        };
        let mut at = 0;
        for block in members.chunk_by(|&a, &b| labels[a as usize] == labels[b as usize]) {
            let start = at;
            for &state in block {
                partition.place[state as usize] = at;
                partition.block_of[state as usize] = partition.blocks.len() as u32;
                at += 1;
            }
            partition.blocks.push(Block {
                start,
                unmarked: start,
                end: at,
            });
        }
        Self {
            members,
            ..partition
        }
    }

    fn mark(&mut self, state: u32, touched: &mut Vec<u32>) {
        let index = self.block_of[state as usize];
        let block = &mut self.blocks[index as usize];
        if block.end - block.start == 1 {
            return;
        }
        touched.extend((block.unmarked == block.start).then_some(index));
        let (from, to) = (self.place[state as usize], block.unmarked);
        self.members.swap(from as usize, to as usize);
        self.place[self.members[from as usize] as usize] = from;
        self.place[state as usize] = to;
        block.unmarked += 1;
    }

    fn split(&mut self, index: u32) {
        let Block {
            start,
            unmarked,
            end,
        } = self.blocks[index as usize];
        let whole = |start, end| Block {
            start,
            unmarked: start,
            end,
        };
        let (marked, others) = (whole(start, unmarked), whole(unmarked, end));
        let (smaller, larger) = if unmarked - start <= end - unmarked {
            (marked, others)
        } else {
            (others, marked)
        };
        self.blocks[index as usize] = larger;
        if smaller.start < smaller.end {
            for &state in &self.members[smaller.start as usize..smaller.end as usize] {
                self.block_of[state as usize] = self.blocks.len() as u32;
            }
            self.blocks.push(smaller);
        }
    }
}
