//! The look-ahead entries as a table on pairs of bytes, for a CPU without wide byte permutes.
//!
//! One lookup then serves two bytes. It also keeps the two tied together, where a table on single
//! bytes lets every entry of a bucket stand in for the others, so far less passes.

use super::BUCKETS;
use super::alphabets::Alphabets;
use crate::byteset::{ByteSet, set_bits};
use crate::image::{Beginning, MAX_STRIDE};

/// A byte's code is its low bits after it is capped. The table then fits a first-level cache.
pub const CODES: usize = 64;

/// The index after those of all pairs, which rejects nothing.
pub const NO_BYTES: usize = CODES * CODES;

/// With the first, all high bytes share the code of `~`, which suits text rules.
const CAPS: [u8; 2] = [b'~', 0xff];

const NEGLIGIBLE_NOISE: f32 = 0.0005;

/// A pair overlaps the entries that start at so many places.
const STARTS: usize = MAX_STRIDE + 1;

/// For each code of a pair's second byte, a bit for each code of its first.
type CodePairs = [u64; CODES];

pub struct Pairs {
    /// By the second code, then the first. Byte `i` has the buckets that reject the place which
    /// lies `MAX_STRIDE - 1 - i` before the pair.
    pub(super) rejects: Box<[u64; NO_BYTES + 1]>,
    pub(super) cap: u8,
    /// The share of random data that passes.
    pub(super) noise: f32,
    /// So much more passes than by the exact table that it pays to ask that too.
    pub(super) is_coarse: bool,
    /// To be tried first.
    pub(super) alphabets: Option<Alphabets>,
}

/// Zero has one to itself. Its long runs would otherwise pass classes such as `[^\0]` at every place.
fn code(byte: u8, cap: u8) -> usize {
    (usize::from(byte.min(cap)) % CODES).max(usize::from(byte != 0))
}

fn codes(class: &ByteSet, cap: u8) -> u64 {
    match *class == ByteSet::ALL {
        true => u64::MAX,
        false => class.iter().fold(0, |all, byte| all | 1 << code(byte, cap)),
    }
}

/// The pairs that pass, by bucket and by their byte in `Pairs::rejects`.
struct Passing {
    pairs: Vec<[CodePairs; STARTS]>,
    cap: u8,
    noise: f32,
}

impl Passing {
    fn new(entries: &[(&Beginning, usize)], cap: u8) -> Self {
        let mut pairs = vec![[[0; CODES]; STARTS]; BUCKETS];
        for &(entry, bucket) in entries {
            let mut padded = [u64::MAX; MAX_STRIDE + 2];
            padded[1..=MAX_STRIDE].copy_from_slice(&entry.map(|class| codes(&class, cap)));
            for (passing, pair) in pairs[bucket].iter_mut().rev().zip(padded.windows(2)) {
                set_bits(pair[1]).for_each(|second| passing[second] |= pair[0]);
            }
        }
        // Every code but the cap's own stands for about `plain` bytes.
        let plain = (u32::from(cap) + 1).div_ceil(CODES as u32);
        let bytes = |mask: u64| {
            plain * mask.count_ones() + u32::from(!cap) * (mask >> code(cap, cap) & 1) as u32
        };
        let share = |passing: &CodePairs| {
            let rows = passing.iter().zip(0..);
            let count: u32 = rows.map(|(&row, at)| bytes(row) * bytes(1 << at)).sum();
            count as f32 / bytes(u64::MAX).pow(2) as f32
        };
        // A place meets every second one of its bucket's, by whether it is odd.
        let of_bucket = |own: &[CodePairs; STARTS]| {
            let [even, odd] = [0, 1].map(|first| own[first..].iter().step_by(2).map(share));
            (even.product::<f32>() + odd.product::<f32>()) / 2.0
        };
        let noise = pairs.iter().map(of_bucket).sum();
        Self { pairs, cap, noise }
    }
}

impl Pairs {
    /// Each entry comes with its bucket. `exact_noise` is that of the table on single bytes.
    pub fn new(entries: &[(&Beginning, usize)], exact_noise: f32) -> Self {
        let [text, binary] = CAPS.map(|cap| Passing::new(entries, cap));
        let Passing { pairs, cap, noise } = match text.noise <= binary.noise {
            true => text,
            false => binary,
        };
        let mut rejects = Box::new([u64::MAX; NO_BYTES + 1]);
        for (second, words) in rejects.chunks_exact_mut(CODES).enumerate() {
            // Most entries are shorter than 7 bytes, so many rows are full.
            let mut whole = 0;
            for (bucket, own) in pairs.iter().enumerate() {
                for (start, passing) in own.iter().enumerate() {
                    let bit = 1 << (8 * start + bucket);
                    match passing[second] {
                        u64::MAX => whole |= bit,
                        row => set_bits(row).for_each(|first| words[first] &= !bit),
                    }
                }
            }
            words.iter_mut().for_each(|word| *word &= !whole);
        }
        rejects[NO_BYTES] = 0;
        Self {
            rejects,
            cap,
            noise,
            is_coarse: noise > NEGLIGIBLE_NOISE + 2.0 * exact_noise,
            alphabets: Alphabets::new(entries.iter().map(|&(entry, _)| entry)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_do_not_pass_for_bytes_with_their_low_bits() {
        for class in [!ByteSet::single(0), ByteSet::of(&[0x40, 0x80, 0xc0])] {
            let pairs = Pairs::new(&[(&[class; MAX_STRIDE], 0)], 0.0);
            assert_eq!(pairs.rejects[0], u64::MAX, "{class:?}");
        }
    }
}
