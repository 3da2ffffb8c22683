//! `flow`, and tests on headers.

use super::draft::{Draft, app_protocol};
use super::keywords::HeaderTest;
use super::syntax::RuleOption;
use super::token::{Parsed, Token, parts};
use crate::signature::*;

const IP_PROTOCOLS: [(&str, u32); 14] = [
    ("icmp", 1),
    ("igmp", 2),
    ("ipip", 4),
    ("tcp", 6),
    ("udp", 17),
    ("ipv6", 41),
    ("gre", 47),
    ("esp", 50),
    ("ah", 51),
    ("ipv6-icmp", 58),
    ("ospf", 89),
    ("pim", 103),
    ("vrrp", 112),
    ("sctp", 132),
];

const TLS_VERSIONS: [(&str, u16); 10] = [
    ("sslv2", 2),
    ("sslv3", 0x300),
    ("tls1.0", 0x301),
    ("tls1.1", 0x302),
    ("tls1.2", 0x303),
    ("tls1.3", 0x304),
    ("1.0", 0x301),
    ("1.1", 0x302),
    ("1.2", 0x303),
    ("1.3", 0x304),
];

const TLS_STATES: [(&str, TlsState); 4] = [
    ("client_hello", TlsState::ClientHello),
    ("server_hello", TlsState::ServerHello),
    ("client_keyx", TlsState::ClientKeyExchange),
    ("server_keyx", TlsState::ServerKeyExchange),
];

/// The letters of each bit, from the lowest.
const TCP_FLAGS: [&str; 8] = ["F", "S", "R", "P", "A", "U", "E2", "C1"];
const FRAGMENT_BITS: [&str; 3] = ["M", "D", "R"];

impl Draft<'_> {
    pub fn header_test(&mut self, test: HeaderTest, option: &RuleOption) -> Parsed<()> {
        let value = option.value.unquoted();
        let item = match test {
            HeaderTest::Flow => return self.flow(value),
            HeaderTest::Field(field) => PacketTest::Field(field, field_values(field, value)?),
            HeaderTest::TcpFlags => PacketTest::TcpFlags(self.bit_test(value, &TCP_FLAGS)?),
            HeaderTest::FragmentBits => {
                PacketTest::FragmentBits(self.bit_test(value, &FRAGMENT_BITS)?)
            }
            HeaderTest::SameAddress => option.without_value().map(|()| PacketTest::SameAddress)?,
            HeaderTest::StreamSize => stream_size(value)?,
            HeaderTest::App => app(value)?,
            HeaderTest::TlsVersion => {
                let (versions, negated) = alternatives(value, |name| match name.after("0x") {
                    Some(_) => name.number(),
                    None => name.one_of(&TLS_VERSIONS),
                })?;
                PacketTest::TlsVersion { versions, negated }
            }
            HeaderTest::TlsState => {
                let (states, negated) = alternatives(value, |name| name.one_of(&TLS_STATES))?;
                PacketTest::TlsState { states, negated }
            }
        };
        let span = option.whole.span();
        self.signature.tests.push(Spanned { item, span });
        Ok(())
    }

    fn flow(&mut self, value: Token) -> Parsed<()> {
        let flow = &mut self.signature.flow;
        let mut parts = parts(value);
        let first = parts.need("a condition")?;
        for part in [first].into_iter().chain(parts) {
            let settle = |slot: &mut Option<bool>, wanted| *slot.get_or_insert(wanted) == wanted;
            let mut narrow = |sides| {
                flow.sides
                    .intersection(sides)
                    .map(|it| flow.sides = it)
                    .is_some()
            };
            let agrees = match &part.bytes.to_ascii_lowercase()[..] {
                b"to_server" | b"from_client" => narrow(Sides::ToServer),
                b"to_client" | b"from_server" => narrow(Sides::ToClient),
                b"established" => settle(&mut flow.established, true),
                b"not_established" => settle(&mut flow.established, false),
                b"only_stream" => settle(&mut flow.reassembled, true),
                b"no_stream" => settle(&mut flow.reassembled, false),
                b"only_frag" => settle(&mut flow.defragmented, true),
                b"no_frag" => settle(&mut flow.defragmented, false),
                b"stateless" => continue,
                _ => return part.unsupported("flow condition"),
            };
            if !agrees {
                return part.refuse("this contradicts what the rule says before it");
            }
            flow.needs_flow = true;
        }
        Ok(())
    }

    fn bit_test(&self, value: Token, letters: &[&str]) -> Parsed<BitTest> {
        let mut mode = BitMode::Exactly;
        let mut read = |text: Token| {
            let mut bits = 0;
            for (at, byte) in text.bytes.iter().enumerate() {
                let letter = char::from(byte.to_ascii_uppercase());
                match (letter, letters.iter().position(|it| it.contains(letter))) {
                    (_, Some(bit)) => bits |= 1 << bit,
                    ('0' | ' ', _) => {}
                    ('+', _) => mode = BitMode::All,
                    ('*', _) => mode = BitMode::Any,
                    ('!', _) if self.signature.dialect == Dialect::Snort3 => mode = BitMode::NoneOf,
                    ('!', _) => mode = BitMode::NotAll,
                    _ => {
                        let known = letters.concat();
                        return text.slice(at..at + 1).refuse(format!(
                            "expected letters among `{known}`, and one of `+*!`"
                        ));
                    }
                }
            }
            Ok(bits)
        };
        let mut parts = parts(value);
        let bits = read(parts.need("a flag")?)?;
        let ignored = parts.next().map_or(Ok(0), read)?;
        parts.end().map(|()| BitTest {
            bits,
            ignored,
            mode,
        })
    }
}

