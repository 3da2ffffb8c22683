//! Reads and decodes frames, keeps the clock, and counts what never reaches a flow.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use super::{Arrival, Counter, Counts, Outlet, Reason, Stats};
use crate::capture::{self, Batch, Event, Source};
use crate::decode::{self, Arena, Decoder};
use crate::flow::Clock;

/// Packets that go through each step together: enough to hide cache misses and to fill the
/// engine's lanes, few enough that their payloads stay in the cache.
pub const BATCH: usize = 32;

/// How long packets, alerts and counts may wait for more while traffic flows.
pub const TICK: Duration = Duration::from_millis(5);

/// The longest that a live source is read after a stop, for the packets that came before it.
const LONGEST_DRAIN: Duration = Duration::from_secs(2);

pub struct Intake<'a> {
    source: &'a mut dyn Source,
    stats: &'a Stats,
    front: Front,
    failure: Option<capture::Error>,
}

/// The part of the intake that works while a batch borrows the source.
struct Front {
    decoder: Decoder,
    arena: Arena,
    clock: Clock,
    /// The source's last timestamp.
    time: u64,
    packets: u64,
    bytes: u64,
    queue_drops: u64,
    /// The decoder's totals when they were last published.
    published: decode::Counters,
}

impl<'a> Intake<'a> {
    pub fn new(source: &'a mut dyn Source, settings: &decode::Settings, stats: &'a Stats) -> Self {
        let front = Front {
            decoder: Decoder::new(settings),
            arena: Arena::new(),
            clock: Clock::default(),
            time: 0,
            packets: 0,
            bytes: 0,
            queue_drops: 0,
            published: decode::Counters::default(),
        };
        Self {
            source,
            stats,
            front,
            failure: None,
        }
    }

    pub fn is_live(&self) -> bool {
        self.source.progress().is_none()
    }

    pub fn run(mut self, mut outlet: impl Outlet, stop: &AtomicBool) -> io::Result<()> {
        let read = self.read(&mut outlet, stop);
        self.front.decoder.finish();
        self.publish();
        // If a worker has failed, only closing brings out its error.
        outlet.close(self.front.clock.now()).and(read)?;
        self.failure
            .map_or(Ok(()), |error| Err(io::Error::other(error)))
    }

    fn read(&mut self, outlet: &mut impl Outlet, stop: &AtomicBool) -> io::Result<()> {
        let mut last_tick = Instant::now();
        let mut stopped: Option<(Instant, Duration)> = None;
        loop {
            if stop.load(Ordering::Relaxed) {
                let (when, timestamp) = *stopped.get_or_insert_with(|| {
                    (
                        Instant::now(),
                        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
                    )
                });
                let caught_up = Duration::from_nanos(self.front.time) > timestamp;
                if !self.is_live() || caught_up || when.elapsed() > LONGEST_DRAIN {
                    return Ok(());
                }
            }
            let mut idle = false;
            match self.source.next_batch() {
                Event::Frames(batch) => self.front.decode(batch, outlet)?,
                Event::Idle { .. } if stopped.is_some() => return Ok(()),
                Event::Idle { now } => {
                    idle = true;
                    if let Some(time) = now {
                        self.front.clock.advance(time);
                        self.front.time = time;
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
                    self.front.decoder.expire(self.front.time);
                }
                outlet.tick(self.front.clock.now())?;
                self.publish();
                last_tick = Instant::now();
            }
        }
    }

    fn publish(&mut self) {
        let kernel_drops = self.source.dropped_packets();
        let front = &mut self.front;
        let counters = front.decoder.counters();
        let counts = counts_between(&front.published, counters);
        front.published = counters.clone();
        let mut totals = self.stats.lock();
        totals.packets = front.packets;
        totals.capture_bytes = front.bytes;
        totals.kernel_drops = kernel_drops;
        totals.queue_drops = front.queue_drops;
        totals.cut_packets = counters.snapped_frames;
        totals.counts += counts;
    }
}

impl Front {
    fn decode(&mut self, batch: Batch, outlet: &mut impl Outlet) -> io::Result<()> {
        self.arena.reset();
        let mut packets = smallvec::SmallVec::<[_; BATCH]>::new();
        let mut frames = batch.frames();
        while frames.len() > 0 {
            packets.clear();
            for frame in frames.by_ref().take(BATCH) {
                self.packets += 1;
                self.bytes += frame.data.len() as u64;
                self.time = frame.time;
                let now = self.clock.advance(frame.time);
                let packet = self.decoder.decode(frame, &self.arena);
                while let Some(headers) = self.decoder.envelopes.pop() {
                    // Just one of a frame's arrivals stands for it, should that be dropped.
                    let is_last = packet.is_none() && self.decoder.envelopes.is_empty();
                    packets.push(Arrival {
                        headers,
                        payload: &[][..],
                        now,
                        frame_len: if is_last { frame.data.len() as u32 } else { 0 },
                    });
                }
                if let Some(packet) = packet {
                    packets.push(Arrival {
                        headers: packet.headers,
                        payload: packet.payload,
                        now,
                        frame_len: frame.data.len() as u32,
                    });
                }
            }
            for batch in packets.chunks(BATCH) {
                let dropped = outlet.accept(batch)?;
                self.packets -= dropped.packets;
                self.bytes -= dropped.bytes;
                self.queue_drops += dropped.packets;
            }
        }
        Ok(())
    }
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
