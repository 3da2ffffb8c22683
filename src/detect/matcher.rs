//! Scans a packet, a chunk or a transaction, and tries the rules that are flagged in it.

use bumpalo::Bump;

use super::chunk::FIRED;
use super::detector::GROWING;
use super::evaluate::{Buffers, Facts};
use super::flagger::Flagger;
use super::judge::{Judge, Scene};
use super::plan::Kind;
use super::prefilter::{LONGEST, NEAR, Part};
use super::probe::Unit;
use super::session::{Flow, Half};
use super::state::FlowVariables;
use super::transactions::{Pending, Transaction};
use super::{Detector, Rule};
use crate::decode::Protocol;
use crate::protocol::{Event, Recognition};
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
    arena: Bump,
}

impl<'d> Matcher<'d> {
    pub fn new(detector: &'d Detector) -> Self {
        Self {
            detector,
            flagger: Flagger::new(detector),
            judge: Judge::new(detector),
            arena: Bump::new(),
        }
    }

    /// Works out what depends on a half's direction, unless that has been done.
    #[inline]
    fn orient(&self, half: &mut Half, facts: &Facts) {
        if half.to_server != Some(facts.to_server) {
            self.turn(half, facts);
        }
    }

    fn turn(&self, half: &mut Half, facts: &Facts) {
        // The protocol may yet change.
        let facts = &Facts {
            app: Recognition::Pending,
            ..*facts
        };
        if half.to_server.or(half.was_to_server) == Some(!facts.to_server) {
            half.chunk.unscan();
            half.spent.clear();
        }
        half.watched.clear();
        let allows = |rule| self.detector.allows(rule, facts);
        self.detector
            .watchlist
            .select(&facts.route, allows, |rule| {
                if !half.spent.contains(&rule) {
                    half.watched.push(rule);
                }
            });
        half.watched.sort_unstable();
        half.watched.dedup();
        (half.to_server, half.selected_for) = (Some(facts.to_server), None);
    }

    /// The same for its filters, which depend on the protocol too.
    #[inline]
    fn equip(&self, half: &mut Half, facts: &Facts) {
        self.orient(half, facts);
        if half.selected_for != Some(facts.app) {
            let allows = |rule| self.detector.allows(rule, facts);
            half.filters = self.detector.filters.select(facts, allows);
            (half.selected_for, half.chunk.scanned) = (Some(facts.app), 0);
        }
    }

    /// Inspects a packet by itself. Stream rules count too if it is `in_no_stream`.
    pub fn packet(&mut self, flow: &mut Flow, scene: &Scene, payload: &[u8], in_no_stream: bool) {
        let facts = &scene.facts;
        let half = &mut flow.halves[facts.sender as usize];
        self.flagger.flagged.clear();
        if payload.is_empty() {
            self.orient(half, facts);
            let needs_payload = |&rule: &u32| self.detector.rules[rule as usize].needs_payload;
            let is_quiet = half.watched.iter().all(needs_payload) && self.detector.probe.is_none();
            flow.senders[facts.sender as usize].quiet_to_server =
                is_quiet.then_some(facts.to_server);
        } else {
            self.equip(half, facts);
            self.flagger
                .scan_part(&half.filters, Part::Stream, payload, facts);
            self.scan_from_start(&half.filters, payload, 0, facts);
        }
        self.try_on_packet(flow, scene, payload, in_no_stream);
        self.probe(flow, scene, Unit::Packet { in_no_stream }, Some(payload));
    }

    /// Shows the probe, if there is one, what rules have just been tried on: a payload, or else
    /// the sender's chunk.
    #[inline]
    fn probe(&mut self, flow: &Flow, scene: &Scene, unit: Unit, payload: Option<&[u8]>) {
        if let Some(probe) = &self.detector.probe {
            let evaluator = &mut self.judge.evaluator;
            probe.look(self.detector, evaluator, flow, scene, unit, payload);
        }
    }

