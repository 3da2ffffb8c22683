//! The vector kernels, written once.
//!
//! Sifting evaluates a root's 7-byte entries at a whole vector of places: load the input at each
//! of 7 offsets, look up which buckets each byte passes there, and keep what passes all 7.

use super::{Candidates, Finder, Sieve, scalar};
use crate::image::MAX_STRIDE;

/// A value of this type proves that the CPU has the instructions, so its methods are safe.
pub trait Cpu: Copy {
    const LANES: usize;
    type Bytes: Copy;
    /// The table for one place of the entries, in registers.
    type Column: Copy;

    /// Panics if `bytes` is shorter than a vector.
    fn load(self, bytes: &[u8]) -> Self::Bytes;
    fn column(self, sieve: &Sieve, place: usize) -> Self::Column;
    fn buckets(self, column: Self::Column, bytes: Self::Bytes) -> Self::Bytes;
    fn and(self, one: Self::Bytes, other: Self::Bytes) -> Self::Bytes;
    /// A bit for each lane.
    fn nonzero(self, bytes: Self::Bytes) -> u64;
    fn members(self, finder: &Finder, bytes: Self::Bytes) -> u64;
}

/// Returns how many places it has dealt with: all that have 7 bytes, or none of a short input.
#[inline(always)]
pub fn sift<C: Cpu>(cpu: C, sieve: &Sieve, data: &[u8], found: &mut Candidates) -> Option<usize> {
    let reach = C::LANES + MAX_STRIDE - 1;
    let Some(last) = data.len().checked_sub(reach) else {
        return Some(0);
    };
    let mut columns = [cpu.column(sieve, 0); MAX_STRIDE];
    for (place, column) in columns.iter_mut().enumerate() {
        *column = cpu.column(sieve, place);
    }
    let mut at = 0;
    while at < last {
        let places = passing(cpu, &columns, &data[at..at + reach]);
        if places != 0 {
            found.add(at, places, 1)?;
        }
        at += C::LANES;
    }
    found.add(at, passing(cpu, &columns, &data[last..]) >> (at - last), 1)?;
    Some(last + C::LANES)
}

#[inline(always)]
fn passing<C: Cpu>(cpu: C, columns: &[C::Column; MAX_STRIDE], window: &[u8]) -> u64 {
    let mut buckets = cpu.buckets(columns[0], cpu.load(window));
    for place in 1..MAX_STRIDE {
        buckets = cpu.and(
            buckets,
            cpu.buckets(columns[place], cpu.load(&window[place..])),
        );
    }
    cpu.nonzero(buckets)
}

#[inline(always)]
pub fn find<C: Cpu>(cpu: C, finder: &Finder, data: &[u8]) -> Option<usize> {
    let Some(last) = data.len().checked_sub(C::LANES) else {
        return scalar::find(finder, data);
    };
    let mut at = 0;
    loop {
        let members = cpu.members(finder, cpu.load(&data[at..]));
        if members != 0 {
            return Some(at + members.trailing_zeros() as usize);
        }
        if at == last {
            return None;
        }
        at = last.min(at + C::LANES);
    }
}
