//! What each kind of step does to a block's streams.
//!
//! A step begins and ends at the offsets whose bits are set. The block lies at the top of the streams,
//! with the highest bit for the offset after it. Below its start, every class has all ones: an
//! instance that is under way is put back there, as far before the start as it has come.

use super::planes::Planes;
use super::program::{Kind, Op};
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
    /// The two words in which instances are put back, and the shift into the first.
    homes: [Bitstream<W, N>; 2],
    shift: u32,
}

/// The instances that have taken up to `most` bytes, all of which were in the class.
#[inline(always)]
fn surviving(class: u64, most: u8) -> u64 {
    let taken = (class << 1).leading_ones().min(most.into());
    !(u64::MAX >> 1 >> taken)
}

impl<W: Words, const N: usize> Frame<W, N> {
    #[inline(always)]
    pub fn new(cpu: W, start: usize) -> Self {
        let home = start - LONGEST_STEP;
        Self {
            cpu,
            earlier: Bitstream::below(cpu, start),
            homes: [
                Bitstream::word(cpu, home / 64),
                Bitstream::word(cpu, home / 64 + 1),
            ],
            shift: (home % 64) as u32,
        }
    }

    /// The offsets from the start on.
    #[inline(always)]
    pub fn later(&self) -> Bitstream<W, N> {
        self.earlier ^ Bitstream::splat(self.cpu, u64::MAX)
    }

    #[inline(always)]
    pub fn put_back(&self, instances: u64) -> Bitstream<W, N> {
        let (low, high) = (instances << self.shift, instances >> 1 >> (63 - self.shift));
        (Bitstream::splat(self.cpu, low) & self.homes[0])
            | (Bitstream::splat(self.cpu, high) & self.homes[1])
    }

    /// Where the step ends, given where it begins, and what it has under way after the block.
    #[inline(always)]
    pub fn run(
        &self,
        op: &Op,
        planes: &mut Planes<W, N>,
        begins: Bitstream<W, N>,
    ) -> (Bitstream<W, N>, u64) {
        let (class, length) = (planes.class(op.class), u32::from(op.length));
        match op.kind {
            Kind::String => {
                let (mut ends, mut under_way, mut taken) = (begins & class, 0, 0);
                while !ends.is_empty() {
                    ends = ends.advanced(1);
                    under_way |= (ends.top() & FRESH) >> 1 >> taken;
                    let Some(&class) = op.later_classes.get(taken) else {
                        break;
                    };
                    (ends, taken) = (ends & planes.class(class), taken + 1);
                }
                (ends, under_way)
            }
            Kind::Any => {
                let ends = begins.through(class);
                (ends, ends.top() & FRESH)
            }
            Kind::Exactly => {
                let (mut runs, mut covered) = (class.advanced(1), 1);
                while covered < length {
                    let more = covered.min(length - covered);
                    (runs, covered) = (runs & runs.advanced(more), covered + more);
                }
                let under_way = begins.top() & surviving(class.top(), op.length) & !FRESH;
                (begins.advanced(length) & runs, under_way)
            }
            Kind::AtMost => {
                // If any beginning leads to an offset, the nearest does.
                let (mut near, mut covered) = (begins, 0);
                while covered < length {
                    let more = (covered + 1).min(length - covered);
                    (near, covered) = (near | near.advanced(more), covered + more);
                }
                let ends = begins.through(class) & near & self.later();
                (ends, begins.top() & surviving(class.top(), op.length))
            }
        }
    }
}
