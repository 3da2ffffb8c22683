//! Finds and reads everything that rules are loaded from, so that it can be known by its content.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustc_hash::FxHashSet;
use serde::Serialize;

use super::diagnostic::printable;
use super::signatures::{Reader, variables_in_yaml};
use super::text;

const STARTER_NAME: &str = "<built-in>";
const STARTER_RULES: &[u8] = include_bytes!("../../rules/snort.re");

/// What `.rules` files are read with.
#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub struct Configuration {
    /// The networks being protected, such as 10.0.0.0/8,192.168.1.0/24 [default: the private ones]
    #[arg(long, value_name = "ADDRESSES")]
    pub home_net: Option<String>,
    /// Set a variable of .rules files, such as HTTP_PORTS=80,8080; repeatable
    #[arg(long = "var", value_name = "NAME=VALUE", value_parser = variable)]
    pub variables: Vec<(String, String)>,
    /// Take variables from a suricata.yaml
    #[arg(long, value_name = "FILE")]
    pub vars_from: Option<PathBuf>,
    /// Class types to add to the built-in ones [default: classification.config beside the rules]
    #[arg(long, value_name = "FILE")]
    pub classification: Option<PathBuf>,
    /// Thresholds and suppressions [default: threshold.config beside the rules]
    #[arg(long, value_name = "FILE")]
    pub thresholds: Option<PathBuf>,
}

fn variable(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    let name = name.trim().trim_start_matches('$');
    let is_name = !name.is_empty()
        && name
            .chars()
            .all(|it| it.is_ascii_alphanumeric() || it == '_');
    match is_name {
        true => Ok((name.to_owned(), value.to_owned())),
        false => Err("a variable's name has only letters, digits and `_`"),
    }
}

impl Configuration {
    /// Why a variable given on the command line cannot be used.
    pub fn mistake(&self, sources: &Sources) -> Option<String> {
        let given = self.variables.len() + usize::from(self.home_net.is_some());
        let given = &sources.variables[sources.variables.len() - given..];
        Reader::new(&sources.variables).check_variables(given).err()
    }

    /// The files that the flags name.
    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.vars_from, &self.classification, &self.thresholds]
            .into_iter()
            .flatten()
    }
}

#[derive(Clone, Serialize)]
pub struct Source {
    /// As the user gave it.
    pub name: String,
    pub syntax: Syntax,
    #[serde(skip)]
    pub text: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub enum Syntax {
    Patterns,
    /// Snort's and Suricata's rules and configuration.
    Signatures,
}

/// Serialised, this is all but the texts.
#[derive(Clone, Default, Serialize)]
pub struct Sources {
    /// Configuration comes before the rules that it applies to.
    pub files: Vec<Source>,
    /// A later one replaces an earlier one of its name.
    pub(super) variables: Vec<(String, String)>,
    pub(super) notices: Vec<String>,
}

impl Sources {
    /// One `.re` file that is in memory.
    pub fn of_patterns(name: &str, text: &[u8]) -> Result<Self> {
        let file = Source {
            name: name.into(),
            syntax: Syntax::Patterns,
            text: text::read(text)?,
        };
        Ok(Self {
            files: vec![file],
            ..Self::default()
        })
    }

    /// The text of the file with this name.
    pub fn text(&self, name: &str) -> &[u8] {
        let file = self.files.iter().find(|file| file.name == name);
        file.map_or(&[], |file| &file.text)
    }

    /// Reads files and folders, or with no paths the starter rules.
    pub fn read(paths: &[PathBuf], configuration: &Configuration) -> Result<Self> {
        let mut sources = match paths {
            [] => Self::of_patterns(STARTER_NAME, STARTER_RULES)?,
            _ => Self::default(),
        };
        let mut seen = FxHashSet::default();
        let mut is_new =
            |file: &Path| seen.insert(fs::canonicalize(file).unwrap_or_else(|_| file.to_owned()));
        let mut folders = Vec::new();
        for path in paths {
            for file in files_at(path).with_context(|| shown(path))? {
                if !is_new(&file) {
                    let notice =
                        format!("{} is given more than once, and loaded once", shown(&file));
                    sources.notices.push(notice);
                    continue;
                }
                let source = Source::read(&file, None)?;
                if source.syntax == Syntax::Signatures {
                    folders.extend(file.parent().map(Path::to_owned));
                }
                sources.files.push(source);
            }
        }
        folders.dedup();

        let mut first = Vec::new();
        for (given, name) in [
            (&configuration.classification, "classification.config"),
            (&configuration.thresholds, "threshold.config"),
        ] {
            let beside = folders.iter().map(|folder| folder.join(name));
            let beside = beside.filter(|file| given.is_none() && file.is_file());
            for file in beside.chain(given.clone()).filter(|file| is_new(file)) {
                // Alerts that a file nobody named holds back would be a mystery.
                if given.is_none() && name.starts_with("threshold") {
                    sources.notices.push(format!("using {}", shown(&file)));
                }
                first.push(Source::read(&file, Some(Syntax::Signatures))?);
            }
        }
        sources.files.splice(0..0, first);

        if let Some(path) = &configuration.vars_from {
            sources.variables = read_variables(path).with_context(|| shown(path))?;
        }
        let home_net = configuration
            .home_net
            .clone()
            .map(|value| ("HOME_NET".to_owned(), value));
        sources
            .variables
            .extend(configuration.variables.iter().cloned().chain(home_net));
        Ok(sources)
    }
}

impl Source {
    fn read(path: &Path, syntax: Option<Syntax>) -> Result<Self> {
        let text = read_text(path).with_context(|| shown(path))?;
        let is_named = |extensions: &[&str]| extensions.iter().any(|it| has_extension(path, it));
        let holds_signatures =
            || !is_named(&["re"]) && text::lines(&text).any(|(_, line)| is_snort_rule(line));
        let syntax =
            syntax.unwrap_or_else(
                || match is_named(&["rules", "config"]) || holds_signatures() {
                    true => Syntax::Signatures,
                    false => Syntax::Patterns,
                },
            );
        let name = path.to_string_lossy().into();
        Ok(Self { name, syntax, text })
    }
}

fn read_text(path: &Path) -> Result<Vec<u8>> {
    text::read(File::open(path)?)
}

fn read_variables(path: &Path) -> Result<Vec<(String, String)>> {
    variables_in_yaml(&read_text(path)?)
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
    ensure!(!files.is_empty(), "this folder holds no .re or .rules file");
    files.sort();
    Ok(files)
}

/// An action, then a header with a direction, or options that start or end as Snort's do.
pub fn is_snort_rule(line: &[u8]) -> bool {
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
