//! `content` with its modifiers, and `pcre`.

use super::buffers::Inspections;
use super::keywords::Modifier;
use super::syntax::{RuleOption, quoted, run_on};
use super::token::{Parsed, Token};
use crate::rules::FLAGS;
use crate::rules::respell::portable;
use crate::signature::*;

const SNORT3_MODIFIERS: [(&str, Modifier); 8] = [
    ("nocase", Modifier::Nocase),
    ("offset", Modifier::Offset),
    ("depth", Modifier::Depth),
    ("distance", Modifier::Distance),
    ("within", Modifier::Within),
    ("fast_pattern", Modifier::FastPattern),
    ("fast_pattern_offset", Modifier::FastPattern),
    ("fast_pattern_length", Modifier::FastPattern),
];

const PCRE_BUFFERS: [(u8, Buffer); 14] = [
    (b'U', Buffer::HttpUri),
    (b'I', Buffer::HttpUriRaw),
    (b'P', Buffer::HttpRequestBody),
    (b'Q', Buffer::HttpResponseBody),
    (b'H', Buffer::HttpHeader),
    (b'D', Buffer::HttpHeaderRaw),
    (b'M', Buffer::HttpMethod),
    (b'C', Buffer::HttpCookie),
    (b'K', Buffer::HttpCookie),
    (b'S', Buffer::HttpStatusCode),
    (b'Y', Buffer::HttpStatusMessage),
    (b'V', Buffer::HttpUserAgent),
    (b'W', Buffer::HttpHost),
    (b'Z', Buffer::HttpHostRaw),
];

impl<'a> Inspections<'a> {
    pub fn content(&mut self, buffer: Option<Buffer>, option: &RuleOption<'a>) -> Parsed<()> {
        let (negated, value) = option.value.negation();
        let (text, tail) = quoted(value)?;
        let bytes = content_bytes(text)?;
        if bytes.is_empty() {
            return value.refuse("this content is empty");
        }
        let content = Content {
            bytes,
            nocase: buffer == Some(Buffer::TlsFingerprint),
            negated,
            relative: false,
            skip: Value::Constant(0),
            window: None,
            ends_with: false,
            fast_pattern: false,
        };
        let place = self.place_for(buffer);
        self.push(place, Step::Content(content), option.whole)?;
        if tail.is_empty() {
            return Ok(());
        }
        let Some(modifiers) = tail.after(",") else {
            return tail
                .refuse("there is text after the closing quote; inside a string, write `\\\"`");
        };
        for (name, value) in modifiers.split(b',').map(Token::word) {
            match name.choice(&SNORT3_MODIFIERS) {
                Some(modifier) => self.modify(modifier, name, value)?,
                None => return name.unsupported("content modifier"),
            }
        }
        Ok(())
    }

    pub fn modify(&mut self, modifier: Modifier, name: Token, value: Token<'a>) -> Parsed<()> {
        use Modifier::*;
        let bit = |modifier: Modifier| 1 << modifier as u16;
        let absolute = bit(Offset) | bit(Depth) | bit(StartsWith);
        let relative = bit(Distance) | bit(Within);
        let (amount, conflicts) = match modifier {
            Offset | Depth => (Some(self.value(value.unquoted())?), relative),
            Distance | Within => (Some(self.value(value.unquoted())?), absolute),
            FastPattern => (check_fast_pattern(value).map(|()| None)?, 0),
            _ if !value.is_empty() => return value.unsupported("option"),
            Hint => return Ok(()),
            StartsWith => (None, relative),
            Nocase | EndsWith => (None, 0),
        };
        let had = self.modifiers;
        self.modifiers |= bit(modifier);
        self.change_content(name, |content| {
            let sets_window = matches!(modifier, Depth | StartsWith) && content.window.is_some();
            if had & conflicts != 0 {
                return name.refuse(
                    "a content is placed either from the start (`offset`, `depth`, `startswith`) \
                     or from the last match (`distance`, `within`), not both",
                );
            }
            if sets_window || amount.is_some() && had & bit(modifier) != 0 {
                return name.refuse(format!(
                    "`{}` repeats what the content already has",
                    name.shown()
                ));
            }
            let length = content.bytes.len() as i32;
            match (modifier, amount) {
                (Offset, Some(Value::Constant(..0))) => {
                    return value.refuse("an offset cannot be negative");
                }
                (Depth | Within, Some(Value::Constant(window))) if window < length => {
                    return value.refuse("the content is longer than this, so it cannot match");
                }
                (Offset | Distance, Some(skip)) => content.skip = skip,
                (Depth | Within, window) => content.window = window,
                (StartsWith, _) => content.window = Some(Value::Constant(length)),
                (Nocase, _) => content.nocase = true,
                (EndsWith, _) => content.ends_with = true,
                _ => content.fast_pattern = true,
            }
            content.relative |= matches!(modifier, Distance | Within);
            Ok(())
        })
    }

