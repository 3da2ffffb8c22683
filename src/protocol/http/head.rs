//! The first line and the fields of a request or response, kept as they came.

use std::ops::Range;

use bumpalo::Bump;

use crate::protocol::Direction;
use crate::protocol::bytes::{ArenaBytes, leading_number, split_once};

/// Places in `Head::raw`. A folded value spans its lines.
#[derive(Clone)]
struct Field {
    name: Range<u32>,
    value: Range<u32>,
    is_folded: bool,
    /// The `digest` of its name.
    digest: u16,
}

/// Some readers pass over zeros in a name.
#[cold]
fn without_zeros(name: &[u8]) -> Vec<u8> {
    name.iter().copied().filter(|&byte| byte != 0).collect()
}

/// The same for names that differ only in case and zeros, and seldom for others.
fn digest(name: &[u8]) -> u16 {
    match memchr::memchr(0, name) {
        None => plain_digest(name),
        Some(_) => plain_digest(&without_zeros(name)),
    }
}

fn plain_digest(name: &[u8]) -> u16 {
    let ends = [name.first(), name.last()].map(|byte| u16::from(byte.unwrap_or(&0) & 0x1f));
    (name.len() as u16) << 10 | ends[0] << 5 | ends[1]
}

#[derive(Default)]
pub struct Head {
    raw: Vec<u8>,
    line_length: usize,
    /// Of the first line. That may be long, and every response asks for its request's method.
    parts: [Range<u32>; 3],
    fields: Vec<Field>,
    /// It came in HTTP/2 frames, which have fields such as `:path` for a first line.
    pub is_framed: bool,
}

pub fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

pub fn trim_start(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|byte| is_space(byte)).count()..]
}

fn trim_end(text: &[u8]) -> &[u8] {
    &text[..text.len() - text.iter().rev().take_while(|byte| is_space(byte)).count()]
}

fn without_line_end(line: &[u8]) -> &[u8] {
    let kept = line.iter().rposition(|byte| !b"\r\n".contains(byte));
    &line[..kept.map_or(0, |last| last + 1)]
}

/// Where a line of a response has a carriage return within it, which browsers take for its end.
fn lone_return(line: &[u8], direction: Direction) -> Option<usize> {
    let text = (direction == Direction::ToClient).then(|| without_line_end(line))?;
    memchr::memchr(b'\r', text)
}

/// The text up to the first byte that `ends` it, and the rest from its first non-blank.
fn word(text: &[u8], ends: impl Fn(&u8) -> bool) -> (&[u8], &[u8]) {
    let (word, rest) = text.split_at(text.iter().position(ends).unwrap_or(text.len()));
    (word, trim_start(rest))
}

/// The method, target and protocol. What is missing is empty.
pub fn request_parts(line: &[u8]) -> [&[u8]; 3] {
    let (method, rest) = word(trim_start(line), is_space);
    // The target may hold blanks. Others than a space end it only if no space does.
    let rest = trim_end(rest);
    let end = memchr::memrchr(b' ', rest).or_else(|| rest.iter().rposition(is_space));
    let (target, protocol) = rest.split_at(end.unwrap_or(rest.len()));
    [method, trim_end(target), trim_start(protocol)]
}

/// The protocol, status code and message. What is missing is empty.
fn status_parts(line: &[u8]) -> [&[u8]; 3] {
    let (protocol, rest) = word(trim_start(line), is_space);
    let (code, message) = word(rest, is_space);
    [protocol, code, message]
}

impl Head {
    pub fn new(line: &[u8], direction: Direction) -> Self {
        let text = trim_start(line);
        let length = line.len() - lone_return(text, direction).map_or(0, |at| text.len() - at - 1);
        let first = without_line_end(&line[..length]);
        let parts = match direction {
            Direction::ToServer => request_parts(first),
            Direction::ToClient => status_parts(first),
        };
        let place = |part: &[u8]| {
            let start = (part.as_ptr().addr() - line.as_ptr().addr()) as u32;
            start..start + part.len() as u32
        };
        let mut head = Self {
            parts: parts.map(place),
            raw: Vec::with_capacity(line.len() + 448),
            line_length: length,
            fields: Vec::with_capacity(14),
            is_framed: false,
        };
        head.raw.extend_from_slice(&line[..length]);
        if length < line.len() {
            head.push(&line[length..], direction);
        }
        head
    }

