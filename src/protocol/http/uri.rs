//! A request's target, taken apart and normalised as Suricata's IDS personality does it.

use bumpalo::Bump;

use crate::protocol::bytes::{ArenaBytes, hex_byte, leading_number, split_once};

/// The host and port of an absolute target, and the rest of any target.
pub fn split_authority(target: &[u8]) -> (Option<&[u8]>, &[u8]) {
    let after_scheme = split_once(target, b':').filter(|_| !target.starts_with(b"/"));
    match after_scheme.map(|(_, rest)| rest) {
        Some([b'/', b'/', rest @ ..] | rest) if !rest.starts_with(b"/") => {
            let end = memchr::memchr3(b'/', b'?', b'#', rest).unwrap_or(rest.len());
            let (authority, rest) = rest.split_at(end);
            (Some(without_user(authority)), rest)
        }
        rest => (None, rest.unwrap_or(target)),
    }
}

pub fn without_user(authority: &[u8]) -> &[u8] {
    split_once(authority, b'@').map_or(authority, |(_, host)| host)
}

pub fn split_port(authority: &[u8]) -> (&[u8], Option<u64>) {
    let authority = split_once(authority, b'/').map_or(authority, |(before, _)| before);
    let address_end = match authority {
        [b'[', ..] => memchr::memchr(b']', authority).unwrap_or(authority.len()),
        _ => 0,
    };
    match split_once(&authority[address_end..], b':') {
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
        _ => {
            let (first, run) = BEST_FITS[BEST_FITS.partition_point(|run| run.0 <= character) - 1];
            let fit = run.as_bytes().get((character - first) as usize);
            fit.copied().unwrap_or(b'?')
        }
    }
}

/// Code page 1252's stand-ins, in runs from the given character.
#[rustfmt::skip]
const BEST_FITS: &[(u32, &str)] = &[
    (0x0100, "AaAaAaCcCcCcCcDd?dEeEeEeEeEeGgGgGgGgHhHhIiIiIiIiIi??JjKk?LlLlLl?"),
    (0x0140, "?LlNnNnNn???OoOoOo??RrRrRrSsSsSs??TtTtTtUuUuUuUuUuUuWwYy?Z?Zz???b"),
    (0x0197, "I??l????OOo"), (0x01ab, "t??TUu?????z"), (0x01c0, "|??!"),
    (0x01cd, "AaIiOoUuUuUuUuUu?Aa????GgGgKkOoOo??j"), (0x0261, "g"), (0x02b9, "'\"?'"),
    (0x02c4, "^???'??`?_"), (0x0300, "`?^~"), (0x030e, "\""), (0x0331, "__"), (0x037e, ";"),
    (0x0393, "G????T"), (0x03a3, "S??F??O"), (0x03b1, "a??de"), (0x03c0, "p??st?f"),
    (0x04bb, "h"), (0x0589, ":"), (0x066a, "%"), (0x2000, "       "), (0x2010, "--?????="),
    (0x2032, "'??`"), (0x2044, "/"), (0x2074, "45678??????n0123456789"), (0x20a7, "P"),
    (0x2102, "C????E??gHHHh?IILl?N??PPQRRR??????Z???Z?K?BCeeEF?Mo"),
    (0x2212, "-??/\\*??v???8????|?????n"), (0x2236, ":?????~"), (0x2261, "=??=="), (0x2303, "^"),
    (0x2320, "()"), (0x2329, "<>"), (0x2500, "-"), (0x250c, "+???+???+???+???+"), (0x252c, "-"),
    (0x2534, "-"), (0x253c, "+"), (0x2550, "-?++++++++++++??????------+++"), (0x2584, "_"),
    (0x2758, "|"), (0x3000, " "), (0x3008, "<>"), (0x301a, "[]"),
];

/// Makes one byte of each UTF-8 sequence, overlong ones too. As in Suricata, one that the end of
/// the path cuts off loses its first byte.
fn narrow_utf8(path: &mut ArenaBytes) {
    let (mut read, mut written) = (0, 0);
    while let Some(&first) = path.get(read) {
        read += 1;
        let wanted = match path[read - 1..] {
            // Surrogates, and what lies beyond Unicode.
            [0xed, 0xa0..0xc0, ..] | [0xf4, 0x90..0xc0, ..] => 0,
            [0xc0..0xf5, ..] => first.leading_ones() as usize - 1,
            _ => 0,
        };
        let tail = path[read..]
            .iter()
            .take(wanted)
            .take_while(|&byte| byte & 0xc0 == 0x80);
        let taken = tail.clone().count();
        path[written] = match first {
            ..0x80 => first,
            _ if taken < wanted && read + taken == path.len() => continue,
            _ if taken == 0 || taken < wanted => b'?',
            _ => best_fit(tail.fold(u32::from(first & 0x3f >> wanted), |sum, byte| {
                sum << 6 | u32::from(byte & 0x3f)
            })),
        };
        (read, written) = (read + taken, written + 1);
    }
    path.truncate(written);
}

/// RFC 3986, section 5.2.4, but as in Suricata a last `.` or `..` leaves no slash behind.
fn remove_dot_segments(mut path: &[u8], out: &mut ArenaBytes) {
    let pop = |out: &mut ArenaBytes| out.truncate(memchr::memrchr(b'/', out).unwrap_or(0));
    loop {
        path = match path {
            [] | b"." | b".." | b"/." | b"/./" => return,
            b"/.." | b"/../" => return pop(out),
            [b'.', b'/', rest @ ..] | [b'.', b'.', b'/', rest @ ..] => rest,
            [b'/', b'.', b'/', ..] => &path[2..],

            [b'/', b'.', b'.', b'/', ..] => {
                pop(out);
                &path[3..]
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
