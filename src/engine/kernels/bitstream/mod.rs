//! Long words with a bit for each offset of a payload, and the few operations that run patterns on them.

#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(test)]
mod tests;
mod transpose;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::ops::{BitAnd, BitOr, BitXor};

pub use transpose::transposed;

use super::{Finder, Kernel};
use crate::byteset::ByteSet;

/// A stream has a multiple of this many bits,
const NARROWEST: usize = 512;
/// and at most this many, which hold a full-sized packet.
pub const WIDEST: usize = 3 * NARROWEST;

/// Room for some streams of any one width.
pub struct Streams(Vec<Line>);

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([u64; 8]);

impl Streams {
    pub fn new(count: usize) -> Self {
        Self(vec![Line([0; _]); count * WIDEST / 512])
    }

    #[inline(always)]
    pub fn all<W: Words, const N: usize>(&mut self, _: W) -> &mut [[W::Vector; N]] {
        let count = size_of_val(&self.0[..]) / size_of::<[W::Vector; N]>();
        // SAFETY: the lines have this many bytes, and `Words` vouches for their form.
        unsafe { std::slice::from_raw_parts_mut(self.0.as_mut_ptr().cast(), count) }
    }

    /// One of `all`, where they have this many bits.
    #[inline(always)]
    pub fn words(&self, bits: usize, index: usize) -> &[u64] {
        let lines = &self.0[index * bits / 512..][..bits / 512];
        // SAFETY: a line is eight words.
        unsafe { std::slice::from_raw_parts(lines.as_ptr().cast(), 8 * lines.len()) }
    }
}

/// A byte for each bit of a stream.
#[repr(align(64))]
pub struct Bytes(pub [u8; WIDEST]);

/// A class, in the form that is quickest to test.
#[derive(Clone, Copy)]
pub enum Test {
    /// The bytes with these bits or, if `is_negated`, the others.
    Ternary {
        mask: u8,
        value: u8,
        is_negated: bool,
    },
    Any(Finder),
}

impl Test {
    pub fn new(class: ByteSet) -> Self {
        let ternary = |is_negated: bool| {
            let (mask, value) = if is_negated { !class } else { class }.as_ternary()?;
            Some(Self::Ternary {
                mask,
                value,
                is_negated,
            })
        };
        (ternary(false).or_else(|| ternary(true))).unwrap_or_else(|| Self::Any(Finder::new(class)))
    }
}

/// A vector of 64-bit lanes. A value of this type proves that the CPU has the instructions.
///
/// # Safety
/// A `Vector` is `WORDS` words with the lowest first, takes any bits, and is aligned to 64 bytes at most.
pub unsafe trait Words: Copy {
    const WORDS: usize;
    type Vector: Copy;

    /// Panics if there are fewer words than a vector has.
    fn read(self, words: &[u64]) -> Self::Vector;
    fn splat(self, word: u64) -> Self::Vector;
    fn both(self, one: Self::Vector, other: Self::Vector) -> Self::Vector;
    fn either(self, one: Self::Vector, other: Self::Vector) -> Self::Vector;
    fn differing(self, one: Self::Vector, other: Self::Vector) -> Self::Vector;
    fn is_zero(self, vector: Self::Vector) -> bool;
    fn top(self, vector: Self::Vector) -> u64;
    /// Shift each lane by less than 64 bits.
    fn up(self, vector: Self::Vector, by: u32) -> Self::Vector;
    fn down(self, vector: Self::Vector, by: u32) -> Self::Vector;
    /// Moves every lane up by one. The lowest comes from the top of `below`.
    fn raised(self, vector: Self::Vector, below: Self::Vector) -> Self::Vector;
    /// Every eighth part, from the first, as far as a vector holds them. Panics if there are fewer.
    fn every_eighth(self, parts: &[[u8; 16]]) -> Self::Vector;
    /// Takes bytes from the two in turn, within each 16: the lower halves, and then the upper ones.
    fn zipped(self, one: Self::Vector, other: Self::Vector) -> [Self::Vector; 2];
    /// Each lane's sum, then a bit for each lane that overflows, and for each that is all ones.
    fn sum(self, one: Self::Vector, other: Self::Vector) -> (Self::Vector, u32, u32);
    /// Adds one to the lanes whose bits are set.
    fn incremented(self, vector: Self::Vector, lanes: u32) -> Self::Vector;
    /// A bit for each byte that has `value` under `mask`.
    fn equal(self, bytes: &[u8; 64], mask: u8, value: u8) -> u64;
    fn within(self, bytes: &[u8; 64], finder: &Finder) -> u64;
}

