//! Takes one tail through a stretch of a piece, and does what it says.

use std::collections::VecDeque;
use std::ops::Range;

use super::keys::Keys;
use super::legs::Legs;
use super::model::Strides;
use super::nfa::{Stepper, Threads};
use super::offload::Port;
use super::reports::Reports;
use super::run::Run;
use super::soft::{BitNfa, Live};
use super::spans::{FOREVER, Span, Spans};
use super::{Piece, Table};
use crate::image::{Action, Bank, EXIT, Goal, Image, Machine, NO_ACTIONS, Nfa, STAY, Tail};

/// What actions act on.
pub struct Targets {
    pub keys: Keys,
    pub reports: Reports,
    /// What the running tail has woken, and where.
    pub wakes: Vec<(u32, Span)>,
}

pub struct Runner {
    stepper: Stepper,
    pub strides: Strides,
    /// Only on `device`. The scanner walks the heads through it too.
    pub port: Option<Box<Port>>,
}

/// One tail, at work on one piece.
pub struct Job<'a> {
    pub piece: &'a Piece<'a>,
    pub index: u32,
    pub targets: &'a mut Targets,
}

impl Targets {
    /// Whether the tail's work was all done before this piece.
    #[inline]
    pub fn have_no_use_for(&self, tail: &Tail) -> bool {
        let reached = |goal: &Goal| match *goal {
            Goal::Fired { rule } => self.reports.has_fired(rule),
            Goal::Stored { key } => self.keys.is_lasting(key),
        };
        !tail.goals.is_empty() && tail.goals.iter().all(reached)
    }
}

