//! Makes `Snapshot::ticks` rise only while every thread gets on with its work.
//!
//! A worker ticks only when it has word from every source, so the workers speak for those too.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{Dropped, Moment, Outlet, Packets, Stats};

/// A round is over when each worker has ticked in it.
pub struct Rounds<'a> {
    stats: &'a Stats,
    workers: usize,
    /// Changed only under the lock of `stats`.
    ticked: AtomicUsize,
}

impl<'a> Rounds<'a> {
    pub fn new(stats: &'a Stats, workers: usize) -> Self {
        Self {
            stats,
            workers: workers.max(1),
            ticked: AtomicUsize::new(0),
        }
    }

    pub fn join<W>(&'a self, worker: W) -> Pulsing<'a, W> {
        Pulsing {
            worker,
            rounds: self,
            last_round: None,
        }
    }
}

pub struct Pulsing<'a, W> {
    worker: W,
    rounds: &'a Rounds<'a>,
    last_round: Option<u64>,
}

impl<W: Outlet> Outlet for Pulsing<'_, W> {
    #[inline(always)]
    fn accept<'a>(&mut self, packets: impl Packets<'a>) -> io::Result<Dropped> {
        self.worker.accept(packets)
    }

    fn tick(&mut self, moment: Moment) -> io::Result<()> {
        self.worker.tick(moment)?;
        let (rounds, mut totals) = (self.rounds, self.rounds.stats.lock());
        if self.last_round.replace(totals.ticks) != Some(totals.ticks)
            && rounds.ticked.fetch_add(1, Ordering::Relaxed) + 1 == rounds.workers
        {
            rounds.ticked.store(0, Ordering::Relaxed);
            totals.ticks += 1;
        }
        Ok(())
    }

    fn close(self, moment: Moment) -> io::Result<()> {
        self.worker.close(moment)
    }
}
