//! One direction of an HTTP connection, cut into messages.

use super::framing::{self, Expect};
use super::head::is_space;
use super::message::{Message, Outlet};
use crate::protocol::bytes::{take_counted, take_up_to};
use crate::protocol::lines::{Lines, chomp};
use crate::protocol::{Direction, Skip};

/// What the reader leaves to the connection, which knows both directions.
pub enum Step<'a> {
    /// A message starts with this line.
    Start(&'a [u8]),
    /// These bytes are neither a first line nor within a message.
    Stray(&'a [u8]),
    /// These bytes lie behind a hole, and then this first line, unless it is empty.
    Remnant(&'a [u8], &'a [u8]),
    EndOfFields,
}

#[derive(Default)]
pub struct Reader {
    pub expect: Expect,
    /// The latest message, whole or not.
    pub message: Option<Message>,
    /// Bytes have followed it that start no other.
    pub has_strays: bool,
}

impl Reader {
    /// Reads a line, or a run of body bytes, from the front of `data`.
    pub fn step<'a, 'd: 'a>(
        &mut self,
        direction: Direction,
        data: &mut &'d [u8],
        lines: &'a mut Lines,
        outlet: &mut Outlet,
    ) -> Option<Step<'a>> {
        let body = match &mut self.expect {
            Expect::Sized(remaining) | Expect::Chunk(remaining) => take_counted(data, remaining),
            Expect::UntilClose => take_up_to(data, u64::MAX),
            _ => {
                let line = lines.next(data, outlet.cx)?;
                return self.line(direction, line, outlet);
            }
        };
        self.message.as_mut()?.take_body(body, outlet);
        self.settle(outlet);
        None
    }

    pub fn open_message(&mut self) -> Option<&mut Message> {
        self.message.as_mut().filter(|it| !it.is_closed())
    }

    pub fn is_unreported(&self) -> bool {
        self.message.as_ref().is_some_and(Message::has_news)
    }

    pub fn begin_body(&mut self, body: Expect, outlet: &mut Outlet) {
        self.expect = body;
        if let Some(message) = &mut self.message {
            message.note_fields();
            if body != Expect::Sized(0) {
                message.open_body(outlet.cx);
            }
        }
        self.settle(outlet);
    }

    /// Moves on if the body or chunk has come whole.
    fn settle(&mut self, outlet: &mut Outlet) {
        match self.expect {
            Expect::Sized(0) => self.end_message(outlet),
            Expect::Chunk(0) => self.expect = Expect::ChunkEnd,
            _ => {}
        }
    }

    pub fn end_message(&mut self, outlet: &mut Outlet) {
        self.expect = Expect::FirstLine;
        if let Some(message) = &mut self.message {
            message.close(outlet);
        }
    }

    pub fn line<'a>(
        &mut self,
        direction: Direction,
        line: &'a [u8],
        outlet: &mut Outlet,
    ) -> Option<Step<'a>> {
        let is_blank = line.iter().all(is_space);
        match self.expect {
            Expect::FirstLine if is_blank && self.has_strays => return Some(Step::Stray(line)),
            Expect::FirstLine | Expect::FieldsOrNothing | Expect::ChunkSize if is_blank => {}
            Expect::FirstLine | Expect::FieldsOrNothing
                if framing::is_first_line(line, direction) =>
            {
                return Some(Step::Start(line));
            }
            Expect::FirstLine if self.has_strays || !framing::has_prefix(line, direction) => {
                return Some(Step::Stray(line));
            }
            Expect::FirstLine | Expect::Resumption => {
                let start = framing::find_first_line(line, direction);
                let (before, first) = line.split_at(start.unwrap_or(line.len()));
                outlet.cx.skip(Skip::Unparsed, before.len());
                return Some(match self.expect {
                    Expect::Resumption => Step::Remnant(before, first),
                    _ => Step::Start(first),
                });
            }
            Expect::FieldsOrNothing | Expect::Fields => {
                self.expect = Expect::Fields;
                self.field(line, outlet);
                return chomp(line).is_empty().then_some(Step::EndOfFields);
            }
            Expect::Trailers if chomp(line).is_empty() => self.end_message(outlet),
            Expect::Trailers if framing::find_first_line(line, direction) == Some(0) => {
                return Some(Step::Start(line));
            }
            Expect::Trailers => {
                // The head is inspected as it came too, even if its trailers share its packet.
                self.message.as_mut()?.report(outlet);
                self.field(line, outlet);
            }
            Expect::ChunkSize => match framing::chunk_size(line) {
                Some((size, junk)) => {
                    outlet.cx.skip(Skip::Unparsed, junk);
                    self.expect = match size {
                        0 => Expect::Trailers,
                        _ => Expect::Chunk(size),
                    };
                }
                // The body is not in chunks after all.
                None => {
                    self.message.as_mut()?.take_body(line, outlet);
                    match direction {
                        Direction::ToServer => self.end_message(outlet),
                        Direction::ToClient => self.expect = Expect::UntilClose,
                    }
                }
            },
            Expect::ChunkEnd => {
                outlet.cx.skip(Skip::Unparsed, line.trim_ascii().len());
                self.expect = Expect::ChunkSize;
            }
            Expect::Sized(_) | Expect::Chunk(_) | Expect::UntilClose | Expect::Tunnel => {}
        }
        None
    }

    fn field(&mut self, line: &[u8], outlet: &mut Outlet) {
        let Some(Message {
            head, direction, ..
        }) = &mut self.message
        else {
            return;
        };
        let limit = outlet.cx.limits().header_bytes.min(1 << 30);
        if head.len() + line.len() <= limit {
            head.push(line, *direction);
        } else {
            outlet.cx.skip(Skip::HeaderLimit, line.len());
        }
    }

    /// Reports all that is held back, as at an end, but stays ready for more.
    pub fn flush(&mut self, outlet: &mut Outlet) {
        if let Some(message) = &mut self.message {
            message.complete(outlet);
            message.report(outlet);
        }
    }

    pub fn skip(&mut self, length: u64, outlet: &mut Outlet) {
        let is_within_body = match &mut self.expect {
            Expect::Sized(remaining) | Expect::Chunk(remaining) if *remaining >= length => {
                *remaining -= length;
                true
            }
            expect => *expect == Expect::UntilClose,
        };
        // Where a body's length is not known, it is likelier to go on than to have ended in the hole.
        let may_go_on = matches!(
            self.expect,
            Expect::ChunkSize | Expect::Chunk(_) | Expect::ChunkEnd | Expect::Resumption
        );
        match self.open_message() {
            Some(message) if is_within_body || may_go_on => message.skip_body(length, outlet),
            _ => self.end_message(outlet),
        }
        if is_within_body {
            self.settle(outlet);
        } else {
            self.expect = Expect::Resumption;
        }
    }
}
