//! Why a step on a buffer fails, and how nearly it holds.

use std::ops::Range;

use crate::detect::Rule;
use crate::detect::evaluate::{Buffers, Evaluator, Trace};
use crate::excerpt::Excerpt;
use crate::pcre::{Ending, Gauge, Scratch};
use crate::protocol::BufferSet;
use crate::signature::{Buffer, Content, Inspection, Signature, Span, Spanned, Step};
use crate::substring::find;

/// Points for each byte that a rule asks for, by how it was found.
pub type Nearness = u64;
const FOUND: Nearness = 10;
const NEARLY_FOUND: Nearness = 8;
const PARTLY_FOUND: Nearness = 5;
/// A shorter part of a content turns up by chance.
const SHORTEST_PART: usize = 4;

pub struct Inspected {
    /// For each step that holds.
    pub held: Vec<Option<Excerpt>>,
    /// Why the next does not, with the bytes that show it.
    pub miss: Option<(Miss, Option<Excerpt>)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Miss {
    /// The traffic has no such buffer.
    Absent,
    /// The content is there, but not within these offsets.
    Misplaced(Range<u64>),
    OtherCase,
    OtherBuffer,
    /// Only the content's start is there, or only its end.
    Partly {
        is_start: bool,
    },
    NotFound,
    /// What is negated is there.
    Forbidden,
    /// The pattern up to the item that failed, and from it on.
    Stuck(Vec<u8>, Vec<u8>),
    /// A test of a number or a size, on a buffer of this length.
    Untrue(u64),
    GaveUp,
}

type Diagnosis = (Miss, Option<Excerpt>, Nearness);

pub struct Examiner {
    gauges: Vec<(Span, Gauge)>,
}

impl Examiner {
    pub fn new(signature: &Signature) -> Self {
        let steps = signature.inspections.iter().flat_map(|it| &it.steps);
        let gauges = steps.filter_map(|step| match &step.item {
            Step::Pcre(pcre) => Some((step.span, Gauge::new(&pcre.pattern, &pcre.flags))),
            _ => None,
        });
        Self {
            gauges: gauges.collect(),
        }
    }

    /// Only the buffers that are `ready` count, and the payload.
    pub fn examine<'a>(
        &self,
        evaluator: &mut Evaluator,
        scratch: &mut Scratch,
        rule: &'a Rule,
        buffers: &Buffers<'a, '_>,
        ready: BufferSet,
    ) -> (Vec<Inspected>, Nearness) {
        let (mut all, mut nearness) = (Vec::new(), 0);
        let scope = Scope { buffers, ready };
        for inspection in &rule.signature.inspections {
            let Inspection { buffer, steps, .. } = inspection;
            let is_there = scope.all().any(|it| it == *buffer);
            let trace = is_there.then(|| evaluator.trace(rule, inspection, buffers));
            let trace = trace.flatten();
            let held = trace.as_ref().map_or(Vec::new(), |trace| {
                let excerpt = |part: &Option<_>| part.clone().map(|part| trace.excerpt(part));
                trace.held.iter().map(excerpt).collect()
            });
            let (passed, rest) = steps.split_at(held.len());
            nearness += FOUND * passed.iter().map(|it| weight(&it.item)).sum::<Nearness>();
            let diagnosis = match (&trace, rest.first()) {
                (Some(_), None) => None,
                (Some(trace), Some(step)) => Some(self.diagnose(scratch, step, trace, &scope)),
                (None, step) => {
                    let content = step.and_then(|it| wanted_content(&it.item));
                    let near = content.and_then(|it| scope.look_around(it, None));
                    Some(near.unwrap_or((Miss::Absent, None, 0)))
                }
            };
            // A flow that has the later contents is nearer than one that has none.
            for content in rest
                .iter()
                .skip(1)
                .filter_map(|it| wanted_content(&it.item))
            {
                if scope.find(content, None).is_some() {
                    nearness += NEARLY_FOUND * content.bytes.len() as Nearness;
                }
            }
            nearness += diagnosis.as_ref().map_or(1, |it| it.2) + Nearness::from(trace.is_some());
            let miss = diagnosis.map(|(miss, excerpt, _)| (miss, excerpt));
            all.push(Inspected { held, miss });
        }
        (all, nearness)
    }

    fn diagnose(
        &self,
        scratch: &mut Scratch,
        step: &Spanned<Step>,
        trace: &Trace,
        scope: &Scope,
    ) -> Diagnosis {
        let at_cursor = || Some(trace.excerpt(trace.cursor..trace.cursor));
        let gauge = self.gauges.iter().find(|it| it.0 == step.span);
        match (&step.item, gauge) {
            _ if trace.gave_up => (Miss::GaveUp, at_cursor(), NEARLY_FOUND),
            (Step::Content(content), _) => diagnose_content(content, trace)
                .or_else(|| scope.look_around(content, Some(trace)))
                .unwrap_or((Miss::NotFound, at_cursor(), 0)),
            (Step::Pcre(pcre), Some((_, gauge))) => {
                let origin = if pcre.relative { trace.cursor } else { 0 };
                let reach = gauge.measure(scratch, &trace.data[origin..], 0, true);
                let taken = trace.excerpt(origin + reach.taken.start..origin + reach.taken.end);
                let items = (reach.items as Nearness).min(weight(&step.item));
                match reach.ending {
                    _ if pcre.negated => (Miss::Forbidden, Some(taken), 0),
                    Ending::Match => (Miss::GaveUp, Some(taken), NEARLY_FOUND * items),
                    Ending::OtherCase => (Miss::OtherCase, Some(taken), NEARLY_FOUND * items),
                    Ending::Stuck(passed, rest) => {
                        (Miss::Stuck(passed, rest), Some(taken), PARTLY_FOUND * items)
                    }
                }
            }
            _ => (
                Miss::Untrue(trace.base + trace.data.len() as u64),
                at_cursor(),
                0,
            ),
        }
    }
}

