//! The files in a MIME entity, decoded as it streams by: a mail, or the body of a form.
//!
//! Readers differ on where the parts of an odd entity lie, so it is *ambiguous* from the first oddity
//! on. Any line that begins with two dashes may then start a part, and a file ends only with the next.

mod boundary;
mod encodings;
mod fields;
mod part;

use super::Limits;
use super::bytes::{split_once, starts_caseless, take_up_to};
use super::lines::chomp;
use super::window::EARLY_SHOWINGS;
use boundary::Boundary;
use encodings::{Decoder, Encoding};
use part::Part;

/// Longer lines are read in pieces of this size. No boundary is as long.
const LINE_BYTES: usize = 4096;

pub enum Found<'a> {
    /// A field of the outermost header, unfolded.
    Field(&'a [u8], &'a [u8]),
    /// A file starts, with this name.
    Open(&'a [u8]),
    Data(&'a [u8]),
    /// For some readers the file ends here.
    Pause,
    Close,
    /// So many bytes of a field were past the limit.
    Excess(usize),
    /// The parts within this one are nested past the limit, and are taken as one file.
    TooDeep,
    /// Comes once at most.
    Ambiguous,
}

type Out<'a> = &'a mut dyn FnMut(Found);

#[derive(Default)]
pub struct Mime {
    /// What the current part's header has said.
    part: Part,
    is_past_header: bool,
    /// Of the file that is open.
    file: Option<Decoder>,
    pauses: u8,
    /// Outermost first.
    boundaries: Vec<Boundary>,
    line: Vec<u8>,
    /// `line` continues a piece that was read already.
    is_mid_line: bool,
    is_inner: bool,
    /// Web servers undo no transfer encoding.
    is_form: bool,
    is_ambiguous: bool,
    has_told_so: bool,
    /// The field being unfolded.
    field: Vec<u8>,
    decoded: Vec<u8>,
}

impl Mime {
    /// For a request's body, if some reader finds parts in it by these Content-Types.
    pub fn form<'a>(content_types: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let (mut whole, mut types) = (Part::default(), 0);
        for value in content_types {
            whole.note_type(value);
            types += 1;
        }
        if whole.boundary.is_none() && !whole.has_rival_boundary {
            return None;
        }
        let is_ambiguous = whole.has_rival_boundary || !whole.is_multipart || types > 1;
        Some(Self {
            boundaries: Vec::from_iter(whole.boundary),
            is_past_header: true,
            // It may have no parts at all.
            file: is_ambiguous.then(Decoder::default),
            is_inner: true,
            is_form: true,
            is_ambiguous,
            ..Self::default()
        })
    }

    /// Counts each boundary at its longest, so as to take constant time.
    pub fn heap_bytes(&self) -> usize {
        let texts = [&self.line, &self.field, &self.decoded].map(Vec::capacity);
        texts.iter().sum::<usize>()
            + self.part.heap_bytes()
            + self.boundaries.len() * boundary::LONGEST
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
        if self.is_ambiguous {
            self.add_to_file(out, |file, bytes| file.decode(b"", b"", bytes));
        }
        self.add_to_file(out, Decoder::flush);
    }

    fn read(&mut self, line: &[u8], limits: &Limits, out: Out) {
        let has_ended = line.ends_with(b"\n");
        let is_start = !std::mem::replace(&mut self.is_mid_line, !has_ended);
        let text = if has_ended { chomp(line) } else { line };
        let is_delimiter = is_start && self.take_delimiter(text, out);
        // Some reader may have seen a delimiter where we have not.
        if is_start && self.file.is_none() && starts_caseless(text, b"content-") {
            let begins = self.may_begin_part(false);
            self.part.is_stray |= begins;
        }
        let line_break = &b"\r\n"[2 - (line.len() - text.len())..];
        self.add_to_file(out, |file, bytes| file.decode(text, line_break, bytes));
        if !is_delimiter && !self.is_past_header {
            self.is_ambiguous |= self.is_form && line_break == b"\n";
            self.read_header(text, is_start, limits, out);
        }
        if self.is_ambiguous && !std::mem::replace(&mut self.has_told_so, true) {
            out(Found::Ambiguous);
        }
    }

    /// Returns whether the line comes before a header.
    fn take_delimiter(&mut self, line: &[u8], out: Out) -> bool {
        let Some(marked) = line.strip_prefix(b"--") else {
            return false;
        };
        // One boundary may be the start of another.
        let all = self.boundaries.iter().enumerate();
        let fitting = all.filter(|(_, it)| marked.starts_with(&it.text));
        let Some((depth, boundary)) = fitting.max_by_key(|(_, it)| it.text.len()) else {
            return self.is_ambiguous && self.may_begin_part(false);
        };
        let (is_digest, rest) = (
            boundary.is_digest,
            marked[boundary.text.len()..].trim_ascii_end(),
        );
        self.end_field(out);
        // With more behind it, or within a file's header, it is a delimiter to some readers only.
        let is_loose = !matches!(rest, b"" | b"--") || self.part.name.is_some();
        let follows_bare_feed = self.file.as_ref().is_some_and(|it| it.held_break == b"\n");
        self.is_ambiguous |= is_loose || self.is_form && follows_bare_feed;
        if !self.is_ambiguous {
            self.close_file(out);
        } else if self.pauses < EARLY_SHOWINGS {
            self.pauses += 1;
            out(Found::Pause);
        }
        if is_loose {
            return self.may_begin_part(is_digest);
        }
        // The boundary stays in force after its last use, as some readers go on.
        self.boundaries.truncate(depth + 1);
        self.begin_part(is_digest);
        self.part.is_stray = rest == b"--";
        true
    }

    /// A header that is under way goes on, so as to lose nothing that it has said.
    fn may_begin_part(&mut self, is_message: bool) -> bool {
        let begins = self.is_past_header;
        if begins {
            self.begin_part(is_message);
        }
        begins
    }

    fn begin_part(&mut self, is_message: bool) {
        self.part = Part {
            is_message,
            ..Part::default()
        };
        self.is_past_header = false;
    }

    fn read_header(&mut self, text: &[u8], is_start: bool, limits: &Limits, out: Out) {
        if is_start && !matches!(text, [b' ' | b'\t', ..]) {
            self.end_field(out);
        }
        if is_start && text.is_empty() {
            return self.end_header(limits, out);
        }
        let room = limits.header_bytes.saturating_sub(self.field.len());
        let (kept, excess) = text.split_at(text.len().min(room));
        self.field.extend_from_slice(kept);
        if !excess.is_empty() {
            out(Found::Excess(excess.len()));
        }
    }

    fn end_field(&mut self, out: Out) {
        // The subject of a mail may well speak of a file name.
        if self.is_inner {
            self.part.note_hints(&self.field);
        }
        if let Some((name, value)) = split_once(&self.field, b':') {
            let (name, value) = (name.trim_ascii(), value.trim_ascii());
            self.part.note(name, value);
            if !self.is_inner {
                out(Found::Field(name, value));
            }
        }
        self.field.clear();
    }

    fn end_header(&mut self, limits: &Limits, out: Out) {
        let mut part = std::mem::take(&mut self.part);
        if part.hints_at_name && part.name.is_none() && part.boundary.is_none() {
            (self.is_ambiguous, part.name) = (true, Some(Vec::new()));
        }
        (self.is_inner, self.is_past_header) = (true, true);
        if self.is_form {
            part.encoding = Encoding::Plain;
            // A web server saves a part with a name whole, whatever it says that it holds.
            if part.name.is_some() {
                self.is_ambiguous |= part.is_multipart;
                part.is_message = false;
            }
        }
        // A part that is no file has nothing to lose by being taken to have parts.
        let has_parts = part.is_multipart || part.name.is_none();
        self.is_ambiguous |= has_parts && part.has_rival_boundary || part.encodings > 1;
        if let Some(boundary) = part.boundary.filter(|_| has_parts) {
            // If it has a name, it is a file up to its first boundary, which may never come.
            part.is_message = false;
            if self.boundaries.len() < limits.mime_depth {
                self.boundaries.push(boundary);
            } else {
                out(Found::TooDeep);
                part.name.get_or_insert_default();
            }
        }
        if part.is_message && part.encoding == Encoding::Plain {
            self.begin_part(false);
        } else if let Some(name) = part.name {
            self.is_ambiguous |= part.is_stray;
            self.close_file(out);
            (self.file, self.pauses) = (Some(Decoder::new(part.encoding)), 0);
            out(Found::Open(&name));
        }
    }

    fn add_to_file(&mut self, out: Out, decode: impl FnOnce(&mut Decoder, &mut Vec<u8>)) {
        if let Some(file) = &mut self.file {
            self.decoded.clear();
            decode(file, &mut self.decoded);
            out(Found::Data(&self.decoded));
        }
    }

    fn close_file(&mut self, out: Out) {
        self.add_to_file(out, Decoder::flush);
        if self.file.take().is_some() {
            out(Found::Close);
        }
    }
}
