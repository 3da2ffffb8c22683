//! 64 lanes, with 128-entry permutes (VBMI), two of which look a byte up in an exact table.

use std::arch::x86_64::*;

use super::hashed::{self, FACTORS, FOLD, Hashed};
use super::vector::{self, Cpu};
use super::{Candidates, Finder, Lookahead, MARKS, Sieve};
use crate::image::MAX_STRIDE;

/// Each byte is its own index.
pub(super) const RAMP: [u8; 128] = {
    let (mut ramp, mut at) = ([0; 128], 0);
    while at < ramp.len() {
        ramp[at] = at as u8;
        at += 1;
    }
    ramp
};

#[derive(Clone, Copy, Debug)]
pub struct Avx512(());

impl Avx512 {
    pub fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vbmi")
            && is_x86_feature_detected!("bmi2"))
        .then_some(Self(()))
    }

    #[inline]
    pub fn sift(self, sieve: &Sieve, data: &[u8], found: &mut Candidates) -> Option<()> {
        #[target_feature(enable = "avx512bw,avx512vbmi,bmi2")]
        fn compiled(cpu: Avx512, sieve: &Sieve, data: &[u8], found: &mut Candidates) -> Option<()> {
            cpu.sift_to_the_end(sieve, data, found)
        }
        // SAFETY: `self` comes only from `detect`.
        unsafe { compiled(self, sieve, data, found) }
    }

    pub fn look_up(self, strings: &Hashed, data: &[u8], places: &mut Vec<u32>) {
        #[target_feature(enable = "avx512bw,bmi2")]
        fn compiled(cpu: Avx512, strings: &Hashed, data: &[u8], places: &mut Vec<u32>) {
            let all = |value: u32| _mm512_set1_epi32(value as i32);
            let part = |bytes: &[u8], factor| {
                _mm512_mullo_epi32(_mm512_or_si512(cpu.load(bytes), all(FOLD)), all(factor))
            };
            let every_fourth = |bytes: &[u8]| {
                let hash = _mm512_add_epi32(
                    part(bytes, FACTORS[0]),
                    part(&bytes[strings.overhang..], FACTORS[1]),
                );
                let bits = |group: usize| _mm512_srlv_epi32(hash, all(strings.shifts[group]));
                // SAFETY: the table has a word for every value that the shift leaves.
                let words =
                    unsafe { _mm512_i32gather_epi32::<4>(bits(0), strings.words.as_ptr().cast()) };
                let bit = |group| _mm512_rorv_epi32(words, bits(group));
                cpu.and(cpu.and(bit(1), bit(2)), all(1))
            };
            hashed::list(data, places, |block| {
                let later = _mm512_slli_epi32::<16>(every_fourth(&block[3..]));
                cpu.nonzero(_mm512_or_si512(every_fourth(&block[1..]), later)) << 1
            });
        }
        // SAFETY: `self` comes only from `detect`.
        unsafe { compiled(self, strings, data, places) }
    }

    pub fn at_least(self, first: u16, states: &[[u16; MARKS]], marks: &mut [u64]) {
        #[target_feature(enable = "avx512bw")]
        fn compiled(first: u16, states: &[[u16; MARKS]], marks: &mut [u64]) {
            let first = _mm512_set1_epi16(first as i16);
            for (states, marks) in states.iter().zip(marks) {
                // SAFETY: both types are 128 bytes of plain integers.
                let [low, high]: [__m512i; 2] = unsafe { std::mem::transmute(*states) };
                *marks = u64::from(_mm512_cmpge_epu16_mask(low, first))
                    | u64::from(_mm512_cmpge_epu16_mask(high, first)) << 32;
            }
        }
        // SAFETY: `self` comes only from `detect`.
        unsafe { compiled(first, states, marks) }
    }

    #[inline]
    pub fn seek(self, lookahead: &Lookahead, data: &[u8], places: usize) -> Option<usize> {
        #[target_feature(enable = "avx512bw,avx512vbmi,bmi2")]
        fn compiled(
            cpu: Avx512,
            lookahead: &Lookahead,
            data: &[u8],
            places: usize,
        ) -> Option<usize> {
            vector::seek(cpu, lookahead, data, places)
        }
        // SAFETY: `self` comes only from `detect`.
        unsafe { compiled(self, lookahead, data, places) }
    }

    #[inline]
    pub fn keep_passing(self, lookahead: &Lookahead, data: &[u8], at: usize, words: &mut [u64]) {
        #[target_feature(enable = "avx512bw,avx512vbmi,bmi2")]
        fn compiled(cpu: Avx512, lookahead: &Lookahead, data: &[u8], at: usize, words: &mut [u64]) {
            vector::keep_passing(cpu, lookahead, data, at, words)
        }
        // SAFETY: `self` comes only from `detect`.
        unsafe { compiled(self, lookahead, data, at, words) }
    }

    #[inline]
    pub fn find(self, finder: &Finder, data: &[u8]) -> Option<usize> {
        #[target_feature(enable = "avx512bw,avx512vbmi,bmi2")]
        fn compiled(cpu: Avx512, finder: &Finder, data: &[u8]) -> Option<usize> {
            vector::find(cpu, finder, data)
        }
        // SAFETY: `self` comes only from `detect`.
        unsafe { compiled(self, finder, data) }
    }

    #[inline(always)]
    fn sift_to_the_end(self, sieve: &Sieve, data: &[u8], found: &mut Candidates) -> Option<()> {
        let mut done = vector::sift(self, sieve, sieve.wholes.telling, data, found)?;
        // A few more places than a vector's may be left, yet too few bytes for a whole window.
        let excess = (data.len() - done).saturating_sub(Self::LANES);
        if excess > 0 {
            let passing = self.passing_within(sieve, &data[done..][..Self::LANES]);
            found.add(done, passing & ((1 << excess) - 1), 1)?;
            done += excess;
        }
        found.add(done, self.passing_within(sieve, &data[done..]), 1)
    }

    /// The places that pass some bucket as far as `bytes` go, which are a vector at most.
    #[inline(always)]
    fn passing_within(self, sieve: &Sieve, bytes: &[u8]) -> u64 {
        let missing = Self::LANES.saturating_sub(bytes.len()) as u32;
        // SAFETY: `self` proves AVX-512 BW and VBMI. The bytes are loaded into the last lanes, and a
        // masked load touches only the lanes in its mask.
        unsafe {
            let first_lane = bytes.as_ptr().wrapping_sub(missing as usize);
            let loaded =
                _mm512_maskz_loadu_epi8(u64::MAX.unbounded_shl(missing), first_lane.cast());
            let (all, mut buckets) = (_mm512_set1_epi8(-1), self.buckets(sieve, 0, loaded));
            for place in 1..MAX_STRIDE {
                let passing = self.buckets(sieve, place, loaded);
                buckets = self.and(
                    buckets,
                    _mm512_permutex2var_epi8(passing, self.load(&RAMP[place..]), all),
                );
            }
            self.nonzero(buckets).unbounded_shr(missing)
        }
    }

    /// Looks each byte up in the table.
    #[inline(always)]
    pub(super) fn translate(self, table: &[u8; 256], bytes: __m512i) -> __m512i {
        let (low, high) = (
            self.permute(table, bytes),
            self.permute(&table[128..], bytes),
        );
        // SAFETY: `self` proves AVX-512 BW.
        unsafe { _mm512_mask_mov_epi8(low, _mm512_movepi8_mask(bytes), high) }
    }

    /// Looks the low 7 bits of each index up in the table's first 128 bytes.
    #[inline(always)]
    fn permute(self, table: &[u8], indexes: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512 VBMI.
        unsafe {
            _mm512_permutex2var_epi8(self.load(table), indexes, self.load(&table[Self::LANES..]))
        }
    }
}

