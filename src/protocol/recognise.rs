//! Which protocol a direction's first bytes belong to.
//!
//! Ports matter only where the bytes alone are too weak a sign.

use super::Direction::{self, ToClient, ToServer};
use super::dns;
use crate::signature::AppProtocol::{self, Dns, Ftp, Http, Http2, Smb, Smtp, Ssh, Tls};

/// No verdict waits for more bytes than this.
pub const ENOUGH_BYTES: usize = 512;
pub const DNS_PORT: u16 = 53;

#[derive(Clone, Copy)]
pub struct Ports {
    pub client: u16,
    pub server: u16,
}

impl Ports {
    pub fn swapped(self) -> Self {
        Self {
            client: self.server,
            server: self.client,
        }
    }

    pub fn either(self, ports: &[u16]) -> bool {
        ports.contains(&self.server) || ports.contains(&self.client)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// With the direction in which such bytes go.
    Is(AppProtocol, Direction),
    NeedsMore,
    Unknown,
}

impl Verdict {
    fn or(self, other: impl FnOnce() -> Self) -> Self {
        match self {
            Self::Unknown => other(),
            _ => self,
        }
    }
}

#[rustfmt::skip]
const METHODS: &[&str] = &[
    "GET", "POST", "HEAD", "PUT", "OPTIONS", "CONNECT", "DELETE", "TRACE", "PATCH", "PROPFIND",
    "PROPPATCH", "MKCOL", "COPY", "MOVE", "LOCK", "UNLOCK", "CHECKOUT", "UNCHECKOUT", "CHECKIN",
    "UPDATE", "LABEL", "REPORT", "MKWORKSPACE", "MKACTIVITY", "MERGE", "INVALID",
    "VERSION-CONTROL", "BASELINE-CONTROL",
];

/// How a stream starts, in either case, and the direction that it then has, if only one.
const OPENINGS: &[(&str, AppProtocol, Option<Direction>)] = &[
    ("HTTP/1.1", Http, Some(ToClient)),
    ("HTTP/1.0", Http, Some(ToClient)),
    ("HTTP/0.9", Http, Some(ToClient)),
    ("PRI * HTTP/2.0\r\n", Http2, Some(ToServer)),
    ("SSH-", Ssh, None),
    ("EHLO", Smtp, Some(ToServer)),
    ("HELO", Smtp, Some(ToServer)),
    ("220 (", Ftp, Some(ToClient)),
    ("FEAT", Ftp, Some(ToServer)),
    ("USER ", Ftp, Some(ToServer)),
    ("PASS ", Ftp, Some(ToServer)),
    ("PORT ", Ftp, Some(ToServer)),
];

/// `verdict` if `data` starts with `prefix` in either case.
fn opens_with(data: &[u8], prefix: &str, verdict: Verdict) -> Verdict {
    let agree = |(a, b): (&u8, u8)| a.eq_ignore_ascii_case(&b);
    match data.iter().zip(prefix.bytes()).all(agree) {
        false => Verdict::Unknown,
        true if data.len() < prefix.len() => Verdict::NeedsMore,
        true => verdict,
    }
}

fn first_of(mut verdicts: impl Iterator<Item = Verdict>) -> Verdict {
    let telling = verdicts.find(|&verdict| verdict != Verdict::Unknown);
    telling.unwrap_or(Verdict::Unknown)
}

/// Whether a well-known method and a blank come first.
pub fn http_method(data: &[u8]) -> Verdict {
    first_of(METHODS.iter().map(|method| {
        let verdict = match data.get(method.len()) {
            Some(b' ' | b'\t') => Verdict::Is(Http, ToServer),
            Some(_) => Verdict::Unknown,
            None => Verdict::NeedsMore,
        };
        opens_with(data, method, verdict)
    }))
}

/// Whether recognition is worth another try with bytes that open a later turn of their stream.
pub fn is_fresh_start(data: &[u8], ports: Ports, is_midstream: bool) -> bool {
    /// POP3, IMAP, LDAP and PostgreSQL, which may turn to TLS but are not read.
    const UPGRADING: [u16; 4] = [110, 143, 389, 5432];

    match data {
        [0x16, 3, 0..=3, _, _, 1, 0, _, _, 3, ..] => ports.either(&UPGRADING),
        // A connection that was picked up inside a message shows its protocol with the next.
        [0, _, _, _, 0xfd..=0xff, b'S', b'M', b'B', ..] => is_midstream,
        _ => is_midstream && is_http_request(data),
    }
}

fn is_http_request(data: &[u8]) -> bool {
    matches!(http_method(data), Verdict::Is(..))
        && super::bytes::split_once(data, b'\r')
            .is_some_and(|(line, _)| line.ends_with(b" HTTP/1.1") || line.ends_with(b" HTTP/1.0"))
}

/// `data` is the start of a TCP stream that is thought to go in `direction`.
pub fn stream(data: &[u8], direction: Direction, ports: Ports) -> Verdict {
    http_method(data)
        .or(|| text(data, direction, ports))
        .or(|| tls(data, direction, ports))
        .or(|| http2_settings(data))
        .or(|| smb(data, direction, ports))
        .or(|| dns_over_tcp(data, ports))
}

pub fn datagram(data: &[u8], ports: Ports) -> Verdict {
    dns_message(data, data.len(), ports)
}

fn text(data: &[u8], direction: Direction, ports: Ports) -> Verdict {
    const POP3: u16 = 110;

    let by_port = match ports {
        _ if ports.either(&[21]) => Some(Ftp),
        _ if ports.either(&[25, 465, 587]) => Some(Smtp),
        _ => None,
    };
    let openings = OPENINGS.iter().copied();
    let greetings = by_port
        .into_iter()
        .flat_map(|protocol| ["220 ", "220-"].map(|greeting| (greeting, protocol, Some(ToClient))));
    let farewell = ("QUIT", by_port.unwrap_or(Smtp), Some(ToServer));
    let candidates = greetings.chain(openings).chain([farewell]);
    let possible = candidates.filter(|&(_, protocol, _)| protocol != Ftp || ports.server != POP3);
    first_of(possible.map(|(prefix, protocol, only)| {
        opens_with(
            data,
            prefix,
            Verdict::Is(protocol, only.unwrap_or(direction)),
        )
    }))
}

fn tls(data: &[u8], direction: Direction, ports: Ports) -> Verdict {
    match *data {
        [0x16, 3, 0..=3, _, _, 1, ..] => Verdict::Is(Tls, ToServer),
        [0x16, 3, 0..=3, _, _, 2, ..] => Verdict::Is(Tls, ToClient),
        [0x16, 3, 0..=3, _, _, _, ..] => Verdict::Is(Tls, direction),
        [0x15 | 0x17, 3, 0..=3, ..] => Verdict::Is(Tls, direction),
        [0x15..=0x17] | [0x15..=0x17, 3] | [0x16, 3, 0..=3, ..] => Verdict::NeedsMore,
        // The hello of SSLv2, which may offer a later version.
        [0x80..=0xff, _, 1, 0, 2, ..] | [0x80..=0xff, _, 1, 3, 0..=3, ..] => {
            Verdict::Is(Tls, ToServer)
        }
        [0x80..=0xff, _, 1, ..] if ports.server == 443 => Verdict::Is(Tls, ToServer),
        [0x80..=0xff] | [0x80..=0xff, _] | [0x80..=0xff, _, 1] | [0x80..=0xff, _, 1, 0 | 3] => {
            Verdict::NeedsMore
        }
        _ => Verdict::Unknown,
    }
}

/// A server's first frame, which tells the protocol where the client's preface is not seen.
fn http2_settings(data: &[u8]) -> Verdict {
    const HEADER: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];
    const SETTING_BYTES: u8 = 6;

