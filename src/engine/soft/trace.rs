//! Payloads joined end to end and walked in lock-step lanes.
//!
//! The walk guesses that each lane and payload starts in whatever state it happens to be in. A head
//! forgets within a few bytes, so the true walk later only has to go on until it meets the guess.

use crate::engine::kernels::Lanes;

/// Long lanes amortise their restarts, and shorter ones take what is left over.
const LENGTHS: [usize; 3] = [256, 64, 16];
const CHUNK: usize = 16;

/// The state after each staged byte.
pub struct Trace<L: Lanes> {
    states: Vec<L::State>,
    /// Where the lanes of the first two lengths end.
    ends: [usize; 2],
}

impl<L: Lanes> Default for Trace<L> {
    fn default() -> Self {
        Self {
            states: Vec::new(),
            ends: [0; 2],
        }
    }
}

impl<L: Lanes> Trace<L> {
    pub fn walk(&mut self, rows: &L, rest: L::State, stage: &mut Vec<u8>) {
        stage.resize(stage.len().next_multiple_of(L::LANES * LENGTHS[2]), 0);
        if self.states.len() < stage.len() {
            self.states.resize(stage.len(), rest);
        }
        let long = self.walk_lanes::<{ LENGTHS[0] }>(rows, rest, stage, 0);
        self.ends = [
            long,
            self.walk_lanes::<{ LENGTHS[1] }>(rows, rest, stage, long),
        ];
        self.walk_lanes::<{ LENGTHS[2] }>(rows, rest, stage, self.ends[1]);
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
            at += L::LANES * LENGTH;
        }
        at
    }

    /// The end of the lane that holds `place`.
    fn lane_end(&self, place: usize) -> usize {
        let length =
            LENGTHS[usize::from(place >= self.ends[0]) + usize::from(place >= self.ends[1])];
        (place | (length - 1)) + 1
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
        let (guesses, mut at) = (&self.states[start..][..data.len()], 0);
        while at < data.len() {
            state = rows.step(state, data[at]);
            if state != guesses[at] {
                at += 1;
                if rows.is_marked(state) {
                    marked(state, at);
                }
                continue;
            }
            let end = data.len().min(self.lane_end(start + at) - start);
            let mut report = |states: &[L::State], at: usize| {
                let mut bits = states.iter().rev().fold(0u32, |bits, &state| {
                    bits << 1 | u32::from(rows.is_marked(state))
                });
                while bits != 0 {
                    let within = bits.trailing_zeros() as usize;
                    marked(states[within], at + within + 1);
                    bits &= bits - 1;
                }
            };
            let (chunks, last) = guesses[at..end].as_chunks::<CHUNK>();
            for chunk in chunks {
                if chunk
                    .iter()
                    .fold(false, |any, &state| any | rows.is_marked(state))
                {
                    report(chunk, at);
                }
                at += CHUNK;
            }
            report(last, at);
            (state, at) = (guesses[end - 1], end);
        }
        state
    }
}
