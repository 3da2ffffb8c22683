//! Which subtrees to consolidate with which.
//!
//! Two tables are taken to save an entry for each pattern that they have in common. What two
//! subtrees save then depends only on their *shapes*: the patterns, without the next states.
//! A `.*` copies whole trees, so a large forest has few shapes, and each pair of them is weighed
//! once. Twins are paired at once, and a search is needed only for what is left.

use std::cmp::Reverse;

use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::Matching;
use super::cube::Cube;

/// Greedy matching looks for a partner among this many subtrees of about the same size,
const WINDOW: usize = 1024;
/// and weighs this many of them in full.
const SHORTLIST: usize = 4;

/// Only tables of one kind are merged.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Plain,
    /// A root, which could not be unrolled beside one that cannot.
    Unrolling,
    /// Its entries test a queue's status, which means nothing to another state. Never merged.
    Counting,
}

#[derive(PartialEq, Eq, Hash)]
struct Shape {
    kind: Kind,
    /// Both sorted.
    cubes: Vec<Cube>,
    children: Vec<u32>,
}

/// A subtree's entries, counted by a hash of their pattern.
#[derive(Clone, Copy)]
struct Census {
    entries: i32,
    counts: [u16; 64],
}

/// Whom a subtree may be paired with.
#[derive(Clone, Copy)]
enum Partners {
    Any,
    /// Those on the other side of this place in the list.
    Across(usize),
}

type Pairs = Vec<(usize, usize)>;

pub struct Matcher {
    matching: Matching,
    shapes: IndexSet<Shape, FxBuildHasher>,
    censuses: Vec<Census>,
    saved_together: FxHashMap<(u32, u32), i32>,
    saved_alone: FxHashMap<u32, i32>,
}

impl Census {
    /// About the most that two subtrees could save.
    fn overlap(&self, other: &Self) -> i32 {
        self.counts
            .iter()
            .zip(&other.counts)
            .map(|(one, other)| i32::from(*one.min(other)))
            .sum()
    }
}

impl Partners {
    fn allow(self, one: usize, other: usize) -> bool {
        match self {
            Self::Any => true,
            Self::Across(split) => (one < split) != (other < split),
        }
    }
}

impl Matcher {
    pub fn new(matching: Matching) -> Self {
        let (shapes, censuses, saved_together, saved_alone) = Default::default();
        Self {
            matching,
            shapes,
            censuses,
            saved_together,
            saved_alone,
        }
    }

    /// `children` are sorted.
    pub fn intern(&mut self, kind: Kind, mut cubes: Vec<Cube>, children: Vec<u32>) -> u32 {
        cubes.sort_unstable();
        cubes.dedup();
        let (index, fresh) = self.shapes.insert_full(Shape {
            kind,
            cubes,
            children,
        });
        if fresh {
            let shape = &self.shapes[index];
            let mut census = Census {
                entries: shape.cubes.len() as i32,
                counts: [0; 64],
            };
            for cube in &shape.cubes {
                census.counts[(usize::from(cube.value) + 37 * usize::from(!cube.mask)) % 64] += 1;
            }
            for child in shape
                .children
                .iter()
                .map(|&child| &self.censuses[child as usize])
            {
                census.entries += child.entries;
                for (count, more) in census.counts.iter_mut().zip(child.counts) {
                    *count = count.saturating_add(more);
                }
            }
            self.censuses.push(census);
        }
        index as u32
    }

    /// The table at the top of a shape.
    pub fn top(&self, shape: u32) -> (Kind, Vec<Cube>) {
        let shape = &self.shapes[shape as usize];
        (shape.kind, shape.cubes.clone())
    }

    /// Pairs of places in a sorted list of siblings.
    pub fn among(&mut self, shapes: &[u32]) -> Pairs {
        let (mut pairs, mut open, mut at) = (Vec::new(), Vec::new(), 0);
        while at < shapes.len() {
            let twins =
                shapes.get(at + 1) == Some(&shapes[at]) && self.can_merge(shapes[at], shapes[at]);
            match twins {
                true => pairs.push((at, at + 1)),
                false => open.push(at),
            }
            at += 1 + usize::from(twins);
        }
        pairs.extend(self.search(shapes, open, Partners::Any));
        pairs
    }

    /// Pairs of one from each sorted list, as places in the two lists joined.
    pub fn across(&mut self, left: &[u32], right: &[u32]) -> Pairs {
        let (shapes, split) = ([left, right].concat(), left.len());
        let (mut pairs, mut open, mut other) = (Vec::new(), Vec::new(), split);
        for (one, &shape) in left.iter().enumerate() {
            while shapes.get(other).is_some_and(|&lower| lower < shape) {
                open.push(other);
                other += 1;
            }
            if shapes.get(other) == Some(&shape) && self.can_merge(shape, shape) {
                pairs.push((one, other));
                other += 1;
            } else {
                open.push(one);
            }
        }
        open.extend(other..shapes.len());
        if pairs.len() < left.len().min(right.len()) {
            pairs.extend(self.search(&shapes, open, Partners::Across(split)));
        }
        pairs
    }

