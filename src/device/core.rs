//! The core's protocol. Every request is a word that the host advances and the core echoes.

use std::time::Duration;

use super::bus::Bus;
use super::registers::{self as at, Event, RING_SLOTS};
use super::{Counts, Fault, Geometry};
use crate::image::Row;

/// The core's counters have 32 bits, and are read often enough that they cannot wrap unseen.
const TRIPS_BETWEEN_COUNTS: u32 = 16;

pub struct Core {
    bus: Box<dyn Bus>,
    geometry: Geometry,
    timeout: Duration,
    /// `None` at first and after a fault: only a reset tells where the core stands.
    cursors: Option<Cursors>,
    /// Counts the losses of `cursors`. Tables that were verified before one may be gone.
    pub epoch: u64,
    pub banks_in_use: [bool; 2],
    counts: Counts,
    strides: [u64; 7],
    uncounted_trips: u32,
}

/// The core's words that only ever advance, as the driver last knew them.
#[derive(Clone, Copy)]
struct Cursors {
    jobs: u32,
    events: u32,
    events_lost: u32,
    table_ticket: u32,
    counters: [u32; 8],
}

/// What one round trip gave.
pub struct Answer {
    /// The ring slot of the first job.
    pub first_slot: u8,
    pub events: Vec<Event>,
    /// Whether the events stop short, because the queue was full.
    pub is_cut: bool,
}

impl Core {
    pub fn new(bus: Box<dyn Bus>, geometry: Geometry, timeout: Duration) -> Self {
        Self {
            bus,
            geometry,
            timeout,
            cursors: None,
            epoch: 0,
            banks_in_use: [false; 2],
            counts: Counts::default(),
            strides: [0; 7],
            uncounted_trips: 0,
        }
    }

    pub fn note(&mut self, fault: Fault) {
        self.counts.faults[fault as usize] += 1;
        if matches!(fault, Fault::Timeout | Fault::BadAnswer) {
            (self.cursors, self.epoch) = (None, self.epoch + 1);
        }
    }

    pub fn take_counts(&mut self) -> (Counts, [u64; 7]) {
        if self.uncounted_trips > 0 {
            self.count();
        }
        (
            std::mem::take(&mut self.counts),
            std::mem::take(&mut self.strides),
        )
    }

    pub fn write_row(&mut self, bank: u8, index: usize, row: &Row) -> Result<(), Fault> {
        self.bus.write(at::ROW_IN, &at::row_words(row));
        self.command(at::table_command(true, bank, index))
    }

    pub fn verify_row(&mut self, bank: u8, index: usize, row: &Row) -> Result<(), Fault> {
        self.command(at::table_command(false, bank, index))?;
        let is_intact = self.bus.words(at::ROW_OUT) == at::row_words(row);
        is_intact.then_some(()).ok_or(Fault::TableMismatch)
    }

    /// One round trip. The descriptors fit the ring, and the payloads the buffer.
    pub fn run(&mut self, descriptors: &[[u32; 2]], payloads: &[u32]) -> Result<Answer, Fault> {
        let before = self.cursors()?;
        self.bus.write(at::BUFFER, payloads);
        for (job, descriptor) in descriptors.iter().enumerate() {
            let slot = (before.jobs as usize % RING_SLOTS + job) % RING_SLOTS;
            self.bus.write(at::RING + 8 * slot as u32, descriptor);
        }
        let jobs = before.jobs.wrapping_add(descriptors.len() as u32);
        self.counts.round_trips += 1;
        self.request(at::JOBS_POSTED, at::JOBS_DONE, jobs)?;

        let [events, events_lost] = self.bus.words(at::EVENTS_WRITTEN);
        let count = events.wrapping_sub(before.events) as usize;
        let capacity = self.geometry.events();
        if count > capacity {
            return Err(Fault::BadAnswer);
        }
        let (first, mut words) = (before.events as usize % capacity, vec![0; 2 * count]);
        let (until_end, wrapped) = words.split_at_mut(2 * count.min(capacity - first));
        self.bus.read(at::EVENT_QUEUE + 8 * first as u32, until_end);
        self.bus.read(at::EVENT_QUEUE, wrapped);
        self.bus.write(at::EVENTS_TAKEN, &[events]);
        self.cursors = Some(Cursors {
            jobs,
            events,
            events_lost,
            ..before
        });
        self.uncounted_trips += 1;
        if self.uncounted_trips == TRIPS_BETWEEN_COUNTS {
            self.count();
        }
        let events = words.chunks(2).map(|pair| Event::of(pair[0], pair[1]));
        Ok(Answer {
            first_slot: before.jobs as u8,
            events: events.collect(),
            is_cut: events_lost != before.events_lost,
        })
    }

