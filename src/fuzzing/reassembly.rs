//! TCP reassembly: against a model of single bytes, or under small limits against its own books.
//!
//! After two bytes of options, each six bytes are a segment.

use std::time::Duration;

use super::Switches;
use crate::decode::tcp_flags::{ACK, FIN, RST, SYN};
use crate::decode::{Headers, Protocol};
use crate::flow::{Counter, Limits, Origin, Reader, Reason, Segment, Table};

/// Options: any segments on several connections, not only data on one.
pub const HOSTILE: u8 = 0;
const MILLISECOND: u64 = 1_000_000;
/// In the model, a byte that a snap length cut off. No payload has it.
const CUT: u8 = 0;

/// Returns the number of bytes inspected.
pub fn run(mut input: &[u8]) -> u64 {
    let [first, second] = [(); 2].map(|()| Switches::take(&mut input));
    let segments = input.as_chunks().0;
    match first.is_on(HOSTILE) {
        false => against_the_model(second, segments),
        true if first.is_on(1) => against_the_books::<true>(second, segments),
        true => against_the_books::<false>(second, segments),
    }
}

/// Writes down what it is given, in all streams together.
#[derive(Default)]
struct Recorder<const SEES_ALL: bool> {
    /// With `CUT` for each byte skipped, if it is `Some`.
    bytes: Option<Vec<u8>>,
    fed: u64,
    skipped: u64,
}

impl<const SEES_ALL: bool> Reader for Recorder<SEES_ALL> {
    /// The memory that it claims.
    type Stream = usize;
    type Session = ();

    const SEES_EVERY_SEGMENT: bool = SEES_ALL;

    fn heap_bytes(stream: &usize) -> usize {
        *stream
    }

    fn feed(&mut self, stream: &mut usize, (): &mut (), _: &Origin, data: &[u8]) {
        assert!(!data.is_empty());
        *stream = data.len();
        self.fed += data.len() as u64;
        self.bytes.iter_mut().for_each(|bytes| bytes.extend(data));
    }

    fn skip(&mut self, _: &mut usize, (): &mut (), _: &Origin, length: u64) {
        assert!((1..1 << 31).contains(&length), "a hole of {length} bytes");
        self.skipped += length;
        if let Some(bytes) = &mut self.bytes {
            bytes.resize(bytes.len() + length as usize, CUT);
        }
    }

    fn finish(&mut self, stream: &mut usize, (): &mut (), _: &Origin) {
        *stream = 0;
    }

    fn lone_payload(&mut self, _: &Origin, data: &[u8], missing: u64) {
        self.fed += data.len() as u64;
        self.skipped += missing;
    }
}

fn headers(port: u16, from_client: bool, seq: u32, tcp_flags: u8) -> Headers {
    let mut ends = [([1; 16], port), ([2; 16], 80)];
    ends.rotate_left(usize::from(!from_client));
    let [(src, src_port), (dst, dst_port)] = ends;
    Headers {
        src,
        dst,
        seq,
        src_port,
        dst_port,
        protocol: Protocol::Tcp,
        ipv6: true,
        tcp_flags,
        ..Headers::default()
    }
}

fn send<R: Reader>(table: &mut Table<R>, headers: &Headers, payload: &[u8]) {
    let mut lookup = table.look_up(headers, false);
    table.locate(&mut lookup);
    table.receive(&lookup, Segment::new(headers, payload), headers.time);
}

/// Mostly short, and at times as long as the segments whose buffers are reused.
fn length(byte: u8) -> usize {
    usize::from(byte & 31) * if byte >= 224 { 50 } else { 1 }
}

