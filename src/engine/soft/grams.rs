//! A second sieve, for a head with too many look-ahead entries for eight buckets to tell apart.
//!
//! Entries are hashed as strings, case folded, so that one lookup for each length weeds out most
//! places that the buckets let through. Where those pass too many, a piece of each long string is
//! looked up at every second place, and the other entries get the buckets to themselves.

use super::buckets;
use crate::byteset::ByteSet;
use crate::engine::kernels::{Candidates, Hashed, Kernel, Sieve};
use crate::image::{Beginning, MAX_STRIDE};

/// With fewer, what defeats the buckets is near misses, which defeat hashes too.
const FEWEST_STRINGS: usize = 64;
/// The buckets tell this many entries apart well.
const FEW_OTHERS: usize = 32;
/// The lengths at which entries are hashed for weeding, longest first.
const LENGTHS: [usize; 5] = [MAX_STRIDE, 5, 4, 3, 2];
/// An entry may stand for this many strings.
const MOST_SPELLINGS: usize = 64;
/// Weeding a candidate out costs about as much as looking this many bytes up.
const WEEDING: usize = 8;
/// Or as walking this many in fast lanes.
const WEEDING_IN_LANES: usize = 16;
const FOLD: u64 = u64::from_ne_bytes([0x20; 8]);

pub struct Grams {
    /// Of each long entry, all but the last byte that is hashed and all but the first.
    pieces: Hashed,
    strings: Strings,
    others: Option<Box<Sieve>>,
    /// The entries that are not among the strings.
    unspelled: Option<Box<Sieve>>,
}

/// Two bits for the hash of each string.
struct Strings {
    words: Box<[u64]>,
    /// What is left of a hash after this chooses the word.
    shift: u32,
}

impl Strings {
    /// Each comes with its length.
    fn new(strings: &[(u64, usize)]) -> Self {
        // Two strings to a word pass about one place in 200.
        let words = (strings.len() / 2)
            .next_power_of_two()
            .clamp(1 << 12, 1 << 17);
        let mut set = Self {
            words: vec![0; words].into(),
            shift: u64::BITS - words.ilog2(),
        };
        for &(bytes, length) in strings {
            let (word, bits) = set.hash(bytes, length);
            set.words[word] |= bits;
        }
        set
    }

    /// The word and the two bits for the first `length` bytes.
    #[inline(always)]
    fn hash(&self, bytes: u64, length: usize) -> (usize, u64) {
        let hash = ((bytes | FOLD) << (64 - 8 * length)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let bits = hash >> (self.shift - 12);
        (
            (bits >> 12) as usize,
            1 << (bits >> 6 & 63) | 1 << (bits & 63),
        )
    }

    #[inline(always)]
    fn may_have(&self, bytes: u64, length: usize) -> bool {
        let (word, bits) = self.hash(bytes, length);
        self.words[word] & bits == bits
    }
}

fn folded(class: &ByteSet) -> ByteSet {
    class.iter().map(|byte| byte | FOLD as u8).collect()
}

/// How many of the entry's first classes match few enough strings, once folded.
fn spellable(entry: &Beginning) -> usize {
    let mut count = 1;
    let is_few = |class: &&ByteSet| {
        count *= folded(class).len();
        (1..=MOST_SPELLINGS).contains(&count)
    };
    entry.iter().take_while(is_few).count()
}

/// The folded strings that the classes match.
fn spellings(classes: &[ByteSet]) -> Vec<u64> {
    classes.iter().rev().fold(vec![0], |ends, class| {
        let folded = folded(class);
        let longer = |end: u64| folded.iter().map(move |byte| end << 8 | u64::from(byte));
        ends.into_iter().flat_map(longer).collect()
    })
}

/// Thins out the places from `first` on, with no branch on what it finds.
#[inline(always)]
fn keep(places: &mut Vec<u32>, first: usize, keeps: impl Fn(usize) -> bool) {
    let (own, mut kept) = (&mut places[first..], 0);
    for index in 0..own.len() {
        own[kept] = own[index];
        kept += usize::from(keeps(own[index] as usize));
    }
    places.truncate(first + kept);
}

/// The longest pieces that leave few entries to the buckets, or hardly more than the shortest do.
fn piece_length(spellable: &[usize]) -> usize {
    let others = |length: usize| spellable.iter().filter(|&&it| it <= length).count();
    let (shortest, longer) = (*Hashed::LENGTHS.start(), Hashed::LENGTHS.skip(1));
    let most = FEW_OTHERS.max(others(shortest) * 5 / 4);
    longer
        .take_while(|&length| others(length) <= most)
        .last()
        .unwrap_or(shortest)
}

impl Grams {
    /// `None` unless there are many strings, and they are most of the entries.
    pub fn new(entries: &[Beginning], kernel: Kernel) -> Option<Self> {
        if entries.len() < FEWEST_STRINGS {
            return None;
        }
        let spellable = Vec::from_iter(entries.iter().map(spellable));
        let piece_length = piece_length(&spellable);
        let (mut pieces, mut strings) = (Vec::new(), Vec::new());
        let (mut others, mut unspelled) = (Vec::new(), Vec::new());
        for (entry, spellable) in entries.iter().zip(spellable) {
            if piece_length < spellable {
                let all = spellings(&entry[..=piece_length]).into_iter();
                pieces.extend(all.flat_map(|bytes| [bytes, bytes >> 8]));
            } else {
                others.push(*entry);
            }
            let Some(length) = LENGTHS.into_iter().find(|&it| it <= spellable) else {
                unspelled.push(*entry);
                continue;
            };
            let all = spellings(&entry[..length]).into_iter();
            strings.extend(all.map(|bytes| (bytes, length)));
        }
        let sieve = |entries: &[Beginning]| {
            (!entries.is_empty()).then(|| Box::new(buckets::merge(entries, kernel)))
        };
        (others.len() * 2 < entries.len()).then(|| Self {
            pieces: Hashed::new(piece_length, &pieces),
            strings: Strings::new(&strings),
            unspelled: sieve(&unspelled),
            others: sieve(&others),
        })
    }