    /// Runs the patterns that count from the start of a packet or chunk, and have `seen` some of it.
    #[inline]
    fn scan_from_start(&mut self, filters: &[u32], data: &[u8], seen: usize, facts: &Facts) {
        if seen < NEAR {
            let start = &data[..data.len().min(NEAR)];
            self.flagger.scan_part(filters, Part::Start, start, facts);
        }
        self.flagger.scan_part(filters, Part::Whole, data, facts);
    }

    /// Starts the flags afresh, with those of what is new in the chunk.
    #[inline]
    fn catch_up(&mut self, half: &mut Half, facts: &Facts) {
        self.equip(half, facts);
        self.flagger.flagged.clear();
        if let data @ [_, ..] = half.chunk.take_unscanned() {
            self.flagger
                .scan_part(&half.filters, Part::Stream, data, facts);
        }
    }

    /// Hands the first `count` flags to the chunk, and the watched rules too unless no rule at all
    /// can match. One that does may open another's gate.
    #[inline]
    fn flag_chunk(&self, half: &mut Half, count: usize, facts: &Facts, variables: &FlowVariables) {
        let (rules, flagged) = (&self.detector.rules, &self.flagger.flagged);
        let is_open = |&rule: &u32| rules[rule as usize].gate.is_open(facts, variables);
        if flagged.is_empty() && half.chunk.flags.is_empty() && !half.watched.iter().any(is_open) {
            return;
        }
        for &rule in flagged[..count].iter().chain(&half.watched) {
            if !matches!(rules[rule as usize].kind, Kind::Once | Kind::Packet) {
                half.chunk.flag(rule);
            }
        }
    }

    /// Scans the bytes that were just added to the sender's chunk. If they are a whole
    /// packet, it is inspected as one too.
    pub fn growth(&mut self, flow: &mut Flow, scene: &Scene, data: &[u8], is_packet: bool) {
        let facts = &scene.facts;
        let half = &mut flow.halves[facts.sender as usize];
        self.catch_up(half, facts);
        let mut of_chunk = self.flagger.flagged.len();
        if is_packet {
            self.scan_from_start(&half.filters, data, 0, facts);
            if half.chunk.bytes().len() == data.len() {
                self.scan_window(half, facts);
                of_chunk = self.flagger.flagged.len();
            }
        }
        self.flag_chunk(half, of_chunk, facts, &flow.variables);
        if is_packet {
            self.try_on_packet(flow, scene, data, false);
            let in_no_stream = false;
            self.probe(flow, scene, Unit::Packet { in_no_stream }, Some(data));
        }
    }

    /// Follows `scan_from_start` on a chunk, for the matches that begin in the overlap before it.
    #[inline]
    fn scan_window(&mut self, half: &mut Half, facts: &Facts) {
        let chunk = &mut half.chunk;
        chunk.scanned_from_start = chunk.bytes().len();
        if chunk.window().len() > chunk.bytes().len() {
            self.flagger
                .scan_part(&half.filters, Part::Whole, chunk.window(), facts);
        }
    }

