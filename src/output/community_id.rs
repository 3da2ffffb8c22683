//! Version 1 of the Community ID, with seed 0: the name that Zeek, Suricata and Wireshark all give
//! to a flow. It hashes the protocol and the two ends, the lesser end first.

use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use sha1::{Digest, Sha1};

use crate::sensor::Transport;

/// ICMP types that answer each other, and so make one flow.
const ICMP_PAIRS: [(u8, u8); 5] = [(8, 0), (13, 14), (15, 16), (10, 9), (17, 18)];
const ICMP6_PAIRS: [(u8, u8); 6] = [
    (128, 129),
    (130, 131),
    (133, 134),
    (135, 136),
    (139, 140),
    (144, 145),
];

pub fn community_id(source: IpAddr, destination: IpAddr, transport: Transport) -> [u8; 30] {
    let (protocol, (ports, two_way)) = match transport {
        Transport::Tcp {
            source,
            destination,
        } => (6, ([source, destination], true)),
        Transport::Udp {
            source,
            destination,
        } => (17, ([source, destination], true)),
        Transport::Icmp { kind, code } => (1, icmp_ports(&ICMP_PAIRS, kind, code)),
        Transport::Icmp6 { kind, code } => (58, icmp_ports(&ICMP6_PAIRS, kind, code)),
        Transport::Other(number) => (number, ([0; 2], true)),
    };
    let mut ends = [(source, ports[0]), (destination, ports[1])];
    if two_way {
        ends.sort_unstable();
    }

    let mut hash = Sha1::new_with_prefix([0, 0]);
    for (address, _) in ends {
        match address {
            IpAddr::V4(address) => hash.update(address.octets()),
            IpAddr::V6(address) => hash.update(address.octets()),
        }
    }
    hash.update([protocol, 0]);
    for (_, port) in ends
        .iter()
        .filter(|_| !matches!(transport, Transport::Other(_)))
    {
        hash.update(port.to_be_bytes());
    }
    let mut id = [0; 30];
    id[..2].copy_from_slice(b"1:");
    STANDARD
        .encode_slice(hash.finalize(), &mut id[2..])
        .expect("20 bytes take 28 in Base64");
    id
}

/// What stands in for ports, and whether the message has a counterpart in the other direction.
fn icmp_ports(pairs: &[(u8, u8)], kind: u8, code: u8) -> ([u16; 2], bool) {
    let counterpart = pairs
        .iter()
        .flat_map(|&(a, b)| [(a, b), (b, a)])
        .find_map(|(this, other)| (this == kind).then_some(other));
    let ports = [kind.into(), counterpart.unwrap_or(code).into()];
    (ports, counterpart.is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(source: &str, destination: &str, transport: Transport) -> String {
        let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
        String::from_utf8(community_id(source, destination, transport).to_vec()).unwrap()
    }

    #[test]
    fn tcp_gives_the_specifications_example_from_either_side() {
        let tcp = |source, destination| Transport::Tcp {
            source,
            destination,
        };
        let (client, server) = ("128.232.110.120", "66.35.250.204");
        let wanted = "1:LQU9qZlK+B5F3KDmev6m5PMibrg=";
        assert_eq!(id(client, server, tcp(34855, 80)), wanted);
        assert_eq!(id(server, client, tcp(80, 34855)), wanted);
    }

    // The values below are those that tshark computes.

    #[test]
    fn udp_over_ipv6() {
        let udp = Transport::Udp {
            source: 5353,
            destination: 5353,
        };
        assert_eq!(
            id("fe80::c62c:3ff:fe06:49fe", "ff02::fb", udp),
            "1:fQXW69v9e1kOpdFtsHLGY8w7M28="
        );
    }

    #[test]
    fn an_echo_and_its_reply_are_one_flow() {
        let icmp = |kind| Transport::Icmp { kind, code: 0 };
        let wanted = "1:4BcL/2kB7mIbCLkV6oyHjkYusbA=";
        assert_eq!(id("10.10.0.3", "192.168.0.128", icmp(8)), wanted);
        assert_eq!(id("192.168.0.128", "10.10.0.3", icmp(0)), wanted);

        let icmp6 = |kind| Transport::Icmp6 { kind, code: 0 };
        let client = "2001:470:1f17:13f:3e97:eff:fe73:4dec";
        let server = "2604:a880:1:20::224:b001";
        let wanted = "1:jp+utRV3Ih5rfuIuZ9JlpnqCPt8=";
        assert_eq!(id(client, server, icmp6(128)), wanted);
        assert_eq!(id(server, client, icmp6(129)), wanted);
    }

    #[test]
    fn a_message_without_a_reply_keeps_its_code() {
        let unreachable = Transport::Icmp { kind: 3, code: 3 };
        assert_eq!(
            id("192.168.1.1", "192.168.1.34", unreachable),
            "1:/5+TBlR0GtbqSfst3jcm57H9XG8="
        );
    }
}