/// What a step that holds says of a flow, in bytes.
fn weight(step: &Step) -> Nearness {
    match step {
        Step::Content(content) if !content.negated => content.bytes.len() as Nearness,
        Step::Pcre(pcre) if !pcre.negated => pcre.pattern.len() as Nearness,
        _ => 1,
    }
}

fn wanted_content(step: &Step) -> Option<&Content> {
    match step {
        Step::Content(content) if !content.negated => Some(content),
        _ => None,
    }
}

/// If the content is in its buffer after all.
fn diagnose_content(content: &Content, trace: &Trace) -> Option<Diagnosis> {
    let (length, window) = (content.bytes.len(), &trace.window);
    let within = |part: Range<usize>, nocase| {
        let at = part.start + find(&content.bytes, nocase, &trace.data[part])?;
        Some(trace.excerpt(at..at + length))
    };
    if content.negated {
        return Some((Miss::Forbidden, within(window.clone(), content.nocase), 0));
    }
    let allowed = trace.base + window.start as u64..trace.base + window.end as u64;
    let (whole, onward) = (0..trace.data.len(), trace.cursor..trace.data.len());
    let misplaced =
        || within(onward, content.nocase).or_else(|| within(whole.clone(), content.nocase));
    let (miss, excerpt) = match within(window.clone(), true) {
        Some(excerpt) => (Miss::OtherCase, excerpt),
        None => match misplaced() {
            Some(excerpt) => (Miss::Misplaced(allowed), excerpt),
            None => (Miss::OtherCase, within(whole, true)?),
        },
    };
    Some((miss, Some(excerpt), NEARLY_FOUND * length as Nearness))
}

/// All buffers of the unit in hand.
struct Scope<'s, 'a, 'e> {
    buffers: &'s Buffers<'a, 'e>,
    ready: BufferSet,
}

impl Scope<'_, '_, '_> {
    fn all(&self) -> impl Iterator<Item = Buffer> {
        self.ready.iter().chain([Buffer::Payload])
    }

    /// In the shortest buffer that has it, which says most about where it is.
    fn find(&self, content: &Content, except: Option<Buffer>) -> Option<Excerpt> {
        let others = self.all().filter(|it| Some(*it) != except);
        let found = others.flat_map(|buffer| {
            self.buffers.instances(buffer, &[]).filter_map(move |data| {
                Some((buffer, data, find(&content.bytes, content.nocase, data)?))
            })
        });
        let (buffer, data, at) = found.min_by_key(|it| it.1.len())?;
        let part = at..at + content.bytes.len();
        Some(Excerpt::new(buffer, data, self.buffers.base(buffer), part))
    }

    /// For a content that its own buffer lacks: in another, or else its longest part.
    fn look_around(&self, content: &Content, own: Option<&Trace>) -> Option<Diagnosis> {
        if let Some(excerpt) = self.find(content, own.map(|it| it.buffer)) {
            let nearness = NEARLY_FOUND * content.bytes.len() as Nearness;
            return Some((Miss::OtherBuffer, Some(excerpt), nearness));
        }
        let raw = || {
            Some((
                Buffer::Payload,
                self.buffers.instances(Buffer::Payload, &[]).next()?,
                0,
            ))
        };
        let (buffer, data, base) = own.map(|it| (it.buffer, it.data, it.base)).or_else(raw)?;
        let parts = [false, true].map(|is_start| (longest_part(content, data, is_start), is_start));
        let (part, is_start) = parts.into_iter().max_by_key(|it| it.0.len())?;
        let is_cut_off = if is_start {
            part.end == data.len()
        } else {
            part.start == 0
        };
        let shortest = if is_cut_off { 2 } else { SHORTEST_PART };
        let nearness = PARTLY_FOUND * part.len() as Nearness + Nearness::from(is_start);
        (part.len() >= shortest).then(|| {
            let excerpt = Excerpt::new(buffer, data, base, part);
            (Miss::Partly { is_start }, Some(excerpt), nearness)
        })
    }
}

/// Where the longest start, or end, of the content is.
fn longest_part(content: &Content, data: &[u8], is_start: bool) -> Range<usize> {
    let (bytes, mut found) = (&content.bytes, 0..0);
    let (mut possible, mut impossible) = (0, bytes.len());
    while possible + 1 < impossible {
        let length = possible.midpoint(impossible);
        let skipped = if is_start { 0 } else { bytes.len() - length };
        match find(&bytes[skipped..][..length], content.nocase, data) {
            Some(at) => (possible, found) = (length, at..at + length),
            None => impossible = length,
        }
    }
    found
}
