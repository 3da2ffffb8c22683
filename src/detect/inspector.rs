//! One worker's detection: takes packets and streams, and decides when each kind of rule is tried.

use std::mem;
use std::vec::Drain;

use super::chunk::Chunk;
use super::datagrams::Datagrams;
use super::ending::Ending;
use super::judge::Scene;
use super::matcher::{Matcher, Pass};
use super::session::{Flow, Half, Reading};
use super::{Detector, Finding, Handover, Session};
use crate::decode::{Protocol, tcp_flags};
use crate::engine::Tally;
use crate::flow::{Counter, Counts, Origin, Reason, Side};
use crate::protocol::{BufferSet, Direction, Event, Inspection, Parsers, Recognition, Skip};
use crate::signature::AppProtocol;

pub struct Inspector<'d> {
    detector: &'d Detector,
    /// What it marks the sessions of connections with.
    generation: u8,
    parsers: Parsers,
    matcher: Matcher<'d>,
    datagrams: Datagrams,
    /// How the payload of the TCP packet in hand is to be inspected, until it has been.
    packet: Option<Inspection>,
}

#[inline]
fn scene<'a>(flow: &Flow, origin: &Origin<'a>, sender: Side, reading: Reading) -> Scene<'a, 'a> {
    Scene {
        facts: flow.facts(origin, sender, reading),
        event: None,
    }
}

fn scene_of<'a, 'e>(flow: &Flow, origin: &Origin<'a>, event: &'a Event<'e>) -> Scene<'a, 'e> {
    let sender = match event.direction {
        Direction::ToServer => event.client,
        Direction::ToClient => event.client.peer(),
    };
    Scene {
        facts: flow.facts(origin, sender, Reading::of_event(event)),
        event: Some(event),
    }
}

fn count_by_home(detector: &Detector, origin: &Origin, counts: &mut Counts) {
    if let Some(home) = &detector.tables.home {
        match [Side::Low, Side::High]
            .into_iter()
            .any(|side| home.contains(origin.key.address(side)))
        {
            true => counts[Counter::HomeFlows] += 1,
            false => counts[Counter::AwayFlows] += 1,
        }
    }
}

impl<'d> Inspector<'d> {
    /// For one of `workers`.
    pub fn new(detector: &'d Detector, workers: usize, generation: u8) -> Self {
        let buffers = detector.rules.iter().map(|rule| rule.buffers);
        let wanted = buffers.fold(BufferSet::EMPTY, |all, some| all | some);
        Self {
            detector,
            generation,
            parsers: Parsers::new(
                detector.limits.protocols,
                wanted,
                detector.announcements.clone(),
            ),
            matcher: Matcher::new(detector),
            datagrams: Datagrams::new(detector.limits.datagram_flows.div_ceil(workers)),
            packet: None,
        }
    }

    /// Takes over all flows but those of TCP. No match spans their packets, so none is cut.
    pub fn succeed(&mut self, earlier: &mut Inspector) {
        mem::swap(&mut self.datagrams, &mut earlier.datagrams);
        let (detector, mut handover) = (self.detector, None);
        self.datagrams.for_each(|session| {
            let handover =
                handover.get_or_insert_with(|| Handover::new(earlier.detector, detector));
            session.hand_over(handover);
        });
    }

    /// Takes over a connection from the inspector that the handover comes from.
    pub fn adopt(&self, session: &mut Session, handover: &Handover) {
        session.hand_over(handover);
        session.generation = self.generation;
    }

    #[inline]
    pub fn has_findings(&self) -> bool {
        !self.matcher.judge.findings.is_empty()
    }

