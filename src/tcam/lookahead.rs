//! Unrolled roots that look ahead.
//!
//! Plain unrolling ends a stride at any byte that leaves the root. Mostly the next byte then does
//! just what it would have done at the root, and the stride could have gone on. So for a class of
//! leaving bytes that is *looked past*, entries at each offset list only the pairs that get further.
//! The first entry to match is at the lowest offset where anything lasting happens.

use std::collections::BTreeMap;

use super::Next;
use super::cube::{Cube, any_bytes};
use super::steps::Steps;
use super::unroll::unroll;
use crate::byteset::ByteSet;
use crate::image::{Entry, MAX_STRIDE};

/// The bytes that lead from the root to one place.
pub struct Class {
    next: Next,
    cubes: Vec<Cube>,
    /// The second bytes after which all is as if the first had looped. Empty if a stride must end at `next`.
    pub harmless: ByteSet,
    /// The other second bytes.
    seconds: Vec<(Cube, Next)>,
    pub looked_past: bool,
}

pub struct Root {
    /// Its one-byte entries. The last leads back to it.
    table: Vec<(Entry, Next)>,
    pub classes: Vec<Class>,
    /// `None` for the bytes that loop.
    pub class_of: [Option<u8>; 256],
    pub unrolled: bool,
}

fn by_next(transitions: impl Iterator<Item = (u8, Next)>) -> BTreeMap<Next, ByteSet> {
    let mut classes = BTreeMap::<Next, ByteSet>::new();
    transitions.for_each(|(byte, next)| classes.entry(next).or_default().insert(byte));
    classes
}

impl Class {
    /// The entries that looking past it adds.
    pub fn cost(&self) -> usize {
        (MAX_STRIDE - 1) * self.cubes.len() * self.seconds.len().saturating_sub(1)
    }
}

impl Root {
    /// `None` unless the root table's default entry loops back, with no need to stop.
    pub fn new(steps: &Steps, table: u32, stops_at_rest: bool) -> Option<Self> {
        let (bank, row): (_, [Next; 256]) = (
            steps.bank,
            std::array::from_fn(|byte| steps.first(table, byte as u8)),
        );
        let entries: Vec<_> = bank
            .entries_of(table)
            .map(|at| (bank.entries[at], steps.decisions(table, at)))
            .collect();
        let home = entries.last()?.1;
        let loops = || (0..=255).all(|byte| steps.all(&home, byte) == row[usize::from(byte)]);
        if steps.stops_at(&home, stops_at_rest)
            || entries.iter().any(|(entry, _)| entry.status_mask != 0)
            || !loops()
        {
            return None;
        }
        let mut root = Self {
            table: entries,
            classes: Vec::new(),
            class_of: [None; 256],
            unrolled: false,
        };
        for (next, bytes) in by_next((0..=255).zip(row).filter(|(_, next)| *next != home)) {
            bytes
                .iter()
                .for_each(|byte| root.class_of[usize::from(byte)] = Some(root.classes.len() as u8));
            let mut class = Class {
                next,
                cubes: Cube::cover(&bytes),
                harmless: ByteSet::EMPTY,
                seconds: Vec::new(),
                looked_past: false,
            };
            if !steps.stops_at(&next, stops_at_rest) {
                let onward = (0..=255).map(|byte| (byte, steps.all(&next, byte)));
                class.harmless = ByteSet::ALL;
                for (then, bytes) in
                    by_next(onward.filter(|(byte, then)| *then != row[usize::from(*byte)]))
                {
                    class.harmless = class.harmless - bytes;
                    class
                        .seconds
                        .extend(Cube::cover(&bytes).into_iter().map(|cube| (cube, then)));
                }
            }
            root.classes.push(class);
        }
        Some(root)
    }

    fn looks_ahead(&self) -> bool {
        self.classes.iter().any(|class| class.looked_past)
    }

    /// How many long entries plain unrolling takes.
    pub fn unrolled_cost(&self) -> usize {
        (MAX_STRIDE - 1) * (self.table.len() - 1) + 1
    }

    /// How many long entries it has.
    pub fn cost(&self) -> usize {
        let entries = |class: &Class| {
            let at_each_offset = if class.looked_past {
                class.seconds.len()
            } else {
                1
            };
            class.cubes.len() * ((MAX_STRIDE - 1) * at_each_offset + 1)
        };
        match (self.unrolled, self.looks_ahead()) {
            (false, _) => 0,
            (true, false) => self.unrolled_cost(),
            (true, true) => self.classes.iter().map(entries).sum::<usize>() + 1,
        }
    }

    /// The stride of a lookup on `key` that falls to this table.
    pub fn stride(&self, key: &[u8]) -> usize {
        if !self.unrolled {
            return 1;
        }
        let ends_at = |at: usize| {
            let class = &self.classes[usize::from(self.class_of[usize::from(key[at])]?)];
            match class.looked_past {
                true => (!class.harmless.contains(key[at + 1])).then_some(at + 2),
                false => Some(at + 1),
            }
        };
        (0..MAX_STRIDE - 1).find_map(ends_at).unwrap_or(MAX_STRIDE)
    }

    /// The whole table.
    pub fn entries(&self) -> Vec<(Entry, Next)> {
        if !self.looks_ahead() {
            let mut table = self.table.clone();
            if self.unrolled {
                unroll(&mut table);
            }
            return table;
        }
        let mut table = Vec::new();
        for offset in 0..MAX_STRIDE {
            for class in &self.classes {
                for first in class.cubes.iter().map(|cube| cube.after(any_bytes(offset))) {
                    match class.looked_past && offset + 1 < MAX_STRIDE {
                        true => table.extend(
                            class
                                .seconds
                                .iter()
                                .map(|&(second, then)| (second.after(first), then)),
                        ),
                        false => table.push((first, class.next)),
                    }
                }
            }
        }
        table.extend(
            self.table
                .last()
                .map(|&(_, home)| (any_bytes(MAX_STRIDE), home)),
        );
        table.extend(&self.table);
        table
    }
}
