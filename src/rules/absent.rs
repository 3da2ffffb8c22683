//! Finds out what became of a rule that is not among those loaded.

use super::signatures::quote::{gives_sid, lines_with_sid};
use super::sources::{Source, Syntax, is_snort_rule};
use super::{Diagnostic, Sources, header, text};

pub enum Absence<'a> {
    Refused(&'a Diagnostic),
    /// In this file, on this line.
    CommentedOut(&'a str, usize),
}

/// `None` if no file has the sid.
pub fn absence<'a>(
    sources: &'a Sources,
    refused: &'a [Diagnostic],
    sid: u32,
) -> Option<Absence<'a>> {
    let refusal = |file: &Source| {
        let lines: Vec<_> = match file.syntax {
            Syntax::Signatures => lines_with_sid(&file.text, sid).flatten().collect(),
            Syntax::Patterns => lines_of_pattern(&file.text, sid),
        };
        let mut own = refused.iter().filter(|it| it.file == file.name);
        own.find(|it| lines.contains(&it.line))
            .map(Absence::Refused)
    };
    let comment = |file: &'a Source| {
        let is_it = |(_, line): &(usize, &[u8])| {
            let line = line.trim_ascii_start().strip_prefix(b"#");
            line.is_some_and(|line| is_snort_rule(line) && gives_sid(line, b':', sid))
        };
        let (line, _) = text::lines(&file.text).find(is_it)?;
        Some(Absence::CommentedOut(&file.name, line))
    };
    let files = || sources.files.iter();
    files()
        .find_map(refusal)
        .or_else(|| files().find_map(comment))
}

/// Those of its `#:` line and of its pattern. Without the former, a rule's sid is its line.
fn lines_of_pattern(file: &[u8], sid: u32) -> Vec<usize> {
    let names_it =
        |(_, line): &(usize, &[u8])| header::is_header(line) && gives_sid(line, b'=', sid);
    match text::lines(file).find(names_it) {
        Some((line, _)) => vec![line, line + 1],
        None => vec![sid as usize],
    }
}
