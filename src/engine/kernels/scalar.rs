//! The kernels in plain Rust. The vector ones finish their last few bytes here too.

use super::{Candidates, Finder, Lookahead, MARKS, Sieve};
use crate::image::MAX_STRIDE;

const LAG: usize = MAX_STRIDE - 1;

/// The high bit of each byte of `rejects` that some bucket still passes.
#[inline(always)]
fn passing(rejects: u64) -> u64 {
    const LOW: u64 = u64::from_ne_bytes([0x7f; 8]);
    (((!rejects & LOW) + LOW) | !rejects) & !LOW
}

/// Shift-or, eight places at a time, for the places from `start` on.
#[inline]
pub fn sift(sieve: &Sieve, data: &[u8], start: usize, found: &mut Candidates) -> Option<()> {
    // Byte `i` of the result has what `bytes` reject of the place that lies `LAG - i` before them.
    let rejected = |bytes: &[u8]| {
        bytes.iter().enumerate().fold(0u128, |all, (at, &byte)| {
            all | u128::from(sieve.rejects[usize::from(byte)]) << (8 * at)
        })
    };
    let data = &data[start..];
    let Some((lead, rest)) = data.split_first_chunk::<LAG>() else {
        let places = passing((rejected(data) >> (8 * LAG)) as u64) & ((1 << (8 * data.len())) - 1);
        return found.add(start, places, 8);
    };
    let (mut carry, mut at) = ((rejected(lead) >> (8 * LAG)) as u64, start);
    let (words, last) = rest.as_chunks::<8>();
    for word in words {
        let rejects = rejected(word);
        let places = rejects as u64 | carry;
        carry = (rejects >> 64) as u64;
        if places != u64::MAX {
            found.add(at, passing(places), 8)?;
        }
        at += 8;
    }
    if last.is_empty() {
        return found.add(at, passing(carry | u64::MAX << (8 * LAG)), 8);
    }
    let rejects = rejected(last) | u128::from(carry) | u128::MAX << (8 * (LAG + last.len()));
    found.add(at, passing(rejects as u64), 8)?;
    found.add(at + 8, passing((rejects >> 64) as u64), 8)
}

#[inline]
pub fn find(finder: &Finder, data: &[u8]) -> Option<usize> {
    data.iter().position(|&byte| finder.contains(byte))
}

#[inline]
pub fn marks<S: Copy>(states: &[[S; MARKS]], marks: &mut [u64], is_marked: impl Fn(S) -> bool) {
    for (states, marks) in states.iter().zip(marks) {
        let flags = states.map(|state| u8::from(is_marked(state)));
        // The product gathers the low bits of eight bytes in its top byte.
        let gathered = |&eight| u64::from_le_bytes(eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
        let bytes = flags.as_chunks().0.iter().map(gathered);
        *marks = bytes.rev().fold(0, |all, byte| all << 8 | byte);
    }
}

pub fn keep_passing(lookahead: &Lookahead, data: &[u8], at: usize, words: &mut [u64]) {
    for (word, first) in words.iter_mut().zip((at..).step_by(64)) {
        let mut untried = *word;
        while untried != 0 {
            let bit = untried.trailing_zeros() as usize;
            untried &= untried - 1;
            *word ^= u64::from(!lookahead.passes(&data[data.len().min(first + bit)..])) << bit;
        }
    }
}
