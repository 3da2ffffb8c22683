//! Bloom filters small enough for byte permutes, which test 64 places at once with no gather.
//!
//! There is one each for grams of 2, 4 and 8 bytes, case folded. A gram hashes to one bit of a
//! byte, and to a byte in each of several tables of 128. It passes if all of those have the bit.

/// The lengths of grams.
pub const GRAMS: [usize; 3] = [2, 4, 8];
pub(super) const FOLD: u8 = 0x20;
/// Elements of GF(256), by which a vector multiplies in one instruction.
pub(super) const FACTORS: [u8; 3] = [0x53, 0xb6, 0x6d];
/// A bank with this many grams passes about one place in 700. Weeding more costs more than a bank does.
const GRAMS_IN_BANK: usize = 420;
const FEW_EIGHTS: usize = 96;
const MOST_BANKS: usize = 8;
/// Text is the bytes from this one to 0x7f.
pub(super) const FIRST_TEXT: i8 = b'\t' as i8;

#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Table(pub [u8; 128]);

/// Most sets are small, and pay in cache misses for each table. So none is there without need.
#[derive(Default)]
pub struct Bloom {
    pub(super) twos: Option<Box<[Table; 2]>>,
    pub(super) fours: Option<Box<[Table; 4]>>,
    pub(super) eights: Eights,
    /// Those that are not all text, if they take fewer banks. They suffice for a block that has no 8
    /// bytes of text in a row, as most of compressed or encrypted data has not.
    pub(super) binary_eights: Option<Eights>,
}

#[derive(Default)]
pub(super) struct Eights {
    pub few: Option<Box<[Table; 3]>>,
    /// If they are many instead, each goes to one of these.
    pub banks: Box<[Bank]>,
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
pub(super) struct Hash<B, const TABLES: usize> {
    /// Chooses the bit, and the bank.
    pub bit: B,
    /// Their low 7 bits choose the byte of each table.
    pub indexes: [B; TABLES],
}

/// The 4 bytes at a place, mixed. Those of one gram's second half are another's first.
#[derive(Clone, Copy)]
pub(super) struct Quad<B> {
    pub first: B,
    second: B,
    pair: B,
    /// Each depends on all 4.
    pub mixes: [B; 3],
}

impl<B: Bytes> Quad<B> {
    #[inline(always)]
    pub fn of(bytes: [B; 4]) -> Self {
        let [join, left, right] = FACTORS;
        let pair = |at: usize| bytes[at].folded().times(join).xor(bytes[at + 1].folded());
        let (pair, next) = (pair(0), pair(2));
        let (a, b) = (pair.xor(next.times(left)), next.xor(pair.times(right)));
        Self {
            first: bytes[0],
            second: bytes[1].folded(),
            pair,
            mixes: [a, b, a.plus(b)],
        }
    }

    #[inline(always)]
    pub fn two(self) -> Hash<B, 2> {
        Hash {
            bit: self.first,
            indexes: [self.pair, self.pair.plus(self.second)],
        }
    }

    #[inline(always)]
    pub fn four(self) -> Hash<B, 4> {
        let [a, b, sum] = self.mixes;
        Hash {
            bit: a.xor(self.first),
            indexes: [a, b, sum, b.plus(self.second)],
        }
    }

    /// With the `mixes` of the next 4 bytes. Each index is a single step from those, since a longer
    /// chain keeps the CPU from overlapping blocks.
    #[inline(always)]
    pub fn eight<const TABLES: usize>(self, [c, d, later]: [B; 3]) -> Hash<B, TABLES> {
        let [a, b, sum] = self.mixes;
        let all = [
            a.xor(d),
            b.plus(c),
            sum.xor(later),
            a.plus(later),
            sum.plus(d),
            b.xor(later),
        ];
        Hash {
            bit: sum.xor(c),
            indexes: std::array::from_fn(|table| all[table]),
        }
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

fn insert<const N: usize>(tables: &mut [Table; N], hash: Hash<u8, N>, bit: u8) {
    for (table, index) in tables.iter_mut().zip(hash.indexes) {
        table.0[usize::from(index & 127)] |= bit;
    }
}

fn insert_anywhere<const N: usize>(tables: &mut Option<Box<[Table; N]>>, hash: Hash<u8, N>) {
    let tables = tables.get_or_insert_with(|| Box::new([Table([0; _]); _]));
    insert(tables, hash, 1 << (hash.bit & 7));
}

fn quad(gram: u64) -> Quad<u8> {
    Quad::of((gram as u32).to_le_bytes())
}

impl Eights {
    fn new(grams: &[u64]) -> Self {
        let banks = match grams.len() {
            ..=FEW_EIGHTS => 0,
            count => count.div_ceil(GRAMS_IN_BANK).min(MOST_BANKS),
        };
        let bank = |bank: usize| Bank {
            bits: Table(std::array::from_fn(|choice| {
                let lane = choice * 8 * banks / 128;
                u8::from(lane / 8 == bank) << (lane % 8)
            })),
            tables: [Table([0; _]); _],
        };
        let mut eights = Self {
            few: None,
            banks: (0..banks).map(bank).collect(),
        };
        for &gram in grams {
            let (first, later) = (quad(gram), quad(gram >> 32).mixes);
            if banks == 0 {
                insert_anywhere(&mut eights.few, first.eight(later));
            }
            for bank in &mut eights.banks {
                let eight = first.eight(later);
                let bit = bank.bits.0[usize::from(eight.bit & 127)];
                insert(&mut bank.tables, eight, bit)
            }
        }
        eights
    }
}

impl Bloom {
    /// Each gram comes with its length, which is one of `GRAMS`, and has its first byte lowest.
    /// It passes whatever the case of its letters, and one of 2 or 4 whatever the `FOLD` bits.
    pub fn new(grams: &[(usize, u64)]) -> Self {
        let (mut bloom, mut eights) = (Self::default(), Vec::new());
        for &(length, gram) in grams {
            match length {
                2 => insert_anywhere(&mut bloom.twos, quad(gram).two()),
                4 => insert_anywhere(&mut bloom.fours, quad(gram).four()),
                _ => eights.push(gram),
            }
        }
        bloom.eights = Eights::new(&eights);
        eights.retain(|gram| gram.to_le_bytes().iter().any(|&it| (it as i8) < FIRST_TEXT));
        let is_smaller = |binary: &Eights| binary.banks.len() < bloom.eights.banks.len();
        bloom.binary_eights = Some(Eights::new(&eights)).filter(is_smaller);
        bloom
    }
}

/// Only x86-64 has a kernel for these filters.
#[cfg(not(target_arch = "x86_64"))]
impl super::Gfni {
    pub fn sift(self, _: &Bloom, _: (&[u8], u8), _: usize, _: impl FnMut(usize, &mut [u16])) {}
}
