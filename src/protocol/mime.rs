//! The files in a MIME entity, decoded as it streams by: a mail, or the body of a form.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use super::Limits;
use super::bytes::{hex_byte, split_once, starts_caseless, take_up_to};
use super::lines::chomp;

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

/// What the current part's header has said.
#[derive(Default)]
struct Part {
    name: Option<Vec<u8>>,
    boundary: Option<Vec<u8>>,
    encoding: Encoding,
    is_message: bool,
}

#[derive(Default)]
pub struct Mime {
    place: Place,
    part: Part,
    /// Outermost first.
    boundaries: Vec<Vec<u8>>,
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

/// The value of `name` in a field such as `attachment; name="a b"`.
pub fn parameter(field: &[u8], name: &str) -> Option<Vec<u8>> {
    let mut rest = field;
    loop {
        let (before, after) = split_once(rest, b'=')?;
        let after = after.trim_ascii_start();
        let (value, length) = match after.strip_prefix(b"\"") {
            Some(quoted) => unquote(quoted),
            None => {
                let bare = split_once(after, b';').map_or(after, |(bare, _)| bare);
                (bare.trim_ascii_end().to_vec(), bare.len())
            }
        };
        let is_separator = |byte: &u8| matches!(byte, b';' | b',' | b' ' | b'\t');
        let key = before.trim_ascii_end().rsplit(is_separator).next()?;
        // RFC 2231 puts a star after the name, for a character set or a value in pieces.
        let key = split_once(key, b'*').map_or(key, |(key, _)| key);
        if key.eq_ignore_ascii_case(name.as_bytes()) {
            return Some(value);
        }
        rest = after.get(length + 1..)?;
    }
}

/// The text up to the closing quote, and how many bytes that took with the quote.
fn unquote(quoted: &[u8]) -> (Vec<u8>, usize) {
    let (mut text, mut rest) = (Vec::new(), quoted);
    loop {
        match rest {
            [] => return (text, quoted.len()),
            [b'"', after @ ..] => return (text, quoted.len() - after.len()),
            [b'\\', byte @ b'"', after @ ..] | [byte, after @ ..] => {
                text.push(*byte);
                rest = after;
            }
        }
    }
}

/// The boundary that a Content-Type gives.
fn boundary(content_type: &[u8]) -> Option<Vec<u8>> {
    let mut boundary = parameter(content_type, "boundary").filter(|text| !text.is_empty())?;
    boundary.truncate(LINE_BYTES / 4);
    starts_caseless(content_type, b"multipart/").then_some(boundary)
}

impl Mime {
    /// For a body whose header was read elsewhere, if that says it has parts.
    pub fn multipart(content_type: &[u8]) -> Option<Self> {
        Some(Self {
            boundaries: vec![boundary(content_type)?],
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
            .chain(boundary);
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
            .filter(|(_, text)| marked.starts_with(text));
        let Some((depth, boundary)) = fitting.max_by_key(|(_, text)| text.len()) else {
            return false;
        };
        let is_last = marked[boundary.len()..].starts_with(b"--");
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
        (self.part, self.held_break) = (Part::default(), b"");
        self.field.clear();
        true
    }

    fn end_field(&mut self, out: Out) {
        if let Some((name, value)) = split_once(&self.field, b':') {
            let (name, value, part) = (name.trim_ascii(), value.trim_ascii(), &mut self.part);
            if name.eq_ignore_ascii_case(b"content-type") {
                part.boundary = boundary(value);
                part.is_message = starts_caseless(value, b"message/rfc822");
                part.name = part.name.take().or_else(|| parameter(value, "name"));
            } else if name.eq_ignore_ascii_case(b"content-disposition") {
                part.name = parameter(value, "filename").or(part.name.take());
            } else if name.eq_ignore_ascii_case(b"content-transfer-encoding") {
                part.encoding = match value {
                    _ if self.is_form => Encoding::Plain,
                    _ if starts_caseless(value, b"base64") => Encoding::Base64,
                    _ if starts_caseless(value, b"quoted-printable") => Encoding::QuotedPrintable,
                    _ => Encoding::Plain,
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
        if let Some(boundary) = self.part.boundary.take() {
            if self.boundaries.len() < limits.mime_depth {
                return self.boundaries.push(boundary);
            }
            out(Found::TooDeep);
            self.part.name.get_or_insert_default();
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
                unescape(text, &mut self.decoded);
            }
        }
        out(Found::Data(&self.decoded));
    }
}

fn unescape(mut text: &[u8], out: &mut Vec<u8>) {
    while let Some((plain, rest)) = split_once(text, b'=') {
        out.extend_from_slice(plain);
        let byte = hex_byte(rest);
        out.push(byte.unwrap_or(b'='));
        text = &rest[if byte.is_some() { 2 } else { 0 }..];
    }
    out.extend_from_slice(text);
}

/// As RFC 2045 has it: bytes outside the alphabet are passed over, and data may follow padding.
#[derive(Default)]
struct Base64 {
    bits: u32,
    digits: usize,
}

impl Base64 {
    const VALUES: [u8; 256] = {
        let alphabet = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
        let (mut values, mut value) = ([u8::MAX; 256], 0);
        while value < alphabet.len() {
            values[alphabet[value] as usize] = value as u8;
            value += 1;
        }
        values
    };

    fn decode(&mut self, text: &[u8], out: &mut Vec<u8>) {
        // Nearly every line is whole groups of digits.
        let (length, (groups, rest)) = (out.len(), text.split_at(text.len() / 4 * 4));
        if self.digits == 0 && STANDARD_NO_PAD.decode_vec(groups, out).is_ok() {
            return self.decode_bytewise(rest, out);
        }
        out.truncate(length);
        self.decode_bytewise(text, out);
    }

    fn decode_bytewise(&mut self, text: &[u8], out: &mut Vec<u8>) {
        for &byte in text {
            let value = Self::VALUES[usize::from(byte)];
            if value != u8::MAX {
                self.bits = self.bits << 6 | u32::from(value);
                self.digits += 1;
                if self.digits == 4 {
                    out.extend_from_slice(&std::mem::take(self).bits.to_be_bytes()[1..]);
                }
            } else if byte == b'=' {
                self.flush(out);
            }
        }
    }

    fn flush(&mut self, out: &mut Vec<u8>) {
        let Self { bits, digits } = std::mem::take(self);
        out.extend_from_slice(&(bits << (24 - 6 * digits)).to_be_bytes()[1..digits.max(1)]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn base64_by_groups_is_the_same_as_byte_by_byte() {
        let mut rng = fastrand::Rng::with_seed(9);
        let [mut quick, mut plain] = [(); 2].map(|()| (Base64::default(), Vec::new()));
        for _ in 0..2000 {
            let mut line = Vec::from_iter((0..rng.usize(..40)).map(|_| rng.alphanumeric() as u8));
            if rng.bool() {
                line.insert(rng.usize(..=line.len()), b"= *"[rng.usize(..3)]);
            }
            quick.0.decode(&line, &mut quick.1);
            plain.0.decode_bytewise(&line, &mut plain.1);
        }
        assert!(quick.1 == plain.1 && quick.1.len() > 20_000);
    }
}
