//! Sifts by `Pairs`, in three short loops: indexes, lookups, and the places that passed.
//!
//! As one loop it takes twice as long, since each block is then one long chain of dependent steps.

use std::arch::x86_64::*;
use std::mem::MaybeUninit;

use super::alphabets::Alphabets;
use super::avx2::Avx2;
use super::pairs::{CODES, NO_BYTES, Pairs};
use super::vector::Cpu;
use super::{Candidates, Sieve};
use crate::cpu_cache::prefetch_line;
use crate::image::MAX_STRIDE;

/// The bytes that are looked up at once, and the fewest that can be.
pub const BLOCK: usize = 32;
/// The bytes that go through one loop before the next. The last burst may have a block more.
const BURST: usize = 62 * BLOCK;
/// Alphabets are tried on a burst this long, and suffice if they pass one place in so many.
const SPARSE: usize = 64;
/// A place is decided this many bytes later.
const LAG: usize = MAX_STRIDE - 1;

/// An index into `Pairs::rejects` for each pair of a burst.
type Indexes = [MaybeUninit<u16>; 64 * BLOCK / 2];

/// For each block of a burst, a bit for each place that passes, from `LAG` before the block.
type Masks = [u32; 64];

impl Avx2 {
    /// Panics if `data` is shorter than a block.
    #[inline]
    pub fn sift_pairs(
        self,
        sieve: &Sieve,
        pairs: &Pairs,
        data: &[u8],
        found: &mut Candidates,
    ) -> Option<()> {
        // SAFETY: `self` comes only from `detect`.
        unsafe { sift(self, sieve, pairs, data, found) }
    }
}

#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn sift(
    cpu: Avx2,
    sieve: &Sieve,
    pairs: &Pairs,
    data: &[u8],
    found: &mut Candidates,
) -> Option<()> {
    let (mut start, mut masks) = (0, [0; _]);
    loop {
        let rest = &data[start..];
        let is_last = rest.len() < BURST + BLOCK;
        let burst = if is_last { rest } else { &rest[..BURST] };
        let alphabets = pairs
            .alphabets
            .as_ref()
            .filter(|_| burst.len() >= 2 * SPARSE);
        let is_rough =
            alphabets.is_some_and(|it| by_alphabets(cpu, it, burst, &mut masks).is_some());
        if !is_rough {
            by_pairs(cpu, pairs, burst, &mut masks);
        }
        let mut busy = busy_blocks(burst.len(), &mut masks);
        let is_certain = !is_rough && !pairs.is_coarse;
        // One turn for each place, so that there is only one branch to guess wrong.
        while busy != 0 {
            let block = busy.trailing_zeros() as usize % 64;
            let place = start + block * BLOCK + masks[block].trailing_zeros() as usize - LAG;
            masks[block] &= masks[block] - 1;
            busy ^= u64::from(masks[block] == 0) << block;
            let passes = is_certain || sieve.passes(&data[place..]);
            found.add_first(place, [place as u32], passes.into())?;
        }
        start += burst.len() - LAG;
        if is_last {
            // Few bytes tell little, so the exact table takes the places that the end cuts short.
            return super::scalar::sift(sieve, data, start, found);
        }
    }
}

/// Clears the places that lie before the burst or that it does not decide. Returns a bit for each
/// block that has others.
#[inline]
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn busy_blocks(length: usize, masks: &mut Masks) -> u64 {
    let (blocks, mut busy) = (length.div_ceil(BLOCK), 0);
    for (eight, shift) in masks.as_chunks::<8>().0.iter().zip((0..).step_by(8)) {
        // SAFETY: both types are 32 bytes of plain integers.
        let eight: __m256i = unsafe { std::mem::transmute(*eight) };
        let idle = _mm256_cmpeq_epi32(eight, _mm256_setzero_si256());
        busy |= u64::from(!_mm256_movemask_ps(_mm256_castsi256_ps(idle)) as u8) << shift;
    }
    let ends = [
        (0, u32::MAX << LAG),
        (blocks - 1, u32::MAX >> (blocks * BLOCK - length)),
    ];
    for (block, kept) in ends {
        masks[block] &= kept;
        busy &= !(u64::from(masks[block] == 0) << block);
    }
    busy & ((1 << blocks) - 1)
}

