//! A worker's loop: takes parcels from its sources, and puts their packets back in the order of time.
//!
//! The kernel picks a ring by the outer headers, so a flow's fragments, or its two directions through
//! a tunnel, may lie in different rings. So do the two sides of a tap. A packet is therefore
//! inspected only once every other ring has been read as far as its timestamp.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crossbeam::channel::{Receiver, Sender};

use super::intake::TICK;
use super::parcel::Parcel;
use super::{Arrival, Moment, Outlet, Packets};
use crate::capture::BATCH;
use crate::cpu_cache::Upcoming;
use crate::flow::Clock;

/// The end of one source's queue.
pub struct Inlet {
    parcels: Receiver<Parcel>,
    returns: Sender<Parcel>,
    parcel: Parcel,
    /// How many of its packets are done with.
    taken: usize,
    _life: Arc<()>,
}

impl Inlet {
    pub fn new(parcels: Receiver<Parcel>, returns: Sender<Parcel>, life: Arc<()>) -> Self {
        Self {
            parcels,
            returns,
            parcel: Parcel::default(),
            taken: 0,
            _life: life,
        }
    }

    /// Waits for the next parcel. False if the source has ended.
    fn refill(&mut self) -> bool {
        let Ok(next) = self.parcels.recv() else {
            return false;
        };
        let mut emptied = std::mem::replace(&mut self.parcel, next);
        emptied.clear();
        // If the dispatcher has gone, the parcel is simply freed.
        let _ = self.returns.try_send(emptied);
        self.taken = 0;
        true
    }

    /// Nothing earlier will come from here. An inlet that has a packet for that time goes first.
    fn next_time(&self) -> (u64, bool) {
        let packet = self.parcel.packets.get(self.taken);
        packet.map_or((self.parcel.until.time, true), |it| {
            (it.headers.time, false)
        })
    }
}

/// Runs until all sources have ended.
pub fn work(mut worker: impl Outlet, mut inlets: Vec<Inlet>) -> io::Result<()> {
    let last = match &mut inlets[..] {
        [inlet] => follow(&mut worker, inlet)?,
        _ => merge(&mut worker, inlets)?,
    };
    worker.close(last)
}

fn follow(worker: &mut impl Outlet, inlet: &mut Inlet) -> io::Result<Moment> {
    let mut last_tick = Instant::now();
    while inlet.refill() {
        let parcel = &inlet.parcel;
        for first in (0..parcel.packets.len()).step_by(BATCH) {
            worker.accept(Unpacking { parcel, first })?;
        }
        if inlet.parcels.is_empty() || last_tick.elapsed() >= TICK {
            worker.tick(parcel.until)?;
            last_tick = Instant::now();
        }
    }
    Ok(inlet.parcel.until)
}

/// A batch out of a parcel.
struct Unpacking<'a> {
    parcel: &'a Parcel,
    first: usize,
}

