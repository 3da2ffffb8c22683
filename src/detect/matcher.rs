//! Scans a packet, a chunk or a transaction, and tries the rules that are flagged in it.

use bumpalo::Bump;
use serde_json::{Map, Value};

use super::chunk::{Chunk, FIRED};
use super::evaluate::{Buffers, Evaluator, Facts, check_route};
use super::plan::Kind;
use super::prefilter::ANCHORED_REACH;
use super::session::{Flow, Half};
use super::state::FlowVariables;
use super::{Detector, Rule};
use crate::decode::Protocol;
use crate::engine::{Match, Scanner};
use crate::flow::Side;
use crate::protocol::{Event, Recognition};
use crate::signature::{Action, Dialect};

/// A signature's match that is to be reported.
pub struct Finding {
    /// For `Detector::signature`.
    pub rule: u32,
    pub sender: Side,
    pub context: Context,
}

/// What an alert says of a match besides its rule and its packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Context {
    pub to_server: bool,
    pub app: Recognition,
    /// EVE's objects for the transaction.
    pub fields: Map<String, Value>,
}

/// The moment at which rules are tried.
#[derive(Clone, Copy)]
pub struct Scene<'a, 'e> {
    pub facts: Facts<'a>,
    pub event: Option<&'a Event<'e>>,
}

/// How much of a chunk is known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    /// More is likely to follow at once.
    Growing,
    /// The sender has paused.
    Settled,
    Last,
}

/// Runs the prefilters.
pub struct Flagger<'d> {
    detector: &'d Detector,
    /// One for each filter.
    pub scanners: Vec<Scanner>,
    found: Vec<Match>,
}

/// Tries rules, and acts on their matches.
pub struct Judge<'d> {
    detector: &'d Detector,
    pub evaluator: Evaluator<'d>,
    pub findings: Vec<Finding>,
    /// A `pass` rule has matched the packet in hand.
    pub is_packet_passed: bool,
}

pub struct Matcher<'d> {
    detector: &'d Detector,
    pub flagger: Flagger<'d>,
    pub judge: Judge<'d>,
    /// The rules flagged in the packet in hand.
    flagged: Vec<u32>,
    arena: Bump,
}

impl<'d> Flagger<'d> {
    /// Calls `flag` with the rules that a filter finds in `data`, and that the flow allows.
    fn scan(
        &mut self,
        filter: Option<usize>,
        data: &[u8],
        facts: &Facts,
        mut flag: impl FnMut(u32),
    ) {
        if let Some(filter) = filter {
            self.scanners[filter].datagram(None, data, &mut self.found);
            self.report(filter, facts, |rule, _| flag(rule));
        }
    }

    /// The same for the patterns that count from the start of a TCP packet or chunk, of which they
    /// have seen `seen` bytes before.
    fn scan_from_start(
        &mut self,
        data: &[u8],
        seen: usize,
        facts: &Facts,
        mut flag: impl FnMut(u32),
    ) {
        let filters = &self.detector.sides[usize::from(facts.to_server)];
        if seen < ANCHORED_REACH {
            let start = &data[..data.len().min(ANCHORED_REACH)];
            self.scan(filters.start, start, facts, &mut flag);
        }
        self.scan(filters.whole, data, facts, flag);
    }

    /// Feeds the stream's filter what is new in the chunk, and flags rules both there and in `also`.
    fn catch_up(&mut self, chunk: &mut Chunk, facts: &Facts, mut also: impl FnMut(u32)) {
        let (stream, data) = chunk.take_unscanned();
        let filter = self.detector.sides[usize::from(facts.to_server)].stream;
        let Some(filter) = filter.filter(|_| !data.is_empty()) else {
            return;
        };
        self.scanners[filter].feed(stream, data, &mut self.found);
        let (end, rules) = (stream.offset(), &self.detector.rules);
        self.report(filter, facts, |rule, at| {
            also(rule);
            if rules[rule as usize].kind != Kind::Packet {
                chunk.flag(rule, (end - at) as usize);
            }
        });
    }

    /// Empties `found`, giving each rule with the last end of its pattern.
    fn report(&mut self, filter: usize, facts: &Facts, mut flag: impl FnMut(u32, u64)) {
        if self.found.len() > 1 {
            self.found
                .sort_unstable_by_key(|found| (found.rule, !found.end));
            self.found.dedup_by_key(|found| found.rule);
        }
        for found in self.found.drain(..) {
            for &rule in &self.detector.filters[filter].flagged[found.rule as usize] {
                if allows(self.detector, rule, facts) {
                    flag(rule, found.end);
                }
            }
        }
    }
}