/// Gives up once too many places have passed, which in text is at once. Takes two blocks or more.
#[inline]
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn by_alphabets(cpu: Avx2, alphabets: &Alphabets, burst: &[u8], masks: &mut Masks) -> Option<()> {
    let of = |block: &[u8]| cpu.by_nibbles(&alphabets.nibbles, cpu.load(block));
    let open = alphabets
        .open
        .map(|buckets| _mm256_set1_epi8(buckets as i8));
    let passing = |before: __m256i, own: __m256i| {
        let seam = _mm256_permute2x128_si256::<0x21>(before, own);
        let places: [_; MAX_STRIDE] = [
            _mm256_alignr_epi8::<10>(own, seam),
            _mm256_alignr_epi8::<11>(own, seam),
            _mm256_alignr_epi8::<12>(own, seam),
            _mm256_alignr_epi8::<13>(own, seam),
            _mm256_alignr_epi8::<14>(own, seam),
            _mm256_alignr_epi8::<15>(own, seam),
            own,
        ];
        let at = |place: usize| _mm256_or_si256(places[place], open[place]);
        cpu.nonzero((1..MAX_STRIDE).fold(at(0), |all, place| cpu.and(all, at(place)))) as u32
    };
    let (blocks, rest) = burst.as_chunks::<BLOCK>();
    let (mut before, mut spare) = (_mm256_setzero_si256(), 2 + burst.len() / SPARSE);
    for (block, mask) in blocks.iter().zip(&mut *masks) {
        let own = of(block);
        *mask = passing(std::mem::replace(&mut before, own), own);
        spare = spare.checked_sub(mask.count_ones() as usize)?;
    }
    let last = &burst[burst.len() - 2 * BLOCK..];
    let overlapping = passing(of(last), of(&last[BLOCK..]));
    masks[blocks.len()] = overlapping.unbounded_shr((BLOCK - rest.len()) as u32);
    Some(())
}

#[inline]
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn by_pairs(cpu: Avx2, pairs: &Pairs, burst: &[u8], masks: &mut Masks) {
    let (mut indexes, mut carry) = ([MaybeUninit::uninit(); _], _mm_setzero_si128());
    let blocks = index(cpu, pairs, burst, &mut indexes).as_chunks().0;
    let mut beyond = burst.as_ptr_range().end;
    for (block, mask) in blocks[..burst.len().div_ceil(BLOCK)].iter().zip(masks) {
        // The next payload mostly lies right behind, and this loop leaves the memory idle.
        prefetch_line(beyond);
        beyond = beyond.wrapping_add(BLOCK);
        // SAFETY: the indexes are those of `index`.
        *mask = unsafe { passing(pairs, block, &mut carry) };
    }
}

/// An odd last byte, and what is missing from the last block, reject nothing.
#[inline]
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn index<'a>(cpu: Avx2, pairs: &Pairs, burst: &[u8], indexes: &'a mut Indexes) -> &'a [u16] {
    let cap = _mm256_set1_epi8(pairs.cap as i8);
    let weights = _mm256_set1_epi16(i16::from_le_bytes([1, CODES as u8]));
    let of_block = |at: usize| {
        let capped = _mm256_min_epu8(cpu.load(&burst[at..]), cap);
        let low = cpu.and(capped, _mm256_set1_epi8(CODES as i8 - 1));
        let least = _mm256_min_epu8(capped, _mm256_set1_epi8(1));
        _mm256_maddubs_epi16(_mm256_max_epu8(low, least), weights)
    };
    let mut store = |at: usize, vector: __m256i| {
        // SAFETY: slicing checks that there is room for a vector.
        unsafe { _mm256_storeu_si256(indexes[at / 2..][..BLOCK / 2].as_mut_ptr().cast(), vector) }
    };
    let even = burst.len() / 2 * 2;
    for at in (0..even - BLOCK).step_by(BLOCK) {
        store(at, of_block(at));
    }
    store(even - BLOCK, of_block(even - BLOCK));
    store(even, _mm256_set1_epi16(NO_BYTES as i16));
    // SAFETY: all of these have just been written.
    unsafe { std::slice::from_raw_parts(indexes.as_ptr().cast(), (even + BLOCK) / 2) }
}

/// A bit for each place that passes, from `LAG` before the block. The high half of `carry` has what
/// the bytes before reject.
///
/// # Safety
/// No index is above `NO_BYTES`.
#[inline]
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
unsafe fn passing(pairs: &Pairs, block: &[u16; BLOCK / 2], carry: &mut __m128i) -> u32 {
    let word = |at: usize| {
        // SAFETY: the table ends with `NO_BYTES`.
        _mm_cvtsi64_si128(unsafe { *pairs.rejects.get_unchecked(usize::from(block[at])) } as i64)
    };
    let eight = |at: usize| {
        _mm_or_si128(
            _mm_or_si128(word(at), _mm_slli_si128::<2>(word(at + 1))),
            _mm_or_si128(
                _mm_slli_si128::<4>(word(at + 2)),
                _mm_slli_si128::<6>(word(at + 3)),
            ),
        )
    };
    let mut sixteen = |at: usize| {
        let (first, second) = (eight(at), eight(at + 4));
        let earlier = _mm_unpackhi_epi64(std::mem::replace(carry, second), first);
        _mm_or_si128(_mm_unpacklo_epi64(first, second), earlier)
    };
    let rejects = _mm256_setr_m128i(sixteen(0), sixteen(8));
    !_mm256_movemask_epi8(_mm256_cmpeq_epi8(rejects, _mm256_set1_epi8(-1))) as u32
}
