//! Character bundling: the shortest list of prefix entries for one state's row.
//!
//! This is the paper's partially deferred dynamic programme over the binary trie of byte values.
//! A prefix is either split, and what no entry covers is deferred; or it ends with an entry that
//! covers all of it, and nothing inside can be deferred. `merge_bits` then finds the patterns that
//! are no prefixes, such as the two cases of a letter.

use smallvec::{SmallVec, smallvec};

use super::cube::Cube;
use crate::byteset::ByteSet;

/// The bytes of `cube` lead to `next`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bundle<T> {
    pub cube: Cube,
    pub next: T,
}

#[derive(Clone, Copy)]
struct Prefix {
    start: usize,
    size: usize,
}

/// The fewest entries for a prefix that has one of `best` as its background. Any other
/// background takes one more.
struct Cover<T> {
    cost: usize,
    best: SmallVec<[T; 4]>,
    halves: Option<Box<[Cover<T>; 2]>>,
}

const WHOLE: Prefix = Prefix {
    start: 0,
    size: 256,
};

impl Prefix {
    fn halves(self) -> [Self; 2] {
        let size = self.size / 2;
        [
            Self { size, ..self },
            Self {
                start: self.start + size,
                size,
            },
        ]
    }

    fn bundle<T>(self, next: T) -> Bundle<T> {
        Bundle {
            cube: Cube {
                value: self.start as u8,
                mask: !((self.size - 1) as u8),
            },
            next,
        }
    }
}

/// Entries for the whole row. The last covers every byte, and leads to `default` if one is given.
pub fn complete<T: Copy + Ord>(row: &[T; 256], default: Option<T>) -> Vec<Bundle<T>> {
    let (cover, mut bundles) = (Cover::new(row, WHOLE), Vec::new());
    let default = default.unwrap_or(cover.best[0]);
    cover.write(WHOLE, Some(default), &mut bundles);
    bundles.push(WHOLE.bundle(default));
    bundles
}

/// Entries for the bytes of `own`. They cover other bytes only where that saves entries.
pub fn partial<T: Copy + Ord>(row: &[T; 256], own: &ByteSet) -> Vec<Bundle<T>> {
    let mut bundles = Vec::new();
    split_or_cover(
        row,
        &own.iter().collect::<SmallVec<[u8; 16]>>(),
        WHOLE,
        &mut bundles,
    );
    bundles
}

/// Joins entries that differ in one bit, wherever one can move to the other's place without
/// changing a first match.
pub fn merge_bits<T: Copy + Eq>(bundles: &mut Vec<Bundle<T>>) {
    let mut late = 1;
    while late < bundles.len() {
        let second = bundles[late];
        let found = (0..late).rev().find_map(|early| {
            let first = bundles[early];
            let cube = first
                .cube
                .joined(second.cube)
                .filter(|_| first.next == second.next)?;
            let can_pass = |moved: Bundle<T>| {
                let between = &bundles[early + 1..late];
                between
                    .iter()
                    .all(|other| other.next == moved.next || !other.cube.overlaps(moved.cube))
            };
            match can_pass(first) {
                true => Some((cube, late, early)),
                false => can_pass(second).then_some((cube, early, late)),
            }
        });
        late = match found {
            Some((cube, kept, dropped)) => {
                bundles[kept].cube = cube;
                bundles.remove(dropped);
                kept.min(late - 1).max(1)
            }
            None => late + 1,
        };
    }
}

fn split_or_cover<T: Copy + Ord>(
    row: &[T; 256],
    own: &[u8],
    prefix: Prefix,
    bundles: &mut Vec<Bundle<T>>,
) {
    let mark = bundles.len();
    if let [] | [_] = own {
        return bundles.extend(own.iter().map(|&byte| Bundle {
            cube: Cube::single(byte),
            next: row[usize::from(byte)],
        }));
    }
    let [low, high] = prefix.halves();
    let (in_low, in_high) =
        own.split_at(own.partition_point(|&byte| usize::from(byte) < high.start));
    split_or_cover(row, in_low, low, bundles);
    split_or_cover(row, in_high, high, bundles);
    let split = bundles.len() - mark;
    if has_distinct(&row[prefix.start..][..prefix.size], split) {
        return;
    }
    let cover = Cover::new(row, prefix);
    if cover.cost + 1 < split {
        bundles.truncate(mark);
        cover.write(prefix, None, bundles);
    }
}

/// A cover takes an entry for each different decision, which rules most covers out at a glance.
fn has_distinct<T: Copy + Ord>(decisions: &[T], count: usize) -> bool {
    let mut seen: SmallVec<[T; 16]> = SmallVec::new();
    decisions.chunk_by(|a, b| a == b).any(|run| {
        if !seen.contains(&run[0]) {
            seen.push(run[0]);
        }
        seen.len() >= count
    })
}

impl<T: Copy + Ord> Cover<T> {
    fn new(row: &[T; 256], prefix: Prefix) -> Self {
        let part = &row[prefix.start..][..prefix.size];
        if part.iter().all(|next| *next == part[0]) {
            return Self {
                cost: 0,
                best: smallvec![part[0]],
                halves: None,
            };
        }
        let [low, high] = prefix.halves().map(|half| Self::new(row, half));
        let mut best: SmallVec<[T; 4]> = low
            .best
            .iter()
            .copied()
            .filter(|next| high.best.binary_search(next).is_ok())
            .collect();
        let cost = low.cost + high.cost + usize::from(best.is_empty());
        if best.is_empty() {
            best.extend(low.best.iter().chain(&high.best).copied());
            best.sort_unstable();
        }
        Self {
            cost,
            best,
            halves: Some(Box::new([low, high])),
        }
    }

    fn write(&self, prefix: Prefix, background: Option<T>, bundles: &mut Vec<Bundle<T>>) {
        let chosen = background
            .filter(|next| self.best.binary_search(next).is_ok())
            .unwrap_or(self.best[0]);
        for (cover, half) in self
            .halves
            .iter()
            .flat_map(|halves| halves.iter().zip(prefix.halves()))
        {
            cover.write(half, Some(chosen), bundles);
        }
        if background != Some(chosen) {
            bundles.push(prefix.bundle(chosen));
        }
    }
}
