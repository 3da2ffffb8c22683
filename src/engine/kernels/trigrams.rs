//! Sifts for grams without byte permutes: one lookup for every second place.
//!
//! A *window* is the three bytes at an even place. Its byte in the table says which parts of which
//! grams it could be, for a gram at an even place and for one at an odd place.

use wide::bytemuck::{cast, pod_read_unaligned};
use wide::{u8x16, u64x4};

use super::Kernel;
use super::prefixes::Prefixes;

/// The places in a block, and its windows.
const BLOCK: usize = 64;
const WINDOWS: usize = BLOCK / 2;
/// A gram at a block's last place lies in this many windows of the next.
const OVERHANG: usize = 3;
/// Windows are looked up this many at a time.
pub(super) const GROUP: usize = 16;
/// The bytes that a group's windows are read from.
pub(super) const SPAN: usize = 2 * GROUP + 2;
/// The places that are sifted before those that passed are handed on, and their groups.
const BURST: usize = 32 * BLOCK;
const GROUPS: usize = BURST / 2 / GROUP + 1;
/// The bits of a window that count. The outer bytes have few, as a gram of 2 goes with all of them.
pub(super) const TELLING: u32 = 0x001f_df1f;
pub(super) const FACTORS: [u16; 2] = [0x9e37, 0x79b1];
/// The largest table still fits the first-level cache.
pub(super) const HASH_BITS: u32 = 14;
/// In a smaller table, the commonest windows would too often meet a gram's.
const SMALLEST: usize = 1 << 10;
/// A block's places are listed this many at a time, so that most blocks take no branch on them.
const AT_ONCE: usize = 4;

/// A part of a gram: how many windows on from the gram's place it lies, and its bit.
type Part = (usize, u32);

/// For grams of 2, 4 and 8 bytes, at an even place and at an odd one.
pub(super) const PARTS: [[&[Part]; 3]; 2] = [
    [&[(0, 0)], &[(0, 0)], &[(0, 1), (1, 2), (2, 3)]],
    [&[(0, 4)], &[(1, 5)], &[(1, 6), (2, 2), (3, 7)]],
];

/// The table's bytes for the windows that a block's grams lie in.
pub(super) type Parts = [u8; WINDOWS + OVERHANG];

pub struct Trigrams {
    /// Their number is a power of two.
    table: Box<[u8]>,
    prefixes: Box<Prefixes>,
}

/// Working memory. Clearing it for each buffer would take as long as sifting a short one.
pub struct Room {
    indexes: [[u16; GROUP]; GROUPS],
    parts: [[u8; GROUP]; GROUPS],
    listed: [u16; BURST + AT_ONCE],
}

impl Default for Room {
    fn default() -> Self {
        Self {
            indexes: [[0; _]; _],
            parts: [[0; _]; _],
            listed: [0; _],
        }
    }
}

/// In halves of 16 bits, which vectors multiply fastest.
#[inline(always)]
fn hash(window: u32) -> u16 {
    let half = |at: usize| (((window & TELLING) >> (16 * at)) as u16).wrapping_mul(FACTORS[at]);
    half(0).wrapping_add(half(1)) >> (16 - HASH_BITS)
}

/// The steps that an instruction set may do better than these.
///
/// # Safety
/// `indexes` gives none above the mask.
pub(super) unsafe trait Steps: Copy {
    /// Each window's hash, under `mask`.
    #[inline(always)]
    fn indexes(self, span: &[u8; SPAN], mask: u16) -> [u16; GROUP] {
        let window = |at: usize| u32::from_le_bytes(pod_read_unaligned(&span[2 * at..][..4]));
        std::array::from_fn(|at| hash(window(at)) & mask)
    }

    /// # Safety
    /// Every index lies within the table.
    #[inline(always)]
    unsafe fn look_up(self, table: &[u8], indexes: &[u16; GROUP], parts: &mut [u8; GROUP]) {
        for (part, &index) in parts.iter_mut().zip(indexes) {
            // SAFETY: the caller vouches for it.
            *part = unsafe { *table.get_unchecked(usize::from(index)) };
        }
    }