    fn try_on_packet(
        &mut self,
        flow: &mut Flow,
        scene: &Scene,
        payload: &[u8],
        in_no_stream: bool,
    ) {
        let half = &mut flow.halves[scene.facts.sender as usize];
        let (rules, flagged) = (&self.detector.rules, &mut self.flagger.flagged);
        let is_tcp = scene.facts.route.protocol == Protocol::Tcp;
        let applies = |rule: &Rule| {
            let fits = match rule.kind {
                Kind::Transaction => false,
                Kind::Stream => {
                    in_no_stream && !(is_tcp && rule.signature.flow.reassembled == Some(true))
                }
                Kind::Once | Kind::Packet | Kind::PacketAndStream => true,
            };
            fits && !(rule.needs_payload && payload.is_empty())
        };
        let may_match = |&rule: &u32| {
            let rule = &rules[rule as usize];
            applies(rule) && rule.gate.is_open(&scene.facts, &flow.variables)
        };
        if flow.is_passed || !flagged.iter().chain(&half.watched).any(may_match) {
            return;
        }
        flagged.extend_from_slice(&half.watched);
        flagged.sort_unstable();
        flagged.dedup();
        let scene = &mut { *scene };
        scene.facts.established = flow.established;
        self.arena.reset();
        let buffers = Buffers::new(payload, None, &self.arena);
        let judge = &mut self.judge;
        for &index in flagged.iter() {
            let rule = &rules[index as usize];
            if !applies(rule) || !judge.admits(rule, scene, &flow.variables) {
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
                half.spent.list().push(index);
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
    #[inline]
    pub fn chunk(&mut self, flow: &mut Flow, scene: &Scene, pass: Pass) {
        self.try_on_chunk(flow, scene, pass);
        if pass != Pass::Growing {
            self.probe(flow, scene, Unit::Chunk, None);
        }
    }

    fn try_on_chunk(&mut self, flow: &mut Flow, scene: &Scene, pass: Pass) {
        let (rules, facts) = (&self.detector.rules, &scene.facts);
        let half = &mut flow.halves[facts.sender as usize];
        if half.chunk.bytes().is_empty()
            || flow.is_passed
            || !(pass == Pass::Last || half.chunk.affords_pass())
        {
            return;
        }
        half.chunk.is_unsettled = pass == Pass::Growing;
        self.catch_up(half, facts);
        let seen = half.chunk.scanned_from_start;
        if seen < half.chunk.bytes().len() {
            self.scan_from_start(&half.filters, half.chunk.bytes(), seen, facts);
            self.scan_window(half, facts);
        }
        self.flag_chunk(half, self.flagger.flagged.len(), facts, &flow.variables);
        if half.chunk.flags.is_empty() {
            return;
        }

        self.arena.reset();
        let (window, start, flags) = half.chunk.split();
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

    /// Tries the rules on what is new in a transaction. `datagram` is the UDP payload that holds it.
    #[inline]
    pub fn transaction(&mut self, flow: &mut Flow, scene: &Scene, datagram: Option<&[u8]>) {
        self.try_on_transaction(flow, scene, datagram);
        self.probe(flow, scene, Unit::Transaction, datagram);
    }

    fn try_on_transaction(&mut self, flow: &mut Flow, scene: &Scene, datagram: Option<&[u8]>) {
        let (detector, facts) = (self.detector, &scene.facts);
        let Some(event) = scene.event.filter(|_| !flow.is_passed) else {
            return;
        };
        let half = &mut flow.halves[facts.sender as usize];
        // The other side's bytes may just have told the protocol.
        if half.selected_for != Some(facts.app) && !half.chunk.window().is_empty() {
            self.catch_up(half, facts);
            self.flag_chunk(half, self.flagger.flagged.len(), facts, &flow.variables);
        }
        let Half {
            chunk,
            transactions,
            ..
        } = half;
        let transaction = transactions.of(event, detector.limits.protocols.pipelined_requests);
        let (pending, flagger) = (&mut transaction.pending, &mut self.flagger);
        let is_mixed = |rule: &u32| detector.rules[*rule as usize].kind == Kind::Transaction;
        let in_payload = |rule: u32| Pending {
            rule,
            buffer: Buffer::Payload,
            end: 0,
        };
        match datagram {
            Some(_) => pending.extend(
                flagger
                    .flagged
                    .iter()
                    .copied()
                    .filter(is_mixed)
                    .map(in_payload),
            ),
            None => pending.extend(
                chunk
                    .flags
                    .iter()
                    .map(|flag| flag.rule)
                    .filter(is_mixed)
                    .map(in_payload),
            ),
        }
        self.arena.reset();
        let buffers = Buffers::new(datagram.unwrap_or(chunk.bytes()), Some(event), &self.arena);
        flag_buffers(detector, flagger, transaction, event, &buffers, facts);

        let keeps_verdicts = transaction.repeats_often(event.fresh);
        let Transaction {
            pending,
            verdicts,
            fired,
            ..
        } = transaction;
        let judge = &mut self.judge;
        // Returns whether the rule may yet match.
        let mut try_rule = |index: u32, is_allowed: bool| {
            let rule = &detector.rules[index as usize];
            let Err(place) = fired.binary_search(&index) else {
                return false;
            };
            let is_due = event.fresh.intersects(rule.buffers) || rule.reads_payload;
            let is_ready = !flow.is_passed && event.ready.contains_all(rule.buffers) && is_due;
            if !(is_ready
                && judge.admits(rule, scene, &flow.variables)
                && (is_allowed || detector.allows(index, facts))
                && judge.finds_again(rule, &buffers, keeps_verdicts.then(|| verdicts.of(index))))
            {
                return !is_ready || rule.reads_payload || rule.buffers.intersects(GROWING);
            }
            fired.list().insert(place, index);
            flow.is_passed = judge.fire(index, scene, &mut flow.variables);
            false
        };
        let unflagged = detector.unflagged[usize::from(facts.to_server)].iter();
        let unflagged = unflagged.filter(|(_, buffers)| event.ready.contains_all(*buffers));
        let mut unflagged = unflagged.map(|&(rule, _)| rule).peekable();
        pending.retain(|&mut Pending { rule: index, .. }| {
            while let Some(earlier) = unflagged.next_if(|&rule| rule < index) {
                try_rule(earlier, false);
            }
            try_rule(index, true)
        });
        unflagged.for_each(|rule| _ = try_rule(rule, false));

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

/// Scans the event's fresh buffers, and adds what they flag to the transaction's pending rules.
fn flag_buffers<'a>(
    detector: &'a Detector,
    flagger: &mut Flagger,
    transaction: &mut Transaction,
    event: &Event,
    buffers: &Buffers<'a, '_>,
    facts: &Facts,
) {
    let (of_packet, had_flags) = (flagger.flagged.len(), !transaction.pending.is_empty());
    let side = &detector.filters.sides[usize::from(facts.to_server)];
    let unscanned = match std::mem::take(&mut transaction.is_unscanned) {
        true => event.fresh | event.ready,
        false => event.fresh,
    };
    for buffer in (unscanned & side.filtered).iter() {
        let (mut seen, mut start, mut end) = (0, 0, 0);
        if GROWING.contains(buffer) {
            let track = &mut transaction.seen[usize::from(buffer == Buffer::FileData)];
            (start, seen) = (event.offset(buffer), track.advance(event, buffer));
            end = track.end() as u32;
        }
        // Windows overlap, so a flag stays for the next unless that has moved on or is scanned whole.
        if had_flags {
            let stays = |it: &mut Pending| it.buffer != buffer || seen > 0 && it.reaches(start);
            transaction.pending.retain(stays);
        }
        for &index in &side.buffers[buffer as usize] {
            let filter = &detector.filters.all[index as usize];
            let seen = if filter.is_literal && filter.transforms.is_empty() {
                seen
            } else {
                0
            };
            for data in buffers.instances(buffer, &filter.transforms) {
                flagger.scan(
                    index,
                    &data[seen.saturating_sub(LONGEST).min(data.len())..],
                    facts,
                );
                // Behind a hole at the start of a body, places still count from there.
                if (1..NEAR as u64).contains(&start) {
                    let mut padded = vec![0; start as usize];
                    padded.extend(data.iter().take(NEAR));
                    flagger.scan(index, &padded, facts);
                }
            }
        }
        if flagger.flagged.len() > of_packet {
            let flagged = flagger.flagged.drain(of_packet..);
            (transaction.pending).extend(flagged.map(|rule| Pending { rule, buffer, end }));
        }
    }
    let pending = &mut transaction.pending;
    pending.sort_unstable_by_key(|it| it.rule);
    pending.dedup_by(|other, kept| {
        let is_same = other.rule == kept.rule;
        if is_same && other.reaches(kept.end.into()) {
            *kept = *other;
        }
        is_same
    });
}
