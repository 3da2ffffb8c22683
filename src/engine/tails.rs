//! The tails that are awake in a stream. Each lags behind the heads, and catches up only when it is
//! woken again, when a key that it feeds is searched, and at the end of the piece.

use smallvec::SmallVec;

use super::Piece;
use super::keys::Keys;
use super::marks::Slots;
use super::model::Strides;
use super::nfa::{Stepper, Threads};
use super::reports::Reports;
use super::spans::{FOREVER, Span, Spans};
use crate::image::{Action, Bank, EXIT, Goal, Image, Machine, NO_ACTIONS, Nfa, STAY, Tail};

pub struct Awake {
    /// The offset that it has reached; `FOREVER` once it has nothing more to add.
    at: u64,
    run: Run,
}

enum Run {
    Tcam {
        state: u32,
        queues: SmallVec<[Spans; 1]>,
    },
    Nfa(Threads),
}

pub type StoredTails = Vec<(u32, Awake)>;

pub struct Tails {
    awake: Slots<Awake>,
    runner: Runner,
}

struct Runner {
    stepper: Stepper,
    strides: Strides,
}

/// What a tail's actions act on.
pub struct Targets {
    pub keys: Keys,
    pub reports: Reports,
}

impl Targets {
    /// Whether the tail's work was all done before this piece.
    #[inline]
    fn have_no_use_for(&self, tail: &Tail) -> bool {
        let reached = |goal: &Goal| match *goal {
            Goal::Fired { rule } => self.reports.has_fired(rule),
            Goal::Stored { key } => self.keys.is_lasting(key),
        };
        !tail.goals.is_empty() && tail.goals.iter().all(reached)
    }

    /// Returns whether the tail has just reached its only goal.
    #[inline]
    fn act(
        &mut self,
        piece: &Piece,
        tail: &Tail,
        list: u32,
        at: u64,
        mut push: impl FnMut(usize, bool),
    ) -> bool {
        let mut done = false;
        for action in &piece.engine.image.actions[list as usize].always {
            match *action {
                Action::Push { queue, fresh } => push(queue.into(), fresh),
                Action::Report { rule, late } => {
                    self.reports.report(piece, rule, at, late);
                    done |= piece.engine.is_exact(rule);
                }
                Action::Store { key } => {
                    self.keys.store(piece, key, at);
                    done = true;
                }
                Action::Wake { .. } => {}
            }
        }
        done && tail.goals.len() == 1
    }
}

impl Awake {
    fn new(tail: &Tail, at: u64) -> Self {
        let run = match &tail.machine {
            Machine::Tcam(bank) => Run::Tcam {
                state: bank.rest,
                queues: bank.counters.iter().map(|_| Spans::default()).collect(),
            },
            Machine::Nfa(_) => Run::Nfa(Threads::default()),
        };
        Self { at, run }
    }

    pub fn heap_bytes(&self) -> usize {
        match &self.run {
            Run::Tcam { queues, .. } => {
                queues.iter().map(Spans::heap_bytes).sum::<usize>()
                    + if queues.spilled() {
                        size_of_val(&queues[..])
                    } else {
                        0
                    }
            }
            Run::Nfa(threads) => threads.heap_bytes(),
        }
    }

    /// Lets go of queues that are not counting. Returns whether anything is under way.
    fn settle(&mut self, tail: &Tail) -> bool {
        self.at != FOREVER
            && match (&mut self.run, &tail.machine) {
                (Run::Tcam { state, queues }, Machine::Tcam(bank)) => {
                    let counting = bank.states[*state as usize].status_mask;
                    let idle = queues
                        .iter_mut()
                        .enumerate()
                        .filter(|(queue, _)| counting >> (2 * queue) & STAY == 0);
                    idle.for_each(|(_, spans)| *spans = Spans::default());
                    *state != bank.rest
                }
                (Run::Nfa(threads), _) => !threads.is_idle(),
                _ => false,
            }
    }
}

impl Tails {
    pub fn new(image: &Image) -> Self {
        let positions = image.tails.iter().map(|tail| {
            if let Machine::Nfa(nfa) = &tail.machine {
                nfa.positions.len()
            } else {
                0
            }
        });
        let runner = Runner {
            stepper: Stepper::new(positions.max().unwrap_or(0)),
            strides: Strides::default(),
        };
        Self {
            awake: Slots::new(image.tails.len()),
            runner,
        }
    }

    pub fn take_strides(&mut self) -> Strides {
        std::mem::take(&mut self.runner.strides)
    }

    pub fn open(&mut self, piece: &Piece, stored: &mut StoredTails, targets: &Targets) {
        let tails = &piece.engine.image.tails;
        for (index, awake) in stored
            .drain(..)
            .filter(|(index, _)| !targets.have_no_use_for(&tails[*index as usize]))
        {
            self.awake.get_or_insert_with(index, || awake);
        }
        for &index in piece
            .engine
            .always_awake
            .iter()
            .filter(|&&index| !targets.have_no_use_for(&tails[index as usize]))
        {
            self.awake
                .get_or_insert_with(index, || Awake::new(&tails[index as usize], piece.start));
        }
    }

    #[inline]
    pub fn wake(&mut self, piece: &Piece, index: u32, at: u64, targets: &mut Targets) {
        let tail = &piece.engine.image.tails[index as usize];
        if targets.have_no_use_for(tail) {
            return;
        }
        let awake = self
            .awake
            .get_or_insert_with(index, || Awake::new(tail, at));
        self.runner.advance(piece, index, awake, at, targets);
        match (&mut awake.run, &tail.machine) {
            (Run::Tcam { state, .. }, Machine::Tcam(bank)) => {
                *state = bank.states[*state as usize].woken
            }
            (Run::Nfa(threads), _) => threads.woken = true,
            _ => {}
        }
    }

