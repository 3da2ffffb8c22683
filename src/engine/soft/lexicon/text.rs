//! A buffer with its padding, and the comparison of a string with it.

/// The most bytes of a string.
pub const LONGEST: usize = 40;

/// The bytes that are taken to follow every buffer: so many of one.
#[derive(Clone, Copy)]
pub struct Padding {
    pub byte: u8,
    pub length: usize,
}

/// A string, filed under one gram.
#[repr(align(64))]
pub struct Entry {
    /// Its bytes, the first lowest.
    pub parts: [u64; LONGEST / 8],
    pub hash: u32,
    pub rule: u32,
    pub length: u8,
    /// How many of its bytes come before the gram.
    pub lead: u8,
    pub start: Option<u8>,
    pub is_caseless: bool,
}

impl Entry {
    /// Whether the string is in the text, with its gram at `place`.
    #[inline(always)]
    pub fn is_at(&self, text: &Text, place: usize) -> bool {
        let Some(start) = place.checked_sub(self.lead.into()) else {
            return false;
        };
        let length = usize::from(self.length);
        let fits = |(&part, at): (&u64, usize)| {
            let bytes = text.eight(start + at);
            let lower = bytes | (capitals(bytes) * u64::from(self.is_caseless)) >> 2;
            (lower ^ part) << (8 * (at + 8).saturating_sub(length)) == 0
        };
        start + length <= text.end
            && self.start.is_none_or(|tied| start == usize::from(tied))
            && self.parts.iter().zip((0..length).step_by(8)).all(fits)
    }
}

/// The high bit of each byte that is a capital letter.
#[inline(always)]
fn capitals(bytes: u64) -> u64 {
    let each = |byte: u8| u64::from_ne_bytes([byte; 8]);
    let reaches = |byte: u8| (bytes & each(0x7f)) + each(0x80 - byte);
    reaches(b'A') & !reaches(b'Z' + 1) & !bytes & each(0x80)
}

/// A buffer, with its padding going on for ever.
pub struct Text<'a> {
    data: &'a [u8],
    /// Its last 8 bytes, and 8 of padding.
    seam: u128,
    /// Where the padding really ends.
    pub end: usize,
}

impl<'a> Text<'a> {
    #[inline(always)]
    pub fn new(data: &'a [u8], padding: Padding) -> Self {
        let last = match data.last_chunk() {
            Some(&last) => u64::from_le_bytes(last),
            None => (data.iter()).fold(0, |all, &byte| all >> 8 | u64::from(byte) << 56),
        };
        Self {
            data,
            seam: u128::from(u64::from_ne_bytes([padding.byte; 8])) << 64 | u128::from(last),
            end: data.len() + padding.length,
        }
    }

    #[inline(always)]
    pub fn eight(&self, place: usize) -> u64 {
        match self.data.get(place..).and_then(<[u8]>::first_chunk) {
            Some(&bytes) => u64::from_le_bytes(bytes),
            None => (self.seam >> (8 * (place + 8 - self.data.len()).min(8))) as u64,
        }
    }
}
