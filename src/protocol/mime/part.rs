//! What a part's header says about its body.

use super::boundary::{self, Boundary};
use super::encodings::Encoding;
use super::fields::{is_of_type, parameter};
use crate::protocol::bytes::{contains_caseless, starts_caseless};

#[derive(Default)]
pub struct Part {
    /// No delimiter came before it, or only the last.
    pub is_stray: bool,
    pub name: Option<Vec<u8>>,
    pub boundary: Option<Boundary>,
    /// Readers may find other boundaries than this one.
    pub has_rival_boundary: bool,
    pub is_multipart: bool,
    /// Some field may give it a name, for a reader that splits fields in another way.
    pub hints_at_name: bool,
    pub encoding: Encoding,
    /// How many fields give one.
    pub encodings: usize,
    pub is_message: bool,
}

impl Part {
    pub fn note_hints(&mut self, field: &[u8]) {
        const KEY: &[u8] = b"filename";
        self.hints_at_name |= field.windows(KEY.len() + 1).any(|text| {
            matches!(text, [key @ .., b'=' | b'*' | b' ' | b'\t'] if key.eq_ignore_ascii_case(KEY))
        });
    }

    /// Readers differ on which of two like fields counts, so a later one cannot take back a
    /// boundary, a name or an encoding.
    pub fn note(&mut self, name: &[u8], value: &[u8]) {
        if name.eq_ignore_ascii_case(b"content-type") {
            self.note_type(value);
        } else if name.eq_ignore_ascii_case(b"content-disposition") {
            self.name = parameter(value, "filename").or(self.name.take());
        } else if name.eq_ignore_ascii_case(b"content-transfer-encoding") {
            self.encodings += 1;
            if contains_caseless(value, b"base64") {
                self.encoding = Encoding::Base64;
            } else if contains_caseless(value, b"quoted-") {
                self.encoding = Encoding::QuotedPrintable;
            }
        }
    }

    pub fn note_type(&mut self, value: &[u8]) {
        if boundary::is_mentioned(value) {
            self.has_rival_boundary |= self.boundary.is_some() || !boundary::is_plain(value);
            self.boundary = Boundary::of(value).or(self.boundary.take());
        }
        self.is_multipart |= is_of_type(value, b"multipart/");
        self.is_message = starts_caseless(value, b"message/rfc822");
        self.name = self.name.take().or_else(|| parameter(value, "name"));
    }

    pub fn heap_bytes(&self) -> usize {
        let boundary = self.boundary.as_ref().map(|it| &it.text);
        self.name.iter().chain(boundary).map(Vec::capacity).sum()
    }
}
