//! HTTP/0.9 to 1.1: pairs the responses of a connection with its requests.
//!
//! No input is an error. Bytes that fit nowhere are taken as more of the last body, and after a
//! hole reading resumes at the next first line. What lies before that is taken as a body too.

mod codec;
mod coding;
mod frames;
mod framing;
mod gzip;
mod head;
mod hpack;
mod message;
mod reader;
mod uri;
mod view;

use std::collections::VecDeque;
use std::mem;

use super::Direction::{self, ToClient, ToServer};
use super::bytes::contains_caseless;
use super::lines::Lines;
use super::{Context, Handover, Parser, Skip};
use crate::flow::Counter;
pub use frames::Http2;
use framing::Expect;
use head::Head;
use message::{Message, Outlet};
use reader::{Reader, Step};

/// The heads of earlier requests whose responses have not ended, with their ids.
#[derive(Default)]
struct Waiting {
    heads: VecDeque<(u64, Head)>,
    bytes: usize,
}

impl Waiting {
    fn push(&mut self, request: Message, cx: &mut Context) {
        self.bytes += request.head.heap_bytes();
        self.heads.push_back((request.id, request.head));
        let limits = *cx.limits();
        while self.heads.len() > limits.pipelined_requests || self.bytes / 8 > limits.header_bytes {
            cx.count(Counter::PipelineOverflows);
            self.pop();
        }
    }

    fn pop(&mut self) {
        self.bytes -= self
            .heads
            .pop_front()
            .map_or(0, |(_, head)| head.heap_bytes());
    }

    fn forget_before(&mut self, id: u64) {
        while self.heads.front().is_some_and(|oldest| oldest.0 < id) {
            self.pop();
        }
    }
}

#[derive(Default)]
pub struct Http {
    /// All three are indexed by `Direction`.
    readers: [Reader; 2],
    lines: [Lines; 2],
    next_ids: [u64; 2],
    waiting: Waiting,
    /// What the client sent behind CONNECT before the answer came.
    early: Vec<u8>,
    is_tunnel: bool,
}

impl Http {
    /// A direction's reader, and the outlet for its current message.
    fn reader<'a, 'c>(
        &'a mut self,
        direction: Direction,
        cx: &'a mut Context<'c>,
    ) -> (&'a mut Reader, Outlet<'a, 'c>) {
        let [requests, responses] = &mut self.readers;
        let (own, other) = match direction {
            ToServer => (requests, responses),
            ToClient => (responses, requests),
        };
        let latest = other
            .message
            .as_ref()
            .map(|message| (message.id, &message.head));
        let oldest = self.waiting.heads.front().map(|(id, head)| (*id, head));
        let id = own.message.as_ref().map(|message| message.id);
        let peer = latest
            .into_iter()
            .chain(oldest)
            .find(|peer| Some(peer.0) == id);
        (
            own,
            Outlet {
                cx,
                peer: peer.map(|peer| peer.1),
            },
        )
    }

    fn read(&mut self, direction: Direction, data: &mut &[u8], cx: &mut Context) {
        let mut lines = mem::take(&mut self.lines[direction as usize]);
        while !data.is_empty() && !self.is_tunnel {
            let (reader, mut outlet) = self.reader(direction, cx);
            if reader.expect == Expect::Tunnel {
                self.early.extend_from_slice(mem::take(data));
                self.is_tunnel = self.early.len() > cx.limits().unrecognised_bytes;
            } else if let Some(step) = reader.step(direction, data, &mut lines, &mut outlet) {
                self.follow(step, direction, cx);
            }
        }
        self.lines[direction as usize] = lines;
        // Stray bytes that come with the end of a message are shown with it.
        let reader = &self.readers[direction as usize];
        if reader.expect == Expect::FirstLine && reader.is_unreported() {
            self.end_turn(direction, cx);
        }
        self.report(direction, cx);
    }

    fn report(&mut self, direction: Direction, cx: &mut Context) {
        let (reader, mut outlet) = self.reader(direction, cx);
        if let Some(message) = &mut reader.message {
            message.report(&mut outlet);
        }
    }

    fn flush(&mut self, direction: Direction, cx: &mut Context) {
        let (reader, mut outlet) = self.reader(direction, cx);
        reader.flush(&mut outlet);
    }

