//! The rest state's look-ahead entries: the 7-byte strings with which a head's matches begin.
//!
//! A thread that starts anywhere else dies within 7 bytes and has no effect, so it may be skipped.

use super::flat::{ANYWHERE_MARK, Flat};
use super::positions::NodeList;
use crate::byteset::ByteSet;
use crate::image::{Beginning, MAX_STRIDE};

/// Beyond this many, neighbouring paths are merged, which only lets more through.
const MAX_PATHS: usize = 4096;

pub fn beginnings(flat: &Flat) -> Vec<Beginning> {
    let mut done = Vec::new();
    let mut open: Vec<(Beginning, NodeList)> = vec![(
        [ByteSet::EMPTY; MAX_STRIDE],
        flat.nodes[ANYWHERE_MARK as usize].follow.clone(),
    )];
    for depth in 0..MAX_STRIDE {
        let edges: usize = open.iter().map(|(_, next)| next.len()).sum();
        let together = edges.div_ceil(MAX_PATHS).max(1);
        let mut extended = Vec::new();
        for (path, next) in &open {
            for nodes in next.chunks(together) {
                let (mut going_on, mut follow) = (*path, NodeList::new());
                for node in nodes.iter().map(|&node| &flat.nodes[node as usize]) {
                    if node.effects.iter().all(|effect| effect.needs_end()) {
                        going_on[depth] |= node.class;
                        follow.extend_from_slice(&node.follow);
                    } else {
                        let mut whole = *path;
                        whole[depth] = node.class;
                        whole[depth + 1..].fill(ByteSet::ALL);
                        done.push(whole);
                    }
                }
                follow.sort_unstable();
                follow.dedup();
                // A path that nothing follows is kept with empty classes: it can still end the input.
                match (going_on[depth].is_empty(), follow.is_empty()) {
                    (true, _) => {}
                    (false, true) => done.push(going_on),
                    (false, false) => extended.push((going_on, follow)),
                }
            }
        }
        open = extended;
    }
    done.extend(open.into_iter().map(|(path, _)| path));
    done.sort_unstable();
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
    done.chunks(done.len().div_ceil(MAX_PATHS))
        .map(union)
        .collect()
}