    pub fn of_frames() -> Self {
        Self {
            is_framed: true,
            ..Self::default()
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.raw.capacity() + self.fields.capacity() * size_of::<Field>()
    }

    /// Gives back the room for more fields. Shrinking in place would free nothing, so it moves.
    pub fn trim(&mut self) {
        (self.raw, self.fields) = (self.raw.clone(), self.fields.clone());
    }

    pub fn len(&self) -> usize {
        self.raw.len()
    }

    /// Whether it is of an HTTP/2 stream whose fields have not come, or have been forgotten.
    pub fn is_missing(&self) -> bool {
        self.is_framed && self.raw.is_empty()
    }

    /// The first line, with its end.
    pub fn raw_line(&self) -> &[u8] {
        &self.raw[..self.line_length]
    }

    pub fn line(&self) -> &[u8] {
        without_line_end(self.raw_line())
    }

    /// The lines after the first, with the empty one that ends them.
    pub fn raw_fields(&self) -> &[u8] {
        &self.raw[self.line_length..]
    }

    pub fn request_parts(&self) -> [&[u8]; 3] {
        if self.is_framed {
            return [self.pseudo(":method"), self.pseudo(":path"), b"HTTP/2"];
        }
        self.parts()
    }

    fn parts(&self) -> [&[u8]; 3] {
        self.parts.each_ref().map(|part| self.at(part))
    }

    fn pseudo(&self, name: &str) -> &[u8] {
        self.raw_values(name).next().unwrap_or_default()
    }

    pub fn status_parts(&self) -> [&[u8]; 3] {
        if self.is_framed {
            return [b"HTTP/2", self.pseudo(":status"), b""];
        }
        self.parts()
    }

    pub fn status(&self) -> Option<u64> {
        leading_number(self.status_parts()[1], 10)
    }

    /// Adds a line that follows the first.
    pub fn push(&mut self, line: &[u8], direction: Direction) {
        let is_response = direction == Direction::ToClient;
        if lone_return(line, direction).is_some() {
            for piece in line.split_inclusive(|&byte| byte == b'\r') {
                self.push_line(piece, is_response);
            }
        } else {
            self.push_line(line, is_response);
        }
    }

    fn push_line(&mut self, line: &[u8], is_response: bool) {
        let start = self.raw.len();
        self.raw.extend_from_slice(line);
        let text = trim_end(line);
        let end = (start + text.len()) as u32;
        let tail = |rest: &[u8]| end - trim_start(rest).len() as u32;
        let parts = split_once(text, b':');
        let last = self
            .fields
            .last_mut()
            .filter(|_| matches!(text, [b' ' | b'\t', ..]));
        if let Some(field) =
            last.filter(|field| !(is_response && parts.is_some() && !field.name.is_empty()))
        {
            match parts {
                // The fold is within the name.
                Some((_, value)) if field.name.is_empty() && !field.is_folded => {
                    (field.name, field.value) = (field.value.clone(), tail(value)..end);
                    field.digest =
                        digest(&self.raw[field.name.start as usize..field.name.end as usize]);
                }
                _ => (field.value.end, field.is_folded) = (end, true),
            }
        } else if !text.is_empty() {
            // A line without a colon is a value without a name.
            let (name, value) = parts.unwrap_or((b"", text));
            let (name, name_start) = (trim_end(trim_start(name)), tail(text));
            self.fields.push(Field {
                name: name_start..name_start + name.len() as u32,
                value: tail(value)..end,
                is_folded: false,
                digest: digest(name),
            });
        }
    }

    pub fn push_pair(&mut self, name: &[u8], value: &[u8]) {
        let mut add = |text: &[u8], after: &[u8]| {
            let start = self.raw.len() as u32;
            self.raw.extend_from_slice(text);
            self.raw.extend_from_slice(after);
            start..start + text.len() as u32
        };
        self.fields.push(Field {
            name: add(name, b": "),
            value: add(value, b"\r\n"),
            digest: digest(name),
            is_folded: false,
        });
    }

    fn at(&self, range: &Range<u32>) -> &[u8] {
        &self.raw[range.start as usize..range.end as usize]
    }

    fn named(&self, name: &str) -> impl Iterator<Item = &Field> {
        let digest = plain_digest(name.as_bytes());
        let is_it = move |text: &[u8]| match text.len() > name.len() {
            true => without_zeros(text).eq_ignore_ascii_case(name.as_bytes()),
            false => text.eq_ignore_ascii_case(name.as_bytes()),
        };
        (self.fields.iter()).filter(move |it| it.digest == digest && is_it(self.at(&it.name)))
    }

    /// The values of all fields of that name, as they came.
    pub fn raw_values(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.named(name).map(|field| self.at(&field.value))
    }

    /// The value of a field, unfolded, and with those of its repeats behind it.
    pub fn value<'a>(&'a self, name: &str, arena: &'a Bump) -> Option<&'a [u8]> {
        self.join(self.named(name), arena)
    }

    fn join<'a>(
        &'a self,
        mut fields: impl Iterator<Item = &'a Field>,
        arena: &'a Bump,
    ) -> Option<&'a [u8]> {
        let first = fields.next()?;
        // Only the first length counts.
        let is_length = || self.at(&first.name).eq_ignore_ascii_case(b"content-length");
        let mut repeats = fields.take_while(|_| !is_length()).peekable();
        if !first.is_folded && repeats.peek().is_none() {
            return Some(self.at(&first.value));
        }
        let mut joined = ArenaBytes::new_in(arena);
        for (index, field) in std::iter::once(first).chain(repeats).enumerate() {
            joined.extend_from_slice_copy(if index > 0 { b", " } else { b"" });
            for line in trim_start(self.at(&field.value)).split(|&byte| byte == b'\n') {
                joined.extend_from_slice_copy(without_line_end(line));
            }
        }
        Some(joined.into_bump_slice())
    }

    /// Each name once, where it first came, with its `value`. HTTP/2 keeps repeats apart.
    pub fn merged<'a>(&'a self, arena: &'a Bump) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let merged: &[_] = match self.is_plain() {
            true => {
                let pair = |field: &Field| Some((self.at(&field.name), self.at(&field.value)));
                arena.alloc_slice_fill_iter(self.fields.iter().map(pair))
            }
            false => self.merge(arena),
        };
        merged.iter().flatten().copied()
    }

    /// Whether it is quick to tell that no field is folded or repeated.
    fn is_plain(&self) -> bool {
        const FEW_FIELDS: usize = 32;

        let is_new = |at: usize| {
            self.fields[..at]
                .iter()
                .all(|it| it.digest != self.fields[at].digest)
        };
        self.fields.len() <= FEW_FIELDS
            && (0..self.fields.len()).all(|at| !self.fields[at].is_folded && is_new(at))
    }

    fn merge<'a>(&'a self, arena: &'a Bump) -> &'a [Option<(&'a [u8], &'a [u8])>] {
        let name = |&index: &usize| self.at(&self.fields[index].name);
        let lower = |index: &usize| name(index).iter().map(u8::to_ascii_lowercase);
        // Sorting brings repeats together without comparing every pair.
        let order = arena.alloc_slice_fill_iter(0..self.fields.len());
        order.sort_unstable_by(|a, b| {
            let by_length = name(a).len().cmp(&name(b).len());
            by_length
                .then_with(|| lower(a).cmp(lower(b)))
                .then(a.cmp(b))
        });
        let merged = arena.alloc_slice_fill_copy(order.len(), None);
        for group in order.chunk_by(|a, b| !self.is_framed && name(a).eq_ignore_ascii_case(name(b)))
        {
            let value = self.join(group.iter().map(|&index| &self.fields[index]), arena);
            merged[group[0]] = value.map(|value| (name(&group[0]), value));
        }
        merged
    }
}
