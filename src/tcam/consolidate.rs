//! Table consolidation: which states share a table.
//!
//! States can share one only if their parents do, so whole subtrees are paired, level by level.
//! Each round doubles the columns. A subtree without a partner is paired with itself: its top
//! state fills both halves of the columns, and its children are paired with one another.

use super::cube::Cube;
use super::decode::owners;
use super::matching::{Kind, Matcher};
use super::{Group, MAX_WAYS, Matching, Ways};
use crate::image::Bank;

/// A table, and those that defer to it. Deferment trees are shallow, so recursion is safe.
struct Tree {
    columns: [Option<u32>; MAX_WAYS],
    shape: u32,
    /// Sorted by shape.
    children: Vec<Tree>,
}

struct Consolidator {
    matcher: Matcher,
    /// The columns of each tree that goes into this round.
    width: usize,
}

/// `bank` has one way, and one-byte entries.
pub fn groups(bank: &Bank, stops_at_rest: bool, ways: Ways, matching: Matching) -> Vec<Group> {
    let mut consolidator = Consolidator {
        matcher: Matcher::new(matching),
        width: 1,
    };
    let mut forest = consolidator.plant(bank, stops_at_rest);
    while consolidator.width < ways as usize {
        forest = consolidator.pair_up(forest);
        consolidator.width *= 2;
    }
    let mut pending: Vec<_> = forest.into_iter().map(|tree| (tree, None)).collect();
    let mut groups = Vec::new();
    while let Some((
        Tree {
            columns, children, ..
        },
        parent,
    )) = pending.pop()
    {
        let index = Some(groups.len() as u32);
        groups.push(Group { columns, parent });
        pending.extend(children.into_iter().map(|child| (child, index)));
    }
    groups
}

fn shapes(trees: &[Tree]) -> Vec<u32> {
    trees.iter().map(|tree| tree.shape).collect()
}

impl Consolidator {
    fn plant(&mut self, bank: &Bank, stops_at_rest: bool) -> Vec<Tree> {
        // Children come just before their parent, so they are on top of the stack.
        let (parents, mut done) = (bank.deferments(), Vec::<(Option<u32>, Tree)>::new());
        for ((&state, &parent), table) in owners(bank).iter().zip(&parents).zip(0..) {
            let children = std::iter::from_fn(|| done.pop_if(|child| child.0 == Some(table)));
            let children = children.map(|(_, tree)| tree).collect();
            let loops = || {
                bank.entries_of(table)
                    .any(|entry| bank.decision(entry, 0) == state)
            };
            let kind = if bank.states[state as usize].status_mask != 0 {
                Kind::Counting
            } else if parent.is_none() && !bank.stops_at(state, stops_at_rest) && loops() {
                Kind::Unrolling
            } else {
                Kind::Plain
            };
            let cubes = bank.entries[bank.entries_of(table)]
                .iter()
                .map(Cube::first_of)
                .collect();
            done.push((
                parent,
                self.tree([Some(state), None, None, None], kind, cubes, children),
            ));
        }
        let mut forest: Vec<Tree> = done.into_iter().map(|(_, tree)| tree).collect();
        forest.sort_by_key(|tree| tree.shape);
        forest
    }

    fn tree(
        &mut self,
        columns: [Option<u32>; MAX_WAYS],
        kind: Kind,
        cubes: Vec<Cube>,
        mut children: Vec<Tree>,
    ) -> Tree {
        children.sort_by_key(|child| child.shape);
        let shape = self.matcher.intern(kind, cubes, shapes(&children));
        Tree {
            columns,
            shape,
            children,
        }
    }

    /// Pairs siblings with one another.
    fn pair_up(&mut self, trees: Vec<Tree>) -> Vec<Tree> {
        let pairs = self.matcher.among(&shapes(&trees));
        let (mut paired, single) = self.merge_pairs(trees, pairs);
        for (_, tree) in single {
            let (kind, cubes) = self.matcher.top(tree.shape);
            let children = self.pair_up(tree.children);
            paired.push(self.tree(
                self.side_by_side(tree.columns, tree.columns),
                kind,
                cubes,
                children,
            ));
        }
        paired.sort_by_key(|tree| tree.shape);
        paired
    }

    fn merge(&mut self, left: Tree, right: Tree) -> Tree {
        let pairs = self
            .matcher
            .across(&shapes(&left.children), &shapes(&right.children));
        let (split, mut both) = (left.children.len(), left.children);
        both.extend(right.children);
        let (mut children, single) = self.merge_pairs(both, pairs);
        for (at, mut tree) in single {
            if at >= split {
                self.shift(&mut tree);
            }
            children.push(tree);
        }
        let (kind, mut cubes) = self.matcher.top(left.shape);
        cubes.extend(self.matcher.top(right.shape).1);
        self.tree(
            self.side_by_side(left.columns, right.columns),
            kind,
            cubes,
            children,
        )
    }

    /// The merged pairs, and the other trees with their places.
    fn merge_pairs(
        &mut self,
        trees: Vec<Tree>,
        pairs: Vec<(usize, usize)>,
    ) -> (Vec<Tree>, Vec<(usize, Tree)>) {
        let mut trees: Vec<_> = trees.into_iter().map(Some).collect();
        let merged = pairs.into_iter().filter_map(|(left, right)| {
            Some(self.merge(trees[left].take()?, trees[right].take()?))
        });
        let merged = merged.collect();
        let single = trees
            .into_iter()
            .enumerate()
            .filter_map(|(at, tree)| Some((at, tree?)));
        (merged, single.collect())
    }

    /// Moves a whole subtree to the right half of the columns.
    fn shift(&self, tree: &mut Tree) {
        tree.columns = self.side_by_side([None; MAX_WAYS], tree.columns);
        tree.children.iter_mut().for_each(|child| self.shift(child));
    }

    fn side_by_side(
        &self,
        mut left: [Option<u32>; MAX_WAYS],
        right: [Option<u32>; MAX_WAYS],
    ) -> [Option<u32>; MAX_WAYS] {
        left[self.width..][..self.width].copy_from_slice(&right[..self.width]);
        left
    }
}
