//! The loop that joins the stages: frames in, alerts and counts out.
//!
//! The calling thread reads and decodes (`intake`). It then either does the rest itself (`worker`),
//! or shares the packets out among threads that each own their flows (`dispatch`). Where there are
//! several interfaces or rings, a thread for each does the same, and the workers `merge` what comes.
//!
//! Workers take their rules from the `shelf`, and keep a `generation` for each set that flows use.

mod alert;
mod census;
mod dispatch;
mod generation;
mod inspector;
mod intake;
mod merge;
mod outbox;
mod parcel;
mod pipeline;
mod pulse;
mod rules;
mod sequels;
mod shelf;
mod signatures;
mod spool;
mod stats;
#[cfg(test)]
mod tests;
mod worker;

use std::io;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{Builder, ScopedJoinHandle};

use crate::capture::Source;
use crate::cpu_cache::Upcoming;
use crate::decode::{self, Decoder, Headers, Packet};
pub use crate::flow::{Counter, Counts, Limits, Reason, Shard};
pub use alert::{Alert, AlertSink, Cause, Transport};
use intake::Intake;
use pulse::Rounds;
pub use rules::Rules;
pub use shelf::Shelf;
pub use stats::{Snapshot, Stats};
use worker::Worker;

#[derive(Clone, Debug)]
pub struct Settings {
    /// With 1, the calling thread does all packet work.
    pub workers: usize,
    /// For the whole sensor: each worker gets its share of the memory and of the flows.
    pub limits: Limits,
    pub decode: decode::Settings,
    /// Whether packets that differ only in their VLAN tags belong to different flows.
    pub vlan_in_key: bool,
    /// The most bytes of packets that wait for one worker.
    pub queue_memory: usize,
    /// The part of all flows that is this sensor's.
    pub shard: Option<Shard>,
}

impl Settings {
    /// A file can wait, so its queues need only even out the workers' shares. Longer ones are slower.
    pub const QUEUE_MEMORY_FOR_FILES: usize = 8 << 20;
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            workers: 1,
            limits: Limits::default(),
            decode: decode::Settings::default(),
            vlan_in_key: false,
            queue_memory: 16 << 20,
            shard: None,
        }
    }
}

/// Inspects the sources until they end or `stop` is set, then flushes every flow. Several sources are
/// the rings of one or more interfaces.
///
/// Fails with the sink's error, if a thread cannot be started, or in the end with a source's first
/// failure. A caller that shows notices and failures as they come wraps the sources.
pub fn run(
    sources: Vec<&mut dyn Source>,
    shelf: &Shelf,
    settings: &Settings,
    sink: &dyn AlertSink,
    stats: &Stats,
    stop: &AtomicBool,
) -> io::Result<()> {
    let decoder = Decoder::new(&settings.decode);
    let mut intakes: Vec<_> = sources
        .into_iter()
        .map(|source| Intake::new(source, decoder.twin(), settings.shard, shelf, stats))
        .collect();
    // The last to let go of the fragments counts them.
    drop(decoder);
    let rounds = Rounds::new(stats, settings.workers);
    let worker = || rounds.join(Worker::new(shelf, settings, sink, stats));
    if settings.workers <= 1
        && intakes.len() == 1
        && let Some(intake) = intakes.pop()
    {
        return intake.run(worker(), stop);
    }
    let live = intakes.iter().any(Intake::is_live);
    let (dispatchers, inlets) = dispatch::connect(intakes.len(), settings, live);
    std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for (number, inlets) in inlets.into_iter().enumerate() {
            let thread = Builder::new().name(format!("worker-{number}"));
            threads.push(thread.spawn_scoped(scope, || merge::work(worker(), inlets))?);
        }
        let mut readers = intakes.into_iter().zip(dispatchers);
        let (own, mut started) = (readers.next(), Ok(()));
        for (number, (intake, dispatcher)) in readers.enumerate() {
            let thread = Builder::new().name(format!("ring-{}", number + 1));
            match thread.spawn_scoped(scope, || intake.run(dispatcher, stop)) {
                Ok(thread) => threads.push(thread),
                Err(error) => {
                    stop.store(true, Ordering::Relaxed);
                    started = Err(error);
                }
            }
        }
        let read = own.map_or(Ok(()), |(intake, dispatcher)| intake.run(dispatcher, stop));
        // A worker's error comes first, since it is why the readers stopped.
        let join =
            |thread: ScopedJoinHandle<_>| thread.join().unwrap_or_else(|it| resume_unwind(it));
        let results = threads.into_iter().map(join).chain([started, read]);
        results.fold(Ok(()), io::Result::and)
    })
}

/// A decoded packet on its way to a worker.
#[derive(Clone, Copy)]
struct Arrival<P> {
    headers: Headers,
    payload: P,
    /// On the `Clock`, which sees every packet and so does not depend on the number of workers.
    now: u64,
    frame_len: u32,
}

impl<'a> Arrival<&'a [u8]> {
    #[inline(always)]
    fn of(packet: Packet<'a>, now: u64, frame_len: u32) -> Self {
        Self {
            headers: packet.headers,
            payload: packet.payload,
            now,
            frame_len,
        }
    }
}

/// How far a source has been read.
#[derive(Clone, Copy, Default)]
struct Moment {
    /// On the `Clock`.
    now: u64,
    /// As a timestamp.
    time: u64,
}

/// Packets that found no room.
#[derive(Clone, Copy, Default)]
struct Dropped {
    packets: u64,
    bytes: u64,
}

/// At most `BATCH` packets. They are decoded as they are handed out, so that each field goes from the
/// frame straight to where it is kept.
trait Packets<'a> {
    /// Returns what is still to be prefetched.
    fn hand_out(self, take: impl FnMut(Arrival<&'a [u8]>)) -> Upcoming<'a>;
}

impl<'a, I: Iterator<Item = Arrival<&'a [u8]>>> Packets<'a> for I {
    #[inline(always)]
    fn hand_out(self, take: impl FnMut(Arrival<&'a [u8]>)) -> Upcoming<'a> {
        self.for_each(take);
        Upcoming::default()
    }
}

/// Where the intake sends packets.
trait Outlet {
    fn accept<'a>(&mut self, packets: impl Packets<'a>) -> io::Result<Dropped>;

    /// Applies the timeouts, and passes on whatever is waiting.
    fn tick(&mut self, moment: Moment) -> io::Result<()>;

    /// Ends every flow.
    fn close(self, moment: Moment) -> io::Result<()>;
}
