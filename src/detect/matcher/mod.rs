//! Scans a packet, a chunk or a transaction, and tries the rules that are flagged in it.

mod transaction;

use bumpalo::Bump;

use super::chunk::FIRED;
use super::evaluate::{Buffers, Facts};
use super::flagger::Flagger;
use super::judge::{Judge, Scene};
use super::plan::Kind;
use super::prefilter::{NEAR, Part};
use super::probe::Unit;
use super::session::{Flow, Half};
use super::state::FlowVariables;
use super::{Detector, Rule};
use crate::decode::Protocol;
use crate::protocol::Recognition;
use crate::signature::{Action, Dialect};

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
}
