//! Shares packets out among worker threads, by a hash that is the same in both directions.

use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use crossbeam::channel::{Receiver, Sender, bounded};

use super::merge::Inlet;
use super::parcel::{PARCEL_BYTES, Parcel};
use super::{Arrival, Dropped, Moment, Outlet, Packets, Settings};
use crate::capture::IDLE_TICK;
use crate::flow::{Key, KeyHasher};

/// A worker waits up to two idle ticks for word from a quiet ring, and its queue may fill meanwhile.
/// So a live packet waits for room until it is this old. Beyond that the worker is too slow, and
/// the other workers' flows should not suffer for it.
const LONGEST_DELAY: Duration = IDLE_TICK.saturating_mul(3);

/// The way from one source to one worker.
struct Lane {
    filling: Parcel,
    queue: Sender<Parcel>,
    emptied: Receiver<Parcel>,
    /// Lives as long as the worker reads the queue.
    inlet: Weak<()>,
}

impl Lane {
    /// Sends the parcel being filled. Keeps it, and returns false, if `patience` finds it no room.
    fn send(&mut self, until: Moment, patience: Duration) -> bool {
        self.filling.seal(until);
        let parcel = std::mem::take(&mut self.filling);
        let (sent, next) = match self.queue.send_timeout(parcel, patience) {
            Ok(()) => (
                true,
                self.emptied
                    .try_recv()
                    .unwrap_or_else(|_| Parcel::with_room()),
            ),
            Err(refused) => (false, refused.into_inner()),
        };
        self.filling = next;
        sent
    }
}

pub struct Dispatcher {
    lanes: Vec<Lane>,
    hasher: KeyHasher,
    vlan_in_key: bool,
    /// A file can wait for a worker as long as it takes.
    live: bool,
}

/// A dispatcher for each source, and for each worker an inlet from each source.
pub fn connect(
    sources: usize,
    settings: &Settings,
    live: bool,
) -> (Vec<Dispatcher>, Vec<Vec<Inlet>>) {
    // The channels allocate their slots at once, so a huge setting must not reach them.
    let depth = (settings.queue_memory / PARCEL_BYTES / sources.max(1)).clamp(1, 1 << 12);
    let hasher = KeyHasher::random();
    let mut inlets: Vec<_> = (0..settings.workers.max(1)).map(|_| Vec::new()).collect();
    let lane = |inlets: &mut Vec<Inlet>| {
        let ((queue, parcels), (returns, emptied)) = (bounded(depth), bounded(depth + 2));
        let life = Arc::new(());
        let inlet = Arc::downgrade(&life);
        inlets.push(Inlet::new(parcels, returns, life));
        Lane {
            filling: Parcel::with_room(),
            queue,
            emptied,
            inlet,
        }
    };
    let dispatcher = |_| Dispatcher {
        lanes: inlets.iter_mut().map(lane).collect(),
        hasher: hasher.clone(),
        vlan_in_key: settings.vlan_in_key,
        live,
    };
    ((0..sources).map(dispatcher).collect(), inlets)
}

impl Dispatcher {
    /// Sends a lane's full parcel, which a payload of that `length` and `moment` is to follow.
    #[cold]
    fn make_room(&mut self, lane: usize, length: usize, moment: Moment) -> bool {
        if !self.live {
            return self.lanes[lane].send(moment, Duration::MAX);
        }
        let deadline = SystemTime::UNIX_EPOCH + Duration::from_nanos(moment.time) + LONGEST_DELAY;
        let left = deadline.duration_since(SystemTime::now());
        let patience = left.unwrap_or_default().min(LONGEST_DELAY);
        if !self.lanes[lane].queue.is_full() || patience.is_zero() {
            return self.lanes[lane].send(moment, Duration::ZERO);
        }
        // That worker may be waiting for a ring that waits for a worker that waits for this one.
        self.flush(moment);
        self.lanes[lane].filling.has_room_for(length) || self.lanes[lane].send(moment, patience)
    }

    fn flush(&mut self, moment: Moment) {
        // A worker that is behind gains nothing from a small parcel, which would take the room of
        // a full one. A later tick sends it.
        for lane in self.lanes.iter_mut().filter(|lane| lane.queue.len() < 2) {
            lane.send(moment, Duration::ZERO);
        }
    }

    fn check(&self) -> io::Result<()> {
        match self.lanes.iter().any(|lane| lane.inlet.strong_count() == 0) {
            true => Err(io::Error::other("a worker has stopped")),
            false => Ok(()),
        }
    }
}

impl Outlet for Dispatcher {
    fn accept<'a>(&mut self, packets: impl Packets<'a>) -> io::Result<Dropped> {
        let mut dropped = Dropped::default();
        let mut upcoming = packets.hand_out(
            #[inline(always)]
            |packet: Arrival<&[u8]>| {
                let (key, _) = Key::of(&packet.headers, self.vlan_in_key);
                let hash = u64::from(self.hasher.hash(&key));
                let lane = ((hash * self.lanes.len() as u64) >> 32) as usize;
                let (now, time, length) = (packet.now, packet.headers.time, packet.payload.len());
                if self.lanes[lane].filling.has_room_for(length)
                    || self.make_room(lane, length, Moment { now, time })
                {
                    self.lanes[lane].filling.push(packet);
                } else {
                    dropped.packets += u64::from(packet.frame_len > 0);
                    dropped.bytes += u64::from(packet.frame_len);
                }
            },
        );
        upcoming.prefetch_rest();
        // A file's packets are only ever refused by a worker that has failed.
        if dropped.bytes > 0 && !self.live {
            self.check()?;
        }
        Ok(dropped)
    }

    fn tick(&mut self, moment: Moment) -> io::Result<()> {
        self.flush(moment);
        self.check()
    }

    /// A worker that has failed refuses its last parcel, and joining it tells why.
    fn close(mut self, moment: Moment) -> io::Result<()> {
        // Each lane is closed as soon as it can be, since other rings may be waiting on its worker.
        while !self.lanes.is_empty() {
            self.lanes.retain_mut(|lane| {
                lane.inlet.strong_count() > 0 && !lane.send(moment, Duration::from_millis(1))
            });
        }
        Ok(())
    }
}
