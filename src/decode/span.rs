//! A cursor over the captured bytes of a frame.

use super::Reason;

/// Why decoding ended without a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    NonIp,
    /// The defragmenter has taken the bytes.
    Fragment,
    /// So many bytes are left uninspected.
    Lost(Reason, usize),
}

/// Captured bytes, and how many more followed them on the wire.
#[derive(Clone, Copy, Debug)]
pub struct Span<'a> {
    pub data: &'a [u8],
    pub cut: usize,
}

impl<'a> Span<'a> {
    #[inline]
    pub fn wire_len(self) -> usize {
        self.data.len() + self.cut
    }

    #[inline]
    pub fn peek<const N: usize>(self) -> Result<&'a [u8; N], Stop> {
        self.data.first_chunk().ok_or_else(|| self.too_short(N))
    }

    #[inline]
    pub fn take<const N: usize>(&mut self) -> Result<&'a [u8; N], Stop> {
        let header = self.peek()?;
        self.data = &self.data[N..];
        Ok(header)
    }

    #[inline]
    pub fn take_slice(&mut self, len: usize) -> Result<&'a [u8], Stop> {
        let (header, rest) = self
            .data
            .split_at_checked(len)
            .ok_or_else(|| self.too_short(len))?;
        self.data = rest;
        Ok(header)
    }

    /// Drops what lies beyond `len`. A longer `len` is not believed: a forged length must not be
    /// able to make a flow skip bytes that never were on the wire.
    #[inline]
    pub fn limit(&mut self, len: usize) {
        self.cut = self.cut.min(len.saturating_sub(self.data.len()));
        self.data = &self.data[..len.min(self.data.len())];
    }

    #[inline]
    pub fn lost(self, reason: Reason) -> Stop {
        Stop::Lost(reason, self.wire_len())
    }

    #[inline]
    pub fn malformed(self) -> Stop {
        self.lost(Reason::Malformed)
    }

    #[inline]
    fn too_short(self, needed: usize) -> Stop {
        if needed <= self.wire_len() {
            self.lost(Reason::SnapLength)
        } else {
            self.malformed()
        }
    }
}

/// The bytes at a fixed place in a header.
#[inline]
pub fn field<const LEN: usize, const N: usize>(header: &[u8; N], at: usize) -> [u8; LEN] {
    let mut field = [0; LEN];
    field.copy_from_slice(&header[at..at + LEN]);
    field
}

#[inline]
pub fn be16<const N: usize>(header: &[u8; N], at: usize) -> u16 {
    u16::from_be_bytes(field(header, at))
}

#[inline]
pub fn be32<const N: usize>(header: &[u8; N], at: usize) -> u32 {
    u32::from_be_bytes(field(header, at))
}
