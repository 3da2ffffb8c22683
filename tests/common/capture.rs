//! Small pcap files between one client and one server.

use etherparse::PacketBuilder;

const CLIENT: [u8; 4] = [128, 232, 110, 120];
const SERVER: [u8; 4] = [66, 35, 250, 204];

/// Packet `n` is stamped 2023-11-14 22:13:20 UTC plus `n + 1` microseconds.
pub struct Capture {
    pub bytes: Vec<u8>,
    /// Later frames are cut to this length.
    pub snap_length: usize,
    pub seconds: u32,
    packets: u32,
}

impl Default for Capture {
    fn default() -> Self {
        let header = [0xa1b2_c3d4_u32, 0x0004_0002, 0, 0, 65_535, 1];
        Self {
            bytes: header.map(u32::to_le_bytes).concat(),
            snap_length: usize::MAX,
            seconds: 1_700_000_000,
            packets: 0,
        }
    }
}

impl Capture {
    pub fn frame(&mut self, frame: &[u8]) -> &mut Self {
        self.packets += 1;
        let kept = &frame[..frame.len().min(self.snap_length)];
        let (seconds, micros) = (self.seconds, self.packets);
        let header = [seconds, micros, kept.len() as u32, frame.len() as u32];
        self.bytes.extend(header.map(u32::to_le_bytes).concat());
        self.bytes.extend(kept);
        self
    }

    /// A segment from port 34855 to port 80.
    pub fn tcp(&mut self, sequence: u32, payload: &str) -> &mut Self {
        let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(CLIENT, SERVER, 64);
        let mut frame = Vec::new();
        let tcp = ip.tcp(34855, 80, sequence, 65_535).ack(1);
        tcp.write(&mut frame, payload.as_bytes()).unwrap();
        self.frame(&frame)
    }

    pub fn udp(&mut self, payload: &str) -> &mut Self {
        let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(CLIENT, SERVER, 64);
        let mut frame = Vec::new();
        let udp = ip.udp(34855, 53);
        udp.write(&mut frame, payload.as_bytes()).unwrap();
        self.frame(&frame)
    }
}