impl<'a> Packets<'a> for Unpacking<'a> {
    #[inline(always)]
    fn hand_out(self, mut take: impl FnMut(Arrival<&'a [u8]>)) -> Upcoming<'a> {
        let (packets, bytes) = (&self.parcel.packets, self.parcel.payloads.bytes());
        let start = |batch: usize| {
            let packet = packets.get(self.first + batch * BATCH);
            packet.map_or(bytes.len(), |it| it.payload.start as usize)
        };
        let mut upcoming = Upcoming::new(&bytes[start(1)..start(2)]);
        if self.first == 0 {
            Upcoming::new(&bytes[..start(1)]).prefetch_rest();
        }
        for index in self.first..packets.len().min(self.first + BATCH) {
            upcoming.prefetch_some();
            take(self.parcel.packet(index));
        }
        upcoming
    }
}

fn merge(worker: &mut impl Outlet, mut inlets: Vec<Inlet>) -> io::Result<Moment> {
    // Each source's own clock has its own start.
    let (mut clock, mut moment) = (Clock::default(), Moment::default());
    let (mut batch, mut last_tick) = (Vec::with_capacity(BATCH), Instant::now());
    loop {
        // After the system's clock has been set back, the others would never catch up with these.
        let horizon = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + Duration::from_secs(1);
        let horizon = horizon.as_nanos() as u64;
        let exhausted = loop {
            let times = inlets.iter().map(Inlet::next_time).enumerate();
            let Some((at, (time, is_empty))) = times.min_by_key(|&(_, it)| (it.0 <= horizon, it))
            else {
                return Ok(moment);
            };
            // Only an inlet that has had nothing yet is at zero.
            if time > 0 {
                moment = Moment {
                    now: clock.advance(time),
                    time,
                };
            }
            if is_empty || batch.len() == BATCH {
                break is_empty.then_some(at);
            }
            batch.push((at, inlets[at].taken, moment.now));
            inlets[at].taken += 1;
        };
        worker.accept(batch.drain(..).map(|(at, index, now)| Arrival {
            now,
            ..inlets[at].parcel.packet(index)
        }))?;
        let must_wait = exhausted.is_some_and(|at| inlets[at].parcels.is_empty());
        if must_wait || last_tick.elapsed() >= TICK {
            worker.tick(moment)?;
            last_tick = Instant::now();
        }
        if let Some(at) = exhausted
            && !inlets[at].refill()
        {
            inlets.remove(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use crossbeam::channel::bounded;

    use super::*;
    use crate::decode::Headers;
    use crate::sensor::Dropped;

    impl Outlet for &mut Vec<u64> {
        fn accept<'a>(&mut self, packets: impl Packets<'a>) -> io::Result<Dropped> {
            packets.hand_out(|packet| {
                assert_eq!(packet.payload, packet.headers.time.to_le_bytes());
                self.push(packet.headers.time);
            });
            Ok(Dropped::default())
        }

        fn tick(&mut self, _: Moment) -> io::Result<()> {
            Ok(())
        }

        fn close(self, _: Moment) -> io::Result<()> {
            Ok(())
        }
    }

    /// The order in which a worker gets packets that threads send it in parcels of random sizes.
    fn merged(rings: Vec<Vec<u64>>, seed: u64) -> Vec<u64> {
        let mut order = Vec::new();
        std::thread::scope(|scope| {
            let inlets = rings.into_iter().zip(seed..).map(|(times, seed)| {
                let (queue, parcels) = bounded(1);
                scope.spawn(move || {
                    let (mut rng, mut parcel) = (fastrand::Rng::with_seed(seed), Parcel::default());
                    for time in times {
                        if rng.usize(..50) == 0 {
                            parcel.seal(Moment { now: 0, time });
                            queue.send(std::mem::take(&mut parcel)).unwrap();
                        }
                        parcel.push(Arrival {
                            headers: Headers {
                                time,
                                ..Headers::default()
                            },
                            payload: &time.to_le_bytes(),
                            now: 0,
                            frame_len: 1,
                        });
                    }
                    parcel.seal(Moment::default());
                    queue.send(parcel).unwrap();
                });
                Inlet::new(parcels, bounded(1).0, Arc::default())
            });
            work(&mut order, inlets.collect()).unwrap();
        });
        order
    }

    #[test]
    fn packets_come_in_the_order_of_time_however_the_rings_share_them() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut rings = vec![Vec::new(); rng.usize(1..6)];
            for time in 1..=3000 {
                let ring = rng.usize(..rings.len()).min(rng.usize(..rings.len()));
                rings[ring].push(time);
            }
            assert!(merged(rings, seed).into_iter().eq(1..=3000));
        }
    }

    #[test]
    fn packets_from_before_the_clock_was_set_back_do_not_wait() {
        let future = u64::MAX / 2;
        assert_eq!(
            merged(vec![vec![future, 6], vec![5, 7]], 0),
            [future, 5, 6, 7]
        );
    }
}
