//! Bloom filters small enough for byte permutes, which test 64 places at once with no gather.
//!
//! There is one each for grams of 2, 4 and 8 bytes, case folded. A gram hashes to one bit of a
//! byte, and to a byte in each of several tables of 128. It passes if all of those have the bit.

/// The lengths of grams.
pub const GRAMS: [usize; 3] = [2, 4, 8];
pub(super) const FOLD: u8 = 0x20;
/// Elements of GF(256), by which a vector multiplies in one instruction.
pub(super) const FACTORS: [u8; 4] = [0x53, 0xb6, 0x6d, 0xd9];
/// A bank with this many grams passes about one place in a hundred.
const GRAMS_IN_BANK: usize = 640;
const FEW_EIGHTS: usize = 48;
const MOST_BANKS: usize = 8;

#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Table(pub [u8; 128]);

/// Most sets are small, and pay in cache misses for each table. So none is there without need.
#[derive(Default)]
pub struct Bloom {
    pub(super) twos: Option<Box<[Table; 2]>>,
    pub(super) fours: Option<Box<[Table; 3]>>,
    pub(super) few_eights: Option<Box<[Table; 2]>>,
    /// If those are many instead, each goes to one of these.
    pub(super) banks: Box<[Bank]>,
}

#[derive(Clone, Copy)]
pub(super) struct Bank {
    /// By `Hash::bit`: the bit of a gram that belongs here, else none.
    pub bits: Table,
    pub tables: [Table; 6],
}

/// What the hashes are made of: one byte, or a vector of them.
pub(super) trait Bytes: Copy {
    fn folded(self) -> Self;
    fn times(self, factor: u8) -> Self;
    fn xor(self, other: Self) -> Self;
    fn plus(self, other: Self) -> Self;
}

/// The way of a gram through its tables.
#[derive(Clone, Copy)]
pub(super) struct Hash<B> {
    /// Chooses the bit, and the bank.
    pub bit: B,
    index: B,
    step: B,
    growth: B,
}

impl<B: Bytes> Hash<B> {
    /// For each of `GRAMS`, from the 8 bytes at a place.
    #[inline(always)]
    pub fn of(bytes: [B; 8]) -> [Self; 3] {
        let [join, left, right, apart] = FACTORS;
        let pair = |at: usize| bytes[at].folded().times(join).xor(bytes[at + 1].folded());
        let mix = |one: B, other: B| (one.xor(other.times(left)), other.xor(one.times(right)));
        let (first, second) = (pair(0), bytes[1].folded());
        let ((a, b), (c, d)) = (mix(first, pair(2)), mix(pair(4), pair(6)));
        let far = d.times(apart);
        let hash = |bit, index, step, growth| Self {
            bit,
            index,
            step,
            growth,
        };
        [
            hash(bytes[0], first, second, second),
            hash(a.times(apart).xor(b), a, b, first),
            hash(b.plus(c), a.xor(c), b.xor(far), a.plus(d)),
        ]
    }

    /// For each table. Their low 7 bits choose the byte.
    #[inline(always)]
    pub fn indexes<const TABLES: usize>(mut self) -> [B; TABLES] {
        let mut indexes = [self.index; TABLES];
        for index in &mut indexes[1..] {
            (self.index, self.step) = (self.index.plus(self.step), self.step.plus(self.growth));
            *index = self.index;
        }
        indexes
    }
}

impl Bytes for u8 {
    fn folded(self) -> Self {
        self | FOLD
    }

    /// Modulo the polynomial of AES, as the instruction does.
    #[inline(always)]
    fn times(self, factor: u8) -> Self {
        let (mut product, mut power) = (0, factor);
        for bit in 0..8 {
            product ^= power * (self >> bit & 1);
            power = (power << 1) ^ (0x1b * (power >> 7));
        }
        product
    }

    fn xor(self, other: Self) -> Self {
        self ^ other
    }

    fn plus(self, other: Self) -> Self {
        self.wrapping_add(other)
    }
}

fn insert<const TABLES: usize>(tables: &mut [Table; TABLES], hash: Hash<u8>, bit: u8) {
    for (table, index) in tables.iter_mut().zip(hash.indexes::<TABLES>()) {
        table.0[usize::from(index & 127)] |= bit;
    }
}

fn insert_anywhere<const TABLES: usize>(tables: &mut Option<Box<[Table; TABLES]>>, hash: Hash<u8>) {
    let tables = tables.get_or_insert_with(|| Box::new([Table([0; _]); _]));
    insert(tables, hash, 1 << (hash.bit & 7));
}

impl Bloom {
    /// Each gram comes with its length, which is one of `GRAMS`, and has its first byte lowest.
    pub fn new(grams: &[(usize, u64)]) -> Self {
        let banks = match grams.iter().filter(|gram| gram.0 == 8).count() {
            ..=FEW_EIGHTS => 0,
            eights => eights.div_ceil(GRAMS_IN_BANK).min(MOST_BANKS),
        };
        let bank = |bank: usize| Bank {
            bits: Table(std::array::from_fn(|choice| {
                let lane = choice * 8 * banks / 128;
                u8::from(lane / 8 == bank) << (lane % 8)
            })),
            tables: [Table([0; _]); _],
        };
        let mut bloom = Self {
            banks: (0..banks).map(bank).collect(),
            ..Self::default()
        };
        for &(length, gram) in grams {
            let [two, four, eight] = Hash::of(gram.to_le_bytes());
            match length {
                2 => insert_anywhere(&mut bloom.twos, two),
                4 => insert_anywhere(&mut bloom.fours, four),
                _ if banks == 0 => insert_anywhere(&mut bloom.few_eights, eight),
                _ => bloom.banks.iter_mut().for_each(|bank| {
                    let bit = bank.bits.0[usize::from(eight.bit & 127)];
                    insert(&mut bank.tables, eight, bit)
                }),
            }
        }
        bloom
    }
}

/// Only x86-64 has a kernel for these filters.
#[cfg(not(target_arch = "x86_64"))]
#[derive(Clone, Copy)]
pub enum Gfni {}

#[cfg(not(target_arch = "x86_64"))]
impl Gfni {
    pub fn detect() -> Option<Self> {
        None
    }

    pub fn sift(self, _: &Bloom, _: (&[u8], u8), _: usize, _: impl FnMut(usize, &mut [u16])) {}
}
