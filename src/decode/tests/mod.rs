//! Frames are built inside out: each helper puts one header before its argument.

mod fragments;
mod headers;
mod layers;

use super::*;

const PAYLOAD: &[u8] = b"GET /index.html HTTP/1.1";
const SRC_V4: [u8; 4] = [192, 0, 2, 1];
const DST_V4: [u8; 4] = [198, 51, 100, 2];
const SRC_V6: [u8; 16] = 0x2001_0db8_0000_0000_0000_0000_0000_0001_u128.to_be_bytes();
const DST_V6: [u8; 16] = 0x2001_0db8_0000_0000_0000_0000_0000_0002_u128.to_be_bytes();

/// Hexadecimal digits, spaced at will, and then `rest`.
fn hex(digits: &str, rest: &[u8]) -> Vec<u8> {
    let digits = digits.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    let header = (0..digits.len()).step_by(2).map(byte);
    header.chain(rest.iter().copied()).collect()
}

fn tcp(payload: &[u8]) -> Vec<u8> {
    hex(
        "c000 0050 01020304 05060708 6018 2000 0000 0000 01010101",
        payload,
    )
}

fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    let len = payload.len() + 8;
    hex(&format!("c000 {port:04x} {len:04x} 0000"), payload)
}

fn ipv4_fragment(protocol: u8, id: u16, offset: usize, more: bool, body: &[u8]) -> Vec<u8> {
    let (len, place) = (body.len() + 20, usize::from(more) << 13 | (offset / 8));
    let header = format!("4500 {len:04x} {id:04x} {place:04x} 40 {protocol:02x} 0000");
    hex(&header, &[&SRC_V4, &DST_V4, body].concat())
}

fn ipv4(protocol: u8, body: &[u8]) -> Vec<u8> {
    ipv4_fragment(protocol, 0, 0, false, body)
}

fn ipv6(protocol: u8, body: &[u8]) -> Vec<u8> {
    let header = format!("60000000 {:04x} {protocol:02x} 40", body.len());
    hex(&header, &[&SRC_V6, &DST_V6, body].concat())
}

fn fragment_header(protocol: u8, id: u16, offset: usize, more: bool, body: &[u8]) -> Vec<u8> {
    let place = offset | usize::from(more);
    hex(&format!("{protocol:02x} 00 {place:04x} {id:08x}"), body)
}

fn ipv6_fragment(protocol: u8, id: u16, offset: usize, more: bool, body: &[u8]) -> Vec<u8> {
    ipv6(44, &fragment_header(protocol, id, offset, more, body))
}

/// `types` is the EtherType, with any tags before it.
fn ethernet(types: &str, body: &[u8]) -> Vec<u8> {
    hex(&format!("020000000002 020000000001 {types}"), body)
}

fn vxlan(ip: &[u8]) -> Vec<u8> {
    let content = hex("08000000 00000100", &ethernet("0800", ip));
    ipv4(17, &udp(4789, &content))
}

fn frame(link: LinkType, data: &[u8]) -> Frame<'_> {
    Frame {
        time: 0,
        link,
        data,
        wire_len: data.len() as u32,
    }
}

/// Frames that together yield a packet, for the fuzzer to start from.
pub fn samples() -> Vec<(LinkType, Vec<Vec<u8>>)> {
    let (segment, tunnel) = (tcp(PAYLOAD), vxlan(&ipv4(17, &udp(53, PAYLOAD))));
    let in_three = |fragment: fn(u8, u16, usize, bool, &[u8]) -> Vec<u8>, protocol, body: &[u8]| {
        let piece = |from, to| fragment(protocol, 1, from, to < body.len(), &body[from..to]);
        let pieces = vec![piece(24, body.len()), piece(0, 16), piece(8, 24)];
        (LinkType::RawIp, pieces)
    };
    let nested = fragment_header(6, 2, 0, false, &segment);
    let icmp = hex("0800 0000 0001 0002", PAYLOAD);
    let whole = layers::samples().into_iter();
    (whole.map(|(_, link, data)| (link, vec![data])))
        .chain([
            in_three(ipv4_fragment, 6, &segment),
            in_three(ipv4_fragment, 4, &tunnel),
            in_three(ipv4_fragment, 1, &icmp),
            in_three(ipv6_fragment, 58, &icmp),
            in_three(ipv6_fragment, 44, &nested),
        ])
        .collect()
}

/// A decoder that is fed IP packets in Ethernet frames, and returns owned results.
struct Rig {
    decoder: Decoder,
    seconds: u64,
}

impl Rig {
    fn new() -> Self {
        Self::with(Settings::default())
    }

    fn with(settings: Settings) -> Self {
        Self {
            decoder: Decoder::new(&settings),
            seconds: 1000,
        }
    }

    /// Sends `ip` without its last `cut` bytes, as a snap length would.
    fn send_cut(&mut self, ip: &[u8], cut: usize) -> Option<(Headers, Vec<u8>)> {
        let whole = ethernet("0800", ip);
        let frame = Frame {
            time: self.seconds * 1_000_000_000,
            data: &whole[..whole.len() - cut],
            ..frame(LinkType::Ethernet, &whole)
        };
        let arena = Arena::new();
        let packet = self.decoder.decode(frame, &arena)?;
        Some((packet.headers, packet.payload.to_vec()))
    }

    fn send(&mut self, ip: &[u8]) -> Option<Vec<u8>> {
        self.send_cut(ip, 0).map(|(_, payload)| payload)
    }

    /// The uninspected bytes, for each reason that has occurred.
    fn losses(&self) -> Vec<(Reason, u64)> {
        let losses =
            Reason::ALL.map(|reason| (reason, self.decoder.counters().uninspected(reason)));
        let occurred = losses.into_iter().filter(|(_, loss)| loss.packets > 0);
        occurred
            .map(|(reason, loss)| (reason, loss.bytes))
            .collect()
    }
}
