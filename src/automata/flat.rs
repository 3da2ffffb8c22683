//! A fragment as an automaton whose every node takes one byte.
//!
//! A short run is unrolled. A long one becomes a counter of three nodes: the first byte, which
//! joins the queue; a later byte while the queue can count on; and a later byte on which the queue
//! is within bounds. The last two only match under that queue status.

use super::fragment::{Effect, Fragment};
use super::plan::{UNROLL_NARROW, is_long};
use super::positions::NodeList;
use crate::byteset::ByteSet;
use crate::image::{Bounds, EXIT, MAX_QUEUES, STAY};

/// Nodes that match no byte, and enable the fragment's entries.
pub const START_MARK: u32 = 0;
pub const WAKE_MARK: u32 = 1;
pub const ANYWHERE_MARK: u32 = 2;
const MAX_NODES: usize = 1 << 22;

#[derive(Clone, Default)]
pub struct FlatNode<'f> {
    pub class: ByteSet,
    pub follow: NodeList,
    pub effects: &'f [Effect],
    /// The status bit that it needs, if any.
    pub gate: u8,
    /// The graph node that it stands for.
    pub origin: Option<u32>,
}

pub struct Counter {
    pub bounds: Bounds,
    pub enter: u32,
    pub stay: u32,
}

pub struct Flat<'f> {
    pub nodes: Vec<FlatNode<'f>>,
    pub counters: Vec<Counter>,
    pub prelude: &'f [ByteSet],
}

/// Which runs become counters.
#[derive(Clone, Copy)]
pub enum Counting {
    None,
    /// Only those that are long even for a narrow class.
    Sparing,
    Usual,
}

impl<'f> Flat<'f> {
    /// `None` if it has a counted group, more counters than a bank has queues, or too many nodes.
    pub fn new(fragment: &'f Fragment, counting: Counting) -> Option<Self> {
        let mut flat = Self {
            nodes: vec![FlatNode::default(); 3],
            counters: Vec::new(),
            prelude: &fragment.prelude,
        };
        let mut firsts = Vec::with_capacity(fragment.steps.len());
        let mut exits: Vec<(u32, usize)> = Vec::new();
        for (index, step) in fragment.steps.iter().enumerate() {
            let (first, bounds) = (flat.nodes.len() as u32, step.label.bounds);
            let node = FlatNode {
                class: step.label.class,
                origin: Some(step.node),
                ..FlatNode::default()
            };
            let counted = match counting {
                Counting::None => false,
                Counting::Sparing => bounds.unrolled() > UNROLL_NARROW,
                Counting::Usual => is_long(&step.label),
            };
            let fits = if counted {
                flat.counters.len() < MAX_QUEUES
            } else {
                (first + bounds.unrolled()) as usize <= MAX_NODES
            };
            if step.label.group.is_some() || !fits {
                return None;
            }
            firsts.push(first);
            if counted {
                let (stay, exit, shift) = (first + 1, first + 2, 2 * flat.counters.len());
                let follow = NodeList::from_slice(&[stay, exit]);
                flat.nodes.push(FlatNode {
                    follow: follow.clone(),
                    ..node.clone()
                });
                flat.nodes.push(FlatNode {
                    follow,
                    gate: STAY << shift,
                    ..node.clone()
                });
                flat.nodes.push(FlatNode {
                    gate: EXIT << shift,
                    ..node
                });
                flat.counters.push(Counter {
                    bounds,
                    enter: first,
                    stay,
                });
                exits.extend(
                    (bounds.min == 1)
                        .then_some(first)
                        .into_iter()
                        .chain([exit])
                        .map(|exit| (exit, index)),
                );
            } else {
                let last = first + bounds.unrolled() - 1;
                let follow = |at: u32| {
                    if at < last {
                        Some(at + 1)
                    } else {
                        bounds.max.is_none().then_some(at)
                    }
                };
                flat.nodes.extend((first..=last).map(|at| FlatNode {
                    follow: follow(at).into_iter().collect(),
                    ..node.clone()
                }));
                exits.extend((first + bounds.min - 1..=last).map(|exit| (exit, index)));
            }
        }
        let entered = |steps: &'f NodeList| steps.iter().map(|&step| firsts[step as usize]);
        for (exit, step) in exits {
            let (node, step) = (&mut flat.nodes[exit as usize], &fragment.steps[step]);
            node.follow.extend(entered(&step.follow));
            node.effects = &step.effects;
        }
        for (mark, steps) in [
            (START_MARK, &fragment.at_start),
            (WAKE_MARK, &fragment.on_wake),
            (ANYWHERE_MARK, &fragment.anywhere),
        ] {
            flat.nodes[mark as usize].follow.extend(entered(steps));
        }
        Some(flat)
    }

    pub fn has_entries(&self, mark: u32) -> bool {
        !self.nodes[mark as usize].follow.is_empty()
    }
}
