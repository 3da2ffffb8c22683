//! Runs the engine over streams and datagrams, and turns its matches into alerts.

use std::io;

use super::{Alert, AlertSink, Transport};
use crate::decode::{Headers, Protocol};
use crate::engine::{Match, Scanner, Stream};
use crate::flow::{Key, Origin, Reader};

/// Alerts that go to the sink together, if they come faster than the ticks.
const ALERT_BATCH: usize = 512;

pub struct Inspector<'a> {
    pub scanner: Scanner,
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

impl<'a> Inspector<'a> {
    pub fn new(scanner: Scanner, sink: &'a dyn AlertSink) -> Self {
        Self {
            scanner,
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

    /// Scans a UDP or ICMP payload, which is number `index` of the preview.
    #[inline]
    pub fn datagram(&mut self, headers: &Headers, index: usize, payload: &[u8], vlan_in_key: bool) {
        self.scan_whole(Some(index), payload, headers.missing.into());
        if self.found.is_empty() {
            return;
        }
        let (key, sender) = Key::of(headers, vlan_in_key);
        let (kind, code) = (headers.icmp_type, headers.icmp_code);
        let transport = match headers.protocol {
            Protocol::Icmp => Transport::Icmp { kind, code },
            Protocol::Icmpv6 => Transport::Icmp6 { kind, code },
            _ => Transport::Udp {
                source: headers.src_port,
                destination: headers.dst_port,
            },
        };
        let flow_id = key.flow_id(headers.protocol as u64);
        self.raise(
            &Origin {
                key: &key,
                sender,
                flow_id,
                vlans: headers.vlans,
                time: headers.time,
            },
            transport,
        );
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

    #[inline]
    fn raise_tcp(&mut self, origin: &Origin) {
        if !self.found.is_empty() {
            let (source, destination) = (
                origin.key.port(origin.sender),
                origin.key.port(origin.sender.peer()),
            );
            self.raise(
                origin,
                Transport::Tcp {
                    source,
                    destination,
                },
            );
        }
    }

    #[inline(never)]
    fn raise(&mut self, origin: &Origin, transport: Transport) {
        let source = origin.key.address(origin.sender);
        let destination = origin.key.address(origin.sender.peer());
        self.alerts
            .extend(self.found.drain(..).map(|Match { end, rule }| Alert {
                time: origin.time,
                flow_id: origin.flow_id,
                source,
                destination,
                transport,
                vlans: origin.vlans,
                rule,
                end,
            }));
        if self.alerts.len() >= ALERT_BATCH {
            self.send();
        }
    }
}

impl Reader for Inspector<'_> {
    type Stream = Stream;

    #[inline]
    fn heap_bytes(stream: &Stream) -> usize {
        stream.heap_bytes()
    }

    #[inline]
    fn feed(&mut self, stream: &mut Stream, origin: &Origin, data: &[u8]) {
        let (index, payload) = self.previewed;
        if std::ptr::eq(data, payload) {
            self.scanner
                .feed_previewed(stream, index, data, &mut self.found);
        } else {
            self.scanner.feed(stream, data, &mut self.found);
        }
        self.raise_tcp(origin);
    }

    fn skip(&mut self, stream: &mut Stream, origin: &Origin, length: u64) {
        self.scanner.skip(stream, length, &mut self.found);
        self.raise_tcp(origin);
    }

    fn finish(&mut self, stream: &mut Stream, origin: &Origin) {
        self.scanner.finish(stream, &mut self.found);
        self.raise_tcp(origin);
    }

    fn lone_payload(&mut self, origin: &Origin, data: &[u8], missing: u64) {
        self.scan_whole(None, data, missing);
        self.raise_tcp(origin);
    }
}
