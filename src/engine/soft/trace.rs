//! Payloads joined end to end and walked in lock-step lanes.
//!
//! The walk guesses that each lane and payload starts in whatever state it happens to be in. A head
//! forgets within a few bytes, so the true walk later only has to go on until it meets the guess.

use crate::engine::kernels::{Kernel, Lanes, MARKS};

/// Long lanes amortise their restarts, and shorter ones take what is left over. The longest is no
/// power of two, or all lanes would compete for the same cache sets.
const LENGTHS: [usize; 4] = [832, 208, 64, 16];

/// Marks are listed this many at a time, so that most words take no branch that depends on them.
const AT_ONCE: usize = 4;

/// The state after each staged byte.
pub struct Trace<L: Lanes> {
    states: Vec<L::State>,
    /// A bit for each of `states` that is marked.
    marks: Vec<u64>,
    /// The places of those, with room to spare, and for each word of `marks` how many come before it.
    marked: Vec<u32>,
    ranks: Vec<u32>,
    /// Where the lanes of each length but the last end.
    ends: [usize; LENGTHS.len() - 1],
}

impl<L: Lanes> Default for Trace<L> {
    fn default() -> Self {
        Self {
            states: Vec::new(),
            marks: Vec::new(),
            marked: Vec::new(),
            ranks: Vec::new(),
            ends: [0; _],
        }
    }
}

impl<L: Lanes> Trace<L> {
    pub fn walk(&mut self, kernel: Kernel, rows: &L, rest: L::State, stage: &mut Vec<u8>) {
        stage.resize(stage.len().next_multiple_of(L::LANES * LENGTHS[3]), 0);
        let words = stage.len() / MARKS + 1;
        if self.marks.len() < words {
            self.states.resize(words * MARKS, rest);
            self.marked.resize(words * MARKS + AT_ONCE, 0);
            self.marks.resize(words, 0);
            self.ranks.resize(words, 0);
        }
        self.ends[0] = self.walk_lanes::<{ LENGTHS[0] }>(rows, rest, stage, 0);
        self.ends[1] = self.walk_lanes::<{ LENGTHS[1] }>(rows, rest, stage, self.ends[0]);
        self.ends[2] = self.walk_lanes::<{ LENGTHS[2] }>(rows, rest, stage, self.ends[1]);
        self.walk_lanes::<{ LENGTHS[3] }>(rows, rest, stage, self.ends[2]);
        rows.marks(kernel, &self.states.as_chunks().0[..words], &mut self.marks);
        self.list_marks(words);
    }

    fn list_marks(&mut self, words: usize) {
        let (mut count, ranks) = (0, &mut self.ranks[..words]);
        for ((rank, mut marks), first) in
            (ranks.iter_mut().zip(self.marks.iter().copied())).zip((0..).step_by(MARKS))
        {
            *rank = count as u32;
            loop {
                let room = &mut self.marked[count..][..AT_ONCE];
                for place in room {
                    *place = first + marks.trailing_zeros();
                    count += usize::from(marks != 0);
                    marks &= marks.wrapping_sub(1);
                }
                if marks == 0 {
                    break;
                }
            }
        }
    }

    /// How many marked places come before `at`.
    #[inline]
    fn rank(&self, at: usize) -> usize {
        let before = self.marks[at / MARKS] & ((1 << (at % MARKS)) - 1);
        (self.ranks[at / MARKS] + before.count_ones()) as usize
    }

    /// The first place from `at` on at which a lane starts, or the last ends.
    #[inline]
    fn seam(&self, at: usize) -> usize {
        let [first, second, third] = self.ends;
        let from = |start: usize, length: usize| start + (at - start).next_multiple_of(length);
        match at {
            _ if at <= first => from(0, LENGTHS[0]),
            _ if at <= second => from(first, LENGTHS[1]),
            _ if at <= third => from(second, LENGTHS[2]),
            _ => from(third, LENGTHS[3]),
        }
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
            let seam = self.seam(at).min(end);
            for &place in &self.marked[self.rank(at)..self.rank(seam)] {
                marked(self.states[place as usize], place as usize + 1 - start);
            }
            at = seam;
            state = self.states[at - 1];
        }
        state
    }
}
