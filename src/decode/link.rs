//! Everything between the start of a frame, or of a tunnel's content, and an IP header.

use super::Reason;
use super::span::{Span, Stop, be16};
use crate::capture::LinkType;

pub const ETHER_IPV4: u16 = 0x0800;
pub const ETHER_IPV6: u16 = 0x86dd;
pub const ETHER_VLAN: u16 = 0x8100;
/// The bits of a VLAN tag that hold its ID.
pub const VLAN_ID: u16 = 0x0fff;
/// Up to here, an EtherType field holds the length of an 802.3 frame.
const MAX_802_3_LEN: u16 = 1500;

/// The header that comes next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    Link(LinkType),
    Vlan,
    /// A tag of so many bytes that says nothing we need, then an EtherType.
    Tag(usize),
    Llc,
    Mpls,
    Nsh,
    Macsec,
}

impl Layer {
    pub const ETHERNET: Self = Self::Link(LinkType::Ethernet);
    pub const IP: Self = Self::Link(LinkType::RawIp);
    pub const PPP: Self = Self::Link(LinkType::Ppp);

    pub fn from_ether_type(ether_type: u16) -> Option<Self> {
        Some(match ether_type {
            ETHER_IPV4 | ETHER_IPV6 => Self::IP,
            ETHER_VLAN | 0x88a8 | 0x9100 | 0x9200 => Self::Vlan,
            0x8847 | 0x8848 => Self::Mpls,
            0x8864 => Self::Link(LinkType::Pppoe),
            0x880b => Self::PPP,
            0x6558 => Self::ETHERNET,
            0x8870 => Self::Llc,
            0x88e5 => Self::Macsec,
            0x894f => Self::Nsh,
            0x88e7 => Self::Tag(16), // 802.1ah: a service ID and the customer's addresses
            0x8909 | 0x893f => Self::Tag(6), // Cisco metadata, 802.1BR
            0x8926 => Self::Tag(4),  // VN-Tag
            _ => return None,
        })
    }

    /// The "next protocol" numbers that NSH and VXLAN-GPE share.
    pub fn from_next_protocol(number: u8) -> Option<Self> {
        match number {
            1 | 2 => Some(Self::IP),
            3 => Some(Self::ETHERNET),
            4 => Some(Self::Nsh),
            5 => Some(Self::Mpls),
            _ => None,
        }
    }
}

/// Advances `span` to an IP header. Each turn consumes bytes, so the time is linear.
pub fn skip_to_ip(mut layer: Layer, span: &mut Span, vlans: &mut [u16; 2]) -> Result<(), Stop> {
    while layer != Layer::IP {
        layer = match layer {
            Layer::Link(link) => link_header(link, span)?,
            Layer::Vlan => {
                let tag = span.take::<4>()?;
                if let Some(free) = vlans.iter_mut().find(|id| **id == 0) {
                    *free = be16(tag, 0) & VLAN_ID;
                }
                after_ethernet(be16(tag, 2), span)?
            }
            Layer::Tag(len) => {
                span.take_slice(len)?;
                after_ethernet(be16(span.take::<2>()?, 0), span)?
            }
            Layer::Llc => llc(span)?,
            Layer::Mpls => mpls(span)?,
            Layer::Nsh => nsh(span)?,
            Layer::Macsec => macsec(span)?,
        };
    }
    Ok(())
}