    fn can_merge(&self, one: u32, other: u32) -> bool {
        let kind = self.shapes[one as usize].kind;
        kind != Kind::Counting && kind == self.shapes[other as usize].kind
    }

    /// The entries that merging two subtrees saves.
    pub fn together(&mut self, one: u32, other: u32) -> i32 {
        let (left, right) = (&self.shapes[one as usize], &self.shapes[other as usize]);
        let common = || {
            left.cubes
                .iter()
                .filter(|cube| right.cubes.binary_search(cube).is_ok())
                .count() as i32
        };
        if left.children.is_empty() || right.children.is_empty() {
            return common();
        }
        let key = (one.min(other), one.max(other));
        if let Some(&saved) = self.saved_together.get(&key) {
            return saved;
        }
        let (mut saved, left, right) = (common(), left.children.clone(), right.children.clone());
        for (one, other) in self.across(&left, &right) {
            saved += self.together(left[one], right[other - left.len()]);
        }
        self.saved_together.insert(key, saved);
        saved
    }

    /// The entries that a subtree saves by pairing its own descendants.
    fn alone(&mut self, shape: u32) -> i32 {
        if self.shapes[shape as usize].children.is_empty() {
            return 0;
        }
        if let Some(&saved) = self.saved_alone.get(&shape) {
            return saved;
        }
        let children = self.shapes[shape as usize].children.clone();
        let mut saved = children.iter().map(|&child| self.alone(child)).sum();
        for (one, other) in self.among(&children) {
            saved += self.gain(children[one], children[other], Partners::Any);
        }
        self.saved_alone.insert(shape, saved);
        saved
    }

    /// What pairing two subtrees saves over leaving both without a partner.
    fn gain(&mut self, one: u32, other: u32, partners: Partners) -> i32 {
        match partners {
            Partners::Any => self.together(one, other) - self.alone(one) - self.alone(other),
            Partners::Across(_) => self.together(one, other),
        }
    }

    fn search(&mut self, shapes: &[u32], open: Vec<usize>, partners: Partners) -> Pairs {
        let pairs = match self.matching {
            _ if open.len() < 2 => Vec::new(),
            Matching::Greedy => self.greedy(shapes, open, partners),
            Matching::Optimal => self.optimal(shapes, &open, partners),
        };
        pairs
            .into_iter()
            .map(|(one, other)| (one.min(other), one.max(other)))
            .collect()
    }

    /// The paper's rule: the largest subtree takes the partner with which it saves the largest share.
    fn greedy(&mut self, shapes: &[u32], mut open: Vec<usize>, partners: Partners) -> Pairs {
        open.sort_by_key(|&at| {
            (
                Reverse(self.censuses[shapes[at] as usize].entries),
                shapes[at],
            )
        });
        let (mut taken, mut pairs) = (vec![false; shapes.len()], Vec::new());
        let mut hopefuls: Vec<(f32, usize)> = Vec::new();
        for (rank, &one) in open.iter().enumerate() {
            if taken[one] {
                continue;
            }
            let (shape, census) = (shapes[one], self.censuses[shapes[one] as usize]);
            let share = |saved: i32, other: &Census| {
                saved as f32 / (census.entries + other.entries).max(1) as f32
            };
            hopefuls.clear();
            let mut last = None;
            for &other in open[rank + 1..].iter().take(WINDOW) {
                let is_free = !taken[other] && partners.allow(one, other);
                if is_free
                    && last.replace(shapes[other]) != Some(shapes[other])
                    && self.can_merge(shape, shapes[other])
                {
                    let theirs = &self.censuses[shapes[other] as usize];
                    let overlap = census.overlap(theirs);
                    hopefuls.extend((overlap > 0).then(|| (share(overlap, theirs), other)));
                }
            }
            if hopefuls.len() > SHORTLIST {
                hopefuls.select_nth_unstable_by(SHORTLIST, |a, b| {
                    b.0.total_cmp(&a.0).then(a.1.cmp(&b.1))
                });
            }
            let mut best = (0.0, None);
            for &(_, other) in hopefuls.iter().take(SHORTLIST) {
                let gain = self.gain(shape, shapes[other], partners);
                let share = share(gain, &self.censuses[shapes[other] as usize]);
                if share > best.0 {
                    best = (share, Some(other));
                }
            }
            if let Some(other) = best.1 {
                taken[other] = true;
                pairs.push((one, other));
            }
        }
        pairs
    }

    fn optimal(&mut self, shapes: &[u32], open: &[usize], partners: Partners) -> Pairs {
        let mut edges = Vec::new();
        for (late, &one) in open.iter().enumerate() {
            for (early, &other) in open[..late].iter().enumerate() {
                if partners.allow(one, other) && self.can_merge(shapes[one], shapes[other]) {
                    let gain = self.gain(shapes[one], shapes[other], partners);
                    edges.extend((gain > 0).then_some((early, late, gain)));
                }
            }
        }
        let mates = mwmatching::Matching::new(edges)
            .solve()
            .into_iter()
            .enumerate();
        mates
            .filter(|&(one, mate)| mate < one)
            .map(|(one, mate)| (open[one], open[mate]))
            .collect()
    }
}
