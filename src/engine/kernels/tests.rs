//! Every operation of every kernel that this CPU runs, against a plain model.

use fastrand::Rng;

use super::tables::Buckets;
use super::{Candidates, Finder, Hashed, Kernel, Lookahead, MARKS, Sieve};
use crate::byteset::ByteSet;
use crate::image::{MAX_STRIDE, Probe};

/// The lanes of the widest vector.
const WIDEST: usize = 64;

fn kernels() -> impl Iterator<Item = Kernel> {
    [
        Some(Kernel::Scalar),
        Kernel::avx2(),
        Kernel::avx512(),
        Kernel::neon(),
    ]
    .into_iter()
    .flatten()
}

/// All up to three vectors, and those around the ends of the sift's bursts.
fn lengths() -> impl Iterator<Item = usize> {
    let around = |end: usize| end - 2..end + MAX_STRIDE + 2;
    let ends = [1024, 1024 + 32, 2048, 2048 + 64, 4096];
    (0..=3 * WIDEST + MAX_STRIDE).chain(ends.into_iter().flat_map(around))
}

fn noise(rng: &mut Rng, length: usize) -> Vec<u8> {
    (0..length).map(|_| rng.u8(..)).collect()
}

fn member(rng: &mut Rng, class: &ByteSet) -> Option<u8> {
    class.iter().nth(rng.usize(..class.len().max(1)))
}

/// `most` bytes or fewer, at least one, and often those at which a table's halves end.
fn class(rng: &mut Rng, most: usize) -> ByteSet {
    (0..rng.usize(1..=most))
        .map(|_| match rng.u8(..8) {
            0 => [0, 0x7f, 0x80, 0xff][rng.usize(..4)],
            _ => rng.u8(..),
        })
        .collect()
}

/// From literals, which suit every table, to scattered classes, which suit only the exact ones.
/// Leading places that pass everything make the sift's first step look at more of them.
fn buckets(rng: &mut Rng, seed: usize) -> Buckets {
    let (most, open) = ([1, 3, 12, 100][seed % 4], seed / 4 % 5);
    let (used, end) = (rng.usize(1..=8), rng.usize(open + 2..=MAX_STRIDE));
    let allowed = ByteSet::range(0..=if rng.bool() { 0x7f } else { 0xff });
    std::array::from_fn(|bucket| {
        std::array::from_fn(|place| match bucket < used {
            false => ByteSet::EMPTY,
            true if !(open..end).contains(&place) => ByteSet::ALL,
            true => class(rng, most) & allowed | ByteSet::single(rng.u8(..0x80)),
        })
    })
}

/// Writes a match of some bucket at the start of `data`, as far as it goes.
fn plant(rng: &mut Rng, buckets: &Buckets, data: &mut [u8]) {
    let used = buckets.partition_point(|bucket| !bucket[0].is_empty());
    for (byte, class) in data.iter_mut().zip(&buckets[rng.usize(..used)]) {
        *byte = member(rng, class).unwrap();
    }
}

/// `class`, and the bytes that tables by nibble cannot tell from its members.
fn blurred(class: ByteSet) -> ByteSet {
    let by_nibbles = |&byte: &u8| {
        class.iter().any(|other| other & 15 == byte & 15)
            && class.iter().any(|other| other >> 4 == byte >> 4)
    };
    (0..=255).filter(by_nibbles).collect()
}

/// A kernel with a sieve, and the buckets as it sees them.
struct Way {
    kernel: Kernel,
    sieve: Sieve,
    seen: Buckets,
    lists_all_seen: bool,
}