fn link_header(link: LinkType, span: &mut Span) -> Result<Layer, Stop> {
    match link {
        LinkType::RawIp => Ok(Layer::IP),
        LinkType::Ethernet => after_ethernet(be16(span.take::<14>()?, 12), span),
        LinkType::LinuxSll => after_cooked(be16(span.take::<16>()?, 14)),
        LinkType::LinuxSll2 => after_cooked(be16(span.take::<20>()?, 0)),
        LinkType::CiscoHdlc => after_type(be16(span.take::<4>()?, 2)),
        LinkType::Null => match *span.take::<4>()? {
            [family, 0, 0, 0] | [0, 0, 0, family] => after_family(family),
            _ => Err(Stop::NonIp),
        },
        LinkType::Ppp => ppp(span),
        LinkType::Pppoe => match span.take::<6>()? {
            [_, 0, .., 0, 0] => Ok(Layer::PPP),
            // Some devices count Ethernet padding into the IP length, but not into this one.
            session @ [_, 0, ..] => {
                span.limit(be16(session, 4).into());
                Ok(Layer::PPP)
            }
            _discovery => Err(Stop::NonIp),
        },
        LinkType::Nflog => nflog(span),
        LinkType::Pflog => {
            let &[len, family] = span.peek()?;
            span.take_slice(usize::from(len).next_multiple_of(4))?;
            after_family(family)
        }
        LinkType::Wifi => wifi(span),
        LinkType::Radiotap => {
            skip_radio_header(span)?;
            Ok(Layer::Link(LinkType::Wifi))
        }
        LinkType::Ppi => {
            let &[.., a, b, c, d] = span.peek::<8>()?;
            skip_radio_header(span)?;
            let inner = LinkType::from_number(u32::from_le_bytes([a, b, c, d]));
            Ok(Layer::Link(inner.unwrap_or(LinkType::Unknown)))
        }
        LinkType::Unknown => Err(span.lost(Reason::UnsupportedProtocol)),
    }
}

fn after_type(ether_type: u16) -> Result<Layer, Stop> {
    Layer::from_ether_type(ether_type).ok_or(Stop::NonIp)
}

fn after_ethernet(type_or_len: u16, span: &mut Span) -> Result<Layer, Stop> {
    match type_or_len {
        1..=MAX_802_3_LEN => {
            span.limit(type_or_len.into());
            Ok(Layer::Llc)
        }
        _ => after_type(type_or_len),
    }
}

fn after_cooked(protocol: u16) -> Result<Layer, Stop> {
    match protocol {
        4 => Ok(Layer::Llc),
        _ => after_type(protocol),
    }
}

/// `AF_INET` is 2 everywhere; each system has its own `AF_INET6`.
fn after_family(family: u8) -> Result<Layer, Stop> {
    match family {
        2 | 10 | 23 | 24 | 26 | 28 | 30 => Ok(Layer::IP),
        _ => Err(Stop::NonIp),
    }
}

fn llc(span: &mut Span) -> Result<Layer, Stop> {
    match span.take::<3>()? {
        [0xaa, 0xaa, 3] => match span.take::<5>()? {
            snap @ [0, 0, 0 | 0xf8, ..] => after_type(be16(snap, 3)),
            _vendor_protocol => Err(Stop::NonIp),
        },
        [6, 6, 3] => Ok(Layer::IP),
        _ => Err(Stop::NonIp),
    }
}

/// MPLS does not name its content, so routers and we go by the first four bits.
fn mpls(span: &mut Span) -> Result<Layer, Stop> {
    while span.take::<4>()?[2] & 1 == 0 {}
    match span.peek::<1>()?[0] >> 4 {
        4 | 6 => Ok(Layer::IP),
        // A pseudowire's control word, unless an address that starts with 0 explains it better.
        0 if !is_ethernet(span.data) || span.data.get(4..).is_some_and(is_ethernet) => {
            span.take::<4>()?;
            Ok(Layer::ETHERNET)
        }
        _ if is_ethernet(span.data) => Ok(Layer::ETHERNET),
        _ => Err(span.lost(Reason::UnsupportedProtocol)),
    }
}

fn is_ethernet(data: &[u8]) -> bool {
    data.first_chunk::<14>()
        .is_some_and(|header| Layer::from_ether_type(be16(header, 12)).is_some())
}

