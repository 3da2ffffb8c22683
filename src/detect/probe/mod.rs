//! Holds one rule against all that is inspected, flagged or not, and keeps the nearest misses.
//!
//! It only looks: alerts, flowbits and thresholds are those of a run without it.

mod miss;

use std::num::NonZero;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bumpalo::Bump;
use lru::LruCache;

pub use miss::{Inspected, Miss, Nearness};

use super::evaluate::{Buffers, Evaluator, Failure, check_route};
use super::judge::Scene;
use super::plan::Kind;
use super::session::Flow;
use super::{Detector, Rule};
use crate::flow::Ends;
use crate::pcre::Scratch;
use crate::podium::Podium;
use crate::protocol::Recognition;
use crate::signature::{Signature, StateOperation};
use miss::Examiner;

/// A fate is looked up right after it is noted, or else while its flow lasts.
const FATES_KEPT: NonZero<usize> = NonZero::new(1 << 16).unwrap();

/// What rules are held against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Packet { in_no_stream: bool },
    Chunk,
    Transaction,
}

/// What became of a match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Alerts,
    Passes,
    Silent,
    Suppressed,
    Threshold,
}

/// The rule, held against one unit.
pub struct Attempt {
    /// Which of its forms, for `Detector::signature`.
    pub rule: u32,
    pub ends: Ends,
    pub time: u64,
    pub to_server: bool,
    pub app: Recognition,
    /// Whether the rule is one for this kind of unit.
    pub fits: bool,
    pub route: Result<(), Failure>,
    pub conditions: Result<(), Failure>,
    /// In the order of the signature's.
    pub inspections: Vec<Inspected>,
    /// Of its latest match in this flow.
    pub fate: Option<Fate>,
    /// The `pass` rule that has matched in this flow.
    pub passed_by: Option<u32>,
}

pub struct Probe {
    forms: Vec<(u32, Examiner)>,
    notes: Mutex<Notes>,
}

struct Notes {
    nearest: Podium<u64, Attempt>,
    /// By flow.
    fates: LruCache<u64, (Option<Fate>, Option<u32>)>,
    held_back: u64,
    scratch: Scratch,
    arena: Bump,
}

/// Whether it is the request of a `=>` rule, whose match is only a step on the way.
pub fn is_request(signature: &Signature) -> bool {
    let marks = |it: &StateOperation| matches!(it, StateOperation::MarkTransaction { .. });
    signature.silent && signature.state.iter().any(|it| marks(&it.item))
}

impl Probe {
    /// Keeps the best attempt in each of the `most` nearest flows.
    pub fn new(detector: &Detector, gid: u32, sid: u32, most: usize) -> Self {
        let signatures = (0..).zip(detector.signatures());
        let forms = signatures.filter(|(_, it)| (it.info.gid, it.info.sid) == (gid, sid));
        Self {
            forms: forms.map(|(at, it)| (at, Examiner::new(it))).collect(),
            notes: Mutex::new(Notes {
                nearest: Podium::new(most),
                fates: LruCache::sparse(FATES_KEPT),
                held_back: 0,
                scratch: Scratch::new(),
                arena: Bump::new(),
            }),
        }
    }

