//! Takes alerts to a file, a pipe or a terminal, as whole lines.

use std::fs::{File, Metadata, TryLockError};
use std::io::{self, ErrorKind, IsTerminal, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::torn::{self, LastLine};
use super::{Courier, Errand, first_lines, lines_within, system};
use crate::output::{Destination, counted, printable};

/// The longest that SIGHUP, or room on a full disk, goes unnoticed.
const POLL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Regular,
    Pipe,
    Terminal,
    Other,
}

pub struct AlertFile {
    file: File,
    /// `None` for standard output.
    path: Option<PathBuf>,
    kind: Kind,
    /// How much of the next line has been written.
    begun: usize,
    /// It ended in the middle of a line that is not ours to cut.
    owes_line_break: bool,
    has_failed: bool,
}

impl AlertFile {
    /// `-` is standard output.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let file = Destination::append(path)?.into_file();
        let path = (path != Path::new("-")).then(|| path.to_owned());
        Ok(Self::new(file, path))
    }

    fn new(file: File, path: Option<PathBuf>) -> Self {
        let kind = match file.metadata().map(|it| it.file_type()) {
            Ok(kind) if kind.is_file() => Kind::Regular,
            Ok(kind) if kind.is_fifo() => Kind::Pipe,
            _ if file.is_terminal() => Kind::Terminal,
            _ => Kind::Other,
        };
        Self {
            file,
            path,
            kind,
            begun: 0,
            owes_line_break: false,
            has_failed: false,
        }
    }

    pub fn is_terminal(&self) -> bool {
        self.kind == Kind::Terminal
    }

    /// Whether another program reads it, and so may write to the same terminal as we do.
    pub fn is_pipe(&self) -> bool {
        self.kind == Kind::Pipe
    }

    /// Sees to it that the first alert begins a line. Returns what the user has to be told.
    pub fn mend(&mut self) -> Option<String> {
        // Whoever redirects standard output may be in the middle of a line of their own.
        let is_ours = self.path.is_some() || system::appends(&self.file);
        if self.kind != Kind::Regular || !is_ours {
            return None;
        }
        // Each sensor holds a shared lock, since its line in progress looks like a torn one.
        let last = match self.file.try_lock() {
            Err(TryLockError::WouldBlock) => Ok(LastLine::Whole),
            _ => torn::mend(&self.file),
        };
        let _ = self.file.try_lock_shared();
        let note = match last {
            Ok(LastLine::Whole) => return None,
            Ok(LastLine::Torn(bytes)) => {
                format!("ended in a torn alert; {} cut off", counted(bytes, "byte"))
            }
            Ok(LastLine::Open) => {
                self.owes_line_break = true;
                "ends without a line break; alerts begin on a new line".into()
            }
            // As for a file that may be written but not read.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => return None,
            Err(error) => format!("could not be checked for a torn line: {error}"),
        };
        Some(format!("note: {} {note}", printable(&self.name())))
    }

    /// Moves on to the file that has the name now. Until that has worked, the old one stays.
    fn reopen(&mut self, errand: &Errand) {
        let Some(path) = self.path.clone() else {
            return;
        };
        let identity = |it: io::Result<Metadata>| it.ok().map(|it| (it.dev(), it.ino()));
        if identity(path.metadata()) == identity(self.file.metadata()) {
            return;
        }
        let name = printable(&self.name()).to_string();
        let mut options = File::options();
        // A named pipe without a reader must not keep us waiting.
        let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
        options.append(true).create(true).custom_flags(flags);
        match options.open(&path) {
            Ok(file) => {
                self.take_back_begun_line();
                *self = Self {
                    has_failed: self.has_failed,
                    ..Self::new(file, Some(path))
                };
                errand.progress.tell(format!("note: reopened {name}"));
                if let Some(note) = self.mend() {
                    errand.progress.tell(note);
                }
            }
            Err(error) => {
                errand.spool.note_reopen_failure();
                errand.progress.tell(format!(
                    "error: cannot reopen {name}, so alerts still go to the old file: {error}"
                ));
            }
        }
    }

    /// Makes one write. Returns the length of the lines that are whole by it.
    fn write_some(&mut self, lines: &[u8]) -> io::Result<usize> {
        if self.has_failed && self.kind == Kind::Regular {
            // A line that is torn and cut off at every attempt would upset those who follow the file.
            system::reserve(&self.file, first_lines(lines, 0).len() - self.begun)?;
        }
        if self.owes_line_break {
            if self.file.metadata()?.len() > 0 {
                self.file.write_all(b"\n")?;
            }
            self.owes_line_break = false;
        }
        // A pipe takes such a piece whole or not at all, even if it stalls or has other writers.
        let room = match self.kind {
            Kind::Regular => lines.len(),
            Kind::Pipe => system::atomic_room(&self.file),
            Kind::Terminal | Kind::Other => libc::PIPE_BUF,
        };
        let piece = first_lines(lines, room);
        let end = match self.file.write(&piece[self.begun..])? {
            0 => return Err(ErrorKind::WriteZero.into()),
            count => self.begun + count,
        };
        let whole = lines_within(piece, end).len();
        self.begun = end - whole;
        Ok(whole)
    }

    /// Where that cannot be done, the line is finished later.
    fn take_back_begun_line(&mut self) {
        if self.kind != Kind::Regular || self.begun == 0 {
            return;
        }
        let (Ok(position), Ok(metadata)) = (self.file.stream_position(), self.file.metadata())
        else {
            return;
        };
        let start = position.saturating_sub(self.begun as u64);
        if metadata.len() == position && self.file.set_len(start).is_ok() {
            let _ = self.file.seek(SeekFrom::Start(start));
            self.begun = 0;
        } else if metadata.len() < position {
            // It has been truncated, and the beginning is gone.
            self.begun = 0;
        }
    }

    fn handle(&mut self, error: &io::Error, Errand { spool, .. }: &Errand) {
        self.take_back_begun_line();
        self.has_failed = true;
        let why = format!("cannot write to {}: {error}", self.name());
        let is_for_good = match error.raw_os_error() {
            Some(libc::EIO) => self.is_terminal(),
            code => code == Some(libc::EBADF),
        };
        if error.kind() == ErrorKind::BrokenPipe && self.path.is_none() {
            // The one kind that is no failure. A named pipe, though, may get a new reader.
            spool.give_up(ErrorKind::BrokenPipe, why);
        } else if is_for_good || !spool.is_live() {
            spool.give_up(ErrorKind::Other, why);
        } else {
            spool.set_fault(Some(why));
            std::thread::sleep(POLL);
        }
    }
}

