//! Working sets over all keys, rules or tails, that cost only as much as a stream puts in them.

/// A set of numbers, as a stream keeps it: the 32-bit words that are not zero, with their indexes.
pub type SparseBits = smallvec::SmallVec<[(u32, u32); 3]>;

/// `bit` is best no lower than those before it.
pub fn add(sparse: &mut SparseBits, bit: u32) {
    match sparse.last_mut() {
        Some((index, bits)) if *index == bit / 32 => *bits |= 1 << (bit % 32),
        _ => sparse.push((bit / 32, 1 << (bit % 32))),
    }
}

pub struct Bits {
    words: Vec<u32>,
    used: Vec<u32>,
    /// Whether it has gained single bits since it was last emptied.
    has_grown: bool,
}

impl Bits {
    pub fn new(size: usize) -> Self {
        Self {
            words: vec![0; size / 32 + 2],
            used: Vec::new(),
            has_grown: false,
        }
    }

    #[inline]
    pub fn contains(&self, bit: u32) -> bool {
        self.words[bit as usize / 32] >> (bit % 32) & 1 == 1
    }

    #[inline]
    pub fn meets(&self, sparse: &SparseBits) -> bool {
        (sparse.iter()).any(|&(index, bits)| self.words[index as usize] & bits != 0)
    }

    /// The 32 bits from `bit` on.
    #[inline]
    pub fn from(&self, bit: u32) -> u32 {
        let pair = &self.words[bit as usize / 32..][..2];
        ((u64::from(pair[0]) | u64::from(pair[1]) << 32) >> (bit % 32)) as u32
    }

    #[inline]
    pub fn insert(&mut self, bit: u32) {
        self.has_grown = true;
        self.merge(bit / 32, 1 << (bit % 32));
    }

    #[inline]
    fn merge(&mut self, index: u32, bits: u32) {
        let word = &mut self.words[index as usize];
        if *word == 0 {
            self.used.push(index);
        }
        *word |= bits;
    }

    #[inline]
    pub fn load(&mut self, sparse: &SparseBits) {
        sparse
            .iter()
            .for_each(|&(index, bits)| self.merge(index, bits));
    }

    /// Brings `sparse`, which it was loaded from, up to date, and empties this set.
    #[inline]
    pub fn unload(&mut self, sparse: &mut SparseBits) {
        if self.has_grown {
            sparse.clear();
            for &index in &self.used {
                sparse.push((index, self.words[index as usize]));
            }
        }
        self.clear();
    }

    #[inline]
    pub fn clear(&mut self) {
        self.has_grown = false;
        self.used
            .drain(..)
            .for_each(|index| self.words[index as usize] = 0);
    }
}

/// A map from small numbers, in order of insertion.
pub struct Slots<T> {
    places: Vec<u32>,
    items: Vec<(u32, T)>,
}

impl<T> Slots<T> {
    const ABSENT: u32 = u32::MAX;

    pub fn new(size: usize) -> Self {
        Self {
            places: vec![Self::ABSENT; size],
            items: Vec::new(),
        }
    }

    /// How many came before it.
    #[inline]
    pub fn place_of(&self, id: u32) -> Option<usize> {
        let place = self.places[id as usize];
        (place != Self::ABSENT).then_some(place as usize)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.items.len()
    }

    #[inline]
    pub fn id_at(&self, place: usize) -> Option<u32> {
        self.items.get(place).map(|item| item.0)
    }

    #[inline]
    pub fn get_or_insert_with(&mut self, id: u32, make: impl FnOnce() -> T) -> &mut T {
        let place = &mut self.places[id as usize];
        if *place == Self::ABSENT {
            *place = self.items.len() as u32;
            self.items.push((id, make()));
        }
        &mut self.items[*place as usize].1
    }

    #[inline]
    pub fn drain(&mut self) -> impl Iterator<Item = (u32, T)> {
        self.items
            .iter()
            .for_each(|item| self.places[item.0 as usize] = Self::ABSENT);
        self.items.drain(..)
    }
}
