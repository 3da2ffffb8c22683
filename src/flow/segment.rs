//! A TCP segment as reassembly sees it.

use crate::decode::{Headers, tcp_flags};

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
    /// Of the first payload byte, so one past a SYN's own.
    pub(super) seq: Seq,
    pub(super) ack: Option<Seq>,
    pub(super) payload: Piece<'a>,
    pub(super) syn: bool,
    pub(super) fin: bool,
    pub(super) rst: bool,
    pub headers: &'a Headers,
}

impl<'a> Segment<'a> {
    #[inline]
    pub fn new(headers: &'a Headers, payload: &'a [u8]) -> Self {
        let has = |flag| headers.tcp_flags & flag != 0;
        let rst = has(tcp_flags::RST);
        let syn = has(tcp_flags::SYN) && !rst;
        Self {
            seq: Seq(headers.seq).plus(syn.into()),
            ack: has(tcp_flags::ACK).then_some(Seq(headers.ack)),
            payload: Piece {
                bytes: payload,
                missing: headers.missing.into(),
            },
            syn,
            fin: has(tcp_flags::FIN),
            rst,
            headers,
        }
    }

    /// As far as it was captured.
    pub fn payload(&self) -> &'a [u8] {
        self.payload.bytes
    }

    /// Whether it says where a stream starts, or carries part of one.
    pub(super) fn can_open(&self) -> bool {
        self.syn || !(self.rst || self.payload.is_empty())
    }
}
