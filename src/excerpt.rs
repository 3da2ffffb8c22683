//! A few bytes that matter, with those around them.

use std::ops::Range;

use crate::signature::Buffer;

const CONTEXT: usize = 24;
/// Of a longer part only the end is kept, which is where a pattern ended or got stuck.
const LONGEST: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Excerpt {
    pub buffer: Buffer,
    /// Where in the buffer the part is.
    pub range: Range<u64>,
    pub before: Vec<u8>,
    pub marked: Vec<u8>,
    pub after: Vec<u8>,
}

impl Excerpt {
    /// The `part` of `data`, which starts `base` bytes into the buffer.
    pub fn new(buffer: Buffer, data: &[u8], base: u64, part: Range<usize>) -> Self {
        let end = part.end.min(data.len());
        let start = part.start.min(end);
        let (before, marked) = match end - start {
            ..=LONGEST => data[..end].split_at(start),
            _ => (&[][..], &data[end - LONGEST..end]),
        };
        Self {
            buffer,
            range: base + start as u64..base + end as u64,
            before: before[before.len().saturating_sub(CONTEXT)..].into(),
            marked: marked.into(),
            after: data[end..data.len().min(end + CONTEXT)].into(),
        }
    }

    /// The three parts as ASCII, with escapes for all else.
    pub fn texts(&self) -> [String; 3] {
        let escape = |&byte: &u8| match byte {
            b'"' | b'\'' => char::from(byte).to_string(),
            _ => byte.escape_ascii().to_string(),
        };
        [&self.before, &self.marked, &self.after].map(|it| it.iter().map(escape).collect())
    }
}
