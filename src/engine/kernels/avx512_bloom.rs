//! Sifts by a `Bloom`, with GFNI for the hashes and VBMI2 to list places without a branch.

use std::arch::x86_64::*;
use std::mem::MaybeUninit;

use super::Gfni;
use super::bloom::{Bloom, Bytes, Eights, FIRST_TEXT, FOLD, Hash, Quad, Table};
use crate::byteset::set_bits;

const LANES: usize = 64;
/// The places that are sifted before those that passed are handed on.
const BURST: usize = 32 * LANES;

/// Only made where a `Gfni` is at hand.
#[derive(Clone, Copy)]
struct Vector(__m512i);

/// The tables for grams of 2 and of 4.
type Short<'a> = (Option<&'a [Table; 2]>, Option<&'a [Table; 4]>);

impl Bytes for Vector {
    #[inline(always)]
    fn folded(self) -> Self {
        // SAFETY: `self` proves AVX-512.
        Self(unsafe { _mm512_or_si512(self.0, _mm512_set1_epi8(FOLD as i8)) })
    }

    #[inline(always)]
    fn times(self, factor: u8) -> Self {
        // SAFETY: `self` proves AVX-512 and GFNI.
        Self(unsafe { _mm512_gf2p8mul_epi8(self.0, _mm512_set1_epi8(factor as i8)) })
    }

    #[inline(always)]
    fn xor(self, other: Self) -> Self {
        // SAFETY: `self` proves AVX-512.
        Self(unsafe { _mm512_xor_si512(self.0, other.0) })
    }

    #[inline(always)]
    fn plus(self, other: Self) -> Self {
        // SAFETY: `self` proves AVX-512 BW.
        Self(unsafe { _mm512_add_epi8(self.0, other.0) })
    }
}

impl Gfni {
    /// Sifts the first `places` places of `data`, behind which `filler` repeats. Those that pass go
    /// to `take` a burst at a time, in order, with the place that they count from.
    #[inline]
    pub fn sift(
        self,
        bloom: &Bloom,
        (data, filler): (&[u8], u8),
        places: usize,
        take: impl FnMut(usize, &mut [u16]),
    ) {
        // SAFETY: `self` comes only from `detect`.
        unsafe {
            match places.max(data.len()) {
                ..=LANES => sift_block(bloom, data, filler, places, take),
                _ => sift(bloom, data, filler, places, take),
            }
        }
    }
}

/// Most of a protocol's buffers are this short, and need neither a loop nor copies of the tables.
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,popcnt")]
fn sift_block(
    bloom: &Bloom,
    data: &[u8],
    filler: u8,
    places: usize,
    mut take: impl FnMut(usize, &mut [u16]),
) {
    let fillers = padded(&[], filler);
    let quad = spanning(padded(data, filler), fillers);
    let next = Quad::of([Vector(fillers); 4]);
    let short = (bloom.twos.as_deref(), bloom.fours.as_deref());
    let passed = _bzhi_u64(passing(&bloom.eights, short, quad, next), places as u32);
    if passed != 0 {
        let mut listed = [0; LANES];
        for (entry, place) in listed.iter_mut().zip(set_bits(passed)) {
            *entry = place as u16;
        }
        take(0, &mut listed[..passed.count_ones() as usize]);
    }
}

#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,popcnt")]
fn sift(
    bloom: &Bloom,
    data: &[u8],
    filler: u8,
    places: usize,
    mut take: impl FnMut(usize, &mut [u16]),
) {
    let mut listed = [MaybeUninit::<u16>::uninit(); BURST + LANES];
    let mut masks = [0; BURST / LANES];
    for start in (0..places).step_by(BURST) {
        let length = BURST.min(places - start);
        let masks = &mut masks[..length.div_ceil(LANES)];
        mark(bloom, data.get(start..).unwrap_or_default(), filler, masks);
        masks[masks.len() - 1] &= u64::MAX >> (masks.len() * LANES - length);
        let mut count = 0;
        for (block, &passed) in masks.iter().enumerate() {
            list(passed, block * LANES, &mut listed[count..][..LANES]);
            count += passed.count_ones() as usize;
        }
        if count > 0 {
            // SAFETY: `list` has written a place for each bit that was counted.
            take(start, unsafe {
                std::slice::from_raw_parts_mut(listed.as_mut_ptr().cast(), count)
            });
        }
    }
}