fn field_values(field: Field, value: Token) -> Parsed<Interval> {
    let largest = match field {
        Field::TcpSequence | Field::TcpAcknowledgement => u32::MAX,
        Field::PayloadSize
        | Field::IpId
        | Field::TcpWindow
        | Field::IcmpId
        | Field::IcmpSequence => u16::MAX.into(),
        Field::IpProtocol | Field::Ttl | Field::Tos | Field::IcmpType | Field::IcmpCode => {
            u8::MAX.into()
        }
    };
    let (negated, name) = value.negation();
    match name
        .choice(&IP_PROTOCOLS)
        .filter(|_| field == Field::IpProtocol)
    {
        Some(number) => Ok(Interval {
            min: number,
            max: number,
            negated,
        }),
        None => value.interval(largest),
    }
}

/// `server,>,100`, or in Snort 3 `>100,to_client`.
fn stream_size(value: Token) -> Parsed<PacketTest> {
    const SIDES: [(&str, StreamSide); 6] = [
        ("client", StreamSide::Client),
        ("server", StreamSide::Server),
        ("to_server", StreamSide::Client),
        ("to_client", StreamSide::Server),
        ("both", StreamSide::Both),
        ("either", StreamSide::Either),
    ];
    let mut parts = parts(value);
    let first = parts.need("the size")?;
    let (side, size) = if first.bytes[0].is_ascii_alphabetic() {
        let (side, sign) = (first.one_of(&SIDES)?, parts.need("the operator")?);
        let Some((comparison, _)) = sign.comparison().filter(|(_, rest)| rest.is_empty()) else {
            return sign.refuse("expected one of `<`, `<=`, `=`, `!=`, `>=`, `>`");
        };
        (
            side,
            parts.need("the size")?.compared(comparison, u32::MAX)?,
        )
    } else {
        let side = parts
            .next()
            .map_or(Ok(StreamSide::Either), |it| it.one_of(&SIDES))?;
        (side, first.interval(u32::MAX)?)
    };
    parts.end().map(|()| PacketTest::StreamSize(side, size))
}

fn app(value: Token) -> Parsed<PacketTest> {
    let mut parts = parts(value);
    let (negated, name) = parts.need("the protocol")?.negation();
    let protocol = app_protocol(name);
    if protocol.is_none() && !name.is("failed") {
        return name.unsupported("protocol");
    }
    parts.end().map(|()| PacketTest::App { protocol, negated })
}

/// Names between commas or bars, either all negated or none.
fn alternatives<T>(value: Token, read: impl Fn(Token) -> Parsed<T>) -> Parsed<(Vec<T>, bool)> {
    let (all_negated, _) = value.negation();
    let mut found = Vec::new();
    for part in value.split(b',').flat_map(|part| part.split(b'|')) {
        let (negated, name) = part.negation();
        if negated != all_negated {
            return part.refuse("a mix of plain and negated values is not supported");
        }
        found.push(read(name)?);
    }
    match found.is_empty() {
        true => value.refuse("a value is missing"),
        false => Ok((found, all_negated)),
    }
}
