//! EffCLiP's linear packing: sparse rows overlaid in one array, each at a base of its own, so that
//! a transition is found by adding the input byte to the base.
//!
//! The paper finds a place for each row in turn. Here a sweep finds a row for each free slot, which
//! leaves fewer holes, and takes linear time. Rows of one or two transitions fit nearly anywhere, so
//! they are kept for the slots that nothing else fits.

use std::cmp::Reverse;
use std::ops::Range;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

/// The first this many rows are placed side by side, to share cache lines.
const HOT_ROWS: usize = 128;
/// For each tier, how many of its shapes are tried at a slot.
const MOST_TRIED: [usize; 4] = [HOT_ROWS, 512, 64, 64];
const DENSE_ENOUGH: f64 = 0.99;
/// A sweep that just falls short is repeated, looking up to so many rows ahead,
const NEARLY_DENSE: f64 = 0.95;
const MOST_FORESIGHT: usize = 5;
/// from each of this many shapes,
const FORESEEN_SHAPES: usize = 8;
/// unless the rows are too few to gain much or too many to repeat.
const WORTH_FORESIGHT: Range<usize> = 4096..32_768;

#[derive(Default)]
struct Bits(Vec<u64>);

impl Bits {
    fn set(&mut self, at: usize) {
        if at / 64 >= self.0.len() {
            self.0.resize(at / 64 + 1, 0);
        }
        self.0[at / 64] |= 1 << (at % 64);
    }

    /// The 64 bits from `at` on.
    fn from(&self, at: usize) -> u64 {
        let word = |index: usize| u128::from(self.0.get(index).copied().unwrap_or(0));
        ((word(at / 64) | word(at / 64 + 1) << 64) >> (at % 64)) as u64
    }

    fn first_clear(&self, mut at: usize) -> usize {
        while self.from(at) == u64::MAX {
            at += 64;
        }
        at + self.from(at).trailing_ones() as usize
    }
}

/// The bytes of a row.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Shape {
    /// From the first byte on.
    bits: [u64; 4],
    first: u8,
    size: u16,
}

/// Rows of one shape that have no base yet.
struct Pile {
    shape: Shape,
    rows: Vec<u32>,
}

/// Piles with the most slots first, so that many shapes last to the end.
#[derive(Default)]
struct Tier {
    tried: Vec<Pile>,
    /// The next is the last.
    waiting: Vec<Pile>,
}

struct Sweep {
    /// The rows that have transitions, and their bases.
    placed: Vec<(u32, usize)>,
    density: f64,
}

impl Shape {
    fn fits(&self, taken: &[u64; 4]) -> bool {
        self.bits
            .iter()
            .zip(taken)
            .fold(0, |clash, (bits, taken)| clash | bits & taken)
            == 0
    }

    /// What is taken from the next free slot on, once this is placed.
    fn then(&self, taken: &[u64; 4]) -> [u64; 4] {
        let word = |at: usize| u128::from(taken.get(at).map_or(0, |taken| taken | self.bits[at]));
        let filled = word(0).trailing_ones();
        std::array::from_fn(|at| ((word(at) | word(at + 1) << 64) >> filled) as u64)
    }

    fn of(bytes: impl Iterator<Item = u8> + Clone) -> Option<Self> {
        let mut shape = Self {
            bits: [0; 4],
            first: bytes.clone().min()?,
            size: 0,
        };
        for offset in bytes.map(|byte| usize::from(byte - shape.first)) {
            shape.bits[offset / 64] |= 1 << (offset % 64);
            shape.size += 1;
        }
        Some(shape)
    }
}

impl Pile {
    fn slots(&self) -> usize {
        usize::from(self.shape.size) * self.rows.len()
    }
}

impl Tier {
    /// Of the first shapes that fit, the one after which most others of this tier do in turn.
    fn foresee(
        &self,
        fits: impl Fn(&Shape) -> bool,
        taken: &[u64; 4],
        foresight: usize,
    ) -> Option<Shape> {
        let shapes = || self.tried.iter().map(|pile| pile.shape);
        let next = |taken: &[u64; 4]| Some(shapes().find(|shape| shape.fits(taken))?.then(taken));
        let followers = |shape: &Shape| {
            std::iter::successors(next(&shape.then(taken)), next)
                .take(foresight)
                .count()
        };
        shapes()
            .filter(fits)
            .take(FORESEEN_SHAPES)
            .min_by_key(|shape| Reverse(followers(shape)))
    }