impl Courier for AlertFile {
    fn name(&self) -> String {
        let name = self.path.as_ref().map(|path| path.display().to_string());
        name.unwrap_or_else(|| "standard output".into())
    }

    fn deliver(mut self: Box<Self>, errand: Errand) {
        let (mut chunk, mut done, mut served) = (Vec::new(), 0, 0);
        while !errand.spool.has_ended() {
            let asked = errand.hangups.load(Ordering::Relaxed);
            if std::mem::replace(&mut served, asked) != asked {
                self.reopen(&errand);
            }
            let lines = &chunk[done..];
            if lines.is_empty() {
                (chunk, done) = (errand.spool.take(POLL), 0);
                continue;
            }
            let written = match self.is_terminal() {
                true => errand.progress.hidden(|| self.write_some(lines)),
                false => self.write_some(lines),
            };
            match written {
                Ok(length) => {
                    if std::mem::take(&mut self.has_failed) {
                        errand.spool.set_fault(None);
                    }
                    errand.spool.note_written(&lines[..length]);
                    done += length;
                }
                Err(error) => match error.kind() {
                    ErrorKind::Interrupted => {}
                    ErrorKind::WouldBlock => system::await_room(&self.file, POLL),
                    _ => self.handle(&error, &errand),
                },
            }
        }
    }
}