/// A stream in `N` registers.
#[derive(Clone, Copy)]
pub struct Bitstream<W: Words, const N: usize> {
    cpu: W,
    pub vectors: [W::Vector; N],
}

/// Work on streams of one width. `run` has to be inlined, to be compiled for the CPU.
pub trait Job {
    fn run<W: Words, const N: usize>(self, cpu: W);
}

impl Kernel {
    /// Without vectors, finding a class's bytes costs more than streams save.
    pub fn has_bitstreams(self) -> bool {
        !matches!(self, Self::Scalar)
    }

    /// Runs the job on the narrowest streams that have `bits`. Panics unless `has_bitstreams`.
    #[inline]
    pub fn on_bitstreams(self, bits: usize, job: impl Job) {
        match (self, bits.div_ceil(NARROWEST)) {
            (Self::Scalar, _) => unreachable!("the scalar kernel has no bit streams"),
            #[cfg(target_arch = "x86_64")]
            (Self::Avx512(cpu), ..=1) => x86::on_avx512::<1>(cpu, job),
            #[cfg(target_arch = "x86_64")]
            (Self::Avx512(cpu), 2) => x86::on_avx512::<2>(cpu, job),
            #[cfg(target_arch = "x86_64")]
            (Self::Avx512(cpu), _) => x86::on_avx512::<3>(cpu, job),
            #[cfg(target_arch = "x86_64")]
            (Self::Avx2(cpu), ..=1) => x86::on_avx2::<2>(cpu, job),
            #[cfg(target_arch = "x86_64")]
            (Self::Avx2(cpu), 2) => x86::on_avx2::<4>(cpu, job),
            #[cfg(target_arch = "x86_64")]
            (Self::Avx2(cpu), _) => x86::on_avx2::<6>(cpu, job),
            #[cfg(target_arch = "aarch64")]
            (Self::Neon(cpu), ..=1) => job.run::<_, 4>(cpu),
            #[cfg(target_arch = "aarch64")]
            (Self::Neon(cpu), 2) => job.run::<_, 8>(cpu),
            #[cfg(target_arch = "aarch64")]
            (Self::Neon(cpu), _) => job.run::<_, 12>(cpu),
        }
    }
}

impl<W: Words, const N: usize> Bitstream<W, N> {
    pub const BITS: usize = 64 * W::WORDS * N;

    /// A plain loop, since a closure that is not inlined would lose the CPU's features.
    #[inline(always)]
    fn with(mut self, mut vector: impl FnMut(usize) -> W::Vector) -> Self {
        for at in 0..N {
            self.vectors[at] = vector(at);
        }
        self
    }

    /// Every word is `word`.
    #[inline(always)]
    pub fn splat(cpu: W, word: u64) -> Self {
        let vectors = [cpu.splat(word); N];
        Self { cpu, vectors }
    }

    #[inline(always)]
    pub fn new(cpu: W, vectors: [W::Vector; N]) -> Self {
        Self { cpu, vectors }
    }

    /// All ones in so many words, which may be one more than there are.
    #[inline(always)]
    fn full_words(cpu: W, count: usize) -> Self {
        const MOST: usize = WIDEST / 64 + 1;
        static EDGE: [[u64; MOST]; 2] = [[u64::MAX; _], [0; _]];
        let words = &EDGE.as_flattened()[MOST - count..];
        Self::splat(cpu, 0).with(
            #[inline(always)]
            |at| cpu.read(&words[at * W::WORDS..]),
        )
    }

