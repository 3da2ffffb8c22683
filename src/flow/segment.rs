//! A TCP segment as reassembly sees it.

use crate::decode::Headers;
use crate::decode::tcp_flags::{ACK, FIN, RST, SYN};

/// A sequence number. They wrap, so they have distances but no order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Seq(pub u32);

impl Seq {
    pub fn plus(self, bytes: u64) -> Self {
        Self(self.0.wrapping_add(bytes as u32))
    }

    /// How far this is ahead of `other`; negative if it is behind.
    pub fn past(self, other: Self) -> i64 {
        i64::from(self.0.wrapping_sub(other.0) as i32)
    }
}

/// A run of a stream: captured bytes, then bytes that a snap length cut off.
#[derive(Clone, Copy, Debug)]
pub struct Piece<'a> {
    pub bytes: &'a [u8],
    pub missing: u64,
}

impl Piece<'_> {
    pub fn len(&self) -> u64 {
        self.bytes.len() as u64 + self.missing
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Splits off the first `length` bytes, or all if there are fewer.
    pub fn take(&mut self, length: u64) -> Self {
        let captured = length.min(self.bytes.len() as u64);
        let missing = (length - captured).min(self.missing);
        let (bytes, rest) = self.bytes.split_at(captured as usize);
        self.bytes = rest;
        self.missing -= missing;
        Self { bytes, missing }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Segment<'a> {
    pub headers: &'a Headers,
    payload: &'a [u8],
}

impl<'a> Segment<'a> {
    #[inline]
    pub fn new(headers: &'a Headers, payload: &'a [u8]) -> Self {
        Self { headers, payload }
    }

    /// As far as it was captured.
    #[inline]
    pub fn payload(&self) -> &'a [u8] {
        self.payload
    }

    #[inline]
    pub(super) fn piece(&self) -> Piece<'a> {
        Piece {
            bytes: self.payload,
            missing: self.headers.missing.into(),
        }
    }

    /// Of the first payload byte, so one past a SYN's own.
    #[inline]
    pub(super) fn seq(&self) -> Seq {
        Seq(self.headers.seq).plus(self.syn().into())
    }

    #[inline]
    pub(super) fn ack(&self) -> Option<Seq> {
        self.has(ACK).then_some(Seq(self.headers.ack))
    }

    #[inline]
    pub(super) fn syn(&self) -> bool {
        self.headers.tcp_flags & (SYN | RST) == SYN
    }

    #[inline]
    pub(super) fn fin(&self) -> bool {
        self.has(FIN)
    }

    #[inline]
    pub(super) fn rst(&self) -> bool {
        self.has(RST)
    }

    /// Whether it neither starts nor ends anything.
    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        !self.has(SYN | FIN | RST)
    }

    /// Whether it says where a stream starts, or carries part of one.
    #[inline]
    pub(super) fn can_open(&self) -> bool {
        self.syn() || !(self.rst() || self.piece().is_empty())
    }

    #[inline]
    fn has(&self, any_of: u8) -> bool {
        self.headers.tcp_flags & any_of != 0
    }
}
