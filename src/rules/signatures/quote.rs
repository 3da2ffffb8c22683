//! A rule in its author's words.

use std::ops::Range;

use super::keywords::Keyword;
use super::statements::statements;
use super::syntax;
use super::token::Token;
use crate::rules::diagnostic::printable;
use crate::signature::Span;

/// All its texts are safe to print.
#[derive(Default)]
pub struct Quote {
    words: Vec<(Span, String)>,
    /// A content has its modifiers with it.
    options: Vec<(Span, String)>,
}

impl Quote {
    /// Of the rule that starts on this line of a file.
    pub fn of(file: &[u8], line: usize) -> Option<Self> {
        let statement = statements(file).find(|it| it.line() == line)?;
        let syntax = syntax::parse(statement.token()).ok()?;
        let shown = |token: &Token| (token.span(), printable(token.bytes));
        let mut options: Vec<(Span, String)> = Vec::new();
        let mut latest_match = None;
        for option in &syntax.options {
            match (
                option.keyword,
                latest_match.and_then(|at| options.get_mut(at)),
            ) {
                (Keyword::Modify(_), Some((_, text))) => {
                    *text = format!("{text}; {}", printable(option.whole.bytes));
                    continue;
                }
                (Keyword::Match(_), _) => latest_match = Some(options.len()),
                _ => {}
            }
            options.push(shown(&option.whole));
        }
        Some(Self {
            words: syntax.words.iter().map(shown).collect(),
            options,
        })
    }

    /// A word of the header, from 0 for the action. A short header has `any` for those it lacks.
    pub fn word(&self, index: usize) -> &str {
        self.words.get(index).map_or("any", |word| &word.1)
    }

    /// The option, or the word of the header, that the span lies in.
    pub fn at(&self, span: Span) -> &str {
        let mut parts = self.words.iter().chain(&self.options);
        let found = parts.rfind(|(part, _)| part.start <= span.start);
        found.map_or("", |part| &part.1)
    }
}

/// The lines of each rule that gives this sid, whether or not it can be parsed.
pub fn lines_with_sid(file: &[u8], sid: u32) -> impl Iterator<Item = Range<usize>> {
    let rules = statements(file).filter(move |it| gives_sid(&it.text, b':', sid));
    rules.map(|it| it.line()..it.last_line() + 1)
}

/// Whether the text has `sid`, the separator and this number.
pub fn gives_sid(text: &[u8], separator: u8, sid: u32) -> bool {
    (0..text.len()).any(|at| {
        let value = || {
            let rest = Token::new(&text[at..]).after("sid")?.bytes;
            let rest = rest.strip_prefix(&[separator])?.trim_ascii_start();
            let digits = rest.iter().take_while(|it| it.is_ascii_digit()).count();
            str::from_utf8(&rest[..digits]).ok()?.parse().ok()
        };
        text[at] | 0x20 == b's' && value() == Some(sid)
    })
}
