//! The inner loops, once for each instruction set. All of the engine's `unsafe` is here.

#[cfg(target_arch = "x86_64")]
mod alphabets;
#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx2_pairs;
#[cfg(target_arch = "x86_64")]
mod avx2_trigrams;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "x86_64")]
mod avx512_bloom;
#[cfg(target_arch = "x86_64")]
mod avx512_lanes;
#[cfg(target_arch = "x86_64")]
mod avx512_letters;
pub mod bitstream;
mod bloom;
mod dense;
mod gfni;
mod hashed;
mod lanes;
#[cfg(target_arch = "x86_64")]
mod letters;
mod lockstep;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(target_arch = "x86_64")]
mod pairs;
mod prefixes;
mod scalar;
mod tables;
#[cfg(test)]
mod tests;
pub mod trigrams;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod vector;

pub use bloom::{Bloom, GRAMS};
pub use dense::Dense;
pub use gfni::Gfni;
pub use hashed::Hashed;
#[cfg(test)]
pub use lanes::Unrolled;
pub use lanes::{Lanes, MARKS, Seams, Stage};
pub use lockstep::{MARKED, Rows, Slot};
pub use tables::{BUCKETS, Finder, Lookahead, Sieve};

/// An instruction set. A vector one can only be had from a CPU that runs it.
#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    Scalar,
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
    #[cfg(target_arch = "aarch64")]
    Neon(neon::Neon),
}

/// Places in a payload where a match may begin, for as long as they are few.
pub struct Candidates<'a> {
    places: &'a mut Vec<u32>,
    before: usize,
    /// The fewest bytes for each candidate, as a power of two.
    spacing: u32,
}

impl<'a> Candidates<'a> {
    /// Even a short payload may have this many.
    pub const FREE: usize = 3;

    /// There may be one for every `spacing` bytes, which is a power of two.
    #[inline]
    pub fn new(places: &'a mut Vec<u32>, spacing: usize) -> Self {
        Self {
            before: places.len(),
            places,
            spacing: spacing.trailing_zeros(),
        }
    }

    /// As `add` for the first `count` of `places`, with no branch on that.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn add_first<const N: usize>(
        &mut self,
        start: usize,
        places: [u32; N],
        count: usize,
    ) -> Option<()> {
        let length = self.places.len() + count;
        self.places.extend(places);
        self.places.truncate(length);
        self.affordable(start)
    }

    /// Adds `start + bit / step` for each set bit; `None` once there are too many to be worth it.
    #[inline(always)]
    fn add(&mut self, start: usize, mut bits: u64, step: u32) -> Option<()> {
        // Several at a time, so that few branches depend on their number.
        while bits != 0 {
            let mut length = self.places.len();
            self.places.extend([(); 4].map(|()| {
                let place = start as u32 + bits.trailing_zeros() / step;
                length += usize::from(bits != 0);
                bits &= bits.wrapping_sub(1);
                place
            }));
            self.places.truncate(length);
        }
        self.affordable(start)
    }

    /// `None` if there are more than the bytes before `start` pay for.
    #[inline(always)]
    fn affordable(&self, start: usize) -> Option<()> {
        (self.places.len() - self.before <= Self::FREE + (start >> self.spacing)).then_some(())
    }
}

impl Kernel {
    pub fn avx2() -> Option<Self> {
        #[cfg(target_arch = "x86_64")]
        return avx2::Avx2::detect().map(Self::Avx2);
        #[cfg(not(target_arch = "x86_64"))]
        None
    }

    pub fn avx512() -> Option<Self> {
        #[cfg(target_arch = "x86_64")]
        return avx512::Avx512::detect().map(Self::Avx512);
        #[cfg(not(target_arch = "x86_64"))]
        None
    }

    pub fn neon() -> Option<Self> {
        #[cfg(target_arch = "aarch64")]
        return neon::Neon::detect().map(Self::Neon);
        #[cfg(not(target_arch = "aarch64"))]
        None
    }

    /// Lists, in order, every place where a bucket's classes match as far as `data` goes, and
    /// perhaps others. Gives up with `None` where they come too thick.
    #[inline]
    pub fn sift(self, sieve: &Sieve, data: &[u8], found: &mut Candidates) -> Option<()> {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(cpu) => match &sieve.letters {
                Some((gfni, letters)) => gfni.sift_letters(cpu, letters, data, found),
                None => cpu.sift(sieve, data, found),
            },
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(cpu) => match &sieve.pairs {
                Some(pairs) if data.len() >= avx2_pairs::BLOCK => {
                    cpu.sift_pairs(sieve, pairs, data, found)
                }
                _ if sieve.nibbles.usable => cpu.sift(sieve, data, found),
                _ => scalar::sift(sieve, data, 0, found),
            },
            #[cfg(target_arch = "aarch64")]
            Self::Neon(cpu) if sieve.nibbles.usable => cpu.sift(sieve, data, found),
            _ => scalar::sift(sieve, data, 0, found),
        }
    }

    /// Lists, in order, every odd place at which one of the strings starts, and some others, which
    /// may lie past the end.
    #[inline]
    pub fn look_up(self, strings: &Hashed, data: &[u8], places: &mut Vec<u32>) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(cpu) => cpu.look_up(strings, data, places),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(cpu) => cpu.look_up(strings, data, places),
            _ => hashed::list(data, places, |block| strings.passing(block)),
        }
    }

    /// Sets a bit for each state that is `first` or later.
    pub fn at_least(self, first: u16, states: &[[u16; MARKS]], marks: &mut [u64]) {
        match self {
            Self::Scalar => scalar::marks(states, marks, |state| state >= first),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(cpu) => cpu.at_least(first, states, marks),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(cpu) => cpu.at_least(first, states, marks),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(cpu) => cpu.at_least(first, states, marks),
        }
    }

    /// The first of the first `places` places of `data` that passes.
    #[inline]
    pub fn seek(self, lookahead: &Lookahead, data: &[u8], places: usize) -> Option<usize> {
        match self {
            Self::Scalar => (0..places).find(|&at| lookahead.passes(&data[at..])),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(cpu) => cpu.seek(lookahead, data, places),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(cpu) => cpu.seek(lookahead, data, places),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(cpu) => cpu.seek(lookahead, data, places),
        }
    }

    /// `words` have a bit for each place from `at` on. Clears those of the places that do not pass.
    #[inline]
    pub fn keep_passing(self, lookahead: &Lookahead, data: &[u8], at: usize, words: &mut [u64]) {
        match self {
            Self::Scalar => scalar::keep_passing(lookahead, data, at, words),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(cpu) => cpu.keep_passing(lookahead, data, at, words),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(cpu) => cpu.keep_passing(lookahead, data, at, words),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(cpu) => vector::keep_passing(cpu, lookahead, data, at, words),
        }
    }

    /// The first byte of `data` in the finder's set.
    #[inline]
    pub fn find(self, finder: &Finder, data: &[u8]) -> Option<usize> {
        match self {
            Self::Scalar => scalar::find(finder, data),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(cpu) => cpu.find(finder, data),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(cpu) => cpu.find(finder, data),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(cpu) => cpu.find(finder, data),
        }
    }
}