/// Sets a bit for each place that passes. Listing them in the same loop would make each block too
/// long a chain for the next to overlap it.
#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,popcnt")]
fn mark(bloom: &Bloom, mut rest: &[u8], filler: u8, masks: &mut [u64]) {
    // Loads bound the loop, and copies can stay in registers.
    let twos = bloom.twos.as_deref().copied();
    let fours = bloom.fours.as_deref().copied();
    let short = (twos.as_ref(), fours.as_ref());
    let mut quad = take_block(&mut rest, filler);
    let mut text = text_in(quad);
    for mask in masks {
        let next = take_block(&mut rest, filler);
        let own = std::mem::replace(&mut text, text_in(next));
        let eights = match &bloom.binary_eights {
            Some(binary) if !has_eight_in_a_row(own, text) => binary,
            _ => &bloom.eights,
        };
        *mask = passing(eights, short, std::mem::replace(&mut quad, next), next);
    }
}

#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,popcnt")]
fn text_in(block: Quad<Vector>) -> u64 {
    _mm512_cmpge_epi8_mask(block.first.0, _mm512_set1_epi8(FIRST_TEXT))
}

/// Whether such a row of bits begins in `own`.
#[inline(always)]
fn has_eight_in_a_row(own: u64, next: u64) -> bool {
    let bits = u128::from(next) << 64 | u128::from(own);
    [1, 2, 4].iter().fold(bits, |rows, by| rows & rows >> by) as u64 != 0
}

#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,popcnt")]
fn take_block(rest: &mut &[u8], filler: u8) -> Quad<Vector> {
    if rest.len() < LANES + 3 {
        let block = padded(rest, filler);
        *rest = rest.get(LANES..).unwrap_or_default();
        return spanning(block, padded(rest, filler));
    }
    let mut windows = [Vector(_mm512_setzero_si512()); 4];
    for (at, window) in windows.iter_mut().enumerate() {
        // SAFETY: a vector's bytes are there from each of the 4 places.
        window.0 = unsafe { _mm512_loadu_si512(rest.as_ptr().add(at).cast()) };
    }
    *rest = &rest[LANES..];
    Quad::of(windows)
}

/// For the places of a block, the last of which reach into the `next`.
#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,popcnt")]
fn spanning(block: __m512i, next: __m512i) -> Quad<Vector> {
    let mut windows = [Vector(block); 4];
    for (at, window) in windows.iter_mut().enumerate() {
        window.0 = _mm512_permutex2var_epi8(block, ramp(at as u8), next);
    }
    Quad::of(windows)
}

#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,popcnt")]
fn padded(bytes: &[u8], filler: u8) -> __m512i {
    let (filler, present) = (_mm512_set1_epi8(filler as i8), bytes.len().min(LANES));
    if present == 0 {
        // An empty slice may point at no page, which would make the load slow.
        return filler;
    }
    let present = _bzhi_u64(u64::MAX, present as u32);
    // SAFETY: a masked load touches only the lanes in its mask, which lie in `bytes`.
    unsafe { _mm512_mask_loadu_epi8(filler, present, bytes.as_ptr().cast()) }
}

#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,popcnt")]
fn ramp(first: u8) -> __m512i {
    let ramp: [u8; LANES] = std::array::from_fn(|lane| first + lane as u8);
    // SAFETY: both types are 64 bytes of plain integers.
    unsafe { std::mem::transmute(ramp) }
}

#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,popcnt")]
fn passing(eights: &Eights, (twos, fours): Short, quad: Quad<Vector>, next: Quad<Vector>) -> u64 {
    let mut later = quad.mixes;
    for (own, next) in later.iter_mut().zip(next.mixes) {
        own.0 = _mm512_alignr_epi32::<1>(next.0, own.0);
    }
    let mut any = _mm512_setzero_si512();
    if let Some(tables) = twos {
        any = held_anywhere(tables, quad.two());
    }
    if let Some(tables) = fours {
        any = _mm512_or_si512(any, held_anywhere(tables, quad.four()));
    }
    if let Some(tables) = &eights.few {
        any = _mm512_or_si512(any, held_anywhere(tables, quad.eight(later)));
    }
    let eight = quad.eight(later);
    for bank in &eights.banks {
        let bit = look_up(&bank.bits, eight.bit);
        any = _mm512_or_si512(any, held(&bank.tables, eight.indexes, bit));
    }
    _mm512_test_epi8_mask(any, any)
}

#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,popcnt")]
fn held_anywhere<const N: usize>(tables: &[Table; N], hash: Hash<Vector, N>) -> __m512i {
    let bits = _mm512_set1_epi64(0x8040_2010_0804_0201_u64 as i64);
    held(
        tables,
        hash.indexes,
        _mm512_permutexvar_epi8(hash.bit.0, bits),
    )
}

