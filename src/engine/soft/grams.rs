//! A second sieve, for a head with too many look-ahead entries for eight buckets to tell apart.
//!
//! Entries are hashed as strings, case folded, so that one lookup for each length weeds out most
//! places that the buckets let through. Where those pass too many, four bytes are looked up at every
//! second place for the strings of five or more, and the other entries get the buckets to themselves.

use smallvec::SmallVec;

use super::buckets;
use crate::byteset::ByteSet;
use crate::engine::kernels::{Candidates, Kernel, Sieve};
use crate::image::{Beginning, MAX_STRIDE};

/// With fewer, what defeats the buckets is near misses, which defeat hashes too.
const FEWEST_STRINGS: usize = 128;
/// The lengths at which entries are hashed, longest first.
const LONG: [usize; 2] = [MAX_STRIDE, 5];
const SHORT: [usize; 3] = [4, 3, 2];
/// An entry may stand for this many strings.
const MOST_SPELLINGS: usize = 64;
/// Walking from a candidate costs about as much as this many bytes in lock-step.
const SPACING: usize = 16;
/// Weeding a candidate out costs this many times less than walking from it.
const WEEDING_GAIN: usize = 4;
const BLOCK: usize = 64;
/// What a block's lookups read.
const REACH: usize = BLOCK + 8;
const FOLD: u64 = u64::from_ne_bytes([0x20; 8]);

pub struct Grams {
    /// By the hash of four bytes: 2 if a string starts with them, 1 if it has them one byte in.
    fours: Box<[u8; 1 << 16]>,
    /// A bit for the hash of each string.
    strings: Box<[u64; 1 << 12]>,
    others: Option<Sieve>,
    /// Whether every entry is among the strings.
    is_complete: bool,
}

fn hash_four(bytes: u32) -> usize {
    ((bytes | FOLD as u32).wrapping_mul(0x9e37_79b1) >> 16) as usize
}