fn nsh(span: &mut Span) -> Result<Layer, Stop> {
    let &[_, words, _, next] = span.peek()?;
    span.take_slice(usize::from(words & 0x3f).max(2) * 4)?;
    Layer::from_next_protocol(next).ok_or(span.lost(Reason::UnsupportedProtocol))
}

fn macsec(span: &mut Span) -> Result<Layer, Stop> {
    const HAS_CHANNEL_ID: u8 = 0x20;
    const ENCRYPTED: u8 = 0x08;
    let flags = span.take::<6>()?[0];
    if flags & ENCRYPTED != 0 {
        return Err(span.lost(Reason::UnsupportedProtocol));
    }
    Ok(Layer::Tag(if flags & HAS_CHANNEL_ID != 0 { 8 } else { 0 }))
}

fn ppp(span: &mut Span) -> Result<Layer, Stop> {
    match span.peek()? {
        [0xff, 0x03] => drop(span.take::<2>()?),
        [0x0f | 0x8f, 0] => return Ok(Layer::Link(LinkType::CiscoHdlc)),
        _ => {}
    }
    // An odd first byte is a protocol number compressed to one byte.
    let protocol = match *span.take()? {
        [low] if low & 1 == 1 => low.into(),
        [high] => u16::from_be_bytes([high, span.take::<1>()?[0]]),
    };
    match protocol {
        0x0021 | 0x0057 => Ok(Layer::IP),
        0x0281 | 0x0283 => Ok(Layer::Mpls),
        0x8000.. => Err(Stop::NonIp),
        _compressed_or_encrypted => Err(span.lost(Reason::UnsupportedProtocol)),
    }
}

fn nflog(span: &mut Span) -> Result<Layer, Stop> {
    const PAYLOAD: u16 = 9;
    let family = span.take::<4>()?[0];
    while span.wire_len() > 0 {
        // Attributes are in the capturing host's byte order, and their types are below 256.
        let (len, kind) = match *span.take()? {
            [high, low, 0, kind] => (u16::from_be_bytes([high, low]), kind.into()),
            [a, b, c, d] => (u16::from_le_bytes([a, b]), u16::from_le_bytes([c, d])),
        };
        if kind == PAYLOAD {
            return after_family(family);
        }
        span.take_slice(usize::from(len).saturating_sub(4).next_multiple_of(4))?;
    }
    Err(Stop::NonIp)
}

/// Radiotap and PPI headers both keep their length in bytes 2 and 3.
fn skip_radio_header(span: &mut Span) -> Result<(), Stop> {
    let &[_, _, low, high] = span.peek()?;
    span.take_slice(u16::from_le_bytes([low, high]).max(8).into())?;
    Ok(())
}

fn wifi(span: &mut Span) -> Result<Layer, Stop> {
    const DATA_WITH_BODY: (u8, u8) = (0x4c, 0x08);
    const QOS: u8 = 0x80;
    const FOUR_ADDRESSES: u8 = 0x03;
    const PROTECTED: u8 = 0x40;
    const HT_CONTROL: u8 = 0x80;
    const SNAP: &[u8] = &[0xaa, 0xaa, 3];
    let &[kind, flags] = span.peek()?;
    if kind & DATA_WITH_BODY.0 != DATA_WITH_BODY.1 {
        return Err(Stop::NonIp);
    }
    let mut len = 24;
    if flags & FOUR_ADDRESSES == FOUR_ADDRESSES {
        len += 6;
    }
    if kind & QOS != 0 {
        len += if flags & HT_CONTROL != 0 { 6 } else { 2 };
    }
    span.take_slice(len)?;
    // Some drivers pad the header to a multiple of four bytes.
    if len % 4 != 0 && span.data.get(2..5) == Some(SNAP) {
        span.take::<2>()?;
    }
    if flags & PROTECTED != 0 || span.peek::<3>()? != SNAP {
        return Err(span.lost(Reason::UnsupportedProtocol));
    }
    Ok(Layer::Llc)
}