    pub fn pcre(&mut self, option: &RuleOption) -> Parsed<()> {
        let (negated, value) = option.value.negation();
        let text = value.unquoted();
        let last = memchr::memrchr(b'/', text.bytes).filter(|&last| last > 0);
        let (Some(b'/'), Some(last)) = (text.bytes.first(), last) else {
            return value.refuse("expected `\"/pattern/flags\"`");
        };
        let (pattern, mut letters) = (text.slice(1..last), text.skip(last + 1));
        // Two patterns with no `;` between them would pass for one.
        if memchr::memmem::find(pattern.bytes, b"pcre:").is_some() {
            run_on(option.whole).map_or(Ok(()), Err)?;
        }
        // Names for captured groups, which only Suricata's logs would show.
        if let Some((flags, captures)) = letters.split_once(",") {
            let is_stored = |it: &Token| {
                ["flow:", "pkt:", "alert:"]
                    .iter()
                    .any(|to| it.after(to).is_some())
            };
            if let Some(other) = captures.split(b',').find(|it| !is_stored(it)) {
                return other.unsupported("option");
            }
            letters = flags;
        }
        let mut buffer = None;
        for (at, letter) in letters.bytes.iter().enumerate() {
            let flag = letters.slice(at..at + 1);
            match PCRE_BUFFERS.iter().find(|(known, _)| known == letter) {
                Some(&(_, named)) if *buffer.get_or_insert(named) != named => {
                    return flag.refuse("a pattern can inspect only one buffer");
                }
                None if !FLAGS.as_bytes().contains(letter) && !b"RBO".contains(letter) => {
                    return flag.refuse(format!("`{}` is not a flag of `pcre`", flag.shown()));
                }
                _ => {}
            }
        }
        let given = |flag: &char| letters.bytes.contains(&(*flag as u8));
        let flags: String = FLAGS.chars().filter(given).collect();
        let pattern = portable(pattern.bytes, &flags).map_err(|error| {
            let at = error.offset;
            pattern.slice(at..at).fault(error.message)
        })?;
        let place = self.place_for(buffer);
        let relative = given(&'R');
        if relative
            && self.dialect == Dialect::Suricata
            && !self.is_sticky()
            && self.steps(place).is_empty()
        {
            return letters.refuse("the flag `R` needs a match before it in the same buffer");
        }
        let step = Step::Pcre(Pcre {
            pattern,
            flags,
            relative,
            negated,
        });
        self.push(place, step, option.whole).map(drop)
    }
}

/// `only`, or which bytes to use: advice that never changes what matches.
fn check_fast_pattern(value: Token) -> Parsed<()> {
    let mut numbers = value.split(b',').filter(|part| !part.is("only"));
    numbers.try_for_each(|part| part.number::<u16>().map(drop))
}

fn content_bytes(text: Token) -> Parsed<Vec<u8>> {
    let mut bytes = Vec::with_capacity(text.len());
    let mut rest = text;
    while let Some(at) = memchr::memchr2(b'|', b'\\', rest.bytes) {
        bytes.extend(&rest.bytes[..at]);
        rest = rest.skip(at);
        let length = match rest.bytes {
            [b'\\', byte @ (b'"' | b';' | b':' | b'\\' | b'|'), ..] => {
                bytes.push(*byte);
                2
            }
            [b'\\', ..] => {
                return rest.slice(0..rest.len().min(2)).refuse(
                    "this is not an escape; write a backslash as `\\\\`, and other bytes as `|0d 0a|`",
                );
            }
            _ => {
                let Some(digits) = memchr::memchr(b'|', &rest.bytes[1..]) else {
                    return rest
                        .refuse("these hex bytes have no closing `|`; write a bar as `|7c|`");
                };
                push_hex(rest.slice(1..1 + digits), &mut bytes)?;
                digits + 2
            }
        };
        rest = rest.skip(length);
    }
    bytes.extend(rest.bytes);
    Ok(bytes)
}

pub fn hex_bytes(text: Token) -> Parsed<Vec<u8>> {
    let mut bytes = Vec::new();
    push_hex(text, &mut bytes).map(|()| bytes)
}

fn push_hex(text: Token, bytes: &mut Vec<u8>) -> Parsed<()> {
    let mut high = None;
    for (at, &byte) in text.bytes.iter().enumerate() {
        match (char::from(byte).to_digit(16), high) {
            (Some(digit), None) => high = Some(digit),
            (Some(digit), Some(first)) => {
                bytes.push((first << 4 | digit) as u8);
                high = None;
            }
            (None, _) if b" \t,".contains(&byte) => {}
            (None, _) => return text.slice(at..at + 1).refuse("this is not a hex digit"),
        }
    }
    match high {
        Some(_) => text.refuse("each byte needs two hex digits"),
        None => Ok(()),
    }
}