/// Whether the rule may match in this direction of the flow, now or later.
fn allows(detector: &Detector, rule: u32, facts: &Facts) -> bool {
    let signature = detector.signature(rule);
    let speaks = match (signature.app, facts.app) {
        (Some(wanted), Recognition::Known(app)) => wanted.covers(app),
        _ => true,
    };
    speaks
        && signature.flow.sides.includes(facts.to_server)
        && check_route(signature, &detector.tables, &facts.route).is_ok()
}

impl Judge<'_> {
    fn admits(&self, rule: &Rule, scene: &Scene, variables: &FlowVariables) -> bool {
        self.evaluator
            .check_conditions(rule, &scene.facts, variables)
            .is_ok()
    }

    fn finds<'a>(&mut self, rule: &'a Rule, buffers: &Buffers<'a, '_>) -> bool {
        self.evaluator.check_buffers(rule, buffers).is_ok()
    }

    /// Acts on a match. Returns whether the rule was a `pass`.
    fn fire(&mut self, rule: u32, scene: &Scene, variables: &mut FlowVariables) -> bool {
        let (detector, facts, counts) = (self.detector, &scene.facts, &mut self.evaluator.counts);
        let signature = detector.signature(rule);
        for operation in &signature.state {
            variables.apply(&operation.item, facts, &detector.shared, counts);
        }
        let is_suppressed = signature.suppressions.iter().any(|suppression| {
            let set = &detector.tables.addresses[suppression.addresses as usize];
            let [source, destination] = facts.route.addresses;
            suppression.source && set.contains(source)
                || suppression.destination && set.contains(destination)
        });
        if is_suppressed
            || !detector
                .shared
                .lets_alert(rule, &signature.thresholds, facts, counts)
        {
            return false;
        }
        if signature.action == Action::Alert && !signature.silent && !self.is_packet_passed {
            self.findings.push(Finding {
                rule,
                sender: facts.sender,
                context: Context {
                    to_server: facts.to_server,
                    app: facts.app,
                    fields: scene.event.map(Event::eve_fields).unwrap_or_default(),
                },
            });
        }
        signature.action == Action::Pass
    }
}

impl<'d> Matcher<'d> {
    pub fn new(detector: &'d Detector) -> Self {
        let engines = detector.filters.iter().map(|filter| filter.engine.clone());
        Self {
            detector,
            flagger: Flagger {
                detector,
                scanners: engines.map(Scanner::new).collect(),
                found: Vec::new(),
            },
            judge: Judge {
                detector,
                evaluator: Evaluator::new(&detector.tables, &detector.shared, &detector.limits),
                findings: Vec::new(),
                is_packet_passed: false,
            },
            flagged: Vec::new(),
            arena: Bump::new(),
        }
    }

    /// Works out what depends on a half's direction, unless that has been done.
    fn orient(&self, half: &mut Half, facts: &Facts) {
        if half.to_server.replace(facts.to_server) == Some(facts.to_server) {
            return;
        }
        // The protocol may yet change.
        let facts = &Facts {
            app: Recognition::Pending,
            ..*facts
        };
        let candidates = self.detector.watchlist.candidates(&facts.route);
        half.watched = candidates
            .filter(|&rule| allows(self.detector, rule, facts))
            .collect();
        half.watched.sort_unstable();
        half.watched.dedup();
        half.chunk.unscan();
    }

    /// Inspects a packet by itself. Stream rules count too if it is `in_no_stream`.
    pub fn packet(&mut self, flow: &mut Flow, scene: &Scene, payload: &[u8], in_no_stream: bool) {
        let (detector, facts) = (self.detector, &scene.facts);
        self.orient(&mut flow.halves[facts.sender as usize], facts);
        self.flagged.clear();
        if !payload.is_empty() {
            let mut flag = |rule| self.flagged.push(rule);
            let floating = match facts.route.protocol {
                Protocol::Tcp => {
                    self.flagger.scan_from_start(payload, 0, facts, &mut flag);
                    detector.sides[usize::from(facts.to_server)].stream
                }
                Protocol::Udp => detector.udp,
                _ => detector.other,
            };
            self.flagger.scan(floating, payload, facts, flag);
        }
        self.try_on_packet(flow, scene, payload, in_no_stream);
    }

