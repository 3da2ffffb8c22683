//! Payloads joined end to end and walked in lock-step lanes.
//!
//! The walk guesses that each lane and payload starts in whatever state it happens to be in. A head
//! forgets within a few bytes, so the true walk later only has to go on until it meets the guess.

use std::ops::Range;

use crate::engine::kernels::{Kernel, Lanes, MARKS, Seams, Stage};

/// Marks are listed this many at a time, so that most words take no branch that depends on them.
const AT_ONCE: usize = 4;

#[derive(Default)]
pub struct Trace<State> {
    pub stage: Stage<State>,
    /// A bit for each state of the stage's trace that is marked.
    marks: Vec<u64>,
    /// The places of those, with room to spare, and for each word of `marks` how many come before it.
    marked: Vec<u32>,
    ranks: Vec<u32>,
    /// Stretches in which every state is marked, as in padding. They are left out of those three.
    floods: Vec<Range<usize>>,
    /// The seams at which a lane does not go on from the one before it.
    breaks: Vec<usize>,
}

impl<State: Copy + PartialEq> Trace<State> {
    /// Walks what has been staged.
    pub fn walk(&mut self, kernel: Kernel, rows: &impl Lanes<State = State>, rest: State) {
        if self.stage.bytes.is_empty() {
            return;
        }
        let seams = rows.walk(kernel, rest, &mut self.stage);
        self.list_breaks(rows, seams);
        let words = self.stage.bytes.len() / MARKS + 1;
        if self.marks.len() < words {
            self.marked.resize(words * MARKS + AT_ONCE, 0);
            self.marks.resize(words, 0);
            self.ranks.resize(words, 0);
        }
        let states = &self.stage.trace.as_chunks().0[..words];
        rows.marks(kernel, states, &mut self.marks);
        self.list_marks(words);
    }

    /// No branch depends on the rows here, so their cache misses overlap.
    fn list_breaks(&mut self, rows: &impl Lanes<State = State>, seams: Seams) {
        let (Stage { bytes, trace }, mut count) = (&self.stage, 0);
        self.breaks.resize(seams.len(), 0);
        for seam in seams {
            self.breaks[count] = seam;
            count += usize::from(rows.step(trace[seam - 1], bytes[seam]) != trace[seam]);
        }
        self.breaks.truncate(count);
    }

    fn list_marks(&mut self, words: usize) {
        let (mut count, ranks) = (0, &mut self.ranks[..words]);
        self.floods.clear();
        for ((rank, word), first) in ranks
            .iter_mut()
            .zip(&mut self.marks)
            .zip((0..).step_by(MARKS))
        {
            *rank = count as u32;
            if *word == u64::MAX {
                let (start, end) = (first as usize, first as usize + MARKS);
                match self.floods.last_mut() {
                    Some(flood) if flood.end == start => flood.end = end,
                    _ => self.floods.push(start..end),
                }
                *word = 0;
                continue;
            }
            let mut marks = *word;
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

    /// Tells `marked` of the marked states at `places`, and where they lie.
    #[inline(always)]
    fn replay(&self, places: Range<usize>, mut marked: impl FnMut(&[State], usize)) {
        let (mut at, guesses) = (places.start, &self.stage.trace);
        let mut floods = self.floods[self.floods.partition_point(|it| it.end <= at)..].iter();
        loop {
            let flood = floods.next().filter(|it| it.start < places.end);
            let until = flood.map_or(places.end, |it| it.start.max(at));
            for &place in &self.marked[self.rank(at)..self.rank(until)] {
                marked(&[guesses[place as usize]], place as usize);
            }
            let Some(flood) = flood else { return };
            at = flood.end.min(places.end);
            marked(&guesses[until..at], until);
        }
    }

    /// Takes `state` through `data`, which was staged at `start`, and tells `marked` of the marked
    /// states on the way: some that follow one another, and how many bytes led to the first.
    #[inline]
    pub fn mend(
        &self,
        rows: &impl Lanes<State = State>,
        mut state: State,
        start: usize,
        data: &[u8],
        mut marked: impl FnMut(&[State], usize),
    ) -> State {
        let (mut at, end, guesses) = (start, start + data.len(), &self.stage.trace);
        while at < end {
            state = rows.step(state, data[at - start]);
            at += 1;
            if rows.is_marked(state) {
                marked(&[state], at - start);
            }
            if state != guesses[at - 1] {
                continue;
            }
            // The guesses hold up to the next break.
            let later = &self.breaks[self.breaks.partition_point(|&it| it < at)..];
            let until = later.first().map_or(end, |&it| it.min(end));
            self.replay(at..until, |states, place| marked(states, place + 1 - start));
            at = until;
            state = guesses[at - 1];
        }
        state
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::kernels::{Dense, Unrolled};

    fn assert_mends(
        kernel: Kernel,
        rows: &Dense,
        states: u16,
        rng: &mut fastrand::Rng,
    ) -> Trace<u16> {
        let mut trace = Trace::default();
        let fits = Dense::WALKS.iter().map(|it| it.0 * Dense::LANES);
        for length in fits.flat_map(|fit| [fit, fit + 1]).chain([1, 100_000]) {
            let bytes: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
            trace.stage.bytes.clone_from(&bytes);
            trace.walk(kernel, rows, 0);
            for start in [0, rng.usize(..length)] {
                let (data, first) = (&bytes[start..], rng.u16(..states));
                let (mut state, mut wanted, mut found) = (first, Vec::new(), Vec::new());
                for (&byte, end) in data.iter().zip(1..) {
                    state = rows.step(state, byte);
                    wanted.extend(rows.is_marked(state).then_some((state, end)));
                }
                let marked = |all: &[u16], end| found.extend(all.iter().copied().zip(end..));
                let last = trace.mend(rows, first, start, data, marked);
                assert!(last == state && found == wanted, "{start} of {length}");
            }
        }
        trace
    }

    #[test]
    fn mending_gives_the_plain_walk_whatever_the_lanes_length() {
        let mut rng = fastrand::Rng::with_seed(3);
        let letters = std::array::from_fn(|byte| byte as u8 % 4);
        let rows = Dense::new(&letters, 40, 36, |cells, _| {
            cells.fill_with(|| rng.u16(..40))
        });
        assert_mends(Kernel::Scalar, &rows, 40, &mut rng);
    }

    #[test]
    fn mending_gives_the_plain_walk_through_floods() {
        let mut rng = fastrand::Rng::with_seed(5);
        let letters = std::array::from_fn(|byte| byte as u8);
        let rows = Dense::new(&letters, 100, 1, |cells, _| {
            cells.fill_with(|| rng.u16(..100))
        });
        let trace = assert_mends(Kernel::Scalar, &rows, 100, &mut rng);
        assert!(trace.floods.len() > 100 && trace.floods.iter().any(|it| it.len() > 2 * MARKS));
    }

    /// These rows are large enough for gathers, and forget so slowly that some seams break.
    #[test]
    fn mending_gives_the_plain_walk_through_large_rows() {
        let mut rng = fastrand::Rng::with_seed(4);
        let letters = std::array::from_fn(|byte| byte as u8);
        let rows = Dense::new(&letters, 1000, 900, |cells, _| {
            cells.fill_with(|| rng.u16(..40) * 25)
        });
        let kernel = Kernel::avx512().unwrap_or(Kernel::Scalar);
        assert_mends(kernel, &rows, 1000, &mut rng);
    }
}
