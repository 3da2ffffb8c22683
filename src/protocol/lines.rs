//! Lines from a stream that may be cut anywhere.

use super::bytes::take_up_to;
use super::{Context, Skip};

#[derive(Default)]
pub struct Lines {
    kept: Vec<u8>,
    /// `kept` was handed out, and is to be forgotten.
    is_spent: bool,
}

impl Lines {
    /// The next line with its line feed, copied only if it came in pieces. What a line has beyond
    /// `Limits::header_bytes` is dropped and counted.
    pub fn next<'a, 'd: 'a>(
        &'a mut self,
        data: &mut &'d [u8],
        cx: &mut Context,
    ) -> Option<&'a [u8]> {
        if self.is_spent {
            *self = Self::default();
        }
        let room = cx.limits().header_bytes.saturating_sub(self.kept.len());
        let end = memchr::memchr(b'\n', data);
        let length = end.unwrap_or(data.len());
        let piece = take_up_to(data, length as u64 + 1);
        if end.is_some() && self.kept.is_empty() && length <= room {
            return Some(piece);
        }
        self.kept.extend_from_slice(&piece[..length.min(room)]);
        cx.skip(Skip::HeaderLimit, length.saturating_sub(room));
        end?;
        self.kept.push(b'\n');
        self.is_spent = true;
        Some(&self.kept)
    }

    /// The start of a line that has not ended yet.
    pub fn partial(&self) -> &[u8] {
        if self.is_spent { &[] } else { &self.kept }
    }

    pub fn take_partial(&mut self) -> Vec<u8> {
        let Self { kept, is_spent } = std::mem::take(self);
        if is_spent { Vec::new() } else { kept }
    }

    pub fn heap_bytes(&self) -> usize {
        self.kept.capacity()
    }
}

/// The line without its LF or CRLF.
pub fn chomp(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}
