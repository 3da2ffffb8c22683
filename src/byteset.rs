//! Sets of byte values: the alphabet of every pattern and automaton.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Not, RangeInclusive, Sub};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ByteSet([u64; 4]);

/// The places of a word's ones, lowest first.
#[inline]
pub fn set_bits(word: u64) -> impl Iterator<Item = usize> {
    let remaining = std::iter::successors(Some(word), |bits| Some(bits & bits.wrapping_sub(1)));
    (remaining.take_while(|&bits| bits != 0)).map(|bits| bits.trailing_zeros() as usize)
}

impl ByteSet {
    pub const EMPTY: Self = Self([0; 4]);
    pub const ALL: Self = Self([u64::MAX; 4]);

    pub const fn single(byte: u8) -> Self {
        let mut set = Self::EMPTY;
        set.insert(byte);
        set
    }

    pub fn range(bytes: RangeInclusive<u8>) -> Self {
        bytes.collect()
    }

    pub fn of(bytes: &[u8]) -> Self {
        bytes.iter().copied().collect()
    }

    pub const fn insert(&mut self, byte: u8) {
        self.0[byte as usize / 64] |= 1 << (byte % 64);
    }

    #[inline]
    pub const fn contains(&self, byte: u8) -> bool {
        self.0[byte as usize / 64] >> (byte % 64) & 1 == 1
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().fold(0, |any, word| any | word) == 0
    }

    /// The longest ranges of members, ascending.
    pub fn runs(&self) -> Vec<RangeInclusive<u8>> {
        let members: Vec<u8> = self.iter().collect();
        let runs = members.chunk_by(|a, b| a + 1 == *b);
        runs.map(|run| run[0]..=run[run.len() - 1]).collect()
    }

    /// The mask and value, if it is all the bytes that have some value under some mask.
    pub fn as_ternary(&self) -> Option<(u8, u8)> {
        let first = self.iter().next()?;
        let varying = self.iter().fold(0, |all, byte| all | (byte ^ first));
        (self.len() == 1 << varying.count_ones()).then_some((!varying, first & !varying))
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        (*self - *other).is_empty()
    }

    /// The members, in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = u8> + use<> {
        let (mut words, mut at) = (self.0, 0);
        std::iter::from_fn(move || {
            while *words.get(at)? == 0 {
                at += 1;
            }
            let bit = words[at].trailing_zeros() as usize;
            words[at] &= words[at] - 1;
            Some((at * 64 + bit) as u8)
        })
    }
}

impl FromIterator<u8> for ByteSet {
    fn from_iter<I: IntoIterator<Item = u8>>(bytes: I) -> Self {
        let mut set = Self::EMPTY;
        bytes.into_iter().for_each(|byte| set.insert(byte));
        set
    }
}

impl BitOr for ByteSet {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] | other.0[at]))
    }
}

impl BitOrAssign for ByteSet {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl BitAnd for ByteSet {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] & other.0[at]))
    }
}

impl Not for ByteSet {
    type Output = Self;
    fn not(self) -> Self {
        Self(self.0.map(|word| !word))
    }
}

impl Sub for ByteSet {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] & !other.0[at]))
    }
}

/// Written as in a pattern: `a`, `[0-9a-f]`, `[^\x0a]`, or `.` for every byte.
impl fmt::Debug for ByteSet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |byte: u8| match byte {
            b'[' | b']' | b'^' | b'-' | b'.' | b'\\' => format!("\\{}", byte as char),
            b'!'..=b'~' => (byte as char).to_string(),
            _ => format!("\\x{byte:02x}"),
        };
        let (open, listed, close) = match self.len() {
            256 => return out.write_str("."),
            1 => ("", *self, ""),
            129.. => ("[^", !*self, "]"),
            _ => ("[", *self, "]"),
        };
        out.write_str(open)?;
        for mut run in listed.runs() {
            match run.len() {
                3.. => write!(out, "{}-{}", show(*run.start()), show(*run.end()))?,
                _ => run.try_for_each(|byte| out.write_str(&show(byte)))?,
            }
        }
        out.write_str(close)
    }
}
