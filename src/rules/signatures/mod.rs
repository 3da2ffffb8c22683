//! Snort and Suricata rule files, and the configuration files that go with them, to signatures.
//!
//! Text becomes `statements`, a rule becomes its `syntax`, and a `draft` gives that meaning. Most
//! rules show their dialect; one that could be in either takes that of most others in its file.

mod buffers;
mod class_types;
mod content;
mod directions;
mod draft;
mod filters;
mod keywords;
mod numbers;
mod packet;
pub mod quote;
mod snort3;
mod state;
mod statements;
mod syntax;
#[cfg(test)]
mod tests;
mod token;
mod variables;
mod yaml;

use std::collections::hash_map::Entry;

use anyhow::{Result, ensure};
use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap};

pub use yaml::variables_in_yaml;

use super::load::MAX_RULES;
use super::{Diagnostic, Fault, Loaded};
use crate::signature::{Dialect, Signature, Signatures};
use class_types::Classes;
use filters::Filters;
use statements::{ACTIONS, DIRECTIVES, MAX_BYTES, Statement, statements};
use token::{Parsed, Token};
use variables::Variables;

/// What rules share.
#[derive(Default)]
struct Tables {
    variables: Variables,
    classes: Classes,
    metadata: Names,
    flowbits: Names,
    flowints: Names,
    xbits: Names,
    /// How many `=>` rules there have been.
    requests: u32,
}

#[derive(Default)]
struct Names(IndexSet<Box<[u8]>, FxBuildHasher>);

impl Names {
    fn index(&mut self, name: Token) -> u32 {
        let known = self.0.get_index_of(name.bytes);
        known.unwrap_or_else(|| self.0.insert_full(name.bytes.into()).0) as u32
    }

    fn list<T>(&self, read: impl Fn(Token) -> T) -> Vec<T> {
        self.0.iter().map(|name| read(Token::new(name))).collect()
    }
}

#[derive(Default)]
pub struct Reader {
    tables: Tables,
    filters: Filters,
    list: Vec<Signature>,
    auxiliary: Vec<Signature>,
    /// Where in `list` each gid and sid is.
    indices: FxHashMap<(u32, u32), usize>,
    files: Vec<String>,
    /// Of the file being read.
    refused: Vec<Diagnostic>,
    warnings: Vec<Diagnostic>,
    statements: usize,
}

impl Reader {
    /// Later variables replace earlier ones of the same name.
    pub fn new(variables: &[(String, String)]) -> Self {
        let mut reader = Self::default();
        for (name, value) in variables {
            (reader.tables.variables).define(name.as_bytes(), value.as_bytes(), true);
        }
        reader
    }

    /// Says why one of these is neither addresses nor ports.
    pub fn check_variables(&mut self, variables: &[(String, String)]) -> Result<(), String> {
        variables
            .iter()
            .try_for_each(|(name, _)| self.tables.variables.check(name))
    }

    /// Takes rules and configuration alike.
    pub fn add_file(&mut self, name: &str, text: &[u8], loaded: &mut Loaded) -> Result<()> {
        self.files.push(name.to_owned());
        let mut undecided = Vec::new();
        // Rules that show Snort 3's syntax, less those that show Suricata's.
        let mut lead = 0i64;
        for statement in statements(text) {
            self.statements += 1;
            let line = statement.line();
            ensure!(
                self.statements <= MAX_RULES,
                "line {line} passes the limit of {MAX_RULES} rules"
            );
            if statements::starts_with(&statement.text, &DIRECTIVES) {
                // The rules above a variable's new value keep the old one.
                self.decide(&mut undecided, lead);
                let done = self.directive(&statement);
                self.report(&statement, done);
                continue;
            }
            match self.rule(&statement, None) {
                Ok(Some(Dialect::Snort3)) => lead += 1,
                Ok(Some(Dialect::Suricata)) => lead -= 1,
                Ok(None) => undecided.push(statement),
                Err(fault) => self.report(&statement, Err(fault)),
            }
        }
        self.decide(&mut undecided, lead);
        for (new, all) in [
            (&mut self.refused, &mut loaded.refused),
            (&mut self.warnings, &mut loaded.warnings),
        ] {
            new.sort_by_key(|diagnostic| diagnostic.line);
            all.append(new);
        }
        Ok(())
    }

    fn decide(&mut self, undecided: &mut Vec<Statement>, lead: i64) {
        let dialect = if lead > 0 {
            Dialect::Snort3
        } else {
            Dialect::Suricata
        };
        for statement in undecided.drain(..) {
            let done = self.rule(&statement, Some(dialect));
            self.report(&statement, done.map(drop));
        }
    }

    fn file(&self) -> &str {
        self.files.last().map_or("", String::as_str)
    }

    fn report(&mut self, statement: &Statement, outcome: Parsed<()>) {
        if let Err(fault) = outcome {
            let fault = invisible_character(statement, &fault).unwrap_or(fault);
            self.refused.push(statement.blame(self.file(), fault));
        }
    }

