//! SMTP: the envelope, the mail behind DATA or BDAT, and the turn to TLS.

use bumpalo::Bump;
use serde_json::{Map, Value};

use super::bytes::{leading_number, starts_caseless, take_counted, take_up_to};
use super::event::{Instances, Progress, Transaction, instance, object, text};
use super::lines::Lines;
use super::mime::{Found, Mime};
use super::window::File;
use super::{BufferSet, Context, Direction, Handover, Parser, Skip};
use crate::flow::Counter;
use crate::signature::Buffer;

const FILE: BufferSet = BufferSet::of(&[Buffer::FileData]);
/// The most bytes of each address or field, and of each list of them, that alerts carry.
const NOTE_BYTES: usize = 4096;
const TLS_HANDSHAKE: u8 = 0x16;

/// Short texts, each ended by a line feed.
#[derive(Default)]
struct Notes(Vec<u8>);

impl Notes {
    fn push(&mut self, note: &[u8]) {
        if self.0.len() < NOTE_BYTES {
            self.0
                .extend_from_slice(&note[..note.len().min(NOTE_BYTES)]);
            self.0.push(b'\n');
        }
    }

    fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.0
            .split_inclusive(|&byte| byte == b'\n')
            .map(<[u8]>::trim_ascii)
    }

    fn first(&self) -> Option<Value> {
        self.iter().next().map(text)
    }

    fn all(&self) -> Option<Value> {
        (!self.0.is_empty()).then(|| self.iter().map(text).collect())
    }
}

#[derive(Default)]
struct Mail {
    id: u64,
    helo: Notes,
    sender: Notes,
    recipients: Notes,
    from: Notes,
    to: Notes,
    cc: Notes,
    attachments: Notes,
    file: File,
}

impl Mail {
    fn take(&mut self, found: Found, cx: &mut Context) {
        match found {
            Found::Field(name, value) => {
                let addresses = value.split(|&byte| byte == b',');
                match &name.to_ascii_lowercase()[..] {
                    b"from" => self.from.push(value),
                    b"to" => addresses.for_each(|address| self.to.push(address)),
                    b"cc" => addresses.for_each(|address| self.cc.push(address)),
                    _ => {}
                }
            }
            Found::Open(name) => {
                self.attachments.push(name);
                self.file = File::named(name);
            }
            Found::Data(mut data) => {
                while self.file.window.fill(&mut data, &cx.limits().attachment) {
                    self.report(false, cx);
                }
                cx.skip(Skip::BodyLimit, data.len());
            }
            Found::Pause => self.report(false, cx),
            Found::Close => {
                self.report(false, cx);
                self.file = File::default();
            }
            Found::Excess(bytes) => cx.skip(Skip::HeaderLimit, bytes),
            Found::TooDeep => cx.count(Counter::MimeDepthParts),
            Found::Ambiguous => cx.count(Counter::AmbiguousMime),
        }
    }

    fn report(&mut self, is_complete: bool, cx: &mut Context) {
        let buffers = if self.file.window.show() {
            FILE
        } else {
            BufferSet::EMPTY
        };
        if is_complete || !buffers.is_empty() {
            let progress = Progress::whole(self.id, Direction::ToServer, buffers);
            cx.report(
                self,
                Progress {
                    is_complete,
                    ..progress
                },
            );
        }
    }

    fn heap_bytes(&self) -> usize {
        let Self {
            helo,
            sender,
            recipients,
            from,
            to,
            cc,
            attachments,
            ..
        } = self;
        let notes = [helo, sender, recipients, from, to, cc, attachments];
        notes.iter().map(|notes| notes.0.capacity()).sum::<usize>() + self.file.heap_bytes()
    }
}

impl Transaction for Mail {
    fn buffer<'a>(&'a self, buffer: Buffer, _: Direction, arena: &'a Bump) -> Instances<'a> {
        match buffer {
            Buffer::FileData => instance(self.file.window.bytes(), arena),
            _ => &[],
        }
    }

    fn describe(&self, record: &mut Map<String, Value>) {
        let envelope = [
            ("helo", self.helo.first()),
            ("mail_from", self.sender.first()),
            ("rcpt_to", self.recipients.all()),
        ];
        let header = [
            ("from", self.from.first()),
            ("to", self.to.all()),
            ("cc", self.cc.all()),
            ("attachment", self.attachments.all()),
        ];
        record.insert("smtp".into(), object(envelope));
        if header.iter().any(|member| member.1.is_some()) {
            record.insert("email".into(), object(header));
        }
    }

