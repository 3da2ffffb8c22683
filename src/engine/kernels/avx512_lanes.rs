//! Walks 64 lanes through full rows, by gathers.
//!
//! A step is no cheaper than a scalar one, but more cache misses overlap.

use std::arch::x86_64::*;

use super::avx512::Avx512;
use super::dense::Dense;
use super::lanes::{Seams, Stage};
use super::vector::Cpu;

/// The lanes in a vector.
const GROUP: usize = 16;
const GROUPS: usize = 4;
const LANES: usize = GROUPS * GROUP;
/// The bytes that each lane takes at a time.
const BLOCK: usize = 32;

/// With fewer bytes, too much of the walk would be where lanes overlap.
const SHORTEST_STAGE: usize = 8 << 10;
/// Rows of fewer bytes stay in the cache, and then scalar lanes are faster.
const SMALLEST_ROWS: usize = 256 << 10;

/// A block of a group, with 32 bits of each lane in each vector: 4 bytes, or 2 states.
type Bytes = [__m512i; BLOCK / 4];
type States = [__m512i; BLOCK / 2];

impl Avx512 {
    /// Gathers are fast on the CPUs that also have AVX-VNNI: Sapphire Rapids, Zen 5 and later.
    /// Intel's earlier ones have microcode that slows them.
    pub(super) fn gathering_pays(self, rows: &Dense, stage: &Stage<u16>) -> bool {
        stage.bytes.len() >= SHORTEST_STAGE
            && rows.bytes() >= SMALLEST_ROWS
            && is_x86_feature_detected!("avxvnni")
    }

    /// As `Lanes::walk`. Each lane goes on for a block or two into the next and overwrites its
    /// start, so that at the seam the next has mostly found the true state.
    pub(super) fn walk(self, rows: &Dense, start: u16, stage: &mut Stage<u16>) -> Seams {
        let bytes = stage.bytes.len();
        let length = (bytes + (LANES - 1) * BLOCK)
            .div_ceil(LANES)
            .next_multiple_of(BLOCK);
        // With less between them, a lane's start would be written after what is to replace it.
        let stride = bytes.saturating_sub(length).div_ceil(LANES - 1).max(BLOCK);
        let (input, trace) = stage.padded((LANES - 1) * stride + length);
        // SAFETY: `self` comes only from `detect`.
        unsafe { walk(self, rows, start, (stride, length), input, trace) };
        (length..input.len()).step_by(stride)
    }
}

#[target_feature(enable = "avx512bw,avx512vbmi")]
fn walk(
    cpu: Avx512,
    rows: &Dense,
    start: u16,
    (stride, length): (usize, usize),
    input: &[u8],
    trace: &mut [u16],
) {
    let (cells, letter_of, height) = rows.for_gathers(start);
    let mut states = [all(start.into()); GROUPS];
    let mut letters: [Bytes; GROUPS] = [[all(0); _]; _];
    let mut passed: [States; GROUPS] = [[all(0); _]; _];
    for at in (0..length).step_by(BLOCK) {
        let first = |group: usize| at + group * GROUP * stride;
        for (group, letters) in letters.iter_mut().enumerate() {
            *letters = load_block(&input[first(group)..], stride);
            for quads in letters {
                *quads = cpu.translate(letter_of, *quads);
            }
        }
        for pair in 0..BLOCK / 2 {
            let mut step = |group: usize, byte: usize| {
                let letter = _mm512_srlv_epi32(letters[group][byte / 4], all(8 * (byte % 4)));
                let column = _mm512_mullo_epi32(cpu.and(letter, all(0xff)), all(height));
                let places = _mm512_add_epi32(column, states[group]);
                // SAFETY: each state is `start` or comes from the cells, so the rows have checked it,
                // and each letter has a column. A spare cell follows, for the 2 bytes more that are read.
                let next = unsafe { _mm512_i32gather_epi32::<2>(places, cells.as_ptr().cast()) };
                states[group] = cpu.and(next, all(0xffff));
                states[group]
            };
            for (group, passed) in passed.iter_mut().enumerate() {
                passed[pair] = step(group, 2 * pair);
            }
            for (group, passed) in passed.iter_mut().enumerate() {
                let later = _mm512_slli_epi32::<16>(step(group, 2 * pair + 1));
                passed[pair] = _mm512_or_si512(passed[pair], later);
            }
        }
        for (group, &passed) in passed.iter().enumerate() {
            for (lane, own) in transposed(passed).into_iter().enumerate() {
                let room = &mut trace[first(group) + lane * stride..][..BLOCK];
                // SAFETY: slicing has checked that there is room for a vector.
                unsafe { _mm512_storeu_si512(room.as_mut_ptr().cast(), own) }
            }
        }
    }
}

