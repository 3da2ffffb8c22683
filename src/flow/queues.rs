//! Flows in the order in which they time out or are evicted: a queue for each stage.
//!
//! A flow that moves is only added at the back, and its old entry is left to go stale. Unlinking it
//! from a list would wait on memory three times, which with many flows is most of a packet's time.

use std::collections::VecDeque;
use std::time::Duration;

use super::Limits;
use crate::cpu_cache::prefetch;

/// How far a flow has come, from the first to be evicted to the last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Finished from both sides.
    Closed,
    /// No payload yet.
    #[default]
    HalfOpen,
    /// Reset, or finished from the only side seen. One forged packet can do that.
    Closing,
    Open,
    /// Through its handshake with no payload yet, and among those that the table guards against floods.
    Greeted,
    /// Open, and guarded.
    Guarded,
}

impl Stage {
    pub const ALL: [Self; 6] = [
        Self::Closed,
        Self::HalfOpen,
        Self::Closing,
        Self::Open,
        Self::Greeted,
        Self::Guarded,
    ];

    #[inline]
    pub fn is_guarded(self) -> bool {
        self >= Self::Greeted
    }

    #[inline]
    pub fn timeout(self, limits: &Limits) -> Duration {
        match self {
            Self::Closed | Self::Closing => limits.closed_timeout,
            Self::HalfOpen | Self::Greeted => limits.half_open_timeout,
            Self::Open | Self::Guarded => limits.timeout,
        }
    }
}

/// Whether two deadlines lie in the same 2^29 ns, about half a second. A flow keeps its place while
/// they do, which spares most packets the cache misses, so the queues are in order to within that.
#[inline]
pub fn same_tick(one: u64, other: u64) -> bool {
    (one ^ other) >> 29 == 0
}

/// Stale entries may outnumber the flows by this many before they are swept out.
const SLACK: usize = 4096;
const NO_SERIAL: u32 = 0;

#[derive(Clone, Copy)]
struct Entry {
    place: u32,
    serial: u32,
}

#[derive(Default)]
pub struct Queues {
    entries: [VecDeque<Entry>; Stage::ALL.len()],
    /// By place in the table: the serial of its one entry that is not stale.
    serials: Vec<u32>,
    last_serial: u32,
    flows: usize,
    stale: usize,
}

impl Queues {
    pub const BYTES_PER_FLOW: usize = 2 * size_of::<Entry>() + size_of::<u32>();

    pub fn front(&mut self, stage: Stage) -> Option<u32> {
        let entries = &mut self.entries[stage as usize];
        loop {
            let entry = entries.front()?;
            if self.serials[entry.place as usize] == entry.serial {
                return Some(entry.place);
            }
            entries.pop_front();
            self.stale -= 1;
        }
    }

    /// The flow, if any, whose entry is so far behind the front. For prefetching.
    #[inline]
    pub fn peek(&self, stage: Stage, distance: usize) -> Option<u32> {
        let entries = &self.entries[stage as usize];
        if let Some(later) = entries.get(2 * distance) {
            prefetch(&self.serials[later.place as usize]);
        }
        let entry = entries.get(distance)?;
        (self.serials[entry.place as usize] == entry.serial).then_some(entry.place)
    }

    /// For a flow that may be about to move.
    #[inline]
    pub fn prefetch(&self, place: u32) {
        prefetch(&self.serials[place as usize]);
    }

    /// Adds a flow that is in no queue.
    pub fn push(&mut self, place: u32, stage: Stage) {
        if self.serials.len() <= place as usize {
            self.serials.resize(place as usize + 1, NO_SERIAL);
        }
        self.flows += 1;
        self.append(place, stage);
    }

    /// Moves a flow that is in some queue to the back of `stage`'s.
    #[inline]
    pub fn requeue(&mut self, place: u32, stage: Stage) {
        self.stale += 1;
        self.append(place, stage);
    }

    pub fn remove(&mut self, place: u32) {
        self.serials[place as usize] = NO_SERIAL;
        self.flows -= 1;
        self.stale += 1;
    }

    /// Every flow, from the first to be evicted to the last.
    pub fn into_places(mut self) -> Vec<u32> {
        self.compact();
        self.entries.iter().flatten().map(|it| it.place).collect()
    }

    fn append(&mut self, place: u32, stage: Stage) {
        self.last_serial += 1;
        let serial = self.last_serial;
        self.serials[place as usize] = serial;
        self.entries[stage as usize].push_back(Entry { place, serial });
        if self.stale > self.flows + SLACK || serial == u32::MAX {
            self.compact();
        }
    }

    #[cold]
    fn compact(&mut self) {
        for entries in &mut self.entries {
            // Without a branch, so that the loads overlap.
            let (all, mut kept) = (entries.make_contiguous(), 0);
            for at in 0..all.len() {
                let entry = all[at];
                all[kept] = entry;
                kept += usize::from(self.serials[entry.place as usize] == entry.serial);
            }
            entries.truncate(kept);
            entries.shrink_to(2 * kept + SLACK);
        }
        self.stale = 0;
        if self.last_serial == u32::MAX {
            self.last_serial = NO_SERIAL;
            for entry in self.entries.iter_mut().flatten() {
                self.last_serial += 1;
                entry.serial = self.last_serial;
                self.serials[entry.place as usize] = entry.serial;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agree_with_a_list_through_compaction_and_the_last_serial() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut queues = Queues {
            last_serial: u32::MAX - 20_000,
            ..Queues::default()
        };
        let mut list: Vec<(u32, Stage)> = Vec::new();
        for step in 0..60_000 {
            let (place, stage) = (rng.u32(..50), Stage::ALL[rng.usize(..4)]);
            let known = list.iter().position(|it| it.0 == place);
            match known.map(|at| list.remove(at)) {
                Some(_) if rng.bool() => {
                    queues.remove(place);
                    continue;
                }
                Some(_) => queues.requeue(place, stage),
                None => queues.push(place, stage),
            }
            list.push((place, stage));
            let entries: usize = queues.entries.iter().map(VecDeque::len).sum();
            assert!(entries <= 2 * list.len() + SLACK);
            // A look at the front clears it of stale entries, so they are also left to build up.
            if step % 20_000 > 12_000 {
                let first = list.iter().find(|it| it.1 == stage);
                assert_eq!(queues.front(stage), first.map(|it| it.0));
            }
        }
        assert!(queues.last_serial < 60_000);
    }
}
