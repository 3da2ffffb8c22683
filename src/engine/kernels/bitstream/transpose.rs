//! Turns bytes into a stream for each of their bits.

use super::{Bytes, Words};

/// Where the numbers of a row and of a bit differ in `BY`, swaps that part of them.
#[inline(always)]
fn exchange<W: Words, const BY: usize>(cpu: W, rows: &mut [W::Vector; 8]) {
    let kept = cpu.splat(u64::MAX / ((1 << BY) + 1));
    for pair in 0..4 {
        let low = pair + pair / BY * BY;
        let (one, other) = (rows[low], rows[low + BY]);
        let changed = cpu.both(cpu.differing(cpu.down(one, BY as u32), other), kept);
        rows[low] = cpu.differing(one, cpu.up(changed, BY as u32));
        rows[low + BY] = cpu.differing(other, changed);
    }
}

/// Vector `at` of each bit's stream, lowest first.
#[inline(always)]
pub fn transposed<W: Words>(cpu: W, bytes: &Bytes, at: usize) -> [W::Vector; 8] {
    let parts = &bytes.0.as_chunks().0[4 * W::WORDS * at..][..4 * W::WORDS];
    let mut rows = [cpu.splat(0); 8];
    for (first, row) in rows.iter_mut().enumerate() {
        *row = cpu.every_eighth(&parts[first..]);
    }
    // Each round turns the bits of a byte's index by one. Then row `r` has every eighth byte from `r`.
    for _ in 0..4 {
        let before = rows;
        for (index, pair) in rows.as_chunks_mut().0.iter_mut().enumerate() {
            *pair = cpu.zipped(before[index], before[4 + index]);
        }
    }
    exchange::<W, 1>(cpu, &mut rows);
    exchange::<W, 2>(cpu, &mut rows);
    exchange::<W, 4>(cpu, &mut rows);
    rows
}