impl<'a> Job<'a> {
    #[inline]
    fn tail(&self) -> &'a Tail {
        &self.piece.engine.image.tails[self.index as usize]
    }

    #[inline]
    fn bit_nfa(&self) -> Option<&'a BitNfa> {
        self.piece.engine.bit_nfa(self.index)
    }

    /// Runs a list at every offset of `at`. Returns whether the tail has reached all its goals.
    #[inline]
    fn act(&mut self, list: u32, at: Span, mut push: impl FnMut(usize, bool)) -> bool {
        let actions = &self.piece.engine.image.actions[list as usize].always;
        for action in actions {
            match *action {
                Action::Push { queue, fresh } => push(queue.into(), fresh),
                Action::Report {
                    rule,
                    late,
                    certain,
                } => {
                    self.targets
                        .reports
                        .report(self.piece, rule, at, late, certain);
                }
                Action::Store { key } => {
                    self.targets.keys.store(self.piece, key, at);
                }
                Action::Wake { tail } => self.targets.wakes.push((tail, at)),
            }
        }
        self.tail().is_finished_by(actions)
    }

    /// As `act`, for a bank with these `queues`.
    #[inline(always)]
    fn arrive(&mut self, bank: &Bank, list: u32, queues: &mut [Spans], at: Span) -> bool {
        self.act(list, at, |queue, fresh| {
            if fresh {
                queues[queue].forget_before(u64::MAX);
            }
            let [oldest, newest] = [if fresh { at.to } else { at.from }, at.to]
                .map(|end| Span::of(bank.counters[queue], end - 1));
            queues[queue].push(Span {
                from: oldest.from,
                ..newest
            });
        })
    }

    /// Reports what the stream's end completes.
    pub fn end(&mut self, run: &Run) {
        let at = self.piece.end();
        match (run, &self.tail().machine) {
            (Run::Tcam { state, .. }, Machine::Tcam(bank)) => {
                _ = self.act_once(bank.states[*state as usize].on_end, at)
            }
            (Run::Counting(threads), Machine::Nfa(nfa)) => threads
                .finished(nfa)
                .for_each(|position| _ = self.act_once(position.on_end, at)),
            (Run::Bits { live, .. }, _) => self
                .bit_nfa()
                .into_iter()
                .for_each(|nfa| nfa.for_each_list(*live, true, |list| _ = self.act_once(list, at))),
            _ => {}
        }
    }

    fn act_once(&mut self, list: u32, at: u64) -> bool {
        list != NO_ACTIONS && self.act(list, Span::at(at), |_, _| {})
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
    pub fn new(image: &Image) -> Self {
        let positions = image.tails.iter().map(|tail| {
            if let Machine::Nfa(nfa) = &tail.machine {
                nfa.positions.len()
            } else {
                0
            }
        });
        Self {
            stepper: Stepper::new(positions.max().unwrap_or(0)),
            strides: Strides::default(),
            port: None,
        }
    }

    /// Whether this is a rehearsal whose outcome will be thrown away.
    pub fn has_stalled(&self) -> bool {
        self.port.as_ref().is_some_and(|port| port.has_stalled())
    }

    /// Runs the bytes at `offsets`, and takes the `wakes` up to their end. Returns whether the tail
    /// has nothing more to add.
    #[inline]
    pub fn advance(
        &mut self,
        job: &mut Job,
        run: &mut Run,
        offsets: Range<u64>,
        wakes: &mut VecDeque<Span>,
    ) -> bool {
        let tail = job.tail();
        let (mut legs, always) = (Legs { offsets, wakes }, tail.always_awake);
        match (run, &tail.machine) {
            (Run::Tcam { state, queues }, Machine::Tcam(bank)) => {
                let table = job.piece.engine.tail_table(job.index, bank);
                while let Some((offsets, ends_in_wake)) = legs.next_to_a_wake() {
                    if self.walk(job, (bank, &table), state, queues, offsets) {
                        return true;
                    }
                    if !ends_in_wake {
                        break;
                    }
                    *state = bank.states[*state as usize].woken;
                    let throughout = legs.next_among_wakes();
                    if !throughout.is_empty()
                        && self.walk_among_wakes(job, (bank, &table), state, queues, throughout)
                    {
                        return true;
                    }
                }
                false
            }
            (Run::Counting(threads), Machine::Nfa(nfa)) => {
                while let Some((offsets, ends_in_wake)) = legs.next_to_a_wake() {
                    if self.count(job, nfa, threads, offsets, always) {
                        return true;
                    }
                    threads.woken |= ends_in_wake;
                }
                false
            }
            (Run::Bits { live, woken }, _) => job.bit_nfa().is_none_or(|nfa| {
                while let Some((offsets, ends_in_wake)) = legs.next_to_a_wake() {
                    if shift(job, nfa, live, woken, offsets, always) {
                        return true;
                    }
                    *woken |= ends_in_wake;
                    let throughout = legs.next_among_wakes();
                    if !throughout.is_empty() {
                        if shift(job, nfa, live, woken, throughout, true) {
                            return true;
                        }
                        *woken = true;
                    }
                }
                false
            }),
            _ => true,
        }
    }

    #[inline(always)]
    fn walk(
        &mut self,
        job: &mut Job,
        (bank, table): (&Bank, &Table),
        state: &mut u32,
        queues: &mut [Spans],
        offsets: Range<u64>,
    ) -> bool {
        let (piece, always_awake, mut at) = (job.piece, job.tail().always_awake, offsets.start);
        while at < offsets.end && (*state != bank.rest || always_awake) {
            let counting = bank.states[*state as usize].status_mask;
            let (status, holds) = if counting == 0 {
                (0, FOREVER)
            } else {
                status(queues, counting, at + 1)
            };
            let data = piece.bytes(at..offsets.end.min(at + holds));
            let (next, taken) = if let Some(port) = &mut self.port
                && let Some(step) = port.advance(job.index, *state, status, data)
            {
                step
            } else if self.has_stalled() {
                return true;
            } else {
                table.advance(*state, status, data, &mut self.strides)
            };
            (*state, at) = (next, at + taken as u64);
            let arrived = &bank.states[next as usize];
            if arrived.on_arrival == NO_ACTIONS {
                continue;
            }
            let from = at;
            if arrived.status_mask == 0 {
                at += table.repeats((next, 0), next, piece.bytes(at..offsets.end)) as u64;
            }
            if job.arrive(bank, arrived.on_arrival, queues, Span { from, to: at }) {
                return true;
            }
        }
        false
    }

    /// As `walk`, with a wake after each byte. In a run, most bytes then do what the last one did.
    #[inline(never)]
    fn walk_among_wakes(
        &mut self,
        job: &mut Job,
        (bank, table): (&Bank, &Table),
        state: &mut u32,
        queues: &mut [Spans],
        offsets: Range<u64>,
    ) -> bool {
        let mut at = offsets.start;
        while at < offsets.end {
            let before = *state;
            if self.walk(job, (bank, table), state, queues, at..at + 1) {
                return true;
            }
            let (next, arrived) = (*state, &bank.states[*state as usize]);
            (*state, at) = (arrived.woken, at + 1);
            if *state != before {
                continue;
            }
            // A push like the one just made can only prolong this status.
            let (status, holds) = status(queues, bank.states[before as usize].status_mask, at + 1);
            let data = job.piece.bytes(at..offsets.end.min(at + holds));
            let from = at + 1;
            at += table.repeats((before, status), next, data) as u64;
            if from <= at && job.arrive(bank, arrived.on_arrival, queues, Span { from, to: at }) {
                return true;
            }
        }
        false
    }

    fn count(
        &mut self,
        job: &mut Job,
        nfa: &Nfa,
        threads: &mut Threads,
        offsets: Range<u64>,
        waking: bool,
    ) -> bool {
        for (&byte, end) in job
            .piece
            .bytes(offsets.clone())
            .iter()
            .zip(offsets.start + 1..)
        {
            threads.woken |= waking;
            if threads.is_idle() {
                break;
            }
            self.stepper.step(nfa, threads, byte);
            if threads
                .finished(nfa)
                .any(|position| job.act_once(position.on_arrival, end))
            {
                return true;
            }
        }
        false
    }
}

fn shift(
    job: &mut Job,
    nfa: &BitNfa,
    live: &mut Live,
    woken: &mut bool,
    offsets: Range<u64>,
    waking: bool,
) -> bool {
    let (mut at, mut done) = (offsets.start, false);
    while !done && at < offsets.end && (waking || *woken || !live.is_empty()) {
        let (taken, still) = nfa.advance(
            live,
            std::mem::take(woken),
            waking,
            job.piece.bytes(at..offsets.end),
        );
        at += taken as u64;
        nfa.for_each_list(*live, false, |list| {
            done |= job.act(
                list,
                Span {
                    from: at - still as u64,
                    to: at,
                },
                |_, _| {},
            )
        });
    }
    done
}
