//! Backtracks through the places that are viable, and learns from each failure how far it extends.
//!
//! A match only lowers the limit on ends, and then counts as a failure too.

use std::ops::{BitOr, Range};

use super::Scratch;
use super::steps::{Kind, MOST_GROUPS, Step};
use crate::byteset::set_bits;
use crate::engine::kernels::{Finder, Kernel};
use crate::pcre::{BYTES_PER_STEP, Query, Verdict};
use crate::substring;

/// Bytes that a vector search passes in about the time of one step.
const BYTES_SKIPPED_PER_STEP: usize = 256;
/// The same for a string, which may stop it at many places.
const BYTES_SEARCHED_PER_STEP: usize = 32;
/// With this many places to go, a reference's text is searched for,
const WORTH_SEARCHING: usize = 64;
/// by so many of its first bytes.
const SEARCHED_BYTES: usize = 8;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Capture {
    start: Option<usize>,
    end: Option<usize>,
}

type Captures = [Capture; MOST_GROUPS];

/// Why nothing came of a step at some place.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Failure {
    /// A bit for each group whose first bytes were compared. It would fail with a longer capture too,
    starts: u16,
    /// unless the group is among these.
    ends: u16,
    /// It would fail at every later place as well.
    is_final: bool,
}

const HERE: Failure = Failure {
    starts: 0,
    ends: 0,
    is_final: false,
};
const FINAL: Failure = Failure {
    is_final: true,
    ..HERE
};

/// The latest exits from a run that have failed, and with which captures.
#[derive(Default)]
pub struct Failed {
    exits: Range<usize>,
    why: Failure,
    captures: Captures,
    /// A stretch of the run's class, up to its last byte.
    extent: Range<usize>,
}

pub struct Search<'a> {
    kernel: Kernel,
    steps: &'a [Step],
    scratch: &'a mut Scratch,
    query: Query<'a>,
    budget: &'a mut u64,
    captures: Captures,
    /// Only ends before this are news. Zero once the search is over.
    limit: usize,
    verdict: Verdict,
}

impl BitOr for Failure {
    type Output = Self;

    /// Both have failed.
    fn bitor(self, other: Self) -> Self {
        Self {
            starts: self.starts | other.starts,
            ends: self.ends | other.ends,
            is_final: self.is_final && other.is_final,
        }
    }
}

impl Failure {
    fn groups(self) -> impl Iterator<Item = usize> {
        set_bits(self.starts.into())
    }
}

impl Failed {
    fn holds_for(&self, captures: &Captures) -> bool {
        self.why.groups().all(|group| {
            let (then, now) = (self.captures[group], captures[group]);
            let may_grow = self.why.ends >> group & 1 == 0;
            then == now || (may_grow && then.start == now.start && then.end < now.end)
        })
    }
}

impl<'a> Search<'a> {
    pub fn new(
        kernel: Kernel,
        steps: &'a [Step],
        scratch: &'a mut Scratch,
        query: Query<'a>,
        budget: &'a mut u64,
    ) -> Self {
        for failed in &mut scratch.failed[..steps.len()] {
            (failed.exits, failed.extent) = (0..0, 0..0);
        }
        Self {
            kernel,
            steps,
            scratch,
            query,
            budget,
            captures: Captures::default(),
            limit: query.max_end.min(query.window.len()) + 1,
            verdict: Verdict::NoMatch,
        }
    }

    /// Tries the matches that start at `from` or later.
    pub fn run(mut self, from: usize) -> Verdict {
        self.try_at(self.steps.len() - 1, from);
        self.verdict
    }

    #[inline]
    fn charge(&mut self, steps: usize) {
        match self.budget.checked_sub(steps as u64) {
            Some(left) => *self.budget = left,
            None => (*self.budget, self.limit, self.verdict) = (0, 0, Verdict::OutOfSteps),
        }
    }

    fn try_at(&mut self, index: usize, at: usize) -> Failure {
        let (Step { kind, next, .. }, viable) = (&self.steps[index], &self.scratch.viable[index]);
        if at >= self.limit.min(viable.end()) {
            return FINAL;
        }
        if !viable.contains(at) {
            return HERE;
        }
        self.charge(1);
        match *kind {
            _ if self.limit == 0 => FINAL,
            Kind::End => {
                self.verdict = Verdict::Match(at);
                let is_over = self.query.takes_any || at == self.query.min_end;
                self.limit = if is_over { 0 } else { at };
                FINAL
            }
            Kind::String(ref classes) => {
                let pairs = classes.iter().zip(&self.query.window[at..]);
                let fitting = pairs.take_while(|it| it.0.contains(*it.1)).count();
                self.charge(fitting / BYTES_PER_STEP);
                match fitting == classes.len() {
                    true => self.try_at(*next, at + fitting),
                    false => HERE,
                }
            }
            Kind::Run {
                ref leaving,
                min,
                max,
            } => {
                let last = self.extent(index, leaving, at).min(at.saturating_add(max));
                self.leave_run(index, at + min..last + 1)
            }
            Kind::Either { other } => self.try_at(*next, at) | self.try_at(other, at),
            // A match that looks past the window cannot end inside it, so the stream may as well end there.
            Kind::Anchor(ref looks) => match looks.iter().any(|it| it.holds(self.query.window, at))
            {
                true => self.try_at(*next, at),
                false => HERE,
            },
            Kind::Open(group) => {
                self.captures[group].start = Some(at);
                let failure = self.try_at(*next, at);
                self.captures[group].start = None;
                Failure {
                    starts: failure.starts & !(1 << group),
                    ends: failure.ends & !(1 << group),
                    is_final: failure.is_final && failure.starts >> group & 1 == 0,
                }
            }
            Kind::Close(group) => {
                self.captures[group].end = Some(at);
                let failure = self.try_at(*next, at);
                self.captures[group].end = None;
                Failure {
                    ends: failure.ends & !(1 << group),
                    is_final: failure.is_final && failure.ends >> group & 1 == 0,
                    ..failure
                }
            }
            Kind::Reference { group, caseless } => self.compare(group, caseless, at, *next),
        }
    }

