//! Scans a packet, a chunk or a transaction, and tries the rules that are flagged in it.

use bumpalo::Bump;

use super::chunk::{Chunk, FIRED};
use super::detector::{Filter, GROWING};
use super::evaluate::{Buffers, Facts};
use super::flagger::{Flagger, allows};
use super::judge::{Judge, Scene};
use super::plan::Kind;
use super::prefilter::LONGEST;
use super::session::{Flow, Half};
use super::{Detector, Rule};
use crate::decode::Protocol;
use crate::protocol::{BufferSet, Recognition};
use crate::signature::{Action, AppProtocol, Buffer, Dialect};

/// How much of a chunk is known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    /// More is likely to follow at once.
    Growing,
    /// The sender has paused.
    Settled,
    Last,
}

pub struct Matcher<'d> {
    detector: &'d Detector,
    pub flagger: Flagger<'d>,
    pub judge: Judge<'d>,
    /// The rules flagged in the packet in hand.
    flagged: Vec<u32>,
    arena: Bump,
}

impl<'d> Matcher<'d> {
    pub fn new(detector: &'d Detector) -> Self {
        Self {
            detector,
            flagger: Flagger::new(detector),
            judge: Judge::new(detector),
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
        let rules = &self.detector.rules;
        half.watches_empty = half
            .watched
            .iter()
            .any(|&rule| !rules[rule as usize].needs_payload);
        half.chunk.unscan();
    }

    /// Inspects a packet by itself. Stream rules count too if it is `in_no_stream`.
    pub fn packet(&mut self, flow: &mut Flow, scene: &Scene, payload: &[u8], in_no_stream: bool) {
        let (detector, facts) = (self.detector, &scene.facts);
        self.orient(&mut flow.halves[facts.sender as usize], facts);
        self.flagged.clear();
        if !payload.is_empty() {
            let mut flag = |rule| self.flagged.push(rule);
            if facts.route.protocol == Protocol::Tcp {
                self.flagger.scan_from_start(payload, 0, facts, &mut flag);
            }
            let floating = detector.floating(facts);
            self.flagger.scan(floating, payload, facts, flag);
        }
        self.try_on_packet(flow, scene, payload, in_no_stream);
    }

    /// Scans the bytes that were just added to the sender's chunk. If they are a whole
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
                || rule.needs_payload && payload.is_empty()
                || !judge.admits(rule, scene, &flow.variables)
            {
                continue;
            }
            let matches = !rule.reads_payload || judge.finds(rule, &buffers);
            if rule.kind == Kind::PacketAndStream {
                half.chunk.note_packet(index, payload, matches);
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
                .scan_from_start(chunk.window(), LONGEST, facts, flag);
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
        let transaction = transactions.of(event, detector.limits.protocols.pipelined_requests);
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
                let Filter {
                    transforms,
                    is_literal,
                    ..
                } = &detector.filters[filter];
                // Windows overlap, and the rules that one has flagged stay pending for the next.
                let seen = match *is_literal
                    && transforms.is_empty()
                    && GROWING.intersects(BufferSet::of(&[buffer]))
                {
                    true => transaction.seen[usize::from(buffer == Buffer::FileData)]
                        .advance(event, buffer),
                    false => 0,
                };
                for data in buffers.instances(buffer, transforms) {
                    let data = &data[seen.saturating_sub(LONGEST).min(data.len())..];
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
                return !is_ready || rule.reads_payload || rule.buffers.intersects(GROWING);
            }
            transaction.fired.insert(place, index);
            flow.is_passed = judge.fire(index, scene, &mut flow.variables);
            false
        });
        if event.is_complete && !facts.to_server {
            let (id, interleaves) = (event.transaction_id, event.protocol == AppProtocol::Http2);
            // Bytes may yet follow a response of HTTP/1, and so may another if it was interim.
            (flow.variables).unmark(|marked| {
                if interleaves {
                    marked == id
                } else {
                    marked < id
                }
            });
        }
    }
}
