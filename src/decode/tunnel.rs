//! Tunnel headers, over IP and over UDP.

use super::link::Layer;
use super::span::{Span, Stop, be16};
use super::{Packet, Reason};
use crate::capture::LinkType;

const L2TP_PORT: u16 = 1701;
const GTP_U_PORT: u16 = 2152;
const TEREDO_PORT: u16 = 3544;
pub const GRE: u8 = 47;
const GRE_PORT: u16 = 4754;
const VXLAN_PORT: u16 = 4789;
const VXLAN_GPE_PORT: u16 = 4790;
const GENEVE_PORT: u16 = 6081;
const MPLS_PORT: u16 = 6635;
/// Linux used this port before one was assigned, and Flannel and Cilium still do.
const VXLAN_LINUX_PORT: u16 = 8472;
const TZSP_PORT: u16 = 37008;

/// Skips the tunnel header in an IP packet of the given protocol, and says what follows it.
pub fn over_ip(protocol: u8, span: &mut Span) -> Result<Layer, Stop> {
    match protocol {
        4 | 41 => Ok(Layer::IP),
        GRE => gre(span),
        97 => span.take::<2>().map(|_ether_ip| Layer::ETHERNET),
        137 => Ok(Layer::Mpls),
        143 => Ok(Layer::ETHERNET),
        _ => Err(span.lost(Reason::UnsupportedProtocol)),
    }
}

/// Whether [`over_udp`] is worth a try.
#[inline(always)]
pub fn has_tunnel_port(packet: &Packet) -> bool {
    udp_parser(packet).is_some()
}

/// The content of a UDP packet, if it has a tunnel's port and header.
pub fn over_udp<'a>(packet: &Packet<'a>) -> Option<(Layer, Span<'a>)> {
    let mut span = Span {
        data: packet.payload,
        cut: packet.headers.missing as usize,
    };
    let layer = udp_parser(packet)?(&mut span).ok()?;
    Some((layer, span))
}

type Parser = fn(&mut Span) -> Result<Layer, Stop>;

#[inline(always)]
fn udp_parser(packet: &Packet) -> Option<Parser> {
    Some(match (packet.headers.src_port, packet.headers.dst_port) {
        (_, VXLAN_PORT | VXLAN_LINUX_PORT | VXLAN_GPE_PORT) => vxlan,
        (_, GENEVE_PORT) => geneve,
        (_, GTP_U_PORT) => gtp_u,
        (_, GRE_PORT) => gre,
        (_, MPLS_PORT) => |_| Ok(Layer::Mpls),
        (_, TZSP_PORT) => tzsp,
        (L2TP_PORT, _) | (_, L2TP_PORT) => l2tp,
        (TEREDO_PORT, _) | (_, TEREDO_PORT) => teredo,
        _ => return None,
    })
}

fn gre(span: &mut Span) -> Result<Layer, Stop> {
    const CHECKSUM: u16 = 0x8000;
    const ROUTING: u16 = 0x4000;
    const KEY: u16 = 0x2000;
    const SEQUENCE: u16 = 0x1000;
    const ACK: u16 = 0x0080;
    let header = span.take::<4>()?;
    let flags = be16(header, 0);
    let has = |bits: u16| flags & bits != 0;
    let version = flags & 7;
    if version > 1 {
        return Err(span.malformed());
    }
    let fields = [
        has(CHECKSUM | ROUTING),
        has(KEY),
        has(SEQUENCE),
        version == 1 && has(ACK),
    ];
    span.take_slice(4 * fields.into_iter().filter(|&present| present).count())?;
    if has(ROUTING) {
        while let &[.., len @ 1..=255] = span.take::<4>()? {
            span.take_slice(len.into())?;
        }
    }
    if span.wire_len() == 0 {
        return Err(Stop::NonIp); // a keepalive or a bare acknowledgement
    }
    match be16(header, 2) {
        // ERSPAN type II has a sequence number and a header; type I has neither.
        0x88be if has(SEQUENCE) => span.take::<8>().map(|_| Layer::ETHERNET),
        0x88be => Ok(Layer::ETHERNET),
        0x22eb => erspan_3(span),
        0x883e => {
            // WCCP version 2 puts a redirect header before the packet.
            if span.peek::<1>()?[0] >> 4 != 4 {
                span.take::<4>()?;
            }
            Ok(Layer::IP)
        }
        other => by_ether_type(other, span),
    }
}

fn erspan_3(span: &mut Span) -> Result<Layer, Stop> {
    let &[.., frame_type, options] = span.take::<12>()?;
    if options & 1 != 0 {
        span.take::<8>()?;
    }
    match frame_type >> 2 & 0x1f {
        0 => Ok(Layer::ETHERNET),
        2 => Ok(Layer::IP),
        _ => Err(span.lost(Reason::UnsupportedProtocol)),
    }
}

