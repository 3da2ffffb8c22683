//! Finds the earliest end of a match in a window of a stream, within a budget.
//!
//! The callout at the pattern's end notes the offset and then fails, so PCRE2 walks every way
//! to match from every start.

use std::sync::OnceLock;

use pcre2_sys::{PCRE2_ANCHORED, PCRE2_PARTIAL_HARD};

use super::ffi::{Callout, Code, Outcome, Reply, Scratch};
use super::instrument::{BYTES_PER_STEP, Instrumented, Site, holds, instrument};
use super::{Error, compile_options, leading_options};
use crate::image::Confirmation;

/// The cost of a call into PCRE2, besides the bytes that it passes over.
const STEPS_PER_RUN: usize = 8;

#[derive(Clone, Copy, Debug)]
pub struct Query<'a> {
    pub window: &'a [u8],
    /// If not, the bytes before the window are unknown, and matches start at least
    /// `Confirmation::behind` bytes into it.
    pub starts_stream: bool,
    pub ends_stream: bool,
    /// The ends of interest, as offsets in the window; both inclusive.
    pub min_end: usize,
    pub max_end: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The earliest end, whatever follows the window.
    Match(usize),
    /// No end of interest, whatever follows the window.
    NoMatch,
    /// Bytes after the window may change the answer.
    NeedMore,
    /// The budget, or PCRE2's memory, ran out.
    OutOfSteps,
}

pub struct Program {
    pattern: Instrumented,
    behind: usize,
    ahead: Option<usize>,
    /// Whether a callout's start is its attempt's; `\K` moves it.
    start_is_true: bool,
    /// Whether one attempt can cancel later ones, as `(*COMMIT)` does.
    has_verbs: bool,
    forbids_empty: bool,
    forbids_empty_at_start: bool,
    /// Compiled on first use, since most rules are never confirmed.
    code: OnceLock<Option<Code>>,
}

impl Program {
    pub fn new(confirmation: &Confirmation) -> Result<Self, Error> {
        let text = &confirmation.pattern;
        let pattern = instrument(text, compile_options(&confirmation.flags))?;
        let (options, _) = leading_options(text);
        Ok(Self {
            pattern,
            behind: confirmation.behind as usize,
            ahead: confirmation.ahead.map(|bytes| bytes as usize),
            start_is_true: !holds(text, b"\\K"),
            has_verbs: holds(text, b"(*"),
            forbids_empty: options.contains(&"NOTEMPTY"),
            forbids_empty_at_start: options.contains(&"NOTEMPTY_ATSTART"),
            code: OnceLock::new(),
        })
    }

    /// The smallest end of any match, from any start and by any path. Takes the work that it
    /// does off `steps`.
    pub fn earliest_end(&self, scratch: &mut Scratch, query: Query, steps: &mut u64) -> Verdict {
        let Query {
            window,
            mut min_end,
            max_end,
            ..
        } = query;
        let from = if query.starts_stream { 0 } else { self.behind };
        min_end = min_end.max(from);
        if min_end > max_end || self.is_anchored() && !query.starts_stream {
            return Verdict::NoMatch;
        }

        // Ends up to here depend on nothing past the window.
        let settled = match query.ends_stream {
            true => Some(window.len()),
            false => self.ahead.and_then(|ahead| window.len().checked_sub(ahead)),
        };
        if let Some(settled) = settled.filter(|&settled| settled >= min_end) {
            let last = max_end.min(settled);
            let seen = self.ahead.map_or(window.len(), |ahead| last + ahead);
            let subject = &window[..seen.min(window.len())];
            let search = Search::new(self, subject, false, (min_end, last), steps);
            match search.run(scratch, from) {
                Verdict::NoMatch if last < max_end => min_end = last + 1,
                verdict => return verdict,
            }
        }
        if query.ends_stream {
            return Verdict::NoMatch;
        }
        // On no bytes at all, PCRE2 may answer "no match" where it means "partial".
        if min_end > window.len() || window.is_empty() {
            return Verdict::NeedMore;
        }
        let ends = (min_end, max_end.min(window.len()));
        match Search::new(self, window, true, ends, steps).run(scratch, from) {
            Verdict::NoMatch if max_end > window.len() => Verdict::NeedMore,
            verdict => verdict,
        }
    }

    fn is_anchored(&self) -> bool {
        self.pattern.options & PCRE2_ANCHORED != 0
    }

    fn code(&self) -> Option<&Code> {
        let compile = || {
            let mut code = Code::new(&self.pattern.text, self.pattern.options).ok()?;
            code.jit();
            Some(code)
        };
        self.code.get_or_init(compile).as_ref()
    }
}

