//! Conversations between clients in 10.0.0.0/8 and a server outside it.

use etherparse::PacketBuilder;

const SERVER: [u8; 4] = [198, 51, 100, 7];

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const PSH: u8 = 0x08;
pub const ACK: u8 = 0x10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum From {
    Client,
    Server,
}

pub struct Traffic {
    pub capture: super::capture::Capture,
    pub client: [u8; 4],
    /// The client's, then the server's.
    pub ports: [u16; 2],
    pub next: [u32; 2],
    /// In segments and whole datagrams so far.
    pub payload_bytes: usize,
}

/// Where one conversation stands, so that several can take turns.
#[derive(Clone, Copy)]
pub struct Bookmark([u8; 4], [u16; 2], [u32; 2]);

impl Traffic {
    pub fn to(port: u16) -> Self {
        Self {
            capture: Default::default(),
            client: [10, 0, 0, 1],
            ports: [40_000, port],
            next: [0; 2],
            payload_bytes: 0,
        }
    }

    /// One whole connection, whose sides take turns. The client starts.
    pub fn exchange(port: u16, turns: &[&[u8]]) -> Self {
        let mut traffic = Self::to(port);
        traffic.open();
        for (turn, from) in turns
            .iter()
            .zip([From::Client, From::Server].repeat(turns.len()))
        {
            traffic.send(from, turn, 1460);
        }
        traffic.close();
        traffic
    }

    /// A handshake from the client's next port.
    pub fn open(&mut self) -> &mut Self {
        self.ports[0] += 1;
        self.next = [1000, 5000];
        self.segment(From::Client, SYN, b"");
        self.segment(From::Server, SYN | ACK, b"");
        self.segment(From::Client, ACK, b"")
    }

    pub fn bookmark(&self) -> Bookmark {
        Bookmark(self.client, self.ports, self.next)
    }

    pub fn resume(&mut self, Bookmark(client, ports, next): Bookmark) -> &mut Self {
        (self.client, self.ports, self.next) = (client, ports, next);
        self
    }

    pub fn close(&mut self) -> &mut Self {
        self.segment(From::Client, FIN | ACK, b"");
        self.segment(From::Server, FIN | ACK, b"")
    }

    pub fn send(&mut self, from: From, data: &[u8], size: usize) -> &mut Self {
        for piece in data.chunks(size) {
            self.segment(from, ACK, piece);
        }
        self
    }

    fn ip(&self, from: From) -> etherparse::PacketBuilderStep<etherparse::IpHeaders> {
        let mut hosts = [self.client, SERVER];
        hosts.rotate_left(from as usize);
        PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(hosts[0], hosts[1], 64)
    }

    pub fn segment(&mut self, from: From, flags: u8, payload: &[u8]) -> &mut Self {
        let (own, peer) = (from as usize, 1 - from as usize);
        let mut tcp =
            etherparse::TcpHeader::new(self.ports[own], self.ports[peer], self.next[own], 65_535);
        [tcp.fin, tcp.syn, tcp.psh, tcp.ack] = [FIN, SYN, PSH, ACK].map(|flag| flags & flag != 0);
        tcp.acknowledgment_number = if tcp.ack { self.next[peer] } else { 0 };
        self.payload_bytes += payload.len();
        self.next[own] += payload.len() as u32 + u32::from(tcp.syn || tcp.fin);
        let mut frame = Vec::new();
        self.ip(from)
            .tcp_header(tcp)
            .write(&mut frame, payload)
            .unwrap();
        self.capture.frame(&frame);
        self
    }

    pub fn datagram(&mut self, from: From, payload: &[u8]) -> &mut Self {
        self.payload_bytes += payload.len();
        let udp = self
            .ip(from)
            .udp(self.ports[from as usize], self.ports[1 - from as usize]);
        let mut frame = Vec::new();
        udp.write(&mut frame, payload).unwrap();
        self.capture.frame(&frame);
        self
    }

    pub fn ping(&mut self, id: u16, sequence: u16, payload: &[u8]) -> &mut Self {
        let mut frame = Vec::new();
        let icmp = self.ip(From::Client).icmpv4_echo_request(id, sequence);
        icmp.write(&mut frame, payload).unwrap();
        self.capture.frame(&frame);
        self
    }

    pub fn other(&mut self, protocol: u8, payload: &[u8]) -> &mut Self {
        let mut frame = Vec::new();
        self.ip(From::Client)
            .write(&mut frame, protocol.into(), payload)
            .unwrap();
        self.capture.frame(&frame);
        self
    }

    /// A UDP datagram from the client, in fragments of 16 bytes.
    pub fn fragments(&mut self, payload: &[u8]) -> &mut Self {
        let mut whole = Vec::new();
        let udp = self.ip(From::Client).udp(self.ports[0], self.ports[1]);
        udp.write(&mut whole, payload).unwrap();
        let (headers, body) = whole.split_at(34);
        for (piece, start) in body.chunks(16).zip((0..).step_by(16)) {
            let more = u16::from(start + 16 < body.len()) << 13;
            let mut frame = [headers, piece].concat();
            frame[16..18].copy_from_slice(&(20 + piece.len() as u16).to_be_bytes());
            frame[20..22].copy_from_slice(&(more | (start as u16 / 8)).to_be_bytes());
            self.capture.frame(&frame);
        }
        self
    }

    pub fn wait(&mut self, seconds: u32) -> &mut Self {
        self.capture.seconds += seconds;
        self
    }
}
