//! What the next bytes must be for a wake or a stored key to come to anything.

use super::beginnings::{Thread, advance};
use super::graph::Graph;
use crate::byteset::ByteSet;
use crate::image::{MOST_PROBES, Probe};
use crate::likelihood;

const DEPTH: u8 = 48;
/// With more threads than this, nearly every byte suits one of them.
const MOST_THREADS: usize = 96;
/// A class that passes more than this is not worth testing.
const LIKELIEST: f32 = 0.7;

/// The most telling classes on all ways from just before `node`, the best first.
pub fn lookahead(graph: &Graph, node: u32) -> Vec<Probe> {
    let (mut threads, mut next): (Vec<Thread>, _) = (vec![(node, 0)], Vec::new());
    let mut probes = Vec::new();
    for offset in 0..DEPTH {
        next.clear();
        let may_end = threads
            .iter()
            .any(|&thread| advance(graph, thread, &mut next).may_end);
        next.sort_unstable();
        next.dedup();
        if may_end || next.len() > MOST_THREADS || next == threads {
            break;
        }
        std::mem::swap(&mut threads, &mut next);
        let classes = threads.iter().map(|thread| graph.label(thread.0).class);
        let class = classes.fold(ByteSet::EMPTY, |all, class| all | class);
        if likelihood::in_noise(&class) < LIKELIEST {
            probes.push((likelihood::on_average(&class), Probe { offset, class }));
        }
    }
    probes.sort_by(|a, b| a.0.total_cmp(&b.0));
    probes
        .into_iter()
        .take(MOST_PROBES)
        .map(|(_, probe)| probe)
        .collect()
}
