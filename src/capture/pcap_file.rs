//! The classic pcap format: a file header, then a small header before each frame.

use std::convert::Infallible;

use super::error::Damage;
use super::format::{Endian, Halt, MAX_FRAME_LEN, NANOS_PER_SECOND, check_len};
use super::frame::Record;
use super::{BATCH, Frame, LinkType};
use crate::cpu_cache::prefetch_start;

pub const FILE_HEADER_LEN: usize = 24;

/// What the magic number says.
#[derive(Clone, Copy, Debug)]
pub struct Variant {
    endian: Endian,
    nanos_per_tick: u64,
    record_header_len: usize,
}

impl Variant {
    pub fn from_magic(magic: &[u8; 4]) -> Option<Self> {
        [Endian::Little, Endian::Big]
            .into_iter()
            .find_map(|endian| {
                let (nanos_per_tick, record_header_len) = match endian.u32(magic, 0) {
                    0xa1b2_c3d4 => (1000, 16),
                    0xa1b2_3c4d => (1, 16),
                    0xa1b2_cd34 => (1000, 24), // "modified" pcap, which some routers write
                    _ => return None,
                };
                Some(Self {
                    endian,
                    nanos_per_tick,
                    record_header_len,
                })
            })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Parser {
    variant: Variant,
    link: LinkType,
}

impl Parser {
    /// Fails with the number of an unknown link type.
    pub fn new(variant: Variant, header: &[u8; FILE_HEADER_LEN]) -> Result<Self, u32> {
        // The upper half describes the frame check sequence, which the IP length trims anyway.
        let number = variant.endian.u32(header, 20) & 0xffff;
        let link = LinkType::from_number(number).ok_or(number)?;
        Ok(Self { variant, link })
    }

    /// Notes each whole record from `position` on, and moves past it.
    pub fn parse(
        self,
        buffer: &[u8],
        position: &mut usize,
        records: &mut Vec<Record>,
    ) -> Result<Infallible, Halt> {
        let Variant {
            endian,
            record_header_len,
            ..
        } = self.variant;
        while records.len() < BATCH {
            let rest = &buffer[*position..];
            let header = rest.first_chunk::<16>().ok_or(Halt::Need(16))?;
            let len = endian.u32(header, 8);
            if !is_ordinary(len) {
                check_odd_record(header, len as usize)?;
            }
            let record_len = record_header_len + len as usize;
            if rest.len() < record_len {
                return Err(Halt::Need(record_len));
            }
            records.push(Record {
                time: time(endian, header, self.variant.nanos_per_tick),
                link: self.link,
                start: (*position + record_header_len) as u32,
                len,
                wire_len: endian.u32(header, 12),
            });
            *position += record_len;
        }
        Err(Halt::Full)
    }

    /// Whether a [`Run`] would yield a frame from the start of `bytes`.
    pub fn can_run(self, bytes: &[u8]) -> bool {
        self.variant.endian == Endian::Little
            && self.variant.record_header_len == 16
            && split_record(bytes).is_some()
    }

    /// Moves `position` and `packets` on by what the run has yielded when it is dropped.
    pub fn run<'a>(
        self,
        bytes: &'a [u8],
        position: &'a mut usize,
        packets: &'a mut u64,
    ) -> Run<'a> {
        Run {
            rest: &bytes[*position..],
            end: bytes.len(),
            left: BATCH,
            link: self.link,
            nanos_per_tick: self.variant.nanos_per_tick,
            position,
            packets,
        }
    }
}

/// Ordinary records of the usual variant, parsed only as they are taken. Each one's place depends on
/// the length of the one before, and so the caller's work hides the wait for it.
#[derive(Debug)]
pub struct Run<'a> {
    rest: &'a [u8],
    end: usize,
    left: usize,
    link: LinkType,
    nanos_per_tick: u64,
    position: &'a mut usize,
    packets: &'a mut u64,
}

impl<'a> Run<'a> {
    /// Shows its frames without taking them.
    pub fn peek(&self, look: impl FnMut(Frame)) {
        let mut copy = Run {
            position: &mut { *self.position },
            packets: &mut { *self.packets },
            ..*self
        };
        std::iter::from_fn(|| copy.next_frame()).for_each(look);
    }

    #[inline(always)]
    pub fn next_frame(&mut self) -> Option<Frame<'a>> {
        let left = self.left.checked_sub(1)?;
        let (header, data, rest) = split_record(self.rest)?;
        (self.left, self.rest) = (left, rest);
        prefetch_start(rest);
        Some(Frame {
            time: time(Endian::Little, header, self.nanos_per_tick),
            link: self.link,
            data,
            wire_len: Endian::Little.u32(header, 12).max(data.len() as u32),
        })
    }
}

impl Drop for Run<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        *self.position = self.end - self.rest.len();
        *self.packets += (BATCH - self.left) as u64;
    }
}

/// A little-endian record's header, its frame, and what follows.
#[inline(always)]
fn split_record(bytes: &[u8]) -> Option<(&[u8; 16], &[u8], &[u8])> {
    let (header, rest) = bytes.split_first_chunk()?;
    let len = Some(Endian::Little.u32(header, 8)).filter(|&len| is_ordinary(len))?;
    let (data, rest) = rest.split_at_checked(len as usize)?;
    Some((header, data, rest))
}

#[inline(always)]
fn is_ordinary(len: u32) -> bool {
    (1..=MAX_FRAME_LEN).contains(&(len as usize))
}

#[inline(always)]
fn time(endian: Endian, header: &[u8; 16], nanos_per_tick: u64) -> u64 {
    u64::from(endian.u32(header, 0)) * NANOS_PER_SECOND
        + u64::from(endian.u32(header, 4)) * nanos_per_tick
}

/// The header of a following file reads as a record of no length (pcap) or an absurd one (pcapng).
#[cold]
fn check_odd_record(header: &[u8; 16], len: usize) -> Result<(), Halt> {
    let magic = [header[0], header[1], header[2], header[3]];
    if Variant::from_magic(&magic).is_some() || magic == super::pcapng::MAGIC {
        return Err(Halt::NewFile);
    }
    if *header == [0; 16] {
        return Err(Damage::Invalid("zeros in place of a record").into());
    }
    check_len(len, MAX_FRAME_LEN)?;
    Ok(())
}
