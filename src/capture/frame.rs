//! Captured frames, lent in batches out of a source's buffer.

use super::pcap_file::Run;
use crate::cpu_cache::Upcoming;

/// The most frames in a batch, which go through each later step together: enough to hide cache
/// misses and to fill the engine's lanes, few enough that their payloads stay in the cache.
pub const BATCH: usize = 64;

/// What a frame starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LinkType {
    Ethernet,
    /// A four-byte address family, in either byte order (BSD loopback).
    Null,
    /// IPv4 or IPv6, told apart by the version field.
    RawIp,
    /// Linux "cooked" capture, as on the `any` interface.
    LinuxSll,
    LinuxSll2,
    /// PPP, with or without HDLC framing.
    Ppp,
    /// PPPoE without the Ethernet header.
    Pppoe,
    CiscoHdlc,
    /// Linux netfilter log.
    Nflog,
    /// The BSD packet filter's log.
    Pflog,
    Wifi,
    /// 802.11 behind a radiotap header.
    Radiotap,
    /// Per-Packet Information, which names the link type behind it.
    Ppi,
    /// One that we cannot decode, beside others in a pcapng file. Its frames are only counted.
    Unknown,
}

impl LinkType {
    /// Looks up a number from a capture file or from libpcap.
    pub fn from_number(number: u32) -> Option<Self> {
        Some(match number {
            0 | 108 => Self::Null,
            1 => Self::Ethernet,
            9 | 50 => Self::Ppp,
            12 | 14 | 101 | 228 | 229 => Self::RawIp,
            51 => Self::Pppoe,
            104 => Self::CiscoHdlc,
            105 => Self::Wifi,
            113 => Self::LinuxSll,
            117 => Self::Pflog,
            127 => Self::Radiotap,
            192 => Self::Ppi,
            239 => Self::Nflog,
            276 => Self::LinuxSll2,
            _ => return None,
        })
    }
}

/// One captured frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// Nanoseconds since the Unix epoch.
    pub time: u64,
    pub link: LinkType,
    pub data: &'a [u8],
    /// The length on the wire: more than `data.len()` if a snap length cut the frame, never less.
    pub wire_len: u32,
}

/// Where a frame lies in a source's buffer.
#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    pub time: u64,
    pub link: LinkType,
    pub start: u32,
    pub len: u32,
    pub wire_len: u32,
}

impl Record {
    #[inline]
    pub fn frame<'a>(&self, buffer: &'a [u8]) -> Frame<'a> {
        let start = self.start as usize;
        Frame {
            time: self.time,
            link: self.link,
            data: &buffer[start..start + self.len as usize],
            wire_len: self.wire_len.max(self.len),
        }
    }
}

/// From one to [`BATCH`] frames in capture order, valid until the source is asked for more.
#[derive(Debug)]
pub struct Batch<'a> {
    frames: Frames<'a>,
    /// Bytes of later batches, to prefetch while the caller works on this one.
    pub upcoming: Upcoming<'a>,
}

#[derive(Debug)]
pub(super) enum Frames<'a> {
    Listed(&'a [u8], std::slice::Iter<'a, Record>),
    Run(Run<'a>),
}

impl<'a> Batch<'a> {
    pub(super) fn new(frames: Frames<'a>, upcoming: Upcoming<'a>) -> Self {
        Self { frames, upcoming }
    }

    pub(super) fn listed(buffer: &'a [u8], records: &'a [Record], upcoming: Upcoming<'a>) -> Self {
        Self::new(Frames::Listed(buffer, records.iter()), upcoming)
    }

    /// Shows the frames without taking them.
    pub fn peek(&self, look: impl FnMut(Frame)) {
        match &self.frames {
            Frames::Listed(buffer, records) => {
                records.clone().map(|it| it.frame(buffer)).for_each(look)
            }
            Frames::Run(run) => run.peek(look),
        }
    }

    #[inline(always)]
    pub fn frames(self) -> impl Iterator<Item = Frame<'a>> {
        self.frames
    }
}

impl<'a> Iterator for Frames<'a> {
    type Item = Frame<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Frame<'a>> {
        match self {
            Self::Listed(buffer, records) => records.next().map(|record| record.frame(buffer)),
            Self::Run(run) => run.next_frame(),
        }
    }
}
