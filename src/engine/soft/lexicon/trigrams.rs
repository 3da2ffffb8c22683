//! Sifts for grams with no special instructions: one lookup for every second place.
//!
//! A *window* is the three bytes at an even place. Its byte in the table says which parts of which
//! grams it could be, for a gram at an even place and for one at an odd place.

use wide::bytemuck::{cast, pod_read_unaligned};
use wide::{u8x32, u64x4};

/// The places in a block, and its windows.
const BLOCK: usize = 64;
const WINDOWS: usize = BLOCK / 2;
/// A gram at a block's last place lies in this many windows of the next.
const OVERHANG: usize = 3;
/// Windows are looked up this many at a time.
const GROUP: usize = 16;
/// The blocks that are sifted before the places that passed are handed on.
const BURST: usize = 16;
/// The bits of a window that count. The outer bytes have few, as a gram of 2 goes with all of them.
const TELLING: u32 = 0x001f_df1f;
/// The largest table still fits the first-level cache.
const HASH_BITS: u32 = 14;

/// A part of a gram: how many windows on from the gram's place it lies, and its bit.
type Part = (usize, u32);

/// For grams of 2, 4 and 8 bytes, at an even place and at an odd one.
const PARTS: [[&[Part]; 3]; 2] = [
    [&[(0, 0)], &[(0, 0)], &[(0, 1), (1, 2), (2, 3)]],
    [&[(0, 4)], &[(1, 5)], &[(1, 6), (2, 2), (3, 7)]],
];

pub struct Trigrams {
    /// Their number is a power of two.
    table: Box<[u8]>,
}

#[inline(always)]
fn hash(window: u32) -> usize {
    ((window & TELLING).wrapping_mul(0x9e37_79b1) >> (32 - HASH_BITS)) as usize
}

/// A bit for each window's even place that passes, or for each odd one.
#[inline(always)]
fn passing<const PARITY: usize>(parts: &[u8; WINDOWS + OVERHANG]) -> u64 {
    let from = |later: usize| pod_read_unaligned::<u64x4>(&parts[later..][..WINDOWS]);
    let (parts, mut any) = ([from(0), from(1), from(2), from(3)], u64x4::ZERO);
    for gram in PARTS[PARITY] {
        let mut all = u64x4::MAX;
        for &(later, bit) in gram {
            // The part's bit goes to the top of its byte.
            all &= parts[later] << (7 - bit);
        }
        any |= all;
    }
    cast::<_, u8x32>(any).to_bitmask().into()
}

impl Trigrams {
    /// Each gram comes with its length, which is 2, 4 or 8, and has its first byte lowest.
    pub fn new(grams: &[(usize, u64)]) -> Self {
        // A gram of 2 fills many bytes, and one of 8 has to pass three times.
        let room = |gram: &(usize, u64)| [2048, 128, 8][gram.0.ilog2() as usize - 1];
        let size = grams.iter().map(room).sum::<usize>();
        let mut table = vec![0; size.min(1 << HASH_BITS).next_power_of_two()];
        let last = table.len() - 1;
        for (&(length, gram), odd) in grams.iter().flat_map(|gram| [(gram, 0), (gram, 1)]) {
            for &(later, bit) in PARTS[odd][length.ilog2() as usize - 1] {
                let window = |bytes: u64| (u128::from(bytes) << (8 * odd) >> (16 * later)) as u32;
                let free = TELLING & !window(u64::MAX >> (64 - 8 * length));
                let fewer = |&bits: &u32| Some(bits.checked_sub(1)? & free);
                for others in std::iter::successors(Some(free), fewer) {
                    table[hash(window(gram) & !free | others) & last] |= 1 << bit;
                }
            }
        }
        Self {
            table: table.into(),
        }
    }

    /// Sifts the first `places` places of `data`, behind which `filler` repeats. Those that pass go
    /// to `take` a burst at a time, with the place that they count from.
    pub fn sift(
        &self,
        (data, filler): (&[u8], u8),
        places: usize,
        mut take: impl FnMut(usize, &mut [u16]),
    ) {
        let mut parts = [[0; GROUP]; BURST * WINDOWS / GROUP + 1];
        let mut listed = [0; BURST * BLOCK + 2];
        for start in (0..places).step_by(BURST * BLOCK) {
            let length = (places - start).min(BURST * BLOCK);
            let rest = data.get(start..).unwrap_or_default();
            let groups = (length.div_ceil(2) + OVERHANG).div_ceil(GROUP);
            self.look_up(rest, filler, &mut parts[..groups]);
            let mut count = 0;
            for first in (0..length).step_by(BLOCK) {
                let Some(parts) = parts.as_flattened()[first / 2..].first_chunk() else {
                    break;
                };
                let own = (length - first).min(BLOCK);
                let within = |odd: usize| (1 << ((own + 1 - odd) / 2)) - 1;
                let mut passed =
                    passing::<0>(parts) & within(0) | (passing::<1>(parts) & within(1)) << WINDOWS;
                // Two at a time, so that most blocks take no branch that depends on them.
                loop {
                    for room in &mut listed[count..][..2] {
                        let bit = passed.trailing_zeros() as usize;
                        *room = (first + 2 * (bit % WINDOWS) + bit / WINDOWS) as u16;
                        count += usize::from(passed != 0);
                        passed &= passed.wrapping_sub(1);
                    }
                    if passed == 0 {
                        break;
                    }
                }
            }
            if count > 0 {
                take(start, &mut listed[..count]);
            }
        }
    }

    /// Fills `parts` with the byte of each window.
    #[inline(always)]
    fn look_up(&self, data: &[u8], filler: u8, parts: &mut [[u8; GROUP]]) {
        let Some(last) = self.table.len().checked_sub(1) else {
            return;
        };
        let mut padded;
        for (parts, start) in parts.iter_mut().zip((0..).step_by(2 * GROUP)) {
            let rest = data.get(start..).unwrap_or_default();
            let bytes = match rest.first_chunk() {
                Some(bytes) => bytes,
                None => {
                    padded = [filler; 2 * GROUP + 2];
                    padded[..rest.len()].copy_from_slice(rest);
                    &padded
                }
            };
            for (at, part) in parts.iter_mut().enumerate() {
                let window = bytes[2 * at..]
                    .first_chunk()
                    .map_or(0, |it| u32::from_le_bytes(*it));
                *part = self.table[hash(window) & last];
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_few_places_of_random_bytes() {
        let mut rng = fastrand::Rng::with_seed(4);
        let lengths = [[2; 3].as_slice(), &[4; 90], &[8; 600]].concat();
        let grams = Vec::from_iter(lengths.into_iter().map(|length| (length, rng.u64(..))));
        let data = Vec::from_iter((0..100_000).map(|_| rng.u8(..)));
        let mut listed = 0;
        Trigrams::new(&grams).sift((&data, 0), data.len(), |_, places| listed += places.len());
        assert!((1..data.len() / 50).contains(&listed), "{listed}");
    }
}
