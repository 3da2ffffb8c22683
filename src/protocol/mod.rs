//! Streams to transactions, and transactions to the buffers that rules inspect. Free of I/O, and
//! of any knowledge of rules.
//!
//! A worker has one `Parsers`, and each flow a `Session`. The session recognises the protocol from
//! the first bytes of either side, hands both streams to that protocol's `Parser`, and calls a sink
//! with an `Event` whenever a transaction has something new to inspect.
//!
//! The buffers do not depend on how a stream was cut. How they are grouped into events does:
//! whatever one call brings about for one transaction is reported together where it can be.

mod bytes;
mod dns;
mod event;
mod ftp;
mod http;
mod limits;
mod lines;
mod mime;
mod recognise;
mod session;
mod smtp;
mod ssh;
#[cfg(test)]
pub mod tests;
mod tls;
mod window;

use bumpalo::Bump;

pub use event::{BufferSet, Event, Sink};
pub use ftp::Announcements;
pub use limits::{BodyLimits, Limits, Skip, Skipped};
pub use session::{Inspection, Recognition, Session};

use crate::flow::{Counter, Counts};
use crate::signature::AppProtocol;
use event::{Progress, Transaction};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    ToServer,
    ToClient,
}

impl Direction {
    pub fn opposite(self) -> Self {
        match self {
            Self::ToServer => Self::ToClient,
            Self::ToClient => Self::ToServer,
        }
    }
}

/// What one worker's sessions share.
pub struct Parsers {
    limits: Limits,
    wanted: BufferSet,
    skipped: Skipped,
    /// How often each limit was met.
    pub counts: Counts,
    announcements: Announcements,
    /// Holds the buffers that are made up for one event.
    arena: Bump,
    /// Holds what has just been decompressed.
    pieces: Vec<u8>,
}

impl Parsers {
    /// Bodies, files and mail are decoded only if one of their buffers is `wanted`.
    pub fn new(limits: Limits, wanted: BufferSet, announcements: Announcements) -> Self {
        Self {
            announcements,
            limits,
            wanted,
            skipped: Skipped::default(),
            counts: Counts::default(),
            arena: Bump::new(),
            pieces: Vec::new(),
        }
    }

    /// What has been skipped since the last call.
    pub fn take_skipped(&mut self) -> Skipped {
        std::mem::take(&mut self.skipped)
    }
}

/// What a parser needs for one step.
struct Context<'a> {
    parsers: &'a mut Parsers,
    sink: Sink<'a>,
    protocol: AppProtocol,
    client: crate::flow::Side,
    hosts: ftp::Hosts,
    /// Added to transaction ids, so that they stay distinct when the flow changes protocol.
    first_id: u64,
}

impl Context<'_> {
    fn limits(&self) -> &Limits {
        &self.parsers.limits
    }

    fn wants(&self, buffers: BufferSet) -> bool {
        self.parsers.wanted.intersects(buffers)
    }

    fn skip(&mut self, why: Skip, bytes: usize) {
        self.parsers.skipped[why] += bytes as u64;
    }

    fn count(&mut self, what: Counter) {
        self.parsers.counts[what] += 1;
    }

    fn report(&mut self, transaction: &dyn Transaction, mut progress: Progress) {
        progress.id += self.first_id;
        let arena = &mut self.parsers.arena;
        arena.reset();
        let event = Event::new(self.protocol, self.client, progress, transaction, arena);
        (self.sink)(&event);
    }
}

/// The point at which a flow goes on in another protocol.
struct Handover {
    /// Each direction's bytes that were taken but belong to the next protocol.
    unread: [Vec<u8>; 2],
}

impl Handover {
    fn with(direction: Direction, rest: &[u8]) -> Self {
        let mut unread = [Vec::new(), Vec::new()];
        unread[direction as usize] = rest.to_vec();
        Self { unread }
    }
}

/// Reads both directions of a TCP connection.
trait Parser: Send {
    fn feed(&mut self, direction: Direction, data: &[u8], cx: &mut Context) -> Option<Handover>;

    /// The next `length` bytes are lost.
    fn skip(&mut self, direction: Direction, length: u64, cx: &mut Context);

    /// The stream seems to end here.
    fn finish(&mut self, direction: Direction, cx: &mut Context);

    fn is_within_message(&self, direction: Direction) -> bool;

    /// Its own size included. Takes constant time.
    fn heap_bytes(&self) -> usize;

    fn is_encrypted(&self) -> bool {
        false
    }

    fn tls(&self) -> Option<TlsStatus> {
        None
    }
}

fn parser_for(protocol: AppProtocol) -> Option<Box<dyn Parser>> {
    Some(match protocol {
        AppProtocol::Http => Box::<http::Http>::default(),
        AppProtocol::Http2 => Box::<http::Http2>::default(),
        AppProtocol::Dns => Box::<dns::OverTcp>::default(),
        AppProtocol::Tls => Box::<tls::Tls>::default(),
        AppProtocol::Ssh => Box::<ssh::Ssh>::default(),
        AppProtocol::Smtp => Box::<smtp::Smtp>::default(),
        AppProtocol::Ftp => Box::<ftp::Control>::default(),
        AppProtocol::FtpData => Box::<ftp::Transfer>::default(),
        AppProtocol::Smb => return None,
    })
}

/// What the `tls.version`, `ssl_version` and `ssl_state` keywords test.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TlsStatus {
    /// As on the wire, indexed by `Direction`: 0x0002 is SSLv2, 0x0304 is TLS 1.3, 0 is not known.
    pub versions: [u16; 2],
    /// The handshake messages in the bytes fed last: a sum of the constants below.
    pub messages: u8,
}

impl TlsStatus {
    pub const CLIENT_HELLO: u8 = 1;
    pub const SERVER_HELLO: u8 = 2;
    pub const CLIENT_KEY_EXCHANGE: u8 = 4;
    pub const SERVER_KEY_EXCHANGE: u8 = 8;
}
