//! A rough test that rules out most encrypted or compressed data for less than pairs cost.
//!
//! It asks only whether an entry's bytes are all of its alphabet, in whatever order. Each byte is then
//! looked up once, and not once for each place.

use super::BUCKETS;
use crate::image::{Beginning, MAX_STRIDE};

/// A larger class tells too little for what it adds to an alphabet.
const LARGEST_CLASS: usize = 64;
/// Groups are merged as the entries come, down to this many.
const MOST_GROUPS: usize = 3 * BUCKETS;
/// If more of random data passes, checking those places takes all that the test has saved.
const TOLERABLE_NOISE: f32 = 0.007;

pub struct Alphabets {
    /// By low nibble, then by high nibble: the buckets in whose alphabet a byte may be.
    pub(super) nibbles: [[u8; 16]; 2],
    /// For each place, the buckets that take any byte there.
    pub(super) open: [u8; MAX_STRIDE],
}

/// Entries that share an alphabet. Each field is a set of bits.
#[derive(Clone, Copy, PartialEq)]
struct Group {
    places: u8,
    lows: u16,
    highs: u16,
}

impl Group {
    fn of(entry: &Beginning) -> Self {
        let (mut places, mut lows, mut highs) = (0, 0, 0);
        for (class, place) in entry
            .iter()
            .zip(0..)
            .filter(|it| it.0.len() <= LARGEST_CLASS)
        {
            places |= 1 << place;
            for byte in class.iter() {
                lows |= 1 << (byte & 15);
                highs |= 1 << (byte >> 4);
            }
        }
        Self {
            places,
            lows,
            highs,
        }
    }

    fn with(self, other: Self) -> Self {
        Self {
            places: self.places & other.places,
            lows: self.lows | other.lows,
            highs: self.highs | other.highs,
        }
    }

    /// The share of random data that passes.
    fn noise(self) -> f32 {
        let bytes = self.lows.count_ones() * self.highs.count_ones();
        (bytes as f32 / 256.0).powi(self.places.count_ones() as i32)
    }
}

/// Merges the pairs that cost least, until no more than `most` are left.
fn merge(groups: &mut Vec<Group>, most: usize) {
    while groups.len() > most {
        let pairs = (1..groups.len()).flat_map(|late| (0..late).map(move |early| (early, late)));
        let rises = pairs.map(|(early, late)| {
            let (one, other) = (groups[early], groups[late]);
            (
                one.with(other).noise() - one.noise() - other.noise(),
                early,
                late,
            )
        });
        if let Some((_, early, late)) = rises.min_by(|a, b| a.0.total_cmp(&b.0)) {
            groups[early] = groups[early].with(groups[late]);
            groups.swap_remove(late);
        }
    }
}

impl Alphabets {
    /// `None` if too much would pass.
    pub fn new<'a>(entries: impl Iterator<Item = &'a Beginning>) -> Option<Self> {
        let is_tolerable =
            |groups: &[Group]| groups.iter().map(|it| it.noise()).sum::<f32>() <= TOLERABLE_NOISE;
        let mut groups = Vec::<Group>::new();
        for entry in entries.map(Group::of) {
            if !groups.iter().any(|&group| group.with(entry) == group) {
                groups.push(entry);
                merge(&mut groups, MOST_GROUPS);
                if groups.iter().any(|&group| !is_tolerable(&[group])) {
                    return None;
                }
            }
        }
        merge(&mut groups, BUCKETS);
        let buckets = |has: &dyn Fn(&Group) -> bool| {
            let bits = groups
                .iter()
                .zip(0..)
                .map(|(group, bucket)| u8::from(has(group)) << bucket);
            bits.sum::<u8>()
        };
        is_tolerable(&groups).then(|| Self {
            nibbles: [
                std::array::from_fn(|low| buckets(&|group| group.lows >> low & 1 == 1)),
                std::array::from_fn(|high| buckets(&|group| group.highs >> high & 1 == 1)),
            ],
            open: std::array::from_fn(|place| buckets(&|group| group.places >> place & 1 == 0)),
        })
    }
}
