//! DNS messages, alone in datagrams or behind their lengths in a stream.

use std::net::{Ipv4Addr, Ipv6Addr};

use bumpalo::Bump;
use serde_json::{Map, Value};

use super::bytes::{ArenaBytes, Cursor, Gather, take_counted};
use super::event::{Instances, Progress, Transaction, instances, object, text};
use super::{BufferSet, Context, Direction, Handover, Parser, Skip};
use crate::signature::Buffer;

pub const HEADER_BYTES: usize = 12;
/// Longer names are cut here, as Suricata cuts them.
const NAME_BYTES: usize = 1025;
const POINTERS_PER_NAME: usize = 255;
const RESPONSE_FLAG: u16 = 0x8000;

/// The id, the flags, and the counts of the four sections.
fn header(message: &[u8]) -> Option<[u16; 6]> {
    let (words, _) = message.get(..HEADER_BYTES)?.as_chunks();
    Some(std::array::from_fn(|index| {
        u16::from_be_bytes(words[index])
    }))
}

/// The direction of a message of `length` bytes, if its header could be true.
pub fn plausible_direction(start: &[u8], length: usize) -> Option<Direction> {
    let [_, flags, counts @ ..] = header(start)?;
    let records: usize = counts.into_iter().map(usize::from).sum();
    match flags & RESPONSE_FLAG {
        _ if 2 * records > length || (records == 0 && length > HEADER_BYTES) => None,
        0 => (counts[0] > 0).then_some(Direction::ToServer),
        _ => Some(Direction::ToClient),
    }
}

/// Whether the header is that of an ordinary query.
pub fn has_query_header(message: &[u8]) -> bool {
    /// Recursion desired, authentic data, checking disabled.
    const QUERY_FLAGS: u16 = 0x0130;

    matches!(header(message), Some([_, flags, 1, 0, 0, 0 | 1]) if flags & !QUERY_FLAGS == 0)
}

/// Whether a printable name of the Internet class follows, and then only what the header counts.
pub fn has_plain_question(message: &[u8]) -> bool {
    let mut rest = Cursor(&message[HEADER_BYTES..]);
    let mut labels = 0;
    while let Some(label) = rest.sized(1).filter(|label| !label.is_empty()) {
        if label.len() > 63 || !label.iter().all(u8::is_ascii_graphic) {
            return false;
        }
        labels += 1;
    }
    let has_more = message[HEADER_BYTES - 1] > 0;
    labels > 0 && matches!(rest.take(4), Some([_, _, 0, 1])) && rest.0.is_empty() != has_more
}

pub fn report(bytes: &[u8], id: u64, direction: Direction, cx: &mut Context) {
    let Some(header) = header(bytes) else {
        return cx.skip(Skip::Unparsed, bytes.len());
    };
    // Pointers let a few bytes stand for a long name, so the count of names is what is limited.
    let most_records = (cx.limits().header_bytes / NAME_BYTES).max(1);
    let message = Message {
        bytes,
        header,
        id,
        most_records,
    };
    let buffers = match direction {
        Direction::ToServer => BufferSet::of(&[Buffer::DnsQuery]),
        Direction::ToClient => BufferSet::EMPTY,
    };
    if usize::from(header[2]) > most_records {
        cx.skip(Skip::HeaderLimit, message.questions(&Bump::new()).1.0.len());
    }
    cx.report(&message, Progress::whole(id, direction, buffers));
}

struct Message<'a> {
    bytes: &'a [u8],
    header: [u16; 6],
    id: u64,
    most_records: usize,
}

