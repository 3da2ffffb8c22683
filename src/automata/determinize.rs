//! Subset construction that works as failure links do.
//!
//! A state's parent is the state with the same threads less the oldest. Only those oldest threads
//! are moved; for the others the parent's transition is already known. The work for a state is
//! then about its own edges, whatever the size of the set, and the parents form a deferment forest.

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;
use smallvec::SmallVec;

use super::dfa::{Alphabet, Dfa, DfaState, Edge, Variant};
use super::flat::{ANYWHERE_MARK, Flat, START_MARK, WAKE_MARK};
use super::fragment::Effect;
use super::wakes::Listener;
use crate::image::{EXIT, MAX_STATES, STAY};

const REST: u32 = 0;
/// Bounds the memory of a failing attempt: the threads and edges that a state may hold on average.
const WORDS_A_STATE: usize = 192;
const MAX_WORDS: usize = 1 << 27;

/// The nodes that have just matched, in order.
type Threads = SmallVec<[u32; 4]>;

/// The budget ran out. Holds the graph nodes that multiplied states, worst first, with how many each
/// added.
pub struct Explosion(pub Vec<(usize, u32)>);

struct Builder<'a> {
    flat: &'a Flat<'a>,
    dfa: Dfa,
    sets: IndexSet<Threads, FxBuildHasher>,
    effects: IndexSet<Vec<Effect>, FxBuildHasher>,
    /// Each node's class, as an index into `spellings`.
    classes: Vec<usize>,
    spellings: Vec<Vec<u8>>,
    /// For each letter, the nodes that it moves the threads in hand to.
    moves: Vec<Threads>,
    /// For each node, in how many states it is an oldest thread.
    blame: Vec<u32>,
    words: usize,
}

pub fn determinize(flat: &Flat, max_states: usize) -> Result<Dfa, Explosion> {
    let max_states = max_states.min(MAX_STATES);
    let mut builder = Builder::new(flat);
    builder.intern(Threads::new(), None);
    if flat.has_entries(START_MARK) {
        builder.dfa.start = builder.intern(Threads::from_slice(&[START_MARK]), Some(REST));
    }
    let mut listener =
        (flat.has_entries(WAKE_MARK)).then(|| Listener::new(&builder.dfa, flat.prelude));
    let mut state = 0;
    while (state as usize) < builder.sets.len() {
        builder.expand(state);
        if builder.sets.len() + builder.dfa.variants.len() > max_states
            || builder.words > MAX_WORDS.min(max_states * WORDS_A_STATE)
        {
            return Err(builder.culprits());
        }
        state += 1;
        if let Some(listener) = &mut listener {
            builder.add_woken(listener, state as usize);
        }
    }
    Ok(Dfa {
        effects: builder.effects.into_iter().collect(),
        ..builder.dfa
    })
}

fn union(one: &[u32], other: &[u32]) -> Threads {
    let mut all: Threads = one.iter().chain(other).copied().collect();
    all.sort_unstable();
    all.dedup();
    all
}

impl<'a> Builder<'a> {
    fn new(flat: &'a Flat<'a>) -> Self {
        let mut distinct = IndexSet::<_, FxBuildHasher>::default();
        let classes = flat
            .nodes
            .iter()
            .map(|node| distinct.insert_full(node.class).0)
            .collect();
        let alphabet = Alphabet::new(&distinct);
        Self {
            flat,
            sets: IndexSet::default(),
            effects: IndexSet::from_iter([Vec::new()]),
            classes,
            spellings: distinct.iter().map(|class| alphabet.spell(class)).collect(),
            moves: vec![Threads::new(); alphabet.size()],
            blame: vec![0; flat.nodes.len()],
            words: 0,
            dfa: Dfa {
                alphabet,
                states: Vec::new(),
                variants: Vec::new(),
                effects: Vec::new(),
                counters: flat.counters.iter().map(|counter| counter.bounds).collect(),
                start: REST,
                rest: REST,
            },
        }
    }

