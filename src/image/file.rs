//! The image on disk: magic number, format version, body length, the body's CRC-32, then the body
//! in postcard's encoding. Header numbers are little-endian.

use serde::Serialize;
use serde::de::DeserializeOwned;

pub const MAGIC: &[u8; 8] = b"\x89REGCAM\n";
const VERSION: u32 = 4;

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum ImageError {
    #[error("not a compiled image")]
    NotAnImage,
    #[error(
        "the image has format version {0}, and this release reads versions 1 to {VERSION}; upgrade, or compile the rules again"
    )]
    Version(u32),
    #[error("the image is damaged: it ends inside its header")]
    ShortHeader,
    #[error("the image is damaged: its body has {found} bytes, and its header says {expected}")]
    Length { found: u64, expected: u64 },
    #[error("the image is damaged: its checksum does not match")]
    Checksum,
    #[error("the image is damaged: {0}")]
    Invalid(String),
}

/// Puts `body` in the container.
pub fn seal(body: &impl Serialize) -> Vec<u8> {
    contain(&postcard::to_stdvec(body).expect("an image is plain data, which always encodes"))
}

/// The same for a body that is encoded already.
pub fn contain(body: &[u8]) -> Vec<u8> {
    let length = body.len() as u64;
    [
        MAGIC,
        &VERSION.to_le_bytes()[..],
        &length.to_le_bytes(),
        &crc32fast::hash(body).to_le_bytes(),
        body,
    ]
    .concat()
}

/// Takes a body out of the container. The caller has to validate it.
pub fn unseal<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ImageError> {
    let rest = bytes.strip_prefix(MAGIC).ok_or(ImageError::NotAnImage)?;
    let (version, rest) = rest.split_first_chunk().ok_or(ImageError::ShortHeader)?;
    let version = u32::from_le_bytes(*version);
    if !(1..=VERSION).contains(&version) {
        return Err(ImageError::Version(version));
    }
    let (length, rest) = rest.split_first_chunk().ok_or(ImageError::ShortHeader)?;
    let (checksum, body) = rest.split_first_chunk().ok_or(ImageError::ShortHeader)?;
    let (found, expected) = (body.len() as u64, u64::from_le_bytes(*length));
    if found != expected {
        return Err(ImageError::Length { found, expected });
    }
    if crc32fast::hash(body) != u32::from_le_bytes(*checksum) {
        return Err(ImageError::Checksum);
    }
    // Each later version added an optional part at the end, and a zero says that there is none.
    let body = match (VERSION - version) as usize {
        0 => body,
        missing => &[body, &vec![0; missing]].concat(),
    };
    postcard::from_bytes(body).map_err(|error| ImageError::Invalid(error.to_string()))
}
