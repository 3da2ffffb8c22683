//! What one side of a flow sent around some moment: its bytes, its holes and its packets.

use std::collections::VecDeque;
use std::ops::Range;

use memchr::memmem;

use super::account::{Bytes, Cause};
use super::replay::{Listener, Replay};
use crate::decode::{Headers, Protocol, tcp_flags};
use crate::excerpt::Excerpt;
use crate::flow::{Ends, Origin, Reader};
use crate::output::counted;

/// About this much is kept from before the moment, and from after it.
const KEPT_BYTES: usize = 1 << 20;
const KEPT_PIECES: usize = 1 << 16;

pub struct Transcript {
    ends: Ends,
    time: u64,
    flow_id: Option<u64>,
    /// Each with its offset. A hole lies between two.
    stretches: VecDeque<(u64, Vec<u8>)>,
    bytes: usize,
    /// Where the stream had come to at the moment, and where in the end.
    offsets: [u64; 2],
    holes: VecDeque<Range<u64>>,
    packets: VecDeque<Packet>,
    /// The sequence number of offset 0.
    first_seq: Option<u32>,
    /// The last of either side until the moment.
    pub packet: Option<u64>,
}

struct Packet {
    number: u64,
    seq: u32,
    length: u32,
    missing: u32,
}

fn seq_of_payload(headers: &Headers) -> u32 {
    let syn = headers.tcp_flags & tcp_flags::SYN != 0;
    headers.seq.wrapping_add(syn.into())
}

impl Transcript {
    /// One for each direction and moment.
    pub fn take(
        replay: &Replay,
        wanted: impl Iterator<Item = (Ends, u64)>,
    ) -> anyhow::Result<Vec<Self>> {
        let new = |(ends, time)| Self {
            ends,
            time,
            flow_id: None,
            stretches: VecDeque::new(),
            bytes: 0,
            offsets: [0; 2],
            holes: VecDeque::new(),
            packets: VecDeque::new(),
            first_seq: None,
            packet: None,
        };
        Ok(replay.run(Scribe(wanted.map(new).collect()))?.0)
    }

    /// The bytes without a hole that reach `offset`, and where they start.
    pub fn stretch(&self, offset: u64) -> Option<(u64, &[u8])> {
        let mut stretches = self.stretches.iter().map(|(start, it)| (*start, &it[..]));
        stretches.find(|(start, it)| (*start..=start + it.len() as u64).contains(&offset))
    }

    /// Where these bytes end: the last time before the moment, or else the first after.
    pub fn find_end(&self, needle: &[u8]) -> Option<u64> {
        let ends = self.stretches.iter().flat_map(|(start, bytes)| {
            memmem::find_iter(bytes, needle).map(move |at| start + (at + needle.len()) as u64)
        });
        let moment = self.offsets[0];
        ends.min_by_key(|&end| (end > moment, end.abs_diff(moment)))
    }

    /// Where in the stream an excerpt of a chunk or a buffer is. Decoded bytes are nowhere.
    pub fn locate(&self, excerpt: &Excerpt) -> Option<Range<u64>> {
        let Excerpt {
            before,
            marked,
            after,
            range,
            ..
        } = excerpt;
        let in_context = self.find_end(&[&before[..], marked, after].concat());
        let alone = || self.find_end(marked).filter(|_| marked.len() > 3);
        let end = in_context
            .map(|end| end - after.len() as u64)
            .or_else(alone)?;
        Some(end.saturating_sub(range.end - range.start)..end)
    }

    pub fn show(&self, excerpt: &Excerpt) -> Bytes {
        let packets = self.locate(excerpt).map(|range| self.packets_of(range));
        Bytes::new(excerpt, packets.unwrap_or_default())
    }

    /// Of the offsets that a packet was sent with, counted from `origin`.
    fn span(&self, packet: &Packet, origin: u64) -> Option<Range<i64>> {
        let origin = self.first_seq?.wrapping_add(origin as u32);
        let start = i64::from(packet.seq.wrapping_sub(origin) as i32);
        Some(start..start + i64::from(packet.length))
    }

    /// Those that carried these offsets, resent ones too.
    pub fn packets_of(&self, range: Range<u64>) -> Vec<u64> {
        let length = (range.end - range.start).max(1) as i64;
        let overlaps = |it: Range<i64>| it.start < length && it.end > 0;
        let carriers =
            (self.packets.iter()).filter(|it| self.span(it, range.start).is_some_and(overlaps));
        carriers.map(|it| it.number).collect()
    }

    /// What was lost right before or after these offsets.
    pub fn loss_beside(&self, range: &Range<u64>) -> Option<(Cause, String)> {
        let touches = |hole: &&Range<u64>| hole.start == range.end || hole.end == range.start;
        self.holes
            .iter()
            .find(touches)
            .map(|hole| self.describe(hole))
    }

    /// What was lost nearest to the moment.
    pub fn any_loss(&self) -> Option<(Cause, String)> {
        let nearest = self
            .holes
            .iter()
            .min_by_key(|it| it.start.abs_diff(self.offsets[0]));
        nearest.map(|hole| self.describe(hole))
    }

    /// The same as a sentence to follow another, or nothing.
    pub fn remark_on_loss(&self) -> String {
        let loss = self.any_loss();
        loss.map_or(String::new(), |(_, loss)| {
            format!(" Elsewhere in this flow, {loss}.")
        })
    }

