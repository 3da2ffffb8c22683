//! Decides which keys are rare, and whether calm streams gain from entries of their own.

use rustc_hash::FxHashSet;

use crate::automata::{self, Machines};
use crate::image::{Calm, Image};

/// Entries of their own cost a second sifting now and then. They pay if there are this many in all,
const FEWEST_ENTRIES: usize = if cfg!(any(test, fuzzing)) { 1 } else { 64 };
/// and one in so many is left out. Unit tests and fuzzers take any, since their sets are small.
const WORTHWHILE: usize = if cfg!(any(test, fuzzing)) { 4096 } else { 6 };

/// `image` is otherwise complete, and was made from `machines`. Each of its keys stands for one of `gaps`.
pub fn calm(machines: &Machines, gaps: &[u32], image: &Image) -> Option<Calm> {
    let (plan, circuit) = (&machines.plan, image.circuit.as_ref());
    let mut floating = image.heads.iter().filter(|head| !head.is_anchored());
    let head = floating.next().filter(|_| floating.next().is_none())?;
    let entries = circuit.map_or(&head.beginnings, |it| &it.beginnings).len();
    if entries < FEWEST_ENTRIES || gaps.is_empty() {
        return None;
    }
    let is_begun = automata::commonly_begun(plan);
    // A stream's calm ends as soon as a head sets out for the key.
    let common = image.keys.iter().zip(gaps).filter(|&(key, &gap)| {
        let first_tail = key.feeder.and_then(|tail| image.wakers(tail).last());
        is_begun[first_tail.map_or(gap, |tail| machines.tails[tail as usize].node) as usize]
    });
    let common: FxHashSet<u32> = common.map(|(_, &gap)| gap).collect();
    let pruned = circuit.map(|circuit| {
        let busy = circuit.rules();
        let rules = 0..image.rules.len() as u32;
        (plan.graph).without(&Vec::from_iter(rules.map(|rule| busy.contains(&rule))))
    });
    let is_common = |gap: u32| common.contains(&gap);
    let beginnings =
        automata::beginnings_in(plan, pruned.as_ref().unwrap_or(plan.graph), is_common);
    let rare = (0..).zip(gaps).filter(|it| !is_common(*it.1));
    (entries.saturating_sub(beginnings.len()) * WORTHWHILE >= entries).then(|| Calm {
        rare_keys: rare.map(|(key, _)| key).collect(),
        beginnings,
    })
}