    #[inline]
    pub fn catch_up(&mut self, piece: &Piece, index: u32, to: u64, targets: &mut Targets) {
        if let Some(awake) = self.awake.get_mut(index) {
            self.runner.advance(piece, index, awake, to, targets);
        }
    }

    /// Takes every tail to the end of the piece, and reports what the stream's end completes.
    pub fn finish_piece(&mut self, piece: &Piece, targets: &mut Targets) {
        for (index, awake) in self.awake.iter_mut() {
            self.runner
                .advance(piece, index, awake, piece.end(), targets);
            if !piece.ends_stream || awake.at == FOREVER {
                continue;
            }
            let tail = &piece.engine.image.tails[index as usize];
            let mut act = |list: u32| targets.act(piece, tail, list, piece.end(), |_, _| {});
            match (&awake.run, &tail.machine) {
                (Run::Tcam { state, .. }, Machine::Tcam(bank)) => {
                    _ = act(bank.states[*state as usize].on_end)
                }
                (Run::Nfa(threads), Machine::Nfa(nfa)) => threads
                    .finished(nfa)
                    .for_each(|position| _ = act(position.on_end)),
                _ => {}
            }
        }
    }

    pub fn close(&mut self, piece: &Piece, stored: &mut StoredTails) {
        for (index, mut awake) in self.awake.drain() {
            if awake.settle(&piece.engine.image.tails[index as usize]) {
                stored.push((index, awake));
            }
        }
    }
}

/// The status of the counting queues for the byte that ends at `time`, and for how many bytes it holds.
#[inline]
fn status(queues: &mut [Spans], counting: u8, time: u64) -> (u8, u64) {
    let (mut status, mut changes) = (0, FOREVER);
    for (queue, spans) in queues
        .iter_mut()
        .enumerate()
        .filter(|(queue, _)| counting >> (2 * queue) & STAY != 0)
    {
        spans.forget_before(time);
        let Some((oldest, newest)) = spans.first().zip(spans.last()) else {
            continue;
        };
        let (exits, stays) = (oldest.from <= time, newest.to > time);
        status |= (u8::from(exits) * EXIT + u8::from(stays) * STAY) << (2 * queue);
        changes = changes
            .min(if exits { oldest.to + 1 } else { oldest.from })
            .min(if stays { newest.to } else { FOREVER });
    }
    (status, changes - time)
}

impl Runner {
    #[inline]
    fn advance(
        &mut self,
        piece: &Piece,
        index: u32,
        awake: &mut Awake,
        to: u64,
        targets: &mut Targets,
    ) {
        if awake.at >= to {
            return;
        }
        let done = match (
            &mut awake.run,
            &piece.engine.image.tails[index as usize].machine,
        ) {
            (Run::Tcam { state, queues }, Machine::Tcam(bank)) => {
                self.walk(piece, (index, bank), (state, queues), awake.at..to, targets)
            }
            (Run::Nfa(threads), Machine::Nfa(nfa)) => {
                self.simulate(piece, (index, nfa), threads, awake.at..to, targets)
            }
            _ => true,
        };
        awake.at = if done { FOREVER } else { to };
    }

    #[inline]
    fn walk(
        &mut self,
        piece: &Piece,
        (index, bank): (u32, &Bank),
        (state, queues): (&mut u32, &mut [Spans]),
        offsets: std::ops::Range<u64>,
        targets: &mut Targets,
    ) -> bool {
        let (tail, mut at) = (&piece.engine.image.tails[index as usize], offsets.start);
        while at < offsets.end && (*state != bank.rest || tail.always_awake) {
            let counting = bank.states[*state as usize].status_mask;
            let (status, holds) = if counting == 0 {
                (0, FOREVER)
            } else {
                status(queues, counting, at + 1)
            };
            let data = piece.bytes(at..offsets.end.min(at + holds));
            let (next, taken) =
                piece
                    .engine
                    .advance_tail(index, bank, *state, status, data, &mut self.strides);
            (*state, at) = (next, at + taken as u64);
            let list = bank.states[next as usize].on_arrival;
            let push = |queue: usize, fresh: bool| {
                if fresh {
                    queues[queue].forget_before(u64::MAX);
                }
                queues[queue].push(Span::of(bank.counters[queue], at - 1));
            };
            if list != NO_ACTIONS && targets.act(piece, tail, list, at, push) {
                return true;
            }
        }
        false
    }

    fn simulate(
        &mut self,
        piece: &Piece,
        (index, nfa): (u32, &Nfa),
        threads: &mut Threads,
        offsets: std::ops::Range<u64>,
        targets: &mut Targets,
    ) -> bool {
        let tail = &piece.engine.image.tails[index as usize];
        for (&byte, end) in piece.bytes(offsets.clone()).iter().zip(offsets.start + 1..) {
            threads.woken |= tail.always_awake;
            if threads.is_idle() {
                break;
            }
            self.stepper.step(nfa, threads, byte);
            let mut lists = threads
                .finished(nfa)
                .map(|position| position.on_arrival)
                .filter(|&list| list != NO_ACTIONS);
            if lists.any(|list| targets.act(piece, tail, list, end, |_, _| {})) {
                return true;
            }
        }
        false
    }
}
