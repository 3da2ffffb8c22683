//! Compiled signatures, ready to run. Workers share it.

use std::sync::Arc;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use super::evaluate::{Facts, Route, Searches, ip_protocol_tests, searches};
use super::plan::{self, Kind};
use super::prefilter::{Subject, Traffic};
use super::state::Shared;
use super::watchlist::Watchlist;
use super::{Compiled, Limits};
use crate::decode::Protocol;
use crate::engine::{self, Engine};
use crate::protocol::{Announcements, BufferSet};
use crate::signature::{Buffer, Signature, Signatures, Transform};

/// The buffers that a transaction shows a window at a time.
pub const GROWING: BufferSet = BufferSet::of(&[
    Buffer::FileData,
    Buffer::HttpRequestBody,
    Buffer::HttpResponseBody,
]);

/// A signature, with what follows from it.
pub struct Rule {
    pub signature: Signature,
    pub kind: Kind,
    pub waits: bool,
    pub floats: bool,
    pub reads_payload: bool,
    /// Whether a packet without payload cannot match.
    pub needs_payload: bool,
    /// Those of a transaction that it inspects.
    pub buffers: BufferSet,
    pub searches: Box<Searches>,
}

/// A prefilter, ready to run.
pub struct Filter {
    pub engine: Arc<Engine>,
    /// For each of the engine's patterns, the rules that it flags, in groups with the same header.
    pub flagged: Vec<Vec<Vec<u32>>>,
    pub transforms: Vec<Transform>,
    pub is_literal: bool,
}

/// Which of `Detector::filters` scan what goes one way.
#[derive(Default)]
pub struct Filters {
    /// By `Traffic`.
    pub stream: [Option<usize>; Traffic::ALL.len()],
    pub start: Option<usize>,
    pub whole: Option<usize>,
    /// By `Buffer`.
    pub buffers: Vec<Vec<usize>>,
    pub filtered: BufferSet,
}

pub struct Detector {
    /// In the order of evaluation. A rule is known by its place here.
    pub(super) rules: Vec<Rule>,
    /// Its list of signatures has moved to `rules`.
    pub(super) tables: Signatures,
    pub(super) filters: Vec<Filter>,
    /// To the client, then to the server.
    pub(super) sides: [Filters; 2],
    pub(super) udp: [Option<usize>; Traffic::ALL.len()],
    pub(super) other: Option<usize>,
    /// The rules that no pattern flags: those on packets and streams, and those on transactions.
    pub(super) watchlist: Watchlist,
    pub(super) unflagged_transactions: Vec<u32>,
    pub(super) shared: Shared,
    pub(super) announcements: Announcements,
    pub(super) limits: Limits,
}

impl Rule {
    fn new(signature: Signature) -> Self {
        let buffers = || {
            signature
                .inspections
                .iter()
                .map(|inspection| inspection.buffer)
        };
        Self {
            kind: Kind::of(&signature),
            waits: plan::waits(&signature),
            floats: plan::floats(&signature),
            reads_payload: buffers().any(|buffer| buffer == Buffer::Payload),
            buffers: buffers()
                .filter(|&buffer| buffer != Buffer::Payload)
                .collect(),
            needs_payload: plan::needs_payload(&signature),
            searches: searches(&signature),
            signature,
        }
    }
}

