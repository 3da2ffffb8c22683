//! The Internet checksum (RFC 1071).

use super::ip::Datagram;
use super::{Packet, Protocol};

/// The checksum of `parts` laid end to end: zero if they hold a correct one. All but the last must
/// have an even length.
pub fn of(parts: &[&[u8]]) -> u16 {
    let mut sum = 0u64;
    for part in parts {
        let (words, tail) = part.as_chunks::<4>();
        let mut last = [0; 4];
        last[..tail.len()].copy_from_slice(tail);
        // The sum comes out the same in either byte order, so it is swapped once at the end.
        let value = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
        sum += words.iter().map(value).sum::<u64>() + value(&last);
    }
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !u16::from_be(sum as u16)
}

/// False only if the transport checksum can be checked and is wrong.
pub fn is_acceptable(datagram: &Datagram, packet: &Packet) -> bool {
    let protocol = packet.headers.protocol;
    let omitted = protocol == Protocol::Udp && packet.transport_header.ends_with(&[0, 0]);
    if omitted || datagram.in_transit || packet.headers.missing > 0 {
        return true;
    }
    let len = (packet.transport_header.len() + packet.payload.len()) as u32;
    // The zeros that pad an IPv4 address add nothing, so one pseudo-header serves both versions.
    let parts: [&[u8]; 6] = [
        &datagram.src.to_le_bytes(),
        &datagram.dst.to_le_bytes(),
        &len.to_be_bytes(),
        &[0, protocol as u8],
        packet.transport_header,
        packet.payload,
    ];
    let skipped = if protocol == Protocol::Icmp { 4 } else { 0 };
    of(&parts[skipped..]) == 0
}