/// Each kernel, and AVX-512 both with letters and without.
fn ways(exact: Buckets) -> Vec<Way> {
    let mut ways = Vec::new();
    for kernel in kernels() {
        let way = |seen, lists_all_seen| Way {
            kernel,
            sieve: Sieve::new(&exact),
            seen,
            lists_all_seen,
        };
        match kernel {
            Kernel::Scalar => ways.push(way(exact, true)),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512(_) => {
                let mut plain = way(exact, true);
                let letters = plain.sieve.letters.take();
                ways.extend(letters.map(|(_, it)| way(spelled(&it.tables), true)));
                ways.push(plain);
            }
            _ => ways.push(way(exact.map(|bucket| bucket.map(blurred)), false)),
        }
    }
    ways
}

#[cfg(target_arch = "x86_64")]
fn spelled(letters: &super::letters::Letters) -> Buckets {
    std::array::from_fn(|bucket| {
        std::array::from_fn(|place| {
            let passes = |&byte: &u8| letters.passes(place, byte) >> bucket & 1 == 1;
            (0..=255).filter(passes).collect()
        })
    })
}

fn matching_places(buckets: &[[ByteSet; MAX_STRIDE]], data: &[u8]) -> Vec<u32> {
    let matches = |at: usize| {
        buckets.iter().any(|bucket| {
            let mut pairs = bucket.iter().zip(&data[at..]);
            pairs.all(|(class, &byte)| class.contains(byte))
        })
    };
    let places = (0..data.len()).filter(|&at| matches(at));
    places.map(|at| at as u32).collect()
}

struct Sifting {
    seed: usize,
    exact: Buckets,
    ways: Vec<Way>,
}

impl Sifting {
    fn new(rng: &mut Rng, seed: usize) -> Self {
        let exact = buckets(rng, seed);
        let ways = ways(exact);
        Self { seed, exact, ways }
    }

    /// Returns how many matches every kernel listed, or `None` if some kernel gave up.
    fn check(&self, data: &[u8], spacing: usize) -> Option<usize> {
        /// What other payloads have left in the list stays there, and does not count.
        const EARLIER: [u32; 5] = [u32::MAX; 5];
        let needed = matching_places(&self.exact, data);
        let is_subset =
            |some: &[u32], all: &[u32]| some.iter().all(|place| all.binary_search(place).is_ok());
        let most_by = |place: usize| Candidates::FREE + place / spacing;
        let mut listed = Some(needed.len());
        for (index, way) in self.ways.iter().enumerate() {
            let case = (index, way.kernel, self.seed, data.len(), spacing);
            let allowed = matching_places(&way.seen, data);
            let mut places = EARLIER.to_vec();
            let mut found = Candidates::new(&mut places, spacing);
            let outcome = way.kernel.sift(&way.sieve, data, &mut found);
            let places = places.strip_prefix(&EARLIER).unwrap();
            assert!(places.is_sorted_by(|a, b| a < b), "{case:?}: {places:?}");
            assert!(is_subset(places, &allowed), "{case:?}: {places:?}");
            if outcome.is_none() {
                let last = *places.last().unwrap() as usize;
                let is_thick = places.len() > most_by(last.saturating_sub(WIDEST));
                assert!(is_thick, "{case:?} gave up on {places:?}");
                listed = None;
                continue;
            }
            assert!(
                is_subset(&needed, places),
                "{case:?}: {needed:?} {places:?}"
            );
            assert!(places.len() <= most_by(data.len() + 1), "{case:?} went on");
            if way.lists_all_seen {
                assert_eq!(places, allowed, "{case:?}");
            }
        }
        listed
    }
}

#[test]
#[cfg(target_arch = "aarch64")]
fn neon_is_among_the_kernels() {
    assert!(kernels().any(|kernel| matches!(kernel, Kernel::Neon(_))));
}

