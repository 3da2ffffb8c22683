//! What a buffer becomes before it is inspected.

use bumpalo::Bump;
use bumpalo::collections::{CollectIn, Vec as ArenaVec};
use md5::Md5;
use memchr::memchr;
use sha1::{Digest, Sha1};
use sha2::Sha256;

use crate::signature::Transform;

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
        Transform::UrlDecode => gather(url_decoded(data), arena),
        Transform::Md5 => arena.alloc_slice_copy(&Md5::digest(data)),
        Transform::Sha1 => arena.alloc_slice_copy(&Sha1::digest(data)),
        Transform::Sha256 => arena.alloc_slice_copy(&Sha256::digest(data)),
        Transform::Xor(key) => gather(bytes.zip(key.iter().cycle()).map(|(a, b)| a ^ b), arena),
        Transform::HeaderField(name) => data.split(|&byte| byte == b'\n').find_map(|line| {
            let (found, rest) = line.split_at(memchr(b':', line)?);
            found
                .eq_ignore_ascii_case(name)
                .then(|| rest[1..].trim_ascii())
        })?,
        Transform::UriPath => &data[..memchr(b'?', data).unwrap_or(data.len())],
        Transform::UriQuery => &data[memchr(b'?', data)? + 1..],
    })
}

fn gather(bytes: impl Iterator<Item = u8>, arena: &Bump) -> &[u8] {
    bytes.collect_in::<ArenaVec<_>>(arena).into_bump_slice()
}

fn url_decoded(mut rest: &[u8]) -> impl Iterator<Item = u8> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    std::iter::from_fn(move || {
        if let &[b'%', high, low, ref after @ ..] = rest
            && let (Some(high), Some(low)) = (digit(high), digit(low))
        {
            rest = after;
            return Some((high << 4 | low) as u8);
        }
        let byte = *rest.split_off_first()?;
        Some(if byte == b'+' { b' ' } else { byte })
    })
}

/// Decodes as far as the text is base64, a last incomplete group included.
pub fn base64_prefix(text: &[u8]) -> Vec<u8> {
    use base64::Engine;
    use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        GeneralPurposeConfig::new()
            .with_decode_allow_trailing_bits(true)
            .with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let is_digit = |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/');
    let digits = text.iter().take_while(is_digit).count();
    let mut decoded = vec![0; digits.div_ceil(4) * 3];
    // One digit alone holds no byte.
    let usable = &text[..digits - usize::from(digits % 4 == 1)];
    let length = LENIENT.decode_slice(usable, &mut decoded).unwrap_or(0);
    decoded.truncate(length);
    decoded
}