    /// What the calls since the last have found. Each call finds only matches on its own flow.
    #[inline]
    pub fn findings(&mut self) -> Drain<'_, Finding> {
        self.matcher.judge.findings.drain(..)
    }

    /// The counts since the last call. Their uninspected bytes were fed, and so passed for inspected.
    pub fn take_counts(&mut self) -> Counts {
        let mut counts = mem::take(&mut self.matcher.judge.evaluator.counts);
        counts += mem::take(&mut self.parsers.counts);
        let skipped = self.parsers.take_skipped();
        if self.detector.rules.is_empty() {
            return Counts::default();
        }
        for why in Skip::ALL {
            let reason = match why {
                Skip::Encrypted if self.detector.limits.inspect_encrypted => continue,
                Skip::Encrypted => Reason::Encrypted,
                Skip::StreamDepth => Reason::StreamDepth,
                Skip::BodyLimit => Reason::BodyLimit,
                Skip::ExpansionLimit => Reason::ExpansionLimit,
                Skip::HeaderLimit => Reason::HeaderLimit,
                Skip::Unparsed => Reason::Unparsed,
            };
            counts[reason] = skipped[why];
        }
        counts
    }

    pub fn take_tallies(&mut self) -> impl Iterator<Item = Tally> {
        self.matcher.flagger.take_tallies()
    }

    #[inline]
    pub fn datagrams(&self) -> &Datagrams {
        &self.datagrams
    }

    /// A packet of any protocol but TCP, as `origin.segment`. `hash` is from `Datagrams::look_up`.
    pub fn datagram(&mut self, origin: &Origin, hash: u32, now: u64) {
        let Some(packet) = origin.segment else { return };
        let (matcher, payload, sender) = (&mut self.matcher, packet.payload(), origin.sender);
        let counts = &mut matcher.judge.evaluator.counts;
        let Session { parsing, flow, .. } = match packet.headers.is_flowless() {
            true => &mut Session::new(origin, packet.headers, 0),
            false => self
                .datagrams
                .session((origin, hash), packet.headers, now, counts),
        };
        if flow.is_new() {
            count_by_home(self.detector, origin, &mut matcher.judge.evaluator.counts);
        }
        flow.note_datagram(sender);
        matcher.judge.is_packet_passed = false;
        let mut is_inspected = false;
        if packet.headers.protocol == Protocol::Udp {
            parsing.datagram(&mut self.parsers, sender, payload, &mut |event| {
                let scene = &scene_of(flow, origin, event);
                if !mem::replace(&mut is_inspected, true) {
                    matcher.packet(flow, scene, payload, true);
                }
                matcher.transaction(flow, scene, Some(payload));
            });
        }
        if !is_inspected {
            let scene = &scene(flow, origin, sender, Reading::of(parsing));
            matcher.packet(flow, scene, payload, true);
        }
        matcher.judge.is_packet_passed = false;
    }

    /// A TCP segment, before it is reassembled.
    #[inline]
    pub fn enter(&mut self, session: &mut Option<Box<Session>>, origin: &Origin) {
        let Some(segment) = origin.segment else {
            return;
        };
        let headers = segment.headers;
        session.take_if(|session| session.is_superseded_by(headers));
        let open = || {
            count_by_home(
                self.detector,
                origin,
                &mut self.matcher.judge.evaluator.counts,
            );
            Box::new(Session::new(origin, headers, self.generation))
        };
        let session = session.get_or_insert_with(open);
        if session.flow.senders[origin.sender.peer() as usize].is_ended_by(headers) {
            self.close(session, origin, origin.sender.peer());
        }
        let length = segment.payload().len() + headers.missing as usize;
        session.flow.note_segment(origin.sender, headers, length);
        self.packet = Some(match length {
            0 => Inspection::Full,
            _ => self.inspection(session, origin.sender),
        });
    }

    /// The same segment afterwards.
    #[inline]
    pub fn leave(&mut self, session: &mut Session, origin: &Origin) {
        let Some(segment) = origin.segment else {
            return;
        };
        let is_reset = segment.headers.tcp_flags & tcp_flags::RST != 0;
        if let Some(inspection) = self.packet.take() {
            let payload = match inspection {
                Inspection::Encrypted => &[],
                _ => segment.payload(),
            };
            let Session { parsing, flow, .. } = session;
            let quiet = flow.senders[origin.sender as usize].quiet_to_server;
            if !payload.is_empty() || quiet != Some(origin.sender == parsing.client()) {
                let scene = &scene(flow, origin, origin.sender, Reading::of(parsing));
                let in_no_stream = is_reset || inspection == Inspection::PastDepth;
                let before = flow.equipment(origin.sender);
                self.matcher.packet(flow, scene, payload, in_no_stream);
                // A flood may never get as far as a stream, where all else is measured.
                if flow.equipment(origin.sender) != before {
                    session.measure();
                }
            }
        }
        self.matcher.judge.is_packet_passed = false;
        if is_reset {
            for side in [origin.sender, origin.sender.peer()] {
                self.settle(session, origin, side);
            }
        }
    }

    #[inline]
    fn inspection(&self, session: &Session, sender: Side) -> Inspection {
        match session.parsing.inspection(&self.parsers, sender) {
            Inspection::Encrypted if self.detector.limits.inspect_encrypted => Inspection::Full,
            inspection => inspection,
        }
    }

    /// The next bytes of a TCP stream.
    pub fn feed(&mut self, session: &mut Session, origin: &Origin, data: &[u8]) {
        session.flow.ending(origin.sender).note_bytes();
        let is_idle = |half: &Half| half.chunk.window().is_empty();
        if self.inspection(session, origin.sender) == Inspection::Encrypted
            && session.flow.halves.iter().all(is_idle)
        {
            return (session.parsing).feed(&mut self.parsers, origin.sender, data, &mut |_| {});
        }
        self.inspect_stream(session, origin, data);
        session.flow.original = session.parsing.original_protocol();
        session.measure();
    }

    fn inspect_stream(&mut self, session: &mut Session, origin: &Origin, data: &[u8]) {
        let sender = origin.sender;
        self.take_turn(session, origin);
        if self.inspection(session, sender) != Inspection::Full {
            self.end_chunk(session, origin, sender);
            return session
                .parsing
                .feed(&mut self.parsers, sender, data, &mut |_| {});
        }
        let segment = origin
            .segment
            .filter(|segment| std::ptr::eq(segment.payload(), data));
        let is_packet = segment.is_some() && self.packet.take().is_some();
        let (Session { parsing, flow, .. }, matcher) = (&mut *session, &mut self.matcher);
        flow.halves[sender as usize].chunk.append(data);

        // Rules on raw bytes come before those on transactions, but after the protocol is known.
        let (mut is_scanned, mut ends_message) = (false, false);
        parsing.feed(&mut self.parsers, sender, data, &mut |event| {
            let scene = &scene_of(flow, origin, event);
            let pass = if event.is_complete {
                Pass::Last
            } else {
                Pass::Growing
            };
            if scene.facts.sender == sender {
                if !mem::replace(&mut is_scanned, true) {
                    matcher.growth(flow, scene, data, is_packet);
                }

                if !ends_message {
                    matcher.chunk(flow, scene, pass);
                }
                ends_message |= event.is_complete;
            }
            let applied = flow.variables.applied;
            matcher.transaction(flow, scene, None);
            // A rule on raw bytes may have waited for a bit that has just been set.
            if scene.facts.sender == sender && flow.variables.applied != applied {
                matcher.chunk(flow, scene, pass);
            }
        });
        if ends_message {
            return self.start_chunk(session, sender);
        }
        let scene = &scene(flow, origin, sender, Reading::of(parsing));
        if !is_scanned {
            matcher.growth(flow, scene, data, is_packet);
        }
        if flow.halves[sender as usize].chunk.is_full() {
            matcher.chunk(flow, scene, Pass::Last);
            return self.slide(&mut flow.halves[sender as usize].chunk);
        }
        // HTTP says itself where its messages end.
        let is_pushed = segment.is_some_and(|it| it.headers.tcp_flags & tcp_flags::PSH != 0);
        let pauses = is_pushed && scene.facts.app != Recognition::Known(AppProtocol::Http);
        matcher.chunk(
            flow,
            scene,
            if pauses { Pass::Settled } else { Pass::Growing },
        );
    }

    /// The next `length` bytes of a TCP stream are lost.
    pub fn skip(&mut self, session: &mut Session, origin: &Origin, length: u64) {
        session.flow.ending(origin.sender).note_bytes();
        self.break_off(session, (origin, origin.sender), Some(length));
    }

    /// A TCP stream seems to end here, which the other side or the flow's end has to confirm.
    pub fn finish(&mut self, session: &mut Session, origin: &Origin) {
        session.flow.ending(origin.sender).note_fin();
        self.settle(session, origin, origin.sender);
        session.measure();
    }

    /// The stream from `side` has ended.
    pub fn close(&mut self, session: &mut Session, origin: &Origin, side: Side) {
        if mem::replace(session.flow.ending(side), Ending::Ended) != Ending::Ended {
            self.break_off(session, (origin, side), None);
        }
    }

    fn break_off(
        &mut self,
        session: &mut Session,
        (origin, sender): (&Origin, Side),
        hole: Option<u64>,
    ) {
        let (Session { parsing, flow, .. }, matcher) = (&mut *session, &mut self.matcher);
        matcher.chunk(
            flow,
            &scene(flow, origin, sender, Reading::of(parsing)),
            Pass::Last,
        );
        let sink =
            &mut |event: &Event| matcher.transaction(flow, &scene_of(flow, origin, event), None);
        match hole {
            Some(length) => parsing.skip(&mut self.parsers, sender, length, sink),
            None => parsing.finish(&mut self.parsers, sender, sink),
        }
        flow.halves[sender as usize].chunk = Chunk::default();
        session.measure();
    }

    /// When one side speaks, the other has paused. In a protocol that takes turns, it has finished.
    fn take_turn(&mut self, session: &mut Session, origin: &Origin) {
        let peer = origin.sender.peer();
        match session.parsing.protocol() {
            Recognition::Known(app) if app != AppProtocol::Http => {
                self.end_chunk(session, origin, peer)
            }
            _ => self.settle(session, origin, peer),
        }
    }

    fn settle(&mut self, session: &mut Session, origin: &Origin, side: Side) {
        let Session { parsing, flow, .. } = session;
        if flow.halves[side as usize].chunk.is_unsettled {
            let scene = &scene(flow, origin, side, Reading::of(parsing));
            self.matcher.chunk(flow, scene, Pass::Settled);
        }
    }

    fn end_chunk(&mut self, session: &mut Session, origin: &Origin, side: Side) {
        let Session { parsing, flow, .. } = session;
        if !flow.halves[side as usize].chunk.window().is_empty() {
            let scene = &scene(flow, origin, side, Reading::of(parsing));
            self.matcher.chunk(flow, scene, Pass::Last);
            self.start_chunk(session, side);
        }
    }

    /// Follows a chunk's last pass. If a message is under way, a match may yet span the two.
    fn start_chunk(&self, session: &mut Session, side: Side) {
        let goes_on = self.inspection(session, side) == Inspection::Full
            && session.parsing.is_within_message(side);
        match &mut session.flow.halves[side as usize].chunk {
            chunk if goes_on => self.slide(chunk),
            chunk => *chunk = Chunk::default(),
        }
    }

    fn slide(&self, chunk: &mut Chunk) {
        chunk.slide(|rule| self.detector.rules[rule as usize].floats);
    }
}