#[test]
fn sift_lists_every_match_unless_they_come_too_thick() {
    let (mut listed, mut given_up, mut by_nibbles) = (0, 0, 0);
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed as u64);
        let sifting = Sifting::new(&mut rng, seed);
        by_nibbles += usize::from(sifting.ways[0].sieve.nibbles.usable);
        for length in lengths() {
            let mut data = noise(&mut rng, length);
            for _ in 0..rng.usize(..=length.min(3 + length / 16)) {
                let at = rng.usize(..length);
                plant(&mut rng, &sifting.exact, &mut data[at..]);
            }
            match sifting.check(&data, 1 << rng.u8(..7)) {
                Some(matches) => listed += matches,
                None => given_up += 1,
            }
        }
    }
    assert!(listed > 10_000 && given_up > 100, "{listed} {given_up}");
    assert!((10..40).contains(&by_nibbles), "{by_nibbles}");
}

#[test]
fn sift_lists_a_match_at_each_place_of_each_short_length() {
    for seed in 0..3 {
        let mut rng = Rng::with_seed(seed as u64);
        let sifting = Sifting::new(&mut rng, seed);
        let (mut cases, mut listed) = (0, 0);
        for length in 0..=2 * WIDEST + MAX_STRIDE {
            for at in 0..length {
                let mut data = noise(&mut rng, length);
                plant(&mut rng, &sifting.exact, &mut data[at..]);
                cases += 1;
                listed += usize::from(sifting.check(&data, 1).is_some());
            }
        }
        assert!(listed > cases * 9 / 10, "seed {seed}: {listed} of {cases}");
    }
}

#[test]
fn look_up_lists_every_odd_place_of_a_string_and_few_others() {
    // Copies make the table larger, and no fuller: these give the smallest and the largest.
    [1, 10_000].into_iter().for_each(assert_looks_up);
}

fn assert_looks_up(copies: usize) {
    let (mut matches, mut others) = (0, 0);
    for (width, seed) in Hashed::LENGTHS.cycle().zip(0..9) {
        let mut rng = Rng::with_seed(seed);
        let words: Vec<_> = (0..20).map(|_| rng.u64(..).to_le_bytes()).collect();
        let strings = Vec::from_iter(words.iter().copied().map(u64::from_le_bytes));
        let strings = Hashed::new(width, &strings.repeat(copies));
        let is_string = |bytes: &[u8]| {
            let mut strings = words.iter().map(|word| &word[..width]);
            strings.any(|string| string.eq_ignore_ascii_case(bytes))
        };
        for length in lengths() {
            let mut data = noise(&mut rng, length);
            if let Some(last) = length.checked_sub(width) {
                let anywhere: Vec<_> = (0..length / 8).map(|_| rng.usize(..=last)).collect();
                for at in anywhere.into_iter().chain([last]) {
                    let planted = &mut data[at..][..width];
                    planted.copy_from_slice(&words[rng.usize(..words.len())][..width]);
                    planted[..rng.usize(..=width)].make_ascii_uppercase();
                }
            }
            let listed = |kernel: Kernel| {
                let mut places = Vec::new();
                kernel.look_up(&strings, &data, &mut places);
                places
            };
            let (places, case) = (listed(Kernel::Scalar), (seed, length));
            assert!(places.is_sorted_by(|a, b| a < b), "{case:?}: {places:?}");
            others += places.len();
            for (bytes, at) in data.windows(width).zip(0..).skip(1).step_by(2) {
                if is_string(bytes) {
                    assert!(places.contains(&at), "{case:?}: {at} in {places:?}");
                    (matches, others) = (matches + 1, others - 1);
                }
            }
            for kernel in kernels() {
                assert_eq!(listed(kernel), places, "{kernel:?}: {case:?}");
            }
        }
    }
    assert!(
        matches > 10_000 && others < matches / 10,
        "{matches} {others}"
    );
}

fn check_find(set: ByteSet, data: &[u8]) {
    let (finder, first) = (
        Finder::new(set),
        data.iter().position(|&byte| set.contains(byte)),
    );
    for kernel in kernels() {
        let found = kernel.find(&finder, data);
        assert_eq!(found, first, "{kernel:?}: {set:?} in {data:?}");
    }
}

