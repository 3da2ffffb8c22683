//! The inner loops, once for each instruction set. All of the engine's `unsafe` is here.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod dense;
mod lockstep;
mod scalar;
mod tables;
#[cfg(target_arch = "x86_64")]
mod vector;

pub use dense::Dense;
pub use lockstep::{Lanes, MARKED, Rows, Slot};
pub use tables::{BUCKETS, Buckets, Finder, Sieve};

/// An instruction set. A vector one can only be had from a CPU that runs it.
#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    Scalar,
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
}

/// Places in a payload where a match may begin, for as long as they are few.
pub struct Candidates<'a> {
    places: &'a mut Vec<u32>,
    before: usize,
    /// The fewest bytes for each candidate, as a power of two.
    spacing: u32,
}

impl<'a> Candidates<'a> {
    /// Walking from a candidate costs about as much as this many bytes in lock-step.
    const SPACING: usize = 32;
    const FREE: usize = 4;

    pub fn new(places: &'a mut Vec<u32>) -> Self {
        Self {
            before: places.len(),
            places,
            spacing: Self::SPACING.ilog2(),
        }
    }

    /// For candidates that get a cheap second test, so that more are worth it.
    pub fn to_be_weeded(places: &'a mut Vec<u32>) -> Self {
        Self {
            spacing: (Self::SPACING / 4).ilog2(),
            ..Self::new(places)
        }
    }

    /// Adds `start + bit / step` for each set bit; `None` once there are too many to be worth it.
    #[inline(always)]
    fn add(&mut self, start: usize, mut bits: u64, step: u32) -> Option<()> {
        while bits != 0 {
            self.places
                .push(start as u32 + bits.trailing_zeros() / step);
            bits &= bits - 1;
        }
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

    /// Lists, in order, every place where a bucket's classes match as far as `data` goes, and
    /// perhaps others. Gives up with `None` where they come too thick.
    #[inline]
    pub fn sift(self, sieve: &Sieve, data: &[u8], found: &mut Candidates) -> Option<()> {
        let done = match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(cpu) if sieve.halves.usable => cpu.sift(sieve, data, found)?,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(cpu) if sieve.nibbles.usable => cpu.sift(sieve, data, found)?,
            _ => 0,
        };
        if done == data.len() {
            Some(())
        } else {
            scalar::sift(sieve, data, done, found)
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
        }
    }
}
