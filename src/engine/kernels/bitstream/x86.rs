//! Bit streams in AVX-512's and AVX2's registers.

use std::arch::x86_64::*;

use super::super::Finder;
use super::super::avx2::Avx2;
use super::super::avx512::Avx512;
use super::super::vector::Cpu;
use super::{Job, Words};

#[inline]
pub fn on_avx512<const N: usize>(cpu: Avx512, job: impl Job) {
    #[target_feature(enable = "avx512bw,avx512vbmi,bmi2")]
    fn compiled<const N: usize>(cpu: Avx512, job: impl Job) {
        job.run::<_, N>(cpu);
    }
    // SAFETY: `cpu` comes only from `detect`.
    unsafe { compiled::<N>(cpu, job) }
}

#[inline]
pub fn on_avx2<const N: usize>(cpu: Avx2, job: impl Job) {
    #[target_feature(enable = "avx2,bmi1,bmi2")]
    fn compiled<const N: usize>(cpu: Avx2, job: impl Job) {
        job.run::<_, N>(cpu);
    }
    // SAFETY: `cpu` comes only from `detect`.
    unsafe { compiled::<N>(cpu, job) }
}

// SAFETY: the register is that many words.
unsafe impl Words for Avx512 {
    const WORDS: usize = 8;
    type Vector = __m512i;

    #[inline(always)]
    fn read(self, words: &[u64]) -> __m512i {
        // SAFETY: `self` proves AVX-512, and slicing checks that the words are there.
        unsafe { _mm512_loadu_si512(words[..Self::WORDS].as_ptr().cast()) }
    }

    #[inline(always)]
    fn splat(self, word: u64) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_set1_epi64(word as i64) }
    }

    #[inline(always)]
    fn both(self, one: __m512i, other: __m512i) -> __m512i {
        self.and(one, other)
    }

    #[inline(always)]
    fn either(self, one: __m512i, other: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_or_si512(one, other) }
    }

    #[inline(always)]
    fn differing(self, one: __m512i, other: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_xor_si512(one, other) }
    }

    #[inline(always)]
    fn is_zero(self, vector: __m512i) -> bool {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_test_epi64_mask(vector, vector) == 0 }
    }

    #[inline(always)]
    fn top(self, vector: __m512i) -> u64 {
        // SAFETY: `self` proves AVX-512.
        unsafe {
            _mm_cvtsi128_si64(_mm512_castsi512_si128(_mm512_alignr_epi64::<7>(
                vector, vector,
            ))) as u64
        }
    }

    #[inline(always)]
    fn up(self, vector: __m512i, by: u32) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_sllv_epi64(vector, self.splat(by.into())) }
    }

    #[inline(always)]
    fn down(self, vector: __m512i, by: u32) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_srlv_epi64(vector, self.splat(by.into())) }
    }

    #[inline(always)]
    fn raised(self, vector: __m512i, below: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_alignr_epi64::<7>(vector, below) }
    }

    #[inline(always)]
    fn every_eighth(self, parts: &[[u8; 16]]) -> __m512i {
        // SAFETY: `self` proves AVX-512, and indexing checks that the parts are there.
        unsafe {
            let low = _mm256_loadu2_m128i(parts[8].as_ptr().cast(), parts[0].as_ptr().cast());
            let high = _mm256_loadu2_m128i(parts[24].as_ptr().cast(), parts[16].as_ptr().cast());
            _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low), high)
        }
    }

    #[inline(always)]
    fn zipped(self, one: __m512i, other: __m512i) -> [__m512i; 2] {
        // SAFETY: `self` proves AVX-512.
        unsafe {
            [
                _mm512_unpacklo_epi8(one, other),
                _mm512_unpackhi_epi8(one, other),
            ]
        }
    }

    #[inline(always)]
    fn sum(self, one: __m512i, other: __m512i) -> (__m512i, u32, u32) {
        // SAFETY: `self` proves AVX-512.
        unsafe {
            let sum = _mm512_add_epi64(one, other);
            let full = _mm512_cmpeq_epi64_mask(sum, self.splat(u64::MAX));
            (sum, _mm512_cmplt_epu64_mask(sum, one).into(), full.into())
        }
    }

    #[inline(always)]
    fn incremented(self, vector: __m512i, lanes: u32) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_mask_add_epi64(vector, lanes as u8, vector, self.splat(1)) }
    }

    #[inline(always)]
    fn equal(self, bytes: &[u8; 64], mask: u8, value: u8) -> u64 {
        // SAFETY: `self` proves AVX-512.
        unsafe {
            let differing = self.differing(self.load(bytes), _mm512_set1_epi8(value as i8));
            _mm512_testn_epi8_mask(differing, _mm512_set1_epi8(mask as i8))
        }
    }

    #[inline(always)]
    fn within(self, bytes: &[u8; 64], finder: &Finder) -> u64 {
        self.members(finder, self.load(bytes))
    }
}

