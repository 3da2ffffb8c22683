//! One flow, from its first bytes through recognition to a parser.

use std::mem;

use super::event::IDS_PER_PROTOCOL;
use super::ftp::Hosts;
use super::recognise::{self, Ports, Verdict};
use super::{Context, Direction, Handover, Parser, Parsers, Sink, Skip, TlsStatus};
use crate::flow::{Counter, Key, Side};
use crate::signature::AppProtocol;

/// A side that has sent this much with no answer is not waited for any longer.
const ONE_SIDED_BYTES: u64 = 100_000;
const ACTIVE_FTP_PORT: u16 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recognition {
    Pending,
    Failed,
    Known(AppProtocol),
}

/// Whether Suricata would still inspect a direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inspection {
    Full,
    /// It reassembles and parses no more, but still inspects packets one by one.
    PastDepth,
    /// It inspects no payload.
    Encrypted,
}

/// The start of one direction, kept until the protocol is known.
#[derive(Default)]
struct Opening {
    kept: Vec<u8>,
    /// Bytes after `kept` that were not kept, and how many of those were seen.
    lost: u64,
    dropped: usize,
    has_failed: bool,
}

enum State {
    Fresh,
    /// Indexed by `Side`.
    Opening(Box<[Opening; 2]>),
    Parsing(Box<dyn Parser>),
    /// The protocol is unknown, or has no parser.
    Idle,
}

pub struct Session {
    state: State,
    /// Bytes so far, holes included, indexed by `Side`. For UDP, datagrams.
    lengths: [u64; 2],
    recognition: Recognition,
    /// The protocol before the first change.
    original: Option<AppProtocol>,
    hosts: Hosts,
    ports: Ports,
    client: Side,
    last_sender: Side,
    is_midstream: bool,
    handovers: u8,
    /// What the parser said after its last step, so that most packets need not touch it.
    is_encrypted: bool,
    tls: Option<TlsStatus>,
}

impl Session {
    /// If `is_midstream`, as UDP always is, `client` is a guess that the first bytes may correct.
    pub fn new(key: &Key, client: Side, is_midstream: bool) -> Self {
        let ports = Ports {
            client: key.port(client),
            server: key.port(client.peer()),
        };
        Self {
            hosts: Hosts::new([Side::Low, Side::High].map(|side| key.address(side))),
            ..Self::with_ports(ports, client, is_midstream)
        }
    }

    pub(super) fn with_ports(ports: Ports, client: Side, is_midstream: bool) -> Self {
        Self {
            state: State::Fresh,
            lengths: [0; 2],
            recognition: Recognition::Pending,
            original: None,
            hosts: Hosts::default(),
            ports,
            client,
            last_sender: client,
            is_midstream,
            handovers: 0,
            is_encrypted: false,
            tls: None,
        }
    }

    pub fn client(&self) -> Side {
        self.client
    }

    pub fn direction(&self, sender: Side) -> Direction {
        if sender == self.client {
            Direction::ToServer
        } else {
            Direction::ToClient
        }
    }

    pub fn protocol(&self) -> Recognition {
        self.recognition
    }

    /// The protocol that the flow began in, if STARTTLS, CONNECT or an upgrade has changed it.
    pub fn original_protocol(&self) -> Option<AppProtocol> {
        self.original
    }

    /// For the bytes that `sender` sends next.
    #[inline]
    pub fn inspection(&self, parsers: &Parsers, sender: Side) -> Inspection {
        match &self.state {
            State::Parsing(_) if self.is_encrypted => Inspection::Encrypted,
            _ if self.lengths[sender as usize] >= parsers.limits.stream_depth => {
                Inspection::PastDepth
            }
            _ => Inspection::Full,
        }
    }

    /// Whether the sender's bytes so far end in the middle of a message, or of what may be one.
    pub fn is_within_message(&self, sender: Side) -> bool {
        matches!(&self.state, State::Parsing(it) if it.is_within_message(self.direction(sender)))
    }

    pub fn tls(&self) -> Option<TlsStatus> {
        match &self.state {
            State::Parsing(_) => self.tls,
            _ => None,
        }
    }

    /// Memory held besides the session's own size. Takes constant time.
    pub fn heap_bytes(&self) -> usize {
        match &self.state {
            State::Fresh | State::Idle => 0,
            State::Opening(sides) => {
                size_of::<[Opening; 2]>() + sides[0].kept.capacity() + sides[1].kept.capacity()
            }
            State::Parsing(parser) => parser.heap_bytes(),
        }
    }

