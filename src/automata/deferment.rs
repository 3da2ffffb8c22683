//! Chooses the deferment forest in linear time.
//!
//! The paper takes a spanning forest of the complete graph of states. Here self-looping states are
//! the roots, as there, and the others are taken outwards from the roots. A state that shares a
//! transition with others most likely got it from the state that introduced that target, so those
//! few are the only parents tried.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::dfa::{Dfa, Edge};
use super::minimize::Dense;

/// The paper's cut-off: states with fewer transitions than this in common do not defer.
const FEWEST_SHARED: usize = 10;
const MOST_TRIED: usize = 12;
/// Each level of a tree can cost a bit of the state ID.
const MAX_DEPTH: u8 = 8;

pub fn choose_parents(dense: Dense) -> Dfa {
    let count = dense.dfa.states.len();
    let sizes: Vec<usize> = dense
        .dfa
        .alphabet
        .letters
        .iter()
        .map(|letter| letter.len())
        .collect();
    let loops_back = |state: u32| {
        dense
            .row(state)
            .iter()
            .zip(&sizes)
            .filter(|(to, _)| **to == state)
            .map(|(_, size)| size)
            .sum::<usize>()
    };
    let is_root: Vec<bool> = (0..count as u32)
        .map(|state| state == dense.dfa.rest || loops_back(state) > 128)
        .collect();
    let order = outwards(&dense, &is_root);
    // For each target, the place in `order` of the first and the latest state with its own edge to it.
    let mut introducers: Vec<Option<[u32; 2]>> = vec![None; count];
    let mut choices: Vec<(Option<u32>, SmallVec<[Edge; 2]>)> = vec![Default::default(); count];
    let mut tried: Vec<u32> = Vec::new();
    for (&state, rank) in order.iter().zip(0..) {
        let row = dense.row(state);
        tried.clear();
        if !is_root[state as usize] {
            for place in row
                .iter()
                .filter_map(|&to| introducers[to as usize])
                .flatten()
            {
                if !tried.contains(&place) {
                    tried.push(place);
                }
            }
            tried.sort_unstable();
            tried.drain(
                tried.len().min(MOST_TRIED / 2)
                    ..tried
                        .len()
                        .saturating_sub(MOST_TRIED / 2)
                        .max(tried.len().min(MOST_TRIED / 2)),
            );
        }
        let differences = |other: u32| {
            row.iter()
                .zip(dense.row(other))
                .filter(|(a, b)| a != b)
                .count()
        };
        let shared = |other: u32| {
            row.iter()
                .zip(dense.row(other))
                .zip(&sizes)
                .filter(|((a, b), _)| a == b)
                .map(|(_, size)| size)
                .sum::<usize>()
        };
        let nearest = tried
            .iter()
            .map(|&place| order[place as usize])
            .min_by_key(|&other| differences(other));
        let parent = nearest.filter(|&other| shared(other) >= FEWEST_SHARED);
        let is_own =
            |letter: &usize| parent.is_none_or(|parent| dense.row(parent)[*letter] != row[*letter]);
        let edges: SmallVec<[Edge; 2]> = (0..row.len())
            .filter(is_own)
            .map(|letter| (letter as u8, row[letter]))
            .collect();
        for &(_, to) in &edges {
            introducers[to as usize].get_or_insert([rank; 2])[1] = rank;
        }
        if is_root[state as usize] {
            introducers[state as usize] = Some([rank; 2]);
        }
        choices[state as usize] = (parent, edges);
    }
    let mut dfa = dense.dfa;
    for (state, choice) in dfa.states.iter_mut().zip(choices) {
        (state.parent, state.edges) = choice;
    }
    shorten(&mut dfa, order.into_iter());
    dfa
}

/// Breadth first from all roots at once, then whatever only the start, a wake or a queue leads to.
fn outwards(dense: &Dense, is_root: &[bool]) -> Vec<u32> {
    let mut seen = is_root.to_vec();
    let mut queue: VecDeque<u32> = (0..seen.len() as u32)
        .filter(|&state| is_root[state as usize])
        .collect();
    let mut order = Vec::with_capacity(seen.len());
    for other in 0..=seen.len() {
        while let Some(state) = queue.pop_front() {
            order.push(state);
            queue.extend(
                dense
                    .row(state)
                    .iter()
                    .filter(|&&to| !std::mem::replace(&mut seen[to as usize], true)),
            );
        }
        if seen
            .get_mut(other)
            .is_some_and(|seen| !std::mem::replace(seen, true))
        {
            queue.push_back(other as u32);
        }
    }
    order
}

/// Moves states up their trees where that costs nothing, or where the tree is too deep.
/// In `order`, a state must come after its parent.
pub fn shorten(dfa: &mut Dfa, order: impl Iterator<Item = u32>) {
    let mut depths = vec![0u8; dfa.states.len()];
    for index in order {
        let mut state = std::mem::take(&mut dfa.states[index as usize]);
        while let Some(parent) = state.parent {
            let above = &dfa.states[parent as usize];
            let overridden = |edge: &Edge| {
                state
                    .edges
                    .binary_search_by_key(&edge.0, |own| own.0)
                    .is_ok()
            };
            depths[index as usize] = depths[parent as usize] + 1;
            if above.parent.is_none()
                || (depths[index as usize] <= MAX_DEPTH && !above.edges.iter().all(overridden))
            {
                break;
            }
            let inherited: Vec<Edge> = above
                .edges
                .iter()
                .copied()
                .filter(|edge| !overridden(edge))
                .collect();
            state.edges.extend(inherited);
            state.edges.sort_unstable();
            state.parent = above.parent;
        }
        dfa.states[index as usize] = state;
    }
}
