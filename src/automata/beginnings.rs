//! The rest state's look-ahead entries: the 7-byte strings with which a head's work can begin.
//!
//! They follow the rules on through gaps and tails. A thread that starts anywhere else dies within
//! 7 bytes, and whatever key or tail it left on the way is of no use, so it may be skipped.

use super::graph::Graph;
use super::plan::{Place, Plan, is_roomy};
use super::positions::{ANYWHERE, NodeList};
use crate::byteset::ByteSet;
use crate::image::{Beginning, MAX_STRIDE};

/// Beyond this many, or one for each rule, neighbouring paths are merged. That only lets more through.
const MANY_PATHS: usize = 4096;

/// A graph node, and which byte of its run this is, from 1.
pub type Thread = (u32, u32);

#[derive(Default)]
pub struct Outlook {
    /// A match may end here, other than at the stream's end.
    pub may_end: bool,
    /// A roomy gap begins, so the next bytes tell nothing.
    opens_gap: bool,
}

/// Adds the threads that can take the next byte.
pub fn advance(graph: &Graph, (node, taken): Thread, next: &mut Vec<Thread>) -> Outlook {
    let mut outlook = Outlook::default();
    let label = graph.label(node);
    // A counted group passes for any run of its bytes.
    let is_group = label.group.is_some();
    if is_group || label.bounds.max.is_none_or(|max| taken < max) {
        next.push((
            node,
            if label.bounds.max.is_none() {
                (taken + 1).min(label.bounds.min)
            } else {
                taken + 1
            },
        ));
    }
    if !is_group && taken < label.bounds.min {
        return outlook;
    }
    let (mut finished, mut at) = (NodeList::from_slice(&[node]), 0);
    while let Some(from) = finished.get(at).map(|&from| graph.node(from)) {
        outlook.may_end |= from.accepts.iter().any(|report| !report.when.needs_end());
        for &to in &from.next {
            next.push((to, 1));
            outlook.opens_gap |= is_roomy(graph.label(to))
                && graph.label(to).bounds.max != Some(graph.label(to).bounds.min);
            if graph.label(to).is_optional() && !finished.contains(&to) {
                finished.push(to);
            }
        }
        at += 1;
    }
    outlook
}

pub fn beginnings(plan: &Plan) -> Vec<Beginning> {
    beginnings_in(plan, plan.graph, |_| true)
}

/// `graph` is the plan's, or part of it. Segments count only after the gaps that `may_be_open`.
pub fn beginnings_in(
    plan: &Plan,
    graph: &Graph,
    may_be_open: impl Fn(u32) -> bool,
) -> Vec<Beginning> {
    let of_rules = plan
        .sequel(ANYWHERE, |node| plan.places[node as usize] != Place::Tail)
        .follow;
    let of_segments = plan
        .segments
        .iter()
        .filter(|step| step.previous.is_none() && may_be_open(step.gap))
        .map(|step| step.node);
    let first = of_rules
        .into_iter()
        .chain(of_segments)
        .filter(|&node| !graph.node(node).before.is_empty())
        .map(|node| (node, 1))
        .collect();
    let most_paths = MANY_PATHS.max(graph.rules.len());
    let (mut done, mut open): (_, Vec<(Beginning, Vec<Thread>)>) =
        (Vec::new(), vec![(Beginning::default(), first)]);
    for depth in 0..MAX_STRIDE {
        let together = open
            .iter()
            .map(|(_, threads)| threads.len())
            .sum::<usize>()
            .div_ceil(most_paths)
            .max(1);
        let mut extended = Vec::new();
        for (path, threads) in open
            .iter()
            .flat_map(|(path, threads)| threads.chunks(together).map(move |some| (path, some)))
        {
            let (mut going_on, mut next) = (*path, Vec::new());
            for &thread in threads {
                let (class, mark) = (graph.label(thread.0).class, next.len());
                let outlook = advance(graph, thread, &mut next);
                if outlook.may_end || outlook.opens_gap {
                    let mut whole = *path;
                    whole[depth] = class;
                    whole[depth + 1..].fill(ByteSet::ALL);
                    done.push(whole);
                    next.truncate(mark);
                } else {
                    going_on[depth] |= class;
                }
            }
            next.sort_unstable();
            next.dedup();
            // A path that nothing follows is kept with empty classes: it can still end the input.
            match (going_on[depth].is_empty(), next.is_empty()) {
                (true, _) => {}
                (false, true) => done.push(going_on),
                (false, false) => extended.push((going_on, next)),
            }
        }
        open = extended;
    }
    done.extend(open.into_iter().map(|(path, _)| path));
    let length = |path: &Beginning| path.iter().rposition(|class| *class != ByteSet::ALL);
    done.sort_unstable_by_key(|path| (length(path), *path));
    done.dedup();
    let union = |paths: &[Beginning]| {
        std::array::from_fn(|depth| {
            paths
                .iter()
                .fold(ByteSet::EMPTY, |all, path| all | path[depth])
        })
    };
    // A head with only anchored threads still has to be told from an anchored one.
    if done.is_empty() {
        return vec![union(&[])];
    }
    // A union is only as long as its shortest member.
    let together = done.len().div_ceil(2 * most_paths);
    let alike = done.chunk_by(|a, b| length(a) == length(b));
    alike
        .flat_map(|all| all.chunks(together))
        .map(union)
        .collect()
}
