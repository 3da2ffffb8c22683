//! Ternary patterns over one byte.

use crate::byteset::ByteSet;
use crate::image::Entry;

/// The bytes that have `value` in the bits of `mask`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Cube {
    pub value: u8,
    pub mask: u8,
}

impl Cube {
    pub fn single(value: u8) -> Self {
        Self {
            value,
            mask: u8::MAX,
        }
    }

    /// Opens one bit of `byte` after another, as long as every byte that this lets in `fits`.
    pub fn around(byte: u8, mut fits: impl FnMut(u8) -> bool) -> Self {
        (0..8)
            .map(|bit| 1 << bit)
            .fold(Self::single(byte), |cube, bit| {
                match cube.bytes().all(|inside| fits(inside ^ bit)) {
                    true => cube.opened(bit),
                    false => cube,
                }
            })
    }

    /// A few cubes whose union is exactly `set`.
    pub fn cover(set: &ByteSet) -> Vec<Self> {
        let (mut left, mut cubes) = (*set, Vec::new());
        while let Some(byte) = left.iter().next() {
            let cube = Self::around(byte, |other| set.contains(other));
            left = left - cube.bytes().collect();
            cubes.push(cube);
        }
        cubes
    }

    pub fn opened(self, bit: u8) -> Self {
        Self {
            value: self.value & !bit,
            mask: self.mask & !bit,
        }
    }

    pub fn overlaps(self, other: Self) -> bool {
        (self.value ^ other.value) & self.mask & other.mask == 0
    }

    /// The one cube that holds just these two, if there is one.
    pub fn joined(self, other: Self) -> Option<Self> {
        let bit = self.value ^ other.value;
        (self.mask == other.mask && bit.is_power_of_two()).then(|| self.opened(bit))
    }

    pub fn bytes(self) -> impl Iterator<Item = u8> {
        self.entry().first_bytes()
    }

    /// The one-byte entry.
    pub fn entry(self) -> Entry {
        Entry::on_byte(self.value, self.mask)
    }

    /// The pattern that `entry` has for its first byte.
    pub fn first_of(entry: &Entry) -> Self {
        Self {
            value: entry.value as u8,
            mask: entry.mask as u8,
        }
    }

    /// An entry that takes what `entry` takes, and then one byte of this cube.
    pub fn after(self, entry: Entry) -> Entry {
        Entry {
            value: entry.value | u64::from(self.value) << (8 * entry.stride),
            mask: entry.mask | u64::from(self.mask) << (8 * entry.stride),
            stride: entry.stride + 1,
            ..entry
        }
    }
}

/// A long entry that takes any `stride` bytes.
pub fn any_bytes(stride: usize) -> Entry {
    Entry {
        long: true,
        stride: stride as u8,
        ..Entry::on_byte(0, 0)
    }
}
