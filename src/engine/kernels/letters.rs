//! A sieve over an alphabet of 63 letters, so that the lookup for each place is a single permute.
//!
//! Bytes that pass the same buckets in all places are one letter. While there are too many letters,
//! the rarest joins the one with which the least more traffic passes.

use super::BUCKETS;
use crate::byteset::set_bits;
use crate::image::MAX_STRIDE;
use crate::likelihood;

/// With `UNKNOWN`.
const LETTERS: usize = 64;
/// The letter of what lies past the end. It passes every bucket.
pub const UNKNOWN: u8 = LETTERS as u8 - 1;

/// For text and for random data.
type Chance = [f32; 2];

#[derive(Clone, Copy)]
pub struct Letters {
    /// For each place, the buckets that a letter passes.
    pub columns: [[u8; LETTERS]; MAX_STRIDE],
    /// The letter of each byte, by its `slot`.
    pub spellings: [[u8; 64]; 3],
}

/// Bytes that share a letter.
struct Group {
    /// Byte `place` has the buckets that any of them passes there.
    passes: u64,
    chance: Chance,
    slots: Vec<usize>,
}

/// Bytes from 0x80 on go by their low 6 bits, which saves a permute.
fn slot(byte: u8) -> usize {
    usize::from(if byte < 0x80 { byte } else { byte & 0xbf })
}

/// For each bit of `Group::passes`, the chance that its bucket passes in all other places.
fn exposures(groups: &[Group]) -> [Chance; 64] {
    let mut shares = [[0.0; 2]; 64];
    for group in groups {
        for bit in set_bits(group.passes) {
            shares[bit] = [0, 1].map(|kind| shares[bit][kind] + group.chance[kind]);
        }
    }
    std::array::from_fn(|bit| {
        let places = (bit % BUCKETS..BUCKETS * MAX_STRIDE).step_by(BUCKETS);
        let others = places.filter(|&other| other != bit);
        [0, 1].map(|kind| others.clone().map(|other| shares[other][kind]).product())
    })
}

/// Groups that pass the same become one.
fn groups(exact: &[[u8; 256]; MAX_STRIDE]) -> Vec<Group> {
    let mut all: Vec<_> = (0..=slot(u8::MAX)).map(Group::of).collect();
    for byte in 0..=u8::MAX {
        let group = &mut all[slot(byte)];
        let passes = exact.iter().rev().map(|column| column[usize::from(byte)]);
        group.passes |= passes.fold(0, |all, own| all << BUCKETS | u64::from(own));
        group.chance[0] += likelihood::of_byte(byte);
        group.chance[1] += 1.0 / 256.0;
    }
    all.sort_by_key(|group| group.passes);
    all.dedup_by(|later, kept| {
        let is_same = later.passes == kept.passes;
        if is_same {
            kept.absorb(later);
        }
        is_same
    });
    all
}

impl Group {
    fn of(slot: usize) -> Self {
        Self {
            passes: 0,
            chance: [0.0; 2],
            slots: vec![slot],
        }
    }

    fn absorb(&mut self, other: &Self) {
        self.passes |= other.passes;
        self.chance = [0, 1].map(|kind| self.chance[kind] + other.chance[kind]);
        self.slots.extend(&other.slots);
    }

    /// How much more traffic passes once its bytes pass as the other's do.
    fn loss(&self, other: &Self, exposures: &[Chance; 64]) -> f32 {
        let gained = set_bits(other.passes & !self.passes).map(|bit| exposures[bit]);
        gained
            .map(|[text, noise]| self.chance[0] * text + self.chance[1] * noise)
            .sum()
    }
}

impl Letters {
    /// `exact` has the buckets that each byte passes in each place.
    pub fn new(exact: &[[u8; 256]; MAX_STRIDE]) -> Self {
        let mut groups = groups(exact);
        let exposures = exposures(&groups);
        while groups.len() > usize::from(UNKNOWN) {
            let weight = |group: &Group| group.chance[0] + group.chance[1];
            groups.sort_by(|a, b| weight(b).total_cmp(&weight(a)));
            let Some(rarest) = groups.pop() else { break };
            let loss = |it: &Group| it.loss(&rarest, &exposures) + rarest.loss(it, &exposures);
            let losses = groups.iter_mut().map(|group| (loss(group), group));
            if let Some((_, nearest)) = losses.min_by(|a, b| a.0.total_cmp(&b.0)) {
                nearest.absorb(&rarest);
            }
        }
        let mut spellings = [[0; _]; _];
        for (group, letter) in groups.iter().zip(0..) {
            for &slot in &group.slots {
                spellings.as_flattened_mut()[slot] = letter;
            }
        }
        let passes = |letter: usize| groups.get(letter).map_or(u64::MAX, |group| group.passes);
        Self {
            columns: std::array::from_fn(|place| {
                std::array::from_fn(|letter| passes(letter).to_le_bytes()[place])
            }),
            spellings,
        }
    }

    /// The buckets that a byte passes in a place.
    pub fn passes(&self, place: usize, byte: u8) -> u8 {
        self.columns[place][usize::from(self.spellings.as_flattened()[slot(byte)])]
    }
}

#[cfg(test)]
mod tests {
    use std::ops::RangeInclusive;

    use super::super::tables::noise;
    use super::*;

    const TWICE_IN_EACH_PLACE: f32 = (1 << MAX_STRIDE) as f32;

    /// How many times as much random data passes the letters as passes buckets of words.
    fn blur(rng: &mut fastrand::Rng, bytes: RangeInclusive<u8>) -> f32 {
        let mut exact = [[0; 256]; MAX_STRIDE];
        for word in 0..5 * BUCKETS {
            for column in &mut exact {
                column[usize::from(rng.u8(bytes.clone()))] |= 1 << (word % BUCKETS);
            }
        }
        let letters = Letters::new(&exact);
        for (place, column) in exact.iter().enumerate() {
            assert_eq!(letters.columns[place][usize::from(UNKNOWN)], u8::MAX);
            for (&own, byte) in column.iter().zip(0..=u8::MAX) {
                assert_eq!(own & !letters.passes(place, byte), 0, "{byte} at {place}");
            }
        }
        let spelled = noise(|place, byte| letters.passes(place, byte));
        spelled[MAX_STRIDE - 1]
            / noise(|place, byte| exact[place][usize::from(byte)])[MAX_STRIDE - 1]
    }

    #[test]
    fn letters_pass_all_that_their_bytes_do_and_more_only_for_want_of_letters() {
        for seed in 0..20 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            assert_eq!(blur(rng, 1..=UNKNOWN - 1), 1.0, "seed {seed}");
            let printable = blur(rng, b' '..=b'~');
            assert!(
                printable > 1.0 && printable < TWICE_IN_EACH_PLACE,
                "seed {seed}: {printable}"
            );
            assert!(blur(rng, 0..=u8::MAX) > printable, "seed {seed}");
        }
    }
}
