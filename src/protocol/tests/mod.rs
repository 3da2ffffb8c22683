//! Conversations fed to a session, and what its sink is told.

mod bodies;
mod codings;
mod dns;
mod forms;
mod http;
mod http2;
mod mail;
mod properties;
mod recognition;
mod tls;

pub use properties::conversations;
use serde_json::Value;

use super::Direction::{self, ToClient, ToServer};
use super::recognise::Ports;
use super::{Event, Inspection, Limits, Parsers, Recognition, Session, Skip};
use crate::flow::{Counter, Side};
use crate::signature::{AppProtocol, Buffer};

const CLIENT: Side = Side::Low;
const SERVER: Side = Side::High;

/// One instance of a fresh buffer.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Shown {
    direction: Direction,
    id: u64,
    buffer: Buffer,
    offset: u64,
    bytes: Vec<u8>,
}

#[derive(Default)]
struct Record {
    shown: Vec<Shown>,
    eve: Value,
}

impl Record {
    fn take(&mut self, event: &Event) {
        assert!(event.ready.contains_all(event.fresh));
        for buffer in event.fresh.iter() {
            self.shown
                .extend(event.buffer(buffer).iter().map(|bytes| Shown {
                    direction: event.direction,
                    id: event.transaction_id,
                    buffer,
                    offset: event.offset(buffer),
                    bytes: bytes.to_vec(),
                }));
        }
        self.eve = event.eve_fields().into();
    }
}

struct Talk {
    parsers: Parsers,
    session: Session,
    record: Record,
}

impl Talk {
    fn with(server: u16, is_midstream: bool, limits: Limits) -> Self {
        let ports = Ports {
            client: 40000,
            server,
        };
        Self {
            parsers: Parsers::new(
                limits,
                Buffer::ALL.iter().copied().collect(),
                Default::default(),
            ),
            session: Session::with_ports(ports, CLIENT, is_midstream),
            record: Record::default(),
        }
    }

    /// On a port that says nothing.
    fn new() -> Self {
        Self::limited(Limits::default())
    }

    fn limited(limits: Limits) -> Self {
        Self::with(7777, false, limits)
    }

    fn on(port: u16) -> Self {
        Self::with(port, false, Limits::default())
    }

    fn midstream(port: u16) -> Self {
        Self::with(port, true, Limits::default())
    }

    fn send(mut self, sender: Side, data: impl AsRef<[u8]>) -> Self {
        let sink = &mut |event: &Event| self.record.take(event);
        self.session
            .feed(&mut self.parsers, sender, data.as_ref(), sink);
        self
    }

    fn client(self, data: impl AsRef<[u8]>) -> Self {
        self.send(CLIENT, data)
    }

    fn server(self, data: impl AsRef<[u8]>) -> Self {
        self.send(SERVER, data)
    }

    fn datagram(mut self, sender: Side, data: &[u8]) -> Self {
        let sink = &mut |event: &Event| self.record.take(event);
        self.session.datagram(&mut self.parsers, sender, data, sink);
        self
    }

    fn hole(mut self, sender: Side, length: u64) -> Self {
        let sink = &mut |event: &Event| self.record.take(event);
        self.session.skip(&mut self.parsers, sender, length, sink);
        self
    }

    fn close(mut self) -> Self {
        for sender in [CLIENT, SERVER] {
            let sink = &mut |event: &Event| self.record.take(event);
            self.session.finish(&mut self.parsers, sender, sink);
        }
        self
    }

    fn shown(&self, buffer: Buffer) -> impl Iterator<Item = &Shown> {
        self.record
            .shown
            .iter()
            .filter(move |shown| shown.buffer == buffer)
    }

    /// Each time that the buffer was shown, with a character for each byte.
    fn texts(&self, buffer: Buffer) -> Vec<String> {
        let text = |shown: &Shown| shown.bytes.iter().copied().map(char::from).collect();
        self.shown(buffer).map(text).collect()
    }

    fn ids(&self, buffer: Buffer) -> Vec<u64> {
        self.shown(buffer).map(|shown| shown.id).collect()
    }

    fn skipped(&self, why: Skip) -> u64 {
        self.parsers.skipped[why]
    }

    fn ambiguities(&self) -> u64 {
        self.parsers.counts[Counter::AmbiguousMime]
    }

    fn speaks(&self, protocol: AppProtocol) -> bool {
        self.session.protocol() == Recognition::Known(protocol)
    }

    fn inspection(&self) -> Inspection {
        self.session.inspection(&self.parsers, CLIENT)
    }
}

const NONE: [&str; 0] = [];

/// `data` behind its length.
fn sized(width: usize, data: &[u8]) -> Vec<u8> {
    [
        &data.len().to_be_bytes()[size_of::<usize>() - width..],
        data,
    ]
    .concat()
}
