//! EffCLiP's greedy linear packing: sparse rows overlaid in one array, each at a base of its own,
//! so that a transition is found by adding the input byte to the base.

use std::cmp::Reverse;

/// Empty rows among the first this many are placed side by side, to share cache lines.
const HOT_ROWS: usize = 128;

#[derive(Default)]
struct Bits(Vec<u64>);

impl Bits {
    fn set(&mut self, at: usize) {
        if at / 64 >= self.0.len() {
            self.0.resize(at / 64 + 1, 0);
        }
        self.0[at / 64] |= 1 << (at % 64);
    }

    /// The 64 bits from `at` on.
    fn from(&self, at: usize) -> u64 {
        let word = |index: usize| u128::from(self.0.get(index).copied().unwrap_or(0));
        ((word(at / 64) | word(at / 64 + 1) << 64) >> (at % 64)) as u64
    }
}

/// A base for each row, given the bytes that it has transitions on.
pub fn pack<R: ExactSizeIterator<Item = u8> + Clone>(
    count: usize,
    row: impl Fn(usize) -> R,
) -> Vec<u32> {
    // The fullest rows are the hardest to fit, so they go first.
    let mut order: Vec<u32> = (0..count as u32).collect();
    order.sort_by_cached_key(|&index| match row(index as usize).len() {
        0 if (index as usize) < HOT_ROWS => Reverse(usize::MAX),
        size => Reverse(size),
    });
    let (mut slots, mut bases, mut placed) = (Bits::default(), Bits::default(), vec![0; count]);
    // Searching from the start for every row would be quadratic. A search starts where the last one
    // for a row of that size and first byte ended, which passes over little that would have fitted.
    let (mut size, mut resume) = (usize::MAX, [0; 256]);
    for index in order {
        let bytes = row(index as usize);
        if bytes.len() != size {
            (size, resume) = (bytes.len(), [0; 256]);
        }
        let word = &mut resume[bytes.clone().next().map_or(0, usize::from)];
        let base = loop {
            let mut blocked = bases.from(*word);
            for byte in bytes.clone() {
                blocked |= slots.from(*word + usize::from(byte));
                if blocked == u64::MAX {
                    break;
                }
            }
            if blocked != u64::MAX {
                break *word + blocked.trailing_ones() as usize;
            }
            *word += 64;
        };
        bases.set(base);
        bytes.for_each(|byte| slots.set(base + usize::from(byte)));
        placed[index as usize] = base as u32;
    }
    placed
}
