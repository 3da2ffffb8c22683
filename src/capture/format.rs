//! What the parsers of pcap and pcapng share.

use super::error::Damage;

/// The longest frame: twice what Linux can coalesce with BIG TCP.
pub const MAX_FRAME_LEN: usize = 1 << 20;
pub const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// Why a parser went no further. Its position is then at the start of a record.
#[derive(Debug)]
pub enum Halt {
    /// The record takes at least so many bytes.
    Need(usize),
    /// There are enough records for a batch.
    Full,
    /// The header of a file comes next: captures may be concatenated.
    NewFile,
    /// The first packet of an interface with this link type comes next. Parsing can go on.
    UnknownLink(u32),
    Damaged(Damage),
}

impl From<Damage> for Halt {
    fn from(damage: Damage) -> Self {
        Self::Damaged(damage)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Endian {
    #[default]
    Little,
    Big,
}

/// Callers have checked that `bytes` is long enough.
impl Endian {
    pub fn u16(self, bytes: &[u8], at: usize) -> u16 {
        u16::from_le_bytes(self.field(bytes, at))
    }

    #[inline]
    pub fn u32(self, bytes: &[u8], at: usize) -> u32 {
        u32::from_le_bytes(self.field(bytes, at))
    }

    pub fn i64(self, bytes: &[u8], at: usize) -> i64 {
        i64::from_le_bytes(self.field(bytes, at))
    }

    #[inline]
    fn field<const N: usize>(self, bytes: &[u8], at: usize) -> [u8; N] {
        let mut field = [0; N];
        field.copy_from_slice(&bytes[at..at + N]);
        if self == Self::Big {
            field.reverse();
        }
        field
    }
}

#[inline]
pub fn check_len(len: usize, limit: usize) -> Result<usize, Damage> {
    if len > limit {
        return Err(Damage::TooLong { len, limit });
    }
    Ok(len)
}
