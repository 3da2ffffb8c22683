//! 32 lanes in two registers, with two 16-entry lookups for each table.
//!
//! The exact tables would take four 64-entry lookups each, and would not stay in registers. Lanes
//! have no instruction that turns them into bits, and two registers share the additions that do it.

use std::arch::aarch64::*;

use super::vector::{self, Cpu};
use super::{Candidates, Finder, Lookahead, MARKS, Sieve};

const BITS: [u8; 16] = [1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128];

#[derive(Clone, Copy, Debug)]
pub struct Neon(());

impl Neon {
    /// Linux targets are compiled with NEON throughout, so no function has to enable it.
    pub fn detect() -> Option<Self> {
        cfg!(all(target_feature = "neon", target_endian = "little")).then_some(Self(()))
    }

    pub fn sift(self, sieve: &Sieve, data: &[u8], found: &mut Candidates) -> Option<()> {
        vector::sift_to_the_end(self, sieve, data, found)
    }

    pub fn at_least(self, first: u16, states: &[[u16; MARKS]], marks: &mut [u64]) {
        for (states, marks) in states.iter().zip(marks) {
            // SAFETY: `self` proves NEON, and both types are 128 bytes of plain integers.
            let [low, high] = unsafe {
                let late = |states| vreinterpretq_u8_u16(vcgeq_u16(states, vdupq_n_u16(first)));
                std::mem::transmute::<[u16; MARKS], [[[uint16x8_t; 2]; 2]; 2]>(*states)
                    .map(|half| half.map(|[one, other]| vuzp1q_u8(late(one), late(other))))
            };
            *marks = self.bits(low) | self.bits(high) << 32;
        }
    }

    pub fn seek(self, lookahead: &Lookahead, data: &[u8], places: usize) -> Option<usize> {
        vector::seek(self, lookahead, data, places)
    }

    pub fn find(self, finder: &Finder, data: &[u8]) -> Option<usize> {
        vector::find(self, finder, data)
    }

    /// Panics if there are fewer than 16 bytes.
    #[inline(always)]
    fn register(self, bytes: &[u8]) -> uint8x16_t {
        // SAFETY: `self` proves NEON, and slicing checks that 16 bytes are there.
        unsafe { vld1q_u8(bytes[..16].as_ptr()) }
    }

    /// A bit for each lane, which is all ones or all zeros.
    #[inline(always)]
    fn bits(self, flags: [uint8x16_t; 2]) -> u64 {
        let [one, other] = self.and(flags, [self.register(&BITS); 2]);
        // SAFETY: `self` proves NEON.
        unsafe {
            let twos = vpaddq_u8(one, other);
            let fours = vpaddq_u8(twos, twos);
            let eights = vpaddq_u8(fours, fours);
            vgetq_lane_u32::<0>(vreinterpretq_u32_u8(eights)).into()
        }
    }
}

impl Cpu for Neon {
    const LANES: usize = 32;
    type Bytes = [uint8x16_t; 2];

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> Self::Bytes {
        let bytes = &bytes[..Self::LANES];
        [self.register(bytes), self.register(&bytes[16..])]
    }

    #[inline(always)]
    fn load_short(self, bytes: &[u8]) -> Self::Bytes {
        let mut padded = [0; Self::LANES];
        padded[..bytes.len()].copy_from_slice(bytes);
        self.load(&padded)
    }

    #[inline(always)]
    fn buckets(self, sieve: &Sieve, place: usize, [one, other]: Self::Bytes) -> Self::Bytes {
        let [low, high] = self.load(sieve.nibbles.tables[place].as_flattened());
        // SAFETY: `self` proves NEON.
        let passed = |bytes| unsafe {
            vandq_u8(
                vqtbl1q_u8(low, vandq_u8(bytes, vdupq_n_u8(15))),
                vqtbl1q_u8(high, vshrq_n_u8::<4>(bytes)),
            )
        };
        [passed(one), passed(other)]
    }

    #[inline(always)]
    fn and(self, one: Self::Bytes, other: Self::Bytes) -> Self::Bytes {
        // SAFETY: `self` proves NEON.
        unsafe { [vandq_u8(one[0], other[0]), vandq_u8(one[1], other[1])] }
    }

    #[inline(always)]
    fn nonzero(self, [one, other]: Self::Bytes) -> u64 {
        // SAFETY: `self` proves NEON.
        self.bits(unsafe { [vtstq_u8(one, one), vtstq_u8(other, other)] })
    }

    #[inline(always)]
    fn members(self, finder: &Finder, [one, other]: Self::Bytes) -> u64 {
        let [below, above] = self.load(finder.halves.as_flattened());
        // SAFETY: `self` proves NEON.
        let is_member = |bytes| unsafe {
            // The low nibble, with the top bit just above it.
            let row = vsliq_n_u8::<4>(bytes, vshrq_n_u8::<7>(bytes));
            vtstq_u8(
                vqtbl2q_u8(uint8x16x2_t(below, above), row),
                vqtbl1q_u8(self.register(&BITS), vshrq_n_u8::<4>(bytes)),
            )
        };
        self.bits([is_member(one), is_member(other)])
    }
}
