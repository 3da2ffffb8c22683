//! The pcapng format: sections of blocks, each section with its own byte order and interfaces.

use std::convert::Infallible;

use super::error::Damage;
use super::format::{Endian, Halt, MAX_FRAME_LEN, NANOS_PER_SECOND, check_len};
use super::frame::Record;
use super::pcap_file::Variant;
use super::{BATCH, LinkType};

/// The type of a section header block, which reads the same in both byte orders.
pub const MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

const SECTION_HEADER: u32 = u32::from_be_bytes(MAGIC);
const INTERFACE_DESCRIPTION: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;

/// A block's type and length before its body, and its length again after.
const BLOCK_OVERHEAD: usize = 12;
const MAX_BLOCK_LEN: usize = 16 << 20;
const MAX_INTERFACES: usize = 1 << 16;

const TOO_SHORT: Damage = Damage::Invalid("a block is too short for its content");

#[derive(Debug)]
struct Interface {
    link: LinkType,
    /// The number of an unknown link type, until its first packet has been reported.
    unreported_link: Option<u32>,
    snap_len: u32,
    ticks_per_second: u128,
    /// Set if a tick is a whole number of nanoseconds, which saves a division for each packet.
    nanos_per_tick: Option<u64>,
    offset_nanos: i64,
}

impl Interface {
    fn parse(endian: Endian, body: &[u8]) -> Result<Self, Damage> {
        const END_OF_OPTIONS: u16 = 0;
        const TIME_RESOLUTION: u16 = 9;
        const TIME_OFFSET: u16 = 14;
        let (fixed, mut options) = body.split_at_checked(8).ok_or(TOO_SHORT)?;
        let mut ticks_per_second = 1_000_000;
        let mut offset_seconds = 0;
        while let Some((header, rest)) = options.split_first_chunk::<4>() {
            let len = usize::from(endian.u16(header, 2));
            let value = rest.get(..len).ok_or(TOO_SHORT)?;
            match (endian.u16(header, 0), value) {
                (END_OF_OPTIONS, _) => break,
                (TIME_RESOLUTION, &[power]) => {
                    let base: u128 = if power & 0x80 == 0 { 10 } else { 2 };
                    ticks_per_second = base.saturating_pow(u32::from(power & 0x7f));
                }
                (TIME_OFFSET, _) if len == 8 => offset_seconds = endian.i64(value, 0),
                _ => {}
            }
            options = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
        }
        let number = endian.u16(fixed, 0).into();
        let link = LinkType::from_number(number);
        let nanos = u128::from(NANOS_PER_SECOND);
        Ok(Self {
            link: link.unwrap_or(LinkType::Unknown),
            unreported_link: link.is_none().then_some(number),
            snap_len: endian.u32(fixed, 4),
            ticks_per_second,
            nanos_per_tick: (nanos % ticks_per_second == 0)
                .then_some((nanos / ticks_per_second) as u64),
            offset_nanos: offset_seconds.saturating_mul(NANOS_PER_SECOND as i64),
        })
    }

    fn time(&self, ticks: u64) -> u64 {
        let nanos = match self.nanos_per_tick {
            Some(nanos) => ticks.saturating_mul(nanos),
            None => (u128::from(ticks) * u128::from(NANOS_PER_SECOND) / self.ticks_per_second)
                .try_into()
                .unwrap_or(u64::MAX),
        };
        nanos.saturating_add_signed(self.offset_nanos)
    }
}

#[derive(Debug, Default)]
pub struct Parser {
    endian: Endian,
    interfaces: Vec<Interface>,
    /// Simple packet blocks have no time of their own, and take that of the packet before.
    last_time: u64,
}

impl Parser {
    /// Notes each whole packet block from `position` on, and moves past it.
    pub fn parse(
        &mut self,
        buffer: &[u8],
        position: &mut usize,
        records: &mut Vec<Record>,
    ) -> Result<Infallible, Halt> {
        while records.len() < BATCH {
            let (kind, body) = self.block(&buffer[*position..])?;
            let body_start = *position + 8;
            match kind {
                ENHANCED_PACKET | OBSOLETE_PACKET => {
                    records.push(self.packet(kind, body, body_start)?);
                }
                SIMPLE_PACKET => records.push(self.simple_packet(body, body_start)?),
                SECTION_HEADER => self.start_section(body)?,
                INTERFACE_DESCRIPTION if self.interfaces.len() == MAX_INTERFACES => {
                    return Err(Damage::Invalid("more than 65536 interfaces in a section").into());
                }
                INTERFACE_DESCRIPTION => self.interfaces.push(Interface::parse(self.endian, body)?),
                _ => {}
            }
            *position += body.len() + BLOCK_OVERHEAD;
        }
        Err(Halt::Full)
    }