    fn take(&mut self, fits: impl Fn(&Shape) -> bool) -> Option<u32> {
        let at = self.tried.iter().position(|pile| fits(&pile.shape))?;
        let row = self.tried[at].rows.pop();
        let slots = self.tried[at].slots();
        let overtaken = self.tried[at + 1..].partition_point(|pile| pile.slots() > slots);
        self.tried[at..=at + overtaken].rotate_left(1);
        if slots == 0 {
            self.tried.pop();
            self.tried.extend(self.waiting.pop());
        }
        row
    }
}

#[derive(Clone, Copy)]
pub enum Effort {
    OneSweep,
    /// Sweeps again in other ways until the rows are dense enough.
    Thorough,
}

/// A base for each row, given the bytes that it has transitions on.
pub fn pack<R: Iterator<Item = u8> + Clone>(
    effort: Effort,
    count: usize,
    row: impl Fn(usize) -> R,
) -> Vec<u32> {
    let best = match effort {
        Effort::OneSweep => sweep(count, &row, 0),
        Effort::Thorough => best_sweep(count, &row),
    };
    let empty = || (0..count).filter(|&index| row(index).next().is_none());
    let reserved = empty().take_while(|&index| index < HOT_ROWS).count();
    let lowest = best.placed.iter().map(|&(_, base)| base).min().unwrap_or(0);
    let (mut bases, mut taken, mut free) = (vec![0; count], Bits::default(), 0);
    for (index, base) in best.placed {
        taken.set(base - lowest + reserved);
        bases[index as usize] = (base - lowest + reserved) as u32;
    }
    for index in empty() {
        free = taken.first_clear(free);
        (bases[index], free) = (free as u32, free + 1);
    }
    bases
}

fn best_sweep<R: Iterator<Item = u8> + Clone>(count: usize, row: &impl Fn(usize) -> R) -> Sweep {
    let attempt = |from_top: bool, foresight: usize| {
        let flip = if from_top { u8::MAX } else { 0 };
        let mut swept = sweep(
            count,
            &|index| row(index).map(move |byte| byte ^ flip),
            foresight,
        );
        if from_top {
            let top = swept
                .placed
                .iter()
                .map(|&(_, base)| base)
                .max()
                .unwrap_or(0);
            swept
                .placed
                .iter_mut()
                .for_each(|(_, base)| *base = top - *base);
        }
        swept
    };
    let upwards = attempt(false, 0);
    if upwards.density >= DENSE_ENOUGH {
        return upwards;
    }
    // Holes are filled by a row's lone bytes, and a run of bytes needs the open space ahead. So the
    // direction matters.
    let downwards = attempt(true, 0);
    let from_top = downwards.density > upwards.density;
    let mut best = if from_top { downwards } else { upwards };
    for foresight in (1..=MOST_FORESIGHT).filter(|_| WORTH_FORESIGHT.contains(&count)) {
        if !(NEARLY_DENSE..DENSE_ENOUGH).contains(&best.density) {
            break;
        }
        best = std::cmp::max_by(best, attempt(from_top, foresight), |a, b| {
            a.density.total_cmp(&b.density)
        });
    }
    best
}

fn tiers<R: Iterator<Item = u8> + Clone>(count: usize, row: &impl Fn(usize) -> R) -> [Tier; 4] {
    let mut piles = IndexMap::<(usize, Shape), Vec<u32>, FxBuildHasher>::default();
    for (index, shape) in (0..count)
        .rev()
        .filter_map(|index| Some((index, Shape::of(row(index))?)))
    {
        let tier = match shape.size {
            _ if index < HOT_ROWS && count > 8 * HOT_ROWS => 0,
            1 => 3,
            2 => 2,
            _ => 1,
        };
        piles.entry((tier, shape)).or_default().push(index as u32);
    }
    let mut tiers: [Tier; 4] = Default::default();
    for ((tier, shape), rows) in piles {
        tiers[tier].tried.push(Pile { shape, rows });
    }
    for (tier, most) in tiers.iter_mut().zip(MOST_TRIED) {
        tier.tried.sort_by_key(|pile| Reverse(pile.slots()));
        tier.waiting = tier
            .tried
            .drain(most.min(tier.tried.len())..)
            .rev()
            .collect();
    }
    tiers
}

