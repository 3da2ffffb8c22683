//! The vector kernels, written once.
//!
//! Sifting evaluates a root's 7-byte entries at a whole vector of places: load the input at each
//! of 7 offsets, look up which buckets each byte passes there, and keep what passes all 7.

use super::{Candidates, Finder, Lookahead, Sieve};
use crate::image::MAX_STRIDE;

/// Bytes that go through the first step before the second: a bit for each vector fits a word.
const BURST: usize = 2048;

/// A value of this type proves that the CPU has the instructions, so its methods are safe.
pub trait Cpu: Copy {
    const LANES: usize;
    type Bytes: Copy;
    /// The table for one place of the entries, in registers.
    type Column: Copy;

    /// Panics if `bytes` is shorter than a vector.
    fn load(self, bytes: &[u8]) -> Self::Bytes;
    /// For fewer bytes than a vector has. The other lanes are zero.
    fn load_short(self, bytes: &[u8]) -> Self::Bytes;
    fn column(self, sieve: &Sieve, place: usize) -> Self::Column;
    fn telling_places(self, sieve: &Sieve) -> usize;
    /// `vector::passing_all`, out of line so that its tables do not crowd the first step's.
    fn passing_all(self, sieve: &Sieve, window: &[u8]) -> u64;
    fn buckets(self, column: Self::Column, bytes: Self::Bytes) -> Self::Bytes;
    fn and(self, one: Self::Bytes, other: Self::Bytes) -> Self::Bytes;
    /// A bit for each lane.
    fn nonzero(self, bytes: Self::Bytes) -> u64;
    fn members(self, finder: &Finder, bytes: Self::Bytes) -> u64;
}

/// Returns how many places it has dealt with: all that have 7 bytes, or none of a short input.
#[inline(always)]
pub fn sift<C: Cpu>(cpu: C, sieve: &Sieve, data: &[u8], found: &mut Candidates) -> Option<usize> {
    match cpu.telling_places(sieve) {
        ..=3 => sift_in_two_steps::<C, 3>(cpu, sieve, data, found),
        4 => sift_in_two_steps::<C, 4>(cpu, sieve, data, found),
        5 => sift_in_two_steps::<C, 5>(cpu, sieve, data, found),
        _ => sift_in_two_steps::<C, MAX_STRIDE>(cpu, sieve, data, found),
    }
}

/// Looks at the places after the `FIRST` only in a vector where something has passed those.
#[inline(always)]
fn sift_in_two_steps<C: Cpu, const FIRST: usize>(
    cpu: C,
    sieve: &Sieve,
    data: &[u8],
    found: &mut Candidates,
) -> Option<usize> {
    let reach = C::LANES + MAX_STRIDE - 1;
    let Some(last) = data.len().checked_sub(reach) else {
        return Some(0);
    };
    let mut at = 0;
    while at < last + C::LANES {
        // Nothing is called in this loop, so its tables stay in registers, and nothing is decided.
        let mut columns = [cpu.column(sieve, 0); FIRST];
        for (place, column) in columns.iter_mut().enumerate() {
            *column = cpu.column(sieve, place);
        }
        let (start, end, mut passed) = (at, (last + C::LANES).min(at + BURST), 0u64);
        while at < end {
            // The last vector overlaps the one before it.
            let window = &data[at.min(last)..][..reach];
            let mut buckets = cpu.buckets(columns[0], cpu.load(window));
            for place in 1..FIRST {
                buckets = cpu.and(
                    buckets,
                    cpu.buckets(columns[place], cpu.load(&window[place..])),
                );
            }
            passed |= u64::from(cpu.nonzero(buckets) != 0) << ((at - start) / C::LANES);
            at += C::LANES;
        }
        while passed != 0 {
            let place = start + passed.trailing_zeros() as usize * C::LANES;
            passed &= passed - 1;
            let from = place.min(last);
            found.add(
                place,
                cpu.passing_all(sieve, &data[from..][..reach]) >> (place - from),
                1,
            )?;
        }
    }
    Some(last + C::LANES)
}

/// The places in a vector that pass all 7 bytes of some bucket.
#[inline(always)]
pub fn passing_all<C: Cpu>(cpu: C, sieve: &Sieve, window: &[u8]) -> u64 {
    let window = &window[..C::LANES + MAX_STRIDE - 1];
    let mut buckets = cpu.buckets(cpu.column(sieve, 0), cpu.load(window));
    for place in 1..MAX_STRIDE {
        buckets = cpu.and(
            buckets,
            cpu.buckets(cpu.column(sieve, place), cpu.load(&window[place..])),
        );
    }
    cpu.nonzero(buckets)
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
