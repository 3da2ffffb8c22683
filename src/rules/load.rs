//! Loads rule files, and reads `.re` files itself: one pattern a line, each with its identity.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use rustc_hash::FxHashMap;

use super::diagnostic::printable;
use super::header::{self, Header};
use super::signatures::Reader;
use super::sources::{Sources, Syntax, is_snort_rule};
use super::{Diagnostic, FIRST_GID, FLAGS, Fault, Rule, from_pattern, text};
use crate::signature::Signatures;

pub(super) const MAX_RULES: usize = 1_000_000;
/// Snort uses these to pick a buffer, and a `.re` rule has only the stream.
const BUFFER_FLAGS: &str = "RUIPHDMCKSYBOVW";

#[derive(Debug, Default)]
pub struct Loaded {
    /// Those of `.re` files.
    pub rules: Vec<Rule>,
    pub signatures: Signatures,
    /// Rules that were left out.
    pub refused: Vec<Diagnostic>,
    /// Lines that may not mean what their writer meant.
    pub warnings: Vec<Diagnostic>,
    /// Things to say once, each a line that is safe to print.
    pub notices: Vec<String>,
}

/// `strict` refuses a bare pattern that looks like a mistyped `/pattern/flags`.
///
/// Only a file that cannot be used at all is an error: refusals, and having no rule left, are
/// the caller's to judge.
pub fn load(sources: Sources, strict: bool) -> Result<Loaded> {
    let mut loader = Loader {
        strict,
        ..Loader::default()
    };
    loader.loaded.notices = sources.notices;
    let mut reader = Reader::new(&sources.variables);
    for file in sources.files {
        let added = match file.syntax {
            Syntax::Patterns => loader.add_file(file.name[..].into(), &file.text),
            Syntax::Signatures => reader.add_file(&file.name, &file.text, &mut loader.loaded),
        };
        added.with_context(|| printable(file.name.as_bytes()))?;
    }
    reader.finish(&mut loader.loaded);
    Ok(loader.finish())
}

#[derive(Default)]
struct Loader {
    strict: bool,
    loaded: Loaded,
    files: u32,
    /// The line that holds each sid of the current file.
    sid_lines: FxHashMap<u32, usize>,
    rules_with_buffer_flags: usize,
}

#[derive(Clone, Copy)]
struct Line<'a> {
    file: &'a Arc<str>,
    number: usize,
    text: &'a [u8],
}

impl Line<'_> {
    fn blame(&self, fault: Fault) -> Diagnostic {
        Diagnostic::new(self.file, self.number, self.text, fault.span, fault.reason)
    }

    fn blame_all(&self, reason: impl Into<String>) -> Diagnostic {
        self.blame(Fault::new(0..self.text.len(), reason))
    }
}

impl Loader {
    fn add_file(&mut self, file: Arc<str>, text: &[u8]) -> Result<()> {
        self.survey(text)?;
        self.sid_lines.clear();
        let file = &file;
        let mut above: Option<Line> = None;
        for (number, text) in text::lines(text) {
            let line = Line { file, number, text };
            if is_rule(text) {
                match self.rule(line, above.take()) {
                    Ok(rule) => self.loaded.rules.push(rule),
                    Err(refusal) => self.loaded.refused.push(refusal),
                }
            } else {
                self.warn_of_stray(above);
                above = header::is_header(text).then_some(line);
            }
        }
        self.warn_of_stray(above);
        self.files += 1;
        Ok(())
    }

    /// Turns a whole file away before any work is spent on its patterns.
    fn survey(&self, text: &[u8]) -> Result<()> {
        let mut count = self.loaded.rules.len() + self.loaded.refused.len();
        for (number, line) in text::lines(text).filter(|(_, line)| is_rule(line)) {
            count += 1;
            if count > MAX_RULES {
                bail!("line {number} passes the limit of {MAX_RULES} rules");
            }
            if is_snort_rule(line) {
                bail!(
                    "line {number} is a Snort or Suricata rule, and a .re file has one regular \
                     expression a line; give the file a name that ends in .rules"
                );
            }
        }
        Ok(())
    }

