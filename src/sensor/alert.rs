//! What the sensor reports, and to whom.

use std::io;
use std::net::IpAddr;

use super::Rules;
use crate::decode::Protocol;
use crate::detect::Context;
use crate::engine::Match;
use crate::excerpt::Excerpt;
use crate::flow::Ends;

/// A rule's match. Source and destination are those of the matching bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Alert {
    /// Nanoseconds since the Unix epoch, on the packets' clock.
    pub time: u64,
    /// The same for both directions, and below 2^53.
    pub flow_id: u64,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub transport: Transport,
    /// The outermost VLAN ids, outer first; 0 where there is none.
    pub vlans: [u16; 2],
    pub cause: Cause,
    /// Only with `Limits::keeps_excerpts`. A pattern's marks the bytes up to the end of its match.
    pub excerpts: Vec<Excerpt>,
}

impl Alert {
    /// Whether it differs from the other in nothing but its cause and excerpts.
    pub fn has_origin_of(&self, other: &Self) -> bool {
        let origin = |it: &Self| {
            let ends = (it.source, it.destination, it.transport);
            (it.time, it.flow_id, ends, it.vlans)
        };
        origin(self) == origin(other)
    }

    pub fn ends(&self) -> Ends {
        let (ip_protocol, ports) = match self.transport {
            Transport::Tcp {
                source,
                destination,
            } => (Protocol::Tcp as u8, [source, destination]),
            Transport::Udp {
                source,
                destination,
            } => (Protocol::Udp as u8, [source, destination]),
            Transport::Icmp { .. } => (Protocol::Icmp as u8, [0; 2]),
            Transport::Icmp6 { .. } => (Protocol::Icmpv6 as u8, [0; 2]),
            Transport::Other(number) => (number, [0; 2]),
        };
        Ends {
            ip_protocol,
            source: (self.source, ports[0]).into(),
            destination: (self.destination, ports[1]).into(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Of a `.re` file.
    Pattern(Match),
    /// `rule` is for `Detector::signature`.
    Signature { rule: u32, context: Box<Context> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Transport {
    Tcp {
        source: u16,
        destination: u16,
    },
    Udp {
        source: u16,
        destination: u16,
    },
    Icmp {
        kind: u8,
        code: u8,
    },
    Icmp6 {
        kind: u8,
        code: u8,
    },
    /// By its IP protocol number.
    Other(u8),
}

pub trait AlertSink: Sync {
    /// Called on a worker's thread with a batch of alerts from `rules` that is due: the sink should
    /// not hold it back. `scratch` is that worker's own, for formatting. An error stops the run,
    /// and `run` returns it.
    fn accept(&self, rules: &Rules, alerts: &[Alert], scratch: &mut Vec<u8>) -> io::Result<()>;
}