    /// A bit for each place of the block that passes.
    #[inline(always)]
    fn passing(self, parts: &Parts) -> u64 {
        let mut tops = [u64x4::ZERO; 2];
        for (any, grams) in tops.iter_mut().zip(PARTS) {
            for gram in grams {
                let mut all = u64x4::MAX;
                for &(later, bit) in gram {
                    // The part's bit goes to the top of its byte.
                    all &= pod_read_unaligned::<u64x4>(&parts[later..][..WINDOWS]) << (7 - bit);
                }
                *any |= all;
            }
        }
        let [even, odd]: [[u8x16; 2]; 2] = cast(tops);
        let half = |at: usize| {
            let low = u8x16::unpack_low(even[at], odd[at]).to_bitmask();
            u64::from(low | u8x16::unpack_high(even[at], odd[at]).to_bitmask() << 16)
        };
        half(0) | half(1) << 32
    }
}

#[derive(Clone, Copy)]
struct AnyCpu;

// SAFETY: `indexes` masks each hash.
unsafe impl Steps for AnyCpu {}

impl Kernel {
    /// Sifts the first `places` places of `data`, behind which `filler` repeats. Those that pass go
    /// to `take` a burst at a time, in order, with the place that they count from.
    #[inline]
    pub fn sift_trigrams(
        self,
        trigrams: &Trigrams,
        padded: (&[u8], u8),
        places: usize,
        room: &mut Room,
        take: impl FnMut(usize, &mut [u16]),
    ) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(cpu) => cpu.sift_trigrams(trigrams, padded, places, room, take),
            _ => trigrams.sift(AnyCpu, padded, places, room, take),
        }
    }
}

impl Trigrams {
    /// Each gram comes with its length, which is 2, 4 or 8, and has its first byte lowest.
    pub fn new(grams: &[(usize, u64)]) -> Self {
        // A gram of 2 fills many bytes, and one of 8 has to pass three times.
        let room = |gram: &(usize, u64)| [2048, 128, 8][gram.0.ilog2() as usize - 1];
        let size = grams.iter().map(room).sum::<usize>();
        let mut table = vec![0; size.clamp(SMALLEST, 1 << HASH_BITS).next_power_of_two()];
        let last = table.len() - 1;
        for (&(length, gram), odd) in grams.iter().flat_map(|gram| [(gram, 0), (gram, 1)]) {
            for &(later, bit) in PARTS[odd][length.ilog2() as usize - 1] {
                let window = |bytes: u64| (u128::from(bytes) << (8 * odd) >> (16 * later)) as u32;
                let free = TELLING & !window(u64::MAX >> (64 - 8 * length));
                let fewer = |&bits: &u32| Some(bits.checked_sub(1)? & free);
                for others in std::iter::successors(Some(free), fewer) {
                    table[usize::from(hash(window(gram) & !free | others)) & last] |= 1 << bit;
                }
            }
        }
        Self {
            table: table.into(),
            prefixes: Box::new(Prefixes::new(grams)),
        }
    }

    #[inline(always)]
    pub(super) fn sift(
        &self,
        cpu: impl Steps,
        (data, filler): (&[u8], u8),
        places: usize,
        room: &mut Room,
        mut take: impl FnMut(usize, &mut [u16]),
    ) {
        for start in (0..places).step_by(BURST) {
            let length = (places - start).min(BURST);
            let indexes = &mut room.indexes[..(length.div_ceil(2) + OVERHANG).div_ceil(GROUP)];
            let rest = data.get(start..).unwrap_or_default();
            self.index(cpu, rest, filler, indexes);
            for (indexes, parts) in indexes.iter().zip(&mut room.parts) {
                // SAFETY: `index` has masked each to the table's size.
                unsafe { cpu.look_up(&self.table, indexes, parts) };
            }
            let count = list(cpu, room.parts.as_flattened(), length, &mut room.listed);
            let count = self.prefixes.weed(rest, &mut room.listed[..count]);
            if count > 0 {
                take(start, &mut room.listed[..count]);
            }
        }
    }