    fn follow(&mut self, step: Step, direction: Direction, cx: &mut Context) {
        match (step, direction) {
            (Step::Start(line), _) => self.start(line, direction, cx),
            (Step::Stray(bytes), _) => self.stray(bytes, direction, cx),
            (Step::Remnant(bytes, line), _) => {
                self.remnant(bytes, direction, cx);
                if !line.is_empty() {
                    self.start(line, direction, cx);
                }
            }
            (Step::EndOfFields, ToServer) => self.end_request_fields(cx),
            (Step::EndOfFields, ToClient) => self.end_response_fields(cx),
        }
    }

    fn start(&mut self, line: &[u8], direction: Direction, cx: &mut Context) {
        self.flush(direction, cx);
        let [next_request, next_response] = self.next_ids;
        let reader = &mut self.readers[direction as usize];
        let id = match direction {
            ToServer => next_request.max(next_response),
            // Responses may have been lost, so the latest request is the best guess.
            // A remnant may have taken its id, and been the end of an earlier response.
            ToClient if reader.expect == Expect::Resumption => {
                let remnant = reader.open_message().filter(|it| it.head.len() == 0);
                (remnant.map_or(next_response, |it| it.id)).max(next_request.saturating_sub(1))
            }
            ToClient => next_response,
        };
        self.next_ids[direction as usize] = id + 1;
        let message = Message::new(id, direction, Head::new(line, direction));
        let is_simple = direction == ToServer && message.head.request_parts()[2].is_empty();
        reader.expect = if is_simple {
            Expect::FieldsOrNothing
        } else {
            Expect::Fields
        };
        reader.has_strays = false;
        let previous = reader.message.replace(message);
        if direction == ToClient {
            return self.waiting.forget_before(id);
        }
        let is_answering = self.readers[ToClient as usize].expect != Expect::FirstLine;
        let first_open = next_response.saturating_sub(is_answering.into());
        self.waiting.forget_before(first_open);
        if let Some(request) = previous.filter(|request| request.id >= first_open) {
            self.waiting.push(request, cx);
        }
    }

    fn stray(&mut self, bytes: &[u8], direction: Direction, cx: &mut Context) {
        let [next_request, next_response] = self.next_ids;
        let is_unanswered = next_request > next_response;
        match direction {
            // Whatever opens the client's turn is a request, however odd.
            ToServer
                if !is_unanswered && !self.readers[ToServer as usize].is_unreported()
                    || next_request == 0 =>
            {
                return self.start(bytes, direction, cx);
            }
            // An answer without a head, as in HTTP/0.9.
            ToClient if is_unanswered || next_response == 0 => {
                self.start(b"", direction, cx);
                self.readers[ToClient as usize].expect = Expect::FirstLine;
            }
            _ => {}
        }
        let (reader, mut outlet) = self.reader(direction, cx);
        let is_first = !mem::replace(&mut reader.has_strays, true);
        if let Some(message) = &mut reader.message {
            if is_first {
                message.open_strays();
            }
            message.take_body(bytes, &mut outlet);
        }
    }

    fn remnant(&mut self, bytes: &[u8], direction: Direction, cx: &mut Context) {
        let side = direction as usize;
        // Most of what a server sends is bodies. A client's bytes are as likely the rest of a head.
        if direction == ToClient && !bytes.is_empty() && self.readers[side].open_message().is_none()
        {
            self.start(b"", direction, cx);
            self.readers[side].expect = Expect::Resumption;
        }
        let (reader, mut outlet) = self.reader(direction, cx);
        if let Some(message) = reader.open_message() {
            message.take_remnant(bytes, &mut outlet);
        }
    }

    fn end_request_fields(&mut self, cx: &mut Context) {
        let (reader, mut outlet) = self.reader(ToServer, cx);
        let Some(request) = &mut reader.message else {
            return;
        };
        let is_connect = framing::is_connect(&request.head);
        let body = framing::declared_body(&request.head).filter(|_| !is_connect);
        reader.begin_body(body.unwrap_or(Expect::Sized(0)), &mut outlet);
        if is_connect {
            reader.expect = Expect::Tunnel;
        }
    }