struct Search<'a> {
    program: &'a Program,
    subject: &'a [u8],
    /// Whether more bytes may follow the subject.
    partial: bool,
    min_end: usize,
    /// The last end that would still be news.
    max_end: usize,
    steps: &'a mut u64,
    exhausted: bool,
    best: Option<usize>,
    /// The start and position of the previous callout.
    previous: (usize, usize),
    /// The start of an attempt that was stopped because it needs later bytes.
    waiting: Option<usize>,
    /// `(*ACCEPT)` ends a run, so the next run has to fail there to see the other paths.
    /// These number the arrivals at it: how many so far, and those that have ended a run.
    accepts: usize,
    spent_accepts: Vec<usize>,
}

impl<'a> Search<'a> {
    fn new(
        program: &'a Program,
        subject: &'a [u8],
        partial: bool,
        (min_end, max_end): (usize, usize),
        steps: &'a mut u64,
    ) -> Self {
        Self {
            program,
            subject,
            partial,
            min_end,
            max_end,
            steps,
            exhausted: false,
            best: None,
            previous: (0, 0),
            waiting: None,
            accepts: 0,
            spent_accepts: Vec::new(),
        }
    }

    fn run(mut self, scratch: &mut Scratch, mut from: usize) -> Verdict {
        let program = self.program;
        let Some(code) = program.code() else {
            return Verdict::OutOfSteps;
        };
        let options = if self.partial { PCRE2_PARTIAL_HARD } else { 0 };
        let subject = self.subject;
        let mut undecided = false;
        self.charge(subject.len() / BYTES_PER_STEP);
        while from <= self.max_end && self.charge(STEPS_PER_RUN) {
            (self.accepts, self.previous) = (0, (from, from));
            let outcome = code.run(scratch, subject, from, options, |at| self.on_callout(at));
            let waiting = match outcome {
                Outcome::Match { start, end } => {
                    self.note(end);
                    if start > from {
                        from = start;
                        self.spent_accepts.clear();
                    } else {
                        self.spent_accepts.push(self.accepts);
                    }
                    continue;
                }
                Outcome::Partial { start } => {
                    self.charge(subject.len().saturating_sub(start) / BYTES_PER_STEP);
                    Some(start)
                }
                Outcome::Stopped => self.waiting.take(),
                Outcome::NoMatch => None,
                Outcome::GaveUp => return Verdict::OutOfSteps,
            };
            let Some(start) = waiting.filter(|&start| start <= self.max_end) else {
                break;
            };
            // A later start may yet end at `min_end`, which nothing can better.
            undecided = true;
            if program.has_verbs || program.is_anchored() {
                break;
            }
            from = start + 1;
        }
        match self.best {
            Some(end) if end == self.min_end => Verdict::Match(end),
            _ if undecided => Verdict::NeedMore,
            _ if self.exhausted => Verdict::OutOfSteps,
            Some(end) => Verdict::Match(end),
            None => Verdict::NoMatch,
        }
    }

    fn on_callout(&mut self, at: &Callout) -> Reply {
        let program = self.program;
        let site = program.pattern.sites.get(at.item).copied();
        let toll = match site {
            Some(Site::Toll(steps)) => steps.into(),
            Some(Site::Reference) => at.capture_lengths().max().unwrap_or(0) / BYTES_PER_STEP,
            _ => 0,
        };
        let origin = match self.previous {
            (start, position) if start == at.start => position,
            _ => at.start,
        };
        self.previous = (at.start, at.position);
        let start = if program.start_is_true { at.start } else { 0 };
        let scanned = at.position.saturating_sub(origin) / BYTES_PER_STEP;
        if !self.charge(1 + toll + scanned) || start > self.max_end {
            return Reply::Stop;
        }
        match site {
            Some(Site::End) if at.number == 1 => {
                let forbidden =
                    program.forbids_empty || program.forbids_empty_at_start && at.start == 0;
                if !forbidden || at.position != at.start {
                    self.note(at.position);
                }
                self.unless_done(Reply::Backtrack)
            }
            Some(Site::Accept) => {
                self.accepts += 1;
                match self.spent_accepts.binary_search(&self.accepts) {
                    Ok(_) => Reply::Backtrack,
                    Err(_) => self.unless_done(Reply::Proceed),
                }
            }
            Some(Site::LineStart)
                if self.partial
                    && at.position == self.subject.len()
                    && self.subject.ends_with(b"\n") =>
            {
                self.waiting = Some(if program.start_is_true {
                    start
                } else {
                    self.max_end
                });
                Reply::Stop
            }
            _ => Reply::Proceed,
        }
    }

    fn unless_done(&self, reply: Reply) -> Reply {
        match self.best == Some(self.min_end) {
            true => Reply::Stop,
            false => reply,
        }
    }

    fn note(&mut self, end: usize) {
        if (self.min_end..=self.max_end).contains(&end) {
            self.best = Some(end);
            self.max_end = end.saturating_sub(1);
        }
    }

    /// False once the budget is spent.
    fn charge(&mut self, steps: usize) -> bool {
        self.exhausted |= *self.steps < steps as u64;
        *self.steps = self.steps.saturating_sub(steps as u64);
        !self.exhausted
    }
}