fn by_ether_type(ether_type: u16, span: &Span) -> Result<Layer, Stop> {
    Layer::from_ether_type(ether_type).ok_or(span.lost(Reason::UnsupportedProtocol))
}

fn expect_len(announced: u16, span: Span) -> Result<(), Stop> {
    if usize::from(announced) == span.wire_len() {
        Ok(())
    } else {
        Err(span.malformed())
    }
}

fn vxlan(span: &mut Span) -> Result<Layer, Stop> {
    const HAS_NETWORK_ID: u8 = 0x08;
    const HAS_NEXT_PROTOCOL: u8 = 0x04;
    let &[flags, _, _, next, ..] = span.take::<8>()?;
    if flags & HAS_NETWORK_ID == 0 {
        Err(span.malformed())
    } else if flags & HAS_NEXT_PROTOCOL == 0 {
        Ok(Layer::ETHERNET)
    } else {
        Layer::from_next_protocol(next).ok_or(span.malformed())
    }
}

fn geneve(span: &mut Span) -> Result<Layer, Stop> {
    let header = span.take::<8>()?;
    let (version, option_words) = (header[0] >> 6, header[0] & 0x3f);
    if version != 0 {
        return Err(span.malformed());
    }
    span.take_slice(usize::from(option_words) * 4)?;
    by_ether_type(be16(header, 2), span)
}

fn gtp_u(span: &mut Span) -> Result<Layer, Stop> {
    const USER_DATA: u8 = 255;
    const HAS_OPTIONAL_FIELDS: u8 = 0x07;
    const HAS_EXTENSIONS: u8 = 0x04;
    let header @ &[flags @ 0x30..=0x3f, USER_DATA, ..] = span.take::<8>()? else {
        return Err(span.malformed());
    };
    expect_len(be16(header, 2), *span)?;
    if flags & HAS_OPTIONAL_FIELDS != 0 {
        let mut more = span.take::<4>()?[3] != 0 && flags & HAS_EXTENSIONS != 0;
        while more {
            // Each extension starts with its length in words, and ends with the next one's type.
            let len = usize::from(span.peek::<1>()?[0]) * 4;
            more = *span.take_slice(len)?.last().ok_or(span.malformed())? != 0;
        }
    }
    Ok(Layer::IP)
}

fn l2tp(span: &mut Span) -> Result<Layer, Stop> {
    const CONTROL: u8 = 0x80;
    const HAS_LENGTH: u8 = 0x40;
    const HAS_SEQUENCE: u8 = 0x08;
    const HAS_OFFSET: u8 = 0x02;
    let whole = *span;
    let &[flags, version] = span.take()?;
    if flags & CONTROL != 0 || version != 2 {
        return Err(span.malformed());
    }
    if flags & HAS_LENGTH != 0 {
        expect_len(be16(span.take::<2>()?, 0), whole)?;
    }
    span.take_slice(if flags & HAS_SEQUENCE != 0 { 8 } else { 4 })?;
    if flags & HAS_OFFSET != 0 {
        let padding = be16(span.take::<2>()?, 0);
        span.take_slice(padding.into())?;
    }
    Ok(Layer::PPP)
}

fn teredo(span: &mut Span) -> Result<Layer, Stop> {
    if let &[0, 1, id_len, secret_len] = span.peek()? {
        span.take_slice(13 + usize::from(id_len) + usize::from(secret_len))?;
    }
    if let [0, 0] = span.peek()? {
        span.take::<8>()?; // the origin indication
    }
    // Any client may draw this port as its source, and there is no magic number to go by.
    let ip = span.peek::<6>()?;
    if ip[0] >> 4 == 6 && usize::from(be16(ip, 4)) + 40 == span.wire_len() {
        Ok(Layer::IP)
    } else {
        Err(span.malformed())
    }
}

/// The mirroring protocol of MikroTik routers and some access points.
fn tzsp(span: &mut Span) -> Result<Layer, Stop> {
    const PADDING: u8 = 0;
    const END: u8 = 1;
    let layer = match span.take()? {
        [1, 0 | 1, 0, 1] => Layer::ETHERNET,
        [1, 0 | 1, 0, 18] => Layer::Link(LinkType::Wifi),
        _ => return Err(span.malformed()),
    };
    loop {
        match span.take()? {
            [END] => return Ok(layer),
            [PADDING] => {}
            _ => {
                let &[len] = span.take()?;
                span.take_slice(len.into())?;
            }
        }
    }
}
