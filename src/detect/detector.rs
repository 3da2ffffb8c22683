//! Compiled signatures, ready to run. Workers share it.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::evaluate::{Facts, Searches, check_route, ip_protocol_tests, searches};
use super::filters::Filters;
use super::gate::Gate;
use super::plan::{self, Kind};
use super::probe::Probe;
use super::state::{Lasting, Shared};
use super::watchlist::Watchlist;
use super::{Compiled, Limits};
use crate::engine::{self, Backend, Engine};
use crate::protocol::{Announcements, BufferSet, Recognition};
use crate::signature::{Buffer, Signature, Signatures};

/// The buffers that a transaction shows a window at a time.
pub const GROWING: BufferSet = BufferSet::of(&[
    Buffer::FileData,
    Buffer::HttpRequestBody,
    Buffer::HttpResponseBody,
]);

/// A signature, with what follows from it. What comes before the signature fills one cache line.
#[repr(C, align(64))]
pub struct Rule {
    pub gate: Gate,
    pub kind: Kind,
    pub waits: bool,
    pub floats: bool,
    pub reads_payload: bool,
    pub reads_state: bool,
    /// Whether a packet without payload cannot match.
    pub needs_payload: bool,
    /// Those of a transaction that it inspects.
    pub buffers: BufferSet,
    pub searches: Box<Searches>,
    pub signature: Signature,
}

pub struct Detector {
    /// In the order of evaluation. A rule is known by its place here.
    pub(super) rules: Vec<Rule>,
    /// Its list of signatures has moved to `rules`.
    pub tables: Signatures,
    pub(super) filters: Filters,
    /// The rules on packets and streams that no pattern flags.
    pub(super) watchlist: Watchlist,
    /// Those on transactions, to the client and to the server, with their buffers.
    pub(super) unflagged: [Vec<(u32, BufferSet)>; 2],
    pub(super) shared: Shared,
    pub(super) announcements: Announcements,
    pub limits: Limits,
    pub(super) backend: Backend,
    /// Only under `explain`.
    pub probe: Option<Probe>,
}

impl Rule {
    fn new(signature: Signature) -> Self {
        let buffers = || {
            signature
                .inspections
                .iter()
                .map(|inspection| inspection.buffer)
        };
        let mut rule = Self {
            gate: Gate::of(&signature),
            kind: Kind::of(&signature),
            waits: plan::waits(&signature),
            floats: plan::floats(&signature),
            reads_payload: buffers().any(|buffer| buffer == Buffer::Payload),
            reads_state: plan::reads_state(&signature),
            buffers: buffers()
                .filter(|&buffer| buffer != Buffer::Payload)
                .collect(),
            needs_payload: plan::needs_payload(&signature),
            searches: searches(&signature),
            signature,
        };
        // Only variables tie one inspection to another.
        if rule.signature.variables == 0 {
            rule.signature.inspections.sort_by_key(plan::expense);
        }
        rule
    }
}

/// For each rule, the first that is allowed on the same flows.
fn headers(rules: &[Rule]) -> Vec<u32> {
    let mut firsts = FxHashMap::default();
    let header = |(rule, index): (&Rule, u32)| {
        let it = &rule.signature;
        let ends = (
            it.source,
            it.destination,
            it.bidirectional,
            it.services.is_empty(),
        );
        let numbers: Vec<_> = ip_protocol_tests(it).map(|test| test.item).collect();
        let key = (ends, it.transport, it.app, numbers, it.flow.sides);
        *firsts.entry(key).or_insert(index)
    };
    rules.iter().zip(0..).map(header).collect()
}

impl Detector {
    /// It shares thresholds, xbits and announced FTP ports with an `earlier` one.
    pub fn new(
        compiled: Compiled,
        engine: engine::Settings,
        limits: Limits,
        earlier: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let Compiled {
            signatures: mut tables,
            mut prefilters,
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
        let rules = placed.into_iter().map(|(_, it)| Rule::new(it));
        let rules: Vec<_> = rules.collect();
        let mut is_flagged = vec![false; places.len()];
        for rule in prefilters
            .iter_mut()
            .flat_map(|it| &mut it.flagged)
            .flatten()
        {
            *rule = places[*rule as usize];
            is_flagged[*rule as usize] = true;
        }
        let unflagged = (0..)
            .zip(&rules)
            .filter(|&(place, _)| !is_flagged[place as usize]);
        let (late, early): (Vec<_>, Vec<_>) =
            unflagged.partition(|(_, rule)| rule.kind == Kind::Transaction);
        let watched = early
            .into_iter()
            .map(|(place, rule)| (place, &rule.signature));
        let (lasting, announcements) = match earlier {
            Some(it) => (it.shared.lasting.clone(), it.announcements.clone()),
            None => (Arc::new(Lasting::new(&limits)), Announcements::default()),
        };
        let header_of = headers(&rules);
        Ok(Self {
            filters: Filters::new(prefilters, &rules, &header_of, engine)?,
            watchlist: Watchlist::new(watched, &header_of, &tables),
            unflagged: [false, true].map(|to_server| {
                let own = late
                    .iter()
                    .filter(|(_, it)| it.signature.flow.sides.includes(to_server));
                own.map(|&(place, rule)| (place, rule.buffers)).collect()
            }),
            rules,
            shared: Shared::new(lasting, &tables.xbits, &limits),
            tables,
            announcements,
            limits,
            backend: engine.backend,
            probe: None,
        })
    }

    /// Whether the rule may match in this direction of the flow, now or later.
    pub(super) fn allows(&self, rule: u32, facts: &Facts) -> bool {
        let signature = self.signature(rule);
        let speaks = match (signature.app, facts.app) {
            (Some(wanted), Recognition::Known(app)) => wanted.covers(app),
            _ => true,
        };
        speaks
            && signature.flow.sides.includes(facts.to_server)
            && check_route(signature, &self.tables, &facts.route).is_ok()
    }

    /// In the order of `Compiled::images`.
    pub fn engines(&self) -> impl Iterator<Item = &Engine> {
        self.filters.all.iter().map(|filter| &*filter.engine)
    }

    pub fn rules(&self) -> usize {
        self.rules.len()
    }

    pub fn signatures(&self) -> impl Iterator<Item = &Signature> {
        self.rules.iter().map(|rule| &rule.signature)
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
