//! Shares packets out among worker threads, by a hash that is the same in both directions.

use std::io;
use std::ops::Range;
use std::thread::{Builder, Scope, ScopedJoinHandle};
use std::time::Instant;

use crossbeam::channel::{Receiver, Sender, TrySendError, bounded};

use super::intake::TICK;
use super::signatures::Signatures;
use super::worker::Worker;
use super::{Arrival, Dropped, Outlet, Packets, Settings};
use crate::capture::BATCH;
use crate::flow::{Key, KeyHasher};

/// A parcel is sent once it holds this much, so that threads seldom wake each other.
const PARCEL_BYTES: usize = 256 << 10;

/// Packets for one worker, with copies of their payloads.
#[derive(Default)]
struct Parcel {
    packets: Vec<Arrival<Range<usize>>>,
    bytes: Vec<u8>,
    /// The clock when it was sent. The worker has then been given all its earlier packets.
    now: u64,
}

impl Parcel {
    fn is_full(&self) -> bool {
        self.bytes.len() + size_of_val(self.packets.as_slice()) >= PARCEL_BYTES
    }

    fn push(&mut self, packet: &Arrival<&[u8]>) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(packet.payload);
        self.packets
            .push(packet.with_payload(start..self.bytes.len()));
    }
}

impl<P> Arrival<P> {
    fn with_payload<Q>(&self, payload: Q) -> Arrival<Q> {
        Arrival {
            headers: self.headers,
            payload,
            now: self.now,
            frame_len: self.frame_len,
        }
    }
}

/// The way to one worker.
struct Lane<'scope> {
    filling: Parcel,
    queue: Sender<Parcel>,
    emptied: Receiver<Parcel>,
    thread: ScopedJoinHandle<'scope, io::Result<()>>,
}

impl Lane<'_> {
    /// Sends the parcel being filled. Returns false, and keeps it, if it would have to `wait`.
    fn send(&mut self, now: u64, wait: bool) -> io::Result<bool> {
        self.filling.now = now;
        let parcel = std::mem::take(&mut self.filling);
        let sent = if wait {
            self.queue.send(parcel).map_err(TrySendError::from)
        } else {
            self.queue.try_send(parcel)
        };
        match sent {
            Ok(()) => {
                self.filling = self.emptied.try_recv().unwrap_or_default();
                Ok(true)
            }
            Err(TrySendError::Full(parcel)) => {
                self.filling = parcel;
                Ok(false)
            }
            Err(TrySendError::Disconnected(_)) => Err(io::Error::other("a worker has stopped")),
        }
    }
}

pub struct Dispatcher<'scope> {
    lanes: Vec<Lane<'scope>>,
    hasher: KeyHasher,
    vlan_in_key: bool,
    /// A file can wait for a worker. An interface cannot, and its other flows should not.
    live: bool,
}

impl<'scope> Dispatcher<'scope> {
    pub fn start<'a, S: Signatures>(
        scope: &'scope Scope<'scope, '_>,
        settings: &Settings,
        live: bool,
        worker: &'scope (impl Fn() -> Worker<'a, S> + Sync),
    ) -> io::Result<Self> {
        // The channels allocate their slots at once, so a huge setting must not reach them.
        let depth = (settings.queue_memory / PARCEL_BYTES).clamp(1, 1 << 16);
        let lanes = (0..settings.workers).map(|number| {
            let (queue, parcels) = bounded(depth);
            let (returns, emptied) = bounded(depth + 2);
            let thread = Builder::new()
                .name(format!("worker-{number}"))
                .spawn_scoped(scope, move || work(worker(), &parcels, &returns))?;
            Ok(Lane {
                filling: Parcel::default(),
                queue,
                emptied,
                thread,
            })
        });
        Ok(Self {
            lanes: lanes.collect::<io::Result<_>>()?,
            hasher: KeyHasher::random(),
            vlan_in_key: settings.vlan_in_key,
            live,
        })
    }
}

impl<'scope> Outlet for Dispatcher<'scope> {
    fn accept<'a>(&mut self, packets: impl Packets<'a>) -> io::Result<Dropped> {
        let mut dropped = Dropped::default();
        let (lanes, mut outcome) = (self.lanes.len() as u64, Ok(()));
        let mut upcoming = packets.hand_out(|packet| {
            let hash = self
                .hasher
                .hash(&Key::of(&packet.headers, self.vlan_in_key).0);
            let lane = &mut self.lanes[((u64::from(hash) * lanes) >> 32) as usize];
            if !lane.filling.is_full()
                || lane.send(packet.now, !self.live).unwrap_or_else(|e| {
                    outcome = Err(e);
                    false
                })
            {
                lane.filling.push(&packet);
            } else {
                dropped.packets += u64::from(packet.frame_len > 0);
                dropped.bytes += u64::from(packet.frame_len);
            }
        });
        upcoming.prefetch_rest();
        outcome.map(|()| dropped)
    }

    fn tick(&mut self, now: u64) -> io::Result<()> {
        for lane in &mut self.lanes {
            // A worker that is behind gains nothing from a small parcel, which would take the
            // room of a full one. A later tick sends it.
            if lane.queue.len() < 2 || lane.thread.is_finished() {
                lane.send(now, false)?;
            }
        }
        Ok(())
    }

    fn close(self, now: u64) -> io::Result<()> {
        let stop = |mut lane: Lane<'scope>| {
            // Only a worker that has failed refuses this, and joining it tells why.
            let _ = lane.send(now, true);
            lane.thread
        };
        let threads: Vec<_> = self.lanes.into_iter().map(stop).collect();
        let results: Vec<_> = threads
            .into_iter()
            .map(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
            .collect();
        results.into_iter().collect()
    }
}

fn work(
    mut worker: Worker<impl Signatures>,
    parcels: &Receiver<Parcel>,
    returns: &Sender<Parcel>,
) -> io::Result<()> {
    let (mut now, mut last_tick) = (0, Instant::now());
    for mut parcel in parcels {
        for batch in parcel.packets.chunks(BATCH) {
            let bytes = &parcel.bytes;
            worker.accept(
                batch
                    .iter()
                    .map(|it| it.with_payload(&bytes[it.payload.clone()])),
            )?;
        }
        now = parcel.now;
        if parcels.is_empty() || last_tick.elapsed() >= TICK {
            worker.tick(now)?;
            last_tick = Instant::now();
        }
        parcel.packets.clear();
        parcel.bytes.clear();
        // If the dispatcher has gone, the parcel is simply freed.
        let _ = returns.try_send(parcel);
    }
    worker.close(now)
}
