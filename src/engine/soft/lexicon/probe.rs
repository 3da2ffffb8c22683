//! The grams under which strings are filed, and their hashes.

const FOLD: u64 = u64::from_ne_bytes([0x20; 8]);

/// A kind of gram: its length, and its place if it is of tied strings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Probe {
    pub length: u8,
    pub place: Option<u8>,
}

impl Probe {
    pub fn anywhere(length: usize) -> Self {
        Self {
            length: length as u8,
            place: None,
        }
    }

    /// Of the gram with which `bytes` start, the first lowest.
    #[inline(always)]
    pub fn hash(self, bytes: u64) -> u32 {
        let gram = (bytes | FOLD) & u64::MAX >> (64 - 8 * u32::from(self.length));
        let salt = self.place.map_or(0, |place| u64::from(place) + 1) << 32;
        ((gram ^ salt).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
    }
}

/// Up to 8 bytes, the first lowest.
pub fn packed(bytes: impl DoubleEndedIterator<Item = u8>) -> u64 {
    bytes.rev().fold(0, |all, byte| all << 8 | u64::from(byte))
}