    fn end_response_fields(&mut self, cx: &mut Context) {
        let (reader, mut outlet) = self.reader(ToClient, cx);
        let Some(response) = &mut reader.message else {
            return;
        };
        let (id, status) = (response.id, response.head.status());
        let is_tunnel = framing::opens_tunnel(&response.head, outlet.peer);
        let body = if is_tunnel {
            Expect::Sized(0)
        } else {
            framing::response_body(&response.head, outlet.peer)
        };
        reader.begin_body(body, &mut outlet);
        self.is_tunnel = is_tunnel;
        if matches!(status, Some(100 | 102..200)) {
            // The final response is still to come.
            self.next_ids[ToClient as usize] = id;
        } else if !is_tunnel && self.next_ids[ToServer as usize] == id + 1 {
            self.release_request(status, cx);
        }
    }

    /// The latest request has its answer, which it may have been waiting for.
    fn release_request(&mut self, status: Option<u64>, cx: &mut Context) {
        let (reader, mut outlet) = self.reader(ToServer, cx);
        let awaits_consent = reader.message.as_ref().is_some_and(|request| {
            request.length == 0
                && request
                    .head
                    .raw_values("expect")
                    .any(|value| contains_caseless(value, b"100-continue"))
        });
        if reader.expect == Expect::Tunnel {
            reader.expect = Expect::FirstLine;
            let early = mem::take(&mut self.early);
            self.read(ToServer, &mut &early[..], cx);
        } else if awaits_consent && matches!(status, Some(400..500)) {
            reader.end_message(&mut outlet);
            self.report(ToServer, cx);
        }
    }

    /// Takes the line in hand as it is.
    fn end_line(&mut self, direction: Direction, cx: &mut Context) {
        let line = self.lines[direction as usize].take_partial();
        let (reader, mut outlet) = self.reader(direction, cx);
        if !line.is_empty()
            && let Some(step) = reader.line(direction, &line, &mut outlet)
        {
            self.follow(step, direction, cx);
        }
    }

    /// Takes it that the stray bytes in this direction have all come.
    fn end_turn(&mut self, direction: Direction, cx: &mut Context) {
        let side = direction as usize;
        if self.readers[side].expect == Expect::FirstLine
            && !framing::may_become_first_line(self.lines[side].partial(), direction)
        {
            self.end_line(direction, cx);
        }
        // Also for a request that has just been ended: the peer's next packet must change nothing.
        if self.readers[side].expect == Expect::FieldsOrNothing
            && self.lines[side].partial().is_empty()
        {
            self.readers[side].expect = Expect::FirstLine;
        }
        if self.readers[side].expect == Expect::FirstLine {
            self.flush(direction, cx);
        }
    }
}

impl Parser for Http {
    fn feed(
        &mut self,
        direction: Direction,
        mut data: &[u8],
        cx: &mut Context,
    ) -> Option<Handover> {
        self.end_turn(direction.opposite(), cx);
        self.read(direction, &mut data, cx);
        self.is_tunnel.then(|| {
            let mut handover = Handover::with(direction, data);
            let [to_server, _] = &mut handover.unread;
            let held = [self.lines[ToServer as usize].partial(), &self.early].concat();
            to_server.splice(..0, held);
            handover
        })
    }

    fn skip(&mut self, direction: Direction, length: u64, cx: &mut Context) {
        self.end_line(direction, cx);
        if direction == ToServer {
            cx.skip(Skip::Unparsed, mem::take(&mut self.early).len());
        }
        let (reader, mut outlet) = self.reader(direction, cx);
        reader.skip(length, &mut outlet);
        self.report(direction, cx);
    }

    fn finish(&mut self, direction: Direction, cx: &mut Context) {
        if self.readers[direction as usize].expect == Expect::Tunnel && !self.early.is_empty() {
            self.release_request(None, cx);
        }
        self.end_line(direction, cx);
        self.flush(direction, cx);
    }

    fn is_within_message(&self, direction: Direction) -> bool {
        let (reader, lines) = (
            &self.readers[direction as usize],
            &self.lines[direction as usize],
        );
        reader.expect != Expect::FirstLine || reader.has_strays || !lines.partial().is_empty()
    }

    fn heap_bytes(&self) -> usize {
        let messages = self.readers.iter().flat_map(|reader| &reader.message);
        size_of::<Self>()
            + messages.map(Message::heap_bytes).sum::<usize>()
            + self.lines.iter().map(Lines::heap_bytes).sum::<usize>()
            + self.waiting.heads.capacity() * size_of::<(u64, Head)>()
            + self.waiting.bytes
            + self.early.capacity()
    }
}