    fn offset(&self, _: Buffer, _: Direction) -> u64 {
        self.file.window.start()
    }
}

/// Where in a line of DATA the client is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Dots {
    /// Nothing has followed DATA, which the server may yet refuse.
    Opening,
    LineStart,
    Dot,
    DotReturn,
    Within,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Mode {
    #[default]
    Commands,
    StartingTls,
    Data(Dots),
    Chunk {
        remaining: u64,
        is_last: bool,
    },
}

#[derive(Default)]
pub struct Smtp {
    lines: [Lines; 2],
    mode: Mode,
    mail: Mail,
    mime: Mime,
    /// Commands that wait for their replies.
    unanswered: u32,
    /// Mails that have been taken to begin, and that the server has yet to ask for.
    uninvited: u32,
}

impl Smtp {
    fn command(&mut self, line: &[u8], cx: &mut Context) {
        let argument =
            |verb: &[u8]| starts_caseless(line, verb).then(|| line[verb.len()..].trim_ascii());
        let address = |verb| argument(verb)?.split(|&byte| byte == b' ').next();
        self.unanswered = self.unanswered.saturating_add(1);
        self.mode = Mode::Commands;
        if let Some(name) = argument(b"HELO").or(argument(b"EHLO")) {
            self.mail.helo = Notes::default();
            self.mail.helo.push(name);
        } else if let Some(sender) = address(b"MAIL FROM:") {
            self.end_mail(cx);
            self.mail.sender.push(sender);
        } else if let Some(recipient) = address(b"RCPT TO:") {
            self.mail.recipients.push(recipient);
        } else if argument(b"DATA").is_some() {
            self.mode = Mode::Data(Dots::Opening);
            self.uninvited = self.uninvited.saturating_add(1);
        } else if let Some(rest) = argument(b"BDAT") {
            let remaining = leading_number(rest, 10).unwrap_or(0);
            let is_last = rest
                .last_chunk::<4>()
                .is_some_and(|end| end.eq_ignore_ascii_case(b"LAST"));
            self.mode = Mode::Chunk { remaining, is_last };
            self.chunk(&mut &[][..], cx);
        } else if argument(b"STARTTLS").is_some() {
            self.mode = Mode::StartingTls;
        } else if argument(b"RSET").is_some() {
            self.end_mail(cx);
        }
    }

    /// Whether the reply starts TLS.
    fn reply(&mut self, line: &[u8]) -> bool {
        let is_greeting = line.starts_with(b"220") && self.mode != Mode::StartingTls;
        if is_greeting || line.get(3) == Some(&b'-') {
            return false;
        }
        self.unanswered = self.unanswered.saturating_sub(1);
        let is_refusal = self.unanswered == 0 && matches!(line, [b'4' | b'5', ..]);
        match self.mode {
            Mode::StartingTls if is_refusal => self.mode = Mode::Commands,
            Mode::Data(Dots::Opening) if is_refusal => {
                (self.mode, self.uninvited) = (Mode::Commands, 0)
            }
            _ if line.starts_with(b"354") => self.invite(),
            _ => {}
        }
        line.starts_with(b"220")
    }

    /// The server asks for a mail, whatever its command looked like and however replies were counted.
    fn invite(&mut self) {
        if let (Mode::Data(Dots::Opening), 1) | (Mode::Commands, 0) = (self.mode, self.uninvited) {
            self.mode = Mode::Data(Dots::LineStart);
        }
        self.uninvited = self.uninvited.saturating_sub(1);
    }

    fn content(&mut self, data: &[u8], cx: &mut Context) {
        if cx.wants(FILE) {
            let limits = *cx.limits();
            self.mime
                .feed(data, &limits, &mut |found| self.mail.take(found, cx));
        }
    }

    fn flush(&mut self, cx: &mut Context) {
        let limits = *cx.limits();
        self.mime
            .flush(&limits, &mut |found| self.mail.take(found, cx));
    }

