//! HTTP/2 in the clear: its frames, put together into the same messages as those of HTTP/1.

use std::collections::BTreeMap;

use super::head::Head;
use super::hpack::Table;
use super::message::{Message, Outlet};
use crate::flow::Counter;
use crate::protocol::Direction::{self, ToClient, ToServer};
use crate::protocol::bytes::{Cursor, Gather, big_endian, take_counted, take_up_to};
use crate::protocol::{Context, Handover, Parser, Skip};

const PREFACE_BYTES: u64 = 24;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const PUSH_PROMISE: u8 = 5;
const CONTINUATION: u8 = 9;
/// Not a frame's type: the client's first bytes.
const PREFACE: u8 = u8::MAX;

const END_STREAM: u8 = 0x01;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;

/// One byte can stand for a whole field, so each byte earns this many bytes of fields.
const FIELD_EXPANSION: usize = 256;
/// All open streams may hold this many times `Limits::header_bytes`.
const HEADS_HELD: usize = 64;

#[derive(Clone, Copy, Default)]
struct Frame {
    kind: u8,
    flags: u8,
    stream: u32,
    /// Of its payload, without `padding`.
    remaining: u64,
    padding: u64,
    /// Bytes before the fields that are of no use here.
    preamble: u64,
    awaits_padding: bool,
}

#[derive(Default)]
struct Half {
    header: Gather<9>,
    frame: Frame,
    /// The frame that began `block`.
    opener: Frame,
    block: Vec<u8>,
    table: Table,
    earned_field_bytes: usize,
    is_lost: bool,
}

/// Its request and its response.
type Stream = [Option<Message>; 2];

fn stream_bytes(stream: &Stream) -> usize {
    size_of::<Stream>()
        + stream
            .iter()
            .flatten()
            .map(Message::heap_bytes)
            .sum::<usize>()
}

pub struct Http2 {
    halves: [Half; 2],
    streams: BTreeMap<u32, Stream>,
    stream_bytes: usize,
}

impl Default for Http2 {
    fn default() -> Self {
        let mut halves = <[Half; 2]>::default();
        halves[ToServer as usize].frame = Frame {
            kind: PREFACE,
            remaining: PREFACE_BYTES,
            ..Frame::default()
        };
        Self {
            halves,
            streams: BTreeMap::new(),
            stream_bytes: 0,
        }
    }
}

impl Frame {
    fn new(header: [u8; 9]) -> Self {
        let (kind, flags, remaining) = (header[3], header[4], big_endian(&header[..3]) as u64);
        Self {
            kind,
            flags,
            stream: big_endian(&header[5..]) as u32 & u32::MAX >> 1,
            remaining,
            padding: 0,
            preamble: match kind {
                HEADERS if flags & PRIORITY != 0 => 5,
                PUSH_PROMISE => 4,
                _ => 0,
            },
            awaits_padding: matches!(kind, DATA | HEADERS | PUSH_PROMISE)
                && flags & PADDED != 0
                && remaining > 0,
        }
    }

    fn has_fields(self) -> bool {
        matches!(self.kind, HEADERS | PUSH_PROMISE | CONTINUATION)
    }
}

impl Half {
    /// Adds the fields of the block in hand to `head`.
    fn decode(&mut self, head: &mut Head, cx: &mut Context) {
        let block = std::mem::take(&mut self.block);
        let (mut rest, limit) = (Cursor(&block), cx.limits().header_bytes.min(1 << 30));
        let earned = &mut self.earned_field_bytes;
        *earned = earned.saturating_add(block.len().saturating_mul(FIELD_EXPANSION));
        while !rest.0.is_empty() {
            let (before, mut fits) = (rest.0.len(), true);
            let outcome = self.table.read(&mut rest, |name, value| {
                let size = name.len() + value.len();
                fits = size <= *earned && head.len() + size <= limit;
                if fits {
                    *earned -= size;
                    head.push_pair(name, value);
                }
            });
            match outcome {
                None => return cx.skip(Skip::Unparsed, before),
                Some(false) => cx.skip(Skip::Unparsed, before - rest.0.len()),
                Some(true) if !fits => cx.skip(Skip::HeaderLimit, before - rest.0.len()),
                Some(true) => {}
            }
        }
    }
}

/// Runs `step` on one direction's message, and reports what is new in it.
fn advance(
    stream: &mut Stream,
    direction: Direction,
    cx: &mut Context,
    step: impl FnOnce(&mut Message, &mut Outlet),
) {
    let [request, response] = stream;
    let (own, other) = match direction {
        ToServer => (request, response),
        ToClient => (response, request),
    };
    if let Some(message) = own {
        let peer = other.as_ref().map(|message| &message.head);
        let outlet = &mut Outlet { cx, peer };
        step(message, outlet);
        message.report(outlet);
    }
}

impl Http2 {
    /// Like `advance`, on a stream that need not exist yet.
    fn update(
        &mut self,
        id: u32,
        direction: Direction,
        cx: &mut Context,
        step: impl FnOnce(&mut Message, &mut Outlet, &mut Half),
    ) {
        match self.streams.get(&id) {
            // More of a closed message ends its stream for any peer. Each frame would have its heads read again.
            Some(stream)
                if stream[direction as usize]
                    .as_ref()
                    .is_some_and(Message::is_closed) =>
            {
                self.close(id, cx)
            }
            Some(stream) => self.stream_bytes -= stream_bytes(stream),
            None => {}
        }
        let stream = self.streams.entry(id).or_default();
        stream[direction as usize]
            .get_or_insert_with(|| Message::new(id.into(), direction, Head::of_frames()));
        let half = &mut self.halves[direction as usize];
        advance(stream, direction, cx, |message, outlet| {
            step(message, outlet, half)
        });
        self.stream_bytes += stream_bytes(stream);
        if stream
            .iter()
            .all(|message| message.as_ref().is_some_and(Message::is_closed))
        {
            self.close(id, cx);
        }
        let limits = *cx.limits();
        while (self.streams.len() > limits.pipelined_requests
            || self.stream_bytes / HEADS_HELD > limits.header_bytes)
            && let Some((&oldest, _)) = self.streams.first_key_value()
        {
            cx.count(Counter::PipelineOverflows);
            self.close(oldest, cx);
        }
    }

