//! A set of short strings of one length, case folded, that a vector looks up by hash and gather.

/// The places in a block, of which every second is looked up.
pub const BLOCK: usize = 64;
/// What a block's lookups read.
pub const REACH: usize = BLOCK + 8;
pub(super) const FOLD: u32 = u32::from_ne_bytes([0x20; 4]);
pub(super) const FACTORS: [u32; 2] = [0x9e37_79b1, 0x85eb_ca6b];

pub struct Hashed {
    pub(super) words: Box<[u32]>,
    /// A hash's top bits choose a word, and the two groups of five below them a bit each.
    pub(super) shifts: [u32; 3],
    /// A string is read as two words of four bytes, this far apart.
    pub(super) overhang: usize,
}

impl Hashed {
    pub const LENGTHS: std::ops::RangeInclusive<usize> = 4..=6;

    /// Each string has its first byte lowest.
    pub fn new(length: usize, strings: &[u64]) -> Self {
        assert!(Self::LENGTHS.contains(&length));
        // Two strings to a word pass about one place in 50.
        let words = (strings.len() / 2)
            .next_power_of_two()
            .clamp(1 << 12, 1 << 16);
        let mut set = Self {
            words: vec![0; words].into(),
            shifts: [0, 5, 10].map(|below| u32::BITS - words.ilog2() - below),
            overhang: length - 4,
        };
        for &string in strings {
            let (word, bits) = set.hash(string);
            set.words[word] |= bits;
        }
        set
    }

    /// The word and the bits for a string whose first byte is lowest in `bytes`.
    #[inline(always)]
    fn hash(&self, bytes: u64) -> (usize, u32) {
        let part = |bytes: u64, factor: u32| (bytes as u32 | FOLD).wrapping_mul(factor);
        let hash =
            part(bytes, FACTORS[0]).wrapping_add(part(bytes >> (8 * self.overhang), FACTORS[1]));
        let [word, one, other] = self.shifts.map(|shift| hash >> shift);
        (
            word as usize,
            1u32.rotate_left(one) | 1u32.rotate_left(other),
        )
    }

    /// A bit for each odd place of the block at which a string may start.
    #[inline(always)]
    pub(super) fn passing(&self, block: &[u8; REACH]) -> u64 {
        (0..BLOCK / 2).rev().fold(0, |passing, pair| {
            let bytes = block[2 * pair + 1..]
                .first_chunk()
                .map_or(0, |&bytes| u64::from_le_bytes(bytes));
            let (word, bits) = self.hash(bytes);
            passing << 2 | u64::from(self.words[word] & bits == bits) << 1
        })
    }
}

/// Adds the odd places of `data` whose bits `passing` sets. Zeros stand for the bytes past its end.
#[inline(always)]
pub(super) fn list(data: &[u8], places: &mut Vec<u32>, passing: impl Fn(&[u8; REACH]) -> u64) {
    for start in (0..data.len().saturating_sub(*Hashed::LENGTHS.start())).step_by(BLOCK) {
        let (rest, mut padded) = (&data[start..], None);
        let block = rest.first_chunk().unwrap_or_else(|| {
            let padded = padded.insert([0; REACH]);
            padded[..rest.len()].copy_from_slice(rest);
            padded
        });
        let mut bits = passing(block);
        while bits != 0 {
            places.push(start as u32 + bits.trailing_zeros());
            bits &= bits - 1;
        }
    }
}
