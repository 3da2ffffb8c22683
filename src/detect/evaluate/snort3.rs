//! HTTP's buffers as Snort 3 normalises them. Text that needs no change is not copied.

use bumpalo::Bump;
use bumpalo::collections::Vec as ArenaVec;
use memchr::{memchr, memchr2, memchr3};

pub fn trim_line_ends(mut text: &[u8]) -> &[u8] {
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    text
}

/// Each with its end.
pub fn lines(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = memchr(b'\n', text).map_or(text.len(), |end| end + 1);
        text.split_off(..length).filter(|line| !line.is_empty())
    })
}

pub fn drop_cookies<'a>(headers: &'a [u8], arena: &'a Bump) -> &'a [u8] {
    let is_cookie = |line: &[u8]| {
        let starts = |name: &[u8]| {
            line.get(..name.len())
                .is_some_and(|it| it.eq_ignore_ascii_case(name))
        };
        starts(b"cookie:") || starts(b"set-cookie:")
    };
    if !lines(headers).any(is_cookie) {
        return headers;
    }
    let mut kept = ArenaVec::with_capacity_in(headers.len(), arena);
    lines(headers)
        .filter(|line| !is_cookie(line))
        .for_each(|line| kept.extend_from_slice_copy(line));
    trim_line_ends(kept.into_bump_slice())
}

/// Undoes percent encoding, twice over as IIS does, and makes one byte of encoded UTF-8.
pub fn double_decode<'a>(text: &'a [u8], arena: &'a Bump) -> &'a [u8] {
    let once = decode(text, arena, true);
    match once.len() < text.len() {
        true => decode(once, arena, false),
        false => text,
    }
}

/// The byte that an escape at the start of the text stands for.
fn escape(text: &[u8]) -> Option<u8> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    match *text {
        [b'%', high, low, ..] => Some((digit(high)? << 4 | digit(low)?) as u8),
        _ => None,
    }
}

/// The character that escapes spell in UTF-8, cut to a byte, and their length.
fn encoded_character(text: &[u8]) -> Option<(u8, usize)> {
    let first = escape(text)?;
    let length = Some(first.leading_ones() as usize).filter(|length| (2..=3).contains(length))?;
    let character = (1..length).try_fold(u32::from(first & 0x7f >> length), |sum, index| {
        let next = escape(text.get(3 * index..)?).filter(|next| next & 0xc0 == 0x80)?;
        Some(sum << 6 | u32::from(next & 0x3f))
    })?;
    Some((u8::try_from(character).unwrap_or(0xff), 3 * length))
}

fn decode<'a>(mut text: &'a [u8], arena: &'a Bump, is_first_pass: bool) -> &'a [u8] {
    if memchr(b'%', text).is_none() {
        return text;
    }
    let mut out = ArenaVec::with_capacity_in(text.len(), arena);
    while let Some(at) = memchr(b'%', text) {
        out.extend_from_slice_copy(&text[..at]);
        text = &text[at..];
        let special = match text {
            _ if !is_first_pass => None,
            [b'%', b'%', ..] => Some((b'%', 2)),
            _ => encoded_character(text),
        };
        let (byte, length) = special
            .or(escape(text).map(|byte| (byte, 3)))
            .unwrap_or((b'%', 1));
        out.push(byte);
        text = &text[length..];
    }
    out.extend_from_slice_copy(text);
    out.into_bump_slice()
}

pub fn normalise_query<'a>(query: &'a [u8], arena: &'a Bump) -> &'a [u8] {
    let query = double_decode(query, arena);
    if memchr(b'+', query).is_none() {
        return query;
    }
    arena.alloc_slice_fill_iter(
        query
            .iter()
            .map(|&byte| if byte == b'+' { b' ' } else { byte }),
    )
}

/// The scheme and host of an absolute URI stay.
pub fn normalise_uri<'a>(uri: &'a [u8], arena: &'a Bump) -> &'a [u8] {
    let (front, query) = uri.split_at(memchr2(b'?', b'#', uri).unwrap_or(uri.len()));
    let host = match memchr(b'/', front) {
        Some(at) if at > 0 && front[at - 1..].starts_with(b"://") => at + 2,
        _ => 0,
    };
    let (origin, path) =
        front.split_at(memchr(b'/', &front[host..]).map_or(front.len(), |at| host + at));
    let has_detour = path
        .windows(2)
        .any(|pair| matches!(pair, [b'/', b'/' | b'.']));
    if !has_detour && memchr3(b'%', b'\\', b'+', uri).is_none() {
        return uri;
    }
    let mut out = ArenaVec::with_capacity_in(uri.len(), arena);
    out.extend_from_slice_copy(double_decode(origin, arena));
    simplify(normalise_query(path, arena), &mut out);
    out.extend_from_slice_copy(normalise_query(query, arena));
    out.into_bump_slice()
}

/// Appends a path without its `//`, `/./` and `/x/../`. Steps above the root stay, to be seen.
fn simplify(path: &[u8], out: &mut ArenaVec<u8>) {
    let mut segments = path
        .split(|&byte| byte == b'/' || byte == b'\\')
        .skip(1)
        .peekable();
    // Directories in `out` that `..` can take back.
    let mut depth = 0;
    while let Some(segment) = segments.next() {
        let is_directory = segments.peek().is_some();
        match segment {
            b"" | b"." if is_directory => {}
            b".." if is_directory && depth > 0 => {
                depth -= 1;
                out.truncate(memchr::memrchr(b'/', out).unwrap_or(0));
            }
            _ => {
                depth += usize::from(segment != b"..");
                out.extend_from_slices_copy(&[b"/", segment]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uris_are_normalised() {
        let arena = Bump::new();
        for (uri, expected) in [
            ("/a/b?c=d", &b"/a/b?c=d"[..]),
            ("/a//./b\\../c/..?d=../%2e+", b"/a/c/..?d=../. "),
            ("/../a/../../b/", b"/../../b/"),
            ("http://h/%252e%2fa", b"http://h/a"),
            ("/%%/%zz/%c0%af%e2%82%ac%c3", b"/%/%zz/\xff\xc3"),
            ("*", b"*"),
        ] {
            assert_eq!(normalise_uri(uri.as_bytes(), &arena), expected, "{uri}");
        }
    }

    #[test]
    fn headers_lose_their_cookies_and_last_line_end() {
        let (arena, raw) = (
            Bump::new(),
            b"A:  b \r\ncookie: c\r\nD:e\r\nCookie: f\r\n\r\n",
        );
        assert_eq!(drop_cookies(trim_line_ends(raw), &arena), b"A:  b \r\nD:e");
    }
}
