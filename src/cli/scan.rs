//! `scan`: plain files, each as one stream.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use super::device::Target;
use super::files::is_dash;
use super::limits::EngineFlags;
use super::rule_set::RuleFlags;
use super::{Outcome, error_text};
use crate::engine::{Engine, Match, Scanner, Sequel, Stream};
use crate::image::RuleInfo;
use crate::output::{Destination, device_line, engine_notes, printable, tell};

/// The payload of a full-sized TCP segment.
pub const PIECE: usize = 1460;
/// Pieces that are read, and previewed in lock-step, at a time.
const GROUP: usize = 64;

#[derive(clap::Args)]
pub struct Scan {
    /// Files to search; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    rules: RuleFlags,
    #[command(flatten)]
    engine: EngineFlags,
}

impl Scan {
    pub fn execute(mut self) -> anyhow::Result<Outcome> {
        let out = Destination::stdout()?;
        let device = self.engine.open_device()?;
        self.rules.room = device.as_ref().and_then(Target::room);
        let engine = Engine::new(self.rules.image()?, self.engine.settings())?;
        if let Some(mut device) = device {
            tell(device.attach(&[&engine])?);
        }
        let rules = &engine.image().rules;
        let mut search = Search {
            scanner: Scanner::new(engine.clone()),
            buffer: vec![0; PIECE * GROUP],
            printer: Printer {
                out,
                rules,
                with_gid: self.rules.paths.len() > 1 || rules.iter().any(|r| r.gid != rules[0].gid),
                lines: Vec::new(),
            },
        };
        let mut outcome = Outcome::Done;
        for path in &self.files {
            match search.file(path) {
                Ok(()) => {}
                Err(Failure::Write(error)) => return Err(error.into()),
                Err(Failure::Read(error)) => {
                    let place = format!("cannot read {}", path.display());
                    tell(error_text(&anyhow::Error::new(error).context(place)));
                    outcome = Outcome::Partial;
                }
            }
        }
        let tally = search.scanner.take_tally();
        let notes = engine_notes(&tally).map(|note| format!("note: {note}"));
        device_line(&tally).into_iter().chain(notes).for_each(tell);
        Ok(outcome)
    }
}

enum Failure {
    /// Spoils one file.
    Read(io::Error),
    /// Ends the run.
    Write(io::Error),
}

struct Search<'a> {
    scanner: Scanner,
    buffer: Vec<u8>,
    printer: Printer<'a>,
}

impl Search<'_> {
    fn file(&mut self, path: &Path) -> Result<(), Failure> {
        let mut input: Box<dyn Read> = match is_dash(path) {
            true => Box::new(io::stdin().lock()),
            false => Box::new(File::open(path).map_err(Failure::Read)?),
        };
        let name = path.to_string_lossy();
        let name = printable(&name);
        let (mut stream, mut found) = (Stream::default(), Vec::new());
        loop {
            let length = match input.read(&mut self.buffer) {
                Ok(0) => break,
                Ok(length) => length,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(Failure::Read(error)),
            };
            let pieces: Vec<_> = self.buffer[..length].chunks(PIECE).collect();
            if self.scanner.has_device() {
                let later = (0..pieces.len()).map(Sequel::OfPayload);
                let sequels: Vec<_> = [Sequel::of(&stream)].into_iter().chain(later).collect();
                self.scanner.preview_on_device(&pieces, &sequels);
            } else {
                self.scanner.preview(&pieces);
            }
            for (index, piece) in pieces.iter().enumerate() {
                self.scanner
                    .feed_previewed(&mut stream, index, piece, &mut found);
            }
            self.printer.drain(&name, &mut found)?;
        }
        self.scanner.finish(&mut stream, &mut found);
        self.printer.drain(&name, &mut found)
    }
}

struct Printer<'a> {
    out: Destination,
    rules: &'a [RuleInfo],
    with_gid: bool,
    lines: Vec<u8>,
}

impl Printer<'_> {
    fn drain(&mut self, name: &str, found: &mut Vec<Match>) -> Result<(), Failure> {
        for matches in found.chunks(4096) {
            self.print(name, matches).map_err(Failure::Write)?;
        }
        found.clear();
        Ok(())
    }

    fn print(&mut self, name: &str, matches: &[Match]) -> io::Result<()> {
        self.lines.clear();
        for &Match { end, rule } in matches {
            let RuleInfo { gid, sid, .. } = self.rules[rule as usize];
            match self.with_gid {
                true => writeln!(self.lines, "{name}\t{gid}:{sid}\t{end}")?,
                false => writeln!(self.lines, "{name}\t{sid}\t{end}")?,
            }
        }
        self.out.append_lines(&self.lines)
    }
}
