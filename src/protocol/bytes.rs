//! Small steps over byte strings that the parsers share.

pub type ArenaBytes<'a> = bumpalo::collections::Vec<'a, u8>;

/// Reads big-endian fields from the front of a slice.
#[derive(Clone, Copy)]
pub struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    pub fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    pub fn number(&mut self, width: usize) -> Option<usize> {
        self.take(width).map(big_endian)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.number(2).map(|number| number as u16)
    }

    /// A field behind its length, which is `width` bytes wide.
    pub fn sized(&mut self, width: usize) -> Option<&'a [u8]> {
        let length = self.number(width)?;
        self.take(length)
    }

    /// The same, but cut short where the slice ends.
    pub fn sized_or_rest(&mut self, width: usize) -> Option<&'a [u8]> {
        let length = self.number(width)?;
        Some(take_up_to(&mut self.0, length as u64))
    }
}

pub fn big_endian(bytes: &[u8]) -> usize {
    bytes
        .iter()
        .fold(0, |sum, &byte| sum << 8 | usize::from(byte))
}

pub fn take_up_to<'a>(data: &mut &'a [u8], most: u64) -> &'a [u8] {
    let (front, rest) = data.split_at(most.min(data.len() as u64) as usize);
    *data = rest;
    front
}

/// Takes from `data` what `remaining` still allows, and counts it off.
pub fn take_counted<'a>(data: &mut &'a [u8], remaining: &mut u64) -> &'a [u8] {
    let front = take_up_to(data, *remaining);
    *remaining -= front.len() as u64;
    front
}

/// A header of fixed size that may come in pieces.
pub struct Gather<const N: usize> {
    bytes: [u8; N],
    filled: u8,
}

impl<const N: usize> Default for Gather<N> {
    fn default() -> Self {
        Self {
            bytes: [0; N],
            filled: 0,
        }
    }
}

impl<const N: usize> Gather<N> {
    /// How much of the header has come.
    pub fn len(&self) -> usize {
        self.filled.into()
    }

    /// The header, once it is whole. The next call starts another.
    pub fn fill(&mut self, data: &mut &[u8]) -> Option<[u8; N]> {
        let filled = self.len();
        let more = take_up_to(data, (N - filled) as u64);
        self.bytes[filled..][..more.len()].copy_from_slice(more);
        self.filled = ((filled + more.len()) % N) as u8;
        (filled + more.len() == N).then_some(self.bytes)
    }
}

pub fn starts_caseless(text: &[u8], prefix: &[u8]) -> bool {
    text.get(..prefix.len())
        .is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

pub fn contains_caseless(text: &[u8], word: &[u8]) -> bool {
    text.windows(word.len())
        .any(|window| window.eq_ignore_ascii_case(word))
}

/// What stands before and after the first `separator`.
pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, text).map(|at| (&text[..at], &text[at + 1..]))
}

pub fn hex_digit(byte: u8) -> Option<u8> {
    char::from(byte).to_digit(16).map(|digit| digit as u8)
}

/// The byte that the first two of `text` spell.
pub fn hex_byte(text: &[u8]) -> Option<u8> {
    let [high, low] = *text.first_chunk()?;
    Some(hex_digit(high)? << 4 | hex_digit(low)?)
}

/// The number that `text` starts with, or `u64::MAX` if it is larger.
pub fn leading_number(text: &[u8], radix: u32) -> Option<u64> {
    let digits = text
        .iter()
        .map_while(|&byte| char::from(byte).to_digit(radix));
    digits
        .map(u64::from)
        .reduce(|sum, digit| sum.saturating_mul(radix.into()).saturating_add(digit))
}

/// In lower case.
pub fn push_hex(out: &mut ArenaBytes, bytes: &[u8], separator: &[u8]) {
    for (index, byte) in bytes.iter().enumerate() {
        if index > 0 {
            out.extend_from_slice_copy(separator);
        }
        out.extend([byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)]));
    }
}

pub fn push_decimal(out: &mut ArenaBytes, number: impl itoa::Integer) {
    out.extend_from_slice_copy(itoa::Buffer::new().format(number).as_bytes());
}
