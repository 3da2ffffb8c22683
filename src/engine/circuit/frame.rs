//! What each kind of step does to a block's streams.
//!
//! A step begins and ends at the offsets whose bits are set. The block lies at the top of the streams,
//! with the highest bit for the offset after it. Below its start, every class has all ones: an
//! instance that is under way is put back there, as far before the start as it has come.

use super::planes::Planes;
use super::program::{Kind, Op};
use super::results::Results;
use crate::engine::kernels::bitstream::{Bitstream, WIDEST, Words};
use crate::image::LONGEST_STEP;

/// The bits besides those of a block's bytes.
pub const MARGIN: usize = LONGEST_STEP + 1;
pub const LONGEST_BLOCK: usize = WIDEST - MARGIN;
/// The instance that has taken no byte.
pub const FRESH: u64 = 1 << 63;

/// Where a block lies in the streams.
#[derive(Clone, Copy)]
pub struct Frame<W: Words, const N: usize> {
    cpu: W,
    /// The offsets before its start.
    earlier: Bitstream<W, N>,
    start: usize,
    /// The start alone.
    first: Bitstream<W, N>,
}

/// The instances that have taken up to `most` bytes, all of which were in the class.
#[inline(always)]
fn surviving(class: u64, most: u8) -> u64 {
    let taken = (class << 1).leading_ones().min(most.into());
    !(u64::MAX >> 1 >> taken)
}

/// The offsets that follow `length` bytes of the class.
#[inline(always)]
fn runs<W: Words, const N: usize>(class: Bitstream<W, N>, length: u32) -> Bitstream<W, N> {
    let (mut runs, mut covered) = (class.advanced(1), 1);
    while covered < length {
        let more = covered.min(length - covered);
        (runs, covered) = (runs & runs.advanced(more), covered + more);
    }
    runs
}

/// The offsets that are at most `length` after one of these.
#[inline(always)]
fn near<W: Words, const N: usize>(offsets: Bitstream<W, N>, length: u32) -> Bitstream<W, N> {
    let (mut near, mut covered) = (offsets, 0);
    while covered < length {
        let more = (covered + 1).min(length - covered);
        (near, covered) = (near | near.advanced(more), covered + more);
    }
    near
}

impl<W: Words, const N: usize> Frame<W, N> {
    #[inline(always)]
    pub fn new(cpu: W, start: usize) -> Self {
        let earlier = Bitstream::below(cpu, start);
        Self {
            cpu,
            earlier,
            start,
            first: earlier ^ Bitstream::below(cpu, start + 1),
        }
    }

    /// The offsets from the start on.
    #[inline(always)]
    pub fn later(&self) -> Bitstream<W, N> {
        self.earlier ^ Bitstream::splat(self.cpu, u64::MAX)
    }

    #[inline(always)]
    fn put_back(&self, begins: Bitstream<W, N>, instances: u64) -> Bitstream<W, N> {
        if instances == 0 {
            return begins;
        }
        let (cpu, home) = (self.cpu, self.start - LONGEST_STEP);
        let (word, shift) = (home / 64, home % 64);
        let (low, high) = (instances << shift, instances >> 1 >> (63 - shift));
        begins
            | (Bitstream::splat(cpu, low) & Bitstream::word(cpu, word))
            | (Bitstream::splat(cpu, high) & Bitstream::word(cpu, word + 1))
    }

    /// Where the step ends, if anywhere, given where it begins and what it had under way before the
    /// block. With that, what it has under way after the block.
    #[inline(always)]
    pub fn run(
        &self,
        op: &Op,
        planes: &mut Planes<W, N>,
        results: &mut Results<W, N>,
        begins: Bitstream<W, N>,
        before: u64,
    ) -> (Option<Bitstream<W, N>>, u64) {
        let class = planes.class(op.class);
        // Tests in turn, as one `match` on the kind is slower.
        if let Kind::Any = op.kind {
            // Its one instance is fresh, and there too often for a branch.
            let carried = Bitstream::splat(self.cpu, (before / FRESH).wrapping_neg()) & self.first;
            let ends = (begins | carried).through(class);
            return (Some(ends), ends.top() & FRESH);
        }
        let (begins, length) = (self.put_back(begins, before), u32::from(op.length));
        if let Kind::String = op.kind {
            let (mut ends, mut under_way, mut taken) = (begins & class, 0, 0);
            while !ends.is_empty() {
                ends = ends.advanced(1);
                under_way |= (ends.top() & FRESH) >> 1 >> taken;
                let Some(&class) = op.later_classes.get(taken) else {
                    return (Some(ends), under_way & op.kept);
                };
                (ends, taken) = (ends & planes.class(class), taken + 1);
            }
            return (None, under_way);
        }
        let under_way = begins.top() & surviving(class.top(), op.length) & op.kept;
        let ends = if let Kind::Exactly = op.kind {
            if !results.note(op.runs) {
                results.set(op.runs, runs(class, length));
            }
            begins.advanced(length) & results.get(op.runs)
        } else {
            // If any beginning leads to an offset, the nearest does.
            begins.through(class) & near(begins, length) & self.later()
        };
        ((!ends.is_empty()).then_some(ends), under_way)
    }
}