    /// Scans the `length` bytes that were just added to the sender's chunk. If they are a whole
    /// packet, it is inspected as one too.
    pub fn growth(&mut self, flow: &mut Flow, scene: &Scene, data: &[u8], is_packet: bool) {
        let (rules, facts) = (&self.detector.rules, &scene.facts);
        let half = &mut flow.halves[facts.sender as usize];
        self.orient(half, facts);
        let chunk = &mut half.chunk;
        self.flagged.clear();
        self.flagger
            .catch_up(chunk, facts, |rule| self.flagged.push(rule));
        for &rule in &half.watched {
            if matches!(
                rules[rule as usize].kind,
                Kind::Stream | Kind::PacketAndStream
            ) {
                chunk.flag(rule, 0);
            }
        }
        if !is_packet {
            return;
        }
        let is_chunk = chunk.window().len() == data.len();
        self.flagger.scan_from_start(data, 0, facts, |rule| {
            self.flagged.push(rule);
            if is_chunk && rules[rule as usize].kind != Kind::Packet {
                chunk.flag(rule, 0);
            }
        });
        if is_chunk {
            chunk.scanned_from_start = data.len();
        }
        self.try_on_packet(flow, scene, data, false);
    }

    fn try_on_packet(
        &mut self,
        flow: &mut Flow,
        scene: &Scene,
        payload: &[u8],
        in_no_stream: bool,
    ) {
        let half = &mut flow.halves[scene.facts.sender as usize];
        self.flagged.extend_from_slice(&half.watched);
        if self.flagged.is_empty() || flow.is_passed {
            return;
        }
        self.flagged.sort_unstable();
        self.flagged.dedup();
        let scene = &mut { *scene };
        scene.facts.established = flow.established;
        self.arena.reset();
        let buffers = Buffers::new(payload, None, &self.arena);
        let (judge, is_tcp) = (&mut self.judge, scene.facts.route.protocol == Protocol::Tcp);
        for &index in &self.flagged {
            let rule = &self.detector.rules[index as usize];
            let applies = match rule.kind {
                Kind::Transaction => false,
                Kind::Stream => {
                    in_no_stream && !(is_tcp && rule.signature.flow.reassembled == Some(true))
                }
                Kind::Once | Kind::Packet | Kind::PacketAndStream => true,
            };
            if !applies
                || rule.reads_payload && payload.is_empty()
                || !judge.admits(rule, scene, &flow.variables)
            {
                continue;
            }
            let matches = !rule.reads_payload || judge.finds(rule, &buffers);
            let is_chunk = half.chunk.window() == payload;
            if let Some(flag) = half.chunk.find(index).filter(|flag| flag.tried != FIRED) {
                flag.tried = match (matches, is_chunk) {
                    (true, _) => FIRED,
                    (false, true) => payload.len() as u32,
                    (false, false) => flag.tried,
                };
            }
            if !matches {
                continue;
            }
            if rule.kind == Kind::Once {
                half.watched.retain(|watched| *watched != index);
            }
            if judge.fire(index, scene, &mut flow.variables) {
                judge.is_packet_passed = true;
                flow.is_passed = rule.kind == Kind::Once
                    || rule.signature.app.is_some()
                    || is_tcp
                        && rule.kind != Kind::Packet
                        && rule.signature.dialect == Dialect::Suricata;
                return;
            }
        }
    }

