//! Files, folders and pipes, read as one timeline.

use std::collections::VecDeque;
use std::fs;
use std::path::{Path, PathBuf};

use super::filter::Filter;
use super::frame::Record;
use super::input::STDIN;
use super::reader::Reader;
use super::{Error, Event, Progress, Source, folder};

/// Large enough to spread the cost of a system call, and small enough that payloads are still in
/// the second-level cache when they are inspected.
const READ_LEN: usize = 256 << 10;

/// Reads captures one after another.
pub struct FileSource {
    waiting: VecDeque<PathBuf>,
    current: Option<(PathBuf, Reader)>,
    records: Vec<Record>,
    filter: Option<Filter>,
    /// Notices and failures, to hand out before any more frames.
    reports: VecDeque<Event<'static>>,
    /// Counts the finished files only.
    progress: Progress,
}

impl FileSource {
    /// Each path is a file, a pipe, a folder, or `-` for standard input. A path that cannot be read
    /// is an error here if it is the only one, and otherwise an [`Event::Failed`].
    pub fn open(paths: &[PathBuf], filter: Option<&str>) -> Result<Self, Error> {
        let filter = filter.map(Filter::new).transpose()?;
        let mut waiting = VecDeque::new();
        let mut reports = Vec::new();
        for path in paths {
            match fs::metadata(path) {
                _ if path == Path::new(STDIN) => waiting.push_back(path.clone()),
                Ok(metadata) if metadata.is_dir() => {
                    waiting.extend(folder::captures(path, &mut reports));
                }
                Ok(_) => waiting.push_back(path.clone()),
                Err(error) if paths.len() == 1 => return Err(Error::file(path, error)),
                Err(error) => reports.push(Event::Failed(Error::file(path, error))),
            }
        }
        let total = waiting.iter().map(|path| file_len(path)).sum();
        Ok(Self {
            waiting,
            current: None,
            records: Vec::new(),
            filter,
            reports: reports.into(),
            progress: Progress { read: 0, total },
        })
    }

    /// Opens the next file if the current one is finished.
    fn open_next(&mut self) -> Result<(), Error> {
        if let Some((_, reader)) = self.current.take_if(|(_, reader)| reader.is_finished()) {
            self.progress.read += reader.buffer().bytes_read();
        }
        if self.current.is_none()
            && let Some(path) = self.waiting.pop_front()
        {
            let reader =
                Reader::open(&path, READ_LEN).map_err(|cause| Error::file(&path, cause))?;
            self.current = Some((path, reader));
        }
        Ok(())
    }
}

impl Source for FileSource {
    fn next_batch(&mut self) -> Event<'_> {
        if let Some(report) = self.reports.pop_front() {
            return report;
        }
        if let Err(error) = self.open_next() {
            return Event::Failed(error);
        }
        let Some((path, reader)) = &mut self.current else {
            return Event::End;
        };
        if self.filter.is_none() && reader.can_run() {
            return reader
                .run()
                .map_or(Event::Idle { now: None }, Event::Frames);
        }
        let outcome = reader.advance(&mut self.records);
        let unfit = match &mut self.filter {
            Some(filter) => filter.retain(reader.buffer().bytes(), &mut self.records),
            None => Vec::new(),
        };
        for problem in unfit.into_iter().chain(outcome.err()) {
            let failure = Event::Failed(Error::file(path, problem));
            self.reports.push_back(failure);
        }
        match &self.records[..] {
            [] => Event::Idle { now: None },
            records => Event::Frames(reader.batch(records)),
        }
    }

    fn progress(&self) -> Option<Progress> {
        let current = self.current.as_ref();
        Some(Progress {
            read: self.progress.read
                + current.map_or(0, |(_, reader)| reader.buffer().bytes_read()),
            total: self.progress.total,
        })
    }
}

fn file_len(path: &Path) -> Option<u64> {
    let is_stdin = path == Path::new(STDIN);
    let metadata = fs::metadata(if is_stdin {
        Path::new("/dev/stdin")
    } else {
        path
    })
    .ok()?;
    metadata.is_file().then_some(metadata.len())
}
