//! The part of a capture that is in memory: a mapped window of a large file, or else a copy.

use std::io;

use super::input::Input;
use super::mapping::{ALIGNMENT, WINDOW_LEN, Window};
use crate::cpu_cache::Upcoming;

/// For how many steps to go on with `read` after mapping has failed or has not paid off.
const MAPPING_PAUSE: u64 = 512;

/// How many batches ahead of the parser a window is prefetched. What is asked for during one has to
/// lie beyond it, and each further one crowds the rules out of the second-level cache.
const BATCHES_AHEAD: u64 = 3;
/// The same in bytes, at least and at most.
const BYTES_AHEAD: [u64; 2] = [32 << 10, 192 << 10];

pub struct Buffer {
    input: Input,
    copy: Vec<u8>,
    /// Takes the place of `copy` while it is there.
    window: Option<Window>,
    /// No window is mapped before this place in the capture.
    map_from: u64,
    /// The place in the capture of the buffer's first byte.
    offset: u64,
    /// The bytes before this index are done with.
    parsed: usize,
    filled: usize,
    /// The position at the last `start_batch`.
    batch_start: u64,
    /// The bytes of the window before this index need no prefetching.
    prefetched: usize,
    step: usize,
}

impl Buffer {
    /// Reads up to `step` bytes at a time.
    pub fn new(input: Input, step: usize) -> Self {
        Self {
            input,
            copy: Vec::new(),
            window: None,
            // Until a step has been parsed, the file may prove to be gzip, or only be probed.
            map_from: step as u64,
            offset: 0,
            parsed: 0,
            filled: 0,
            batch_start: 0,
            prefetched: 0,
            step,
        }
    }

    /// Indices into this stay good until the next `fill`.
    pub fn bytes(&self) -> &[u8] {
        &self.storage()[..self.filled]
    }

    /// The bytes, and the index of the first that is yet to be parsed, for a parser to advance.
    pub fn cursor(&mut self) -> (&[u8], &mut usize) {
        let storage = self.window.as_ref().map_or(&self.copy[..], Window::bytes);
        (&storage[..self.filled], &mut self.parsed)
    }

    pub fn unparsed(&self) -> &[u8] {
        &self.bytes()[self.parsed..]
    }

    /// As `cursor`, and with the next bytes to prefetch.
    pub fn start_batch(&mut self) -> (&[u8], &mut usize, Upcoming<'_>) {
        let last = std::mem::replace(&mut self.batch_start, self.offset + self.parsed as u64);
        let Some(window) = &self.window else {
            return (
                &self.copy[..self.filled],
                &mut self.parsed,
                Upcoming::default(),
            );
        };
        let ([least, most], batch_len) = (BYTES_AHEAD, self.batch_start.saturating_sub(last));
        let ahead = self.parsed + (BATCHES_AHEAD * batch_len).clamp(least, most) as usize;
        let from = self.prefetched.max(self.parsed);
        self.prefetched = WINDOW_LEN.min(ahead.next_multiple_of(Upcoming::BLOCK).max(from));
        let upcoming = Upcoming::new(&window.bytes()[from..self.prefetched]);
        (&window.bytes()[..self.filled], &mut self.parsed, upcoming)
    }

    /// How many bytes of the capture have been parsed.
    pub fn position(&self) -> u64 {
        self.offset + self.parsed as u64
    }

    /// How many bytes of the input have been taken in, before decompression.
    pub fn bytes_read(&self) -> u64 {
        match self.window {
            Some(_) => self.offset + self.filled as u64,
            None => self.input.bytes_read(),
        }
    }

    pub fn is_compressed(&self) -> bool {
        self.input.is_compressed()
    }

    /// Whether the file shrank under the window, so that the bytes can no longer be trusted.
    pub fn is_lost(&self) -> bool {
        self.window.as_ref().is_some_and(Window::is_lost)
    }

    /// Whether the file is now shorter than what has been parsed of it.
    pub fn has_shrunk(&self) -> bool {
        let metadata = self.input.plain_file().map(|file| file.metadata());
        matches!(metadata, Some(Ok(metadata)) if metadata.len() < self.position())
    }

    /// Treats the input as gzip from the unparsed bytes on. Only for the start of a capture, which
    /// is never mapped.
    pub fn start_gzip(&mut self) {
        self.input.start_gzip(self.unparsed().to_vec());
        self.filled = self.parsed;
    }

    /// Takes in more bytes, with one read at most. False at the end of input.
    pub fn fill(&mut self) -> io::Result<bool> {
        self.move_window()?;
        if let Some(window) = &self.window {
            self.filled = window.filled;
            return Ok(true);
        }
        if self.parsed > 0 {
            self.copy.copy_within(self.parsed..self.filled, 0);
            self.rebase(self.position());
        }
        // The copy grows with the bytes that arrive, never with the length that a record claims.
        let end = self.filled + self.step;
        if self.copy.len() < end {
            self.copy.resize(end, 0);
        }
        let len = self.input.read(&mut self.copy[self.filled..end])?;
        self.filled += len;
        Ok(len > 0)
    }

    fn storage(&self) -> &[u8] {
        self.window.as_ref().map_or(&self.copy, Window::bytes)
    }

    /// Maps the window that holds the unparsed bytes and more, or else goes back to reading.
    fn move_window(&mut self) -> io::Result<()> {
        let position = self.position();
        let was_mapped = self.window.take().is_some();
        let start = position - position % ALIGNMENT;
        let wanted = (self.offset + self.filled as u64 - start) as usize + 1;
        if position >= self.map_from {
            let file = self.input.plain_file();
            self.window = file.and_then(|file| Window::map(file, start, wanted));
            if !(self.window.as_ref()).is_some_and(|it| it.is_mostly_huge_pages) {
                self.map_from = position + MAPPING_PAUSE * self.step as u64;
            }
        }
        if self.window.is_some() {
            self.rebase(start);
            self.prefetched = 0;
        } else if was_mapped {
            self.filled = self.parsed;
            self.rebase(position);
            self.input.seek(position)?;
        }
        Ok(())
    }

    /// Renumbers the indices for a buffer that starts at `offset` in the capture.
    fn rebase(&mut self, offset: u64) {
        self.parsed = (self.offset + self.parsed as u64 - offset) as usize;
        self.filled = (self.offset + self.filled as u64 - offset) as usize;
        self.offset = offset;
    }
}
