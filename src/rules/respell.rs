//! Patterns spelt so that they mean the same whichever version of PCRE2 is linked.

use std::ops::Range;

use super::parse::parse;
use crate::byteset::ByteSet;
use crate::pcre;

/// Text to put in place of a part of a pattern.
#[derive(Clone, Debug)]
pub struct Respelling {
    pub span: Range<usize>,
    pub text: String,
}

/// As `checked`. What our parser does not take is left to PCRE2 as it is.
pub fn portable(pattern: &[u8], flags: &str) -> Result<Vec<u8>, pcre::Error> {
    let tree = parse(pattern, flags);
    let respellings = tree.map(|tree| tree.respellings).unwrap_or_default();
    checked(pattern, &respellings, flags)
}

/// The respelt pattern, if PCRE2 takes it. An error's offset is into the pattern as written.
pub fn checked(
    pattern: &[u8],
    respellings: &[Respelling],
    flags: &str,
) -> Result<Vec<u8>, pcre::Error> {
    let text = respelt(pattern, respellings);
    let Err(mut error) = pcre::check(&text, flags) else {
        return Ok(text);
    };
    for Respelling { span, text } in respellings {
        if error.offset > span.start {
            let moved = (error.offset + span.len()).saturating_sub(text.len());
            error.offset = moved.max(span.start);
        }
    }
    error.offset = error.offset.min(pattern.len().saturating_sub(1));
    Err(error)
}

/// `respellings` are in order and do not overlap.
pub fn respelt(pattern: &[u8], respellings: &[Respelling]) -> Vec<u8> {
    let (mut whole, mut copied) = (Vec::with_capacity(pattern.len()), 0);
    for Respelling { span, text } in respellings {
        whole.extend(&pattern[copied..span.start]);
        whole.extend(text.bytes());
        copied = span.end;
    }
    whole.extend(&pattern[copied..]);
    whole
}

/// An item that matches just these bytes under any flags.
pub fn exactly(set: ByteSet) -> String {
    let runs = set.runs().into_iter();
    let ranges = runs.map(|run| format!(r"\x{:02x}-\x{:02x}", run.start(), run.end()));
    match set.is_empty() {
        true => r"[^\x00-\xff]".to_owned(),
        false => format!("(?-i:[{}])", ranges.collect::<String>()),
    }
}
