//! Payloads joined end to end and walked in lock-step lanes.
//!
//! The walk guesses that each lane and payload starts in whatever state it happens to be in. A head
//! forgets within a few bytes, so the true walk later only has to go on until it meets the guess.

use crate::engine::kernels::{Kernel, Lanes, MARKS};

/// Long lanes amortise their restarts, and shorter ones take what is left over. The longest is no
/// power of two, or all lanes would compete for the same cache sets.
const LENGTHS: [usize; 4] = [832, 208, 64, 16];

/// The state after each staged byte.
pub struct Trace<L: Lanes> {
    states: Vec<L::State>,
    /// A bit for each of `states` that is marked.
    marks: Vec<u64>,
    /// A bit for each place at which a lane starts.
    seams: Vec<u64>,
}

impl<L: Lanes> Default for Trace<L> {
    fn default() -> Self {
        Self {
            states: Vec::new(),
            marks: Vec::new(),
            seams: Vec::new(),
        }
    }
}

impl<L: Lanes> Trace<L> {
    pub fn walk(&mut self, kernel: Kernel, rows: &L, rest: L::State, stage: &mut Vec<u8>) {
        stage.resize(stage.len().next_multiple_of(L::LANES * LENGTHS[3]), 0);
        let words = stage.len().div_ceil(MARKS);
        if self.marks.len() < words {
            self.states.resize(words * MARKS, rest);
            self.marks.resize(words, 0);
        }
        self.seams.clear();
        self.seams.resize(words, 0);
        let at = self.walk_lanes::<{ LENGTHS[0] }>(rows, rest, stage, 0);
        let at = self.walk_lanes::<{ LENGTHS[1] }>(rows, rest, stage, at);
        let at = self.walk_lanes::<{ LENGTHS[2] }>(rows, rest, stage, at);
        self.walk_lanes::<{ LENGTHS[3] }>(rows, rest, stage, at);
        rows.marks(kernel, &self.states.as_chunks().0[..words], &mut self.marks);
    }

    /// Walks as many whole sets of lanes as there are from `at` on, and returns where they end.
    fn walk_lanes<const LENGTH: usize>(
        &mut self,
        rows: &L,
        rest: L::State,
        stage: &[u8],
        mut at: usize,
    ) -> usize {
        while at + L::LANES * LENGTH <= stage.len() {
            rows.walk::<LENGTH>(rest, &stage[at..], &mut self.states[at..]);
            for _ in 0..L::LANES {
                self.seams[at / MARKS] |= 1 << (at % MARKS);
                at += LENGTH;
            }
        }
        at
    }

    /// Takes `state` through `data`, which was staged at `start`, and tells `marked` of each marked
    /// state on the way and how many bytes led to it.
    #[inline]
    pub fn mend(
        &self,
        rows: &L,
        mut state: L::State,
        start: usize,
        data: &[u8],
        mut marked: impl FnMut(L::State, usize),
    ) -> L::State {
        let (mut at, end) = (start, start + data.len());
        while at < end {
            state = rows.step(state, data[at - start]);
            at += 1;
            if rows.is_marked(state) {
                marked(state, at - start);
            }
            if state != self.states[at - 1] {
                continue;
            }
            // The guesses hold up to the next lane.
            while at < end {
                let (word, bit) = (at / MARKS, at % MARKS);
                let to_seam = (self.seams[word] >> bit).trailing_zeros() as usize;
                let count = to_seam.min(MARKS - bit).min(end - at);
                let mut marks = self.marks[word] >> bit & !u64::MAX.unbounded_shl(count as u32);
                while marks != 0 {
                    let place = at + marks.trailing_zeros() as usize;
                    marked(self.states[place], place + 1 - start);
                    marks &= marks - 1;
                }
                at += count;
                if to_seam < MARKS {
                    break;
                }
            }
            state = self.states[at - 1];
        }
        state
    }
}
