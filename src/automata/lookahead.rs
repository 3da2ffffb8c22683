//! What the next bytes must be for a wake or a stored key to come to anything.

use rustc_hash::FxHashSet;

use super::beginnings::{Thread, advance};
use super::fragment::{Effect, Fragment};
use super::graph::Graph;
use crate::byteset::ByteSet;
use crate::image::{MOST_PROBES, Probe};
use crate::likelihood;

const DEPTH: u8 = 48;
/// With more threads than this, nearly every byte suits one of them.
const MOST_THREADS: usize = 256;
/// The most nodes behind a tail's keys that are told from other tails'.
const MOST_NODES: usize = 4096;
/// A class that passes more than this is not worth testing.
const LIKELIEST: f32 = 0.7;
/// Nor is one that passes more than this worth a place for being far.
const LIKELIEST_FAR: f32 = 0.2;

pub fn key_lookahead(graph: &Graph, gap: u32) -> Vec<Probe> {
    lookahead(graph, &[gap], |_| true)
}

/// A tail may hold only some of what follows the nodes that wake it. Its keys and wakes lead further.
pub fn tail_lookahead(graph: &Graph, woken: &[u32], fragment: &Fragment) -> Vec<Probe> {
    let handed_on = |effect: &Effect| match *effect {
        Effect::Store { gap: node } | Effect::Wake { node } => Some(node),
        _ => None,
    };
    let (mut own, mut pending) = (
        FxHashSet::default(),
        Vec::from_iter(fragment.effects().filter_map(handed_on)),
    );
    while let Some(node) = pending.pop() {
        if own.len() > MOST_NODES {
            return lookahead(graph, woken, |_| true);
        }
        if own.insert(node) {
            pending.extend(&graph.node(node).next);
        }
    }
    own.extend(fragment.steps.iter().map(|step| step.node));
    lookahead(graph, woken, |node| own.contains(&node))
}

/// The most telling classes on all ways from just before `first`, the best first. The last is the
/// furthest that tells much, since a near miss has the right bytes up to some place, however rare.
fn lookahead(graph: &Graph, first: &[u32], within: impl Fn(u32) -> bool) -> Vec<Probe> {
    let mut threads: Vec<Thread> = first.iter().map(|&node| (node, 0)).collect();
    let mut next = Vec::new();
    let mut probes = Vec::new();
    for offset in 0..DEPTH {
        next.clear();
        let may_end = threads
            .iter()
            .any(|&thread| advance(graph, thread, &mut next).may_end);
        next.retain(|thread| within(thread.0));
        next.sort_unstable();
        next.dedup();
        if may_end || next.len() > MOST_THREADS || (offset > 0 && next == threads) {
            break;
        }
        std::mem::swap(&mut threads, &mut next);
        let classes = threads.iter().map(|thread| graph.label(thread.0).class);
        let class = classes.fold(ByteSet::EMPTY, |all, class| all | class);
        if likelihood::in_noise(&class) < LIKELIEST {
            probes.push((likelihood::on_average(&class), Probe { offset, class }));
        }
    }
    let furthest = probes.iter().rposition(|it| it.0 < LIKELIEST_FAR);
    let furthest = furthest.map(|at| probes.remove(at));
    probes.sort_by(|a, b| a.0.total_cmp(&b.0));
    probes.truncate(MOST_PROBES - furthest.iter().len());
    (probes.into_iter().chain(furthest))
        .map(|(_, probe)| probe)
        .collect()
}