#[test]
fn find_tells_every_byte_from_every_other() {
    let mut rng = Rng::with_seed(0);
    for byte in 0..=255 {
        let mut data: Vec<u8> = (0..=255).filter(|&other| other != byte).collect();
        rng.shuffle(&mut data);
        data.push(byte);
        check_find(ByteSet::single(byte), &data);
        let mut data = vec![byte; rng.usize(..2 * WIDEST)];
        data.push(byte ^ 1 << rng.u8(..8));
        check_find(!ByteSet::single(byte), &data);
    }
}

#[test]
fn find_gives_the_first_member_at_each_place_of_each_length() {
    let mut rng = Rng::with_seed(0);
    for length in lengths() {
        let set = class(&mut rng, [2, 20, 200][length % 3]);
        let mut data: Vec<u8> = (0..length)
            .map(|_| member(&mut rng, &!set).unwrap())
            .collect();
        for set in [set, ByteSet::EMPTY, ByteSet::ALL] {
            check_find(set, &data);
        }
        for at in (0..length).rev().take(3 * WIDEST + MAX_STRIDE) {
            data[at] = member(&mut rng, &set).unwrap();
            check_find(set, &data);
        }
    }
}

#[test]
fn probes_give_the_places_that_pass() {
    let (mut past_a_vector, mut nowhere) = (0, 0);
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let farthest = [3, 40, u8::MAX][seed as usize % 3];
        let probes: Vec<_> = (0..seed % 5)
            .map(|_| Probe {
                offset: rng.u8(..=farthest),
                class: class(&mut rng, 4 * (seed as usize % 5).pow(3)),
            })
            .collect();
        let lookahead = Lookahead::new(&probes);
        for length in lengths() {
            let data = noise(&mut rng, length);
            let passes = |&at: &usize| {
                probes.iter().all(|probe| {
                    let at = at + usize::from(probe.offset);
                    at >= length || probe.class.contains(data[at])
                })
            };
            let (first, from) = ((0..length).find(passes), rng.usize(..=length));
            let given = [rng.u64(..), 0, u64::MAX];
            let wanted = std::array::from_fn(|index| {
                let bits = (0..64).filter(|bit| passes(&(from + 64 * index + bit)));
                given[index] & bits.map(|bit| 1 << bit).sum::<u64>()
            });
            for kernel in kernels() {
                let mut words = given;
                kernel.keep_passing(&lookahead, &data, from, &mut words);
                assert_eq!(words, wanted, "{kernel:?}, seed {seed}: from {from}");
            }
            past_a_vector += usize::from(first >= Some(WIDEST));
            nowhere += usize::from(first.is_none());
            let around_first = first.into_iter().flat_map(|first| [first, first + 1]);
            for places in around_first.chain([length, rng.usize(..=length)]) {
                for kernel in kernels() {
                    assert_eq!(
                        kernel.seek(&lookahead, &data, places),
                        first.filter(|&first| first < places),
                        "{kernel:?}, seed {seed}: {places} places of {length}"
                    );
                }
            }
        }
    }
    assert!(past_a_vector > 500, "{past_a_vector}");
    assert!(nowhere > 100, "{nowhere}");
}

#[test]
fn at_least_marks_each_late_state() {
    let mut rng = Rng::with_seed(0);
    let edges = [0, 1, 0xff, 0x100, 0x7fff, 0x8000, 0x8001, u16::MAX];
    for first in edges.into_iter().chain((0..=u16::MAX).step_by(997)) {
        for words in 0..5 {
            let mut state = |_| match rng.u8(..3) {
                0 => first.wrapping_add_signed(rng.i16(-1..=1)),
                1 => rng.choice(edges).unwrap(),
                _ => rng.u16(..),
            };
            let states: Vec<[u16; MARKS]> = (0..words)
                .map(|_| std::array::from_fn(&mut state))
                .collect();
            let late = |states: &[u16; MARKS]| {
                let bits = (0..MARKS).map(|bit| u64::from(states[bit] >= first) << bit);
                bits.sum::<u64>()
            };
            // One word too many, which has to stay as it is.
            let stale = rng.u64(..);
            let expected: Vec<_> = states.iter().map(late).chain([stale]).collect();
            for kernel in kernels() {
                let mut marks = vec![stale; words + 1];
                kernel.at_least(first, &states, &mut marks);
                assert_eq!(marks, expected, "{kernel:?}: {first} in {states:?}");
            }
        }
    }
}

