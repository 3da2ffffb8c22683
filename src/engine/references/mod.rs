//! Confirms a rule whose only non-regular parts are back-references, far sooner than PCRE2 can.
//!
//! A pass from the flagged ends backwards marks, 64 places at a time, where each step of the pattern
//! could lie if references matched anything. A search then tries only those places.

mod search;
mod steps;
#[cfg(test)]
mod tests;

use super::kernels::Kernel;
use super::places::Places;
use crate::image::Confirmation;
use crate::pcre::{Query, Verdict};
use search::{Failed, Search};
use steps::{Kind, Step};

pub struct References {
    /// Each leads only to earlier ones. The first is the end, and the last is the start.
    steps: Vec<Step>,
    behind: usize,
}

/// Working memory, by step.
#[derive(Default)]
pub struct Scratch {
    viable: Vec<Places>,
    failed: Vec<Failed>,
}

impl References {
    /// `None` for a pattern that needs PCRE2.
    pub fn new(confirmation: &Confirmation) -> Option<Self> {
        Some(Self {
            steps: steps::of(confirmation)?,
            behind: confirmation.behind as usize,
        })
    }

    /// As `pcre::Program::earliest_end`.
    pub fn earliest_end(
        &self,
        kernel: Kernel,
        scratch: &mut Scratch,
        query: Query,
        budget: &mut u64,
    ) -> Verdict {
        let from = if query.starts_stream { 0 } else { self.behind };
        let ends = query.min_end..query.max_end.min(query.window.len()) + 1;
        if scratch.viable.len() < self.steps.len() {
            let count = self.steps.len();
            scratch.viable.resize_with(count, Places::default);
            scratch.failed.resize_with(count, Failed::default);
        }
        let viable = &mut scratch.viable;
        viable[0].fill(ends.clone());
        for (index, step) in self.steps.iter().enumerate().skip(1) {
            let (later, [own, ..]) = viable.split_at_mut(index) else {
                break;
            };
            own.copy(&later[step.next]);
            match &step.kind {
                Kind::Either { other } => own.unite(&later[*other]),
                _ => own.step_back(kernel, &step.outline, query.window),
            }
            let Some(left) = budget.checked_sub(own.cost()) else {
                return Verdict::OutOfSteps;
            };
            *budget = left;
        }
        match Search::new(kernel, &self.steps, scratch, query, budget).run(from) {
            Verdict::NoMatch if ends.end <= query.max_end && !query.ends_stream => {
                Verdict::NeedMore
            }
            verdict => verdict,
        }
    }
}
