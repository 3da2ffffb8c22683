//! The classic pcap format: a file header, then a small header before each frame.

use std::convert::Infallible;

use super::LinkType;
use super::error::Damage;
use super::format::{Endian, Halt, MAX_FRAME_LEN, NANOS_PER_SECOND, check_len};
use super::frame::Record;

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
            nanos_per_tick,
            record_header_len,
        } = self.variant;
        loop {
            let rest = &buffer[*position..];
            let header = rest.first_chunk::<16>().ok_or(Halt::Need(16))?;
            let len = endian.u32(header, 8);
            if !(1..=MAX_FRAME_LEN).contains(&(len as usize)) {
                check_odd_record(header, len as usize)?;
            }
            let record_len = record_header_len + len as usize;
            if rest.len() < record_len {
                return Err(Halt::Need(record_len));
            }
            records.push(Record {
                time: u64::from(endian.u32(header, 0)) * NANOS_PER_SECOND
                    + u64::from(endian.u32(header, 4)) * nanos_per_tick,
                link: self.link,
                start: (*position + record_header_len) as u32,
                len,
                wire_len: endian.u32(header, 12),
            });
            *position += record_len;
        }
    }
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
