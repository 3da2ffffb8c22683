//! What gzip (RFC 1952) puts around each deflate stream, read as leniently as any peer reads it:
//! reserved flags and checksums are ignored.

use crate::protocol::bytes::{Gather, split_once, take_counted};

pub const MAGIC: [u8; 3] = [0x1f, 0x8b, 8];
const TRAILER_BYTES: u64 = 8;

/// The flags for a header's optional parts, which come in this order.
const EXTRA: u8 = 0x04;
const NAME: u8 = 0x08;
const COMMENT: u8 = 0x10;
const CHECKSUM: u8 = 0x02;

#[derive(Default)]
pub struct Framing {
    header: Gather<10>,
    extra_length: Gather<2>,
    /// The optional parts still to come, once the fixed part has.
    parts: Option<u8>,
    /// Bytes that are of no use here.
    ignored: u64,
}

impl Framing {
    /// For what follows a member's deflate stream.
    pub fn after_member() -> Self {
        Self {
            ignored: TRAILER_BYTES,
            ..Self::default()
        }
    }

    /// Takes the framing off the front of `data`. Returns whether a deflate stream follows, or
    /// `None` if that takes more bytes to tell. Bytes that start no member are left in `data`.
    pub fn pass(&mut self, data: &mut &[u8]) -> Option<bool> {
        loop {
            take_counted(data, &mut self.ignored);
            if self.ignored > 0 {
                return None;
            }
            let Some(parts) = &mut self.parts else {
                let expected = MAGIC.iter().skip(self.header.len());
                if data.iter().zip(expected).any(|(byte, magic)| byte != magic) {
                    return Some(false);
                }
                self.parts = Some(self.header.fill(data)?[3]);
                continue;
            };
            let Some(part) = [EXTRA, NAME, COMMENT, CHECKSUM]
                .into_iter()
                .find(|part| *parts & part != 0)
            else {
                return Some(true);
            };
            match part {
                EXTRA => self.ignored = u16::from_le_bytes(self.extra_length.fill(data)?).into(),
                CHECKSUM => self.ignored = 2,
                _ => *data = split_once(std::mem::take(data), 0)?.1,
            }
            *parts &= !part;
        }
    }
}
