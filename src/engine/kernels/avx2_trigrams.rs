//! The steps of `Trigrams` with AVX2.

use std::arch::x86_64::*;

use super::avx2::Avx2;
use super::trigrams::{
    FACTORS, GROUP, HASH_BITS, PARTS, Parts, Room, SPAN, Steps, TELLING, Trigrams,
};
use super::vector::Cpu;

impl Avx2 {
    #[inline]
    pub(super) fn sift_trigrams(
        self,
        trigrams: &Trigrams,
        padded: (&[u8], u8),
        places: usize,
        room: &mut Room,
        take: impl FnMut(usize, &mut [u16]),
    ) {
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn compiled(work: impl FnOnce()) {
            work()
        }
        // SAFETY: `self` comes only from `detect`.
        unsafe {
            compiled(
                #[inline(always)]
                || trigrams.sift(self, padded, places, room, take),
            )
        }
    }
}

// SAFETY: `indexes` masks each hash.
unsafe impl Steps for Avx2 {
    #[inline(always)]
    fn indexes(self, span: &[u8; SPAN], mask: u16) -> [u16; GROUP] {
        // SAFETY: `self` proves AVX2, and a vector is 16 plain integers.
        unsafe {
            let mut sum = _mm256_setzero_si256();
            for (half, factor) in FACTORS.into_iter().enumerate() {
                let telling = _mm256_set1_epi16((TELLING >> (16 * half)) as i16);
                let bytes = self.and(self.load(&span[2 * half..]), telling);
                let product = _mm256_mullo_epi16(bytes, _mm256_set1_epi16(factor as i16));
                sum = _mm256_add_epi16(sum, product);
            }
            let hashes = _mm256_srli_epi16::<{ 16 - HASH_BITS as i32 }>(sum);
            std::mem::transmute(self.and(hashes, _mm256_set1_epi16(mask as i16)))
        }
    }

    /// Loads and stores bound this step, so it reads two indexes at once and stores once.
    #[inline(always)]
    unsafe fn look_up(self, table: &[u8], indexes: &[u16; GROUP], parts: &mut [u8; GROUP]) {
        // SAFETY: `self` proves AVX2, the caller vouches for the indexes, and each pair lies within
        // them. A vector is 16 plain bytes.
        unsafe {
            let mut vector = _mm_setzero_si128();
            let part = |index: usize| i32::from(*table.get_unchecked(index));
            macro_rules! insert {
                ($($at:literal)*) => {$(
                    let pair = indexes[$at..].as_ptr().cast::<u32>().read_unaligned() as usize;
                    vector = _mm_insert_epi8::<$at>(vector, part(pair & 0xffff));
                    vector = _mm_insert_epi8::<{ $at + 1 }>(vector, part(pair >> 16));
                )*};
            }
            insert!(0 2 4 6 8 10 12 14);
            *parts = std::mem::transmute::<__m128i, [u8; GROUP]>(vector);
        }
    }

    #[inline(always)]
    fn passing(self, parts: &Parts) -> u64 {
        // SAFETY: `self` proves AVX2.
        unsafe {
            let mut tops = [_mm256_setzero_si256(); 2];
            for (any, grams) in tops.iter_mut().zip(PARTS) {
                for gram in grams {
                    let mut all = _mm256_set1_epi8(-1);
                    for &(later, bit) in gram {
                        let shift = _mm_cvtsi32_si128(7 - bit as i32);
                        all = self.and(all, _mm256_sll_epi64(self.load(&parts[later..]), shift));
                    }
                    *any = _mm256_or_si256(*any, all);
                }
                // Unpacking stays within each half of a vector.
                *any = _mm256_permute4x64_epi64::<0xd8>(*any);
            }
            let low = _mm256_movemask_epi8(_mm256_unpacklo_epi8(tops[0], tops[1]));
            let high = _mm256_movemask_epi8(_mm256_unpackhi_epi8(tops[0], tops[1]));
            u64::from(low as u32) | u64::from(high as u32) << 32
        }
    }
}
