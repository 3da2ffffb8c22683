//! Numbers read from a buffer, for the `byte_*` options and BER.

use crate::signature::{Encoding, Operator};

const LONGEST_BINARY: usize = 8;
pub const LONGEST_TEXT: usize = 23;

/// The number that `bytes` spell, and how many of them it takes.
pub fn read(bytes: &[u8], encoding: Encoding) -> Option<(u64, usize)> {
    let push = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
    match encoding {
        Encoding::Text(base) => (bytes.len() <= LONGEST_TEXT).then(|| text(bytes, base))?,
        _ if bytes.len() > LONGEST_BINARY => None,
        Encoding::BigEndian => Some((bytes.iter().fold(0, push), bytes.len())),
        Encoding::LittleEndian => Some((bytes.iter().rev().fold(0, push), bytes.len())),
    }
}

/// As `strtoull` reads it.
fn text(bytes: &[u8], base: u8) -> Option<(u64, usize)> {
    let is_space = |byte: &&u8| matches!(byte, b' ' | b'\t'..=b'\r');
    let mut at = bytes.iter().take_while(is_space).count();
    let negative = bytes.get(at) == Some(&b'-');
    at += usize::from(matches!(bytes.get(at), Some(b'+' | b'-')));
    let base = match (base, &bytes[at..]) {
        (0 | 16, [b'0', b'x' | b'X', digit, ..]) if digit.is_ascii_hexdigit() => {
            at += 2;
            16
        }
        (0, [b'0', ..]) | (8, _) => 8,
        (16, _) => 16,
        _ => 10,
    };
    let digits = bytes[at..]
        .iter()
        .map_while(|&byte| char::from(byte).to_digit(base));
    let (mut number, mut length) = (0u64, 0);
    for digit in digits {
        number = number.checked_mul(base.into())?.checked_add(digit.into())?;
        length += 1;
    }
    let number = if negative {
        number.wrapping_neg()
    } else {
        number
    };
    (length > 0).then_some((number, at + length))
}

pub fn masked(number: u64, bitmask: u32) -> u64 {
    match bitmask {
        0 => number,
        _ => (number & u64::from(bitmask)) >> bitmask.trailing_zeros(),
    }
}

/// `None` for a division by zero.
pub fn calculate(left: u64, operator: Operator, right: u64) -> Option<u64> {
    let shift = u32::try_from(right).unwrap_or(u32::MAX);
    match operator {
        Operator::Add => Some(left.wrapping_add(right)),
        Operator::Subtract => Some(left.wrapping_sub(right)),
        Operator::Multiply => Some(left.wrapping_mul(right)),
        Operator::Divide => left.checked_div(right),
        Operator::ShiftLeft => Some(left.unbounded_shl(shift)),
        Operator::ShiftRight => Some(left.unbounded_shr(shift)),
    }
}

/// The tag of the BER element that `bytes` start with, the size of its header, and that of its value.
pub fn ber_element(bytes: &[u8]) -> Option<(u8, usize, usize)> {
    let &[tag, first, ref rest @ ..] = bytes else {
        return None;
    };
    if first < 0x80 {
        return Some((tag, 2, first.into()));
    }
    let (length, width) = read(rest.get(..usize::from(first & 0x7f))?, Encoding::BigEndian)?;
    Some((tag, 2 + width, usize::try_from(length).ok()?))
}
