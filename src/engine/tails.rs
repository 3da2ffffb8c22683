//! The tails that are awake in a stream. Each lags behind the heads, and catches up only when it is
//! woken again, when a key that it feeds is searched, and at the end of the piece. One that another
//! tail wakes never gets ahead of that.

use smallvec::SmallVec;

use super::Piece;
use super::marks::Slots;
use super::model::Strides;
use super::runner::{Job, Run, Runner, Targets};
use super::spans::{FOREVER, Span};
use crate::image::Image;

/// The most bytes that a tail runs before its wakes are carried out, which bounds their list.
const LONGEST_RUN: u64 = 2048;

struct Awake {
    /// The offset that it has reached; `FOREVER` once it has nothing more to add.
    at: u64,
    run: Run,
}

/// What a stream keeps of its tails between pieces.
#[derive(Clone, Default)]
pub struct StoredTails {
    runs: SmallVec<[(u32, Run); 1]>,
    /// The tails that are always awake have all done their work.
    pub retired: bool,
}

pub struct Tails {
    awake: Slots<Awake>,
    pub runner: Runner,
}

impl StoredTails {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn confirms(&self, image: &Image) -> bool {
        self.runs
            .iter()
            .any(|(tail, _)| image.tails[*tail as usize].confirms)
    }

    pub fn clear(&mut self) {
        self.runs.clear();
        self.retired = false;
    }

    /// Gives back what it does not need, and says how much it still holds.
    pub fn trim(&mut self) -> usize {
        super::stream::trim(&mut self.runs)
            + self
                .runs
                .iter()
                .map(|(_, run)| run.heap_bytes())
                .sum::<usize>()
    }
}

impl Tails {
    pub fn new(image: &Image) -> Self {
        Self {
            awake: Slots::new(image.tails.len()),
            runner: Runner::new(image),
        }
    }

    pub fn take_strides(&mut self) -> Strides {
        std::mem::take(&mut self.runner.strides)
    }

    pub fn open(&mut self, piece: &Piece, stored: &mut StoredTails, targets: &Targets) {
        let (engine, at) = (piece.engine, piece.start);
        let is_useful = |index: u32| !targets.have_no_use_for(&engine.image.tails[index as usize]);
        for (index, run) in stored.runs.drain(..).filter(|stored| is_useful(stored.0)) {
            self.awake.get_or_insert_with(index, || Awake { at, run });
        }
        if !std::mem::replace(&mut stored.retired, true) {
            for &index in engine
                .always_awake
                .iter()
                .filter(|&&index| is_useful(index))
            {
                self.awake.get_or_insert_with(index, || Awake {
                    at,
                    run: Run::new(engine, index),
                });
                stored.retired = false;
            }
        }
    }

    /// Wakes the tail at every offset of `at`.
    #[inline]
    pub fn wake(&mut self, piece: &Piece, index: u32, at: Span, targets: &mut Targets) {
        if let Some(at) = piece.promising(&piece.engine.tail_lookaheads[index as usize], at) {
            self.rouse(piece, index, at, targets);
        }
    }

    #[inline(never)]
    fn rouse(&mut self, piece: &Piece, index: u32, mut at: Span, targets: &mut Targets) {
        let tail = &piece.engine.image.tails[index as usize];
        if tail.wakes_once {
            at.to = at.from;
        }
        if (tail.wakes_once && self.awake.get_mut(index).is_some()) || targets.have_no_use_for(tail)
        {
            return;
        }
        self.awake.get_or_insert_with(index, || Awake {
            at: at.from,
            run: Run::new(piece.engine, index),
        });
        self.advance(piece, index, at.from, false, targets);
        self.advance(piece, index, at.to, true, targets);
        if let Some(awake) = self.awake.get_mut(index) {
            awake.run.wake(tail);
        }
    }

    /// Takes a tail, if it is awake, up to `to`, with a wake before each byte if `waking`.
    #[inline]
    fn advance(&mut self, piece: &Piece, index: u32, to: u64, waking: bool, targets: &mut Targets) {
        while let Some(awake) = self.awake.get_mut(index).filter(|awake| awake.at < to) {
            let (job, end) = (
                &mut Job {
                    piece,
                    index,
                    targets,
                },
                to.min(awake.at + LONGEST_RUN),
            );
            let done = self
                .runner
                .advance(job, &mut awake.run, awake.at..end, waking);
            awake.at = if done { FOREVER } else { end };
            self.pass_wakes_on(piece, targets);
        }
    }

    /// Carries out the wakes of the tail that has just run.
    #[inline]
    fn pass_wakes_on(&mut self, piece: &Piece, targets: &mut Targets) {
        if targets.wakes.is_empty() {
            return;
        }
        let mut wakes = std::mem::take(&mut targets.wakes);
        for (tail, at) in wakes.drain(..) {
            self.wake(piece, tail, at, targets);
        }
        targets.wakes = wakes;
    }

    pub fn catch_up(&mut self, piece: &Piece, index: u32, to: u64, targets: &mut Targets) {
        if let Some(waker) = piece.engine.image.tails[index as usize].waker {
            self.catch_up(piece, waker, to, targets);
        }
        self.advance(piece, index, to, false, targets);
    }

    /// Takes every tail to the end of the piece, and stores those that are still at work.
    pub fn close(&mut self, piece: &Piece, stored: &mut StoredTails, targets: &mut Targets) {
        // Catching up may add tails to the list.
        let mut place = 0;
        while let Some(index) = self.awake.id_at(place) {
            self.catch_up(piece, index, piece.end(), targets);
            place += 1;
        }
        for (index, mut awake) in self.awake.drain() {
            if awake.at == FOREVER {
                continue;
            }
            if piece.ends_stream {
                awake.run.end(&mut Job {
                    piece,
                    index,
                    targets,
                });
            }
            if awake.run.settle(&piece.engine.image.tails[index as usize]) {
                stored.runs.push((index, awake.run));
            }
        }
        targets.wakes.clear();
    }
}
