//! A DFA stored as differences: a state lists only where it departs from the state that it defers
//! to. No set, however large, needs full rows.

use super::fragment::Effect;
use crate::byteset::ByteSet;
use crate::image::Bounds;

/// The bytes in groups that no transition tells apart.
#[derive(Clone)]
pub struct Alphabet {
    pub letters: Vec<ByteSet>,
}

/// A letter, and the state that it leads to.
pub type Edge = (u8, u32);

#[derive(Clone, Default)]
pub struct DfaState {
    /// A state without one has an edge for every letter.
    pub parent: Option<u32>,
    /// Sorted by letter.
    pub edges: smallvec::SmallVec<[Edge; 2]>,
    /// An index into `Dfa::effects`.
    pub effects: u32,
    pub woken: u32,
    /// The status bits of the queues that count here.
    pub status_mask: u8,
}

/// A counting state's own row holds for the first status that it can have. This is how it differs
/// under another.
#[derive(Clone)]
pub struct Variant {
    pub state: u32,
    pub status: u8,
    pub edges: Vec<Edge>,
}

#[derive(Clone)]
pub struct Dfa {
    pub alphabet: Alphabet,
    pub states: Vec<DfaState>,
    /// Sorted by state.
    pub variants: Vec<Variant>,
    /// The first list is empty.
    pub effects: Vec<Vec<Effect>>,
    pub counters: Vec<Bounds>,
    pub start: u32,
    pub rest: u32,
}

impl Alphabet {
    pub fn new<'a>(classes: impl IntoIterator<Item = &'a ByteSet>) -> Self {
        let mut letters = vec![ByteSet::ALL];
        for class in classes {
            for at in 0..letters.len() {
                let inside = letters[at] & *class;
                if !inside.is_empty() && inside != letters[at] {
                    letters[at] = letters[at] - inside;
                    letters.push(inside);
                }
            }
        }
        Self { letters }
    }

    pub fn size(&self) -> usize {
        self.letters.len()
    }

    /// The letters that make up `class`.
    pub fn spell(&self, class: &ByteSet) -> Vec<u8> {
        (0..self.size())
            .filter(|&letter| self.letters[letter].is_subset(class))
            .map(|letter| letter as u8)
            .collect()
    }
}

impl Dfa {
    pub fn next(&self, mut state: u32, letter: u8) -> u32 {
        loop {
            let DfaState { parent, edges, .. } = &self.states[state as usize];
            let Some(parent) = parent else {
                return edges[usize::from(letter)].1;
            };
            if let Ok(at) = edges.binary_search_by_key(&letter, |edge| edge.0) {
                return edges[at].1;
            }
            state = *parent;
        }
    }

    /// Where `letter` leads under any queue status.
    pub fn nexts(&self, state: u32, letter: u8) -> impl Iterator<Item = u32> {
        let own = &self.variants[self.variants.partition_point(|it| it.state < state)..];
        let edges = own
            .iter()
            .take_while(move |it| it.state == state)
            .flat_map(|it| &it.edges);
        let others = edges
            .filter(move |edge| edge.0 == letter)
            .map(|edge| edge.1);
        others.chain([self.next(state, letter)])
    }

    /// Full rows, one after another. Every state must come after its parent.
    pub fn rows(&self) -> Vec<u32> {
        let width = self.alphabet.size();
        let mut rows = Vec::with_capacity(self.states.len() * width);
        for state in &self.states {
            let start = rows.len();
            match state.parent {
                Some(parent) => {
                    rows.extend_from_within(parent as usize * width..(parent as usize + 1) * width)
                }
                None => rows.resize(start + width, 0),
            }
            state
                .edges
                .iter()
                .for_each(|&(letter, to)| rows[start + usize::from(letter)] = to);
        }
        rows
    }
}
