//! Byte classes in the forms that each instruction set looks up fastest.

#[cfg(target_arch = "x86_64")]
use super::{Gfni, Kernel, letters::Letters, pairs::Pairs};
use crate::byteset::ByteSet;
use crate::image::{Beginning, MAX_STRIDE, Probe};
use crate::likelihood;

/// Look-ahead entries are merged into this many, one for each bit of a byte.
pub const BUCKETS: usize = 8;
/// A vector table that lets more of random data through than this loses to the exact scalar one.
const TOLERABLE_NOISE: f32 = 0.004;

const LAST: usize = MAX_STRIDE - 1;

pub type Buckets = [Beginning; BUCKETS];

/// For each of the 7 places of an entry, which buckets a byte passes.
pub struct Sieve {
    /// Exact. Byte `6 - place` of a word has the buckets that *reject*.
    pub(super) rejects: [u64; 256],
    /// Exact too.
    pub(super) wholes: Widened<Columns<[u8; 256]>>,
    /// Where the CPU can sift by them, and they are usable.
    #[cfg(target_arch = "x86_64")]
    pub(super) letters: Option<(Gfni, Widened<Letters>)>,
    /// By low nibble, then by high nibble; a byte passes what both pass.
    pub(super) nibbles: Widened<Columns<[[u8; 16]; 2]>>,
    /// Where they serve better than the nibbles.
    #[cfg(target_arch = "x86_64")]
    pub(super) pairs: Option<Pairs>,
    /// The share of random data that passes.
    pub noise: f32,
}

/// One for each place.
pub(super) type Columns<T> = [T; MAX_STRIDE];

/// A vector's tables. Those that are too small to be exact pass more bytes instead.
#[repr(C, align(64))]
pub(super) struct Widened<T> {
    pub tables: T,
    pub usable: bool,
    /// This many places rule out most vectors of random data by themselves.
    pub telling: usize,
}

/// The share of random data that passes the first 1, 2, ... 7 places.
type Noise = [f32; MAX_STRIDE];

/// `passes` gives the buckets that a byte passes in a place.
pub(super) fn noise(passes: impl Fn(usize, u8) -> u8) -> Noise {
    let mut shares = [1.0; BUCKETS];
    std::array::from_fn(|place| {
        for (bucket, share) in shares.iter_mut().enumerate() {
            *share *= likelihood::in_noise(
                &(0..=255)
                    .filter(|&byte| passes(place, byte) >> bucket & 1 == 1)
                    .collect(),
            );
        }
        shares.iter().sum()
    })
}

impl<T> Widened<T> {
    fn new(tables: T, passed: Noise, exactly: Noise) -> Self {
        /// Stopping early pays while the branch that goes on stays predictable.
        const RARE: f32 = 1.0 / 1024.0;
        Self {
            tables,
            usable: passed[LAST] <= TOLERABLE_NOISE + 2.0 * exactly[LAST],
            telling: 1 + passed
                .iter()
                .position(|&share| share <= RARE + passed[LAST])
                .unwrap_or(LAST),
        }
    }
}

impl Sieve {
    /// Whether the place at which `data` starts passes. True also if it is too short to tell.
    #[inline]
    pub fn passes(&self, data: &[u8]) -> bool {
        data.first_chunk::<MAX_STRIDE>().is_none_or(|bytes| {
            let places = self.wholes.tables.iter().zip(bytes);
            places.fold(u8::MAX, |all, (table, &byte)| {
                all & table[usize::from(byte)]
            }) != 0
        })
    }

    /// Adds what the kernel can use of the entries themselves, each of which comes with its bucket.
    #[cfg(target_arch = "x86_64")]
    pub fn refined(mut self, kernel: Kernel, entries: &[(&Beginning, usize)]) -> Self {
        /// Nibbles are faster than pairs if they need look at no more places than this.
        const FEW: usize = 4;
        /// Asking the exact table about more of random data than this is no faster than sifting by it.
        const MOST_NOISE: f32 = 0.04;
        let has_fast_nibbles = self.nibbles.usable && self.nibbles.telling <= FEW;
        if matches!(kernel, Kernel::Avx2(_)) && !has_fast_nibbles {
            let pairs = Pairs::new(entries, self.noise);
            if pairs.noise <= MOST_NOISE + self.noise {
                (self.noise, self.pairs) = (self.noise.min(pairs.noise), Some(pairs));
            }
        }
        self
    }

