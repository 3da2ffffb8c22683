//! Bit streams in NEON's registers.

use std::arch::aarch64::*;

use super::super::Finder;
use super::super::neon::Neon;
use super::super::vector::Cpu;
use super::Words;

// SAFETY: the register is that many words.
unsafe impl Words for Neon {
    const WORDS: usize = 2;
    type Vector = uint64x2_t;

    #[inline(always)]
    fn read(self, words: &[u64]) -> uint64x2_t {
        // SAFETY: `self` proves NEON, and slicing checks that the words are there.
        unsafe { vld1q_u64(words[..Self::WORDS].as_ptr()) }
    }

    #[inline(always)]
    fn splat(self, word: u64) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { vdupq_n_u64(word) }
    }

    #[inline(always)]
    fn both(self, one: uint64x2_t, other: uint64x2_t) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { vandq_u64(one, other) }
    }

    #[inline(always)]
    fn either(self, one: uint64x2_t, other: uint64x2_t) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { vorrq_u64(one, other) }
    }

    #[inline(always)]
    fn differing(self, one: uint64x2_t, other: uint64x2_t) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { veorq_u64(one, other) }
    }

    #[inline(always)]
    fn is_zero(self, vector: uint64x2_t) -> bool {
        // SAFETY: `self` proves NEON.
        unsafe { vmaxvq_u32(vreinterpretq_u32_u64(vector)) == 0 }
    }

    #[inline(always)]
    fn top(self, vector: uint64x2_t) -> u64 {
        // SAFETY: `self` proves NEON.
        unsafe { vgetq_lane_u64::<1>(vector) }
    }

    #[inline(always)]
    fn up(self, vector: uint64x2_t, by: u32) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { vshlq_u64(vector, vdupq_n_s64(by.into())) }
    }

    #[inline(always)]
    fn down(self, vector: uint64x2_t, by: u32) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { vshlq_u64(vector, vdupq_n_s64(-i64::from(by))) }
    }

    #[inline(always)]
    fn raised(self, vector: uint64x2_t, below: uint64x2_t) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe { vextq_u64::<1>(below, vector) }
    }

    #[inline(always)]
    fn every_eighth(self, parts: &[[u8; 16]]) -> uint64x2_t {
        // SAFETY: `self` proves NEON, and indexing checks that the parts are there.
        unsafe { vreinterpretq_u64_u8(vld1q_u8(parts[0].as_ptr())) }
    }

    #[inline(always)]
    fn zipped(self, one: uint64x2_t, other: uint64x2_t) -> [uint64x2_t; 2] {
        // SAFETY: `self` proves NEON.
        unsafe {
            let both = vzipq_u8(vreinterpretq_u8_u64(one), vreinterpretq_u8_u64(other));
            [vreinterpretq_u64_u8(both.0), vreinterpretq_u64_u8(both.1)]
        }
    }

    #[inline(always)]
    fn sum(self, one: uint64x2_t, other: uint64x2_t) -> (uint64x2_t, u32, u32) {
        // SAFETY: `self` proves NEON.
        unsafe {
            let sum = vaddq_u64(one, other);
            let bits = |flags| vaddvq_u64(self.both(flags, self.read(&[1, 2]))) as u32;
            (
                sum,
                bits(vcltq_u64(sum, one)),
                bits(vceqq_u64(sum, self.splat(u64::MAX))),
            )
        }
    }

    #[inline(always)]
    fn incremented(self, vector: uint64x2_t, lanes: u32) -> uint64x2_t {
        // SAFETY: `self` proves NEON.
        unsafe {
            vsubq_u64(
                vector,
                vtstq_u64(self.splat(lanes.into()), self.read(&[1, 2])),
            )
        }
    }

    #[inline(always)]
    fn equal(self, bytes: &[u8; 64], mask: u8, value: u8) -> u64 {
        // SAFETY: `self` proves NEON.
        unsafe {
            let is_equal = |bytes| vceqq_u8(vandq_u8(bytes, vdupq_n_u8(mask)), vdupq_n_u8(value));
            let half = |bytes| self.nonzero(self.load(bytes).map(is_equal));
            half(bytes) | half(&bytes[32..]) << 32
        }
    }

    #[inline(always)]
    fn within(self, bytes: &[u8; 64], finder: &Finder) -> u64 {
        let [low, high] = [self.load(bytes), self.load(&bytes[32..])];
        self.members(finder, low) | self.members(finder, high) << 32
    }
}
