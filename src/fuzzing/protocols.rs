//! Application protocols: their buffers must not depend on how a stream is cut, and the books must
//! balance when signatures run on them.
//!
//! After a byte of options, each part is a step of a conversation: a byte that says who does what,
//! and then the data.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use super::sensing::{self, SIGNATURES, bundle, sense, shelf};
use super::traffic::{CLIENT_PORT, Capture, Connection};
use super::{Switches, parts};
use crate::decode::Headers;
use crate::decode::tcp_flags::{ACK, FIN};
use crate::flow::{Key, Reason};
use crate::protocol::{Announcements, BodyLimits, Event, Limits, Parsers, Session, Skip};
use crate::sensor::Shelf;
use crate::signature::{AppProtocol, Buffer};
use crate::{detect, engine};

pub const PORTS: [u16; 8] = [7777, 80, 53, 443, 25, 21, 22, 20];
/// Where `Act::Transfer` goes.
pub const FTP_DATA_PORT: u16 = 1025;

#[derive(Clone, Copy, PartialEq)]
pub enum Act {
    Send,
    /// Many times over, to reach the limits.
    Repeat,
    /// As many bytes as the data has are lost.
    Lose,
    LoseMany,
    Finish,
    Datagram,
    /// On a connection of its own.
    Transfer,
}

pub const ACTS: [Act; 8] = {
    use Act::*;
    [
        Send, Send, Repeat, Lose, LoseMany, Finish, Datagram, Transfer,
    ]
};
const REPEATS: usize = 12;
const MANY: u32 = 2 << 20;

struct Step {
    /// 0 for the client.
    side: usize,
    act: Act,
    data: Vec<u8>,
    /// Of the pieces that the data is cut into.
    size: usize,
}

impl Step {
    fn new(mut part: &[u8]) -> Self {
        let switches = Switches::take(&mut part);
        let act = switches.pick(1, &ACTS);
        let data = part.repeat(if act == Act::Repeat { REPEATS } else { 1 });
        let size = switches.pick(4, &[1460, 1, 2, 3, 7, 20, 64, 300]);
        Self {
            side: switches.is_on(0).into(),
            act,
            // More pieces than this take long and show nothing new.
            size: size.max(data.len() / 256),
            data,
        }
    }
}

fn limits(are_tight: bool) -> Limits {
    let body = BodyLimits {
        limit: 700,
        first_window: 100,
        window: 30,
    };
    let tight = Limits {
        stream_depth: 3000,
        request_body: body,
        response_body: body,
        attachment: body,
        header_bytes: 400,
        pipelined_requests: 3,
        ftp_ports: 2,
        mime_depth: 2,
        handovers: 1,
        ..Limits::default()
    };
    if are_tight { tight } else { Limits::default() }
}

static SHELVES: LazyLock<[Shelf; 2]> = LazyLock::new(|| {
    // What outlives a flow would carry over from one input to the next.
    let lasts = |rule: &&str| rule.contains("track ");
    let rules: Vec<_> = SIGNATURES.lines().filter(|it| !lasts(it)).collect();
    let bundle = bundle("", &rules.join("\n"), &Default::default());
    [false, true].map(|are_tight| {
        let limits = detect::Limits {
            protocols: limits(are_tight),
            inspect_encrypted: are_tight,
            request_matches: 2,
            ..Default::default()
        };
        shelf(bundle.clone(), engine::Settings::default(), limits)
    })
});

thread_local! {
    /// Too large to make for each input. Nothing claims what is announced here.
    static ANNOUNCEMENTS: Announcements = Announcements::default();
}

/// Returns the number of buffers that were compared.
pub fn run(mut input: &[u8]) -> u64 {
    let switches = Switches::take(&mut input);
    let steps: Vec<_> = parts(input).map(Step::new).collect();
    let talk = Talk {
        port: switches.pick(0, &PORTS),
        is_midstream: switches.is_on(3),
        has_tight_limits: switches.is_on(4),
        steps,
    };
    talk.through_the_sensor();
    let [(whole, is_lost), (cut, is_lost_if_cut)] = [false, true].map(|it| talk.buffers(it));
    // A parser that has lost its way finds it again by where packets start.
    if !(is_lost || is_lost_if_cut) {
        for place in whole.keys().chain(cut.keys()) {
            let (protocol, _, buffer, _) = *place;
            let [mut whole, mut cut] =
                [&whole, &cut].map(|it| it.get(place).map_or(&[][..], |it| it));
            // Bytes behind a body are more of it, unless a packet starts with them.
            if protocol == AppProtocol::Http && BODIES.contains(&buffer) {
                let common = whole.len().min(cut.len());
                (whole, cut) = (&whole[..common], &cut[..common]);
            }
            assert!(
                whole == cut,
                "{protocol:?} {buffer:?}\nwhole {}\ncut {}",
                whole.escape_ascii(),
                cut.escape_ascii()
            );
        }
    }
    whole.len() as u64
}