    fn command(&mut self, command: u32) -> Result<(), Fault> {
        let before = self.cursors()?;
        let table_ticket = before.table_ticket.wrapping_add(1);
        self.cursors = Some(Cursors {
            table_ticket,
            ..before
        });
        self.bus.write(at::TABLE_COMMAND, &[command]);
        self.request(at::TABLE_TICKET, at::TABLE_DONE, table_ticket)
    }

    /// Resets the core if need be, which abandons its jobs and events but not its tables.
    fn cursors(&mut self) -> Result<Cursors, Fault> {
        if let Some(cursors) = self.cursors {
            return Ok(cursors);
        }
        let [done] = self.bus.words(at::RESET_DONE);
        self.request(at::RESET_TICKET, at::RESET_DONE, done.wrapping_add(1))?;
        let [jobs, events, events_lost, table_ticket] = self.bus.words(at::JOBS_DONE);
        Ok(*self.cursors.insert(Cursors {
            jobs,
            events,
            events_lost,
            table_ticket,
            counters: self.bus.words(at::COUNTERS),
        }))
    }

    fn request(&mut self, address: u32, echo: u32, word: u32) -> Result<(), Fault> {
        self.bus.write(address, &[word]);
        let mut waited = Duration::ZERO;
        while self.bus.words(echo) != [word] {
            if waited >= self.timeout {
                return Err(Fault::Timeout);
            }
            waited += self.bus.pause(waited);
        }
        Ok(())
    }

    fn count(&mut self) {
        self.uncounted_trips = 0;
        let Some(Cursors { counters, .. }) = &mut self.cursors else {
            return;
        };
        let read: [u32; 8] = self.bus.words(at::COUNTERS);
        // A dead card reads as all ones. A live counter at that value is caught up with next time.
        if read.contains(&u32::MAX) {
            return;
        }
        let before = std::mem::replace(counters, read);
        let [cycles, strides @ ..]: [u64; 8] =
            std::array::from_fn(|at| counters[at].wrapping_sub(before[at]).into());
        self.counts.busy_cycles += cycles;
        for (total, lookups) in self.strides.iter_mut().zip(strides) {
            *total += lookups;
            self.counts.lookups += lookups;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Dead;

    impl Bus for Dead {
        fn read(&mut self, _: u32, words: &mut [u32]) {
            words.fill(u32::MAX);
        }

        fn write(&mut self, _: u32, _: &[u32]) {}

        fn pause(&mut self, _: Duration) -> Duration {
            Duration::from_secs(1)
        }
    }

    #[test]
    fn a_dead_cards_counters_are_discarded() {
        let request: crate::device::Request = crate::device::testing::SMALL.parse().unwrap();
        let mut core = Core::new(Box::new(Dead), request.geometry(0), Duration::ZERO);
        core.cursors = Some(Cursors {
            jobs: 0,
            events: 0,
            events_lost: 0,
            table_ticket: 0,
            counters: [5; 8],
        });
        core.uncounted_trips = 1;
        let (counts, strides) = core.take_counts();
        assert_eq!((counts.busy_cycles, strides), (0, [0; 7]));
    }
}
