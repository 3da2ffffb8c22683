//! How a woken tail has to end if it is to act.
//!
//! A tail that begins with a loop, as in `\s+to\s+the\s+server`, has no telling byte at a fixed
//! distance for a probe to test. But it acts only after certain bytes, and most others put it to rest.

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use super::rows::Transitions;
use crate::byteset::ByteSet;
use crate::engine::kernels::{Finder, Kernel, Lookahead};
use crate::image::{Bank, MOST_PROBES, Probe};
use crate::likelihood;

/// A larger tail holds many rules, whose endings together say little.
const MOST_STATES: usize = 1024;
const LIKELIEST_ENDING: f32 = 0.05;
/// With rarer fatal bytes, there would seldom be one in `REACH`.
const RAREST_FATAL: f32 = 0.05;
/// How far ahead a fatal byte is looked for, which bounds what a flood of wakes costs.
const REACH: usize = 128;

pub struct Ending {
    /// The bytes that end any match which has yet to act.
    fatal: Finder,
    /// The last bytes before it first acts, and how many they are.
    last: Lookahead,
    length: usize,
}

/// A transition on the way from a wake to the first action. States are numbered from the woken one.
struct Edge {
    from: usize,
    bytes: ByteSet,
    /// `None` if it acts, or counts.
    to: Option<usize>,
}

/// With the number of states.
fn edges(bank: &Bank) -> (Vec<Edge>, usize) {
    let transitions = Transitions::of(bank);
    let mut states = IndexSet::with_hasher(FxBuildHasher);
    states.insert(bank.states[bank.rest as usize].woken);
    let (mut edges, mut from) = (Vec::new(), 0);
    while let Some(&state) = states.get_index(from) {
        let mut all_bytes = 0..=u8::MAX;
        let row = transitions.in_full(&transitions.rows[state as usize]);
        for same in row.chunk_by(u32::eq) {
            let (next, bytes) = (same[0], all_bytes.by_ref().take(same.len()).collect());
            if next != bank.rest {
                let to = (!bank.stops_at(next, false)).then(|| states.insert_full(next).0);
                edges.push(Edge { from, bytes, to });
            }
        }
        from += 1;
    }
    (edges, states.len())
}

/// The classes with which every way to an action ends. No way is shorter than they are many.
fn last_classes(edges: &[Edge], states: usize) -> Vec<ByteSet> {
    // `later` marks the states from which the classes so far may lead to an action.
    let (mut classes, mut later) = (Vec::new(), vec![false; states]);
    while classes.len() < MOST_PROBES && !later[0] {
        let (mut class, mut earlier) = (ByteSet::EMPTY, vec![false; states]);
        for edge in edges {
            if edge.to.map_or(classes.is_empty(), |to| later[to]) {
                class |= edge.bytes;
                earlier[edge.from] = true;
            }
        }
        classes.insert(0, class);
        later = earlier;
    }
    classes
}

impl Ending {
    /// `None` if it would rule out too little.
    pub fn new(bank: &Bank) -> Option<Self> {
        let (edges, states) = (bank.states.len() <= MOST_STATES).then(|| edges(bank))?;
        let fatal = (edges.iter()).fold(ByteSet::ALL, |fatal, edge| fatal - edge.bytes);
        let classes = last_classes(&edges, states);
        let chance: f32 = classes.iter().map(likelihood::on_average).product();
        let probes = (0..).zip(classes);
        let probes = Vec::from_iter(probes.map(|(offset, class)| Probe { offset, class }));
        let pays = chance < LIKELIEST_ENDING && likelihood::on_average(&fatal) > RAREST_FATAL;
        pays.then(|| Self {
            fatal: Finder::new(fatal),
            last: Lookahead::new(&probes),
            length: probes.len(),
        })
    }

    /// Whether a wake before these bytes is sure to come to nothing.
    #[inline]
    pub fn rules_out(&self, kernel: Kernel, ahead: &[u8]) -> bool {
        let in_reach = &ahead[..ahead.len().min(REACH)];
        kernel.find(&self.fatal, in_reach).is_some_and(|end| {
            let places = (end + 1).saturating_sub(self.length);
            kernel.seek(&self.last, ahead, places).is_none()
        })
    }
}