    fn close(&mut self, id: u32, cx: &mut Context) {
        if let Some(mut stream) = self.streams.remove(&id) {
            self.stream_bytes -= stream_bytes(&stream);
            for direction in [ToServer, ToClient] {
                advance(&mut stream, direction, cx, Message::complete);
            }
        }
    }

    fn take_payload(&mut self, direction: Direction, data: &mut &[u8], cx: &mut Context) {
        let Half { frame, block, .. } = &mut self.halves[direction as usize];
        if std::mem::take(&mut frame.awaits_padding) {
            let padding = big_endian(take_up_to(data, 1)) as u64;
            frame.padding = padding.min(frame.remaining - 1);
            frame.remaining -= 1 + frame.padding;
        }
        let mut piece = take_counted(data, &mut frame.remaining);
        take_counted(&mut piece, &mut frame.preamble);
        let frame = *frame;
        if frame.has_fields() {
            let room = cx.limits().header_bytes.saturating_sub(block.len());
            block.extend_from_slice(take_up_to(&mut piece, room as u64));
            cx.skip(Skip::HeaderLimit, piece.len());
        } else if frame.kind == DATA && !piece.is_empty() {
            self.update(frame.stream, direction, cx, |message, outlet, _| {
                if message.head.is_missing() {
                    message.open_strays();
                }
                message.take_body(piece, outlet)
            });
        }
    }

    fn end_payload(&mut self, direction: Direction, cx: &mut Context) {
        let Half { frame, opener, .. } = self.halves[direction as usize];
        let ends_fields = frame.has_fields() && frame.flags & END_HEADERS != 0;
        match frame.kind {
            DATA if frame.flags & END_STREAM != 0 => {
                self.update(frame.stream, direction, cx, |message, outlet, _| {
                    message.close(outlet)
                });
            }
            RESET => self.close(frame.stream, cx),
            _ if ends_fields && opener.kind == HEADERS => {
                self.update(opener.stream, direction, cx, |message, outlet, half| {
                    // An interim response gives way to the next.
                    if direction == ToClient && matches!(message.head.status(), Some(100..200)) {
                        *message = Message::new(message.id, direction, Head::of_frames());
                    }
                    let is_trailer = !message.head.is_missing();
                    half.decode(&mut message.head, outlet.cx);
                    message.note_fields();
                    if opener.flags & END_STREAM != 0 || is_trailer {
                        message.close(outlet);
                    } else {
                        message.open_body(outlet.cx);
                    }
                });
            }
            // A promised request was never sent, but later fields may refer to its own.
            _ if ends_fields => self.halves[direction as usize].decode(&mut Head::of_frames(), cx),
            _ => {}
        }
    }
}

impl Parser for Http2 {
    fn feed(
        &mut self,
        direction: Direction,
        mut data: &[u8],
        cx: &mut Context,
    ) -> Option<Handover> {
        while !data.is_empty() {
            let half = &mut self.halves[direction as usize];
            if half.is_lost {
                cx.skip(Skip::Unparsed, data.len());
                break;
            } else if half.frame.remaining > 0 {
                self.take_payload(direction, &mut data, cx);
            } else {
                take_counted(&mut data, &mut half.frame.padding);
                half.frame = Frame::new(half.header.fill(&mut data)?);
                if matches!(half.frame.kind, HEADERS | PUSH_PROMISE) {
                    half.opener = half.frame;
                }
            }
            if self.halves[direction as usize].frame.remaining == 0 {
                self.end_payload(direction, cx);
            }
        }
        None
    }

    fn skip(&mut self, direction: Direction, length: u64, cx: &mut Context) {
        let half = &mut self.halves[direction as usize];
        let frame = half.frame;
        if half.is_lost {
        } else if frame.kind != DATA || frame.awaits_padding || length > frame.remaining {
            // Later fields may refer to lost ones, and so cannot be trusted.
            half.is_lost = true;
            self.finish(direction, cx);
        } else if length > 0 {
            half.frame.remaining -= length;
            self.update(frame.stream, direction, cx, |message, outlet, _| {
                message.skip_body(length, outlet)
            });
            if length == frame.remaining {
                self.end_payload(direction, cx);
            }
        }
    }

    fn finish(&mut self, direction: Direction, cx: &mut Context) {
        for stream in self.streams.values_mut() {
            advance(stream, direction, cx, Message::complete);
        }
        self.stream_bytes = self.streams.values().map(stream_bytes).sum();
    }

    fn is_within_message(&self, direction: Direction) -> bool {
        let half = &self.halves[direction as usize];
        half.frame.remaining > 0 || half.header.len() > 0
    }

    fn heap_bytes(&self) -> usize {
        let held = |half: &Half| half.block.capacity() + half.table.heap_bytes();
        size_of::<Self>() + self.stream_bytes + self.halves.iter().map(held).sum::<usize>()
    }
}
