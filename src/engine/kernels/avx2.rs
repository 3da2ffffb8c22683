//! 32 lanes, with two 16-entry shuffles for each table.

use std::arch::x86_64::*;

use super::hashed::{self, FACTORS, FOLD, Hashed};
use super::vector::{self, Cpu};
use super::{Candidates, Finder, Lookahead, MARKS, Sieve};

#[derive(Clone, Copy, Debug)]
pub struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        let counts_bits = is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        (is_x86_feature_detected!("avx2") && counts_bits).then_some(Self(()))
    }

    #[inline]
    pub fn sift(self, sieve: &Sieve, data: &[u8], found: &mut Candidates) -> Option<()> {
        #[target_feature(enable = "avx2,bmi2")]
        fn compiled(cpu: Avx2, sieve: &Sieve, data: &[u8], found: &mut Candidates) -> Option<()> {
            vector::sift_to_the_end(cpu, sieve, data, found)
        }
        // SAFETY: `self` comes only from `detect`.
        unsafe { compiled(self, sieve, data, found) }
    }

    pub fn look_up(self, strings: &Hashed, data: &[u8], places: &mut Vec<u32>) {
        #[target_feature(enable = "avx2,bmi2")]
        fn compiled(cpu: Avx2, strings: &Hashed, data: &[u8], places: &mut Vec<u32>) {
            let all = |value: u32| _mm256_set1_epi32(value as i32);
            let part = |bytes: &[u8], factor| {
                _mm256_mullo_epi32(_mm256_or_si256(cpu.load(bytes), all(FOLD)), all(factor))
            };
            let every_fourth = |bytes: &[u8]| {
                let hash = _mm256_add_epi32(
                    part(bytes, FACTORS[0]),
                    part(&bytes[strings.overhang..], FACTORS[1]),
                );
                let bits = |group: usize| _mm256_srlv_epi32(hash, all(strings.shifts[group]));
                // SAFETY: the table has a word for every value that the shift leaves.
                let words =
                    unsafe { _mm256_i32gather_epi32::<4>(strings.words.as_ptr().cast(), bits(0)) };
                let bit = |group| _mm256_srlv_epi32(words, cpu.and(bits(group), all(31)));
                cpu.and(cpu.and(bit(1), bit(2)), all(1))
            };
            let half = |bytes: &[u8]| {
                let later = _mm256_slli_epi32::<16>(every_fourth(&bytes[3..]));
                cpu.nonzero(_mm256_or_si256(every_fourth(&bytes[1..]), later)) << 1
            };
            hashed::list(data, places, |block| {
                half(block) | half(&block[Avx2::LANES..]) << Avx2::LANES
            });
        }
        // SAFETY: `self` comes only from `detect`.
        unsafe { compiled(self, strings, data, places) }
    }

    pub fn at_least(self, first: u16, states: &[[u16; MARKS]], marks: &mut [u64]) {
        #[target_feature(enable = "avx2")]
        fn compiled(first: u16, states: &[[u16; MARKS]], marks: &mut [u64]) {
            let first = _mm256_set1_epi16(first as i16);
            let late = |states| _mm256_cmpeq_epi16(_mm256_max_epu16(states, first), states);
            let bits = |[one, other]: [__m256i; 2]| {
                // Packing interleaves the halves of the two.
                let packed = _mm256_packs_epi16(late(one), late(other));
                u64::from(_mm256_movemask_epi8(_mm256_permute4x64_epi64::<0xd8>(packed)) as u32)
            };
            for (states, marks) in states.iter().zip(marks) {
                // SAFETY: both types are 128 bytes of plain integers.
                let [low, high]: [[__m256i; 2]; 2] = unsafe { std::mem::transmute(*states) };
                *marks = bits(low) | bits(high) << 32;
            }
        }
        // SAFETY: `self` comes only from `detect`.
        unsafe { compiled(first, states, marks) }
    }

    #[inline]
    pub fn seek(self, lookahead: &Lookahead, data: &[u8], places: usize) -> Option<usize> {
        #[target_feature(enable = "avx2,bmi2")]
        fn compiled(cpu: Avx2, lookahead: &Lookahead, data: &[u8], places: usize) -> Option<usize> {
            vector::seek(cpu, lookahead, data, places)
        }
        // SAFETY: `self` comes only from `detect`.
        unsafe { compiled(self, lookahead, data, places) }
    }

    #[inline]
    pub fn keep_passing(self, lookahead: &Lookahead, data: &[u8], at: usize, words: &mut [u64]) {
        #[target_feature(enable = "avx2,bmi2")]
        fn compiled(cpu: Avx2, lookahead: &Lookahead, data: &[u8], at: usize, words: &mut [u64]) {
            vector::keep_passing(cpu, lookahead, data, at, words)
        }
        // SAFETY: `self` comes only from `detect`.
        unsafe { compiled(self, lookahead, data, at, words) }
    }

    #[inline]
    pub fn find(self, finder: &Finder, data: &[u8]) -> Option<usize> {
        #[target_feature(enable = "avx2,bmi2")]
        fn compiled(cpu: Avx2, finder: &Finder, data: &[u8]) -> Option<usize> {
            vector::find(cpu, finder, data)
        }
        // SAFETY: `self` comes only from `detect`.
        unsafe { compiled(self, finder, data) }
    }

    /// What each byte has in both tables: by its low nibble, and by its high one.
    #[inline(always)]
    pub fn by_nibbles(self, tables: &[[u8; 16]; 2], bytes: __m256i) -> __m256i {
        let [low, high] = self.nibbles(bytes);
        self.and(
            self.shuffle(&tables[0], low),
            self.shuffle(&tables[1], high),
        )
    }

    #[inline(always)]
    fn shuffle(self, table: &[u8; 16], indexes: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2, and the table has the 16 bytes that are read.
        unsafe {
            _mm256_shuffle_epi8(
                _mm256_broadcastsi128_si256(_mm_loadu_si128(table.as_ptr().cast())),
                indexes,
            )
        }
    }

    #[inline(always)]
    fn nibbles(self, bytes: __m256i) -> [__m256i; 2] {
        // SAFETY: `self` proves AVX2.
        unsafe {
            [
                self.and(bytes, _mm256_set1_epi8(15)),
                self.and(_mm256_srli_epi16::<4>(bytes), _mm256_set1_epi8(15)),
            ]
        }
    }
}

