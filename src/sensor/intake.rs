//! Reads and decodes frames, keeps the clock, and counts what never reaches a flow.

use std::io;
use std::mem::{replace, take};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::{
    Arrival, Counter, Counts, Dropped, Moment, Outlet, Packets, Reason, Shard, Shelf, Stats,
};
use crate::capture::{self, BATCH, Batch, Event, Frame, Source};
use crate::cpu_cache::Upcoming;
use crate::decode::{self, Arena, Decoder, Headers, Packet};
use crate::flow::Clock;

/// How long packets, alerts and counts may wait for more while traffic flows.
pub const TICK: Duration = Duration::from_millis(5);

/// The longest that a live source is read after a stop, for the packets that came before it.
/// Those left then count as dropped.
const LONGEST_DRAIN: Duration = Duration::from_secs(2);

pub struct Intake<'a> {
    source: &'a mut dyn Source,
    shelf: &'a Shelf,
    stats: &'a Stats,
    front: Front,
    failure: Option<capture::Error>,
}

/// The part of the intake that works while a batch borrows the source.
struct Front {
    decoder: Decoder,
    arena: Arena,
    seen: Seen,
    /// The decoder's totals when they were last published.
    published: decode::Counters,
    published_kernel_drops: u64,
    published_down: Option<bool>,
}

impl<'a> Intake<'a> {
    pub fn new(
        source: &'a mut dyn Source,
        mut decoder: Decoder,
        shard: Option<Shard>,
        shelf: &'a Shelf,
        stats: &'a Stats,
    ) -> Self {
        if shelf.has_had_signatures() {
            decoder.yield_other_protocols();
        }
        let front = Front {
            decoder,
            arena: Arena::new(),
            seen: Seen {
                shard,
                ..Seen::default()
            },
            published: decode::Counters::default(),
            published_kernel_drops: 0,
            published_down: None,
        };
        Self {
            source,
            shelf,
            stats,
            front,
            failure: None,
        }
    }

    pub fn is_live(&self) -> bool {
        self.source.progress().is_none()
    }

    pub fn run(mut self, mut outlet: impl Outlet, stop: &AtomicBool) -> io::Result<()> {
        self.publish();
        let read = self.read(&mut outlet, stop);
        self.source.abandon();
        self.front.decoder.finish();
        self.publish();
        outlet.close(self.front.seen.moment()).and(read)?;
        self.failure
            .map_or(Ok(()), |error| Err(io::Error::other(error)))
    }

    fn read(&mut self, outlet: &mut impl Outlet, stop: &AtomicBool) -> io::Result<()> {
        let mut last_tick = Instant::now();
        let mut stopped: Option<Instant> = None;
        loop {
            if stop.load(Ordering::Relaxed) {
                let when = *stopped.get_or_insert_with(|| {
                    self.source.stop();
                    Instant::now()
                });
                if !self.is_live() || when.elapsed() > LONGEST_DRAIN {
                    return Ok(());
                }
            }
            let mut idle = false;
            match self.source.next_batch() {
                Event::Frames(batch) => self.front.decode(batch, outlet)?,
                Event::Idle { now: Some(_) } if stopped.is_some() => return Ok(()),
                Event::Idle { now } => {
                    idle = true;
                    if let Some(time) = now {
                        self.front.seen.clock.advance(time);
                        self.front.seen.time = time;
                    }
                }
                Event::Notice(_) => {}
                Event::Failed(error) => {
                    self.failure.get_or_insert(error);
                }
                Event::End => return Ok(()),
            }
            if idle || last_tick.elapsed() >= TICK {
                // Where ticks fall must not change a replay, whose fragments expire as others come.
                if self.is_live() {
                    self.front.decoder.expire(self.front.seen.time);
                }
                outlet.tick(self.front.seen.moment())?;
                self.publish();
                if self.shelf.has_had_signatures() {
                    self.front.decoder.yield_other_protocols();
                }
                last_tick = Instant::now();
            }
        }
    }

    fn publish(&mut self) {
        let (kernel_drops, is_down) = (self.source.dropped_packets(), self.source.is_down());
        let front = &mut self.front;
        let counters = front.decoder.counters();
        let mut counts = counts_between(&front.published, counters);
        // These bytes are of no flow. One shard counts them, so that the shards add up.
        if front.seen.shard.is_some_and(|shard| !shard.is_first()) {
            Reason::ALL.into_iter().for_each(|why| counts[why] = 0);
        }
        counts[Counter::OtherShardPackets] = take(&mut front.seen.of_other_shards);
        let earlier = replace(&mut front.published, counters.clone());
        let mut totals = self.stats.lock();
        totals.packets += take(&mut front.seen.packets);
        totals.capture_bytes += take(&mut front.seen.bytes);
        totals.kernel_drops +=
            kernel_drops - replace(&mut front.published_kernel_drops, kernel_drops);
        totals.queue_drops += take(&mut front.seen.queue_drops);
        totals.cut_packets += counters.snapped_frames - earlier.snapped_frames;
        totals.counts += counts;
        let was_down = replace(&mut front.published_down, is_down);
        totals.interfaces += u64::from(is_down.is_some() && was_down.is_none());
        totals.interfaces_down += u64::from(is_down == Some(true));
        totals.interfaces_down -= u64::from(was_down == Some(true));
    }
}