type Questions<'a> = bumpalo::collections::Vec<'a, (&'a [u8], u16)>;

impl<'m> Message<'m> {
    /// Reads a name, with dots between its labels.
    fn name<'a>(&self, cursor: &mut Cursor<'m>, arena: &'a Bump) -> Option<&'a [u8]> {
        let mut name = ArenaBytes::with_capacity_in(64, arena);
        let (mut at, mut pointers) = (*cursor, 0);
        loop {
            let length = at.number(1)?;
            let label = at.take(if length < 0xc0 { length } else { 1 })?;
            if pointers == 0 {
                *cursor = at;
            }
            let is_over = pointers > 0 && name.len() >= NAME_BYTES;
            match length {
                _ if is_over || pointers == POINTERS_PER_NAME => break,
                0 => break,
                1..0x40 => {
                    name.extend((!name.is_empty()).then_some(b'.'));
                    name.extend_from_slice_copy(label);
                }
                0x40..0xc0 => return None,
                _ => {
                    at = Cursor(
                        self.bytes
                            .get((length & 0x3f) << 8 | usize::from(label[0])..)?,
                    );
                    pointers += 1;
                }
            }
        }
        name.truncate(NAME_BYTES);
        Some(name.into_bump_slice())
    }

    /// Names and types as far as they can be read, and what follows them.
    fn questions<'a>(&self, arena: &'a Bump) -> (Questions<'a>, Cursor<'m>) {
        let mut cursor = Cursor(&self.bytes[HEADER_BYTES..]);
        let count = self.most_records.min(self.header[2].into());
        let read = |_| {
            let question = (self.name(&mut cursor, arena)?, cursor.u16()?);
            cursor.u16().map(|_class| question)
        };
        (
            Questions::from_iter_in((0..count).map_while(read), arena),
            cursor,
        )
    }

    fn describe_answer(&self, cursor: &mut Cursor<'m>, arena: &Bump) -> Option<Value> {
        let (name, kind, _class) = (self.name(cursor, arena)?, cursor.u16()?, cursor.u16()?);
        let (ttl, data) = (cursor.number(4)?, cursor.sized(2)?);
        let shown = match kind {
            1 => data.first_chunk().map(|&address| {
                Ipv4Addr::from_bits(u32::from_be_bytes(address))
                    .to_string()
                    .into()
            }),
            28 => data.first_chunk().map(|&address| {
                Ipv6Addr::from_bits(u128::from_be_bytes(address))
                    .to_string()
                    .into()
            }),
            2 | 5 | 12 => self.name(&mut Cursor(data), arena).map(text),
            15 => data
                .get(2..)
                .and_then(|host| self.name(&mut Cursor(host), arena))
                .map(text),
            16 => Cursor(data).sized(1).map(text),
            _ => None,
        };
        Some(object([
            ("rrname", Some(text(name))),
            ("rrtype", Some(name_in(TYPES, kind))),
            ("ttl", Some(ttl.into())),
            ("rdata", shown),
        ]))
    }
}

impl Transaction for Message<'_> {
    fn buffer<'a>(&'a self, buffer: Buffer, _: Direction, arena: &'a Bump) -> Instances<'a> {
        match buffer {
            Buffer::DnsQuery => instances(
                self.questions(arena).0.iter().map(|question| question.0),
                arena,
            ),
            _ => &[],
        }
    }

    fn describe(&self, record: &mut Map<String, Value>) {
        let arena = Bump::new();
        let [id, flags, _, answers, ..] = self.header;
        let (questions, mut rest) = self.questions(&arena);
        let queries = questions.iter().map(|&(name, kind)| {
            object([
                ("rrname", Some(text(name))),
                ("rrtype", Some(name_in(TYPES, kind))),
            ])
        });
        let answers: Vec<_> = (0..self.most_records.min(answers.into()))
            .map_while(|_| self.describe_answer(&mut rest, &arena))
            .collect();
        let flag = |bit: u16| (flags & bit != 0).then_some(Value::Bool(true));
        let kind = if flags & RESPONSE_FLAG == 0 {
            "request"
        } else {
            "response"
        };
        let fields = object([
            ("version", Some(3.into())),
            ("type", Some(kind.into())),
            ("tx_id", Some(self.id.into())),
            ("id", Some(id.into())),
            ("flags", Some(format!("{flags:x}").into())),
            ("qr", flag(RESPONSE_FLAG)),
            ("aa", flag(0x400)),
            ("tc", flag(0x200)),
            ("rd", flag(0x100)),
            ("ra", flag(0x80)),
            ("z", flag(0x40)),
            ("opcode", Some((flags >> 11 & 15).into())),
            ("rcode", Some(name_in(RESPONSE_CODES, flags & 15))),
            ("queries", Some(queries.collect())),
            ("answers", (!answers.is_empty()).then(|| answers.into())),
        ]);
        record.insert("dns".into(), fields);
    }
}

