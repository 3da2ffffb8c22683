//! Runs an inspection again, to see what it matched and how far it got.

use std::ops::Range;

use super::steps::View;
use super::{Buffers, Evaluator};
use crate::detect::Rule;
use crate::excerpt::Excerpt;
use crate::signature::{Buffer, Inspection, Span, Step};

/// Of one instance of a buffer.
pub struct Trace<'a> {
    pub buffer: Buffer,
    pub data: &'a [u8],
    pub base: u64,
    /// For each step that holds, what it matched if it is a content or a pattern.
    pub held: Vec<Option<Range<usize>>>,
    /// Where those leave the cursor.
    pub cursor: usize,
    /// Where the next step may lie, if it is a content.
    pub window: Range<usize>,
    /// A limit on backtracking or on PCRE2 ended the search.
    pub gave_up: bool,
}

impl Trace<'_> {
    pub fn excerpt(&self, part: Range<usize>) -> Excerpt {
        Excerpt::new(self.buffer, self.data, self.base, part)
    }
}

impl Evaluator<'_> {
    /// Of the instance in which most steps hold; `None` if the buffer is absent. A rule's
    /// inspections have to be traced in order, for its variables.
    pub fn trace<'a>(
        &mut self,
        rule: &'a Rule,
        inspection: &'a Inspection,
        buffers: &Buffers<'a, '_>,
    ) -> Option<Trace<'a>> {
        let mut best: Option<Trace> = None;
        for data in buffers.instances(inspection.buffer, &inspection.transforms) {
            let base = buffers.base(inspection.buffer);
            let trace = self.trace_instance(rule, inspection, View { data, base });
            if trace.held.len() == inspection.steps.len() {
                return Some(trace);
            }
            best = best
                .filter(|it| it.held.len() >= trace.held.len())
                .or(Some(trace));
        }
        best
    }

    fn trace_instance<'a>(
        &mut self,
        rule: &Rule,
        inspection: &Inspection,
        view: View<'a>,
    ) -> Trace<'a> {
        let (steps, mut gave_up) = (&inspection.steps, false);
        let mut count = steps.len();
        // With no step left, it holds.
        let run = loop {
            let mut run = self.run(rule);
            run.marks = Some(Vec::new());
            if run.matches(&steps[..count], view) {
                break run;
            }
            (count, gave_up) = (count - 1, run.ran_out_of_retries || run.pcre_gave_up);
        };
        let mark = |span: Span| {
            let found = run.marks.iter().flatten().rfind(|mark| mark.0 == span);
            found.map(|mark| mark.1.clone())
        };
        Trace {
            buffer: inspection.buffer,
            data: view.data,
            base: view.base,
            held: steps[..count].iter().map(|step| mark(step.span)).collect(),
            cursor: run.cursor,
            window: match steps.get(count).map(|step| &step.item) {
                Some(Step::Content(content)) => run.window(content, view, run.cursor),
                _ => 0..0,
            },
            gave_up,
        }
    }

    /// What the contents and patterns of a rule that matches have matched.
    pub fn excerpts<'a>(&mut self, rule: &'a Rule, buffers: &Buffers<'a, '_>) -> Vec<Excerpt> {
        let mut excerpts = Vec::new();
        for inspection in &rule.signature.inspections {
            if let Some(trace) = self.trace(rule, inspection, buffers) {
                let parts = trace.held.iter().flatten();
                excerpts.extend(parts.map(|part| trace.excerpt(part.clone())));
            }
        }
        excerpts
    }
}
