//! How often bytes turn up in traffic. A rough, fixed model: it steers what is fast, never what matches.

use std::sync::LazyLock;

use crate::byteset::ByteSet;

/// Clear-text protocols: groups of bytes, and the share of all bytes that each group makes up.
const TEXT: [(&[u8], f32); 10] = [
    (b"etaoinsrc", 0.37),
    (b"ldpmuhgf", 0.15),
    (b"bvwykxjqz", 0.05),
    (b"ABCDEFGHIJKLMNOPQRSTUVWXYZ", 0.08),
    (b"0123456789", 0.10),
    (b" ", 0.06),
    (b"\0", 0.05),
    (b"\r\n", 0.03),
    (b"/.-=:,\"", 0.08),
    (b"<>&;()_%'\t\x01\xff", 0.03),
];

static IN_TEXT: LazyLock<[f32; 256]> = LazyLock::new(|| {
    let mut shares = [0.0; 256];
    for (group, share) in TEXT {
        for &byte in group {
            shares[usize::from(byte)] = share / group.len() as f32;
        }
    }
    shares.map(|share| 0.9 * share + 0.1 / 256.0)
});

/// The chance that a byte of clear text is this one.
pub fn of_byte(byte: u8) -> f32 {
    IN_TEXT[usize::from(byte)]
}

/// The chance that a byte of clear text is in `set`.
pub fn in_text(set: &ByteSet) -> f32 {
    let shares = &*IN_TEXT;
    set.iter().map(|byte| shares[usize::from(byte)]).sum()
}

/// The chance that a byte of encrypted or compressed data is in `set`.
pub fn in_noise(set: &ByteSet) -> f32 {
    set.len() as f32 / 256.0
}

/// The chance of `set` in whichever kind of traffic favours it.
pub fn at_worst(set: &ByteSet) -> f32 {
    in_text(set).max(in_noise(set)).min(1.0)
}

/// The chance of `set` in an even mix of the two.
pub fn on_average(set: &ByteSet) -> f32 {
    (in_text(set) + in_noise(set)) / 2.0
}
