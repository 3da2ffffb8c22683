//! What is known of a pattern besides its compiled code.

use std::sync::OnceLock;

use super::Request;
use super::starts::{Part, Starts};
use crate::engine::arbiter::{self, Arbiter};
use crate::engine::kernels::Kernel;
use crate::image::Confirmation;
use crate::pcre::{GaveUp, Query, Verdict, holds};
use crate::rules::{self, Expr, Width};

pub struct Guard {
    /// It matches wherever the pattern does,
    pub superset: Part,
    /// and perhaps nowhere else.
    pub is_exact: bool,
    /// Whether a search finds the same if it passes over the starts that fail. An anchor at its
    /// first place, or a verb such as `(*COMMIT)`, can tell.
    pub may_skip: bool,
    is_anchored: bool,
    /// How many bytes one attempt can read.
    reach: usize,
    confirmation: Confirmation,
    arbiter: OnceLock<Option<Arbiter>>,
}

fn is_anchored(expr: &Expr) -> bool {
    match expr {
        Expr::Class(_) => false,
        Expr::Look(look) => look.before.is_empty(),
        Expr::Concat(parts) => parts.iter().any(is_anchored),
        Expr::Alternation(parts) => parts.iter().all(is_anchored),
        Expr::Repeat { body, min, .. } => *min > 0 && is_anchored(body),
    }
}

impl Guard {
    pub fn new(pattern: &[u8], flags: &str) -> Option<Self> {
        let rule = rules::translate(pattern, flags).ok()?;
        let bounds = Width::of(&rule.expr).max.zip(rule.confirmation.ahead);
        Some(Self {
            superset: Part::new(&rule.expr),
            is_exact: rule.exact,
            may_skip: !(flags.contains('A') || holds(pattern, b"\\G") || holds(pattern, b"(*")),
            is_anchored: is_anchored(&rule.expr),
            reach: bounds.map_or(usize::MAX, |(width, ahead)| width as usize + ahead as usize),
            confirmation: rule.confirmation,
            arbiter: OnceLock::new(),
        })
    }

    /// How many bytes a search of so many may read, if each attempt reads them once.
    pub fn worst_case(&self, length: usize) -> usize {
        let attempts = if self.is_anchored { 1 } else { length };
        attempts.saturating_mul(self.reach.min(length))
    }

    /// No match that the request could find starts earlier.
    pub fn first_start(&self, starts: &Starts, request: Request) -> Option<usize> {
        // The superset takes in what a look-behind at its start reads.
        let start = starts.first(request.origin, self.seen_from(request.from))?;
        Some(match self.may_skip {
            true => start.max(request.from),
            false => request.from,
        })
    }

    /// Of the matches from `start` on, and perhaps of a few before it.
    pub fn any_end(
        &self,
        (kernel, scratch): (Kernel, &mut arbiter::Scratch),
        request: Request,
        start: usize,
        steps: &mut u64,
    ) -> Result<Option<usize>, GaveUp> {
        let compile = || Arbiter::new(&self.confirmation);
        let arbiter = self.arbiter.get_or_init(compile).as_ref().ok_or(GaveUp)?;
        let first = self.seen_from(start).max(request.origin);
        let query = Query {
            starts_stream: first == request.origin,
            takes_any: true,
            ..Query::whole(&request.data[first..])
        };
        match arbiter.earliest_end(kernel, scratch, query, steps) {
            Verdict::Match(end) => Ok(Some(first + end)),
            Verdict::NoMatch => Ok(None),
            Verdict::NeedMore | Verdict::OutOfSteps => Err(GaveUp),
        }
    }

    /// The first byte that a match from `start` may look at.
    pub fn seen_from(&self, start: usize) -> usize {
        start.saturating_sub(self.confirmation.behind as usize)
    }
}
