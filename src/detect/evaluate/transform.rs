//! What a buffer becomes before it is inspected.

use bumpalo::Bump;
use bumpalo::collections::{CollectIn, Vec as ArenaVec};
use md5::Md5;
use memchr::memchr;
use sha1::{Digest, Sha1};
use sha2::Sha256;

use super::snort3;
use crate::signature::{Dialect, Transform};

/// `None` if the transform selects a part that is not there.
pub fn apply<'a>(transform: &Transform, data: &'a [u8], arena: &'a Bump) -> Option<&'a [u8]> {
    let bytes = data.iter().copied();
    let is_space = |byte: &u8| matches!(byte, b' ' | b'\t'..=b'\r');
    Some(match transform {
        Transform::DotPrefix => gather([b'.'].into_iter().chain(bytes), arena),
        Transform::StripWhitespace => gather(bytes.filter(|byte| !is_space(byte)), arena),
        Transform::CompressWhitespace => {
            let runs = data.chunk_by(|a, b| is_space(a) && is_space(b));
            gather(runs.map(|run| run[0]), arena)
        }
        Transform::Lowercase => gather(bytes.map(|byte| byte.to_ascii_lowercase()), arena),
        Transform::Uppercase => gather(bytes.map(|byte| byte.to_ascii_uppercase()), arena),
        Transform::HeaderLowercase => {
            let copy = arena.alloc_slice_copy(data);
            for line in copy.split_mut(|&byte| byte == b'\n') {
                let name = memchr(b':', line).unwrap_or(line.len());
                line[..name].make_ascii_lowercase();
            }
            copy
        }
        Transform::UrlDecode => url_decoded(data, arena),
        Transform::Md5 => arena.alloc_slice_copy(&Md5::digest(data)),
        Transform::Sha1 => arena.alloc_slice_copy(&Sha1::digest(data)),
        Transform::Sha256 => arena.alloc_slice_copy(&Sha256::digest(data)),
        Transform::Xor(key) => gather(bytes.zip(key.iter().cycle()).map(|(a, b)| a ^ b), arena),
        Transform::HeaderField(name) => snort3::lines(data).find_map(|line| {
            let (found, rest) = line.split_at(memchr(b':', line)?);
            found
                .eq_ignore_ascii_case(name)
                .then(|| rest[1..].trim_ascii())
        })?,
        Transform::TrimLineEnds => snort3::trim_line_ends(data),
        Transform::DropCookies => snort3::drop_cookies(data, arena),
        Transform::DoubleDecode => snort3::double_decode(data, arena),
        Transform::NormaliseUri => snort3::normalise_uri(data, arena),
        Transform::NormaliseQuery => snort3::normalise_query(data, arena),
        Transform::UriPath => &data[..memchr(b'?', data).unwrap_or(data.len())],
        Transform::UriQuery => &data[memchr(b'?', data)? + 1..],
    })
}

fn gather(bytes: impl Iterator<Item = u8>, arena: &Bump) -> &[u8] {
    bytes.collect_in::<ArenaVec<_>>(arena).into_bump_slice()
}

/// As in Suricata, a percent sign that starts no escape shields the two bytes behind it.
fn url_decoded<'a>(mut rest: &[u8], arena: &'a Bump) -> &'a [u8] {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let mut decoded = ArenaVec::with_capacity_in(rest.len(), arena);
    loop {
        rest = match *rest {
            [] => return decoded.into_bump_slice(),
            [b'%', high, low, ref after @ ..] => {
                match digit(high).zip(digit(low)) {
                    Some((high, low)) => decoded.push((high << 4 | low) as u8),
                    None => decoded.extend([b'%', high, low]),
                }
                after
            }
            [byte, ref after @ ..] => {
                decoded.push(if byte == b'+' { b' ' } else { byte });
                after
            }
        };
    }
}

/// Decodes as far as the text is base64, a last incomplete group included. A group too short to
/// hold a byte ends it for Snort, and spoils all of it for Suricata.
pub fn base64_prefix(text: &[u8], dialect: Dialect) -> Vec<u8> {
    use base64::Engine;
    use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        GeneralPurposeConfig::new()
            .with_decode_allow_trailing_bits(true)
            .with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let is_letter = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+/=".contains(byte);
    let mut rest = &text[..text.iter().take_while(is_letter).count()];
    let mut decoded = vec![0; rest.len().div_ceil(4) * 3];
    let mut length = 0;
    while !rest.is_empty() {
        // Up to the first group with padding, behind which more may follow.
        let digits = memchr(b'=', rest).unwrap_or(rest.len());
        let is_short = digits % 4 == 1 || digits.is_multiple_of(4) && digits < rest.len();
        if is_short && dialect == Dialect::Suricata {
            return Vec::new();
        }
        let usable = &rest[..digits - usize::from(digits % 4 == 1)];
        length += LENIENT
            .decode_slice(usable, &mut decoded[length..])
            .unwrap_or(0);
        rest = rest
            .get(digits.next_multiple_of(4)..)
            .filter(|_| !is_short)
            .unwrap_or_default();
    }
    decoded.truncate(length);
    decoded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn base64_goes_on_behind_padding_and_stops_at_other_bytes() {
        for (text, suricata, snort) in [
            ("YWJjZA", "abcd", "abcd"),
            ("YQ==YmM=", "abc", "abc"),
            ("YQ=xYmM", "abc", "abc"),
            ("YWI*YQ", "ab", "ab"),
            ("YWJjZ", "", "abc"),
            ("YWJj=YQ", "", "abc"),
        ] {
            let decoded = |dialect| base64_prefix(text.as_bytes(), dialect);
            assert_eq!(decoded(Dialect::Suricata), suricata.as_bytes(), "{text}");
            assert_eq!(decoded(Dialect::Snort3), snort.as_bytes(), "{text}");
        }
    }

    #[test]
    fn a_broken_escape_is_kept_whole() {
        assert_eq!(url_decoded(b"%41+%%41%4", &Bump::new()), b"A %%41%4");
    }
}