/// The word and the bit for the first `length` bytes.
fn hash_string(bytes: u64, length: usize) -> (usize, u64) {
    let hash = ((bytes | FOLD) << (64 - 8 * length)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((hash >> 52) as usize, 1 << (hash >> 46 & 63))
}

/// The folded strings that the classes match, if they are few.
fn spellings(classes: &[ByteSet]) -> Option<Vec<u64>> {
    classes.iter().rev().try_fold(vec![0], |ends, class| {
        let folded: ByteSet = class.iter().map(|byte| byte | FOLD as u8).collect();
        let longer = |end: &u64| {
            let end = end << 8;
            folded.iter().map(move |byte| end | u64::from(byte))
        };
        (1..=MOST_SPELLINGS / ends.len())
            .contains(&folded.len())
            .then(|| ends.iter().flat_map(longer).collect())
    })
}

impl Grams {
    /// `None` unless there are many strings, and they are most of the entries.
    pub fn new(entries: &[Beginning]) -> Option<Self> {
        if entries.len() < FEWEST_STRINGS {
            return None;
        }
        let mut fours = Box::new([0; 1 << 16]);
        let mut strings = Box::new([0; 1 << 12]);
        let (mut others, mut is_complete) = (Vec::new(), true);
        for entry in entries {
            let spelled = |length| Some((length, spellings(&entry[..length])?));
            let long = LONG.into_iter().find_map(spelled);
            others.extend(long.is_none().then_some(*entry));
            let Some((length, spellings)) = long.or_else(|| SHORT.into_iter().find_map(spelled))
            else {
                is_complete = false;
                continue;
            };
            for bytes in spellings {
                if LONG.contains(&length) {
                    fours[hash_four(bytes as u32)] |= 2;
                    fours[hash_four((bytes >> 8) as u32)] |= 1;
                }
                let (word, bit) = hash_string(bytes, length);
                strings[word] |= bit;
            }
        }
        (others.len() * 2 < entries.len()).then(|| Self {
            fours,
            strings,
            is_complete,
            others: (!others.is_empty()).then(|| Sieve::new(&buckets::merge(&others))),
        })
    }

    /// As `Kernel::sift` with a candidate for every `spacing` bytes, once they are weeded.
    #[inline]
    pub fn weed(
        &self,
        kernel: Kernel,
        whole: &Sieve,
        data: &[u8],
        places: &mut Vec<u32>,
        spacing: usize,
    ) -> Option<()> {
        let is_string = |bytes| self.starts_string(bytes, LONG) | self.starts_string(bytes, SHORT);
        self.sift_and_weed(kernel, whole, data, places, spacing, is_string)
    }

    /// As `Kernel::sift`, where `whole` is the sieve of all entries. If it gives up, it may have
    /// added places all the same.
    pub fn sift(
        &self,
        kernel: Kernel,
        whole: &Sieve,
        data: &[u8],
        places: &mut Vec<u32>,
    ) -> Option<()> {
        let first = places.len();
        if self.weed(kernel, whole, data, places, SPACING).is_some() {
            return Some(());
        }
        places.truncate(first);
        if let Some(sieve) = &self.others {
            self.sift_and_weed(kernel, sieve, data, places, SPACING, |bytes| {
                self.starts_string(bytes, SHORT)
            })?;
        }
        let of_others = places.len() - first;
        // From here on an entry may be cut short by the end, which no hash can show.
        let cut = data.len().saturating_sub(MAX_STRIDE - 1);
        for start in (0..cut).step_by(BLOCK) {
            let (rest, mut padded) = (&data[start..], None);
            let block = rest.first_chunk().unwrap_or_else(|| {
                let padded = padded.insert([0; REACH]);
                padded[..rest.len()].copy_from_slice(rest);
                padded
            });
            let mut passing = self.passing(block) & u64::MAX >> BLOCK.saturating_sub(cut - start);
            while passing != 0 {
                let at = passing.trailing_zeros() as usize % BLOCK;
                passing &= passing - 1;
                if self.starts_string(u64::from_le_bytes(bytes_at(block, at)), LONG) {
                    places.push((start + at) as u32);
                }
            }
            if places.len() - first - of_others > (start + 2 * BLOCK) / SPACING {
                return None;
            }
        }
        places.extend(cut as u32..data.len() as u32);
        if of_others > 0 {
            // A place that is listed twice would be walked from twice.
            let mut all: SmallVec<[u32; 64]> = places.drain(first..).collect();
            all.sort_unstable();
            all.dedup();
            places.extend(all);
        }
        Some(())
    }

    /// A bit for each of the block's places at which the four bytes looked up fit a string.
    #[inline]
    fn passing(&self, block: &[u8; REACH]) -> u64 {
        (0..BLOCK / 2).rev().fold(0, |passing, pair| {
            let four = u32::from_le_bytes(bytes_at(block, 2 * pair + 1));
            passing * 4 + u64::from(self.fours[hash_four(four)])
        })
    }

    #[inline]
    fn starts_string<const N: usize>(&self, bytes: u64, lengths: [usize; N]) -> bool {
        let bits = lengths.map(|length| {
            let (word, bit) = hash_string(bytes, length);
            self.strings[word] & bit
        });
        bits.into_iter().fold(0, |any, bit| any | bit) != 0
    }

    #[inline]
    fn sift_and_weed(
        &self,
        kernel: Kernel,
        sieve: &Sieve,
        data: &[u8],
        places: &mut Vec<u32>,
        spacing: usize,
        keeps: impl Fn(u64) -> bool,
    ) -> Option<()> {
        if !self.is_complete {
            return kernel.sift(sieve, data, &mut Candidates::new(places, spacing));
        }
        let first = places.len();
        kernel.sift(
            sieve,
            data,
            &mut Candidates::new(places, (spacing / WEEDING_GAIN).max(8)),
        )?;
        let mut kept = first;
        for index in first..places.len() {
            places[kept] = places[index];
            let bytes = data[places[index] as usize..].first_chunk();
            kept += usize::from(bytes.is_none_or(|&bytes| keeps(u64::from_le_bytes(bytes))));
        }
        places.truncate(kept);
        (kept - first <= Candidates::FREE + data.len() / spacing).then_some(())
    }
}

#[inline(always)]
fn bytes_at<const N: usize>(block: &[u8; REACH], at: usize) -> [u8; N] {
    *block[at..]
        .first_chunk()
        .expect("a block reaches past its last place")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_every_place_where_an_entry_fits_and_few_others() {
        let mut rng = fastrand::Rng::with_seed(7);
        let words: Vec<Vec<u8>> = (0..400)
            .map(|_| {
                (0..rng.usize(2..=12))
                    .map(|_| rng.alphanumeric() as u8)
                    .collect()
            })
            .collect();
        let class =
            |byte: &u8| ByteSet::of(&[byte.to_ascii_lowercase(), byte.to_ascii_uppercase()]);
        let entry =
            |word: &Vec<u8>| std::array::from_fn(|at| word.get(at).map_or(ByteSet::ALL, class));
        let entries: Vec<Beginning> = words.iter().map(entry).collect();
        let grams = Grams::new(&entries).unwrap();
        // The first lets so much through that the hashes have to do the work.
        let sieves =
            [&[[ByteSet::ALL; MAX_STRIDE]], &entries[..]].map(|it| Sieve::new(&buckets::merge(it)));
        let mut sifted = 0;
        for length in 1..400 {
            let sieve = &sieves[length % 2];
            let mut data: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
            for _ in 0..3 {
                let word = words[rng.usize(..words.len())].to_ascii_uppercase();
                let room = &mut data[rng.usize(..length)..];
                room.iter_mut().zip(word).for_each(|(to, byte)| *to = byte);
            }
            let mut places = Vec::new();
            if grams
                .sift(Kernel::Scalar, sieve, &data, &mut places)
                .is_none()
            {
                continue;
            }
            sifted += 1;
            assert!(
                places.is_sorted_by(|a, b| a < b) && places.len() < 24,
                "{places:?}"
            );
            for at in 0..length {
                let fits = |entry: &Beginning| {
                    entry
                        .iter()
                        .zip(&data[at..])
                        .all(|(class, &byte)| class.contains(byte))
                };
                assert!(
                    places.contains(&(at as u32)) || !entries.iter().any(fits),
                    "{at} in {data:?}"
                );
            }
        }
        assert!(sifted > 300, "{sifted}");
    }
}