    /// Tries the stream rules on the sender's chunk.
    pub fn chunk(&mut self, flow: &mut Flow, scene: &Scene, pass: Pass) {
        let (rules, facts) = (&self.detector.rules, &scene.facts);
        let half = &mut flow.halves[facts.sender as usize];
        if half.chunk.bytes().is_empty()
            || flow.is_passed
            || !(pass == Pass::Last || half.chunk.affords_pass())
        {
            return;
        }
        self.orient(half, facts);
        let chunk = &mut half.chunk;
        chunk.is_unsettled = pass == Pass::Growing;
        self.flagger.catch_up(chunk, facts, |_| {});
        self.scan_chunk_from_start(chunk, facts);

        self.arena.reset();
        let (window, start, flags) = chunk.split();
        let [whole, overlap, own] = [window, &window[..start], &window[start..]]
            .map(|bytes| Buffers::new(bytes, None, &self.arena));
        let (judge, length) = (&mut self.judge, window.len() as u32);
        for flag in flags.iter_mut().filter(|flag| flag.tried < length) {
            let rule = &rules[flag.rule as usize];
            if rule.kind == Kind::Transaction || !judge.admits(rule, scene, &flow.variables) {
                continue;
            }
            if rule.waits && pass == Pass::Growing {
                match rule.signature.action {
                    Action::Pass => return,
                    Action::Alert => continue,
                }
            }
            let matches = match start > 0 && rule.floats {
                true if rule.waits => {
                    judge.finds(rule, &own)
                        || judge.finds(rule, &whole) && !judge.finds(rule, &overlap)
                }
                true => {
                    judge.finds(rule, &whole)
                        && (judge.finds(rule, &own) || !judge.finds(rule, &overlap))
                }
                false => judge.finds(rule, &own),
            };
            flag.tried = if matches { FIRED } else { length };
            if matches && judge.fire(flag.rule, scene, &mut flow.variables) {
                flow.is_passed = true;
                return;
            }
        }
    }

    fn scan_chunk_from_start(&mut self, chunk: &mut Chunk, facts: &Facts) {
        let (seen, length) = (chunk.scanned_from_start, chunk.bytes().len());
        if seen == length {
            return;
        }
        self.flagged.clear();
        let mut flag = |rule| self.flagged.push(rule);
        self.flagger
            .scan_from_start(chunk.bytes(), seen, facts, &mut flag);
        if chunk.window().len() > length {
            self.flagger
                .scan_from_start(chunk.window(), ANCHORED_REACH, facts, flag);
        }
        chunk.scanned_from_start = length;
        for &rule in &self.flagged {
            if self.detector.rules[rule as usize].kind != Kind::Packet {
                chunk.flag(rule, 0);
            }
        }
    }

    /// Tries the rules on what is new in a transaction. `datagram` is the UDP payload that holds it.
    pub fn transaction(&mut self, flow: &mut Flow, scene: &Scene, datagram: Option<&[u8]>) {
        let (detector, facts) = (self.detector, &scene.facts);
        let Some(event) = scene.event.filter(|_| !flow.is_passed) else {
            return;
        };
        let Half {
            chunk,
            transactions,
            ..
        } = &mut flow.halves[facts.sender as usize];
        let transaction = transactions.of(event);
        let pending = &mut transaction.pending;
        let is_due = |rule: &Rule| event.fresh.intersects(rule.buffers) || rule.reads_payload;
        let unflagged = detector.unflagged_transactions.iter().copied();
        pending.extend(unflagged.filter(|&rule| {
            is_due(&detector.rules[rule as usize]) && allows(detector, rule, facts)
        }));
        let is_mixed = |rule: &u32| detector.rules[*rule as usize].kind == Kind::Transaction;
        match datagram {
            Some(_) => pending.extend(self.flagged.iter().copied().filter(is_mixed)),
            None => pending.extend(chunk.flags.iter().map(|flag| flag.rule).filter(is_mixed)),
        }

        self.arena.reset();
        let buffers = Buffers::new(datagram.unwrap_or(chunk.bytes()), Some(event), &self.arena);
        let filters = &detector.sides[usize::from(facts.to_server)];
        for buffer in (event.fresh & filters.filtered).iter() {
            for &filter in &filters.buffers[buffer as usize] {
                for data in buffers.instances(buffer, &detector.filters[filter].transforms) {
                    self.flagger
                        .scan(Some(filter), data, facts, |rule| pending.push(rule));
                }
            }
        }
        pending.sort_unstable();
        pending.dedup();

        let judge = &mut self.judge;
        pending.retain(|&index| {
            let rule = &detector.rules[index as usize];
            let Err(place) = transaction.fired.binary_search(&index) else {
                return false;
            };
            let is_ready =
                !flow.is_passed && event.ready.contains_all(rule.buffers) && is_due(rule);
            if !(is_ready
                && judge.admits(rule, scene, &flow.variables)
                && judge.finds(rule, &buffers))
            {
                return !is_ready
                    || rule.reads_payload
                    || rule.buffers.intersects(super::detector::GROWING);
            }
            transaction.fired.insert(place, index);
            flow.is_passed = judge.fire(index, scene, &mut flow.variables);
            false
        });
    }
}
