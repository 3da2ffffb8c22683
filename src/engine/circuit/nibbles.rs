//! Planes for the values of each nibble, which are made all at once, and classes in their terms.

use crate::byteset::{ByteSet, set_bits};
use crate::engine::kernels::bitstream::{Bitstream, Bytes, Words, transposed};

/// Two planes, standing for the bytes that are in both.
pub type Product = [u32; 2];

/// The first planes for a low nibble, for that or a larger one, for a high nibble, and for that in
/// either case.
const LOW: usize = 0;
const LOW_FROM: usize = 16;
const HIGH: usize = 32;
const CASELESS: usize = 48;
pub const PLANES: usize = 56;

/// For each high nibble, a bit for each low one with which it is a member.
fn rows(class: &ByteSet) -> [u16; 16] {
    let mut rows = [0; _];
    (class.iter()).for_each(|byte| rows[usize::from(byte / 16)] |= 1 << (byte % 16));
    rows
}

/// The bytes of plane `high` with these low nibbles, taken one by one or by the edges of their ranges.
fn of_row(high: usize, lows: u16) -> impl Iterator<Item = Product> {
    let edges = lows ^ lows << 1;
    let (first, chosen) = match edges.count_ones() < lows.count_ones() {
        true => (LOW_FROM, edges),
        false => (LOW, lows),
    };
    set_bits(chosen.into()).map(move |low| [high as u32, (first + low) as u32])
}

fn by_rows(class: &ByteSet) -> Vec<Product> {
    let rows = rows(class);
    let of_both_cases = |pair: usize| {
        let (upper, lower) = (pair / 2 * 4 + pair % 2, pair / 2 * 4 + pair % 2 + 2);
        let sharing = |shared: u16| {
            let own = |high: usize| of_row(HIGH + high, rows[high] ^ shared);
            Vec::from_iter((of_row(CASELESS + pair, shared).chain(own(upper))).chain(own(lower)))
        };
        let choices = [0, rows[upper], rows[lower]].map(sharing);
        choices.into_iter().min_by_key(Vec::len)
    };
    (0..8).filter_map(of_both_cases).flatten().collect()
}

/// A few products, such that the members are the bytes that are in an odd number of them.
pub fn terms(class: &ByteSet) -> Vec<Product> {
    let (direct, mut negated) = (by_rows(class), by_rows(&!*class));
    negated.push([LOW_FROM as u32; 2]);
    std::cmp::min_by_key(direct, negated, Vec::len)
}

/// Every plane has the `earlier` offsets, and none has the last.
#[inline(always)]
pub fn make<W: Words, const N: usize>(
    cpu: W,
    bytes: &Bytes,
    earlier: Bitstream<W, N>,
    planes: &mut [[W::Vector; N]],
) {
    let (planes, none, ones) = (&mut planes[..PLANES], cpu.splat(0), cpu.splat(u64::MAX));
    let all = Bitstream::<W, N>::below(cpu, Bitstream::<W, N>::BITS - 1);
    for (at, &earlier) in earlier.vectors.iter().enumerate() {
        let bits = transposed(cpu, bytes, at);
        // For each two bits, where they have each of their values.
        let mut pairs = [[ones; 4]; 4];
        for (pair, values) in pairs.iter_mut().enumerate() {
            for (value, places) in values.iter_mut().enumerate() {
                for bit in 0..2 {
                    let flip = cpu.splat((value as u64 >> bit & 1).wrapping_sub(1));
                    *places = cpu.both(*places, cpu.differing(bits[2 * pair + bit], flip));
                }
                *places = cpu.both(cpu.either(*places, earlier), all.vectors[at]);
            }
        }
        let mut from = none;
        for nibble in (0..16).rev() {
            let low = cpu.both(pairs[0][nibble % 4], pairs[1][nibble / 4]);
            from = cpu.either(from, low);
            (planes[LOW + nibble][at], planes[LOW_FROM + nibble][at]) = (low, from);
        }
        for nibble in 0..16 {
            planes[HIGH + nibble][at] = cpu.both(pairs[2][nibble % 4], pairs[3][nibble / 4]);
        }
        for nibble in 0..8 {
            let caseless = cpu.either(pairs[2][nibble % 2], pairs[2][2 + nibble % 2]);
            planes[CASELESS + nibble][at] = cpu.both(caseless, pairs[3][nibble / 2]);
        }
    }
}
