//! The files in a MIME entity, decoded as it streams by: a mail, or the body of a form.

mod encodings;
mod fields;

use super::Limits;
use super::bytes::{contains_caseless, split_once, starts_caseless, take_up_to};
use super::lines::chomp;
use encodings::{Base64, unescape};
use fields::{is_of_type, parameter};

/// Longer lines are read in pieces of this size. No boundary is as long.
const LINE_BYTES: usize = 4096;

pub enum Found<'a> {
    /// A field of the outermost header, unfolded.
    Field(&'a [u8], &'a [u8]),
    /// A file starts, with this name.
    Open(&'a [u8]),
    Data(&'a [u8]),
    Close,
    /// So many bytes of a field were past the limit.
    Excess(usize),
    /// The parts within this one are nested past the limit, and are taken as one file.
    TooDeep,
}

type Out<'a> = &'a mut dyn FnMut(Found);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Place {
    #[default]
    Header,
    File,
    /// Between parts, or in one that is no file.
    Elsewhere,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Encoding {
    #[default]
    Plain,
    Base64,
    QuotedPrintable,
}

struct Boundary {
    text: Vec<u8>,
    /// Its parts are mails, unless they say otherwise.
    is_digest: bool,
}

/// What the current part's header has said.
#[derive(Default)]
struct Part {
    name: Option<Vec<u8>>,
    boundary: Option<Boundary>,
    is_multipart: bool,
    encoding: Encoding,
    is_message: bool,
}

#[derive(Default)]
pub struct Mime {
    place: Place,
    part: Part,
    /// Outermost first.
    boundaries: Vec<Boundary>,
    line: Vec<u8>,
    /// `line` continues a piece that was read already.
    is_mid_line: bool,
    is_inner: bool,
    /// Web servers undo no transfer encoding.
    is_form: bool,
    /// The field being unfolded.
    field: Vec<u8>,
    /// The last line's end, which is the file's unless a boundary follows.
    held_break: &'static [u8],
    base64: Base64,
    decoded: Vec<u8>,
}

impl Boundary {
    fn of(content_type: &[u8]) -> Option<Self> {
        let mut text = parameter(content_type, "boundary").filter(|text| !text.is_empty())?;
        text.truncate(LINE_BYTES / 4);
        let is_digest = is_of_type(content_type, b"multipart/digest");
        Some(Self { text, is_digest })
    }
}

impl Mime {
    /// For a body whose header was read elsewhere, if that says it has parts.
    pub fn multipart(content_type: &[u8]) -> Option<Self> {
        if !starts_caseless(content_type, b"multipart/") {
            return None;
        }
        Some(Self {
            boundaries: vec![Boundary::of(content_type)?],
            place: Place::Elsewhere,
            is_inner: true,
            is_form: true,
            ..Self::default()
        })
    }

    /// Counts each boundary at its longest, so as to take constant time.
    pub fn heap_bytes(&self) -> usize {
        let Part { name, boundary, .. } = &self.part;
        let texts = [&self.line, &self.field, &self.decoded]
            .into_iter()
            .chain(name)
            .chain(boundary.as_ref().map(|it| &it.text));
        texts.map(Vec::capacity).sum::<usize>() + self.boundaries.len() * LINE_BYTES / 4
    }

    pub fn feed(&mut self, mut data: &[u8], limits: &Limits, out: Out) {
        let mut line = std::mem::take(&mut self.line);
        while !data.is_empty() {
            let room = (LINE_BYTES - line.len()).min(data.len());
            let end = memchr::memchr(b'\n', &data[..room]);
            let piece = take_up_to(&mut data, end.map_or(room, |end| end + 1) as u64);
            if end.is_some() && line.is_empty() {
                self.read(piece, limits, out);
                continue;
            }
            line.extend_from_slice(piece);
            let whole = match line[..] {
                [.., b'\n'] => line.len(),
                _ if line.len() < LINE_BYTES => break,
                // A line break or an escape must not be torn apart.
                [.., b'=', _] => line.len() - 2,
                [.., b'=' | b'\r'] => line.len() - 1,
                _ => line.len(),
            };
            self.read(&line[..whole], limits, out);
            line.drain(..whole);
        }
        self.line = line;
    }

    /// Reads the line in hand although it has not ended, for a hole or an end comes next.
    pub fn flush(&mut self, limits: &Limits, out: Out) {
        let line = std::mem::take(&mut self.line);
        if !line.is_empty() {
            self.read(&line, limits, out);
        }
        self.end_field(out);
        self.decoded.clear();
        self.base64.flush(&mut self.decoded);
        if self.place == Place::File {
            out(Found::Data(&self.decoded));
        }
    }

    fn read(&mut self, line: &[u8], limits: &Limits, out: Out) {
        let has_ended = line.ends_with(b"\n");
        let is_start = !std::mem::replace(&mut self.is_mid_line, !has_ended);
        let text = if has_ended { chomp(line) } else { line };
        if is_start && self.take_delimiter(text, out) {
            return;
        }
        match self.place {
            Place::Header if is_start && text.is_empty() => self.end_header(limits, out),
            Place::Header => {
                if is_start && !matches!(text, [b' ' | b'\t', ..]) {
                    self.end_field(out);
                }
                let kept = text
                    .len()
                    .min(limits.header_bytes.saturating_sub(self.field.len()));
                self.field.extend_from_slice(&text[..kept]);
                if kept < text.len() {
                    out(Found::Excess(text.len() - kept));
                }
            }
            Place::File => self.decode(text, &b"\r\n"[2 - (line.len() - text.len())..], out),
            Place::Elsewhere => {}
        }
    }

    fn take_delimiter(&mut self, line: &[u8], out: Out) -> bool {
        let Some(marked) = line.strip_prefix(b"--") else {
            return false;
        };
        // One boundary may be the start of another.
        let fitting = self
            .boundaries
            .iter()
            .enumerate()
            .filter(|(_, it)| marked.starts_with(&it.text));
        let Some((depth, boundary)) = fitting.max_by_key(|(_, it)| it.text.len()) else {
            return false;
        };
        let is_last = marked[boundary.text.len()..].starts_with(b"--");
        self.part = Part {
            is_message: boundary.is_digest,
            ..Part::default()
        };
        if self.place == Place::File {
            self.decoded.clear();
            self.base64.flush(&mut self.decoded);
            out(Found::Data(&self.decoded));
            out(Found::Close);
        }
        // The boundary stays in force after its last use, as some readers go on.
        self.boundaries.truncate(depth + 1);
        self.place = if is_last {
            Place::Elsewhere
        } else {
            Place::Header
        };
        self.held_break = b"";
        self.field.clear();
        true
    }

    fn end_field(&mut self, out: Out) {
        if let Some((name, value)) = split_once(&self.field, b':') {
            let (name, value, part) = (name.trim_ascii(), value.trim_ascii(), &mut self.part);
            // Readers differ on which of two like fields counts, so a later one cannot take back a
            // boundary, a name or an encoding.
            if name.eq_ignore_ascii_case(b"content-type") {
                part.boundary = Boundary::of(value).or(part.boundary.take());
                part.is_multipart |= is_of_type(value, b"multipart/");
                part.is_message = starts_caseless(value, b"message/rfc822");
                part.name = part.name.take().or_else(|| parameter(value, "name"));
            } else if name.eq_ignore_ascii_case(b"content-disposition") {
                part.name = parameter(value, "filename").or(part.name.take());
            } else if name.eq_ignore_ascii_case(b"content-transfer-encoding") {
                part.encoding = match value {
                    _ if self.is_form => Encoding::Plain,
                    _ if contains_caseless(value, b"base64") => Encoding::Base64,
                    _ if contains_caseless(value, b"quoted-") => Encoding::QuotedPrintable,
                    _ => part.encoding,
                };
            }
            if !self.is_inner {
                out(Found::Field(name, value));
            }
        }
        self.field.clear();
    }

    fn end_header(&mut self, limits: &Limits, out: Out) {
        self.end_field(out);
        self.is_inner = true;
        self.place = Place::Elsewhere;
        // A part that is no file has nothing to lose by being taken to have parts.
        let has_parts = self.part.is_multipart || self.part.name.is_none();
        if let Some(boundary) = self.part.boundary.take().filter(|_| has_parts) {
            // If it has a name, it is a file up to its first boundary, which may never come.
            self.part.is_message = false;
            if self.boundaries.len() < limits.mime_depth {
                self.boundaries.push(boundary);
            } else {
                out(Found::TooDeep);
                self.part.name.get_or_insert_default();
            }
        }
        if self.part.is_message && self.part.encoding == Encoding::Plain {
            (self.place, self.part) = (Place::Header, Part::default());
        } else if let Some(name) = self.part.name.take() {
            self.place = Place::File;
            out(Found::Open(&name));
        }
    }

    fn decode(&mut self, mut text: &[u8], line_break: &'static [u8], out: Out) {
        self.decoded.clear();
        self.decoded
            .extend_from_slice(std::mem::replace(&mut self.held_break, line_break));
        match self.part.encoding {
            Encoding::Plain => self.decoded.extend_from_slice(text),
            Encoding::Base64 => {
                self.held_break = b"";
                self.base64.decode(text, &mut self.decoded);
            }
            Encoding::QuotedPrintable => {
                if let Some(joined) = text.trim_ascii_end().strip_suffix(b"=") {
                    (text, self.held_break) = (joined, b"");
                }
                unescape(text, b'=', &mut self.decoded);
            }
        }
        out(Found::Data(&self.decoded));
    }
}