#[inline]
#[target_feature(enable = "avx512f")]
fn all(value: usize) -> __m512i {
    _mm512_set1_epi32(value as i32)
}

/// A group's next block, whose lanes lie `stride` apart.
#[inline]
#[target_feature(enable = "avx512f")]
fn load_block(input: &[u8], stride: usize) -> Bytes {
    let load = |lane: usize| {
        let block = &input[lane * stride..][..BLOCK];
        // SAFETY: slicing has checked that half a vector is there.
        unsafe { _mm256_loadu_si256(block.as_ptr().cast()) }
    };
    let mut pairs = [all(0); _];
    for (pair, both) in pairs.iter_mut().enumerate() {
        *both = _mm512_inserti64x4::<1>(_mm512_castsi256_si512(load(2 * pair)), load(2 * pair + 1));
    }
    transposed(pairs)
}

/// Takes the vectors' 32-bit items as 16 rows, and gives the columns in turn.
#[inline]
#[target_feature(enable = "avx512f")]
fn transposed<const N: usize>(mut vectors: [__m512i; N]) -> [__m512i; N] {
    let low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    let high = _mm512_add_epi32(low, _mm512_set1_epi32(8));
    // Interleaving the two halves moves the top bit of each item's place to the bottom.
    for _ in 0..GROUP.ilog2() {
        let before = vectors;
        for at in 0..N / 2 {
            vectors[2 * at] = _mm512_permutex2var_epi32(before[at], low, before[at + N / 2]);
            vectors[2 * at + 1] = _mm512_permutex2var_epi32(before[at], high, before[at + N / 2]);
        }
    }
    vectors
}

#[cfg(test)]
mod tests {
    use super::super::Lanes;
    use super::*;

    /// Walks random bytes, and gives the seams and the places that do not follow from the one before.
    fn walk_noise(cpu: Avx512, rows: &Dense, start: u16, length: usize) -> [Vec<usize>; 2] {
        let mut rng = fastrand::Rng::with_seed(length as u64);
        let bytes: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
        let mut stage = Stage {
            bytes: bytes.clone(),
            trace: Vec::new(),
        };
        let seams = cpu.walk(rows, start, &mut stage).collect();
        assert!(stage.bytes.starts_with(&bytes));
        let before = |at: usize| at.checked_sub(1).map_or(start, |at| stage.trace[at]);
        let is_break = |&at: &usize| rows.step(before(at), stage.bytes[at]) != stage.trace[at];
        [seams, (0..stage.bytes.len()).filter(is_break).collect()]
    }

    fn lengths() -> impl Iterator<Item = usize> {
        (1..3 * SHORTEST_STAGE)
            .step_by(331)
            .chain([SHORTEST_STAGE, 100_000])
    }

    #[test]
    fn the_trace_is_a_walk_but_at_its_seams() {
        let Some(cpu) = Avx512::detect() else { return };
        let mut rng = fastrand::Rng::with_seed(11);
        for (states, letters) in [(32, 3), (1000, 256), (u16::MAX, 5)] {
            let letter_of = std::array::from_fn(|_| rng.usize(..letters) as u8);
            // Each letter permutes the states, so lanes that differ never meet.
            let rows = Dense::new(&letter_of, states, 0, |cells, height| {
                for column in cells.chunks_mut(height) {
                    let column = &mut column[..states.into()];
                    (column.iter_mut().zip(0..states)).for_each(|(cell, to)| *cell = to);
                    rng.shuffle(column);
                }
            });
            for length in lengths() {
                let [seams, breaks] = walk_noise(cpu, &rows, states - 1, length);
                assert_eq!(seams.len(), LANES - 1);
                assert!(breaks.iter().all(|at| seams.contains(at)), "{length}");
            }
        }
    }

    #[test]
    fn rows_that_forget_leave_no_break() {
        let Some(cpu) = Avx512::detect() else { return };
        // The state is the low bits of the last 15 bytes.
        let letter_of = std::array::from_fn(|byte| byte as u8 % 2);
        let rows = Dense::new(&letter_of, 1 << 15, 0, |cells, height| {
            for (place, cell) in cells.iter_mut().enumerate() {
                *cell = ((place % height * 2 + place / height) % (1 << 15)) as u16;
            }
        });
        for length in lengths().filter(|&length| length >= SHORTEST_STAGE) {
            assert_eq!(walk_noise(cpu, &rows, 0, length)[1], [0; 0], "{length}");
        }
    }
}