/// Each lane's bit, if all tables have it.
#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,popcnt")]
fn held<const N: usize>(tables: &[Table; N], indexes: [Vector; N], mut bit: __m512i) -> __m512i {
    for at in 0..N {
        bit = _mm512_and_si512(bit, look_up(&tables[at], indexes[at]));
    }
    bit
}

#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,popcnt")]
fn look_up(table: &Table, indexes: Vector) -> __m512i {
    // SAFETY: both types are 128 bytes of plain integers.
    let [low, high]: [__m512i; 2] = unsafe { std::mem::transmute(table.0) };
    _mm512_permutex2var_epi8(low, indexes.0, high)
}

/// Writes `first` plus the number of each set bit.
#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,popcnt")]
fn list(bits: u64, first: usize, room: &mut [MaybeUninit<u16>]) {
    let lanes = _mm512_maskz_compress_epi8(bits, ramp(0));
    let mut store = |at: usize, half: __m256i| {
        let places = _mm512_add_epi16(_mm512_cvtepu8_epi16(half), _mm512_set1_epi16(first as i16));
        // SAFETY: slicing checks that there is room for a vector.
        unsafe { _mm512_storeu_si512(room[at..][..LANES / 2].as_mut_ptr().cast(), places) }
    };
    store(0, _mm512_castsi512_si256(lanes));
    if bits.count_ones() as usize > LANES / 2 {
        store(LANES / 2, _mm512_extracti64x4_epi64::<1>(lanes));
    }
}

#[cfg(test)]
mod tests {
    use super::super::GRAMS;
    use super::*;

    #[test]
    fn lists_every_place_of_a_gram_in_either_case_and_few_others() {
        let Some(cpu) = Gfni::detect() else { return };
        let mut rng = fastrand::Rng::with_seed(9);
        for length in (0..140)
            .chain(BURST - 10..BURST + 80)
            .chain([3 * BURST + 5])
        {
            let mut text: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
            text.extend([0x8e; 16]);
            let places = length + 8;
            let mut planted: Vec<usize> = (0..8).map(|_| rng.usize(..places)).collect();
            planted.extend([0, places - 1]);
            let mut grams: Vec<_> = (0..[0, 30, 600, 2000][length % 4])
                .map(|_| (8, rng.u64(..)))
                .collect();
            for &place in &planted {
                let (size, bytes) = (GRAMS[rng.usize(..3)], text[place..].first_chunk().unwrap());
                let recase = |byte: u8| match size < 8 || byte.is_ascii_alphabetic() {
                    true => byte ^ rng.u8(..) & FOLD,
                    false => byte,
                };
                grams.push((size, u64::from_le_bytes(bytes.map(recase))));
            }
            let (bloom, mut listed) = (Bloom::new(&grams), Vec::new());
            cpu.sift(&bloom, (&text[..length], 0x8e), places, |first, own| {
                listed.extend(own.iter().map(|&place| first + usize::from(place)))
            });
            assert!(listed.is_sorted_by(|a, b| a < b) && listed.last() == Some(&(places - 1)));
            assert!(
                planted.iter().all(|place| listed.contains(place)),
                "{length}"
            );
            assert!(
                listed.len() < 24 + length / 40,
                "{} of {length}",
                listed.len()
            );
        }
    }

    #[test]
    fn a_gram_amid_binary_data_is_listed_at_every_place_whether_it_is_text_or_nearly() {
        let Some(cpu) = Gfni::detect() else { return };
        let mut rng = fastrand::Rng::with_seed(10);
        let mut words = vec![*b"\t\x7f\t\x7f\t\x7f\t\x7f"];
        for (at, byte) in (0..8).flat_map(|at| [(at, 0x08), (at, 0x80)]) {
            words.push(*b"sensible");
            words.last_mut().unwrap()[at] = byte;
        }
        let others = (0..900).map(|_| std::array::from_fn(|_| rng.u8(b'a'..=b'z')));
        let all = words.iter().copied().chain(others);
        let bloom = Bloom::new(&Vec::from_iter(all.map(|it| (8, u64::from_le_bytes(it)))));
        assert!(bloom.binary_eights.is_some());
        for word in &words {
            for place in (0..2 * LANES + 8).chain(BURST - 9..BURST + 2) {
                let mut data = vec![0xff; place + 8 + [0, 100][place % 2]];
                data[place..][..8].copy_from_slice(word);
                let mut is_listed = false;
                cpu.sift(&bloom, (&data, 0xff), data.len(), |first, own| {
                    is_listed |= own.iter().any(|&it| first + usize::from(it) == place)
                });
                assert!(is_listed, "{word:?} at {place}");
            }
        }
    }
}