impl Front {
    fn decode(&mut self, batch: Batch, outlet: &mut impl Outlet) -> io::Result<()> {
        self.arena.reset();
        let mut backlog = Vec::new();
        let dropped = outlet.accept(Decoding {
            decoder: &mut self.decoder,
            arena: &self.arena,
            seen: &mut self.seen,
            backlog: &mut backlog,
            batch,
        })?;
        self.seen.take_off(dropped);
        backlog.retain(|it| self.seen.is_ours(&it.headers, it.frame_len));
        for packets in backlog.chunks(BATCH) {
            self.seen.take_off(outlet.accept(packets.iter().copied())?);
        }
        Ok(())
    }
}

#[derive(Default)]
struct Seen {
    clock: Clock,
    /// The source's last timestamp.
    time: u64,
    shard: Option<Shard>,
    /// These four start from zero when they are published.
    of_other_shards: u64,
    packets: u64,
    bytes: u64,
    queue_drops: u64,
}

impl Seen {
    /// Returns the time on the clock.
    #[inline(always)]
    fn note(&mut self, frame: &Frame) -> u64 {
        self.packets += 1;
        self.bytes += frame.data.len() as u64;
        self.time = frame.time;
        self.clock.advance(frame.time)
    }

    #[inline(always)]
    fn is_ours(&mut self, headers: &Headers, frame_len: u32) -> bool {
        let is_ours = self.shard.is_none_or(|shard| shard.owns(headers));
        if !is_ours {
            self.of_other_shards += u64::from(frame_len > 0);
        }
        is_ours
    }

    fn moment(&self) -> Moment {
        Moment {
            now: self.clock.now(),
            time: self.time,
        }
    }

    fn take_off(&mut self, dropped: Dropped) {
        self.packets -= dropped.packets;
        self.bytes -= dropped.bytes;
        self.queue_drops += dropped.packets;
    }
}

struct Decoding<'a, 'b> {
    decoder: &'b mut Decoder,
    arena: &'a Arena,
    seen: &'b mut Seen,
    /// A frame with envelopes may be more than a batch has room for. It and all that follow go here.
    backlog: &'b mut Vec<Arrival<&'a [u8]>>,
    batch: Batch<'a>,
}

impl<'a> Packets<'a> for Decoding<'a, '_> {
    #[inline(always)]
    fn hand_out(self, mut take: impl FnMut(Arrival<&'a [u8]>)) -> Upcoming<'a> {
        let (decoder, mut upcoming) = (self.decoder, self.batch.upcoming);
        let mut frames = self.batch.frames();
        // Shards take the slower way, so that the others pay nothing for each packet.
        let is_whole = self.seen.shard.is_none();
        for frame in frames.by_ref().take(if is_whole { usize::MAX } else { 0 }) {
            upcoming.prefetch_some();
            let (now, frame_len) = (self.seen.note(&frame), frame.data.len() as u32);
            let plain = decoder.decode_plain(
                frame,
                #[inline(always)]
                |packet| take(Arrival::of(packet, now, frame_len)),
            );
            if plain.is_some() {
                continue;
            }
            // Without a copy here, every frame would first be written to memory for this call.
            let packet = decoder.decode_any(std::hint::black_box(frame), self.arena);
            if !decoder.envelopes.is_empty() {
                put_off(decoder, packet, now, frame_len, self.backlog);
                break;
            }
            if let Some(packet) = packet {
                take(Arrival::of(packet, now, frame_len));
            }
        }
        for frame in frames {
            upcoming.prefetch_some();
            let now = self.seen.note(&frame);
            let packet = decoder.decode(frame, self.arena);
            put_off(decoder, packet, now, frame.data.len() as u32, self.backlog);
        }
        upcoming
    }
}

/// Adds the frame's envelopes and its packet to the backlog.
fn put_off<'a>(
    decoder: &mut Decoder,
    packet: Option<Packet<'a>>,
    now: u64,
    frame_len: u32,
    backlog: &mut Vec<Arrival<&'a [u8]>>,
) {
    while let Some(headers) = decoder.envelopes.pop() {
        // Just one of a frame's arrivals stands for it, should that be dropped.
        let is_last = packet.is_none() && decoder.envelopes.is_empty();
        backlog.push(Arrival {
            headers,
            payload: &[][..],
            now,
            frame_len: if is_last { frame_len } else { 0 },
        });
    }
    backlog.extend(packet.map(|packet| Arrival::of(packet, now, frame_len)));
}

fn counts_between(earlier: &decode::Counters, later: &decode::Counters) -> Counts {
    let mut counts = Counts::default();
    for cause in decode::Reason::ALL {
        let reason = match cause {
            decode::Reason::Malformed => Reason::Malformed,
            decode::Reason::UnsupportedProtocol => Reason::UnsupportedProtocol,
            decode::Reason::TunnelDepth => Reason::TunnelDepth,
            decode::Reason::BadChecksum => Reason::BadChecksum,
            decode::Reason::SnapLength => Reason::SnapLength,
            decode::Reason::FragmentTimeout => Reason::FragmentTimeout,
            decode::Reason::FragmentMemory => Reason::FragmentMemory,
        };
        counts[reason] = later.uninspected(cause).bytes - earlier.uninspected(cause).bytes;
    }
    counts[Counter::NonIpFrames] = later.non_ip_frames - earlier.non_ip_frames;
    counts[Counter::Fragments] = later.fragments - earlier.fragments;
    counts[Counter::ReassembledDatagrams] =
        later.reassembled_datagrams - earlier.reassembled_datagrams;
    counts[Counter::FragmentConflicts] = later.fragment_conflicts - earlier.fragment_conflicts;
    counts
}