#[rustfmt::skip]
const TYPES: &[(u16, &str)] = &[
    (1, "A"), (2, "NS"), (5, "CNAME"), (6, "SOA"), (10, "NULL"), (12, "PTR"), (13, "HINFO"),
    (15, "MX"), (16, "TXT"), (24, "SIG"), (25, "KEY"), (28, "AAAA"), (29, "LOC"), (33, "SRV"),
    (35, "NAPTR"), (39, "DNAME"), (41, "OPT"), (43, "DS"), (44, "SSHFP"), (46, "RRSIG"),
    (47, "NSEC"), (48, "DNSKEY"), (50, "NSEC3"), (52, "TLSA"), (65, "HTTPS"), (99, "SPF"),
    (249, "TKEY"), (250, "TSIG"), (255, "ANY"), (256, "URI"),
];

#[rustfmt::skip]
const RESPONSE_CODES: &[(u16, &str)] = &[
    (0, "NOERROR"), (1, "FORMERR"), (2, "SERVFAIL"), (3, "NXDOMAIN"), (4, "NOTIMP"), (5, "REFUSED"),
    (6, "YXDOMAIN"), (7, "YXRRSET"), (8, "NXRRSET"), (9, "NOTAUTH"), (10, "NOTZONE"),
];

fn name_in(names: &[(u16, &str)], number: u16) -> Value {
    let known = names.iter().find(|entry| entry.0 == number);
    known.map_or_else(|| number.to_string().into(), |entry| entry.1.into())
}

#[derive(Default)]
struct Half {
    length: Gather<2>,
    /// What the current message still lacks.
    remaining: u64,
    kept: Vec<u8>,
    /// How many of those have not been counted as skipped.
    uncounted: usize,
    /// The current message has a hole, and was reported as far as it went.
    is_torn: bool,
    /// A hole took the start of a message.
    is_lost: bool,
}

#[derive(Default)]
pub struct OverTcp {
    halves: [Half; 2],
    messages: u64,
}

impl OverTcp {
    fn report(&mut self, message: &[u8], direction: Direction, cx: &mut Context) {
        self.halves[direction as usize].uncounted = 0;
        report(message, self.messages, direction, cx);
        self.messages += 1;
    }
}

impl Parser for OverTcp {
    fn feed(
        &mut self,
        direction: Direction,
        mut data: &[u8],
        cx: &mut Context,
    ) -> Option<Handover> {
        let half = &mut self.halves[direction as usize];
        if half.is_lost {
            let mut start = Cursor(data);
            if start
                .number(2)
                .and_then(|length| plausible_direction(start.0, length))
                != Some(direction)
            {
                cx.skip(Skip::Unparsed, data.len());
                return None;
            }
            *half = Half::default();
        }
        while !data.is_empty() {
            let half = &mut self.halves[direction as usize];
            if half.remaining == 0 {
                half.remaining = u16::from_be_bytes(half.length.fill(&mut data)?).into();
                half.is_torn = false;
                continue;
            }
            let piece = take_counted(&mut data, &mut half.remaining);
            if half.is_torn {
                cx.skip(Skip::Unparsed, piece.len());
            } else if half.remaining > 0 {
                half.kept.extend_from_slice(piece);
                half.uncounted += piece.len();
            } else {
                let mut message = std::mem::take(&mut half.kept);
                message.extend_from_slice(piece);
                self.report(&message, direction, cx);
            }
        }
        None
    }

    fn skip(&mut self, direction: Direction, length: u64, cx: &mut Context) {
        let half = &mut self.halves[direction as usize];
        half.is_lost |= length > half.remaining;
        half.remaining = half.remaining.saturating_sub(length);
        half.is_torn = true;
        let start = std::mem::take(&mut half.kept);
        if !start.is_empty() {
            self.report(&start, direction, cx);
        }
    }

    /// No server acts on a message that never came whole, so it is only counted.
    fn finish(&mut self, direction: Direction, cx: &mut Context) {
        let half = &mut self.halves[direction as usize];
        // With less than a header, `report` counts it should it go on.
        if half.kept.len() >= HEADER_BYTES {
            cx.skip(Skip::Unparsed, std::mem::take(&mut half.uncounted));
        }
    }

    fn is_within_message(&self, direction: Direction) -> bool {
        let half = &self.halves[direction as usize];
        half.remaining > 0 || half.length.len() > 0
    }

    fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.halves[0].kept.capacity() + self.halves[1].kept.capacity()
    }
}