struct Talk {
    port: u16,
    is_midstream: bool,
    has_tight_limits: bool,
    steps: Vec<Step>,
}

/// By protocol, direction, buffer and transaction: all instances, one after another.
type Shown = BTreeMap<(AppProtocol, u8, Buffer, u64), Vec<u8>>;

const BODIES: [Buffer; 3] = [
    Buffer::FileData,
    Buffer::HttpRequestBody,
    Buffer::HttpResponseBody,
];

fn note(shown: &mut Shown, event: &Event) {
    assert!(event.ready.contains_all(event.fresh));
    let (protocol, id) = (event.protocol, event.transaction_id);
    for buffer in event.fresh.iter() {
        let (instances, offset) = (event.buffer(buffer), event.offset(buffer));
        // In HTTP/1, stray bytes that start a packet are a message, which renumbers those after it.
        if (protocol == AppProtocol::Http && id > 0) || offset >= MANY.into() {
            continue;
        }
        let known = shown.entry((protocol, event.direction as u8, buffer, id));
        let known = known.or_default();
        for &bytes in instances {
            if BODIES.contains(&buffer) {
                // A window may be shown early and then again, so only what they cover counts.
                let offset = offset as usize;
                known.resize(known.len().max(offset + bytes.len()), 0);
                (known[offset..].iter_mut().zip(bytes)).for_each(|(old, new)| *old |= new);
            } else {
                known.extend([bytes, b"|"].concat());
            }
        }
    }
}

impl Talk {
    fn through_the_sensor(&self) {
        let (mut capture, main) = (Capture::of_ip(), &mut Connection::to(self.port));
        let (mut transfer, mut sent) = (None, 0);
        if !self.is_midstream {
            capture.handshake(main);
        }
        for step in &self.steps {
            let (side, data) = (step.side, &step.data[..step.data.len().min(50_000)]);
            match step.act {
                Act::Send | Act::Repeat => capture.send(main, side, data, step.size),
                Act::Lose => capture.segment(main, side, ACK, b"", data.len()),
                Act::LoseMany => main.next[side] = main.next[side].wrapping_add(MANY),
                Act::Finish => capture.segment(main, side, FIN | ACK, b"", 0),
                Act::Datagram => capture.datagram(main, side, data),
                Act::Transfer => {
                    let connection = transfer.get_or_insert_with(|| {
                        let mut connection = Connection::to(FTP_DATA_PORT);
                        capture.handshake(&mut connection);
                        connection
                    });
                    capture.send(connection, side, data, step.size);
                }
            }
            if !matches!(step.act, Act::LoseMany | Act::Finish) {
                sent += data.len() as u64;
            }
        }
        let shelf = &SHELVES[usize::from(self.has_tight_limits)];
        let counts = sense(shelf, &sensing::settings(), &capture.bytes).counts;
        assert_eq!(counts.payload() - counts[Reason::Hole], sent, "{counts:?}");
    }

    /// All that the parsers show of the main connection, and whether they lost their way in it.
    fn buffers(&self, in_pieces: bool) -> (Shown, bool) {
        let headers = Headers {
            src_port: CLIENT_PORT,
            dst_port: self.port,
            ..Headers::default()
        };
        let (key, client) = Key::of(&headers, false);
        let mut session = Session::new(&key, client, self.is_midstream);
        let parsers = &mut Parsers::new(
            limits(self.has_tight_limits),
            Buffer::ALL.iter().copied().collect(),
            ANNOUNCEMENTS.with(Announcements::clone),
        );
        let (mut shown, mut fed) = (Shown::new(), 0);
        let sink = &mut |event: &Event| note(&mut shown, event);
        let sides = [client, client.peer()];
        for step in &self.steps {
            let (sender, length) = (sides[step.side], step.data.len());
            match step.act {
                Act::Send | Act::Repeat => {
                    fed += length as u64;
                    for piece in (step.data).chunks(if in_pieces { step.size } else { usize::MAX })
                    {
                        session.feed(parsers, sender, piece, sink);
                    }
                }
                Act::Lose if length > 0 => session.skip(parsers, sender, length as u64, sink),
                Act::LoseMany => session.skip(parsers, sender, MANY.into(), sink),
                Act::Finish => session.finish(parsers, sender, sink),
                Act::Lose | Act::Datagram | Act::Transfer => {}
            }
        }
        for sender in sides {
            session.finish(parsers, sender, sink);
        }
        let skipped = parsers.take_skipped();
        let total: u64 = Skip::ALL.into_iter().map(|why| skipped[why]).sum();
        assert!(total <= fed, "{skipped:?} of {fed} bytes");
        let loses = |step: &Step| matches!(step.act, Act::Lose | Act::LoseMany);
        let has_holes = self.is_midstream || self.steps.iter().any(loses);
        (shown, has_holes || skipped[Skip::Unparsed] > 0)
    }
}
