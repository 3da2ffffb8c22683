//! Finds the earliest end of a match in a window of a stream, within a budget.
//!
//! The callout at the pattern's end notes the offset and then fails, so PCRE2 walks every way
//! to match from every start.

use std::sync::OnceLock;

use pcre2_sys::{PCRE2_ANCHORED, PCRE2_PARTIAL_HARD};

use super::ffi::{Callout, Code, Outcome, Reply, Scratch};
use super::instrument::{BYTES_PER_STEP, Instrumented, Site, holds, instrument};
use super::memo::{self, Visits};
use super::{Error, compile_options, leading_options};
use crate::image::Confirmation;

/// The cost of a call into PCRE2, besides the bytes that it passes over.
const STEPS_PER_RUN: usize = 8;
/// Steps for each byte, after which a search starts again and remembers where it has been.
const PATIENCE: u64 = 4;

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
    /// Any of them will do for the earliest.
    pub takes_any: bool,
}

impl<'a> Query<'a> {
    /// Asks about every end in a whole stream.
    pub fn whole(window: &'a [u8]) -> Self {
        Self {
            window,
            starts_stream: true,
            ends_stream: true,
            min_end: 0,
            max_end: window.len(),
            takes_any: false,
        }
    }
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

/// One way to run the pattern.
struct Variant {
    pattern: Instrumented,
    /// As in `memo::Plan`; empty if nothing is remembered.
    live: Vec<u64>,
    /// Compiled on first use, since most rules are never confirmed.
    code: OnceLock<Option<Code>>,
}

impl Variant {
    fn new(text: &[u8], options: u32, live: Vec<u64>) -> Result<Self, Error> {
        Ok(Self {
            pattern: instrument(text, options)?,
            live,
            code: OnceLock::new(),
        })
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

pub struct Program {
    text: Vec<u8>,
    options: u32,
    plain: Variant,
    remembering: OnceLock<Option<Variant>>,
    patience: u64,
    behind: usize,
    ahead: Option<usize>,
    /// Whether a callout's start is its attempt's; `\K` moves it.
    start_is_true: bool,
    /// Whether one attempt can cancel later ones, as `(*COMMIT)` does.
    has_verbs: bool,
    forbids_empty: bool,
    forbids_empty_at_start: bool,
}

impl Program {
    pub fn new(confirmation: &Confirmation) -> Result<Self, Error> {
        let text = &confirmation.pattern;
        let options = compile_options(&confirmation.flags);
        let (settings, _) = leading_options(text);
        Ok(Self {
            text: text.clone(),
            options,
            plain: Variant::new(text, options, Vec::new())?,
            remembering: OnceLock::new(),
            patience: PATIENCE,
            behind: confirmation.behind as usize,
            ahead: confirmation.ahead.map(|bytes| bytes as usize),
            start_is_true: !holds(text, b"\\K"),
            has_verbs: holds(text, b"(*"),
            forbids_empty: settings.contains(&"NOTEMPTY"),
            forbids_empty_at_start: settings.contains(&"NOTEMPTY_ATSTART"),
        })
    }

    /// Remembers from the first step, which short subjects would never call for.
    #[cfg(test)]
    pub fn impatient(self) -> Self {
        Self {
            patience: 0,
            ..self
        }
    }

    /// The smallest end of any match, from any start and by any path. Takes the work that it
    /// does off `steps`.
    pub fn earliest_end(&self, scratch: &mut Scratch, query: Query, steps: &mut u64) -> Verdict {
        let Query {
            window,
            mut min_end,
            max_end,
            takes_any,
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
            let task = Task {
                subject,
                partial: false,
                from,
                min_end,
                max_end: last,
                takes_any,
            };
            match self.search(scratch, task, steps) {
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
        let task = Task {
            subject: window,
            partial: true,
            from,
            min_end,
            max_end: max_end.min(window.len()),
            takes_any,
        };
        match self.search(scratch, task, steps) {
            Verdict::NoMatch if max_end > window.len() => Verdict::NeedMore,
            verdict => verdict,
        }
    }

    fn search(&self, scratch: &mut Scratch, task: Task, steps: &mut u64) -> Verdict {
        let allowed = (self.patience * (task.subject.len() as u64 + 256)).min(*steps);
        let mut left = allowed;
        let verdict = Search::new(self, &self.plain, task, &mut left).run(scratch);
        *steps -= allowed - left;
        if left > 0 || *steps == 0 || matches!(verdict, Verdict::Match(_)) {
            return verdict;
        }
        let remembering = self.remembering.get_or_init(|| {
            let plan = memo::plan(&self.text, self.options)?;
            let variant = Variant::new(&plan.pattern, self.options, plan.live).ok()?;
            variant.code().is_some().then_some(variant)
        });
        let variant = remembering.as_ref().unwrap_or(&self.plain);
        Search::new(self, variant, task, steps).run(scratch)
    }

    fn is_anchored(&self) -> bool {
        self.options & PCRE2_ANCHORED != 0
    }
}

#[derive(Clone, Copy)]
struct Task<'a> {
    subject: &'a [u8],
    /// Whether more bytes may follow the subject.
    partial: bool,
    /// The first start to try.
    from: usize,
    min_end: usize,
    /// The last end that would still be news.
    max_end: usize,
    takes_any: bool,
}

struct Search<'a> {
    program: &'a Program,
    variant: &'a Variant,
    task: Task<'a>,
    visits: Visits,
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
    fn new(program: &'a Program, variant: &'a Variant, task: Task<'a>, steps: &'a mut u64) -> Self {
        Self {
            program,
            variant,
            task,
            visits: Visits::default(),
            steps,
            exhausted: false,
            best: None,
            previous: (0, 0),
            waiting: None,
            accepts: 0,
            spent_accepts: Vec::new(),
        }
    }

    fn run(mut self, scratch: &mut Scratch) -> Verdict {
        let (program, mut from) = (self.program, self.task.from);
        let Some(code) = self.variant.code() else {
            return Verdict::OutOfSteps;
        };
        let options = if self.task.partial {
            PCRE2_PARTIAL_HARD
        } else {
            0
        };
        let subject = self.task.subject;
        let mut undecided = false;
        self.charge(subject.len() / BYTES_PER_STEP);
        while from <= self.task.max_end && self.charge(STEPS_PER_RUN) {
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
            let Some(start) = waiting.filter(|&start| start <= self.task.max_end) else {
                break;
            };
            // A later start may yet end at `min_end`, which nothing can better.
            undecided = true;
            if program.has_verbs || program.is_anchored() {
                break;
            }
            from = start + 1;
            self.visits = Visits::default();
        }
        match self.best {
            Some(end) if end == self.task.min_end => Verdict::Match(end),
            _ if undecided => Verdict::NeedMore,
            _ if self.exhausted => Verdict::OutOfSteps,
            Some(end) => Verdict::Match(end),
            None => Verdict::NoMatch,
        }
    }

    fn on_callout(&mut self, at: &Callout) -> Reply {
        let program = self.program;
        let site = self.variant.pattern.sites.get(at.item).copied();
        let toll = match site {
            Some(Site::Toll(steps)) => steps.into(),
            Some(Site::Reference) => longest_comparison(self.task.subject, at) / BYTES_PER_STEP,
            _ => 0,
        };
        let origin = match self.previous {
            (start, position) if start == at.start => position,
            _ => at.start,
        };
        self.previous = (at.start, at.position);
        let start = if program.start_is_true { at.start } else { 0 };
        let scanned = at.position.saturating_sub(origin) / BYTES_PER_STEP;
        if !self.charge(1 + toll + scanned) || start > self.task.max_end {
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
                if self.task.partial
                    && at.position == self.task.subject.len()
                    && self.task.subject.ends_with(b"\n") =>
            {
                self.waiting = Some(if program.start_is_true {
                    start
                } else {
                    self.task.max_end
                });
                Reply::Stop
            }
            _ if self.visits.is_repeat(&self.variant.live, at) => Reply::Backtrack,
            _ => Reply::Proceed,
        }
    }

    fn unless_done(&self, reply: Reply) -> Reply {
        match self.best == Some(self.task.min_end) {
            true => Reply::Stop,
            false => reply,
        }
    }

    fn note(&mut self, end: usize) {
        if (self.task.min_end..=self.task.max_end).contains(&end) {
            self.best = Some(end);
            self.task.max_end = end.saturating_sub(1);
            if self.task.takes_any {
                self.task.min_end = end;
            }
        }
    }

    /// False once the budget is spent.
    fn charge(&mut self, steps: usize) -> bool {
        self.exhausted |= *self.steps < steps as u64;
        *self.steps = self.steps.saturating_sub(steps as u64);
        !self.exhausted
    }
}

/// The most bytes that a back-reference could compare here, unless it is only a few.
fn longest_comparison(subject: &[u8], at: &Callout) -> usize {
    let head = |start: usize| subject.get(start..)?.get(..BYTES_PER_STEP);
    let length = |&[start, end]: &[usize; 2]| {
        let length = end
            .checked_sub(start)
            .filter(|&length| length > BYTES_PER_STEP)?;
        head(start)?
            .eq_ignore_ascii_case(head(at.position)?)
            .then_some(length)
    };
    at.captures().iter().filter_map(length).max().unwrap_or(0)
}