    /// All ones in one word.
    #[inline(always)]
    pub fn word(cpu: W, index: usize) -> Self {
        Self::full_words(cpu, index + 1) ^ Self::full_words(cpu, index)
    }

    /// All ones below `bit`.
    #[inline(always)]
    pub fn below(cpu: W, bit: usize) -> Self {
        let partial = Self::word(cpu, bit / 64) & Self::splat(cpu, !(u64::MAX << (bit % 64)));
        Self::full_words(cpu, bit / 64) | partial
    }

    /// The bytes that pass. They are found word by word, in `room`.
    #[inline(always)]
    pub fn passing(cpu: W, test: &Test, bytes: &Bytes, room: &mut [W::Vector; N]) -> Self {
        // SAFETY: `Words` vouches that each vector is this many plain words.
        let words: &mut [u64] =
            unsafe { std::slice::from_raw_parts_mut(room.as_mut_ptr().cast(), W::WORDS * N) };
        let pairs = words.iter_mut().zip(bytes.0.as_chunks().0);
        let is_negated = match *test {
            Test::Ternary {
                mask,
                value,
                is_negated,
            } => {
                for (word, bytes) in pairs {
                    *word = cpu.equal(bytes, mask, value);
                }
                is_negated
            }
            Test::Any(ref finder) => {
                for (word, bytes) in pairs {
                    *word = cpu.within(bytes, finder);
                }
                false
            }
        };
        Self::new(cpu, *room) ^ Self::splat(cpu, u64::from(is_negated).wrapping_neg())
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        let mut any = self.vectors[0];
        for at in 1..N {
            any = self.cpu.either(any, self.vectors[at]);
        }
        self.cpu.is_zero(any)
    }

    /// The highest 64 bits.
    #[inline(always)]
    pub fn top(self) -> u64 {
        self.cpu.top(self.vectors[N - 1])
    }

    /// Moves every bit up by 1 to 63 places.
    #[inline(always)]
    pub fn advanced(self, by: u32) -> Self {
        let (cpu, all) = (self.cpu, self.vectors);
        self.with(
            #[inline(always)]
            |at| {
                let below = if at == 0 { cpu.splat(0) } else { all[at - 1] };
                // The remainders spare the compiler a guard against longer shifts.
                let entering = cpu.down(cpu.raised(all[at], below), (64 - by) % 64);
                cpu.either(cpu.up(all[at], by % 64), entering)
            },
        )
    }

    /// These bits, and those that follow one of them after nothing but bits of `class`.
    ///
    /// Adding a bit to a run of ones carries it to the run's end. Lanes pass their carries on in the
    /// same way, by one addition of their flags.
    #[inline(always)]
    pub fn through(self, class: Self) -> Self {
        let (cpu, entering) = (self.cpu, self & class);
        let (mut overflowing, mut full) = (0, 0);
        let sums = self.with(
            #[inline(always)]
            |at| {
                let (sum, over, ones) = cpu.sum(entering.vectors[at], class.vectors[at]);
                overflowing |= over << (at * W::WORDS);
                full |= ones << (at * W::WORDS);
                sum
            },
        );
        let carried = ((overflowing << 1) + full) ^ full;
        let sums = self.with(
            #[inline(always)]
            |at| cpu.incremented(sums.vectors[at], carried >> (at * W::WORDS)),
        );
        (sums ^ class) | self
    }
}

macro_rules! lane_by_lane {
    ($operator:ident, $method:ident, $on_vectors:ident) => {
        impl<W: Words, const N: usize> $operator for Bitstream<W, N> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.with(
                    #[inline(always)]
                    |at| self.cpu.$on_vectors(self.vectors[at], other.vectors[at]),
                )
            }
        }
    };
}

lane_by_lane!(BitAnd, bitand, both);
lane_by_lane!(BitOr, bitor, either);
lane_by_lane!(BitXor, bitxor, differing);
