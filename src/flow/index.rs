//! From a key's hash to its flow's place: open addressing with linear probing, at most half full.

use std::hint::select_unpredictable;

use crate::cpu_cache::{prefer_huge_pages, prefetch};

#[derive(Clone, Copy)]
#[repr(align(8))]
struct Slot {
    hash: u32,
    place: u32,
}

const VACANT: Slot = Slot {
    hash: 0,
    place: u32::MAX,
};

pub struct Index {
    /// A power of two of them.
    slots: Vec<Slot>,
    len: usize,
}

impl Index {
    /// Between two and four slots, as the index fills and doubles.
    pub const BYTES_PER_FLOW: usize = 4 * size_of::<Slot>();

    pub fn new() -> Self {
        Self {
            slots: vec![VACANT; 1024],
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn prefetch(&self, hash: u32) {
        prefetch(&self.slots[self.wrap(hash as usize)]);
    }

    /// As `find` for any place, but nearly always without a branch that depends on the slots.
    #[inline]
    pub fn guess(&self, hash: u32) -> u32 {
        let [first, second] = [0, 1].map(|step| self.slots[self.wrap(hash as usize + step)]);
        let slot = select_unpredictable(first.hash == hash, first, second);
        if slot.hash == hash {
            return slot.place;
        }
        self.slots[self.probe(hash, |slot| slot.hash == hash)].place
    }

    /// The first place with this hash that `is_it`.
    #[inline]
    pub fn find(&self, hash: u32, is_it: impl Fn(u32) -> bool) -> Option<u32> {
        let slot = self.slots[self.probe(hash, |slot| slot.hash == hash && is_it(slot.place))];
        (slot.place != VACANT.place).then_some(slot.place)
    }

    pub fn insert(&mut self, hash: u32, place: u32) {
        self.len += 1;
        if self.len * 2 > self.slots.len() {
            let mut doubled = Vec::with_capacity(self.slots.len() * 2);
            prefer_huge_pages(&doubled);
            doubled.resize(self.slots.len() * 2, VACANT);
            let old = std::mem::replace(&mut self.slots, doubled);
            old.into_iter()
                .filter(|slot| slot.place != VACANT.place)
                .for_each(|slot| self.put(slot));
        }
        self.put(Slot { hash, place });
    }

    /// Closes the gap by moving later slots back, so that no tombstones build up.
    pub fn remove(&mut self, hash: u32, place: u32) {
        let mut gap = self.probe(hash, |slot| slot.place == place);
        let mut at = self.wrap(gap + 1);
        while self.slots[at].place != VACANT.place {
            let from_home = self.wrap(at.wrapping_sub(self.slots[at].hash as usize));
            if from_home >= self.wrap(at.wrapping_sub(gap)) {
                self.slots[gap] = self.slots[at];
                gap = at;
            }
            at = self.wrap(at + 1);
        }
        self.slots[gap] = VACANT;
        self.len -= 1;
    }

    fn put(&mut self, slot: Slot) {
        let at = self.probe(slot.hash, |_| false);
        self.slots[at] = slot;
    }

    /// The first slot from the hash's own that is vacant or `wanted`.
    #[inline]
    fn probe(&self, hash: u32, wanted: impl Fn(Slot) -> bool) -> usize {
        let mut at = self.wrap(hash as usize);
        while self.slots[at].place != VACANT.place && !wanted(self.slots[at]) {
            at = self.wrap(at + 1);
        }
        at
    }

    #[inline]
    fn wrap(&self, at: usize) -> usize {
        at & (self.slots.len() - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