    #[inline(always)]
    fn index(&self, cpu: impl Steps, mut data: &[u8], filler: u8, indexes: &mut [[u16; GROUP]]) {
        let (mask, mut groups) = ((self.table.len() - 1) as u16, indexes.iter_mut());
        while let Some(span) = data.first_chunk() {
            let Some(group) = groups.next() else { return };
            *group = cpu.indexes(span, mask);
            data = &data[2 * GROUP..];
        }
        let mut padded = [filler; 2 * SPAN];
        padded[..data.len()].copy_from_slice(data);
        for (group, start) in groups.zip((0..).step_by(2 * GROUP)) {
            let span = std::array::from_fn(|at| padded[SPAN.min(start) + at]);
            *group = cpu.indexes(&span, mask);
        }
    }
}

/// Lists those of the first `length` places whose parts are all there. Returns their number.
#[inline(always)]
fn list(cpu: impl Steps, parts: &[u8], length: usize, listed: &mut [u16]) -> usize {
    let mut count = 0;
    for first in (0..length).step_by(BLOCK) {
        let Some(parts) = parts[first / 2..].first_chunk() else {
            break;
        };
        let mut passed = cpu.passing(parts) & u64::MAX >> (first + BLOCK).saturating_sub(length);
        let mut next = count;
        count += passed.count_ones() as usize;
        loop {
            for place in &mut listed[next..][..AT_ONCE] {
                *place = first as u16 + passed.trailing_zeros() as u16;
                passed &= passed.wrapping_sub(1);
            }
            if passed == 0 {
                break;
            }
            next += AT_ONCE;
        }
    }
    count
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    const FILLER: u8 = 0x8e;

    /// The places that pass, which are the same on every kernel.
    fn listed(trigrams: &Trigrams, data: &[u8], places: usize, room: &mut Room) -> Vec<usize> {
        let mut on = |kernel: Kernel| {
            let mut listed = Vec::new();
            kernel.sift_trigrams(trigrams, (data, FILLER), places, room, |first, own| {
                listed.extend(own.iter().map(|&place| first + usize::from(place)))
            });
            listed
        };
        let listed = on(Kernel::Scalar);
        assert!(Kernel::avx2().is_none_or(|kernel| on(kernel) == listed));
        assert!(listed.is_sorted_by(|a, b| a < b) && listed.last() < Some(&places));
        listed
    }

    #[test]
    fn lists_every_place_of_a_gram_in_either_case_and_in_the_filler() {
        let (mut rng, mut room) = (Rng::with_seed(3), Room::default());
        for length in (1..200).chain(BURST - 40..BURST + 40) {
            let mut text = Vec::from_iter((0..length).map(|_| rng.u8(..)));
            text.extend([FILLER; 80]);
            let places = length + [0, 8, 70][length % 3];
            let mut planted = Vec::from_iter((0..8).map(|_| rng.usize(..places)));
            planted.extend([0, length - 1, places - 1]);
            planted.extend((BURST - 2..BURST + 2).filter(|&place| place < places));
            let gram = |&place: &usize| {
                let bytes = u64::from_le_bytes(*text[place..].first_chunk().unwrap());
                let (size, recased) = (2 << rng.u8(..3), rng.u64(..) & 0x2020_2020_2020_2020);
                (size, (bytes ^ recased) & u64::MAX >> (64 - 8 * size))
            };
            let trigrams = Trigrams::new(&Vec::from_iter(planted.iter().map(gram)));
            let listed = listed(&trigrams, &text[..length], places, &mut room);
            assert!(planted.iter().all(|it| listed.contains(it)), "{length}");
        }
    }

    #[test]
    fn has_room_for_every_place() {
        let (trigrams, flood) = (Trigrams::new(&[(4, 0)]), [0; 2 * BURST + 8]);
        let listed = listed(&trigrams, &flood, 2 * BURST, &mut Room::default());
        assert_eq!(listed.len(), 2 * BURST);
    }

    #[test]
    fn lists_few_places_of_random_bytes() {
        let mut rng = Rng::with_seed(4);
        let lengths = [[2; 3].as_slice(), &[4; 90], &[8; 600]].concat();
        let grams = Vec::from_iter(lengths.into_iter().map(|length| (length, rng.u64(..))));
        let data = Vec::from_iter((0..100_000).map(|_| rng.u8(..)));
        let listed = listed(
            &Trigrams::new(&grams),
            &data,
            data.len(),
            &mut Room::default(),
        );
        assert!((1..data.len() / 1000).contains(&listed.len()), "{listed:?}");
    }
}