#[test]
fn a_sieve_refined_by_its_entries_lists_every_match_and_few_others() {
    let (mut matches, mut others, mut bytes, mut kinds) = (0, 0, 0, [0; 3]);
    for seed in 0..24 {
        let mut rng = Rng::with_seed(seed);
        let alphabet = [ByteSet::range(b'0'..=b'z'), ByteSet::ALL][seed as usize % 2];
        let shortest = [2, 4, 6][seed as usize % 3];
        let entry = |_| {
            let (first, length) = (
                usize::from(rng.u8(..8) == 0),
                rng.usize(shortest..=MAX_STRIDE),
            );
            std::array::from_fn(|place| match (first..first + length).contains(&place) {
                true => (0..2).filter_map(|_| member(&mut rng, &alphabet)).collect(),
                false => ByteSet::ALL,
            })
        };
        let mut entries: Vec<[ByteSet; MAX_STRIDE]> = (0..64).map(entry).collect();
        entries.sort_by_key(|entry| entry.iter().filter(|it| **it == ByteSet::ALL).count());
        let homed: Vec<_> = entries.iter().zip((0..).map(|at| at / 8)).collect();
        let buckets: Buckets = std::array::from_fn(|bucket| {
            let union = |place: usize| {
                entries[8 * bucket..][..8]
                    .iter()
                    .fold(ByteSet::EMPTY, |all, it| all | it[place])
            };
            std::array::from_fn(union)
        });
        let kernel = Kernel::avx2().unwrap_or(Kernel::Scalar);
        let sieve = Sieve::new(&buckets).refined(kernel, &homed);
        kinds[refinements(&sieve)] += 1;
        for length in (1..140)
            .chain(1975..2025)
            .chain(3950..4000)
            .filter(|it| it % 3 == seed as usize / 8)
        {
            let mut data = noise(&mut rng, length);
            let near_an_end =
                [0, length.saturating_sub(8), 1972, 3950].map(|at| at + rng.usize(..12));
            let anywhere: Vec<_> = (0..[2, length / 8][length % 2])
                .map(|_| rng.usize(..length))
                .collect();
            for at in anywhere.into_iter().chain(near_an_end) {
                for (byte, class) in data.iter_mut().skip(at).zip(&entries[rng.usize(..64)]) {
                    *byte = member(&mut rng, class).unwrap();
                }
            }
            let mut places = Vec::new();
            if kernel
                .sift(&sieve, &data, &mut Candidates::new(&mut places, 1))
                .is_none()
            {
                continue;
            }
            assert!(places.is_sorted_by(|a, b| a < b) && places.last() < Some(&(length as u32)));
            let needed = matching_places(&entries, &data);
            let missed = needed
                .iter()
                .find(|place| places.binary_search(place).is_err());
            assert_eq!(missed, None, "seed {seed}, length {length}");
            (matches, others, bytes) = (
                matches + needed.len(),
                others + places.len() - needed.len(),
                bytes + length,
            );
        }
    }
    assert!(
        matches > 10_000 && others < bytes / 20,
        "{matches} {others} {bytes}"
    );
    assert!(
        Kernel::avx2().is_none() || kinds[1] > 2 && kinds[2] > 2,
        "{kinds:?}"
    );
}

/// How many of pairs and alphabets it has.
fn refinements(_sieve: &Sieve) -> usize {
    #[cfg(target_arch = "x86_64")]
    if let Some(pairs) = &_sieve.pairs {
        return 1 + usize::from(pairs.alphabets.is_some());
    }
    0
}
