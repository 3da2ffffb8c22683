//! What is wrong with a rule and where, as JSON or as an underlined excerpt.

use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use serde::{Deserialize, Serialize};

use super::Rule;

/// Bytes of the line shown either side of the fault, and of the fault itself.
const CONTEXT: usize = 48;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnostic {
    pub file: String,
    /// From 1.
    pub line: usize,
    /// In characters, from 1.
    pub column: usize,
    pub reason: String,
    is_warning: bool,
    /// The line around the fault, safe to print.
    excerpt: String,
    underline: Range<usize>,
}

/// What JSON reports show of a diagnostic.
#[derive(Serialize)]
pub struct Finding<'a> {
    file: &'a str,
    line: usize,
    column: usize,
    reason: &'a str,
}

impl Diagnostic {
    /// A refusal of the bytes `span` of the line `text`.
    pub(super) fn new(
        file: &str,
        line: usize,
        text: &[u8],
        span: Range<usize>,
        reason: String,
    ) -> Self {
        let start = character_start(text, span.start);
        let end = character_start(text, span.end.clamp(start, start + CONTEXT));
        let first = character_start(text, start.saturating_sub(CONTEXT));
        let last = character_start(text, end + CONTEXT);

        let mut excerpt = String::from(if first > 0 { "..." } else { "" });
        excerpt += &printable(&text[first..start]);
        let underline_start = excerpt.len();
        excerpt += &printable(&text[start..end]);
        let underline = underline_start..excerpt.len();
        excerpt += &printable(&text[end..last]);
        excerpt += if last < text.len() { "..." } else { "" };
        Self {
            file: file.to_owned(),
            line,
            column: String::from_utf8_lossy(&text[..start]).chars().count() + 1,
            reason,
            is_warning: false,
            excerpt,
            underline,
        }
    }

    /// A refusal of a whole rule that has already loaded.
    pub fn for_rule(rule: &Rule, reason: impl Into<String>) -> Self {
        let pattern = &rule.confirmation;
        let text = [b"/", &pattern.pattern[..], b"/", pattern.flags.as_bytes()].concat();
        Self::new(&rule.file, rule.line, &text, 0..text.len(), reason.into())
    }

    pub fn finding(&self) -> Finding<'_> {
        Finding {
            file: &self.file,
            line: self.line,
            column: self.column,
            reason: &self.reason,
        }
    }

    /// Whether the rule may be sound, and asks for something that we lack.
    pub fn is_about_support(&self) -> bool {
        self.reason.ends_with(" is not supported")
    }

    pub(super) fn into_warning(self) -> Self {
        Self {
            is_warning: true,
            ..self
        }
    }

    /// Several lines for a terminal, with no newline after the last.
    pub fn render(&self, colour: bool) -> String {
        let level = match self.is_warning {
            true => Level::WARNING,
            false => Level::ERROR,
        };
        let snippet = Snippet::source(&self.excerpt)
            .line_start(self.line)
            .annotation(AnnotationKind::Primary.span(self.underline.clone()));
        // The place goes in the title: the renderer would count columns in the excerpt.
        let report = [level.primary_title(self.to_string()).element(snippet)];
        let renderer = match colour {
            true => Renderer::styled(),
            false => Renderer::plain(),
        };
        renderer.term_width(usize::MAX / 4).render(&report)
    }
}

/// One line: `file:line:column: reason`.
impl fmt::Display for Diagnostic {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = printable(self.file.as_bytes());
        let reason = printable(self.reason.as_bytes());
        write!(out, "{file}:{}:{}: {reason}", self.line, self.column)
    }
}

/// The nearest offset up to `at` that does not split a UTF-8 character.
fn character_start(text: &[u8], at: usize) -> usize {
    if at >= text.len() {
        return text.len();
    }
    (at.saturating_sub(3)..=at)
        .rfind(|&offset| text[offset] & 0xc0 != 0x80)
        .filter(|&offset| text[offset] >= 0xc0)
        .unwrap_or(at)
}

/// The text, with control characters and bytes that are not UTF-8 written as `\xHH`.
pub(super) fn printable(text: &[u8]) -> String {
    let escape = |byte: &u8| format!("\\x{byte:02x}");
    let mut shown = String::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            if crate::printable::is_unprintable(character) {
                shown.extend(character.to_string().as_bytes().iter().map(escape));
            } else {
                shown.push(character);
            }
        }
        shown.extend(chunk.invalid().iter().map(escape));
    }
    shown
}