// SAFETY: the register is that many words.
unsafe impl Words for Avx2 {
    const WORDS: usize = 4;
    type Vector = __m256i;

    #[inline(always)]
    fn read(self, words: &[u64]) -> __m256i {
        // SAFETY: `self` proves AVX2, and slicing checks that the words are there.
        unsafe { _mm256_loadu_si256(words[..Self::WORDS].as_ptr().cast()) }
    }

    #[inline(always)]
    fn splat(self, word: u64) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_set1_epi64x(word as i64) }
    }

    #[inline(always)]
    fn both(self, one: __m256i, other: __m256i) -> __m256i {
        self.and(one, other)
    }

    #[inline(always)]
    fn either(self, one: __m256i, other: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_or_si256(one, other) }
    }

    #[inline(always)]
    fn differing(self, one: __m256i, other: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_xor_si256(one, other) }
    }

    #[inline(always)]
    fn is_zero(self, vector: __m256i) -> bool {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_testz_si256(vector, vector) == 1 }
    }

    #[inline(always)]
    fn top(self, vector: __m256i) -> u64 {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_extract_epi64::<3>(vector) as u64 }
    }

    #[inline(always)]
    fn up(self, vector: __m256i, by: u32) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_sllv_epi64(vector, self.splat(by.into())) }
    }

    #[inline(always)]
    fn down(self, vector: __m256i, by: u32) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_srlv_epi64(vector, self.splat(by.into())) }
    }

    #[inline(always)]
    fn raised(self, vector: __m256i, below: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_alignr_epi8::<8>(vector, _mm256_permute2x128_si256::<0x21>(below, vector)) }
    }

    #[inline(always)]
    fn every_eighth(self, parts: &[[u8; 16]]) -> __m256i {
        // SAFETY: `self` proves AVX2, and indexing checks that the parts are there.
        unsafe { _mm256_loadu2_m128i(parts[8].as_ptr().cast(), parts[0].as_ptr().cast()) }
    }

    #[inline(always)]
    fn zipped(self, one: __m256i, other: __m256i) -> [__m256i; 2] {
        // SAFETY: `self` proves AVX2.
        unsafe {
            [
                _mm256_unpacklo_epi8(one, other),
                _mm256_unpackhi_epi8(one, other),
            ]
        }
    }

    #[inline(always)]
    fn sum(self, one: __m256i, other: __m256i) -> (__m256i, u32, u32) {
        // SAFETY: `self` proves AVX2.
        unsafe {
            let sum = _mm256_add_epi64(one, other);
            let overflowing = self.either(
                self.both(one, other),
                _mm256_andnot_si256(sum, self.either(one, other)),
            );
            let full = _mm256_cmpeq_epi64(sum, self.splat(u64::MAX));
            (
                sum,
                _mm256_movemask_pd(_mm256_castsi256_pd(overflowing)) as u32,
                _mm256_movemask_pd(_mm256_castsi256_pd(full)) as u32,
            )
        }
    }

    #[inline(always)]
    fn incremented(self, vector: __m256i, lanes: u32) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe {
            let own = _mm256_srlv_epi64(self.splat(lanes.into()), self.read(&[0, 1, 2, 3]));
            _mm256_add_epi64(vector, self.both(own, self.splat(1)))
        }
    }

    #[inline(always)]
    fn equal(self, bytes: &[u8; 64], mask: u8, value: u8) -> u64 {
        // SAFETY: `self` proves AVX2.
        unsafe {
            let (mask, value) = (_mm256_set1_epi8(mask as i8), _mm256_set1_epi8(value as i8));
            let low = _mm256_cmpeq_epi8(self.and(self.load(bytes), mask), value);
            let high = _mm256_cmpeq_epi8(self.and(self.load(&bytes[32..]), mask), value);
            u64::from(_mm256_movemask_epi8(low) as u32)
                | u64::from(_mm256_movemask_epi8(high) as u32) << 32
        }
    }

    #[inline(always)]
    fn within(self, bytes: &[u8; 64], finder: &Finder) -> u64 {
        let [low, high] = [self.load(bytes), self.load(&bytes[32..])];
        self.members(finder, low) | self.members(finder, high) << 32
    }
}
