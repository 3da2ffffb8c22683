//! All of a signature that needs no payload: its header, `flow` and packet tests.

use std::net::IpAddr;

use super::Failure;
use crate::decode::{Headers, Protocol};
use crate::flow::{Key, Side};
use crate::protocol::{Recognition, TlsStatus};
use crate::signature::{
    AppProtocol, Buffer, Endpoint, Field, Interval, PacketTest, Signature, Signatures, Spanned,
    StreamSide, TlsState, Transport,
};

/// What stays the same for one direction of a flow.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub protocol: Protocol,
    pub ip_protocol: u8,
    pub key: &'a Key,
    pub sender: Side,
}

impl Route<'_> {
    /// The source's, then the destination's.
    #[inline]
    pub fn addresses(&self) -> [IpAddr; 2] {
        [
            self.key.address(self.sender),
            self.key.address(self.sender.peer()),
        ]
    }

    /// The same, but only for TCP and UDP.
    #[inline]
    pub fn ports(&self) -> Option<[u16; 2]> {
        matches!(self.protocol, Protocol::Tcp | Protocol::Udp).then(|| {
            [
                self.key.port(self.sender),
                self.key.port(self.sender.peer()),
            ]
        })
    }
}

/// What is known when a signature is tried.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub route: Route<'a>,
    pub flow_id: u64,
    /// Nanoseconds since the Unix epoch.
    pub time: u64,
    pub sender: Side,
    pub to_server: bool,
    pub established: bool,
    pub app: Recognition,
    /// The protocol that the flow began in, if that has changed.
    pub original: Option<AppProtocol>,
    pub tls: Option<TlsStatus>,
    /// The transaction in hand, or 0.
    pub transaction: u64,
    /// How far the client's and the server's sequence numbers have come.
    pub stream_sizes: [u32; 2],
    /// The packet in hand, if there is one, and the size of its payload.
    pub packet: Option<(&'a Headers, usize)>,
}

impl Facts<'_> {
    /// Whether neither the client nor the server has passed its bound.
    #[inline]
    pub fn has_sent_at_most(&self, [client, server]: [u32; 2]) -> bool {
        self.stream_sizes[0] <= client && self.stream_sizes[1] <= server
    }
}

pub fn ip_protocol_tests(signature: &Signature) -> impl Iterator<Item = Spanned<Interval>> {
    signature.tests.iter().filter_map(|test| match test.item {
        PacketTest::Field(Field::IpProtocol, item) => Some(Spanned {
            item,
            span: test.span,
        }),
        _ => None,
    })
}

/// Whether the signature can ever match on this route.
pub fn check_route(
    signature: &Signature,
    tables: &Signatures,
    route: &Route,
) -> Result<(), Failure> {
    // A fragment counts for the protocol that it is a part of.
    let is = |protocol: Protocol| route.ip_protocol == protocol as u8;
    let carried = match signature.transport {
        Transport::Any => true,
        Transport::Tcp => is(Protocol::Tcp),
        Transport::Udp => is(Protocol::Udp),
        Transport::Icmp => is(Protocol::Icmp) || is(Protocol::Icmpv6),
    };
    if !carried {
        return Err(Failure::Transport);
    }
    let mut tests = ip_protocol_tests(signature);
    if let Some(test) = tests.find(|test| !test.item.contains(route.ip_protocol.into())) {
        return Err(Failure::Option(test.span));
    }
    check_ends(signature, tables, route, signature.services.is_empty())
}

fn check_ends(
    signature: &Signature,
    tables: &Signatures,
    route: &Route,
    with_ports: bool,
) -> Result<(), Failure> {
    let (addresses, ports) = (route.addresses(), route.ports());
    let one_way = |ends: [Endpoint; 2]| {
        let has_port = |end: usize| {
            let set = &tables.ports[ends[end].ports as usize];
            ports.map_or_else(|| set.is_any(), |ports| set.contains(ports[end]))
        };
        let has_address =
            |end: usize| tables.addresses[ends[end].addresses as usize].contains(addresses[end]);
        if with_ports && !(has_port(1) && has_port(0)) {
            Err(Failure::Ports)
        } else if !(has_address(0) && has_address(1)) {
            Err(Failure::Addresses)
        } else {
            Ok(())
        }
    };
    match one_way([signature.source, signature.destination]) {
        Err(_) if signature.bidirectional => one_way([signature.destination, signature.source]),
        result => result,
    }
}

/// Snort's name for the protocol.
fn service(protocol: AppProtocol) -> &'static str {
    match protocol {
        AppProtocol::Http2 => "http",
        AppProtocol::Tls => "ssl",
        AppProtocol::Smb => "netbios-ssn",
        other => other.name(),
    }
}

