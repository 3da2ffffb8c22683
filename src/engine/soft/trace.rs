//! Payloads joined end to end and walked in lock-step lanes.
//!
//! The walk guesses that each lane and payload starts in whatever state it happens to be in. A head
//! forgets within a few bytes, so the true walk later only has to go on until it meets the guess.

use crate::engine::kernels::{Kernel, Lanes, MARKS};

type Walk<L> = fn(&L, <L as Lanes>::State, &[u8], &mut [<L as Lanes>::State]);

/// A walk needs its lanes' length as a constant, as no register is left for it.
macro_rules! walks {
    ($($length:literal)*) => { &[$(($length, L::walk::<$length>)),*] };
}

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
    /// The length of every lane.
    length: usize,
}

impl<L: Lanes> Default for Trace<L> {
    fn default() -> Self {
        Self {
            states: Vec::new(),
            marks: Vec::new(),
            marked: Vec::new(),
            ranks: Vec::new(),
            length: 1,
        }
    }
}

impl<L: Lanes> Trace<L> {
    /// Each lane has to be mended, so they are few and long, and there are lengths enough to leave little
    /// padding. No long one is a power of two, or all lanes would compete for the same cache sets.
    const WALKS: &[(usize, Walk<L>)] = walks!(
        16 32 48 72 96 144 192 240 288 336 384 432 480 528 576 672 768 864 960 1056 1152 1248 1344
        1440 1536 1632 1728 1824 1920 2016 2112
    );

    pub fn walk(&mut self, kernel: Kernel, rows: &L, rest: L::State, stage: &mut Vec<u8>) {
        let longest = Self::WALKS[Self::WALKS.len() - 1].0;
        let lanes = L::LANES * stage.len().div_ceil(L::LANES * longest);
        let (length, walk) =
            Self::WALKS[Self::WALKS.partition_point(|walk| lanes * walk.0 < stage.len())];
        self.length = length;
        stage.resize(lanes * length, 0);
        let words = stage.len() / MARKS + 1;
        if self.marks.len() < words {
            self.states.resize(words * MARKS, rest);
            self.marked.resize(words * MARKS + AT_ONCE, 0);
            self.marks.resize(words, 0);
            self.ranks.resize(words, 0);
        }
        for at in (0..stage.len()).step_by(L::LANES * length) {
            walk(rows, rest, &stage[at..], &mut self.states[at..]);
        }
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
            let seam = at.next_multiple_of(self.length).min(end);
            for &place in &self.marked[self.rank(at)..self.rank(seam)] {
                marked(self.states[place as usize], place as usize + 1 - start);
            }
            at = seam;
            state = self.states[at - 1];
        }
        state
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::kernels::Dense;

    #[test]
    fn mending_gives_the_plain_walk_whatever_the_lanes_length() {
        let mut rng = fastrand::Rng::with_seed(3);
        let letters = std::array::from_fn(|byte| byte as u8 % 4);
        let rows = Dense::new(&letters, 40, 36, |cells, _| {
            cells.fill_with(|| rng.u16(..40))
        });
        let mut trace = Trace::<Dense>::default();
        let fits = Trace::<Dense>::WALKS.iter().map(|it| it.0 * Dense::LANES);
        for length in fits.flat_map(|fit| [fit, fit + 1]).chain([1, 100_000]) {
            let bytes: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
            trace.walk(Kernel::Scalar, &rows, 0, &mut bytes.clone());
            for start in [0, rng.usize(..length)] {
                let (data, first) = (&bytes[start..], rng.u16(..40));
                let (mut state, mut wanted, mut found) = (first, Vec::new(), Vec::new());
                for (&byte, end) in data.iter().zip(1..) {
                    state = rows.step(state, byte);
                    wanted.extend(rows.is_marked(state).then_some((state, end)));
                }
                let last = trace.mend(&rows, first, start, data, |it, end| found.push((it, end)));
                assert!(last == state && found == wanted, "{start} of {length}");
            }
        }
    }
}
