//! IPv4 and IPv6 headers.

use super::checksum;
use super::span::{Span, Stop, be16, be32, field};

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
pub const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;
const SHIM6: u8 = 140;

const IPV6_HEADER_LEN: usize = 40;

/// An IP packet, parsed as far as its transport header or its fragment's data.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// With options and extension headers.
    pub header: &'a [u8],
    pub body: Span<'a>,
    /// The bytes of [`Headers::src`](super::Headers::src), read as little-endian: numbers stay in
    /// registers, where arrays would be pieced together in memory.
    pub src: u128,
    pub dst: u128,
    pub protocol: u8,
    pub ttl: u8,
    pub ipv6: bool,
    /// A routing header has hops left, so `dst` is not the address that the checksum covers.
    pub in_transit: bool,
    pub fragment: Option<Fragment>,
}

/// Where a fragment's data belongs.
#[derive(Clone, Copy, Debug)]
pub struct Fragment {
    pub id: u32,
    pub offset: u16,
    pub more: bool,
}

impl Fragment {
    /// An "atomic" fragment is a whole datagram, and must not mix with others of its ID (RFC 6946).
    #[inline]
    fn unless_atomic(self) -> Option<Self> {
        (self.more || self.offset != 0).then_some(self)
    }
}

impl<'a> Datagram<'a> {
    /// Goes by the version field, whatever the link layer announced.
    #[inline(always)]
    pub fn parse(span: Span<'a>) -> Result<Self, Stop> {
        match span.peek::<1>()?[0] >> 4 {
            4 => Self::parse_v4(span),
            6 => Self::parse_v6(span),
            _ => Err(span.malformed()),
        }
    }

    /// A whole IPv4 packet that has no options and is no fragment.
    #[inline(always)]
    pub fn bare_v4(bytes: &'a [u8]) -> Option<Self> {
        let fixed = bytes.first_chunk::<20>()?;
        if fixed[0] != 0x45 || be16(fixed, 6) & 0x3fff != 0 {
            return None;
        }
        let data = bytes.get(fixed.len()..be16(fixed, 2).into())?;
        Some(Self::v4(fixed, Span { data, cut: 0 }))
    }

    /// A whole IPv6 packet, with any extension headers still in its body.
    #[inline(always)]
    pub fn bare_v6(bytes: &'a [u8]) -> Option<Self> {
        let (fixed, rest) = bytes.split_first_chunk::<IPV6_HEADER_LEN>()?;
        let data = rest.get(..be16(fixed, 4).into())?;
        (fixed[0] >> 4 == 6 && !data.is_empty()).then(|| Self::v6(fixed, Span { data, cut: 0 }))
    }

    #[inline(always)]
    fn v4(fixed: &'a [u8; 20], body: Span<'a>) -> Self {
        Self {
            header: fixed,
            body,
            src: u32::from_le_bytes(field(fixed, 12)).into(),
            dst: u32::from_le_bytes(field(fixed, 16)).into(),
            protocol: fixed[9],
            ttl: fixed[8],
            ipv6: false,
            in_transit: false,
            fragment: None,
        }
    }

    #[inline(always)]
    fn v6(fixed: &'a [u8; IPV6_HEADER_LEN], body: Span<'a>) -> Self {
        Self {
            header: fixed,
            body,
            src: u128::from_le_bytes(field(fixed, 8)),
            dst: u128::from_le_bytes(field(fixed, 24)),
            protocol: fixed[6],
            ttl: fixed[7],
            ipv6: true,
            in_transit: false,
            fragment: None,
        }
    }