/// Of overlapping bytes the first wins, and bytes come out as soon as they are in order.
fn against_the_model(switches: Switches, segments: &[[u8; 6]]) -> u64 {
    let first = switches.pick(0, &[1, 1 << 31, (1 << 31) - 40, u32::MAX - 40]);
    let recorder = Recorder::<false> {
        bytes: Some(Vec::new()),
        ..Recorder::default()
    };
    let limits = Limits {
        flows: 1,
        ..Limits::default()
    };
    let mut table = Table::new(recorder, limits);
    send(&mut table, &headers(1000, true, first - 1, SYN), b"");
    let (mut model, mut sent, mut in_order) = (Vec::<Option<u8>>::new(), 0, 0);
    for &[page, start, size, missing, filling, _] in segments {
        let start = usize::from(page & 7) << 8 | usize::from(start);
        let missing = missing.saturating_sub(240);
        let payload = (0..=length(size)).map(|at| filling.wrapping_add(at as u8).max(CUT + 1));
        let mut bytes: Vec<u8> = payload.collect();
        let mut headers = headers(1000, true, first.wrapping_add(start as u32), 0);
        headers.missing = missing.into();
        send(&mut table, &headers, &bytes);

        bytes.resize(bytes.len() + usize::from(missing), CUT);
        sent += bytes.len();
        model.resize(model.len().max(start + bytes.len()), None);
        for (known, byte) in model[start..].iter_mut().zip(bytes) {
            known.get_or_insert(byte);
        }
        in_order += model[in_order..].iter().map_while(|&byte| byte).count();
        assert_eq!(table.reader.fed + table.reader.skipped, in_order as u64);
    }
    table.close_all(0);
    let whole = model.iter().map(|byte| byte.unwrap_or(CUT)).collect();
    assert_eq!(table.reader.bytes, Some(whole));
    let (counts, count) = (table.counts, |it| {
        model.iter().filter(|&&x| x == it).count()
    });
    let known = model.len() - count(None);
    assert_eq!(counts[Reason::Hole], count(None) as u64);
    assert_eq!(counts[Reason::SnapLength], count(Some(CUT)) as u64);
    assert_eq!(counts[Counter::ResentBytes], (sent - known) as u64);
    assert_eq!(counts.payload(), model.len() as u64);
    counts.inspected
}

/// The limits hold, and each byte sent is inspected, or counted as resent or with a reason.
fn against_the_books<const SEES_ALL: bool>(switches: Switches, segments: &[[u8; 6]]) -> u64 {
    const FLAGS: [u8; 8] = [ACK, ACK, 0, SYN, SYN | ACK, FIN | ACK, RST, SYN | FIN];
    const BASES: [u32; 8] = [0, 0, 1400, 1 << 17, 1 << 20, 1 << 24, 1 << 31, !0 << 7];
    let limits = Limits {
        flows: switches.pick(0, &[8, 2]),
        flow_memory: switches.pick(1, &[1 << 20, 3000]),
        reorder_memory: switches.pick(2, &[1 << 20, 4000, 1500, 0]),
        reorder_stream_memory: switches.pick(4, &[1 << 20, 4000, 1500, 0]),
        timeout: Duration::from_millis(100),
        half_open_timeout: Duration::from_millis(40),
        closed_timeout: Duration::from_millis(30),
        hole_timeout: Duration::from_millis(50),
        acked_hole_timeout: Duration::from_millis(10),
        ..Limits::default()
    };
    let mut table = Table::new(Recorder::<SEES_ALL>::default(), limits);
    let (mut now, mut sent) = (0, 0);
    for &[kind, bases, seq, ack, size, timing] in segments {
        let [kind, bases, timing] = [kind, bases, timing].map(Switches);
        now += timing.pick(0, &[0, 0, 0, 0, 1, 11, 35, 101]) * MILLISECOND;
        if timing.is_on(3) {
            table.expire(now);
        }
        let port = kind.pick(4, &[1000, 1000, 1001, 1002]);
        let seq = bases.pick(0, &BASES).wrapping_add(seq.into());
        let headers = Headers {
            time: now,
            ack: bases.pick(3, &BASES).wrapping_add(ack.into()),
            missing: timing.pick(5, &[0, 0, 0, 0, 0, 1, 9, 60_000]),
            ..headers(port, kind.is_on(0), seq, kind.pick(1, &FLAGS))
        };
        send(&mut table, &headers, &[kind.0; 1600][..length(size)]);
        sent += length(size) as u64 + u64::from(headers.missing);
        assert!(table.flows() <= limits.flows);
        assert!(table.flow_memory() <= limits.flow_memory);
        assert!(table.reorder_memory() <= limits.reorder_memory);
    }
    table.close_all(now);
    let left = [table.flows(), table.flow_memory(), table.reorder_memory()];
    assert_eq!(left, [0; 3]);
    let (counts, reader) = (table.counts, &table.reader);
    assert_eq!(counts.inspected, reader.fed);
    let skipped = counts[Reason::Hole] + counts[Reason::SnapLength];
    assert_eq!(skipped, reader.skipped);
    let accounted = counts.payload() - counts[Reason::Hole] + counts[Counter::ResentBytes];
    assert_eq!(accounted, sent, "{counts:?}");
    counts.inspected
}
