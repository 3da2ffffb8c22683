//! Loads `.re` files: one pattern a line, each with its identity.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rustc_hash::{FxHashMap, FxHashSet};

use super::diagnostic::printable;
use super::header::{self, Header};
use super::{Diagnostic, FIRST_GID, FLAGS, Fault, Rule, from_pattern, text};

pub(super) const MAX_RULES: usize = 1_000_000;
/// Snort uses these to pick a buffer, and a `.re` rule has only the stream.
const BUFFER_FLAGS: &str = "RUIPHDMCKSYBOVW";
const STARTER_NAME: &str = "<built-in>";
const STARTER_RULES: &[u8] = include_bytes!("../../rules/snort.re");

#[derive(Debug, Default)]
pub struct Loaded {
    pub rules: Vec<Rule>,
    /// Rules that were left out.
    pub refused: Vec<Diagnostic>,
    /// Lines that may not mean what their writer meant.
    pub warnings: Vec<Diagnostic>,
    /// Things to say once, each a line that is safe to print.
    pub notices: Vec<String>,
}

/// Loads files and folders, or with no paths the starter rules. `strict` refuses a bare pattern
/// that looks like a mistyped `/pattern/flags`.
///
/// Only a file that cannot be used at all is an error: refusals, and having no rule left, are
/// the caller's to judge.
pub fn load(paths: &[PathBuf], strict: bool) -> Result<Loaded> {
    let mut loader = Loader {
        strict,
        ..Loader::default()
    };
    if paths.is_empty() {
        loader.add_file(STARTER_NAME.into(), STARTER_RULES)?;
    }
    let mut seen = FxHashSet::default();
    for path in paths {
        for file in files_at(path).with_context(|| shown(path))? {
            if seen.insert(fs::canonicalize(&file).unwrap_or_else(|_| file.clone())) {
                loader.read_file(&file).with_context(|| shown(&file))?;
            } else {
                let notice = format!("{} is given more than once, and loaded once", shown(&file));
                loader.loaded.notices.push(notice);
            }
        }
    }
    Ok(loader.finish())
}

fn shown(path: &Path) -> String {
    printable(path.as_os_str().as_encoded_bytes())
}

fn has_extension(path: &Path, wanted: &str) -> bool {
    path.extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case(wanted))
}

/// The path itself, or the rule files in a folder by name.
fn files_at(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = Vec::new();
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        let file = entry.path();
        let hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
        let holds_rules = has_extension(&file, "re") || has_extension(&file, "rules");
        if holds_rules && !hidden && !file.is_dir() {
            files.push(file);
        }
    }
    ensure!(!files.is_empty(), "this folder holds no .re file");
    files.sort();
    Ok(files)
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
    fn read_file(&mut self, path: &Path) -> Result<()> {
        ensure!(
            !has_extension(path, "rules"),
            "Snort and Suricata rule files are not supported; \
             give a .re file, with one regular expression a line"
        );
        let text = text::read(File::open(path)?)?;
        self.add_file(path.to_string_lossy().into(), &text)
    }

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
                    "line {number} is a Snort or Suricata rule, and those are not supported; \
                     a .re file has one regular expression a line"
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

/// An action, then a header with a direction, or options that start or end as Snort's do.
fn is_snort_rule(line: &[u8]) -> bool {
    const ACTIONS: [&[u8]; 7] = [
        b"alert", b"block", b"drop", b"log", b"pass", b"reject", b"sdrop",
    ];
    let mut words = line
        .split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty());
    let Some(first) = words.next() else {
        return false;
    };
    if !ACTIONS.iter().any(|name| first.eq_ignore_ascii_case(name)) {
        return false;
    }
    let words: Vec<&[u8]> = words.collect();
    let has_direction = words.len() >= 6 && words.iter().any(|word| matches!(*word, b"->" | b"<>"));
    let has = |part: &[u8]| memchr::memmem::find(line, part).is_some();
    has_direction || has(b"(") && has(b";") && (has(b"sid:") || has(b"msg:"))
}
