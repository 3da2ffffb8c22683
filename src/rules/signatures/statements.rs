//! Lines to statements: comments dropped, and the lines of one rule joined.

use std::borrow::Cow;

use super::token::Token;
use crate::rules::{Diagnostic, Fault, text};

/// So that offsets fit in a `Span`.
pub const MAX_BYTES: usize = u16::MAX as usize;

pub const ACTIONS: [&str; 13] = [
    "alert",
    "pass",
    "drop",
    "reject",
    "rejectsrc",
    "rejectdst",
    "rejectboth",
    "block",
    "sdrop",
    "log",
    "react",
    "rewrite",
    "activate",
];
pub const DIRECTIVES: [&str; 9] = [
    "config",
    "var",
    "ipvar",
    "portvar",
    "threshold",
    "event_filter",
    "suppress",
    "rate_filter",
    "include",
];

pub struct Statement<'a> {
    pub text: Cow<'a, [u8]>,
    first: Line<'a>,
    later: Vec<Line<'a>>,
}

#[derive(Clone, Copy)]
struct Line<'a> {
    number: usize,
    text: &'a [u8],
    /// Where it starts in the statement.
    at: usize,
}

impl<'a> Statement<'a> {
    pub fn line(&self) -> usize {
        self.first.number
    }

    pub fn last_line(&self) -> usize {
        self.later.last().unwrap_or(&self.first).number
    }

    pub fn token(&self) -> Token<'_> {
        Token::new(&self.text).trim()
    }

    /// Shows the fault on the line of the file that holds it.
    pub fn blame(&self, file: &str, fault: Fault) -> Diagnostic {
        let line = self.later.iter().rfind(|line| line.at <= fault.span.start);
        let line = line.unwrap_or(&self.first);
        let last = line.text.len().saturating_sub(1);
        let span = (fault.span.start - line.at).min(last)..fault.span.end - line.at;
        Diagnostic::new(file, line.number, line.text, span, fault.reason)
    }

    /// Drops a closing backslash, and says whether there was one.
    fn take_backslash(&mut self) -> bool {
        let kept = self
            .text
            .trim_ascii_end()
            .strip_suffix(b"\\")
            .map(<[u8]>::len);
        kept.map(|length| self.text.to_mut().truncate(length))
            .is_some()
    }

    fn push(&mut self, number: usize, text: &'a [u8]) {
        let at = self.text.len();
        self.later.push(Line { number, text, at });
        self.text.to_mut().extend(text);
    }
}

pub fn statements(text: &[u8]) -> impl Iterator<Item = Statement<'_>> {
    let mut comments = Comments::default();
    let lines = text::lines(text).filter(move |(_, line)| !comments.hide(line));
    let mut lines = lines.peekable();
    std::iter::from_fn(move || {
        let (number, text) = lines.next()?;
        let mut statement = Statement {
            text: text.into(),
            first: Line {
                number,
                text,
                at: 0,
            },
            later: Vec::new(),
        };
        // Snort 3 needs no backslash: its rules go on until they close.
        let mut open = starts_with(text, &ACTIONS) && !closes(text);
        loop {
            let continued = statement.take_backslash();
            // A stray backslash or a lost bracket must not cost the next rule too.
            let goes_on =
                |(_, line): &(usize, &[u8])| (continued || open) && !starts_statement(line);
            let Some((number, line)) = lines.next_if(goes_on) else {
                return Some(statement);
            };
            if !continued {
                statement.text.to_mut().push(b' ');
            }
            statement.push(number, line);
            open &= !closes(line);
        }
    })
}

pub fn starts_with(line: &[u8], words: &[&str]) -> bool {
    let (first, _) = Token::new(line).trim().word();
    words.iter().any(|word| first.is(word))
}

fn starts_statement(line: &[u8]) -> bool {
    let (_, rest) = Token::new(line).trim().word();
    let is_option = matches!(rest.bytes.first(), None | Some(b':' | b';'));
    !is_option && (starts_with(line, &ACTIONS) || starts_with(line, &DIRECTIVES))
}

/// Whether the line ends with a bracket, or with one and a comment.
fn closes(line: &[u8]) -> bool {
    let ends_rule = |text: &[u8]| text.trim_ascii_end().ends_with(b")");
    ends_rule(line) || memchr::memchr_iter(b'#', line).any(|at| ends_rule(&line[..at]))
}

#[derive(Default)]
struct Comments {
    /// Inside Snort 3's `#begin` and `#end`.
    in_block: bool,
    /// Inside a `/* */` that began its line.
    in_c_block: bool,
    /// The last line was a comment that ended in a backslash.
    continued: bool,
}

impl Comments {
    fn hide(&mut self, line: &[u8]) -> bool {
        let line = line.trim_ascii();
        if self.in_block || line == b"#begin" {
            self.in_block = !line.starts_with(b"#end");
            return true;
        }
        if self.in_c_block || line.starts_with(b"/*") {
            let end = memchr::memmem::find(line, b"*/");
            self.in_c_block = end.is_none();
            // What follows a comment on its line is not dropped in silence.
            return end.is_none_or(|end| end + 2 == line.len());
        }
        let commented = line.strip_prefix(b"#");
        let hidden = commented.is_some() || self.continued && !starts_statement(line);
        let in_rule = self.continued || commented.is_some_and(starts_statement);
        self.continued = hidden && in_rule && line.ends_with(b"\\");
        hidden || line.is_empty()
    }
}