/// The conditions that may change from packet to packet.
pub fn check_moment(
    signature: &Signature,
    tables: &Signatures,
    facts: &Facts,
) -> Result<(), Failure> {
    let flow = &signature.flow;
    if !flow.sides.includes(facts.to_server) {
        return Err(Failure::Direction);
    }
    if signature
        .app
        .is_some_and(|wanted| !matches!(facts.app, Recognition::Known(app) if wanted.covers(app)))
    {
        return Err(Failure::AppProtocol);
    }
    match facts.app {
        _ if signature.services.is_empty() => {}
        Recognition::Known(app) if signature.services.iter().any(|it| it == service(app)) => {}
        // Ports stand in for the service only on the raw payload.
        _ if signature
            .inspections
            .iter()
            .any(|it| it.buffer != Buffer::Payload) =>
        {
            return Err(Failure::AppProtocol);
        }
        _ => check_ends(signature, tables, &facts.route, true)?,
    }
    let is_flowless = || {
        facts
            .packet
            .is_some_and(|(headers, _)| headers.is_flowless())
    };
    if flow
        .established
        .is_some_and(|wanted| wanted != facts.established || is_flowless())
    {
        return Err(Failure::Established);
    }
    let is_defragmented = || {
        facts
            .packet
            .is_some_and(|(headers, _)| headers.is_defragmented())
    };
    if flow
        .defragmented
        .is_some_and(|wanted| wanted != is_defragmented() || is_flowless())
    {
        return Err(Failure::Fragmentation);
    }
    match signature
        .tests
        .iter()
        .find(|test| !holds(&test.item, facts))
    {
        Some(test) => Err(Failure::Option(test.span)),
        None => Ok(()),
    }
}

fn holds(test: &PacketTest, facts: &Facts) -> bool {
    let is_tcp = facts.route.protocol == Protocol::Tcp;
    let headers = facts.packet.map(|(headers, _)| headers);
    match test {
        PacketTest::Field(field, wanted) => {
            value(*field, facts).is_some_and(|it| wanted.contains(it))
        }
        PacketTest::TcpFlags(test) => is_tcp && headers.is_some_and(|it| test.holds(it.tcp_flags)),
        PacketTest::FragmentBits(test) => {
            headers.is_some_and(|it| !it.ipv6 && test.holds(it.fragment_bits()))
        }
        PacketTest::SameAddress => matches!(facts.route.addresses(), [a, b] if a == b),
        PacketTest::StreamSize(side, wanted) => {
            let [client, server] = facts.stream_sizes.map(|size| wanted.contains(size.into()));
            is_tcp
                && match side {
                    StreamSide::Client => client,
                    StreamSide::Server => server,
                    StreamSide::Both => client && server,
                    StreamSide::Either => client || server,
                }
        }
        PacketTest::App { protocol, negated } => match facts.app {
            Recognition::Pending => false,
            Recognition::Failed => protocol.is_none() != *negated,
            Recognition::Known(app) => (*protocol == Some(app)) != *negated,
        },
        PacketTest::TlsVersion { versions, negated } => facts.tls.is_some_and(|tls| {
            let version = tls.versions[usize::from(!facts.to_server)];
            version != 0 && versions.contains(&version) != *negated
        }),
        PacketTest::TlsState { states, negated } => facts.tls.is_some_and(|tls| {
            let bit = |state: &TlsState| match state {
                TlsState::ClientHello => TlsStatus::CLIENT_HELLO,
                TlsState::ServerHello => TlsStatus::SERVER_HELLO,
                TlsState::ClientKeyExchange => TlsStatus::CLIENT_KEY_EXCHANGE,
                TlsState::ServerKeyExchange => TlsStatus::SERVER_KEY_EXCHANGE,
            };
            states.iter().any(|state| tls.messages & bit(state) != 0) != *negated
        }),
    }
}

fn value(field: Field, facts: &Facts) -> Option<u64> {
    let protocol = facts.route.protocol;
    if field == Field::IpProtocol {
        return Some(facts.route.ip_protocol.into());
    }
    let (headers, size) = facts.packet?;
    let is_tcp = protocol == Protocol::Tcp;
    let is_icmp = matches!(protocol, Protocol::Icmp | Protocol::Icmpv6);
    let is_query = match protocol {
        Protocol::Icmp => matches!(headers.icmp_type, 0 | 8 | 13..=18),
        Protocol::Icmpv6 => matches!(headers.icmp_type, 128 | 129),
        _ => false,
    };
    let (exists, value) = match field {
        Field::PayloadSize => (true, size as u32 + headers.missing),
        Field::IpProtocol => (true, headers.ip_protocol().into()),
        Field::Ttl => (true, headers.ttl.into()),
        Field::Tos => (!headers.ipv6, headers.tos.into()),
        Field::IpId => (!headers.ipv6, headers.ip_id.into()),
        Field::TcpSequence => (is_tcp, headers.seq),
        Field::TcpAcknowledgement => (is_tcp, headers.ack),
        Field::TcpWindow => (is_tcp, headers.window.into()),
        Field::IcmpType => (is_icmp, headers.icmp_type.into()),
        Field::IcmpCode => (is_icmp, headers.icmp_code.into()),
        Field::IcmpId => (is_query, headers.seq >> 16),
        Field::IcmpSequence => (is_query, headers.seq & 0xffff),
    };
    exists.then_some(value.into())
}