impl Cpu for Avx2 {
    const LANES: usize = 32;
    type Bytes = __m256i;

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> __m256i {
        // SAFETY: `self` proves AVX2, and slicing checks that 32 bytes are there.
        unsafe { _mm256_loadu_si256(bytes[..Self::LANES].as_ptr().cast()) }
    }

    #[inline(always)]
    fn load_short(self, bytes: &[u8]) -> __m256i {
        let mut padded = [0; Self::LANES];
        padded[..bytes.len()].copy_from_slice(bytes);
        self.load(&padded)
    }

    #[inline(always)]
    fn buckets(self, sieve: &Sieve, place: usize, bytes: __m256i) -> __m256i {
        self.by_nibbles(&sieve.nibbles.tables[place], bytes)
    }

    #[inline(always)]
    fn and(self, one: __m256i, other: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_and_si256(one, other) }
    }

    #[inline(always)]
    fn nonzero(self, bytes: __m256i) -> u64 {
        // SAFETY: `self` proves AVX2.
        u64::from(
            !unsafe { _mm256_movemask_epi8(_mm256_cmpeq_epi8(bytes, _mm256_setzero_si256())) }
                as u32,
        )
    }

    #[inline(always)]
    fn members(self, finder: &Finder, bytes: __m256i) -> u64 {
        const BITS: [u8; 16] = [1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128];
        let [low, high] = self.nibbles(bytes);
        // SAFETY: `self` proves AVX2.
        let row = unsafe {
            _mm256_blendv_epi8(
                self.shuffle(&finder.halves[0], low),
                self.shuffle(&finder.halves[1], low),
                bytes,
            )
        };
        self.nonzero(self.and(row, self.shuffle(&BITS, high)))
    }
}
