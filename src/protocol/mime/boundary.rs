//! The text that sets an entity's parts apart.

use super::LINE_BYTES;
use super::fields::{is_of_type, parameter, plain_parameters};
use crate::protocol::bytes::contains_caseless;

pub const LONGEST: usize = LINE_BYTES / 4;
const NAME: &str = "boundary";

pub struct Boundary {
    pub text: Vec<u8>,
    /// Its parts are mails, unless they say otherwise.
    pub is_digest: bool,
}

/// Whether some reader may find a boundary in this Content-Type.
pub fn is_mentioned(content_type: &[u8]) -> bool {
    contains_caseless(content_type, NAME.as_bytes())
}

/// Whether every reader finds one boundary in it, and the same.
pub fn is_plain(content_type: &[u8]) -> bool {
    plain_parameters(content_type).is_some_and(|mut all| {
        all.retain(|(key, value)| is_mentioned(key) || contains_caseless(value, b"boundary="));
        matches!(all[..], [(key, [_, ..])] if key.eq_ignore_ascii_case(NAME.as_bytes()))
    })
}

impl Boundary {
    pub fn of(content_type: &[u8]) -> Option<Self> {
        let mut text = parameter(content_type, NAME).filter(|text| !text.is_empty())?;
        text.truncate(LONGEST);
        let is_digest = is_of_type(content_type, b"multipart/digest");
        Some(Self { text, is_digest })
    }
}