    let fits = |(at, &byte): (usize, &u8)| match at {
        2 => byte % SETTING_BYTES == 0,
        _ => byte == HEADER[at],
    };
    match data.iter().take(HEADER.len()).enumerate().all(fits) {
        false => Verdict::Unknown,
        true if data.len() < HEADER.len() => Verdict::NeedsMore,
        true => Verdict::Is(Http2, ToClient),
    }
}

fn smb(data: &[u8], direction: Direction, ports: Ports) -> Verdict {
    const SESSION_REQUEST: u8 = 0x81;
    const KEEP_ALIVE: [u8; 4] = [0x85, 0, 0, 0];

    let is_on_its_port = ports.either(&[139, 445]);
    if is_on_its_port && data.starts_with(&KEEP_ALIVE) {
        return Verdict::Is(Smb, direction);
    }

    let Some((_, message)) = data.split_first_chunk::<4>().filter(|_| data.len() >= 8) else {
        return Verdict::NeedsMore;
    };
    let is_reply = match message {
        [0xff, b'S', b'M', b'B', ..] => message.get(9).map(|flags| flags & 0x80 != 0),
        [0xfe, b'S', b'M', b'B', ..] => message.get(16).map(|flags| flags & 1 != 0),
        [0xfd, b'S', b'M', b'B', ..] => None,
        [b' ', ..] if data[0] == SESSION_REQUEST && is_on_its_port => Some(false),
        _ => return Verdict::Unknown,
    };
    let sent = is_reply.map(|is_reply| if is_reply { ToClient } else { ToServer });
    Verdict::Is(Smb, sent.unwrap_or(direction))
}

fn dns_over_tcp(data: &[u8], ports: Ports) -> Verdict {
    let Some((length, message)) = data.split_first_chunk() else {
        return Verdict::NeedsMore;
    };
    let length = u16::from_be_bytes(*length).into();
    dns_message(&message[..message.len().min(length)], length, ports)
}

/// `start` is as much as has come of a message of `length` bytes.
fn dns_message(start: &[u8], length: usize, ports: Ports) -> Verdict {
    /// NetBIOS names, mDNS and LLMNR, which borrow the format.
    const LOOKALIKES: [u16; 3] = [137, 5353, 5355];

    let awaits = |bytes: usize| start.len() < bytes.min(length);
    if length < dns::HEADER_BYTES {
        return Verdict::Unknown;
    }
    if awaits(dns::HEADER_BYTES) {
        return Verdict::NeedsMore;
    }
    if ports.either(&[DNS_PORT]) {
        let direction = dns::plausible_direction(start, length);
        return direction.map_or(Verdict::Unknown, |direction| Verdict::Is(Dns, direction));
    }
    match dns::has_query_header(start) && !ports.either(&LOOKALIKES) {
        true if awaits(ENOUGH_BYTES - 2) => Verdict::NeedsMore,
        true if dns::has_plain_question(start) => Verdict::Is(Dns, ToServer),
        _ => Verdict::Unknown,
    }
}