    /// The type and body of the block at the start of `rest`.
    fn block<'a>(&mut self, rest: &'a [u8]) -> Result<(u32, &'a [u8]), Halt> {
        let header = rest
            .first_chunk::<BLOCK_OVERHEAD>()
            .ok_or(Halt::Need(BLOCK_OVERHEAD))?;
        let kind = self.endian.u32(header, 0);
        if kind == SECTION_HEADER {
            self.endian = match header[8..] {
                [0x1a, 0x2b, 0x3c, 0x4d] => Endian::Big,
                [0x4d, 0x3c, 0x2b, 0x1a] => Endian::Little,
                _ => return Err(Damage::Invalid("a section has no byte-order mark").into()),
            };
        } else if kind != ENHANCED_PACKET && Variant::from_magic(&kind.to_le_bytes()).is_some() {
            return Err(Halt::NewFile);
        }
        let len = check_len(self.endian.u32(header, 4) as usize, MAX_BLOCK_LEN)?;
        if len < BLOCK_OVERHEAD || len % 4 != 0 {
            return Err(Damage::Invalid("a block has an impossible length").into());
        }
        let block = rest.get(..len).ok_or(Halt::Need(len))?;
        if self.endian.u32(block, len - 4) as usize != len {
            return Err(Damage::Invalid("the lengths before and after a block differ").into());
        }
        Ok((kind, &block[8..len - 4]))
    }

    fn start_section(&mut self, body: &[u8]) -> Result<(), Damage> {
        let fixed = body.first_chunk::<16>().ok_or(TOO_SHORT)?;
        self.interfaces.clear();
        match self.endian.u16(fixed, 4) {
            1 => Ok(()),
            version => Err(Damage::Version(version)),
        }
    }

    fn packet(&mut self, kind: u32, body: &[u8], body_start: usize) -> Result<Record, Halt> {
        let endian = self.endian;
        let (fixed, data) = body.split_first_chunk::<20>().ok_or(TOO_SHORT)?;
        let len = check_len(endian.u32(fixed, 12) as usize, MAX_FRAME_LEN)?;
        if len > data.len() {
            return Err(TOO_SHORT.into());
        }
        let interface = self.interface(match kind {
            OBSOLETE_PACKET => endian.u16(fixed, 0).into(),
            _ => endian.u32(fixed, 0),
        })?;
        let ticks = u64::from(endian.u32(fixed, 4)) << 32 | u64::from(endian.u32(fixed, 8));
        let record = Record {
            time: interface.time(ticks),
            link: interface.link,
            start: (body_start + fixed.len()) as u32,
            len: len as u32,
            wire_len: endian.u32(fixed, 16),
        };
        self.last_time = record.time;
        Ok(record)
    }

    fn simple_packet(&mut self, body: &[u8], body_start: usize) -> Result<Record, Halt> {
        let (fixed, data) = body.split_first_chunk::<4>().ok_or(TOO_SHORT)?;
        let wire_len = self.endian.u32(fixed, 0);
        let time = self.last_time;
        let interface = self.interface(0)?;
        let len = match interface.snap_len {
            0 => wire_len,
            snap_len => wire_len.min(snap_len),
        };
        Ok(Record {
            time,
            link: interface.link,
            start: (body_start + fixed.len()) as u32,
            len: check_len(data.len().min(len as usize), MAX_FRAME_LEN)? as u32,
            wire_len,
        })
    }

    fn interface(&mut self, id: u32) -> Result<&Interface, Halt> {
        let interface = self
            .interfaces
            .get_mut(id as usize)
            .ok_or(Damage::Invalid("a packet names an undeclared interface"))?;
        match interface.unreported_link.take() {
            Some(number) => Err(Halt::UnknownLink(number)),
            None => Ok(interface),
        }
    }
}
