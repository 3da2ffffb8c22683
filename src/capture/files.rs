//! Files, folders and pipes, read as one timeline.

use std::path::PathBuf;

use super::{Error, Event, Source};

/// Reads captures one after another.
pub struct FileSource {}

impl FileSource {
    /// Each path is a file, a pipe, a folder, or `-` for standard input.
    pub fn open(_paths: &[PathBuf], _filter: Option<&str>) -> Result<Self, Error> {
        Err(Error::Unavailable)
    }
}

impl Source for FileSource {
    fn next_batch(&mut self) -> Event<'_> {
        Event::End
    }
}
