//! Runs both kinds of rule over streams and datagrams, and turns their matches into alerts.

use std::io;
use std::sync::Arc;

use super::signatures::{Signatures, Step};
use super::{Alert, AlertSink, Cause, Transport};
use crate::decode::Protocol;
use crate::engine::{Engine, Match, Scanner, Stream};
use crate::flow::{Key, Origin, Reader, Segment, Side};

/// Alerts that go to the sink together, if they come faster than the ticks.
const ALERT_BATCH: usize = 512;

pub struct Inspector<'a, S> {
    pub scanner: Scanner,
    has_patterns: bool,
    pub signatures: S,
    /// The packet in hand: its place in the preview, and its payload, which is only compared.
    previewed: (usize, *const [u8]),
    found: Vec<Match>,
    alerts: Vec<Alert>,
    sink: &'a dyn AlertSink,
    scratch: Vec<u8>,
    /// The sink's first error, until it is taken.
    failure: Option<io::Error>,
    /// Alerts handed to the sink since this was last taken.
    pub sent: u64,
}

impl<'a, S: Signatures> Inspector<'a, S> {
    pub fn new(engine: &Arc<Engine>, signatures: S, sink: &'a dyn AlertSink) -> Self {
        Self {
            scanner: Scanner::new(Arc::clone(engine)),
            has_patterns: !engine.image().rules.is_empty(),
            signatures,
            previewed: (0, &[]),
            found: Vec::new(),
            alerts: Vec::new(),
            sink,
            scratch: Vec::new(),
            failure: None,
            sent: 0,
        }
    }

    /// Says that `payload` is number `index` of the scanner's preview, until the next call.
    #[inline]
    pub fn expect(&mut self, index: usize, payload: &[u8]) {
        self.previewed = (index, payload);
    }

    /// Inspects a packet other than TCP, whose payload is number `index` of the preview unless it is empty.
    #[inline]
    pub fn datagram(&mut self, segment: &Segment, now: u64, index: usize, vlan_in_key: bool) {
        let (headers, payload) = (segment.headers, segment.payload());
        if !payload.is_empty() && self.has_patterns() && headers.protocol != Protocol::Other {
            self.scan_whole(Some(index), payload, headers.missing.into());
        }
        if self.found.is_empty() && !S::EXIST {
            return;
        }
        let (key, sender) = Key::of(headers, vlan_in_key);
        let origin = &Origin::of(
            &key,
            sender,
            key.flow_id(headers.ip_protocol().into()),
            segment,
        );
        self.signatures.datagram(origin, now);
        self.raise(origin);
    }

    #[inline]
    fn has_patterns(&self) -> bool {
        !S::EXIST || self.has_patterns
    }

    pub fn send(&mut self) {
        if !self.alerts.is_empty() && self.failure.is_none() {
            self.sent += self.alerts.len() as u64;
            self.failure = self.sink.accept(&self.alerts, &mut self.scratch).err();
        }
        self.alerts.clear();
    }

    /// Fails if the sink has.
    pub fn check(&mut self) -> io::Result<()> {
        self.failure.take().map_or(Ok(()), Err)
    }

    #[inline]
    fn scan_whole(&mut self, index: Option<usize>, data: &[u8], missing: u64) {
        if missing == 0 {
            self.scanner.datagram(index, data, &mut self.found);
        } else {
            // The payload does not end where the capture does, so `$` must not match there.
            let mut stream = Stream::default();
            self.scanner.feed(&mut stream, data, &mut self.found);
            self.scanner.skip(&mut stream, missing, &mut self.found);
            self.scanner.finish(&mut stream, &mut self.found);
        }
    }

    /// Makes alerts of what has just been found, all of it on the origin's flow.
    #[inline]
    fn raise(&mut self, origin: &Origin) {
        if !self.found.is_empty() || self.signatures.has_findings() {
            self.raise_all(origin);
        }
    }

    #[inline(never)]
    fn raise_all(&mut self, origin: &Origin) {
        let patterns = self
            .found
            .drain(..)
            .map(|found| (origin.sender, Cause::Pattern(found)));
        let signatures = self.signatures.findings().map(|finding| {
            let (rule, context) = (finding.rule, Box::new(finding.context));
            (finding.sender, Cause::Signature { rule, context })
        });
        self.alerts
            .extend(patterns.chain(signatures).map(|(sender, cause)| Alert {
                time: origin.time,
                flow_id: origin.flow_id,
                source: origin.key.address(sender),
                destination: origin.key.address(sender.peer()),
                transport: transport(origin, sender),
                vlans: origin.vlans,
                cause,
            }));
        if self.alerts.len() >= ALERT_BATCH {
            self.send();
        }
    }
}

fn transport(origin: &Origin, sender: Side) -> Transport {
    let (source, destination) = (origin.key.port(sender), origin.key.port(sender.peer()));
    let Some(headers) = origin.segment.map(|segment| segment.headers) else {
        return Transport::Tcp {
            source,
            destination,
        };
    };
    let (kind, code) = (headers.icmp_type, headers.icmp_code);
    match Protocol::of(headers.ip_protocol()) {
        Protocol::Tcp => Transport::Tcp {
            source,
            destination,
        },
        Protocol::Udp => Transport::Udp {
            source,
            destination,
        },
        Protocol::Icmp => Transport::Icmp { kind, code },
        Protocol::Icmpv6 => Transport::Icmp6 { kind, code },
        Protocol::Other => Transport::Other(headers.ip_protocol()),
    }
}

impl<S: Signatures> Reader for Inspector<'_, S> {
    type Stream = Stream;
    type Session = S::Session;

    const SEES_EVERY_SEGMENT: bool = S::EXIST;

    #[inline]
    fn heap_bytes(stream: &Stream) -> usize {
        stream.heap_bytes()
    }

    #[inline]
    fn session_bytes(session: &S::Session) -> usize {
        S::heap_bytes(session)
    }

    #[inline]
    fn enter(&mut self, session: &mut S::Session, origin: &Origin) {
        self.signatures.enter(session, origin);
    }

    #[inline]
    fn leave(&mut self, session: &mut S::Session, origin: &Origin) {
        if S::EXIST {
            self.signatures.step(session, origin, Step::Leave);
            self.raise(origin);
        }
    }

    #[inline(always)]
    fn feed(
        &mut self,
        stream: &mut Stream,
        session: &mut S::Session,
        origin: &Origin,
        data: &[u8],
    ) {
        let (index, payload) = self.previewed;
        if !self.has_patterns() {
            // The stream stays as new, so a hole or an end finds nothing in it.
        } else if std::ptr::eq(data, payload) {
            self.scanner
                .feed_previewed(stream, index, data, &mut self.found);
        } else {
            self.scanner.feed(stream, data, &mut self.found);
        }
        self.signatures.step(session, origin, Step::Feed(data));
        self.raise(origin);
    }

    fn skip(
        &mut self,
        stream: &mut Stream,
        session: &mut S::Session,
        origin: &Origin,
        length: u64,
    ) {
        self.scanner.skip(stream, length, &mut self.found);
        self.signatures.step(session, origin, Step::Skip(length));
        self.raise(origin);
    }

    fn finish(&mut self, stream: &mut Stream, session: &mut S::Session, origin: &Origin) {
        self.scanner.finish(stream, &mut self.found);
        self.signatures.step(session, origin, Step::Finish);
        self.raise(origin);
    }

    fn lone_payload(&mut self, origin: &Origin, data: &[u8], missing: u64) {
        self.scan_whole(None, data, missing);
        self.raise(origin);
    }
}
