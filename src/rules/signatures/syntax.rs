//! A rule to its header words and options, and the dialect that they give away.

use super::keywords::{self, Keyword, Match};
use super::token::{Parsed, Token};
use crate::rules::Fault;
use crate::signature::Dialect;

const MISSING_SEMICOLON: &str = "a `;` is missing after this";
const CURLY_QUOTES: [&str; 5] = ["\u{201c}", "\u{201d}", "\u{201e}", "\u{2018}", "\u{2019}"];

pub struct Syntax<'a> {
    pub header: Token<'a>,
    pub words: Vec<Token<'a>>,
    pub options: Vec<RuleOption<'a>>,
}

#[derive(Clone, Copy)]
pub struct RuleOption<'a> {
    pub keyword: Keyword,
    only_in: Option<Dialect>,
    pub name: Token<'a>,
    /// Empty if there is none.
    pub value: Token<'a>,
    /// Without the semicolon.
    pub whole: Token<'a>,
}

pub fn parse(rule: Token<'_>) -> Parsed<Syntax<'_>> {
    let Some(open) = memchr::memchr(b'(', rule.bytes) else {
        return rule.refuse("a rule needs its options in brackets: `(msg:\"...\"; sid:1;)`");
    };
    let header = rule.slice(0..open).trim();
    let mut options: Vec<RuleOption> = Vec::with_capacity(24);
    let mut rest = rule.skip(open + 1).trim();
    loop {
        if let Some(tail) = rest.after(")") {
            if !tail.is_empty() && tail.after("#").is_none() {
                return tail.refuse("there is text after the rule's closing `)`");
            }
            let words = words(header)?;
            return Ok(Syntax {
                header,
                words,
                options,
            });
        }
        if rest.after("/*").is_some()
            && let Some((_, after)) = rest.split_once("*/")
        {
            rest = after;
            continue;
        }
        let Some(end) = option_end(rest) else {
            return Err(unfinished(rule, rest));
        };
        let whole = rest.slice(0..end).trim();
        if !whole.is_empty() {
            options.push(option(whole).map_err(|fault| likelier(whole, fault))?);
        }
        rest = rest.skip(end + 1).trim();
    }
}

/// Splits at blanks that are outside lists and do not follow a `!`.
fn words(header: Token<'_>) -> Parsed<Vec<Token<'_>>> {
    let (mut words, mut start, mut depth) = (Vec::with_capacity(7), 0, 0usize);
    for (at, &byte) in header.bytes.iter().enumerate() {
        match byte {
            b'[' => depth += 1,
            b']' => depth = depth.saturating_sub(1),
            b' ' | b'\t' if depth == 0 && !header.slice(start..at).trim().is("!") => {
                words.push(header.slice(start..at));
                start = at + 1;
            }
            _ => {}
        }
    }
    if depth > 0 {
        return header.skip(start).refuse("this list has no closing `]`");
    }
    words.push(header.skip(start));
    words.retain(|word| !word.is_empty());
    Ok(words)
}

/// Where the `;` of the first option is.
fn option_end(text: Token) -> Option<usize> {
    let bytes = text.bytes;
    let end = memchr::memchr_iter(b';', bytes).find(|&at| !bytes[..at].ends_with(b"\\"))?;
    if bytes[..end].ends_with(b"\"") && !bytes[..end].ends_with(b"\\\"") {
        return Some(end);
    }
    // Snort 3 allows a bare `;` in a string. Any other unclosed string is left to be refused.
    let through_string = || {
        let open = memchr::memchr(b'"', &bytes[..end])?;
        let close = open + 1 + closing_quote(&bytes[open + 1..])?;
        let tail = bytes[close + 1..].trim_ascii_start();
        let is_whole = close > end && matches!(tail.first(), Some(b';' | b','));
        Some(close + memchr::memchr(b';', &bytes[close..]).filter(|_| is_whole)?)
    };
    through_string().or(Some(end))
}

fn closing_quote(bytes: &[u8]) -> Option<usize> {
    memchr::memchr_iter(b'"', bytes).find(|&at| {
        let escapes = bytes[..at].iter().rev().take_while(|&&byte| byte == b'\\');
        escapes.count() % 2 == 0
    })
}

fn unfinished(rule: Token, rest: Token) -> Fault {
    match rest.bytes.strip_suffix(b")") {
        Some(last) => {
            let last = rest.slice(0..last.len()).trim();
            likelier(last, last.fault(MISSING_SEMICOLON))
        }
        None => (rule.skip(rule.len() - 1)).fault("the rule ends here without its closing `;)`"),
    }
}

fn option(whole: Token<'_>) -> Parsed<RuleOption<'_>> {
    let (name, value) = whole
        .split_once(":")
        .unwrap_or((whole, whole.skip(whole.len())));
    match keywords::find(name.bytes) {
        Some((keyword, only_in)) => Ok(RuleOption {
            keyword,
            only_in,
            name,
            value,
            whole,
        }),
        None => match name.word() {
            (first, rest) if !rest.is_empty() && keywords::find(first.bytes).is_some() => {
                first.refuse("a `:` or a `;` is missing after this")
            }
            (first, _) => first.unsupported("keyword"),
        },
    }
}

/// The text between the quotes that open the value, and what follows them.
pub fn quoted(value: Token<'_>) -> Parsed<(Token<'_>, Token<'_>)> {
    if !value.bytes.starts_with(b"\"") {
        return value.refuse("this needs double quotes around it");
    }
    match closing_quote(&value.bytes[1..]) {
        Some(length) => Ok((value.slice(1..1 + length), value.skip(length + 2).trim())),
        None => value.refuse("this string has no closing `\"`"),
    }
}

/// The slip of the hand that explains a fault in this option, if there is one.
pub fn likelier(option: Token, fault: Fault) -> Fault {
    curly_quote(option)
        .or_else(|| run_on(option))
        .unwrap_or(fault)
}

fn curly_quote(option: Token) -> Option<Fault> {
    let (_, value) = option.split_once(":")?;
    let (_, value) = value.negation();
    if quoted(value).is_ok() {
        return None;
    }
    let in_utf8 = CURLY_QUOTES.iter().filter_map(|quote| {
        let at = memchr::memmem::find(value.bytes, quote.as_bytes())?;
        Some(at..at + quote.len())
    });
    let in_windows_1252 = || {
        let at = value
            .bytes
            .iter()
            .position(|byte| (0x91..=0x94).contains(byte))?;
        str::from_utf8(value.bytes).is_err().then_some(at..at + 1)
    };
    let quote = in_utf8
        .min_by_key(|range| range.start)
        .or_else(in_windows_1252)?;
    Some(
        value
            .slice(quote)
            .fault("this is a curly quote; write a straight `\"`"),
    )
}

/// A second keyword inside the option, outside its strings.
pub fn run_on(option: Token) -> Option<Fault> {
    let (mut in_string, mut escaped) = (false, false);
    for (at, &byte) in option.bytes.iter().enumerate() {
        let is_quote = byte == b'"' && !escaped;
        in_string ^= is_quote;
        escaped = byte == b'\\' && !escaped;
        if in_string || !is_quote && !byte.is_ascii_whitespace() {
            continue;
        }
        let (before, rest) = (option.slice(0..at + 1).trim(), option.skip(at + 1));
        let is_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"_.-".contains(byte);
        let (name, tail) = rest
            .bytes
            .split_at(rest.bytes.iter().take_while(is_name).count());
        let stands_alone = matches!(tail.trim_ascii_start().first(), None | Some(b':'));
        let ends_option = !matches!(before.bytes.last(), Some(b',' | b':'));
        if ends_option && stands_alone && keywords::find(name).is_some() {
            return Some(before.fault(MISSING_SEMICOLON));
        }
    }
    None
}

impl Syntax<'_> {
    /// The dialect, unless the rule could be in either.
    pub fn dialect(&self) -> Parsed<Option<Dialect>> {
        let sign = |dialect| self.options.iter().find(|it| it.dialect() == Some(dialect));
        match (sign(Dialect::Suricata), sign(Dialect::Snort3)) {
            (Some(suricata), Some(snort3)) => suricata.whole.refuse(format!(
                "Snort 3 has no `{}` option, and this rule's `{}` is in Snort 3's syntax",
                suricata.name.shown(),
                snort3.name.shown()
            )),
            (Some(_), None) => Ok(Some(Dialect::Suricata)),
            (None, Some(_)) => Ok(Some(Dialect::Snort3)),
            (None, None) if self.words.len() == 2 => Ok(Some(Dialect::Snort3)),
            (None, None) => Ok(self.dialect_by_order()),
        }
    }

    /// `http_uri` with no content before it is sticky, and with no match after it a modifier.
    fn dialect_by_order(&self) -> Option<Dialect> {
        let (mut has_content, mut awaits_match) = (false, false);
        for option in &self.options {
            match option.keyword {
                Keyword::Http(_) if !has_content => return Some(Dialect::Snort3),
                Keyword::Http(_) => (has_content, awaits_match) = (false, true),
                Keyword::Match(kind) => {
                    has_content |= kind == Match::Content;
                    awaits_match = false;
                }
                Keyword::Sticky(_) if awaits_match => break,
                _ => {}
            }
        }
        awaits_match.then_some(Dialect::Suricata)
    }
}

impl RuleOption<'_> {
    fn dialect(&self) -> Option<Dialect> {
        let value = self.value;
        match self.keyword {
            Keyword::Match(Match::Content) if !value.bytes.ends_with(b"\"") => {
                let (_, tail) = quoted(value.negation().1).ok()?;
                tail.after(",").map(|_| Dialect::Snort3)
            }
            Keyword::Match(Match::Pcre) => {
                let flags = &value.bytes[memchr::memrchr(b'/', value.bytes)?..];
                let picks_buffer = flags.iter().any(|flag| b"UIPQHDMCKSYVWZB".contains(flag));
                picks_buffer.then_some(Dialect::Suricata)
            }
            Keyword::Http(_) if !value.is_empty() => Some(Dialect::Snort3),
            _ => self.only_in,
        }
    }

    pub fn without_value(&self) -> Parsed<()> {
        match self.value.is_empty() {
            true => Ok(()),
            false => self.value.unsupported("option"),
        }
    }
}
