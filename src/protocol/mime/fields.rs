//! The types and parameters in a part's header.

use super::encodings::unescape;
use crate::protocol::bytes::{contains_caseless, split_once};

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
        let (stem, is_escaped) = (key.split(|&byte| byte == b'*').next()?, key.ends_with(b"*"));
        if stem.eq_ignore_ascii_case(name.as_bytes()) {
            return Some(if is_escaped { unescaped(&value) } else { value });
        }
        rest = after.get(length + 1..)?;
    }
}

/// Each key and value, if the field is `type; key=value; key="value"` with nothing odd in it.
pub fn plain_parameters(field: &[u8]) -> Option<Vec<(&[u8], &[u8])>> {
    let is_word = |text: &[u8]| {
        let fits = |byte: &u8| byte.is_ascii_alphanumeric() || b"/-_.+".contains(byte);
        !text.is_empty() && text.iter().all(fits)
    };
    let is_free_of = |text: &[u8], odd: &[u8]| {
        (text.iter()).all(|byte| !byte.is_ascii_control() && !odd.contains(byte))
    };
    let field = field.strip_suffix(b";").unwrap_or(field);
    let mut items = field.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
    items.next().filter(|named| is_word(named))?;
    let pair = |item| match split_once(item, b'=').filter(|(key, _)| is_word(key))? {
        (key, [b'"', value @ .., b'"']) => is_free_of(value, b"\\\"").then_some((key, value)),
        (key, value) => is_free_of(value, b"\\\"', ").then_some((key, value)),
    };
    items.map(pair).collect()
}

/// The bytes of a value such as `utf-8'en'a%20b`.
fn unescaped(value: &[u8]) -> Vec<u8> {
    let (text, mut bytes) = (value.splitn(3, |&byte| byte == b'\'').nth(2), Vec::new());
    unescape(text.unwrap_or(value), b'%', &mut bytes);
    bytes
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

/// Whether a Content-Type names this type, perhaps behind a comment.
pub fn is_of_type(content_type: &[u8], name: &[u8]) -> bool {
    let named = split_once(content_type, b';').map_or(content_type, |(named, _)| named);
    contains_caseless(named, name)
}