    /// Where the run's class ends, from `at` on.
    fn extent(&mut self, index: usize, leaving: &Finder, at: usize) -> usize {
        let window = self.query.window;
        if leaving.is_empty() {
            return window.len();
        }
        if !self.scratch.failed[index].extent.contains(&at) {
            let length = self.kernel.find(leaving, &window[at..]);
            let length = length.unwrap_or(window.len() - at);
            self.scratch.failed[index].extent = at..at + length;
            self.charge(length / BYTES_SKIPPED_PER_STEP);
        }
        self.scratch.failed[index].extent.end
    }

    fn leave_run(&mut self, index: usize, mut exits: Range<usize>) -> Failure {
        if exits.is_empty() {
            return HERE;
        }
        let (next, failed) = (self.steps[index].next, &self.scratch.failed[index]);
        let touches = exits.start <= failed.exits.end && failed.exits.start <= exits.end;
        let (known, mut why) = match touches && failed.holds_for(&self.captures) {
            true => (failed.exits.clone(), failed.why),
            false => (exits.start..exits.start, HERE),
        };
        let mut from = exits.start;
        loop {
            from = if known.contains(&from) {
                known.end
            } else {
                from
            };
            let Some(exit) = self.scratch.viable[next].first_in(from..exits.end) else {
                self.charge(exits.end.saturating_sub(from) / BYTES_SKIPPED_PER_STEP / 4);
                break;
            };
            from = exit + 1;
            if known.contains(&exit) {
                continue;
            }
            if let Some((later, failure)) = self.skip_to_reference(next, exit..exits.end) {
                (from, why) = (later, why | failure);
                continue;
            }
            let failure = self.try_at(next, exit);
            why = why | failure;
            if failure.is_final {
                exits.end = usize::MAX;
                break;
            }
            if failure.starts == 0 {
                self.scratch.viable[next].remove(exit);
            }
        }
        let failed = &mut self.scratch.failed[index];
        failed.exits = exits.start.min(known.start)..exits.end.max(known.end);
        failed.why = why;
        for group in why.groups() {
            failed.captures[group] = self.captures[group];
        }
        Failure {
            is_final: failed.exits.end >= self.limit.min(self.scratch.viable[next].end()),
            ..why
        }
    }

    /// If the step is a reference that fails at the first of many places: up to where it does, and why.
    #[inline]
    fn skip_to_reference(
        &mut self,
        index: usize,
        places: Range<usize>,
    ) -> Option<(usize, Failure)> {
        let Kind::Reference { group, caseless } = self.steps[index].kind else {
            return None;
        };
        let (window, Capture { start, end }) = (self.query.window, self.captures[group]);
        let (text, last) = (&window[start?..end?], places.end.min(self.limit));
        if text.is_empty() || last < places.start + WORTH_SEARCHING {
            return None;
        }
        let text = &text[..text.len().min(SEARCHED_BYTES)];
        let haystack = &window[places.start..window.len().min(last - 1 + text.len())];
        let skipped = substring::find(text, caseless, haystack).unwrap_or(last - places.start);
        self.charge(1 + skipped / BYTES_SEARCHED_PER_STEP);
        let failure = Failure {
            starts: 1 << group,
            ..HERE
        };
        (skipped > 0).then_some((places.start + skipped, failure))
    }

    fn compare(&mut self, group: usize, caseless: bool, at: usize, next: usize) -> Failure {
        let (window, bit) = (self.query.window, 1 << group);
        let (by_start, by_end) = (
            Failure {
                starts: bit,
                ..FINAL
            },
            Failure { ends: bit, ..FINAL },
        );
        let Capture {
            start: Some(start),
            end: Some(end),
        } = self.captures[group]
        else {
            return by_start | by_end;
        };
        let is_same = |&(a, b): &(&u8, &u8)| a == b || (caseless && a.eq_ignore_ascii_case(b));
        let pairs = window[start..end].iter().zip(&window[at..]);
        let same = pairs.take_while(is_same).count();
        self.charge(same / BYTES_PER_STEP);
        if same < end - start {
            return by_start | HERE;
        }
        match self.try_at(next, at + same) {
            failure if failure.is_final => failure | by_start,
            failure => failure | by_start | by_end,
        }
    }
}