fn sweep<R: Iterator<Item = u8> + Clone>(
    count: usize,
    row: &impl Fn(usize) -> R,
    foresight: usize,
) -> Sweep {
    /// From here on, any byte can fall on a slot.
    const START: usize = 255;
    let (mut tiers, mut slots, mut bases) = (tiers(count, row), Bits::default(), Bits::default());
    let (mut placed, mut slot, mut used, mut end) = (Vec::new(), START, 0, START + 1);
    while tiers.iter().any(|tier| !tier.tried.is_empty()) {
        let ahead: [u64; 4] = std::array::from_fn(|word| slots.from(slot + 64 * word));
        let fits = |shape: &Shape| {
            shape.fits(&ahead) && bases.from(slot - usize::from(shape.first)) & 1 == 0
        };
        let [hot, large, pairs, singles] = &mut tiers;
        let take_large = || match foresight {
            0 => large.take(fits),
            _ => large
                .foresee(fits, &ahead, foresight)
                .and_then(|best| large.take(|shape| *shape == best)),
        };
        let found = hot
            .take(fits)
            .or_else(take_large)
            .or_else(|| pairs.take(fits))
            .or_else(|| singles.take(fits));
        if let Some(index) = found {
            let base = slot - row(index as usize).min().map_or(0, usize::from);
            for at in row(index as usize).map(|byte| base + usize::from(byte)) {
                slots.set(at);
                (used, end) = (used + 1, end.max(at + 1));
            }
            bases.set(base);
            placed.push((index, base));
        }
        slot = slots.first_clear(slot + 1);
    }
    Sweep {
        placed,
        density: f64::from(used) / (end - START) as f64,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use fastrand::Rng;

    use super::*;

    /// Checks that no base or slot is taken twice, and returns the density.
    fn density(rows: &[BTreeSet<u8>]) -> f64 {
        let bases = pack(Effort::Thorough, rows.len(), |row| {
            rows[row].iter().copied()
        });
        assert_eq!(BTreeSet::from_iter(&bases).len(), rows.len());
        let mut slots = BTreeSet::new();
        for (row, base) in rows.iter().zip(bases) {
            assert!(row.iter().all(|&byte| slots.insert(base + u32::from(byte))));
        }
        let span = slots
            .last()
            .zip(slots.first())
            .map_or(1, |(last, first)| last + 1 - first);
        slots.len() as f64 / f64::from(span)
    }

    #[test]
    fn rows_never_collide() {
        for seed in 0..100 {
            let rng = &mut Rng::with_seed(seed);
            let (count, most) = (
                [0, 3, 200, 1500][rng.usize(..4)],
                [1, 4, 40, 400][rng.usize(..4)],
            );
            let row = |_| (0..rng.usize(..=most)).map(|_| rng.u8(..)).collect();
            density(&(0..count).map(row).collect::<Vec<_>>());
        }
    }

    #[test]
    fn rows_like_those_of_signatures_pack_densely() {
        let rng = &mut Rng::with_seed(1);
        for run in [&b""[..], b"\t\n\x0b\x0c\r ", b"\xf0\xf1\xf2\xf3\xf4"] {
            let row = |index: usize| {
                let letters = (0..if index.is_multiple_of(2) {
                    1
                } else {
                    rng.usize(1..4)
                })
                    .map(|_| rng.alphabetic() as u8);
                letters
                    .chain(run.iter().copied().filter(|_| index % 4 == 1))
                    .collect()
            };
            let found = density(&(0..10_000).map(row).collect::<Vec<_>>());
            assert!(found > 0.99, "{found} with {run:?}");
        }
    }
}
