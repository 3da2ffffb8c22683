//! How surprising bytes would be in traffic. It steers what is fast, never what matches.
//!
//! Each byte is predicted from the three before it. The model learns from the rules themselves,
//! since what many rules mention is either common in traffic or would flag them all at once.

use crate::byteset::ByteSet;
use crate::likelihood;

const TABLE_BITS: u32 = 21;
const CONTEXT: usize = 3;
/// How many sightings of a context it takes to outweigh the bytes' plain frequencies.
const PRIOR_WEIGHT: f32 = 4.0;
const EVERYDAY_WEIGHT: u16 = 40;

/// What nearly every connection of its kind holds.
const EVERYDAY: &[&[u8]] = &[
    b"GET / HTTP/1.1\r\nHost: www.google.com\r\nConnection: keep-alive\r\nAccept: */*\r\n",
    b"POST /index.html HTTP/1.0\r\nAccept-Encoding: gzip, deflate\r\nAccept-Language: en-US,en;q=0.",
    b"\r\nUser-Agent: Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko)",
    b" Chrome/ Safari/ Firefox/ (compatible; MSIE (Linux; Android \r\nReferer: http://\r\nCookie: ",
    b"HTTP/1.1 200 OK\r\nServer: nginx Apache\r\nDate: GMT\r\nContent-Length: \r\nCache-Control: no-cache",
    b"\r\nContent-Type: text/html; charset=utf-8 application/x-www-form-urlencoded application/json",
    b" application/octet-stream image/jpeg text/plain\r\nLast-Modified: \r\nConnection: close\r\n\r\n",
    b"<!DOCTYPE html><html><head><title></title><meta name=\"\" content=\"\"><script type=\"text/javascript\"",
    b" src=\"https://\"></script></head><body><div class=\"\" style=\"\"><a href=\"\"></div></body></html>",
    b"function(){var return document.getElementById window.location.href .length .php?id= .net .org",
    b"\x16\x03\x01\x00\x16\x03\x03\x00\x17\x03\x03\x00\x06\x03\x55\x04\x03\x06\x03\x55\x04\x0a\x06\x03\x55\x04\x06\x13\x02US",
    b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0b\x05\x00\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x01\xff\xff\xff\xff\xff",
];

pub struct Rarity {
    /// By hash: sightings of each context, and of each context with its next byte.
    counts: Vec<u16>,
    chances: [f32; 256],
}

/// The byte and, if it is a letter, its other case.
pub fn either_case(byte: u8) -> ByteSet {
    ByteSet::of(&[byte.to_ascii_lowercase(), byte.to_ascii_uppercase()])
}

/// For each byte, the slots of its context without it and with it. Near the start, contexts are short.
fn slots(bytes: &[u8]) -> impl Iterator<Item = [usize; 2]> {
    let slot = |word: u64| (word.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - TABLE_BITS)) as usize;
    let mut context = 0;
    bytes.iter().enumerate().map(move |(at, byte)| {
        let before = context | (at.min(CONTEXT) as u64) << 32;
        let byte = u64::from(byte.to_ascii_lowercase());
        context = (context << 8 | byte) & 0xff_ffff;
        [slot(before), slot(before | (byte + 1) << 40)]
    })
}

impl Rarity {
    pub fn learn<'a>(contents: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut counts = vec![0u16; 1 << TABLE_BITS];
        let mut add = |bytes: &[u8], weight| {
            for slot in slots(bytes).flatten() {
                counts[slot] = counts[slot].saturating_add(weight);
            }
        };
        contents.for_each(|bytes| add(bytes, 1));
        for text in EVERYDAY {
            add(text, EVERYDAY_WEIGHT);
        }
        Self {
            counts,
            chances: std::array::from_fn(|byte| likelihood::at_worst(&either_case(byte as u8))),
        }
    }

    /// The surprise of each byte, in bits. `bytes` is one of the contents that were learnt.
    pub fn bits(&self, bytes: &[u8]) -> Vec<f32> {
        let surprise = |(at, slots): (usize, [usize; 2])| {
            let plain = self.chances[usize::from(bytes[at])];
            // Padding and UTF-16 make runs of zeros far commoner than their bytes suggest.
            let repeats = bytes[at] == 0 && bytes[at.saturating_sub(2)..at].contains(&0);
            let [context, both] = slots.map(|slot| f32::from(self.counts[slot].saturating_sub(1)));
            let learnt = (both + PRIOR_WEIGHT * plain) / (context.max(both) + PRIOR_WEIGHT);
            let floor = if repeats { 0.85 } else { plain };
            -learnt.max(floor).log2()
        };
        slots(bytes).enumerate().map(surprise).collect()
    }
}
