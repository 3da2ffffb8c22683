//! One direction of a flow, as people name it.

use std::fmt;
use std::net::SocketAddr;

use super::{Key, Side};
use crate::decode::Protocol;

/// Only TCP and UDP have ports other than 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ends {
    pub ip_protocol: u8,
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl Ends {
    pub fn of(key: &Key, sender: Side, ip_protocol: u8) -> Self {
        let port = |side| key.port(side) * u16::from(has_ports(ip_protocol));
        let end = |side| SocketAddr::new(key.address(side), port(side));
        Self {
            ip_protocol,
            source: end(sender),
            destination: end(sender.peer()),
        }
    }

    pub fn reversed(self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
            ..self
        }
    }

    pub fn has_ports(&self) -> bool {
        has_ports(self.ip_protocol)
    }

    pub fn is_tcp(&self) -> bool {
        self.ip_protocol == Protocol::Tcp as u8
    }

    pub fn protocol_name(&self) -> String {
        match Protocol::of(self.ip_protocol) {
            Protocol::Tcp => "TCP".into(),
            Protocol::Udp => "UDP".into(),
            Protocol::Icmp => "ICMP".into(),
            Protocol::Icmpv6 => "ICMPv6".into(),
            Protocol::Other => format!("IP protocol {}", self.ip_protocol),
        }
    }
}

fn has_ports(ip_protocol: u8) -> bool {
    matches!(Protocol::of(ip_protocol), Protocol::Tcp | Protocol::Udp)
}

impl fmt::Display for Ends {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (name, source, destination) = (self.protocol_name(), self.source, self.destination);
        match self.has_ports() {
            true => write!(f, "{name} {source} -> {destination}"),
            false => write!(f, "{name} {} -> {}", source.ip(), destination.ip()),
        }
    }
}
