//! Undoes a file's transfer encoding, line by line: base64, or the escapes of quoted-printable.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use crate::protocol::bytes::{hex_byte, split_once};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Encoding {
    #[default]
    Plain,
    Base64,
    QuotedPrintable,
}

#[derive(Default)]
pub struct Decoder {
    encoding: Encoding,
    /// The last line's end, which is the file's unless a boundary follows.
    pub held_break: &'static [u8],
    base64: Base64,
}

impl Decoder {
    pub fn new(encoding: Encoding) -> Self {
        Self {
            encoding,
            ..Self::default()
        }
    }

    pub fn decode(&mut self, mut text: &[u8], line_break: &'static [u8], out: &mut Vec<u8>) {
        out.extend_from_slice(std::mem::replace(&mut self.held_break, line_break));
        match self.encoding {
            Encoding::Plain => out.extend_from_slice(text),
            Encoding::Base64 => {
                self.held_break = b"";
                self.base64.decode(text, out);
            }
            Encoding::QuotedPrintable => {
                if let Some(joined) = text.trim_ascii_end().strip_suffix(b"=") {
                    (text, self.held_break) = (joined, b"");
                }
                unescape(text, b'=', out);
            }
        }
    }

    /// Gives what it holds, but for a line's end.
    pub fn flush(&mut self, out: &mut Vec<u8>) {
        self.base64.flush(out);
    }
}

/// `mark` and two hex digits stand for a byte.
pub fn unescape(mut text: &[u8], mark: u8, out: &mut Vec<u8>) {
    while let Some((plain, rest)) = split_once(text, mark) {
        out.extend_from_slice(plain);
        let byte = hex_byte(rest);
        out.push(byte.unwrap_or(mark));
        text = &rest[if byte.is_some() { 2 } else { 0 }..];
    }
    out.extend_from_slice(text);
}

/// As RFC 2045 has it: bytes outside the alphabet are passed over, and data may follow padding.
#[derive(Default)]
struct Base64 {
    bits: u32,
    digits: usize,
}

impl Base64 {
    const VALUES: [u8; 256] = {
        let alphabet = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
        let (mut values, mut value) = ([u8::MAX; 256], 0);
        while value < alphabet.len() {
            values[alphabet[value] as usize] = value as u8;
            value += 1;
        }
        values
    };

    fn decode(&mut self, text: &[u8], out: &mut Vec<u8>) {
        // Nearly every line is whole groups of digits.
        let (length, (groups, rest)) = (out.len(), text.split_at(text.len() / 4 * 4));
        if self.digits == 0 && STANDARD_NO_PAD.decode_vec(groups, out).is_ok() {
            return self.decode_bytewise(rest, out);
        }
        out.truncate(length);
        self.decode_bytewise(text, out);
    }

    fn decode_bytewise(&mut self, text: &[u8], out: &mut Vec<u8>) {
        for &byte in text {
            let value = Self::VALUES[usize::from(byte)];
            if value != u8::MAX {
                self.bits = self.bits << 6 | u32::from(value);
                self.digits += 1;
                if self.digits == 4 {
                    out.extend_from_slice(&std::mem::take(self).bits.to_be_bytes()[1..]);
                }
            } else if byte == b'=' {
                self.flush(out);
            }
        }
    }

    fn flush(&mut self, out: &mut Vec<u8>) {
        let Self { bits, digits } = std::mem::take(self);
        out.extend_from_slice(&(bits << (24 - 6 * digits)).to_be_bytes()[1..digits.max(1)]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn base64_by_groups_is_the_same_as_byte_by_byte() {
        let mut rng = fastrand::Rng::with_seed(9);
        let [mut quick, mut plain] = [(); 2].map(|()| (Base64::default(), Vec::new()));
        for _ in 0..2000 {
            let mut line = Vec::from_iter((0..rng.usize(..40)).map(|_| rng.alphanumeric() as u8));
            if rng.bool() {
                line.insert(rng.usize(..=line.len()), b"= *"[rng.usize(..3)]);
            }
            quick.0.decode(&line, &mut quick.1);
            plain.0.decode_bytewise(&line, &mut plain.1);
        }
        assert!(quick.1 == plain.1 && quick.1.len() > 20_000);
    }
}
