//! TLS records, and the handshake messages in them, up to the first encrypted data.
//!
//! The hellos and certificates are kept as they came, and read only when a buffer is asked for.

mod certificate;
mod hello;
mod view;

use super::bytes::{Gather, big_endian, take_counted, take_up_to};
use super::event::Progress;
use super::{BufferSet, Context, Direction, Handover, Parser, Skip, TlsStatus};
use crate::signature::Buffer;
use hello::Hello;

const CHANGE_CIPHER_SPEC: u8 = 20;
const HANDSHAKE: u8 = 22;
const APPLICATION_DATA: u8 = 23;

const CLIENT_HELLO: u8 = 1;
const SERVER_HELLO: u8 = 2;
const CERTIFICATE: u8 = 11;
const SERVER_KEY_EXCHANGE: u8 = 12;
const CLIENT_KEY_EXCHANGE: u8 = 16;

const SSL_2: u16 = 0x0002;
const TLS_1_2: u16 = 0x0303;

/// Indexed by `Direction`.
const HELLO_BUFFERS: [BufferSet; 2] = [
    BufferSet::of(&[Buffer::TlsSni, Buffer::Ja3Hash, Buffer::Ja3String]),
    BufferSet::of(&[Buffer::Ja3sHash, Buffer::Ja3sString]),
];
const CERTIFICATE_BUFFERS: BufferSet = BufferSet::of(&[
    Buffer::TlsCertificates,
    Buffer::TlsSubject,
    Buffer::TlsIssuer,
    Buffer::TlsSerial,
    Buffer::TlsFingerprint,
]);

/// A record or a handshake message in progress.
#[derive(Default)]
struct Frame<const HEADER: usize> {
    header: Gather<HEADER>,
    kind: u8,
    remaining: u64,
}

#[derive(Default)]
struct Half {
    record: Frame<5>,
    message: Frame<4>,
    /// The current message, if it is one to keep.
    body: Vec<u8>,
    /// How many of the current message's bytes have come, and have not been counted as skipped.
    uncounted: usize,
    hello: Vec<u8>,
    certificates: Vec<u8>,
    fresh: BufferSet,
    ready: BufferSet,
    has_changed_cipher: bool,
    /// Where the next record starts is not known.
    is_lost: bool,
    /// The same for the next handshake message, until a record starts.
    is_torn: bool,
}

#[derive(Default)]
pub struct Tls {
    halves: [Half; 2],
    status: TlsStatus,
    /// Without one, records may be a disguise: malware dresses its own protocols in their headers.
    has_handshake: bool,
    is_encrypted: bool,
}

fn is_record_header(start: &[u8]) -> bool {
    matches!(start, [20..=24, 3, ..])
}

impl Tls {
    fn read_records(&mut self, direction: Direction, data: &mut &[u8], cx: &mut Context) {
        while !data.is_empty() && !self.is_encrypted {
            let half = &mut self.halves[direction as usize];
            if half.is_lost {
                return;
            } else if half.record.remaining > 0 {
                let piece = take_counted(data, &mut half.record.remaining);
                // In TLS 1.3 the change is for show, and a second hello may follow it in the clear.
                let is_sealed = half.has_changed_cipher && self.status.versions[1] <= TLS_1_2;
                if half.record.kind != HANDSHAKE || is_sealed {
                    continue;
                } else if half.is_torn {
                    cx.skip(Skip::Unparsed, piece.len());
                } else {
                    self.read_messages(direction, piece, cx);
                }
            } else if let Some(header) = half.record.header.fill(data) {
                self.start_record(direction, header);
            }
        }
    }

    fn start_record(&mut self, direction: Direction, header: [u8; 5]) {
        if header[0] & 0x80 != 0 {
            return self.start_ssl_2_record(direction, header);
        }
        // Early data of TLS 1.3 comes before the server's hello, which is still to be read.
        let is_early = self.status.versions[0] > TLS_1_2 && self.halves[1].hello.is_empty();
        let half = &mut self.halves[direction as usize];
        half.is_lost = header[1] != 3;
        half.is_torn = false;
        half.record.kind = header[0];
        half.record.remaining = big_endian(&header[3..]) as u64;
        if half.is_lost {
            return;
        }
        half.has_changed_cipher |= header[0] == CHANGE_CIPHER_SPEC;
        self.has_handshake |= header[0] == HANDSHAKE;
        self.is_encrypted = header[0] == APPLICATION_DATA && self.has_handshake && !is_early;
        if half.hello.is_empty() {
            self.status.versions[direction as usize] = big_endian(&header[1..3]) as u16;
        }
    }

    /// Its header is a length of two bytes, so `start` has three of the message as well.
    fn start_ssl_2_record(&mut self, direction: Direction, start: [u8; 5]) {
        let record = &mut self.halves[direction as usize].record;
        record.kind = 0;
        record.remaining = (big_endian(&start[..2]) & 0x7fff).saturating_sub(3) as u64;
        let version = &mut self.status.versions[direction as usize];
        self.status.messages |= match (start[2], direction) {
            (1, Direction::ToServer) if *version == 0 => TlsStatus::CLIENT_HELLO,
            (2, Direction::ToServer) if *version == SSL_2 => TlsStatus::CLIENT_KEY_EXCHANGE,
            (4, Direction::ToClient) if *version == 0 => TlsStatus::SERVER_HELLO,
            _ => return,
        };
        self.has_handshake = true;
        // A client says which version it would like.
        *version = if start[2] == 1 {
            big_endian(&start[3..]) as u16
        } else {
            SSL_2
        };
    }