    fn lock(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The nearest first.
    pub fn take_attempts(&self) -> Vec<Attempt> {
        self.lock().nearest.take()
    }

    /// How many matches a threshold or a suppression has kept from alerting.
    pub fn held_back(&self) -> u64 {
        self.lock().held_back
    }

    #[cold]
    pub(super) fn note(&self, rule: u32, flow_id: u64, fate: Fate) {
        let notes = &mut *self.lock();
        if self.forms.iter().any(|form| form.0 == rule) {
            notes.fates.get_or_insert_mut(flow_id, Default::default).0 = Some(fate);
            notes.held_back += u64::from(matches!(fate, Fate::Suppressed | Fate::Threshold));
        } else if fate == Fate::Passes {
            notes.fates.get_or_insert_mut(flow_id, Default::default).1 = Some(rule);
        }
    }

    #[cold]
    pub(super) fn look(
        &self,
        detector: &Detector,
        evaluator: &mut Evaluator,
        flow: &Flow,
        scene: &Scene,
        unit: Unit,
        payload: Option<&[u8]>,
    ) {
        let (notes, mut facts) = (&mut *self.lock(), scene.facts);
        if let Unit::Packet { .. } = unit {
            facts.established = flow.established;
        }
        let (route, chunk) = (&facts.route, &flow.halves[facts.sender as usize].chunk);
        let (fate, passed_by) = notes.fates.get(&facts.flow_id).copied().unwrap_or_default();
        for (index, examiner) in &self.forms {
            let rule = &detector.rules[*index as usize];
            let payload = payload.unwrap_or(match unit {
                Unit::Chunk if rule.floats => chunk.window(),
                _ => chunk.bytes(),
            });
            let fits = fits(rule, unit);
            // What a packet holds, its chunk will show too.
            let is_doubled = !fits && unit != Unit::Chunk && rule.kind != Kind::Transaction;
            if is_doubled || unit == Unit::Chunk && payload.is_empty() {
                continue;
            }
            notes.arena.reset();
            let event = scene.event.filter(|_| unit == Unit::Transaction);
            let buffers = Buffers::new(payload, event, &notes.arena);
            let ready = event.map(|it| it.ready).unwrap_or_default();
            let (inspections, nearness) =
                examiner.examine(evaluator, &mut notes.scratch, rule, &buffers, ready);
            let mut attempt = Attempt {
                rule: *index,
                ends: Ends::of(route.key, route.sender, route.ip_protocol),
                time: facts.time,
                to_server: facts.to_server,
                app: facts.app,
                fits,
                route: check_route(&rule.signature, &detector.tables, route),
                conditions: evaluator.check_conditions(rule, &facts, &flow.variables),
                inspections,
                fate: None,
                passed_by,
            };
            let finds = attempt.inspections.iter().all(|it| it.miss.is_none());
            let has_matched = match attempt.conditions {
                Ok(()) => true,
                // The match itself may have changed what the rule tests.
                Err(Failure::Option(span)) => {
                    fate.is_some() && rule.signature.state.iter().any(|it| it.span == span)
                }
                Err(_) => false,
            };
            if finds && fits && has_matched && attempt.route.is_ok() {
                if is_request(&rule.signature) && self.forms.len() > 1 {
                    continue;
                }
                let is_own = |it: &Fate| *it != Fate::Silent || rule.signature.silent;
                attempt.fate = fate.filter(is_own);
                attempt.conditions = attempt
                    .conditions
                    .or_else(|it| attempt.fate.map(drop).ok_or(it));
            }
            let score = nearness + attempt.nearness_of_header();
            notes.nearest.offer(facts.flow_id, score, attempt);
        }
    }
}

fn fits(rule: &Rule, unit: Unit) -> bool {
    match (rule.kind, unit) {
        (Kind::Transaction, _) | (_, Unit::Transaction) => {
            rule.kind == Kind::Transaction && unit == Unit::Transaction
        }
        (Kind::Stream, Unit::Packet { in_no_stream }) => in_no_stream,
        (Kind::Once | Kind::Packet, Unit::Chunk) => false,
        _ => true,
    }
}

impl Attempt {
    /// A header that holds is worth about as much as four bytes of a content: many flows have one.
    fn nearness_of_header(&self) -> Nearness {
        let route = match self.route {
            Ok(()) => 25,
            Err(Failure::Addresses) => 15,
            Err(Failure::Ports) => 10,
            Err(_) => 0,
        };
        let conditions = match self.conditions {
            Ok(()) => 20,
            Err(Failure::Option(span)) => 12 + Nearness::from(span.start).min(1023) / 128,
            Err(Failure::Established | Failure::Fragmentation) => 10,
            Err(Failure::Direction) => 0,
            Err(_) => 5,
        };
        let fate = 1000 * Nearness::from(self.fate.is_some());
        let pass = Nearness::from(self.passed_by.is_some());
        route + conditions + fate + pass + 2 * Nearness::from(self.fits)
    }
}
