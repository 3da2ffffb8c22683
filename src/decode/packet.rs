//! A decoded packet.

/// The transport protocols whose payload is inspected, with their IP protocol numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Default)]
#[repr(u8)]
pub enum Protocol {
    Icmp = 1,
    #[default]
    Tcp = 6,
    Udp = 17,
    Icmpv6 = 58,
    /// Only with `Settings::other_protocols`.
    Other = 255,
}

impl Protocol {
    pub fn of(number: u8) -> Self {
        let known = [Self::Icmp, Self::Tcp, Self::Udp, Self::Icmpv6];
        known
            .into_iter()
            .find(|&it| it as u8 == number)
            .unwrap_or(Self::Other)
    }
}

/// The bits of [`Headers::tcp_flags`].
pub mod tcp_flags {
    pub const FIN: u8 = 0x01;
    pub const SYN: u8 = 0x02;
    pub const RST: u8 = 0x04;
    pub const PSH: u8 = 0x08;
    pub const ACK: u8 = 0x10;
}

/// The innermost packet of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub headers: Headers,
    /// The IP header with its options or extension headers.
    pub ip_header: &'a [u8],
    /// The TCP header with its options, or the eight bytes of a UDP or ICMP header.
    pub transport_header: &'a [u8],
    /// Without link-layer padding.
    pub payload: &'a [u8],
}

/// A packet's header fields. Those that its protocol lacks are zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Headers {
    /// Nanoseconds since the Unix epoch.
    pub time: u64,
    /// In network byte order. An IPv4 address fills the first four bytes, and the rest are zero.
    pub src: [u8; 16],
    pub dst: [u8; 16],
    /// For ICMP, the four bytes after the checksum. For `Protocol::Other`, its number.
    pub seq: u32,
    pub ack: u32,
    /// Payload bytes that followed the captured ones on the wire, and that a snap length cut off.
    /// The decoder does not count them as uninspected: only the flow knows if they are resent.
    pub missing: u32,
    pub src_port: u16,
    pub dst_port: u16,
    pub window: u16,
    /// IPv4's, as are the next two.
    pub ip_id: u16,
    pub tos: u8,
    /// The three flags, in the low bits, and `DEFRAGMENTED` and `FLOWLESS`.
    pub fragmentation: u8,
    /// The two outermost VLAN IDs; zero where there is no tag.
    pub vlans: [u16; 2],
    pub protocol: Protocol,
    pub ipv6: bool,
    /// The time to live, or hop limit.
    pub ttl: u8,
    pub tcp_flags: u8,
    pub icmp_type: u8,
    pub icmp_code: u8,
}

impl Headers {
    pub(super) const DEFRAGMENTED: u8 = 0x80;
    pub(super) const FLOWLESS: u8 = 0x40;

    /// Without the fields that only signatures test, which then need not be read at all.
    #[inline(always)]
    pub fn without_details(self) -> Self {
        Self {
            window: 0,
            ip_id: 0,
            tos: 0,
            fragmentation: 0,
            ttl: 0,
            ..self
        }
    }

    pub fn ip_protocol(&self) -> u8 {
        match self.protocol {
            Protocol::Other => self.seq as u8,
            known => known as u8,
        }
    }

    pub fn fragment_bits(&self) -> u8 {
        self.fragmentation & !(Self::DEFRAGMENTED | Self::FLOWLESS)
    }

    /// Whether it is the envelope of a fragment or of GRE, which Suricata gives to no flow.
    pub fn is_flowless(&self) -> bool {
        self.fragmentation & Self::FLOWLESS != 0
    }

    pub fn is_defragmented(&self) -> bool {
        self.fragmentation & Self::DEFRAGMENTED != 0
    }
}