    fn intern(&mut self, mut threads: Threads, parent: Option<u32>) -> u32 {
        let mut effects = Vec::new();
        let mut status_mask = 0;
        for (counter, queue) in self.flat.counters.iter().zip(0..) {
            let (enters, stays) = (
                threads.contains(&counter.enter),
                threads.contains(&counter.stay),
            );
            if enters && stays && counter.bounds.max.is_none() && counter.bounds.min > 1 {
                // Without an upper bound, the oldest instance does all that a newer one could.
                threads.retain(|node| *node != counter.enter);
            } else if enters {
                effects.push(Effect::Push {
                    queue,
                    fresh: !stays,
                });
            }
            status_mask |= u8::from(enters || stays) * ((STAY | EXIT) << (2 * queue));
        }
        let (state, fresh) = self.sets.insert_full(threads);
        if fresh {
            let threads = &self.sets[state];
            self.words += threads.len();
            effects.extend(
                threads
                    .iter()
                    .flat_map(|&node| self.flat.nodes[node as usize].effects.iter().cloned()),
            );
            effects.sort_unstable();
            effects.dedup();
            self.words += 8 * effects.len();
            let effects = if effects.is_empty() {
                0
            } else {
                self.effects.insert_full(effects).0 as u32
            };
            // A parent's row cannot depend on the queue status, so counting machines use only the rest state.
            let parent = parent.map(|parent| {
                if self.flat.counters.is_empty() {
                    parent
                } else {
                    REST
                }
            });
            self.dfa.states.push(DfaState {
                parent,
                effects,
                status_mask,
                woken: state as u32,
                ..DfaState::default()
            });
        }
        state as u32
    }

    fn expand(&mut self, state: u32) {
        let parent = self.dfa.states[state as usize].parent;
        let oldest: Threads = match parent {
            None => Threads::from_slice(&[ANYWHERE_MARK]),
            Some(parent) => {
                let inherited = &self.sets[parent as usize];
                self.sets[state as usize]
                    .iter()
                    .copied()
                    .filter(|node| inherited.binary_search(node).is_err())
                    .collect()
            }
        };
        oldest
            .iter()
            .for_each(|&node| self.blame[node as usize] += 1);
        let statuses = self.statuses(&oldest);
        let mut edges = self.edges(&oldest, parent, statuses[0]);
        if parent.is_none() {
            let mut row: Vec<Edge> = (0..self.dfa.alphabet.size())
                .map(|letter| (letter as u8, REST))
                .collect();
            edges
                .iter()
                .for_each(|&edge| row[usize::from(edge.0)] = edge);
            edges = row;
        }
        self.words += 2 * edges.len();
        self.dfa.states[state as usize].edges = SmallVec::from_slice(&edges);
        for &status in &statuses[1..] {
            self.add_variant(state, &oldest, status);
        }
    }

    /// Once the `expanded` states are all, adds those that waking them leads to.
    fn add_woken(&mut self, listener: &mut Listener, expanded: usize) {
        while expanded == self.sets.len()
            && let wakeable = listener.wakeable(&self.dfa)
            && !wakeable.is_empty()
        {
            for state in wakeable {
                let woken = self.woken(state);
                self.dfa.states[state as usize].woken = woken;
                listener.note_woken(state, woken);
            }
        }
    }

    /// Waking runs no actions, so it can forget what only they tell apart.
    fn woken(&mut self, state: u32) -> u32 {
        let mut threads = self.sets[state as usize].clone();
        for counter in self
            .flat
            .counters
            .iter()
            .filter(|counter| counter.bounds.min > 1)
        {
            threads
                .iter_mut()
                .filter(|node| **node == counter.enter)
                .for_each(|node| *node = counter.stay);
        }
        self.intern(union(&threads, &[WAKE_MARK]), Some(state))
    }