impl Detector {
    pub fn new(
        compiled: Compiled,
        engine: engine::Settings,
        limits: Limits,
    ) -> anyhow::Result<Self> {
        let Compiled {
            signatures: mut tables,
            prefilters,
        } = compiled;
        let mut places = vec![0; tables.list.len()];
        for (index, place) in plan::order(&tables).into_iter().zip(0..) {
            places[index as usize] = place;
        }
        let mut placed: Vec<_> = places
            .iter()
            .zip(std::mem::take(&mut tables.list))
            .collect();
        placed.sort_by_cached_key(|(place, _)| **place);
        let rules = placed
            .into_iter()
            .map(|(_, signature)| Rule::new(signature));
        let mut detector = Self {
            rules: rules.collect(),
            tables,
            filters: Vec::new(),
            sides: [(); 2].map(|()| Filters {
                buffers: vec![Vec::new(); Buffer::ALL.len()],
                ..Filters::default()
            }),
            udp: Default::default(),
            other: None,
            watchlist: Watchlist::default(),
            unflagged_transactions: Vec::new(),
            shared: Shared::new(&limits),
            announcements: Announcements::default(),
            limits,
        };
        let mut is_flagged = vec![false; places.len()];
        for mut prefilter in prefilters {
            for rule in prefilter.flagged.iter_mut().flatten() {
                *rule = places[*rule as usize];
                is_flagged[*rule as usize] = true;
            }
            let flagged = prefilter.flagged.into_iter();
            let flagged = flagged.map(|rules| detector.group(rules)).collect();
            let transforms = detector.enlist(prefilter.subject);
            detector.filters.push(Filter {
                engine: Engine::new(prefilter.image, engine)?,
                flagged,
                transforms,
                is_literal: prefilter.is_literal,
            });
        }
        let unflagged = (0..)
            .zip(&detector.rules)
            .filter(|&(place, _)| !is_flagged[place as usize]);
        let (late, early): (Vec<_>, Vec<_>) =
            unflagged.partition(|(_, rule)| rule.kind == Kind::Transaction);
        let watched = early
            .into_iter()
            .map(|(place, rule)| (place, &rule.signature));
        detector.watchlist = Watchlist::new(watched, &detector.tables);
        detector.unflagged_transactions = late.into_iter().map(|(place, _)| place).collect();
        Ok(detector)
    }

    /// Puts rules together that are allowed on the same flows, so that one check does for them all.
    fn group(&self, rules: Vec<u32>) -> Vec<Vec<u32>> {
        if rules.len() == 1 {
            return vec![rules];
        }
        let mut groups = IndexMap::<_, Vec<u32>, FxBuildHasher>::default();
        for rule in rules {
            let it = self.signature(rule);
            let ends = (
                it.source,
                it.destination,
                it.bidirectional,
                it.services.is_empty(),
            );
            let protocols = (
                it.transport,
                it.app,
                ip_protocol_tests(it)
                    .map(|test| test.item)
                    .collect::<Vec<_>>(),
            );
            groups
                .entry((ends, protocols, it.flow.sides))
                .or_default()
                .push(rule);
        }
        groups.into_values().collect()
    }

    /// Notes that the next filter scans `subject`, and returns the transforms that it needs.
    fn enlist(&mut self, subject: Subject) -> Vec<Transform> {
        let filter = self.filters.len();
        let slot = match subject {
            Subject::Stream { to_server, traffic } => {
                &mut self.sides[usize::from(to_server)].stream[traffic as usize]
            }
            Subject::Start { to_server } => &mut self.sides[usize::from(to_server)].start,
            Subject::Whole { to_server } => &mut self.sides[usize::from(to_server)].whole,
            Subject::Udp { traffic } => &mut self.udp[traffic as usize],
            Subject::Other => &mut self.other,
            Subject::Buffer {
                buffer,
                transforms,
                to_server,
            } => {
                let side = &mut self.sides[usize::from(to_server)];
                side.buffers[buffer as usize].push(filter);
                side.filtered |= BufferSet::of(&[buffer]);
                return transforms;
            }
        };
        *slot = Some(filter);
        Vec::new()
    }

    /// The filter for the patterns that may lie anywhere in a payload.
    pub(super) fn floating(&self, facts: &Facts) -> Option<usize> {
        let Route {
            protocol, ports, ..
        } = facts.route;
        let server_port = ports.map_or(0, |ports| ports[usize::from(facts.to_server)]);
        let traffic = Traffic::of(facts.app, server_port, protocol == Protocol::Tcp) as usize;
        match protocol {
            Protocol::Tcp => self.sides[usize::from(facts.to_server)].stream[traffic],
            Protocol::Udp => self.udp[traffic],
            _ => self.other,
        }
    }

    /// In the order of `Compiled::images`.
    pub fn engines(&self) -> impl Iterator<Item = &Engine> {
        self.filters.iter().map(|filter| &*filter.engine)
    }

    pub fn rules(&self) -> usize {
        self.rules.len()
    }

    /// The signature of a `Finding::rule`.
    pub fn signature(&self, rule: u32) -> &Signature {
        &self.rules[rule as usize].signature
    }

    /// The keys and values of a signature's `metadata`.
    pub fn metadata(&self, signature: &Signature) -> impl Iterator<Item = &(String, String)> {
        signature
            .metadata
            .iter()
            .map(|&index| &self.tables.metadata[index as usize])
    }
}
