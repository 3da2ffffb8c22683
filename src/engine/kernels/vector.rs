//! The vector kernels, written once.
//!
//! Sifting evaluates a root's 7-byte entries at a whole vector of places: load the input at each
//! of 7 offsets, look up which buckets each byte passes there, and keep what passes all 7.

use std::hint::black_box;

use super::{Candidates, Finder, Lookahead, Sieve};
use crate::image::MAX_STRIDE;

/// Vectors that go through the first step before the second.
const BURST: usize = 32;

/// A value of this type proves that the CPU has the instructions, so its methods are safe.
pub trait Cpu: Copy {
    const LANES: usize;
    type Bytes: Copy;

    /// Panics if `bytes` is shorter than a vector.
    fn load(self, bytes: &[u8]) -> Self::Bytes;
    /// For fewer bytes than a vector has. The other lanes are zero.
    fn load_short(self, bytes: &[u8]) -> Self::Bytes;
    /// The buckets that each byte passes in one place of the entries.
    fn buckets(self, sieve: &Sieve, place: usize, bytes: Self::Bytes) -> Self::Bytes;
    fn and(self, one: Self::Bytes, other: Self::Bytes) -> Self::Bytes;
    /// A bit for each lane.
    fn nonzero(self, bytes: Self::Bytes) -> u64;
    fn members(self, finder: &Finder, bytes: Self::Bytes) -> u64;
}

/// Sifts whole vectors of places that have 7 bytes, and returns how many places those were.
/// `telling` is how many of the 7 the first step looks at.
#[inline(always)]
pub fn sift<C: Cpu>(
    cpu: C,
    sieve: &Sieve,
    telling: usize,
    data: &[u8],
    found: &mut Candidates,
) -> Option<usize> {
    let vectors = data.len().saturating_sub(MAX_STRIDE - 1) / C::LANES;
    let mut done = 0;
    while done < vectors {
        let (start, count) = (done * C::LANES, BURST.min(vectors - done));
        let burst = &data[start..][..count * C::LANES + MAX_STRIDE - 1];
        // Or the compiler would copy every table to the stack ahead of the loops, on each call.
        let sieve = black_box(sieve);
        let mut passed = match telling {
            ..=3 => first_step::<C, 3>(cpu, sieve, burst),
            4 => first_step::<C, 4>(cpu, sieve, burst),
            5 => first_step::<C, 5>(cpu, sieve, burst),
            _ => first_step::<C, MAX_STRIDE>(cpu, sieve, burst),
        }
        .reverse_bits()
            >> (64 - count);
        while passed != 0 {
            let at = passed.trailing_zeros() as usize * C::LANES;
            passed &= passed - 1;
            found.add(
                start + at,
                passing::<C, MAX_STRIDE>(cpu, black_box(sieve), &burst[at..]),
                1,
            )?;
        }
        done += count;
    }
    Some(vectors * C::LANES)
}

/// A bit for each vector in which some place passes its first bytes, the last vector lowest. Nothing
/// is stored or decided here, so the tables stay in registers.
#[inline(always)]
fn first_step<C: Cpu, const PLACES: usize>(cpu: C, sieve: &Sieve, mut burst: &[u8]) -> u64 {
    let mut passed = 0;
    while burst.len() >= C::LANES + MAX_STRIDE - 1 {
        passed = 2 * passed + u64::from(passing::<C, PLACES>(cpu, sieve, burst) != 0);
        burst = &burst[C::LANES..];
    }
    passed
}

/// The places in a vector whose first `PLACES` bytes pass some bucket.
#[inline(always)]
pub fn passing<C: Cpu, const PLACES: usize>(cpu: C, sieve: &Sieve, window: &[u8]) -> u64 {
    let window = &window[..C::LANES + MAX_STRIDE - 1];
    let mut buckets = cpu.buckets(sieve, 0, cpu.load(window));
    for place in 1..PLACES {
        buckets = cpu.and(
            buckets,
            cpu.buckets(sieve, place, cpu.load(&window[place..])),
        );
    }
    cpu.nonzero(buckets)
}

/// For a CPU that cannot load less than a vector: what `sift` leaves is taken by one more vector,
/// which overlaps, and the last places by the scalar kernel.
#[inline(always)]
pub fn sift_to_the_end<C: Cpu>(
    cpu: C,
    sieve: &Sieve,
    data: &[u8],
    found: &mut Candidates,
) -> Option<()> {
    let mut done = sift(cpu, sieve, sieve.nibbles.telling, data, found)?;
    if let Some(last) = data.len().checked_sub(C::LANES + MAX_STRIDE - 1) {
        found.add(
            done,
            passing::<C, MAX_STRIDE>(cpu, sieve, &data[last..]) >> (done - last),
            1,
        )?;
        done = last + C::LANES;
    }
    super::scalar::sift(sieve, data, done, found)
}

/// A bit for each byte from `at` on that is in the finder's set, or lies past the end.
#[inline(always)]
fn members_from<C: Cpu>(cpu: C, finder: &Finder, data: &[u8], at: usize) -> u64 {
    if at + C::LANES <= data.len() {
        return cpu.members(finder, cpu.load(&data[at..]));
    }
    let left = data.len().saturating_sub(at);
    let present = match data.len().checked_sub(C::LANES) {
        Some(last) => cpu
            .members(finder, cpu.load(&data[last..]))
            .unbounded_shr((C::LANES - left) as u32),
        None => cpu.members(finder, cpu.load_short(&data[data.len() - left..])),
    };
    present | u64::MAX << left
}

/// The first of `places` whose bit is set, where `passing` gives a vector's bits.
#[inline(always)]
fn first_passing<C: Cpu>(places: usize, passing: impl Fn(usize) -> u64) -> Option<usize> {
    let mut at = 0;
    while at < places {
        let bits = passing(at) & u64::MAX >> (64 - C::LANES);
        if bits != 0 {
            return Some(at + bits.trailing_zeros() as usize).filter(|&place| place < places);
        }
        at += C::LANES;
    }
    None
}

#[inline(always)]
pub fn find<C: Cpu>(cpu: C, finder: &Finder, data: &[u8]) -> Option<usize> {
    first_passing::<C>(
        data.len(),
        #[inline(always)]
        |at| members_from(cpu, finder, data, at),
    )
}

#[inline(always)]
pub fn keep_passing<C: Cpu>(
    cpu: C,
    lookahead: &Lookahead,
    data: &[u8],
    at: usize,
    words: &mut [u64],
) {
    for (offset, finder) in &lookahead.probes {
        for (index, word) in words.iter_mut().enumerate().filter(|it| *it.1 != 0) {
            let mut passing = 0;
            for lane in (0..64 / C::LANES).map(|vector| vector * C::LANES) {
                let members = members_from(cpu, finder, data, at + offset + 64 * index + lane);
                passing |= (members & u64::MAX >> (64 - C::LANES)) << lane;
            }
            *word &= passing;
        }
    }
}

#[inline(always)]
pub fn seek<C: Cpu>(cpu: C, lookahead: &Lookahead, data: &[u8], places: usize) -> Option<usize> {
    first_passing::<C>(
        places,
        #[inline(always)]
        |at| {
            let mut bits = u64::MAX;
            for (offset, finder) in &lookahead.probes {
                bits &= members_from(cpu, finder, data, at + offset);
            }
            bits
        },
    )
}