    #[inline(always)]
    fn parse_v4(span: Span<'a>) -> Result<Self, Stop> {
        let fixed = span.peek::<20>()?;
        let header_len = usize::from(fixed[0] & 0x0f) * 4;
        let len = match be16(fixed, 2) {
            0 => span.wire_len(), // left for segmentation offload to fill in
            len => len.into(),
        };
        if header_len < fixed.len() || len < header_len {
            return Err(span.malformed());
        }
        let mut body = span;
        body.limit(len);
        body.take_slice(header_len)?;
        let fragment = Fragment {
            id: be16(fixed, 4).into(),
            offset: be16(fixed, 6) << 3,
            more: fixed[6] & 0x20 != 0,
        }
        .unless_atomic();
        let mut protocol = fixed[9];
        let mut header_len = header_len;
        while protocol == AUTHENTICATION && fragment.is_none() {
            let header = take_authentication(&mut body)?;
            header_len += header.len();
            protocol = header[0];
        }
        Ok(Self {
            header: &span.data[..header_len],
            protocol,
            fragment,
            ..Self::v4(fixed, body)
        })
    }

    #[inline(always)]
    fn parse_v6(span: Span<'a>) -> Result<Self, Stop> {
        let mut body = span;
        let fixed = body.take::<IPV6_HEADER_LEN>()?;
        match be16(fixed, 4) {
            0 => {} // a jumbogram, or left for segmentation offload to fill in
            len => body.limit(len.into()),
        }
        let captured = fixed.len() + body.data.len();
        let mut protocol = fixed[6];
        let mut in_transit = false;
        let mut fragment = None;
        while fragment.is_none() {
            protocol = match protocol {
                HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS | SHIM6 => {
                    let &[next, len, _, hops_left] = body.peek()?;
                    body.take_slice((usize::from(len) + 1) * 8)?;
                    in_transit |= protocol == ROUTING && hops_left > 0;
                    next
                }
                FRAGMENT => {
                    let header = body.take::<8>()?;
                    fragment = Fragment {
                        id: be32(header, 4),
                        offset: be16(header, 2) & !7,
                        more: header[3] & 1 != 0,
                    }
                    .unless_atomic();
                    header[0]
                }
                AUTHENTICATION => take_authentication(&mut body)?[0],
                _ => break,
            };
        }
        Ok(Self {
            header: &span.data[..captured - body.data.len()],
            protocol,
            in_transit,
            fragment,
            ..Self::v6(fixed, body)
        })
    }

    pub fn header_checksum_is_good(&self) -> bool {
        self.ipv6 || checksum::of(&[&self.header[..v4_header_len(self.header)]]) == 0
    }

    /// Whether the body has all the bytes that the header announces.
    pub fn is_whole(&self) -> bool {
        let announced = match self.header.first_chunk::<6>() {
            Some(start) if self.ipv6 => usize::from(be16(start, 4)) + IPV6_HEADER_LEN,
            Some(start) => be16(start, 2).into(),
            None => 0,
        };
        self.body.cut == 0 && announced <= self.header.len() + self.body.data.len()
    }
}

/// Rewrites the header of a first fragment to describe an unfragmented datagram with `body_len`
/// bytes. IPv6 keeps its fragment header, as an atomic one.
pub fn mark_whole(header: &mut [u8], ipv6: bool, body_len: usize) {
    // Zero stands for a length that the field cannot hold.
    let encode = |len: usize| u16::try_from(len).unwrap_or(0).to_be_bytes();
    let len = header.len() + body_len;
    if ipv6 {
        header[4..6].copy_from_slice(&encode(len - IPV6_HEADER_LEN));
        header[header.len() - 5] &= !1;
    } else {
        header[2..4].copy_from_slice(&encode(len));
        header[6] &= !0x20;
        header[10..12].fill(0);
        let sum = checksum::of(&[header]);
        header[10..12].copy_from_slice(&sum.to_be_bytes());
    }
}

fn v4_header_len(header: &[u8]) -> usize {
    usize::from(header[0] & 0x0f) * 4
}

#[inline]
fn take_authentication<'a>(body: &mut Span<'a>) -> Result<&'a [u8], Stop> {
    let &[_, words] = body.peek()?;
    body.take_slice((usize::from(words) + 2) * 4)
}
