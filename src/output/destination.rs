//! A file or standard output, whose errors name it.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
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

    pub fn is_terminal(&self) -> bool {
        self.file.is_terminal()
    }

    /// Whether another program reads it, and so may write to the same terminal as we do.
    pub fn is_pipe(&self) -> bool {
        let metadata = self.file.metadata();
        metadata.is_ok_and(|metadata| metadata.file_type().is_fifo())
    }

    /// Appends whole lines. If a named file takes only part of them, its torn line is cut off.
    pub fn append_lines(&mut self, lines: &[u8]) -> io::Result<()> {
        let mut written = 0;
        while written < lines.len() {
            match self.write(&lines[written..]) {
                Ok(0) => return Err(self.explain(ErrorKind::WriteZero.into())),
                Ok(count) => written += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    self.cut_torn_line(&lines[..written]);
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    fn cut_torn_line(&self, written: &[u8]) {
        let torn = written.iter().rev().take_while(|&&b| b != b'\n').count() as u64;
        if let (1.., Some(_), Ok(metadata)) = (torn, &self.name, self.file.metadata()) {
            // Pipes and devices cannot be cut, and the write's own error is the one to report.
            let _ = self.file.set_len(metadata.len().saturating_sub(torn));
        }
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
