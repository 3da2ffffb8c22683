//! Reads a rule file as text, whichever editor saved it, and turns away what is not text.

use std::io::Read;

use anyhow::{Result, bail, ensure};

const MAX_FILE_BYTES: u64 = 1 << 30;
/// How much of a file decides what kind it is.
const SAMPLE_BYTES: u64 = 4096;
const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

const OTHER_FORMATS: [(&[u8], &str); 7] = [
    (b"\xd4\xc3\xb2\xa1", "a packet capture"),
    (b"\xa1\xb2\xc3\xd4", "a packet capture"),
    (b"\x4d\x3c\xb2\xa1", "a packet capture"),
    (b"\xa1\xb2\x3c\x4d", "a packet capture"),
    (b"\x1f\x8b", "compressed with gzip"),
    (b"PK\x03\x04", "a zip archive"),
    (b"\xff\xfe\0\0", "in UTF-32; save it as UTF-8"),
];

type UnitReader = fn([u8; 2]) -> u16;

/// UTF-16 becomes UTF-8. Other text keeps its bytes, since patterns match bytes.
pub fn read(mut source: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.by_ref().take(SAMPLE_BYTES).read_to_end(&mut bytes)?;
    if let Some(format) = other_format(&bytes) {
        bail!("not a rule file: it is {format}");
    }
    let utf16 = utf16_order(&bytes);
    let is_binary = match utf16 {
        Some(unit) => looks_binary(&from_utf16(&bytes, unit)),
        None => looks_binary(&bytes),
    };
    ensure!(!is_binary, "not a rule file: it holds binary data");

    source.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "larger than the limit of 1 GiB for a rule file"
    );
    Ok(match utf16 {
        Some(unit) => from_utf16(&bytes, unit),
        None => bytes,
    })
}

/// The lines without their endings, numbered from 1.
pub fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let ending = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    let mut start = 0;
    let ends = memchr::memchr_iter(ending, text).chain([text.len()]);
    let lines = ends.map(move |end| {
        let mut line = &text[start..end];
        start = end + 1;
        while let Some(shorter) = line.strip_suffix(b"\r") {
            line = shorter;
        }
        // Files joined with `cat` have a byte order mark where each began.
        line.strip_prefix(UTF8_BOM).unwrap_or(line)
    });
    (1..).zip(lines)
}

fn other_format(sample: &[u8]) -> Option<&'static str> {
    // A pcapng file opens with what could be blank lines, so its byte-order field decides.
    if let Some(b"\x1a\x2b\x3c\x4d" | b"\x4d\x3c\x2b\x1a") = sample.get(8..12) {
        return Some("a packet capture");
    }
    OTHER_FORMATS
        .iter()
        .find_map(|&(magic, format)| sample.starts_with(magic).then_some(format))
}

fn utf16_order(sample: &[u8]) -> Option<UnitReader> {
    let zeros = |first: usize| {
        let bytes = sample.iter().skip(first).step_by(2);
        bytes.filter(|&&byte| byte == 0).count()
    };
    let (even, odd, units) = (zeros(0), zeros(1), sample.len() / 2);
    match sample {
        [0xff, 0xfe, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] => Some(u16::from_be_bytes),
        _ if odd * 3 > units && odd > even * 8 => Some(u16::from_le_bytes),
        _ if even * 3 > units && even > odd * 8 => Some(u16::from_be_bytes),
        _ => None,
    }
}

fn from_utf16(bytes: &[u8], unit: UnitReader) -> Vec<u8> {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    char::decode_utf16(units)
        .map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect::<String>()
        .into_bytes()
}

/// A pattern may hold a few raw control bytes; compressed or random data is a tenth of them.
fn looks_binary(sample: &[u8]) -> bool {
    let is_control = |byte: &&u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    let controls = sample.iter().filter(is_control).count();
    controls >= 8 && controls * 16 > sample.len()
}
