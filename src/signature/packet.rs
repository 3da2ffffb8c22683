//! Tests on a packet's headers and on what is known of its flow.

use serde::{Deserialize, Serialize};

use super::{AppProtocol, Interval};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PacketTest {
    /// Fails on a packet that has no such field.
    Field(Field, Interval),
    /// The bits are those of the TCP header's flags byte.
    TcpFlags(BitTest),
    /// The bits are the top three of IPv4's flags and offset: 4 reserved, 2 don't, 1 more.
    FragmentBits(BitTest),
    SameAddress,
    /// Compares how far each side's sequence numbers have come.
    StreamSize(StreamSide, Interval),
    /// `app-layer-protocol`. `None` is `failed`: recognition has given up.
    /// Neither form holds while the protocol is still undecided.
    App {
        protocol: Option<AppProtocol>,
        negated: bool,
    },
    /// `tls.version`, `ssl_version`: any of these wire values (2 for SSLv2, 0x0300 to 0x0304).
    TlsVersion {
        versions: Vec<u16>,
        negated: bool,
    },
    /// `ssl_state`: any of these.
    TlsState {
        states: Vec<TlsState>,
        negated: bool,
    },
}

impl PacketTest {
    /// Whether it is about one packet, rather than the flow.
    pub fn needs_packet(&self) -> bool {
        match self {
            Self::Field(field, _) => *field != Field::IpProtocol,
            Self::TcpFlags(_) | Self::FragmentBits(_) => true,
            _ => false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Field {
    /// `dsize`
    PayloadSize,
    IpProtocol,
    /// Also IPv6's hop limit.
    Ttl,
    Tos,
    IpId,
    TcpSequence,
    TcpAcknowledgement,
    TcpWindow,
    IcmpType,
    IcmpCode,
    IcmpId,
    IcmpSequence,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BitTest {
    pub bits: u8,
    pub ignored: u8,
    pub mode: BitMode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum BitMode {
    Exactly,
    All,
    Any,
    NotAll,
    NoneOf,
}

impl BitTest {
    pub fn holds(self, value: u8) -> bool {
        let value = value & !self.ignored;
        match self.mode {
            BitMode::Exactly => value == self.bits,
            BitMode::All => value & self.bits == self.bits,
            BitMode::Any => value & self.bits != 0,
            BitMode::NotAll => value & self.bits != self.bits,
            BitMode::NoneOf => value & self.bits == 0,
        }
    }
}

/// Who sent the bytes that are counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum StreamSide {
    Client,
    Server,
    Both,
    Either,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum TlsState {
    ClientHello,
    ServerHello,
    ClientKeyExchange,
    ServerKeyExchange,
}