    /// The next bytes of a TCP stream.
    pub fn feed(&mut self, parsers: &mut Parsers, sender: Side, data: &[u8], sink: Sink) {
        match self.inspection(parsers, sender) {
            Inspection::Full => {}
            Inspection::PastDepth => {
                return parsers.skipped[Skip::StreamDepth] += data.len() as u64;
            }
            Inspection::Encrypted => return parsers.skipped[Skip::Encrypted] += data.len() as u64,
        }
        let length = &mut self.lengths[sender as usize];
        let room = parsers.limits.stream_depth - *length;
        let (data, excess) = data.split_at(room.min(data.len() as u64) as usize);
        let opens_later_turn = mem::replace(&mut self.last_sender, sender) != sender && *length > 0;
        *length += data.len() as u64;
        parsers.skipped[Skip::StreamDepth] += excess.len() as u64;
        if opens_later_turn
            && !matches!(self.recognition, Recognition::Known(_))
            && recognise::is_fresh_start(data, self.ports, self.is_midstream)
        {
            self.state = State::Fresh;
        }
        self.route(parsers, sender, data, sink);
        if data.len() as u64 == room {
            self.finish(parsers, sender, sink);
        }
    }

    /// The next `length` bytes of a TCP stream are lost.
    pub fn skip(&mut self, parsers: &mut Parsers, sender: Side, length: u64, sink: Sink) {
        if self.inspection(parsers, sender) != Inspection::Full {
            return;
        }
        let total = &mut self.lengths[sender as usize];
        *total = total.saturating_add(length);
        self.lose(parsers, sender, length, sink);
        if self.inspection(parsers, sender) == Inspection::PastDepth {
            self.finish(parsers, sender, sink);
        }
    }

    /// A TCP stream seems to end here. More may follow all the same.
    pub fn finish(&mut self, parsers: &mut Parsers, sender: Side, sink: Sink) {
        let direction = self.direction(sender);
        // A file may be too short to tell from the start of another protocol.
        if matches!(&self.state, State::Opening(sides) if !sides[sender as usize].kept.is_empty())
            && self.is_transfer(parsers)
        {
            self.settle(AppProtocol::FtpData, sender, direction);
            self.start_parser(AppProtocol::FtpData, parsers, sender, sink);
        }
        self.with_parser(parsers, sink, |parser, cx| parser.finish(direction, cx));
    }

    /// One UDP payload.
    pub fn datagram(&mut self, parsers: &mut Parsers, sender: Side, data: &[u8], sink: Sink) {
        let is_first = self.lengths[sender as usize] == 0;
        if data.is_empty() {
            return;
        }
        // A server answers a query whatever came before it.
        let is_telling = is_first || self.ports.either(&[recognise::DNS_PORT]);
        if is_telling && !matches!(self.recognition, Recognition::Known(_)) {
            match recognise::datagram(data, self.ports) {
                Verdict::Is(protocol, direction) => self.settle(protocol, sender, direction),
                _ => self.recognition = Recognition::Failed,
            }
        }
        let id = self.lengths[0] + self.lengths[1];
        self.lengths[sender as usize] += 1;
        if self.recognition == Recognition::Known(AppProtocol::Dns) {
            let mut cx = self.context(AppProtocol::Dns, parsers, sink);
            super::dns::report(data, id, self.direction(sender), &mut cx);
        }
    }

    fn is_transfer(&self, parsers: &Parsers) -> bool {
        self.ports.either(&[ACTIVE_FTP_PORT])
            || parsers.announcements.claim(self.hosts, self.ports.server)
    }

    fn has_failed(&self, sender: Side) -> bool {
        match &self.state {
            State::Opening(sides) => sides[sender as usize].has_failed,
            _ => self.recognition == Recognition::Failed,
        }
    }

