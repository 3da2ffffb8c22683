//! The tails that are awake in a stream. Each lags behind the heads with a list of its wakes, and
//! catches up only when a key that it feeds is searched, when the list is full, and at the end of
//! the piece. One that another tail wakes never gets ahead of that.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::marks::{Bits, Slots};
use super::model::Strides;
use super::run::Run;
use super::runner::{Job, Runner, Targets};
use super::spans::{FOREVER, Span};
use super::{After, Piece};
use crate::image::Image;

/// The most bytes that a tail runs before its wakes are carried out, which bounds their list.
const LONGEST_RUN: u64 = 2048;

/// The most wakes of one tail that wait.
const MOST_WAITING: usize = 64;

#[derive(Default)]
struct Awake {
    /// The offset that it has reached; `FOREVER` once it has nothing more to add.
    at: u64,
    run: Run,
    /// The wakes that it has yet to reach.
    waiting: VecDeque<Span>,
}

/// What a stream keeps of its tails between pieces.
#[derive(Clone, Default)]
pub struct StoredTails {
    runs: SmallVec<[(u32, Run); 1]>,
    /// The tails that are always awake have all done their work.
    pub retired: bool,
}

pub struct Tails {
    places: Slots<()>,
    /// By place. Those of earlier pieces are used again.
    awake: Vec<Awake>,
    pub runner: Runner,
}

impl StoredTails {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn has_any_of(&self, tails: &Bits) -> bool {
        self.runs.iter().any(|it| tails.contains(it.0))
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
            places: Slots::new(image.tails.len()),
            awake: Vec::new(),
            runner: Runner::new(image),
        }
    }

    pub fn take_strides(&mut self) -> Strides {
        std::mem::take(&mut self.runner.strides)
    }

    pub fn open(&mut self, piece: &Piece, stored: &mut StoredTails, targets: &mut Targets) {
        let engine = piece.engine;
        let tail = |index: u32| &engine.image.tails[index as usize];
        for (index, run) in stored.runs.drain(..) {
            if !targets.have_no_use_for(tail(index)) {
                *self.add(piece, index, piece.start, targets) = run;
            }
        }
        if !std::mem::replace(&mut stored.retired, true) {
            for &index in &engine.always_awake {
                if !targets.have_no_use_for(tail(index)) {
                    if !self.is_awake(index) {
                        (self.add(piece, index, piece.start, targets)).reset(engine, index);
                    }
                    stored.retired = false;
                }
            }
        }
    }

    /// Gives a place to a tail that has none. The caller has to set its run.
    #[inline]
    fn add(&mut self, piece: &Piece, index: u32, at: u64, targets: &mut Targets) -> &mut Run {
        let place = self.places.len();
        self.places.get_or_insert_with(index, || ());
        if place == self.awake.len() {
            self.awake.push(Awake::default());
        }
        targets.keys.expect_from(piece, index);
        self.awake[place].at = at;
        &mut self.awake[place].run
    }

    #[inline]
    pub fn is_awake(&self, index: u32) -> bool {
        self.places.place_of(index).is_some()
    }

    /// Wakes the tail at every offset of `at`.
    #[inline]
    pub fn wake(&mut self, piece: &Piece, index: u32, at: Span, targets: &mut Targets) {
        let engine = piece.engine;
        if let Some(at) = piece.promising(&engine.tail_lookaheads[index as usize], at)
            && !targets.have_no_use_for(&engine.image.tails[index as usize])
        {
            self.rouse(piece, index, at, targets);
        }
    }

    /// As `wake`, for a tail that is of use, and bytes ahead that pass. False if further wakes are of none.
    #[inline]
    pub fn rouse(
        &mut self,
        piece: &Piece,
        index: u32,
        mut at: Span,
        targets: &mut Targets,
    ) -> bool {
        if at.from == at.to && piece.is_futile(index, at.from) {
            return true;
        }
        let Some(place) = self.places.place_of(index) else {
            self.wake_first(piece, index, at, targets);
            return true;
        };
        if self.awake[place].waiting.len() == MOST_WAITING {
            let last = self.awake[place].waiting[MOST_WAITING - 1].to;
            self.advance(piece, index, last, targets);
        }
        let (reached, waiting) = (self.awake[place].at, &mut self.awake[place].waiting);
        if reached == FOREVER || piece.engine.image.tails[index as usize].wakes_once {
            return false;
        }
        // Several positions of an NFA may wake it over the same offsets.
        at.from = at
            .from
            .max(waiting.back().map_or(reached, |last| last.to + 1));
        if at.from <= at.to {
            waiting.push_back(at);
        }
        true
    }

    #[inline(never)]
    fn wake_first(&mut self, piece: &Piece, index: u32, at: Span, targets: &mut Targets) {
        let run = self.add(piece, index, at.from, targets);
        run.reset(piece.engine, index);
        run.wake(&piece.engine.image.tails[index as usize]);
        if at.from < at.to {
            let from = at.from + 1;
            self.rouse(piece, index, Span { from, ..at }, targets);
        }
    }

    /// Takes a tail, if it is awake, up to `to`.
    fn advance(&mut self, piece: &Piece, index: u32, to: u64, targets: &mut Targets) {
        let Some(place) = self.places.place_of(index) else {
            return;
        };
        loop {
            let Awake { at, run, waiting } = &mut self.awake[place];
            if *at > to || (*at == to && waiting.is_empty()) {
                return;
            }
            let end = to.min(*at + LONGEST_RUN);
            let job = &mut Job {
                piece,
                index,
                targets,
            };
            let done = self.runner.advance(job, run, *at..end, waiting);
            *at = if done { FOREVER } else { end };
            if done {
                waiting.clear();
            }
            self.pass_wakes_on(piece, targets);
            if end == to {
                return;
            }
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
        self.advance(piece, index, to, targets);
    }

    /// Takes every tail to the end of the piece, and stores those that are still at work.
    pub fn close(&mut self, piece: &Piece, stored: &mut StoredTails, targets: &mut Targets) {
        // Catching up may add tails to the list.
        let mut place = 0;
        while let Some(index) = self.places.id_at(place) {
            self.catch_up(piece, index, piece.end(), targets);
            place += 1;
        }
        for ((index, ()), awake) in self.places.drain().zip(&mut self.awake) {
            if awake.at == FOREVER {
                continue;
            }
            if piece.ends_stream() {
                let mut job = Job {
                    piece,
                    index,
                    targets,
                };
                job.end(&awake.run);
            }
            if piece.after != After::Nothing
                && awake.run.settle(&piece.engine.image.tails[index as usize])
            {
                stored.runs.push((index, std::mem::take(&mut awake.run)));
            }
        }
        targets.wakes.clear();
    }
}