    /// As `Kernel::sift` with a candidate for every `spacing` bytes, where `whole` is the sieve of all
    /// entries. Fast lanes take text sooner than the hashes would. If it gives up, it may have added places all the same.
    #[inline]
    pub fn sift(
        &self,
        kernel: Kernel,
        whole: &Sieve,
        data: &[u8],
        places: &mut Vec<u32>,
        (spacing, has_fast_lanes): (usize, bool),
    ) -> Option<()> {
        let first = places.len();
        let densest = match has_fast_lanes {
            true => WEEDING_IN_LANES,
            false => WEEDING,
        };
        let is_hopeful = whole.noise * (densest as f32) < 0.5;
        if !is_hopeful
            || self
                .sift_and_weed(kernel, whole, data, places, densest)
                .is_none()
        {
            places.truncate(first);
            if is_hopeful && has_fast_lanes {
                return None;
            }
            self.look_up(kernel, data, places)?;
        }
        (places.len() - first <= Candidates::FREE + MAX_STRIDE + data.len() / spacing).then_some(())
    }

    #[inline(never)]
    fn look_up(&self, kernel: Kernel, data: &[u8], places: &mut Vec<u32>) -> Option<()> {
        let first = places.len();
        if let Some(sieve) = &self.others {
            self.sift_and_weed(kernel, sieve, data, places, WEEDING)?;
        }
        // From here on an entry may be cut short by the end, which no hash can show.
        let (found, cut) = (
            places.len(),
            data.len().saturating_sub(MAX_STRIDE - 1) as u32,
        );
        kernel.look_up(&self.pieces, data, places);
        let listed = places.len();
        if listed - found > Candidates::FREE + data.len() / WEEDING {
            return None;
        }
        // A piece is a string's first, or lies one byte in.
        places.resize(2 * listed - found, 0);
        let pairs = &mut places[found..];
        for index in (0..listed - found).rev() {
            (pairs[2 * index], pairs[2 * index + 1]) = (pairs[index] - 1, pairs[index]);
        }
        keep(places, found, |place| {
            place < cut as usize && self.starts_string(&data[place..], &LENGTHS[..2])
        });
        places.extend(cut..data.len() as u32);
        if found > first {
            places[first..].sort_unstable();
        }
        Some(())
    }

    /// True also if `data` is too short to tell.
    #[inline(always)]
    fn starts_string(&self, data: &[u8], lengths: &[usize]) -> bool {
        data.first_chunk().is_none_or(|&bytes| {
            lengths.iter().fold(false, |any, &length| {
                any | self.strings.may_have(u64::from_le_bytes(bytes), length)
            })
        })
    }

    #[inline]
    fn sift_and_weed(
        &self,
        kernel: Kernel,
        sieve: &Sieve,
        data: &[u8],
        places: &mut Vec<u32>,
        spacing: usize,
    ) -> Option<()> {
        let first = places.len();
        kernel.sift(sieve, data, &mut Candidates::new(places, spacing))?;
        match &self.unspelled {
            None => keep(places, first, |place| {
                self.starts_string(&data[place..], &LENGTHS)
            }),
            Some(unspelled) => keep(places, first, |place| {
                self.starts_string(&data[place..], &LENGTHS) | unspelled.passes(&data[place..])
            }),
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compile::{Options, compile};
    use crate::rules::from_pattern;

    #[test]
    fn tells_apart_more_strings_than_the_smallest_tables_hold() {
        let mut rng = fastrand::Rng::with_seed(8);
        let strings = Vec::from_iter((0..10_000).map(|_| rng.u64(..).to_le_bytes()));
        let rule = |string: &[u8; 8]| {
            let pattern = string.map(|byte| format!("\\x{byte:02x}")).concat();
            from_pattern(pattern.as_bytes(), "").unwrap()
        };
        let rules = Vec::from_iter(strings.iter().map(rule));
        let image = compile(&rules, &Options::default()).unwrap().image;
        let grams = Grams::new(&image.heads[0].beginnings, Kernel::Scalar).unwrap();
        let mut data: Vec<u8> = (0..100_000).map(|_| rng.u8(..)).collect();
        let planted = (0..data.len()).step_by(1001);
        for (at, string) in planted.clone().zip(&strings) {
            data[at..][..8].copy_from_slice(string);
        }
        let mut places = Vec::new();
        grams.look_up(Kernel::Scalar, &data, &mut places).unwrap();
        assert!(planted.into_iter().all(|at| places.contains(&(at as u32))));
        assert!(places.len() < 150, "{}", places.len());
    }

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
        let grams = Grams::new(&entries, Kernel::Scalar).unwrap();
        // The first lets so much through that the hashes have to do the work.
        let sieves = [&[[ByteSet::ALL; MAX_STRIDE]], &entries[..]]
            .map(|it| buckets::merge(it, Kernel::Scalar));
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
                .sift(Kernel::Scalar, sieve, &data, &mut places, (16, false))
                .is_none()
            {
                continue;
            }
            sifted += 1;
            assert!(places.is_sorted() && places.len() < 24, "{places:?}");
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