    fn warn_of_stray(&mut self, header: Option<Line>) {
        if let Some(line) = header {
            let warning = line.blame_all("this `#:` line has no rule directly below it");
            self.loaded.warnings.push(warning.into_warning());
        }
    }

    fn rule(&mut self, line: Line, above: Option<Line>) -> Result<Rule, Diagnostic> {
        let header = match above {
            Some(above) => header::parse(above.text).map_err(|fault| above.blame(fault))?,
            None => Header::default(),
        };
        let mut rule = self.pattern(line)?;
        // A file's size limit keeps its line numbers within 32 bits.
        let sid = header.sid.unwrap_or(line.number as u32);
        let owner = *self.sid_lines.entry(sid).or_insert(line.number);
        if owner != line.number {
            return Err(line.blame_all(format!(
                "sid {sid} already belongs to the rule on line {owner}; \
                 give this one its own with `#: sid=N`"
            )));
        }
        rule.file = line.file.clone();
        rule.line = line.number;
        rule.info.gid = FIRST_GID + self.files;
        rule.info.sid = sid;
        rule.info.severity = header.severity.unwrap_or(rule.info.severity);
        rule.info.message = header.message.unwrap_or_else(|| printable(line.text));
        Ok(rule)
    }

    fn pattern(&mut self, line: Line) -> Result<Rule, Diagnostic> {
        let doubt = match split(line.text) {
            Some(Ok((pattern, letters))) => {
                let flags: String = FLAGS.chars().filter(|&f| letters.contains(f)).collect();
                if letters.contains(|letter| BUFFER_FLAGS.contains(letter)) {
                    self.rules_with_buffer_flags += 1;
                }
                return from_pattern(pattern, &flags).map_err(|mut fault| {
                    fault.span = fault.span.start + 1..fault.span.end + 1;
                    line.blame(fault)
                });
            }
            Some(Err(doubt)) if self.strict => return Err(line.blame(doubt)),
            Some(Err(doubt)) => Some(doubt),
            None => None,
        };
        let rule = from_pattern(line.text, "s").map_err(|fault| line.blame(fault))?;
        if let Some(mut doubt) = doubt {
            doubt.reason += ", so the whole line is the pattern; if that is meant, start it `\\/`";
            self.loaded.warnings.push(line.blame(doubt).into_warning());
        }
        Ok(rule)
    }

    fn finish(mut self) -> Loaded {
        let count = self.rules_with_buffer_flags;
        if count > 0 {
            let rules = if count == 1 { "rule" } else { "rules" };
            self.loaded.notices.push(format!(
                "Snort's buffer flags ({BUFFER_FLAGS}) are ignored in {count} {rules}: \
                 patterns match the raw stream"
            ));
        }
        self.loaded
    }
}

fn is_rule(line: &[u8]) -> bool {
    !line.starts_with(b"#") && line.iter().any(|byte| !b" \t".contains(byte))
}

/// The pattern and flags of a line that starts with `/`, or why it has to be read as bare.
fn split(line: &[u8]) -> Option<Result<(&[u8], &str), Fault>> {
    let rest = line.strip_prefix(b"/")?;
    let Some(last) = memchr::memrchr(b'/', rest) else {
        return Some(Err(Fault::new(0..1, "this `/` has no closing `/`")));
    };
    let letters = &rest[last + 1..];
    let is_flag =
        |&letter: &u8| FLAGS.contains(letter as char) || BUFFER_FLAGS.contains(letter as char);
    Some(match letters.iter().position(|letter| !is_flag(letter)) {
        None => Ok((&rest[..last], str::from_utf8(letters).ok()?)),
        Some(at) => {
            let reason = match letters[at] {
                b' ' | b'\t' => "a blank is not a flag".to_owned(),
                _ => format!("`{}` is not a flag", printable(&letters[at..=at])),
            };
            Err(Fault::new(last + 2 + at..last + 3 + at, reason))
        }
    })
}
