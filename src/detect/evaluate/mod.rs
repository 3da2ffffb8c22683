//! Decides whether one signature matches, and if not, which of its conditions fails first.
//!
//! Nothing here changes a flow or raises an alert, so it can be asked at any time.

mod conditions;
mod numbers;
mod snort3;
mod steps;
mod trace;
mod transform;

use std::cell::RefCell;

use bumpalo::Bump;
use smallvec::SmallVec;

pub use conditions::{Facts, Route, check_route, ip_protocol_tests};
pub use steps::Searches;
use steps::{Run, View};
pub use trace::Trace;

use super::detector::GROWING;
use super::state::{FlowVariables, Shared};
use super::{Detector, Rule};
use crate::engine::search::{Compiled, Searcher};
use crate::flow::{Counter, Counts};
use crate::protocol::{BufferSet, Event};
use crate::signature::{Buffer, Signature, Signatures, Span, Spanned, Step, Transform};

/// The first condition of a signature that does not hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Transport,
    Ports,
    Addresses,
    Direction,
    AppProtocol,
    Established,
    Fragmentation,
    Option(Span),
}

type Transformed<'a> = (&'a [u8], &'a [Transform], Option<&'a [u8]>);

/// The bytes that signatures are held against.
pub struct Buffers<'a, 'e> {
    event: Option<&'a Event<'e>>,
    payload: [&'a [u8]; 1],
    arena: &'a Bump,
    transformed: RefCell<SmallVec<[Transformed<'a>; 2]>>,
}

impl<'a, 'e> Buffers<'a, 'e> {
    pub fn new(payload: &'a [u8], event: Option<&'a Event<'e>>, arena: &'a Bump) -> Self {
        Self {
            event,
            payload: [payload],
            arena,
            transformed: RefCell::default(),
        }
    }

    /// Each instance of the buffer, transformed.
    pub fn instances(
        &self,
        buffer: Buffer,
        transforms: &'a [Transform],
    ) -> impl Iterator<Item = &'a [u8]> {
        let instances = match (buffer, self.event) {
            (Buffer::Payload, _) if !self.payload[0].is_empty() => &self.payload,
            (Buffer::Payload, _) | (_, None) => &[][..],
            (_, Some(event)) => event.buffer(buffer),
        };
        instances.iter().filter_map(move |data| match transforms {
            [] => Some(*data),
            _ => self.transform(data, transforms),
        })
    }

    fn transform(&self, data: &'a [u8], transforms: &'a [Transform]) -> Option<&'a [u8]> {
        /// A message can have thousands of names or headers, and searching must not go with that.
        const MOST_KEPT: usize = 32;

        let mut kept = self.transformed.borrow_mut();
        let is_same = |it: &&Transformed| std::ptr::eq(it.0, data) && it.1 == transforms;
        if let Some(&(.., result)) = kept.iter().find(is_same) {
            return result;
        }
        let apply = |data, transform| transform::apply(transform, data, self.arena);
        let result = transforms.iter().try_fold(data, apply);
        if kept.len() < MOST_KEPT {
            kept.push((data, transforms, result));
        }
        result
    }

    /// How far into its body or file the buffer starts.
    pub fn base(&self, buffer: Buffer) -> u64 {
        match self.event {
            Some(event) if buffer != Buffer::Payload => event.offset(buffer),
            _ => 0,
        }
    }
}

/// Empty slots for a signature's patterns.
pub fn searches(signature: &Signature) -> Box<Searches> {
    fn collect(steps: &[Spanned<Step>], starts: &mut Vec<u16>) {
        for step in steps {
            match &step.item {
                Step::Pcre(_) => starts.push(step.span.start),
                Step::Base64Decode(decode) => collect(&decode.steps, starts),
                _ => {}
            }
        }
    }
    let mut starts = Vec::new();
    for inspection in &signature.inspections {
        collect(&inspection.steps, &mut starts);
    }
    starts
        .into_iter()
        .map(|start| (start, Compiled::default()))
        .collect()
}

/// One thread's working memory.
pub struct Evaluator<'d> {
    tables: &'d Signatures,
    shared: &'d Shared,
    searcher: Searcher,
    variables: Box<[u64; 256]>,
    retries: u32,
    pub counts: Counts,
}

impl<'d> Evaluator<'d> {
    pub fn new(detector: &'d Detector) -> Self {
        let limits = &detector.limits;
        Self {
            tables: &detector.tables,
            shared: &detector.shared,
            searcher: Searcher::new(detector.backend, limits.pcre_steps),
            variables: Box::new([0; 256]),
            retries: limits.backtracks,
            counts: Counts::default(),
        }
    }

    /// The second of three checks, after `check_route`: all else that needs no bytes.
    pub fn check_conditions(
        &self,
        rule: &Rule,
        facts: &Facts,
        variables: &FlowVariables,
    ) -> Result<(), Failure> {
        conditions::check_moment(&rule.signature, self.tables, facts)?;
        let mut state = rule.signature.state.iter();
        match state.find(|it| !variables.admits(&it.item, facts, self.shared)) {
            Some(test) => Err(Failure::Option(test.span)),
            None => Ok(()),
        }
    }

    /// The last of the three. `in_head` keeps what it comes to in the buffers that do not grow.
    pub fn finds<'a>(
        &mut self,
        rule: &'a Rule,
        buffers: &Buffers<'a, '_>,
        in_head: Option<&mut Option<bool>>,
    ) -> bool {
        let mut run = self.run(rule);
        let mut all_but = |others: BufferSet| {
            let inspections = rule.signature.inspections.iter();
            let mut own = inspections.filter(|it| !others.contains(it.buffer));
            own.all(|inspection| {
                let (buffer, base) = (inspection.buffer, buffers.base(inspection.buffer));
                let mut instances = buffers.instances(buffer, &inspection.transforms);
                instances.any(|data| run.matches(&inspection.steps, View { data, base }))
            })
        };
        // Only variables tie one inspection to another.
        let holds = match in_head.filter(|_| rule.signature.variables == 0) {
            Some(in_head) => {
                let changing = GROWING | BufferSet::of(&[Buffer::Payload]);
                *in_head.get_or_insert_with(|| all_but(changing)) && all_but(!changing)
            }
            None => all_but(BufferSet::EMPTY),
        };
        let (ran_out_of_retries, pcre_gave_up) = (run.ran_out_of_retries, run.pcre_gave_up);
        self.counts[Counter::RuleChecks] += 1;
        self.counts[Counter::BacktrackLimitChecks] += u64::from(ran_out_of_retries);
        self.counts[Counter::PcreLimitChecks] += u64::from(pcre_gave_up);
        holds
    }

    #[inline]
    fn run<'a>(&'a mut self, rule: &'a Rule) -> Run<'a> {
        Run {
            dialect: rule.signature.dialect,
            searches: &rule.searches,
            searcher: &mut self.searcher,
            variables: &mut self.variables,
            has_variables: rule.signature.variables > 0,
            retries: self.retries,
            depth: 0,
            ran_out_of_retries: false,
            pcre_gave_up: false,
            cursor: 0,
            marks: None,
        }
    }
}
