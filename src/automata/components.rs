//! Orders a graph's nodes so that edges lead forwards, as far as its loops allow.

use super::positions::{NodeList, predecessors};

/// The strongly connected components, each before those that it leads to. A node's only successor
/// comes straight after it where it can.
pub fn components<'a>(count: usize, next: impl Fn(usize) -> &'a NodeList) -> Vec<Vec<u32>> {
    let (mut finished, mut is_seen) = (Vec::with_capacity(count), vec![false; count]);
    for root in 0..count {
        let is_new = !std::mem::replace(&mut is_seen[root], true);
        let mut path = Vec::from_iter(is_new.then(|| (root, next(root).iter())));
        while let Some((node, onward)) = path.last_mut() {
            match onward.find(|&&to| !std::mem::replace(&mut is_seen[to as usize], true)) {
                Some(&to) => path.push((to as usize, next(to as usize).iter())),
                None => {
                    finished.push(*node as u32);
                    path.pop();
                }
            }
        }
    }
    let (before, mut ranks) = (predecessors((0..count).map(&next)), vec![0; count]);
    finished.reverse();
    (finished.iter().zip(0u32..)).for_each(|(&node, rank)| ranks[node as usize] = rank);
    let (mut is_free, mut all) = (is_seen, Vec::new());
    for root in finished {
        let mut take = |node: &u32| std::mem::take(&mut is_free[*node as usize]);
        let (mut members, mut at) = (Vec::from_iter(Some(root).filter(&mut take)), 0);
        while let Some(&member) = members.get(at) {
            members.extend(before[member as usize].iter().copied().filter(&mut take));
            at += 1;
        }
        members.sort_unstable_by_key(|&node| ranks[node as usize]);
        all.extend(Some(members).filter(|members| !members.is_empty()));
    }
    all
}
