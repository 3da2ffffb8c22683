//! Full rows over a bank's own alphabet, stored a letter after another.
//!
//! A step is then a single load, where a packed row takes three. States that lie side by side share
//! their cache lines, so their order decides how much of the table a walk needs.

use super::Kernel;
use super::lanes::{Lanes, MARKS, Seams, Stage, Unrolled};
use crate::cpu_cache::prefer_huge_pages;

/// Few enough for their states and the cursors to stay in registers.
const LANES: usize = 9;

pub struct Dense {
    /// For each byte, the address of its letter's column in `cells`.
    columns: [usize; 256],
    /// The columns, and a spare cell.
    cells: Vec<u16>,
    /// Each byte's letter, and the distance between columns.
    #[cfg(target_arch = "x86_64")]
    spelling: ([u8; 256], usize),
    states: u16,
    /// States from this one on have actions.
    first_marked: u16,
}

impl Dense {
    /// `fill` gets all columns, and the distance from one to the next. Panics if it names a state
    /// that is out of bounds, which the walks rely on.
    pub fn new(
        letter_of: &[u8; 256],
        states: u16,
        first_marked: u16,
        fill: impl FnOnce(&mut [u16], usize),
    ) -> Self {
        // An odd number of cache lines, so that the columns' first lines fall in different sets.
        let height = (usize::from(states).div_ceil(32) | 1) * 32;
        let letters = letter_of
            .iter()
            .max()
            .map_or(0, |&last| usize::from(last) + 1);
        let mut next = Vec::with_capacity(letters * height + 1);
        prefer_huge_pages(&next);
        next.resize(letters * height, 0);
        fill(&mut next, height);
        next.push(0);
        assert!(next.iter().fold(0, |most, &state| state.max(most)) < states);
        Self {
            columns: letter_of.map(|letter| {
                next[usize::from(letter) * height..]
                    .as_ptr()
                    .expose_provenance()
            }),
            cells: next,
            #[cfg(target_arch = "x86_64")]
            spelling: (*letter_of, height),
            states,
            first_marked,
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.cells[..])
    }

    /// The cells, each byte's letter and the columns' distance, for a walk from `start`. Panics if that is no state.
    #[cfg(target_arch = "x86_64")]
    pub(super) fn for_gathers(&self, start: u16) -> (&[u16], &[u8; 256], usize) {
        assert!(start < self.states);
        (&self.cells, &self.spelling.0, self.spelling.1)
    }

    /// # Safety
    /// `state` is below `self.states`.
    #[inline(always)]
    unsafe fn next(&self, state: usize, byte: u8) -> u16 {
        let column = std::ptr::with_exposed_provenance::<u16>(self.columns[usize::from(byte)]);
        // SAFETY: `cells` never changes, and each of its columns has a cell for every state.
        unsafe { *column.add(state) }
    }
}

impl Lanes for Dense {
    type State = u16;

    #[inline(always)]
    fn step(&self, state: u16, byte: u8) -> u16 {
        assert!(state < self.states);
        // SAFETY: checked above.
        unsafe { self.next(state.into(), byte) }
    }

    #[inline(always)]
    fn is_marked(&self, state: u16) -> bool {
        state >= self.first_marked
    }

    fn marks(&self, kernel: Kernel, states: &[[u16; MARKS]], marks: &mut [u64]) {
        kernel.at_least(self.first_marked, states, marks);
    }

    fn walk(&self, kernel: Kernel, start: u16, stage: &mut Stage<u16>) -> Seams {
        match kernel {
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512(cpu) if cpu.gathering_pays(self, stage) => cpu.walk(self, start, stage),
            _ => self.walk_unrolled(start, stage),
        }
    }
}

impl Unrolled for Dense {
    const LANES: usize = LANES;

    /// A turn takes two bytes of each lane, which share a load and store to one cache line. With
    /// more, too few cache misses would overlap.
    fn walk_parts<const LENGTH: usize>(&self, start: u16, input: &[u8], trace: &mut [u16]) {
        const { assert!(LENGTH.is_multiple_of(2)) };
        let input = input[..LANES * LENGTH].as_chunks::<2>().0;
        let trace = trace[..LANES * LENGTH].as_chunks_mut::<2>().0;
        assert!(start < self.states);
        let mut states = [usize::from(start); LANES];
        for turn in 0..LENGTH / 2 {
            for (lane, state) in states.iter_mut().enumerate() {
                let place = lane * LENGTH / 2 + turn;
                let pair = u16::from_le_bytes(input[place]);
                for (noted, byte) in trace[place].iter_mut().zip([pair as u8, (pair >> 8) as u8]) {
                    // SAFETY: the state is `start` or comes from the table, so by the checks above and
                    // in `new` it is in bounds. The volatile write keeps the lanes scalar.
                    unsafe {
                        let next = self.next(*state, byte);
                        std::ptr::write_volatile(noted, next);
                        *state = next.into();
                    }
                }
            }
        }
    }
}
