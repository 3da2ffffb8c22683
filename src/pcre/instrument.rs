//! Adds callouts to a pattern: one at its end, which sees every way to match, and others that
//! meter the work.
//!
//! Every point that backtracking resumes from has a callout, so the work between two of them is
//! a short run of single items, or a scan whose length the next callout can see.

use pcre2_sys::{PCRE2_AUTO_CALLOUT, PCRE2_NO_AUTO_POSSESS, PCRE2_NO_START_OPTIMIZE};

use super::ffi::Code;
use super::{Error, leading_options};

/// Bytes that PCRE2 scans or compares in about the time of one callout.
pub const BYTES_PER_STEP: usize = 16;
pub const AUTOMATIC: u32 = 255;
const LONGEST_UNMETERED_RUN: usize = 32;

/// What a callout stands in front of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Site {
    /// An item that may use this many steps and fail, without passing another callout.
    Toll(u16),
    Reference,
    /// `^`, which partial matching does not know to depend on the next byte.
    LineStart,
    Accept,
    End,
}

const FREE: Site = Site::Toll(0);

pub struct Instrumented {
    pub text: Vec<u8>,
    pub options: u32,
    /// By offset in `text`.
    pub sites: Vec<Site>,
}

/// The pattern in a group with `(?C1)` after it, and the offset just past that callout.
pub fn with_end_callout(pattern: &[u8]) -> (Vec<u8>, usize) {
    let (options, body) = pattern.split_at(leading_options(pattern).1);
    // Ends an open `\Q`, and an open `#` comment under any newline convention.
    let close = b"\\E(?x)#\0\r\n)";
    let calls: [&[u8]; 4] = [b"(?R", b"(?0", b"\\g<0", b"\\g'0"];
    let (guard, unguard): (&[u8], &[u8]) = match calls.iter().any(|call| holds(body, call)) {
        true => (b"(?(R00)|", b")"),
        false => (b"", b""),
    };
    let text = [options, b"(?:", body, close, guard, b"(?C1)", unguard].concat();
    let end = text.len() - unguard.len();
    (text, end)
}

pub fn instrument(pattern: &[u8], options: u32) -> Result<Instrumented, Error> {
    // Auto-possessification would drop the ends that greed passes over.
    let options = options | PCRE2_NO_AUTO_POSSESS;
    let (mut wrapped, end) = with_end_callout(pattern);
    // PCRE2 itself says where the items are.
    let everywhere = options | PCRE2_AUTO_CALLOUT;
    let mut items = Code::new(&wrapped, everywhere | PCRE2_NO_START_OPTIMIZE)?.callouts();
    items.retain(|(item, _)| item.start < end);
    // Text cannot be put inside a quotation, nor beside a condition's own callout.
    let has_both = holds(pattern, b"(?C") && holds(pattern, b"(?(");
    let inserts = !holds(pattern, b"\\Q") && !has_both;

    let (mut text, mut sites) = (Vec::new(), Vec::new());
    let (mut copied, mut unmetered, mut resumes) = (0, 0, false);
    for (span, number) in items {
        let span = span.start..span.end.min(wrapped.len());
        let item = &mut wrapped[span.clone()];
        if let [b'\\', letter @ b'G', ..] = item {
            *letter = b'A';
        }
        let (site, resumes_next) = (site_before(item), is_choice(item));
        text.extend(&wrapped[copied..span.start]);
        copied = span.start;
        unmetered += 1;
        let wanted = resumes || site != FREE || unmetered > LONGEST_UNMETERED_RUN;
        let has_callout = number != AUTOMATIC;
        if inserts && wanted && !has_callout {
            text.extend(b"(?C)");
            unmetered = 0;
        }
        sites.resize(text.len(), FREE);
        sites.push(site);
        resumes = resumes_next;
    }
    text.extend(&wrapped[copied..]);
    sites.resize(text.len() - (wrapped.len() - end), FREE);
    sites.push(Site::End);
    Ok(Instrumented {
        text,
        options: if inserts { options } else { everywhere },
        sites,
    })
}

pub fn holds(text: &[u8], part: &[u8]) -> bool {
    text.windows(part.len()).any(|window| window == part)
}

/// Whether matching may come back to what follows the item, or go on from far away. Erring
/// towards yes only costs time.
fn is_choice(item: &[u8]) -> bool {
    match item {
        b"(?:" => false,
        [b'\\', b'g', ..] => true,
        [b'\\', _] => false,
        _ => item.iter().any(|byte| b"*+?{|".contains(byte)),
    }
}

fn site_before(item: &[u8]) -> Site {
    match item {
        [b'^', ..] => Site::LineStart,
        [b'\\', b'1'..=b'9' | b'g' | b'k', ..] | [b'(', b'?', b'P', b'=', ..] => Site::Reference,
        _ if item.starts_with(b"(*ACCEPT") => Site::Accept,
        [b')', ..] => FREE,
        _ => {
            let counts = item.split(|&byte| byte == b'{').skip(1).filter_map(|rest| {
                let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
                str::from_utf8(&rest[..digits]).ok()?.parse::<u16>().ok()
            });
            Site::Toll(counts.max().unwrap_or(0) / BYTES_PER_STEP as u16)
        }
    }
}