    fn chunk(&mut self, data: &mut &[u8], cx: &mut Context) {
        let Mode::Chunk { remaining, is_last } = &mut self.mode else {
            return;
        };
        let piece = take_counted(data, remaining);
        let (has_ended, is_last) = (*remaining == 0, *is_last);
        self.content(piece, cx);
        if has_ended {
            self.mode = Mode::Commands;
            if is_last {
                self.end_mail(cx);
            }
        }
    }

    /// Takes one step through DATA, in which a dot that starts a line is not the mail's.
    fn data(&mut self, dots: Dots, data: &mut &[u8], cx: &mut Context) {
        let next = match (dots, data[0]) {
            (Dots::Opening | Dots::LineStart, b'.') => Mode::Data(Dots::Dot),
            (Dots::Dot, b'\r') => Mode::Data(Dots::DotReturn),
            (Dots::Dot | Dots::DotReturn, b'\n') => {
                self.unanswered = self.unanswered.saturating_add(1);
                self.end_mail(cx);
                Mode::Commands
            }
            _ => {
                if dots == Dots::DotReturn {
                    self.content(b"\r", cx);
                }
                let end = memchr::memchr(b'\n', data);
                self.content(
                    take_up_to(data, end.map_or(u64::MAX, |end| end as u64 + 1)),
                    cx,
                );
                self.mode = Mode::Data(end.map_or(Dots::Within, |_| Dots::LineStart));
                return;
            }
        };
        (self.mode, *data) = (next, &data[1..]);
    }

    fn end_mail(&mut self, cx: &mut Context) {
        self.flush(cx);
        let has_begun = !self.mail.sender.0.is_empty() || !self.mail.attachments.0.is_empty();
        if has_begun {
            self.mail.report(true, cx);
        }
        self.mime = Mime::default();
        self.mail = Mail {
            id: self.mail.id + u64::from(has_begun),
            helo: std::mem::take(&mut self.mail.helo),
            ..Mail::default()
        };
    }
}

impl Parser for Smtp {
    fn feed(
        &mut self,
        direction: Direction,
        mut data: &[u8],
        cx: &mut Context,
    ) -> Option<Handover> {
        let mut lines = std::mem::take(&mut self.lines[direction as usize]);
        while !data.is_empty() {
            match self.mode {
                _ if direction == Direction::ToClient => {
                    if lines
                        .next(&mut data, cx)
                        .is_some_and(|line| self.reply(line))
                    {
                        return Some(Handover::with(direction, data));
                    }
                }
                // The server's consent may not have been seen.
                Mode::StartingTls if data[0] == TLS_HANDSHAKE && lines.partial().is_empty() => {
                    return Some(Handover::with(direction, data));
                }
                Mode::Commands | Mode::StartingTls => {
                    if let Some(line) = lines.next(&mut data, cx) {
                        self.command(line, cx);
                    }
                }
                Mode::Data(dots) => self.data(dots, &mut data, cx),
                Mode::Chunk { .. } => self.chunk(&mut data, cx),
            }
        }
        self.lines[direction as usize] = lines;
        None
    }

    fn skip(&mut self, direction: Direction, length: u64, cx: &mut Context) {
        self.lines[direction as usize] = Lines::default();
        self.unanswered = 0;
        if direction == Direction::ToServer {
            self.finish(direction, cx);
            self.mail.file.window.skip(length);
            match &mut self.mode {
                Mode::Chunk { remaining, .. } => *remaining = remaining.saturating_sub(length),
                Mode::Data(dots) => *dots = Dots::Within,
                _ => {}
            }
        }
    }

    fn finish(&mut self, direction: Direction, cx: &mut Context) {
        if direction == Direction::ToServer {
            self.flush(cx);
            self.mail.report(false, cx);
        }
    }

    fn is_within_message(&self, direction: Direction) -> bool {
        let is_in_mail = !matches!(
            self.mode,
            Mode::Commands | Mode::StartingTls | Mode::Data(Dots::Opening)
        );
        is_in_mail && direction == Direction::ToServer
            || !self.lines[direction as usize].partial().is_empty()
    }

    fn heap_bytes(&self) -> usize {
        let lines: usize = self.lines.iter().map(Lines::heap_bytes).sum();
        size_of::<Self>() + lines + self.mail.heap_bytes() + self.mime.heap_bytes()
    }
}