    fn describe(&self, hole: &Range<u64>) -> (Cause, String) {
        let (bytes, start) = (counted(hole.end - hole.start, "byte"), hole.start);
        let is_cut_there =
            |it: &&Packet| it.missing > 0 && self.span(it, start).is_some_and(|it| it.end == 0);
        match self.packets.iter().find(is_cut_there) {
            Some(Packet { number, .. }) => (
                Cause::SnapLength,
                format!("the capture's snap length cut {bytes} off packet {number}"),
            ),
            None => (
                Cause::Hole,
                format!(
                    "the stream has a hole of {bytes} at offset {start}, which no packet filled in time"
                ),
            ),
        }
    }

    /// Whether there is room for more, after making some if the moment is yet to come.
    fn has_room(&mut self, time: u64) -> bool {
        while time <= self.time && (self.bytes > KEPT_BYTES * 2 || self.holes.len() > KEPT_PIECES) {
            let kept_from = self.stretches.front().map_or(u64::MAX, |it| it.0);
            while self.holes.front().is_some_and(|it| it.start < kept_from) {
                self.holes.pop_front();
            }
            match self.stretches.front_mut() {
                Some((start, bytes)) if bytes.len() > KEPT_BYTES => {
                    let dropped = bytes.drain(..bytes.len() - KEPT_BYTES).len();
                    (*start, self.bytes) = (*start + dropped as u64, self.bytes - dropped);
                }
                _ => self.bytes -= self.stretches.pop_front().map_or(0, |it| it.1.len()),
            }
        }
        self.bytes <= KEPT_BYTES * 3 && self.holes.len() <= KEPT_PIECES * 2
    }

    fn add(&mut self, time: u64, data: &[u8], lost: u64) {
        let start = self.offsets[1];
        let end = start + data.len() as u64;
        if self.has_room(time) {
            match self.stretches.back_mut() {
                Some((first, bytes)) if *first + bytes.len() as u64 == start => bytes.extend(data),
                _ => self.stretches.push_back((start, data.into())),
            }
            self.bytes += data.len();
            self.holes.extend((lost > 0).then_some(end..end + lost));
        }
        self.offsets[1] = end + lost;
        if time <= self.time {
            self.offsets[0] = self.offsets[1];
        }
    }

    fn start_over(&mut self) {
        self.stretches.clear();
        self.holes.clear();
        (self.bytes, self.offsets, self.first_seq) = (0, [0; 2], None);
    }
}

struct Scribe(Vec<Transcript>);

impl Scribe {
    fn write(&mut self, origin: &Origin, data: &[u8], lost: u64) {
        let ends = Ends::of(origin.key, origin.sender, Protocol::Tcp as u8);
        for it in self.0.iter_mut().filter(|it| it.ends == ends) {
            if it.flow_id != Some(origin.flow_id) {
                if it.flow_id.is_some() && origin.time > it.time {
                    continue;
                }
                it.start_over();
                it.flow_id = Some(origin.flow_id);
            }
            if let Some(segment) = origin.segment
                && let Some(at) = data
                    .as_ptr()
                    .addr()
                    .checked_sub(segment.payload().as_ptr().addr())
                && at < segment.payload().len()
            {
                let seq = seq_of_payload(segment.headers).wrapping_add(at as u32);
                it.first_seq = Some(seq.wrapping_sub(it.offsets[1] as u32));
            }
            it.add(origin.time, data, lost);
        }
    }
}

impl Listener for Scribe {
    fn packet(&mut self, number: u64, ends: Ends, headers: &Headers, payload: &[u8]) -> bool {
        let mut is_wanted = false;
        for it in self
            .0
            .iter_mut()
            .filter(|it| it.ends == ends || it.ends == ends.reversed())
        {
            let is_due = headers.time <= it.time;
            is_wanted = true;
            if is_due {
                it.packet = Some(number);
            }
            if it.ends != ends || payload.is_empty() && headers.missing == 0 {
                continue;
            }
            if is_due && !ends.is_tcp() {
                // Each datagram is a stream of its own.
                it.start_over();
                it.packets.clear();
                it.first_seq = Some(seq_of_payload(headers));
                it.add(headers.time, payload, headers.missing.into());
            } else if is_due && it.packets.len() > KEPT_PIECES {
                it.packets.pop_front();
            } else if !ends.is_tcp() || it.packets.len() > KEPT_PIECES * 2 {
                continue;
            }
            it.packets.push_back(Packet {
                number,
                seq: seq_of_payload(headers),
                length: payload.len() as u32,
                missing: headers.missing,
            });
        }
        is_wanted
    }
}

impl Reader for Scribe {
    type Stream = ();
    type Session = ();

    fn heap_bytes(_: &()) -> usize {
        0
    }

    fn feed(&mut self, _: &mut (), _: &mut (), origin: &Origin, data: &[u8]) {
        self.write(origin, data, 0);
    }

    fn skip(&mut self, _: &mut (), _: &mut (), origin: &Origin, length: u64) {
        self.write(origin, &[], length);
    }

    fn finish(&mut self, _: &mut (), _: &mut (), _: &Origin) {}

    fn lone_payload(&mut self, _: &Origin, _: &[u8], _: u64) {}
}