    #[cfg(not(target_arch = "x86_64"))]
    pub fn refined(self, _: super::Kernel, _: &[(&Beginning, usize)]) -> Self {
        self
    }

    pub fn new(buckets: &Buckets) -> Self {
        let exact: [[u8; 256]; MAX_STRIDE] = std::array::from_fn(|place| {
            std::array::from_fn(|byte| {
                (0..BUCKETS)
                    .map(|bucket| u8::from(buckets[bucket][place].contains(byte as u8)) << bucket)
                    .sum()
            })
        });
        fn folded(column: &[u8; 256], index: impl Fn(u8) -> u8) -> [u8; 16] {
            let mut table = [0; 16];
            (0..=255).for_each(|byte| table[usize::from(index(byte))] |= column[usize::from(byte)]);
            table
        }
        let exactly = noise(|place, byte| exact[place][usize::from(byte)]);
        #[cfg(target_arch = "x86_64")]
        let letters = Gfni::detect().map(|cpu| {
            let letters = Letters::new(&exact);
            let passed = noise(|place, byte| letters.passes(place, byte));
            (cpu, Widened::new(letters, passed, exactly))
        });
        let nibbles = exact.map(|column| {
            [
                folded(&column, |byte| byte & 15),
                folded(&column, |byte| byte >> 4),
            ]
        });
        let by_nibbles = noise(|place, byte| {
            nibbles[place][0][usize::from(byte & 15)] & nibbles[place][1][usize::from(byte >> 4)]
        });
        Self {
            rejects: std::array::from_fn(|byte| {
                exact
                    .iter()
                    .fold(0, |word, column| word << 8 | u64::from(!column[byte]))
            }),
            noise: exactly[LAST],
            wholes: Widened::new(exact, exactly, exactly),
            #[cfg(target_arch = "x86_64")]
            letters: letters.filter(|(_, letters)| letters.usable),
            #[cfg(target_arch = "x86_64")]
            pairs: None,
            nibbles: Widened::new(nibbles, by_nibbles, exactly),
        }
    }
}

/// Any set of bytes. For bytes below and from 0x80, a table by low nibble has a bit for each high nibble.
#[derive(Clone, Copy)]
pub struct Finder {
    pub(super) set: ByteSet,
    pub(super) halves: [[u8; 16]; 2],
}

impl Finder {
    pub fn new(set: ByteSet) -> Self {
        let mut halves = [[0; 16]; 2];
        set.iter().for_each(|byte| {
            halves[usize::from(byte >> 7)][usize::from(byte & 15)] |= 1 << (byte >> 4 & 7)
        });
        Self { set, halves }
    }

    #[inline]
    pub fn contains(&self, byte: u8) -> bool {
        self.set.contains(byte)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.set.is_empty()
    }
}

/// Classes that the bytes at some offsets from a place have to be in. Bytes that are not there pass.
#[derive(Default)]
pub struct Lookahead {
    pub(super) probes: Box<[(usize, Finder)]>,
}

impl Lookahead {
    pub fn new(probes: &[Probe]) -> Self {
        Self {
            probes: probes
                .iter()
                .map(|probe| (probe.offset.into(), Finder::new(probe.class)))
                .collect(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.probes.is_empty()
    }

    /// Whether the place at which `data` starts passes.
    #[inline(always)]
    pub fn passes(&self, data: &[u8]) -> bool {
        self.probes
            .iter()
            .all(|(offset, finder)| data.get(*offset).is_none_or(|&byte| finder.contains(byte)))
    }
}