    /// Loads the rule and returns its dialect, unless that is neither shown nor given.
    fn rule(
        &mut self,
        statement: &Statement,
        fallback: Option<Dialect>,
    ) -> Parsed<Option<Dialect>> {
        let text = statement.token();
        if statement.text.len() > MAX_BYTES {
            return text.refuse(format!("a rule may have at most {MAX_BYTES} bytes"));
        }
        if !statements::starts_with(text.bytes, &ACTIONS) {
            return text
                .word()
                .0
                .refuse("a rule starts with an action, such as `alert`; a comment with `#`");
        }
        let syntax = syntax::parse(text)?;
        let Some(dialect) = syntax.dialect()?.or(fallback) else {
            return Ok(None);
        };
        let (mut signature, mut auxiliary) = draft::build(&syntax, dialect, &mut self.tables)?;
        for form in auxiliary.iter_mut().chain([&mut signature]) {
            (form.file, form.line) = (self.files.len() as u32 - 1, statement.line() as u32);
        }
        self.auxiliary.extend(auxiliary);
        if let Some(remark) = self.keep(signature) {
            let sid = syntax.options.iter().find(|option| option.name.is("sid"));
            let fault = sid.map_or(text, |sid| sid.whole).fault(remark);
            self.warnings
                .push(statement.blame(self.file(), fault).into_warning());
        }
        Ok(Some(dialect))
    }

    /// Of rules with one sid, keeps the first with the highest rev, and says so.
    fn keep(&mut self, new: Signature) -> Option<String> {
        let old = match self.indices.entry((new.info.gid, new.info.sid)) {
            Entry::Occupied(entry) => &mut self.list[*entry.get()],
            Entry::Vacant(entry) => {
                entry.insert(self.list.len());
                self.list.push(new);
                return None;
            }
        };
        let (sid, rev) = (new.info.sid, new.info.rev);
        let other = format!(
            "rev {} at {}:{}",
            old.info.rev, self.files[old.file as usize], old.line
        );
        if (rev, old.file, old.line) > (old.info.rev, new.file, new.line) {
            *old = new;
            Some(format!(
                "sid {sid} is repeated: this rev {rev} is kept, and {other} is not"
            ))
        } else {
            Some(format!(
                "sid {sid} is repeated: {other} is kept, and this rev {rev} is not"
            ))
        }
    }

    fn directive(&mut self, statement: &Statement) -> Parsed<()> {
        let text = statement.token();
        let text = text.split_once(" #").map_or(text, |(text, _)| text);
        let (name, rest) = text.word();
        match &name.bytes.to_ascii_lowercase()[..] {
            b"threshold" | b"event_filter" => self.filters.add_threshold(rest),
            b"suppress" => self
                .filters
                .add_suppression(rest, &mut self.tables.variables),
            b"var" | b"ipvar" | b"portvar" => match rest.word() {
                (_, value) if value.is_empty() => text.refuse("expected a name and a value"),
                (name, value) => {
                    self.tables.variables.define(name.bytes, value.bytes, false);
                    Ok(())
                }
            },
            b"config" => match rest.split_once(":").unwrap_or((rest, rest)) {
                (what, class) if what.is("classification") => self.tables.classes.define(class),
                (what, _) if what.is("reference") => Ok(()),
                (what, _) => what.unsupported("setting"),
            },
            _ => name.unsupported("directive"),
        }
    }

    pub fn finish(mut self, loaded: &mut Loaded) {
        self.auxiliary.retain(|form| {
            let kept = &self.list[self.indices[&(form.info.gid, form.info.sid)]];
            (kept.file, kept.line) == (form.file, form.line)
        });
        if !self.list.is_sorted_by_key(|it| (it.file, it.line)) {
            self.list.sort_by_cached_key(|it| (it.file, it.line));
        }
        let auxiliary = self.auxiliary.len();
        self.list.append(&mut self.auxiliary);
        self.list.iter_mut().for_each(|it| self.filters.apply(it));
        self.list.shrink_to_fit();
        let mut tables = self.tables;
        loaded.notices.extend(tables.classes.notice());
        loaded.signatures = Signatures {
            list: self.list,
            auxiliary,
            home: tables.variables.home(),
            addresses: tables.variables.addresses.into_iter().collect(),
            ports: tables.variables.ports.into_iter().collect(),
            metadata: tables.metadata.list(|pair| {
                let (key, value) = pair.word();
                (key.to_text(), value.to_text())
            }),
            files: self.files,
            flowbits: tables.flowbits.list(|name| name.to_text()),
            flowints: tables.flowints.list(|name| name.to_text()),
            xbits: tables.xbits.list(|name| name.to_text()),
        };
    }
}

/// What a web page or a word processor leaves in copied rules, if the fault lies on it.
fn invisible_character(statement: &Statement, fault: &Fault) -> Option<Fault> {
    let blamed = statement.text.get(fault.span.clone())?;
    [
        ("\u{a0}", "this is a no-break space; write an ordinary one"),
        ("\u{200b}", "this is a zero-width space; delete it"),
        ("\u{2013}", "this is a dash; write a plain `-`"),
    ]
    .into_iter()
    .find_map(|(character, reason)| {
        let at = fault.span.start + memchr::memmem::find(blamed, character.as_bytes())?;
        Some(Fault::new(at..at + character.len(), reason))
    })
}