    fn context<'a>(
        &self,
        protocol: AppProtocol,
        parsers: &'a mut Parsers,
        sink: Sink<'a>,
    ) -> Context<'a> {
        Context {
            parsers,
            sink,
            protocol,
            client: self.client,
            hosts: self.hosts,
            first_id: u64::from(self.handovers) * IDS_PER_PROTOCOL,
        }
    }

    fn with_parser<T>(
        &mut self,
        parsers: &mut Parsers,
        sink: Sink,
        step: impl FnOnce(&mut dyn Parser, &mut Context) -> T,
    ) -> Option<T> {
        let Recognition::Known(protocol) = self.recognition else {
            return None;
        };
        let mut cx = self.context(protocol, parsers, sink);
        let State::Parsing(parser) = &mut self.state else {
            return None;
        };
        let result = step(parser.as_mut(), &mut cx);
        (self.is_encrypted, self.tls) = (parser.is_encrypted(), parser.tls());
        Some(result)
    }

    fn route(&mut self, parsers: &mut Parsers, sender: Side, data: &[u8], sink: Sink) {
        let direction = self.direction(sender);
        match self.state {
            _ if data.is_empty() => {}
            State::Idle => {}
            State::Fresh | State::Opening(_) => self.open(parsers, sender, data, sink),
            State::Parsing(_) => {
                let step =
                    |parser: &mut dyn Parser, cx: &mut Context| parser.feed(direction, data, cx);
                if let Some(Some(handover)) = self.with_parser(parsers, sink, step) {
                    self.hand_over(parsers, handover, sink);
                }
            }
        }
    }

    fn lose(&mut self, parsers: &mut Parsers, sender: Side, length: u64, sink: Sink) {
        let direction = self.direction(sender);
        if let Some(sides) = self.openings() {
            let opening = &mut sides[sender as usize];
            opening.lost = opening.lost.saturating_add(length);
            opening.has_failed = true;
            // What follows a hole is as good as picked up in mid-stream.
            self.is_midstream = true;
        }
        self.with_parser(parsers, sink, |parser, cx| {
            parser.skip(direction, length, cx)
        });
    }

    fn openings(&mut self) -> Option<&mut [Opening; 2]> {
        if let State::Fresh = self.state {
            self.state = State::Opening(Box::default());
        }
        match &mut self.state {
            State::Opening(sides) => Some(sides),
            _ => None,
        }
    }

    /// Takes bytes while the protocol is not known.
    fn open(&mut self, parsers: &mut Parsers, sender: Side, data: &[u8], sink: Sink) {
        let (direction, ports) = (self.direction(sender), self.ports);
        let verdict = match &self.state {
            State::Opening(sides) if sides[sender as usize].has_failed => Verdict::Unknown,
            State::Opening(sides) if !sides[sender as usize].kept.is_empty() => {
                let more = &data[..data.len().min(recognise::ENOUGH_BYTES)];
                let start = [&sides[sender as usize].kept, more].concat();
                recognise::stream(&start, direction, ports)
            }
            _ => recognise::stream(data, direction, ports),
        };
        // An announcement counts last, or else it could be used to hide another protocol.
        let is_transfer = || self.is_transfer(parsers);
        // Another worker may be late with it, so it is looked for as long as no byte is lost.
        let is_kept =
            matches!(&self.state, State::Opening(sides) if sides[sender as usize].lost == 0);
        let verdict = match verdict {
            Verdict::Unknown if (is_kept || !self.has_failed(sender)) && is_transfer() => {
                Verdict::Is(AppProtocol::FtpData, direction)
            }
            _ => verdict,
        };
        if let Verdict::Is(protocol, direction) = verdict {
            self.settle(protocol, sender, direction);
            self.start_parser(protocol, parsers, sender, sink);
            return self.route(parsers, sender, data, sink);
        }
        let is_one_sided = self.lengths[sender as usize] > ONE_SIDED_BYTES;
        let Some(sides) = self.openings() else { return };
        let peer_has_failed = sides[sender.peer() as usize].has_failed;
        let opening = &mut sides[sender as usize];
        opening.has_failed = verdict == Verdict::Unknown;
        if opening.has_failed && (peer_has_failed || is_one_sided) {
            self.state = State::Idle;
            self.recognition = Recognition::Failed;
            return;
        }
        let limit = parsers
            .limits
            .unrecognised_bytes
            .max(recognise::ENOUGH_BYTES);
        let room = if opening.lost > 0 {
            0
        } else {
            limit - opening.kept.len()
        };
        let (kept, dropped) = data.split_at(room.min(data.len()));
        opening.kept.extend_from_slice(kept);
        opening.lost = opening.lost.saturating_add(dropped.len() as u64);
        opening.dropped += dropped.len();
    }

    /// Takes the protocol to be known, from bytes of `sender` that go in `direction`.
    fn settle(&mut self, protocol: AppProtocol, sender: Side, direction: Direction) {
        self.recognition = Recognition::Known(protocol);
        if self.is_midstream && self.handovers == 0 && direction != self.direction(sender) {
            self.client = self.client.peer();
            self.ports = self.ports.swapped();
        }
    }

    /// Starts the parser on what was kept. `sender` spoke last.
    fn start_parser(
        &mut self,
        protocol: AppProtocol,
        parsers: &mut Parsers,
        sender: Side,
        sink: Sink,
    ) {
        let next = super::parser_for(protocol).map_or(State::Idle, State::Parsing);
        let State::Opening(sides) = mem::replace(&mut self.state, next) else {
            return;
        };
        for side in [sender.peer(), sender] {
            let opening = &sides[side as usize];
            self.route(parsers, side, &opening.kept, sink);
            if opening.lost > 0 && matches!(self.state, State::Parsing(_)) {
                parsers.skipped[Skip::HeaderLimit] += opening.dropped as u64;
                self.lose(parsers, side, opening.lost, sink);
            }
        }
    }

    fn hand_over(&mut self, parsers: &mut Parsers, handover: Handover, sink: Sink) {
        if let Recognition::Known(protocol) = self.recognition {
            self.original.get_or_insert(protocol);
        }
        // Tunnels within tunnels recurse here.
        if self.handovers == parsers.limits.handovers {
            parsers.counts[Counter::ProtocolChangeOverflows] += 1;
            (self.state, self.recognition) = (State::Idle, Recognition::Failed);
            return;
        }
        self.handovers += 1;
        (self.state, self.recognition) = (State::Fresh, Recognition::Pending);
        for (side, unread) in [self.client, self.client.peer()]
            .into_iter()
            .zip(handover.unread)
        {
            self.route(parsers, side, &unread, sink);
        }
    }
}
