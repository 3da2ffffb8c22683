//! Finds the captures in a folder, and puts them in the order of time.

use std::fs;
use std::path::{Path, PathBuf};

use super::error::{Problem, display_name};
use super::reader::Reader;
use super::{Error, Event};

/// Enough for the headers and first packet of most captures.
const PROBE_LEN: usize = 4 << 10;
/// How many skipped files a notice names.
const NAMED_IN_NOTICE: usize = 5;

/// The captures in `folder` and below it, by the time of their first packets. What is skipped or
/// cannot be read is added to `reports`.
pub fn captures(folder: &Path, reports: &mut Vec<Event<'static>>) -> Vec<PathBuf> {
    let mut captures = Vec::new();
    let mut skipped = Vec::new();
    for path in files(folder, reports) {
        match first_packet_time(&path) {
            Ok(time) => captures.push((time, path)),
            // Also the newest file of a rotation, before its writer has flushed anything.
            Err(Problem::Empty) => skipped.push(path),
            Err(Problem::NotACapture(_) | Problem::Compressed(_)) if !has_capture_name(&path) => {
                skipped.push(path);
            }
            // Reading it in earnest will report the problem.
            Err(_) => captures.push((None, path)),
        }
    }
    if !skipped.is_empty() {
        reports.push(Event::Notice(skip_notice(folder, &skipped)));
    }
    if captures.is_empty() {
        reports.push(Event::Failed(Error::file(folder, Problem::NoCaptures)));
    }
    // Among equal times, shorter names go first: cap2 before cap10.
    captures.sort_by_key(|(time, path)| (*time, path.as_os_str().len()));
    captures.into_iter().map(|(_, path)| path).collect()
}

/// Regular files and links to them, by name. Links to folders are left out: they can form cycles.
fn files(folder: &Path, reports: &mut Vec<Event<'static>>) -> Vec<PathBuf> {
    let mut files = Vec::new();
    let mut folders = vec![folder.to_owned()];
    while let Some(folder) = folders.pop() {
        let entries = fs::read_dir(&folder).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let entries = entries.unwrap_or_else(|error| {
            reports.push(Event::Failed(Error::file(&folder, error)));
            Vec::new()
        });
        for entry in entries {
            let path = entry.path();
            match fs::metadata(&path) {
                Ok(target) if target.is_file() => files.push(path),
                Ok(_) if entry.file_type().is_ok_and(|kind| kind.is_dir()) => folders.push(path),
                Ok(_) => reports.push(Event::Notice(format!(
                    "{}: skipped, since it is not a regular file",
                    display_name(&path)
                ))),
                Err(error) => reports.push(Event::Failed(Error::file(&path, error))),
            }
        }
    }
    files.sort();
    files
}

fn first_packet_time(path: &Path) -> Result<Option<u64>, Problem> {
    let mut reader = Reader::open(path, PROBE_LEN)?;
    let mut records = Vec::new();
    while records.is_empty() && !reader.is_finished() {
        if let Err(problem) = reader.advance(&mut records)
            && records.is_empty()
            && reader.is_finished()
        {
            return Err(problem);
        }
    }
    Ok(records.first().map(|record| record.time))
}

/// Such as `a.pcap`, `a.cap3` or `a.pcapng.zst`, but not `a.pcap.sha256`.
fn has_capture_name(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default();
    let name = name.to_string_lossy().to_ascii_lowercase();
    let name = [".gz", ".zst", ".xz", ".bz2", ".lz4"]
        .iter()
        .find_map(|suffix| name.strip_suffix(suffix))
        .unwrap_or(&name)
        .trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
    let is_hidden = name.starts_with('.');
    let endings = [".pcap", ".pcapng", ".cap"];
    !is_hidden && endings.iter().any(|ending| name.ends_with(ending))
}

fn skip_notice(folder: &Path, skipped: &[PathBuf]) -> String {
    let mut names: Vec<_> = skipped
        .iter()
        .take(NAMED_IN_NOTICE)
        .map(|path| display_name(path.strip_prefix(folder).unwrap_or(path)))
        .collect();
    if skipped.len() > NAMED_IN_NOTICE {
        names.push(format!("and {} more", skipped.len() - NAMED_IN_NOTICE));
    }
    format!(
        "{}: skipped what is not a capture: {}",
        display_name(folder),
        names.join(", ")
    )
}
