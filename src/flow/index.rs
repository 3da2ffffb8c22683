//! From a key's hash to its flow's place: open addressing with linear probing, at most half full.
//!
//! Probes begin at the start of a cache line, so that all but one flow in a hundred are found in it.

use crate::cpu_cache::{prefer_huge_pages, prefetch};

#[derive(Clone, Copy)]
struct Slot {
    hash: u32,
    place: u32,
}

const VACANT: Slot = Slot {
    hash: 0,
    place: u32::MAX,
};

const SLOTS_PER_LINE: usize = 8;

/// Its hashes lie side by side, to be compared at once.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Line {
    hashes: [u32; SLOTS_PER_LINE],
    places: [u32; SLOTS_PER_LINE],
}

fn vacant_lines(count: usize) -> Vec<Line> {
    let mut lines = Vec::with_capacity(count);
    prefer_huge_pages(&lines);
    let (hashes, places) = ([VACANT.hash; _], [VACANT.place; _]);
    lines.resize(count, Line { hashes, places });
    lines
}

pub struct Index {
    /// A power of two of them.
    lines: Vec<Line>,
    len: usize,
}

impl Index {
    /// Between two and four slots, as the index fills and doubles.
    pub const BYTES_PER_FLOW: usize = 4 * size_of::<Slot>();

    pub fn new() -> Self {
        Self {
            lines: vacant_lines(128),
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn prefetch(&self, hash: u32) {
        prefetch(self.line(hash));
    }

    /// Most likely what `find` would give, and nearly always without a branch that depends on the slots.
    #[inline(always)]
    pub fn guess(&self, hash: u32) -> u32 {
        let Line { hashes, places } = self.line(hash);
        let if_equal = |at: usize| places[at] | u32::from(hashes[at] != hash).wrapping_neg();
        let place = (0..SLOTS_PER_LINE).fold(VACANT.place, |all, at| all & if_equal(at));
        if (place != VACANT.place) | (places[SLOTS_PER_LINE - 1] == VACANT.place) {
            return place;
        }
        self.find(hash, |_| true).unwrap_or(VACANT.place)
    }

    /// The first place with this hash that `is_it`.
    #[inline]
    pub fn find(&self, hash: u32, is_it: impl Fn(u32) -> bool) -> Option<u32> {
        let slot = self.slot(self.probe(hash, |slot| slot.hash == hash && is_it(slot.place)));
        (slot.place != VACANT.place).then_some(slot.place)
    }

    pub fn insert(&mut self, hash: u32, place: u32) {
        self.len += 1;
        if self.len * 2 > self.lines.len() * SLOTS_PER_LINE {
            let doubled = vacant_lines(self.lines.len() * 2);
            for line in std::mem::replace(&mut self.lines, doubled) {
                let slots = line.hashes.into_iter().zip(line.places);
                for (hash, place) in slots.take_while(|&(_, place)| place != VACANT.place) {
                    self.put(Slot { hash, place });
                }
            }
        }
        self.put(Slot { hash, place });
    }

    /// Closes the gap by moving later slots back, so that no tombstones build up.
    pub fn remove(&mut self, hash: u32, place: u32) {
        let mut gap = self.probe(hash, |slot| slot.place == place);
        let mut at = self.wrap(gap + 1);
        while self.slot(at).place != VACANT.place {
            let from_home = self.wrap(at.wrapping_sub(self.home(self.slot(at).hash)));
            if from_home >= self.wrap(at.wrapping_sub(gap)) {
                self.set(gap, self.slot(at));
                gap = at;
            }
            at = self.wrap(at + 1);
        }
        self.set(gap, VACANT);
        self.len -= 1;
    }

    #[inline]
    fn put(&mut self, slot: Slot) {
        // A line fills from its start, so counting takes the place of a loop of unknown length.
        let taken = self.line(slot.hash).places.iter();
        let at = match taken.filter(|&&place| place != VACANT.place).count() {
            SLOTS_PER_LINE => self.probe(slot.hash, |_| false),
            taken => self.home(slot.hash) + taken,
        };
        self.set(at, slot);
    }

    /// The first slot from the hash's own that is vacant or `wanted`.
    #[inline]
    fn probe(&self, hash: u32, wanted: impl Fn(Slot) -> bool) -> usize {
        let mut at = self.home(hash);
        while self.slot(at).place != VACANT.place && !wanted(self.slot(at)) {
            at = self.wrap(at + 1);
        }
        at
    }

    #[inline]
    fn slot(&self, at: usize) -> Slot {
        let (line, at) = (&self.lines[at / SLOTS_PER_LINE], at % SLOTS_PER_LINE);
        Slot {
            hash: line.hashes[at],
            place: line.places[at],
        }
    }

    #[inline]
    fn set(&mut self, at: usize, slot: Slot) {
        let (line, at) = (&mut self.lines[at / SLOTS_PER_LINE], at % SLOTS_PER_LINE);
        (line.hashes[at], line.places[at]) = (slot.hash, slot.place);
    }

    #[inline]
    fn line(&self, hash: u32) -> &Line {
        &self.lines[hash as usize & (self.lines.len() - 1)]
    }

    #[inline]
    fn home(&self, hash: u32) -> usize {
        (hash as usize & (self.lines.len() - 1)) * SLOTS_PER_LINE
    }

    #[inline]
    fn wrap(&self, at: usize) -> usize {
        at & (self.lines.len() * SLOTS_PER_LINE - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn guesses_right_while_no_two_hashes_are_equal() {
        // The first spreads over all lines, and the second fills a few and those behind them.
        for hash in [
            |place: u32| place.wrapping_mul(0x9e37_79b9),
            |place| place << 7,
        ] {
            let mut index = Index::new();
            (0..3000).for_each(|place| index.insert(hash(place), place));
            (0..3000)
                .step_by(3)
                .for_each(|place| index.remove(hash(place), place));
            for place in 0..3100 {
                let is_there = place < 3000 && place % 3 != 0;
                assert_eq!(
                    index.guess(hash(place)),
                    if is_there { place } else { VACANT.place }
                );
            }
        }
    }

    #[test]
    fn agrees_with_a_list_when_hashes_collide_and_wrap() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut index, mut list) = (Index::new(), Vec::new());
        for place in 0..4000 {
            let hash = random.u32(..300).wrapping_sub(150);
            index.insert(hash, place);
            list.push((hash, place));
            if random.bool() {
                let (hash, place) = list.swap_remove(random.usize(..list.len()));
                index.remove(hash, place);
                assert_eq!(index.find(hash, |found| found == place), None);
            }
        }
        assert_eq!(index.len(), list.len());
        for (hash, place) in list {
            assert_eq!(index.find(hash, |found| found == place), Some(place));
        }
    }
}