    fn read_messages(&mut self, direction: Direction, mut data: &[u8], cx: &mut Context) {
        while !data.is_empty() {
            let Half {
                message,
                body,
                uncounted,
                ..
            } = &mut self.halves[direction as usize];
            if message.remaining == 0 {
                let Some(header) = message.header.fill(&mut data) else {
                    return;
                };
                message.kind = header[0];
                (message.remaining, *uncounted) = (big_endian(&header[1..]) as u64, 0);
            }
            let mut piece = take_counted(&mut data, &mut message.remaining);
            *uncounted += piece.len();
            if matches!(message.kind, CLIENT_HELLO | SERVER_HELLO | CERTIFICATE) {
                let room = cx.limits().header_bytes.saturating_sub(body.len());
                body.extend_from_slice(take_up_to(&mut piece, room as u64));
                cx.skip(Skip::HeaderLimit, piece.len());
                *uncounted -= piece.len();
            }
            if message.remaining == 0 {
                self.end_message(direction, cx);
            }
        }
    }

    fn end_message(&mut self, direction: Direction, cx: &mut Context) {
        let half = &mut self.halves[direction as usize];
        let (kind, body) = (half.message.kind, std::mem::take(&mut half.body));
        let uncounted = std::mem::take(&mut half.uncounted);
        self.status.messages |= match kind {
            CLIENT_HELLO => TlsStatus::CLIENT_HELLO,
            SERVER_HELLO => TlsStatus::SERVER_HELLO,
            CLIENT_KEY_EXCHANGE => TlsStatus::CLIENT_KEY_EXCHANGE,
            SERVER_KEY_EXCHANGE => TlsStatus::SERVER_KEY_EXCHANGE,
            _ => 0,
        };
        let buffers = match (kind, direction) {
            (CLIENT_HELLO, Direction::ToServer) | (SERVER_HELLO, Direction::ToClient) => {
                HELLO_BUFFERS[direction as usize]
            }
            (CERTIFICATE, _) => CERTIFICATE_BUFFERS,
            _ => return,
        };
        // A second message of a kind must not hide the first.
        if half.fresh.intersects(buffers) {
            self.report(direction, cx);
        }
        let half = &mut self.halves[direction as usize];
        half.fresh |= buffers;
        let unreadable = if kind == CERTIFICATE {
            half.certificates = body;
            certificate::unreadable_bytes(&half.certificates)
        } else {
            half.hello = body;
            Hello::read(&half.hello, direction).map_or(half.hello.len(), |hello| {
                self.status.versions[direction as usize] = hello.version();
                hello.unreadable_bytes()
            })
        };
        cx.skip(Skip::Unparsed, unreadable.min(uncounted));
    }

    fn report(&mut self, direction: Direction, cx: &mut Context) {
        let half = &mut self.halves[direction as usize];
        let fresh = std::mem::take(&mut half.fresh);
        half.ready |= fresh;
        let progress = Progress {
            id: 0,
            direction,
            fresh,
            ready: half.ready,
            is_complete: self.is_encrypted,
        };
        if !fresh.is_empty() || self.status.messages != 0 || self.is_encrypted {
            cx.report(self, progress);
        }
    }
}

impl Parser for Tls {
    fn feed(
        &mut self,
        direction: Direction,
        mut data: &[u8],
        cx: &mut Context,
    ) -> Option<Handover> {
        self.status.messages = 0;
        let half = &mut self.halves[direction as usize];
        if half.is_lost && is_record_header(data) {
            (half.is_lost, half.record) = (false, Frame::default());
        }
        self.read_records(direction, &mut data, cx);
        self.report(direction, cx);
        if self.is_encrypted {
            self.halves = Default::default();
            cx.skip(Skip::Encrypted, data.len());
        } else {
            cx.skip(Skip::Unparsed, data.len());
        }
        None
    }

    fn skip(&mut self, direction: Direction, length: u64, cx: &mut Context) {
        self.status.messages = 0;
        if !self.halves[direction as usize].body.is_empty() {
            self.end_message(direction, cx);
            self.report(direction, cx);
        }
        let half = &mut self.halves[direction as usize];
        half.is_lost |= length > half.record.remaining;
        half.record.remaining = half.record.remaining.saturating_sub(length);
        (half.is_torn, half.message) = (true, Frame::default());
    }

    /// No peer acts on a message that never came whole, so it is only counted.
    fn finish(&mut self, direction: Direction, cx: &mut Context) {
        let uncounted = &mut self.halves[direction as usize].uncounted;
        cx.skip(Skip::Unparsed, std::mem::take(uncounted));
    }

    fn is_within_message(&self, direction: Direction) -> bool {
        let record = &self.halves[direction as usize].record;
        record.remaining > 0 || record.header.len() > 0
    }

    fn heap_bytes(&self) -> usize {
        let held = |half: &Half| {
            half.body.capacity() + half.hello.capacity() + half.certificates.capacity()
        };
        size_of::<Self>() + self.halves.iter().map(held).sum::<usize>()
    }

    fn is_encrypted(&self) -> bool {
        self.is_encrypted
    }

    fn tls(&self) -> Option<TlsStatus> {
        Some(self.status)
    }
}
