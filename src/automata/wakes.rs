//! The states in which a tail can be when it is woken.
//!
//! A wake after `guid=` finds the tail in a state to which those bytes lead, and most states are
//! none such. Only the others need a woken state, with all the states that follow from it.

use super::dfa::Dfa;
use super::graph::Graph;
use super::positions::{ANYWHERE, NodeList, START};
use crate::byteset::{ByteSet, set_bits};

const LONGEST_PRELUDE: usize = 7;
/// With more ways than this, the bytes before a wake could be nearly any.
const MOST_WAYS: usize = 64;

/// The classes of the last bytes before each wake of `node`, in their order.
pub fn prelude(graph: &Graph, node: u32) -> Vec<ByteSet> {
    let mut ways = takers_before(graph, [node].into_iter());
    let mut classes = Vec::new();
    while classes.len() < LONGEST_PRELUDE && !ways.contains(&ANYWHERE) {
        let own = ways.iter().map(|&it| graph.label(it).class);
        classes.push(own.fold(ByteSet::EMPTY, |all, class| all | class));
        let mut earlier = takers_before(graph, ways.iter().copied());
        earlier.extend(
            ways.iter()
                .copied()
                .filter(|&it| !graph.label(it).is_byte()),
        );
        earlier.sort_unstable();
        earlier.dedup();
        ways = earlier;
    }
    classes.reverse();
    classes
}

/// The nodes that can take the byte before one of `nodes`, or `ANYWHERE` if they are too many. None
/// does at a stream's start.
fn takers_before(graph: &Graph, nodes: impl Iterator<Item = u32>) -> NodeList {
    let (mut takers, mut pending) = (NodeList::new(), Vec::from_iter(nodes));
    while let Some(node) = pending.pop().filter(|_| takers.len() <= MOST_WAYS) {
        for &from in &graph.node(node).before {
            if from != START && !takers.contains(&from) {
                takers.push(from);
                if from != ANYWHERE && graph.label(from).is_optional() {
                    pending.push(from);
                }
            }
        }
    }
    if takers.len() > MOST_WAYS {
        [ANYWHERE][..].into()
    } else {
        takers
    }
}

/// Follows the prelude through a DFA that is being built.
pub struct Listener {
    /// The letters of each of its classes.
    letters: Vec<Vec<u8>>,
    /// For each state whose edges are known, a bit for each number of classes that can have led to it.
    heard: Vec<u8>,
    news: Vec<(u32, u8)>,
}

impl Listener {
    pub fn new(dfa: &Dfa, prelude: &[ByteSet]) -> Self {
        let letters = |class: &ByteSet| {
            let all = dfa.alphabet.letters.iter().zip(0..=u8::MAX);
            all.filter(|it| !(*it.0 & *class).is_empty())
                .map(|it| it.1)
                .collect()
        };
        Self {
            letters: prelude.iter().map(letters).collect(),
            heard: Vec::new(),
            // It sleeps through any part of the prelude.
            news: vec![(dfa.rest, u8::MAX >> (LONGEST_PRELUDE - prelude.len()))],
        }
    }

    /// The states that have newly turned out to need a woken one. Every state must have its edges, and
    /// those that the last call returned must have been given theirs.
    pub fn wakeable(&mut self, dfa: &Dfa) -> Vec<u32> {
        let (whole, mut wakeable) = (1 << self.letters.len(), Vec::new());
        self.news
            .extend((self.heard.len()..dfa.states.len()).map(|state| (state as u32, 1)));
        self.heard.resize(dfa.states.len(), 0);
        while let Some((state, bits)) = self.news.pop() {
            let new = bits & !self.heard[state as usize];
            self.heard[state as usize] |= new;
            if new & whole != 0 {
                wakeable.push(state);
            }
            for count in set_bits((new & !whole).into()) {
                let nexts = self.letters[count]
                    .iter()
                    .flat_map(|&it| dfa.nexts(state, it));
                self.news.extend(nexts.map(|next| (next, 2 << count)));
            }
            if new & !whole != 0 {
                self.news
                    .push((dfa.states[state as usize].woken, new & !whole));
            }
        }
        wakeable
    }

    /// One wake may come in the middle of another's prelude.
    pub fn note_woken(&mut self, state: u32, woken: u32) {
        self.news.push((
            woken,
            self.heard[state as usize] & !(1 << self.letters.len()),
        ));
    }
}
