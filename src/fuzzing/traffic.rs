//! Writes captures.

use crate::decode::tcp_flags::{ACK, FIN, PSH, SYN};

const RAW_IP: u32 = 101;
const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
pub const CLIENT_PORT: u16 = 40_000;
/// The client's, then the server's.
pub const ADDRESSES: [[u8; 4]; 2] = [[10, 0, 0, 1], [203, 0, 113, 2]];
/// The most payload in one packet.
const LONGEST: usize = 60_000;

/// A pcap file.
pub struct Capture {
    pub bytes: Vec<u8>,
    pub seconds: u32,
}

/// The ports and the next sequence numbers of the client, then of the server.
pub struct Connection {
    ports: [u16; 2],
    pub next: [u32; 2],
}

impl Connection {
    pub fn to(port: u16) -> Self {
        Self {
            ports: [CLIENT_PORT, port],
            next: [1000, u32::MAX - 20],
        }
    }

    fn ports_from(&self, side: usize) -> Vec<u8> {
        let ports = [self.ports[side], self.ports[1 - side]];
        ports.map(u16::to_be_bytes).concat()
    }
}

impl Capture {
    pub fn of_link(link: u32) -> Self {
        let header = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, link];
        Self {
            bytes: header.map(u32::to_le_bytes).concat(),
            seconds: 1_700_000_000,
        }
    }

    pub fn of_ip() -> Self {
        Self::of_link(RAW_IP)
    }

    /// `missing` more bytes were on the wire.
    pub fn frame(&mut self, data: &[u8], missing: usize) {
        let lengths = [data.len(), data.len() + missing].map(|length| length as u32);
        let header = [self.seconds, 0, lengths[0], lengths[1]];
        self.bytes.extend(header.map(u32::to_le_bytes).concat());
        self.bytes.extend(data);
    }

    fn ip(&mut self, side: usize, protocol: u8, body: &[&[u8]], missing: usize) {
        let body = body.concat();
        let [high, low] = ((20 + body.len() + missing) as u16).to_be_bytes();
        let start = [0x45, 0, high, low, 0, 7, 0x40, 0, 64, protocol, 0, 0];
        let packet = [&start[..], &ADDRESSES[side], &ADDRESSES[1 - side], &body];
        self.frame(&packet.concat(), missing);
    }

    pub fn segment(
        &mut self,
        connection: &mut Connection,
        side: usize,
        flags: u8,
        payload: &[u8],
        missing: usize,
    ) {
        let numbers = [connection.next[side], connection.next[1 - side]].map(u32::to_be_bytes);
        let rest = [0x50, flags, 0x20, 0, 0, 0, 0, 0];
        let ports = connection.ports_from(side);
        let body = [&ports, numbers.as_flattened(), &rest, payload];
        self.ip(side, TCP, &body, missing);
        let length = payload.len() + missing + usize::from(flags & SYN != 0);
        connection.next[side] = connection.next[side].wrapping_add(length as u32);
    }

    pub fn handshake(&mut self, connection: &mut Connection) {
        self.segment(connection, 0, SYN, b"", 0);
        self.segment(connection, 1, SYN | ACK, b"", 0);
        self.segment(connection, 0, ACK, b"", 0);
    }

    /// In segments of at most `size` bytes, of which the last is pushed.
    pub fn send(&mut self, connection: &mut Connection, side: usize, data: &[u8], size: usize) {
        let mut pieces = data.chunks(size.min(LONGEST));
        while let Some(piece) = pieces.next() {
            let flags = if pieces.len() == 0 { PSH | ACK } else { ACK };
            self.segment(connection, side, flags, piece, 0);
        }
    }

    pub fn datagram(&mut self, connection: &Connection, side: usize, payload: &[u8]) {
        let payload = &payload[..payload.len().min(LONGEST)];
        let [high, low] = (payload.len() as u16 + 8).to_be_bytes();
        let ports = connection.ports_from(side);
        self.ip(side, UDP, &[&ports, &[high, low, 0, 0], payload], 0);
    }

    /// A little of each transport, with `text` in the headers, bodies and payloads.
    pub fn around(text: &[u8]) -> Self {
        let text = &text[..text.len().min(LONGEST)];
        let head = |start: &str| format!("{start}\r\nContent-Length: {}\r\n\r\n", text.len());
        let request = head(
            "POST /a/../plain?q=%41+b HTTP/1.1\r\nHost: evil.example\r\nUser-Agent: a  b\r\n\
             Cookie: k=YWJj",
        );
        let response = head("HTTP/1.1 200 OK\r\nServer: s");
        let (mut capture, web) = (Self::of_ip(), &mut Connection::to(80));
        capture.handshake(web);
        for (side, head) in [request, response].iter().enumerate() {
            capture.send(web, side, &[head.as_bytes(), text].concat(), 100);
        }
        capture.segment(web, 0, ACK, text, 3);
        capture.segment(web, 0, FIN | ACK, text, 0);
        let query = b"\0\x07\x01\0\0\x01\0\0\0\0\0\0\x04evil\x07example\0\0\x01\0\x01";
        capture.datagram(&Connection::to(53), 0, query);
        capture.datagram(&Connection::to(9), 1, text);
        capture.ip(0, ICMP, &[b"\x08\0\0\0\0\x01\0\x02", text], 0);
        capture
    }
}
