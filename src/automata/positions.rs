//! One rule as a position automaton without assertions.

use std::ops::Range;

use smallvec::SmallVec;

use super::assertions::resolve;
use super::glushkov::{Counting, Guarded, TooLarge};
use super::label::Label;
use crate::byteset::ByteSet;
use crate::rules::Expr;

/// The node that holds at a stream's start.
pub const START: u32 = 0;
/// The node that holds at every offset.
pub const ANYWHERE: u32 = 1;
pub const SOURCES: u32 = 2;

pub type NodeList = SmallVec<[u32; 4]>;

/// When a node that has just matched reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum When {
    Now,
    /// The match ended a byte ago.
    Late,
    /// Only if the stream ends here.
    AtEnd,
    LateAtEnd,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Accepts(u8);

pub struct Node {
    pub label: Label,
    pub next: NodeList,
    pub accepts: Accepts,
}

pub struct Positions {
    pub nodes: Vec<Node>,
}

impl When {
    pub fn is_late(self) -> bool {
        matches!(self, Self::Late | Self::LateAtEnd)
    }

    pub fn needs_end(self) -> bool {
        matches!(self, Self::AtEnd | Self::LateAtEnd)
    }
}

impl Accepts {
    pub fn add(&mut self, when: When) {
        self.0 |= 1 << when as u8;
    }

    pub fn iter(self) -> impl Iterator<Item = When> {
        [When::Now, When::Late, When::AtEnd, When::LateAtEnd]
            .into_iter()
            .filter(move |&when| self.0 >> when as u8 & 1 == 1)
    }
}

/// Which of `count` nodes can be reached from `from`.
pub fn reachable<I: IntoIterator<Item = u32>>(
    count: usize,
    from: impl IntoIterator<Item = u32>,
    next: impl Fn(usize) -> I,
) -> Vec<bool> {
    let mut seen = vec![false; count];
    let mut pending: Vec<u32> = from.into_iter().collect();
    while let Some(node) = pending.pop() {
        if !std::mem::replace(&mut seen[node as usize], true) {
            pending.extend(next(node as usize));
        }
    }
    seen
}

/// For each node, those with an edge to it.
pub fn predecessors<'a>(next: impl ExactSizeIterator<Item = &'a NodeList>) -> Vec<NodeList> {
    let mut before = vec![NodeList::new(); next.len()];
    for (targets, from) in next.zip(0..) {
        targets
            .iter()
            .for_each(|&to| before[to as usize].push(from));
    }
    before
}

impl Positions {
    pub fn of(expr: &Expr, counting: Counting) -> Result<Self, TooLarge> {
        let (guarded, ends) = Guarded::build(expr, counting)?;
        let mut positions = resolve(guarded, &ends)?;
        positions.prune();
        positions.fold_bypasses();
        Ok(positions)
    }

    pub(super) fn new() -> Self {
        let source = || Node {
            label: Label::byte(ByteSet::ALL),
            next: NodeList::new(),
            accepts: Accepts::default(),
        };
        Self {
            nodes: vec![source(), source()],
        }
    }

    /// Adds nodes that follow one another.
    pub(super) fn chain(&mut self, labels: &[Label]) -> Range<u32> {
        let added = self.nodes.len() as u32..(self.nodes.len() + labels.len()) as u32;
        self.nodes
            .extend(labels.iter().zip(added.clone()).map(|(label, at)| Node {
                label: label.clone(),
                next: (at + 1..added.end).take(1).collect(),
                accepts: Accepts::default(),
            }));
        added
    }

    pub fn predecessors(&self) -> Vec<NodeList> {
        predecessors(self.nodes.iter().map(|node| &node.next))
    }

    /// Leaves only the nodes that lie on the way to a match, with sorted edges.
    fn prune(&mut self) {
        let (nodes, before) = (&self.nodes, self.predecessors());
        let can_match = |node: &u32| !nodes[*node as usize].label.class.is_empty();
        let accepting = (0..nodes.len() as u32)
            .filter(|&node| nodes[node as usize].accepts != Accepts::default());
        let useful = reachable(nodes.len(), accepting.filter(can_match), |node| {
            before[node].iter().copied().filter(can_match)
        });
        let kept = reachable(nodes.len(), 0..SOURCES, |node| {
            nodes[node]
                .next
                .iter()
                .copied()
                .filter(|&to| useful[to as usize])
        });
        let renamed: Vec<u32> = kept
            .iter()
            .scan(0, |count, &kept| {
                Some(std::mem::replace(count, *count + u32::from(kept)))
            })
            .collect();
        let mut keep = kept.iter();
        self.nodes.retain(|_| keep.next() == Some(&true));
        for node in &mut self.nodes {
            node.next = node
                .next
                .iter()
                .filter(|&&to| kept[to as usize])
                .map(|&to| renamed[to as usize])
                .collect();
            node.next.sort_unstable();
            node.next.dedup();
        }
    }

    /// Turns a run that every way in can also bypass into one that may be empty, so that `a.*b`
    /// is three nodes in a row and the middle one can be cut out.
    fn fold_bypasses(&mut self) {
        let is_run = |node: &Node| node.label.bounds.min == 1 && !node.label.is_byte();
        if !self.nodes.iter().any(is_run) {
            return;
        }
        let before = self.predecessors();
        for run in (SOURCES..self.nodes.len() as u32).rev() {
            let node = &self.nodes[run as usize];
            let leads =
                |from: u32, to: u32| self.nodes[from as usize].next.binary_search(&to).is_ok();
            if !is_run(node) || leads(run, run) {
                continue;
            }
            let sources: NodeList = before[run as usize]
                .iter()
                .copied()
                .filter(|&from| leads(from, run))
                .collect();
            let bypasses = |&from: &u32| {
                node.accepts.0 & !self.nodes[from as usize].accepts.0 == 0
                    && node.next.iter().all(|&to| leads(from, to))
            };
            if sources.iter().all(bypasses) {
                let bypassed = node.next.clone();
                self.nodes[run as usize].label.bounds.min = 0;
                for from in sources {
                    self.nodes[from as usize]
                        .next
                        .retain(|to| bypassed.binary_search(to).is_err());
                }
            }
        }
    }
}