    /// Every status that the queues can have on the byte after `threads`.
    fn statuses(&self, threads: &[u32]) -> SmallVec<[u8; 4]> {
        let mut statuses = SmallVec::from_slice(&[0]);
        for (queue, counter) in self.flat.counters.iter().enumerate() {
            let (enters, stays) = (
                threads.contains(&counter.enter),
                threads.contains(&counter.stay),
            );
            if !enters && !stays {
                continue;
            }
            // An instance that has just entered will be at 2, and a counter's maximum is above that.
            let exits_at_once = counter.bounds.min <= 2;
            let possible = [
                (STAY, !exits_at_once),
                (STAY | EXIT, stays || exits_at_once),
                (EXIT, !enters && counter.bounds.max.is_some()),
            ];
            let own = || {
                possible
                    .into_iter()
                    .filter_map(|(bits, possible)| possible.then_some(bits << (2 * queue)))
            };
            statuses = statuses
                .iter()
                .flat_map(|status| own().map(move |bits| status | bits))
                .collect();
        }
        statuses
    }

    fn add_variant(&mut self, state: u32, threads: &[u32], status: u8) {
        let moved = self.edges(threads, Some(REST), status);
        let next = |letter: u8| match moved.binary_search_by_key(&letter, |edge| edge.0) {
            Ok(at) => moved[at].1,
            Err(_) => self.dfa.next(REST, letter),
        };
        let row = (0..self.dfa.alphabet.size()).map(|letter| (letter as u8, next(letter as u8)));
        let edges: Vec<Edge> = row
            .filter(|&(letter, to)| to != self.dfa.next(state, letter))
            .collect();
        self.words += 2 * edges.len();
        self.dfa.variants.push(Variant {
            state,
            status,
            edges,
        });
    }

    /// Where moving `threads` as well makes a difference to the parent's transitions.
    fn edges(&mut self, threads: &[u32], parent: Option<u32>, status: u8) -> Vec<Edge> {
        let flat = self.flat;
        let mut letters: SmallVec<[u8; 32]> = SmallVec::new();
        for &to in threads
            .iter()
            .flat_map(|&from| &flat.nodes[from as usize].follow)
        {
            if flat.nodes[to as usize].gate & !status != 0 {
                continue;
            }
            let spelling = &self.spellings[self.classes[to as usize]];
            for &letter in spelling {
                let moved = &mut self.moves[usize::from(letter)];
                letters.extend(moved.is_empty().then_some(letter));
                moved.push(to);
            }
        }
        letters.sort_unstable();
        let mut edges = Vec::with_capacity(letters.len());
        // A wide class moves the same threads on most letters.
        let mut known: SmallVec<[(u8, u32, u32); 4]> = SmallVec::new();
        for &letter in &letters {
            let inherited = parent.map_or(REST, |parent| self.dfa.next(parent, letter));
            let moved = &self.moves[usize::from(letter)];
            let same =
                known.iter().rev().take(4).find(|known| {
                    known.1 == inherited && self.moves[usize::from(known.0)] == *moved
                });
            let to = same.map(|known| known.2).unwrap_or_else(|| {
                let threads = union(
                    &self.sets[inherited as usize],
                    &self.moves[usize::from(letter)],
                );
                let to = self.intern(threads, Some(inherited));
                known.push((letter, inherited, to));
                to
            });
            if to != inherited {
                edges.push((letter, to));
            }
        }
        letters
            .iter()
            .for_each(|&letter| self.moves[usize::from(letter)].clear());
        edges
    }

    fn culprits(&self) -> Explosion {
        let blamed = self
            .blame
            .iter()
            .zip(&self.flat.nodes)
            .filter(|(count, _)| **count > 2);
        let mut blamed: Vec<_> = blamed
            .filter_map(|(&count, node)| Some((count as usize, node.origin?)))
            .collect();
        blamed.sort_unstable_by(|a, b| b.cmp(a));
        Explosion(blamed)
    }
}
