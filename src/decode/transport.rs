//! TCP, UDP and ICMP headers.

use super::ip::Datagram;
use super::span::{Stop, be16, be32};
use super::{Headers, Packet, Protocol};

pub const ICMP: u8 = Protocol::Icmp as u8;
pub const TCP: u8 = Protocol::Tcp as u8;
pub const UDP: u8 = Protocol::Udp as u8;
pub const ICMPV6: u8 = Protocol::Icmpv6 as u8;

#[inline(always)]
pub fn parse<'a>(datagram: &Datagram<'a>, time: u64, vlans: [u16; 2]) -> Result<Packet<'a>, Stop> {
    let v4 = match datagram.header.first_chunk::<7>() {
        Some(start) if !datagram.ipv6 => start,
        _ => &[0; 7],
    };
    let mut headers = Headers {
        time,
        src: datagram.src.to_le_bytes(),
        dst: datagram.dst.to_le_bytes(),
        seq: 0,
        ack: 0,
        missing: 0,
        src_port: 0,
        dst_port: 0,
        window: 0,
        ip_id: be16(v4, 4),
        tos: v4[1],
        fragmentation: v4[6] >> 5,
        vlans,
        protocol: Protocol::Tcp,
        ipv6: datagram.ipv6,
        ttl: datagram.ttl,
        tcp_flags: 0,
        icmp_type: 0,
        icmp_code: 0,
    };
    let mut body = datagram.body;
    let transport_header = match datagram.protocol {
        TCP => {
            let fixed = body.peek::<20>()?;
            let len = usize::from(fixed[12] >> 4) * 4;
            if len < fixed.len() {
                return Err(body.malformed());
            }
            headers.src_port = be16(fixed, 0);
            headers.dst_port = be16(fixed, 2);
            headers.seq = be32(fixed, 4);
            headers.ack = be32(fixed, 8);
            headers.tcp_flags = fixed[13];
            headers.window = be16(fixed, 14);
            // A snap length that only cuts the options still leaves the flow all that it needs.
            if len > body.data.len() && len <= body.wire_len() {
                body.cut = body.wire_len() - len;
                std::mem::take(&mut body.data)
            } else {
                body.take_slice(len)?
            }
        }
        UDP => {
            let header = body.take::<8>()?;
            headers.protocol = Protocol::Udp;
            headers.src_port = be16(header, 0);
            headers.dst_port = be16(header, 2);
            match usize::from(be16(header, 4)) {
                0 => {} // too long for the field
                1..8 => return Err(body.malformed()),
                len => body.limit(len - header.len()),
            }
            header
        }
        number @ (ICMP | ICMPV6) => {
            let header = body.take::<8>()?;
            headers.protocol = match number {
                ICMP => Protocol::Icmp,
                _ => Protocol::Icmpv6,
            };
            headers.icmp_type = header[0];
            headers.icmp_code = header[1];
            headers.seq = be32(header, 4);
            header
        }
        number => {
            (headers.protocol, headers.seq) = (Protocol::Other, number.into());
            &[]
        }
    };
    headers.missing = body.cut as u32;
    Ok(Packet {
        headers,
        ip_header: datagram.header,
        transport_header,
        payload: body.data,
    })
}

/// The bytes of a datagram that lie beyond the length in its UDP header.
#[inline]
pub fn surplus(datagram: &Datagram, packet: &Packet) -> usize {
    datagram.body.data.len() - packet.transport_header.len() - packet.payload.len()
}
