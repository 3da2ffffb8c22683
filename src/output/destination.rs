//! A file or standard output, whose errors name it.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::Context;

/// Unbuffered. Its errors are of the kind `BrokenPipe` only when standard output's reader has
/// left, which is no failure; a named pipe that loses its reader is one.
pub struct Destination {
    file: File,
    /// `None` for standard output.
    name: Option<String>,
}

impl Destination {
    pub fn stdout() -> anyhow::Result<Self> {
        let descriptor = io::stdout().as_fd().try_clone_to_owned();
        Ok(Self {
            file: descriptor.context("cannot use standard output")?.into(),
            name: None,
        })
    }

    /// Opens `path` to add to its end; `-` is standard output.
    pub fn append(path: &Path) -> anyhow::Result<Self> {
        if path == Path::new("-") {
            return Self::stdout();
        }
        let file = File::options().append(true).create(true).open(path);
        let file = file.with_context(|| format!("cannot write to {}", path.display()))?;
        Ok(Self::named(file, path))
    }

    pub fn named(file: File, path: &Path) -> Self {
        let name = Some(path.display().to_string());
        Self { file, name }
    }

    pub(super) fn into_file(self) -> File {
        self.file
    }

    pub fn append_lines(&mut self, lines: &[u8]) -> io::Result<()> {
        self.write_all(lines)
    }

    fn explain(&self, error: io::Error) -> io::Error {
        match (error.kind(), self.name.as_deref()) {
            (ErrorKind::Interrupted, _) | (ErrorKind::BrokenPipe, None) => error,
            (_, name) => {
                let name = name.unwrap_or("standard output");
                io::Error::other(format!("cannot write to {name}: {error}"))
            }
        }
    }
}

impl Write for Destination {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).map_err(|error| self.explain(error))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
