//! Sifts by `Letters`. Each vector of bytes is loaded and spelled once, and VBMI2 shifts it for each
//! place, on another port than the lookups take.

use std::arch::x86_64::*;
use std::hint::black_box;
use std::mem::MaybeUninit;

use super::avx512::{Avx512, RAMP};
use super::letters::{Letters, UNKNOWN};
use super::tables::Widened;
use super::vector::Cpu;
use super::{Candidates, Gfni};
use crate::image::MAX_STRIDE;

const LANES: usize = Avx512::LANES;
/// Vectors that are marked before their places are listed.
const BURST: usize = u32::BITS as usize;
/// Where no more places than these are telling, the others are looked at only if they pass.
const FEW_PLACES: usize = 4;

/// Each vector of a burst: its buckets once all places have been looked at, or else its letters,
/// and then also those after the last. Clearing it would take longer than most payloads do.
type Kept = [MaybeUninit<__m512i>; BURST + 1];

impl Gfni {
    #[inline]
    pub(super) fn sift_letters(
        self,
        cpu: Avx512,
        letters: &Widened<Letters>,
        data: &[u8],
        found: &mut Candidates,
    ) -> Option<()> {
        // SAFETY: `self` comes only from `detect`.
        unsafe {
            match letters.telling {
                ..=FEW_PLACES => sift::<FEW_PLACES>(cpu, &letters.tables, data, found),
                _ => sift::<MAX_STRIDE>(cpu, &letters.tables, data, found),
            }
        }
    }
}

#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,bmi1,bmi2,popcnt")]
fn sift<const PLACES: usize>(
    cpu: Avx512,
    letters: &Letters,
    data: &[u8],
    found: &mut Candidates,
) -> Option<()> {
    let (mut start, mut kept) = (0, [MaybeUninit::uninit(); _]);
    while start < data.len() {
        // Or the compiler would copy every table to the stack ahead of the loops, on each call.
        let mut passed = mark::<PLACES>(cpu, black_box(letters), &data[start..], &mut kept);
        while passed != 0 {
            let vector = passed.trailing_zeros() as usize;
            passed &= passed - 1;
            // SAFETY: `mark` has written each vector that it has a bit for, and the one after it.
            let [own, next] = unsafe { [vector, vector + 1].map(|at| kept[at].assume_init()) };
            let buckets = match PLACES {
                MAX_STRIDE => own,
                _ => buckets::<MAX_STRIDE>(cpu, black_box(letters), own, next),
            };
            let at = start + vector * LANES;
            let lanes = cpu.nonzero(buckets) & first_lanes(data.len() - at);
            list(cpu, at, lanes, found)?;
        }
        start += BURST * LANES;
    }
    Some(())
}

/// As `Candidates::add`, with no branch on how many `lanes` there are unless they are very many.
#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi2,popcnt")]
fn list(cpu: Avx512, start: usize, lanes: u64, found: &mut Candidates) -> Option<()> {
    const AT_ONCE: usize = LANES / size_of::<u32>();
    let mut left = lanes.count_ones() as usize;
    let mut offsets = _mm512_maskz_compress_epi8(lanes, cpu.load(&RAMP));
    loop {
        let first = _mm512_cvtepu8_epi32(_mm512_castsi512_si128(offsets));
        let places = _mm512_add_epi32(first, _mm512_set1_epi32(start as i32));
        // SAFETY: both types are 64 bytes of plain integers.
        let places: [u32; AT_ONCE] = unsafe { std::mem::transmute(places) };
        found.add_first(start, places, left.min(AT_ONCE))?;
        if left <= AT_ONCE {
            return Some(());
        }
        (offsets, left) = (_mm512_alignr_epi32::<4>(offsets, offsets), left - AT_ONCE);
    }
}

/// A bit for each vector of the first burst in which some place passes its first letters. Nothing
/// is decided here, so the tables stay in registers.
#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,bmi1,bmi2")]
fn mark<const PLACES: usize>(cpu: Avx512, letters: &Letters, data: &[u8], kept: &mut Kept) -> u32 {
    let (letters, (whole, _)) = (&{ *letters }, data.as_chunks::<LANES>());
    let whole = &whole[..whole.len().min(BURST - 1)];
    let rest = &data[whole.len() * LANES..];
    let mut next = match rest.len() > LANES {
        true => spell_some(cpu, letters, &rest[LANES..]),
        false => _mm512_set1_epi8(UNKNOWN as i8),
    };
    kept[whole.len() + 1].write(next);
    let mut take = |vector: usize, own| {
        let buckets = buckets::<PLACES>(cpu, letters, own, std::mem::replace(&mut next, own));
        kept[vector].write(if PLACES == MAX_STRIDE { buckets } else { own });
        cpu.nonzero(buckets)
    };
    let last = take(whole.len(), spell_some(cpu, letters, rest)) & first_lanes(rest.len());
    // Backwards, so that the first vector's bit ends up lowest.
    let mut passed = u32::from(last != 0);
    for (vector, bytes) in whole.iter().enumerate().rev() {
        passed = 2 * passed + u32::from(take(vector, spell(cpu, letters, cpu.load(bytes))) != 0);
    }
    passed
}

#[inline]
#[target_feature(enable = "bmi2")]
fn first_lanes(count: usize) -> u64 {
    _bzhi_u64(u64::MAX, count.min(LANES) as u32)
}

#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi")]
fn spell(cpu: Avx512, letters: &Letters, bytes: __m512i) -> __m512i {
    let [first, second, high] = &letters.spellings;
    let low = _mm512_permutex2var_epi8(cpu.load(first), bytes, cpu.load(second));
    _mm512_mask_permutexvar_epi8(low, _mm512_movepi8_mask(bytes), bytes, cpu.load(high))
}

/// The letters of the first bytes, which may be fewer than a vector has.
#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,bmi2")]
fn spell_some(cpu: Avx512, letters: &Letters, rest: &[u8]) -> __m512i {
    let present = first_lanes(rest.len());
    let unknown = _mm512_set1_epi8(UNKNOWN as i8);
    _mm512_mask_mov_epi8(unknown, present, spell(cpu, letters, cpu.load_short(rest)))
}

/// For each place in `own`, the buckets that its first `PLACES` letters pass. `next` follows it.
#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2")]
fn buckets<const PLACES: usize>(
    cpu: Avx512,
    letters: &Letters,
    own: __m512i,
    next: __m512i,
) -> __m512i {
    let later = _mm512_alignr_epi64::<1>(next, own);
    let shifted: [_; MAX_STRIDE] = [
        own,
        _mm512_shrdi_epi64::<8>(own, later),
        _mm512_shrdi_epi64::<16>(own, later),
        _mm512_shrdi_epi64::<24>(own, later),
        _mm512_shrdi_epi64::<32>(own, later),
        _mm512_shrdi_epi64::<40>(own, later),
        _mm512_shrdi_epi64::<48>(own, later),
    ];
    let mut buckets = _mm512_set1_epi8(-1);
    for (column, shifted) in letters.columns[..PLACES].iter().zip(shifted) {
        buckets = _mm512_and_si512(buckets, _mm512_permutexvar_epi8(shifted, cpu.load(column)));
    }
    buckets
}
