//! A request's target, taken apart and normalised as Suricata's IDS personality does it.

use bumpalo::Bump;

use crate::protocol::bytes::{ArenaBytes, hex_byte, leading_number, split_once};

/// The host and port of an absolute target, and the rest of any target.
pub fn split_authority(target: &[u8]) -> (Option<&[u8]>, &[u8]) {
    let after_scheme = split_once(target, b':').filter(|_| !target.starts_with(b"/"));
    match after_scheme.map(|(_, rest)| rest) {
        Some([b'/', b'/', rest @ ..]) if !rest.starts_with(b"/") => {
            let end = memchr::memchr3(b'/', b'?', b'#', rest).unwrap_or(rest.len());
            let (authority, rest) = rest.split_at(end);
            (
                Some(split_once(authority, b'@').map_or(authority, |(_, host)| host)),
                rest,
            )
        }
        rest => (None, rest.unwrap_or(target)),
    }
}

pub fn split_port(authority: &[u8]) -> (&[u8], Option<u64>) {
    let bracketed = authority
        .starts_with(b"[")
        .then(|| memchr::memchr(b']', authority))
        .flatten();
    match split_once(&authority[bracketed.unwrap_or(0)..], b':') {
        Some((_, port)) => {
            let host = &authority[..authority.len() - port.len() - 1];
            (host.trim_ascii(), leading_number(port.trim_ascii(), 10))
        }
        None => (authority, None),
    }
}

/// The path, query and fragment, decoded, and the path without its detours.
pub fn normalise<'a>(target: &'a [u8], arena: &'a Bump) -> &'a [u8] {
    let (_, target) = split_authority(target);
    let (path, rest) = target.split_at(memchr::memchr2(b'?', b'#', target).unwrap_or(target.len()));
    let is_odd = |pair: &[u8]| matches!(pair, [b'/', b'/' | b'.']);
    let is_plain = target.is_ascii()
        && memchr::memchr2(b'%', b'\\', target).is_none()
        && !path.starts_with(b".")
        && !path.windows(2).any(is_odd);
    if is_plain {
        return target;
    }
    let mut decoded = ArenaBytes::with_capacity_in(path.len(), arena);
    percent_decode(path, |byte| {
        let byte = if byte == b'\\' { b'/' } else { byte };
        if byte != b'/' || decoded.last() != Some(&b'/') {
            decoded.push(byte);
        }
    });
    narrow_utf8(&mut decoded);
    let mut out = ArenaBytes::with_capacity_in(target.len(), arena);
    remove_dot_segments(&decoded, &mut out);
    percent_decode(rest, |byte| out.push(byte));
    out.into_bump_slice()
}

/// Undoes `%41` and `%u0041`. Any other percent sign stays.
fn percent_decode(mut text: &[u8], mut put: impl FnMut(u8)) {
    while let [first, rest @ ..] = text {
        let escape = match (first, rest) {
            (b'%', [b'u' | b'U', digits @ ..]) if digits.len() >= 4 => hex_byte(digits)
                .zip(hex_byte(&digits[2..]))
                .map(|(high, low)| (best_fit(u32::from_be_bytes([0, 0, high, low])), 5)),
            (b'%', _) => hex_byte(rest).map(|byte| (byte, 2)),
            _ => None,
        };
        let (byte, length) = escape.unwrap_or((*first, 0));
        put(byte);
        text = &rest[length..];
    }
}

/// The one byte that a Windows server would take the character for.
fn best_fit(character: u32) -> u8 {
    match character {
        ..0x100 => character as u8,
        0xff01..=0xff5e => (character - 0xfee0) as u8,
        0x2044 | 0x2215 => b'/',
        0x2216 => b'\\',
        _ => b'?',
    }
}

/// Makes one byte of each UTF-8 sequence, overlong ones too.
fn narrow_utf8(path: &mut ArenaBytes) {
    let (mut read, mut written) = (0, 0);
    while let Some(&first) = path.get(read) {
        let length = first.leading_ones() as usize;
        let is_tail = |tail: &&[u8]| tail.iter().all(|byte| byte & 0xc0 == 0x80);
        let tail = path
            .get(read + 1..read + length)
            .filter(|_| (2..=4).contains(&length))
            .filter(is_tail);
        let (byte, length) = match tail {
            Some(tail) => {
                let lead = u32::from(first & 0x7f >> length);
                (
                    best_fit(
                        tail.iter()
                            .fold(lead, |sum, byte| sum << 6 | u32::from(byte & 0x3f)),
                    ),
                    length,
                )
            }
            None if first.is_ascii() => (first, 1),
            None => (b'?', 1),
        };
        path[written] = byte;
        (read, written) = (read + length, written + 1);
    }
    path.truncate(written);
}

/// RFC 3986, section 5.2.4.
fn remove_dot_segments(mut path: &[u8], out: &mut ArenaBytes) {
    let pop = |out: &mut ArenaBytes| out.truncate(memchr::memrchr(b'/', out).unwrap_or(0));
    loop {
        path = match path {
            [] | b"." | b".." => return,
            [b'.', b'/', rest @ ..] | [b'.', b'.', b'/', rest @ ..] => rest,
            [b'/', b'.', b'/', ..] => &path[2..],
            b"/." => b"/",
            [b'/', b'.', b'.', b'/', ..] | b"/.." => {
                pop(out);
                if path.len() > 3 { &path[3..] } else { b"/" }
            }
            [_, rest @ ..] => {
                let (segment, rest) =
                    path.split_at(1 + memchr::memchr(b'/', rest).unwrap_or(rest.len()));
                out.extend_from_slice_copy(segment);
                rest
            }
        };
    }
}
