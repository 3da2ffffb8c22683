//! Checks rules, and acts on their matches: changes state, applies thresholds, and notes what to report.

use serde_json::{Map, Value};

use super::evaluate::{Buffers, Evaluator, Facts};
use super::probe::Fate;
use super::state::FlowVariables;
use super::{Detector, Rule};
use crate::excerpt::Excerpt;
use crate::flow::Side;
use crate::protocol::{Event, Recognition};
use crate::signature::{Action, AppProtocol};

/// A signature's match that is to be reported.
pub struct Finding {
    /// For `Detector::signature`.
    pub rule: u32,
    pub sender: Side,
    pub context: Context,
    /// Only with `Limits::keeps_excerpts`.
    pub excerpts: Vec<Excerpt>,
}

/// What an alert says of a match besides its rule and its packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Context {
    pub to_server: bool,
    pub app: Recognition,
    pub original: Option<AppProtocol>,
    /// EVE's objects for the transaction.
    pub fields: Map<String, Value>,
}

/// The moment at which rules are tried.
#[derive(Clone, Copy)]
pub struct Scene<'a, 'e> {
    pub facts: Facts<'a>,
    pub event: Option<&'a Event<'e>>,
}

pub struct Judge<'d> {
    detector: &'d Detector,
    pub evaluator: Evaluator<'d>,
    pub findings: Vec<Finding>,
    /// A `pass` rule has matched the packet in hand.
    pub is_packet_passed: bool,
    /// Those of the last rule that `finds` was true for.
    excerpts: Vec<Excerpt>,
}

impl<'d> Judge<'d> {
    pub fn new(detector: &'d Detector) -> Self {
        Self {
            detector,
            evaluator: Evaluator::new(detector),
            findings: Vec::new(),
            is_packet_passed: false,
            excerpts: Vec::new(),
        }
    }

    #[inline]
    pub fn admits(&self, rule: &Rule, scene: &Scene, variables: &FlowVariables) -> bool {
        rule.gate.is_open(&scene.facts, variables)
            && self
                .evaluator
                .check_conditions(rule, &scene.facts, variables)
                .is_ok()
    }

    pub fn finds<'a>(&mut self, rule: &'a Rule, buffers: &Buffers<'a, '_>) -> bool {
        self.finds_again(rule, buffers, None)
    }

    /// The same, with a place for what it comes to in the buffers that do not grow.
    pub fn finds_again<'a>(
        &mut self,
        rule: &'a Rule,
        buffers: &Buffers<'a, '_>,
        in_head: Option<&mut Option<bool>>,
    ) -> bool {
        let finds = self.evaluator.finds(rule, buffers, in_head);
        if finds && self.detector.limits.keeps_excerpts {
            self.excerpts = self.evaluator.excerpts(rule, buffers);
        }
        finds
    }

    /// Acts on a match. Returns whether the rule was a `pass`.
    pub fn fire(&mut self, rule: u32, scene: &Scene, variables: &mut FlowVariables) -> bool {
        let (detector, facts, counts) = (self.detector, &scene.facts, &mut self.evaluator.counts);
        let signature = detector.signature(rule);
        for operation in &signature.state {
            variables.apply(&operation.item, facts, &detector.shared, counts);
        }
        let is_suppressed = signature.suppressions.iter().any(|suppression| {
            let set = &detector.tables.addresses[suppression.addresses as usize];
            let [source, destination] = facts.route.addresses();
            suppression.source && set.contains(source)
                || suppression.destination && set.contains(destination)
        });
        let (info, thresholds) = (&signature.info, &signature.thresholds);
        let fate = match signature.action {
            _ if is_suppressed => Fate::Suppressed,
            _ if !detector.shared.lets_alert(info, thresholds, facts, counts) => Fate::Threshold,
            Action::Pass => Fate::Passes,
            Action::Alert if signature.silent => Fate::Silent,
            Action::Alert => Fate::Alerts,
        };
        if let Some(probe) = &detector.probe {
            probe.note(rule, facts.flow_id, fate);
        }
        let mut excerpts = std::mem::take(&mut self.excerpts);
        if signature.inspections.is_empty() {
            excerpts.clear();
        }
        if fate == Fate::Alerts && !self.is_packet_passed {
            self.findings.push(Finding {
                rule,
                sender: facts.sender,
                context: Context {
                    to_server: facts.to_server,
                    app: facts.app,
                    original: facts.original,
                    fields: scene.event.map(Event::eve_fields).unwrap_or_default(),
                },
                excerpts,
            });
        }
        if fate == Fate::Passes {
            // Rules on raw bytes were tried first, but a pass outranks all alerts on the same bytes.
            self.findings
                .retain(|finding| finding.sender != facts.sender);
        }
        fate == Fate::Passes
    }
}