impl Cpu for Avx512 {
    const LANES: usize = 64;
    type Bytes = __m512i;

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> __m512i {
        // SAFETY: `self` proves AVX-512, and slicing checks that 64 bytes are there.
        unsafe { _mm512_loadu_si512(bytes[..Self::LANES].as_ptr().cast()) }
    }

    #[inline(always)]
    fn load_short(self, bytes: &[u8]) -> __m512i {
        let present = !u64::MAX.unbounded_shl(bytes.len().min(Self::LANES) as u32);
        // SAFETY: `self` proves AVX-512 BW. A masked load touches only the lanes in its mask.
        unsafe { _mm512_maskz_loadu_epi8(present, bytes.as_ptr().cast()) }
    }

    #[inline(always)]
    fn buckets(self, sieve: &Sieve, place: usize, bytes: __m512i) -> __m512i {
        self.translate(&sieve.wholes.tables[place], bytes)
    }

    #[inline(always)]
    fn and(self, one: __m512i, other: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_and_si512(one, other) }
    }

    #[inline(always)]
    fn nonzero(self, bytes: __m512i) -> u64 {
        // SAFETY: `self` proves AVX-512 BW.
        unsafe { _mm512_test_epi8_mask(bytes, bytes) }
    }

    #[inline(always)]
    fn members(self, finder: &Finder, bytes: __m512i) -> u64 {
        // SAFETY: `self` proves AVX-512 BW and VBMI, and each half has the 16 bytes that are read.
        unsafe {
            let below = _mm512_broadcast_i32x4(_mm_loadu_si128(finder.halves[0].as_ptr().cast()));
            let above = _mm512_broadcast_i32x4(_mm_loadu_si128(finder.halves[1].as_ptr().cast()));
            let row = _mm512_mask_permutexvar_epi8(
                _mm512_permutexvar_epi8(bytes, below),
                _mm512_movepi8_mask(bytes),
                bytes,
                above,
            );
            let bit = _mm512_permutexvar_epi8(
                _mm512_srli_epi16::<4>(bytes),
                _mm512_set1_epi64(0x8040_2010_0804_0201_u64 as i64),
            );
            _mm512_test_epi8_mask(row, bit)
        }
    }
}
