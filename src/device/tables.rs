//! A set of images in one of the core's two table banks, and what is done when the core fails.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Context;

use super::core::Core;
use super::{Batch, Device, Fault, Walk, lock};
use crate::image::{Flat, Image, Places, Row};

/// The rows that are loaded before the other table bank's traffic gets a turn: whole blocks.
const ROWS_AT_ONCE: usize = 64;
/// One row is read back in this many round trips, so that a table that decays is found.
const TRIPS_FOR_A_ROW: usize = 8;
const SHORTEST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(64);

type RowAccess = fn(&mut Core, u8, usize, &Row) -> Result<(), Fault>;

/// Holds its table bank until it is dropped.
pub struct Tables {
    device: Arc<Device>,
    bank: u8,
    flat: Flat,
    health: Mutex<Health>,
}

#[derive(Default)]
struct Health {
    /// The core's epoch in which the rows were last loaded and verified.
    loaded_in: Option<u64>,
    last_fault: Option<(Fault, Instant)>,
    /// How long the core is left alone after that.
    rest: Duration,
    trips: usize,
}

impl Health {
    /// A lone fault is mended at once. While they keep coming, each try waits twice as long.
    fn note(&mut self, fault: Fault) {
        let recurs = |(_, when): (_, Instant)| when.elapsed() < self.rest + LONGEST_REST;
        self.rest = match self.last_fault.is_some_and(recurs) {
            true => (2 * self.rest).clamp(SHORTEST_REST, LONGEST_REST),
            false => Duration::ZERO,
        };
        (self.loaded_in, self.last_fault) = (None, Some((fault, Instant::now())));
    }

    fn is_resting(&self) -> bool {
        self.last_fault
            .is_some_and(|(_, when)| when.elapsed() < self.rest)
    }
}

impl Tables {
    /// Loads the banks that fit into a free table bank, while the other goes on running. A fault
    /// is no error here: see `fault`.
    pub fn load(device: &Arc<Device>, images: &[&Image]) -> anyhow::Result<Arc<Self>> {
        let flat = Flat::new(images, device.geometry.room());
        let bank = lock(&device.core)
            .banks_in_use
            .iter_mut()
            .position(|in_use| !std::mem::replace(in_use, true))
            .context("both of the device's table banks are in use")?;
        let tables = Self {
            device: device.clone(),
            bank: bank as u8,
            flat,
            health: Mutex::default(),
        };
        tables.attempt(|_| Ok(()));
        Ok(Arc::new(tables))
    }

    pub fn device(&self) -> &Device {
        &self.device
    }

    pub fn places(&self, image: usize) -> &Places {
        &self.flat.places[image]
    }

    pub fn rows(&self) -> usize {
        self.flat.rows.len()
    }

    /// What keeps the tables out of use just now.
    pub fn fault(&self) -> Option<Fault> {
        let health = lock(&self.health);
        let fault = health.last_fault.filter(|_| health.loaded_in.is_none());
        fault.map(|(fault, _)| fault)
    }

    /// For each job, its walks through the pieces of its chain: fewer if it halts, or on a fault.
    pub fn run(&self, batch: &Batch) -> Vec<Vec<Walk>> {
        let walks = self.attempt(|health| {
            let (descriptors, payloads) = batch.encode(self.bank);
            self.with_core(|core| {
                // The other table bank may have met a fault since these rows were verified.
                if health.loaded_in != Some(core.epoch) {
                    return Ok(None);
                }
                let answer = core.run(&descriptors, &payloads)?;
                health.trips += 1;
                if health.trips.is_multiple_of(TRIPS_FOR_A_ROW) {
                    let row = health.trips / TRIPS_FOR_A_ROW % self.rows();
                    core.verify_row(self.bank, row, &self.flat.rows[row])?;
                }
                let walks = batch.decode(&answer)?;
                if answer.is_cut {
                    core.note(Fault::EventQueueFull);
                }
                Ok(Some(walks))
            })
        });
        walks.flatten().unwrap_or_else(|| batch.nothing())
    }

    /// Notes a fault before the lock is released, or the other table bank would use stale cursors.
    fn with_core<T>(&self, work: impl FnOnce(&mut Core) -> Result<T, Fault>) -> Result<T, Fault> {
        let mut core = lock(&self.device.core);
        work(&mut core).inspect_err(|&fault| core.note(fault))
    }

    /// Does `work` on sound tables, if they can be had.
    fn attempt<T>(&self, work: impl FnOnce(&mut Health) -> Result<T, Fault>) -> Option<T> {
        let mut health = lock(&self.health);
        if health.is_resting() {
            return None;
        }
        let outcome = self.restore(&mut health).and_then(|()| work(&mut health));
        outcome.inspect_err(|&fault| health.note(fault)).ok()
    }

    fn restore(&self, health: &mut Health) -> Result<(), Fault> {
        let epoch = Some(lock(&self.device.core).epoch);
        if health.loaded_in != epoch {
            // All are written before any is read, which shows rows that overwrite one another.
            self.for_each_row(Core::write_row)?;
            self.for_each_row(Core::verify_row)?;
            health.loaded_in = epoch;
        }
        Ok(())
    }

    fn for_each_row(&self, access: RowAccess) -> Result<(), Fault> {
        let firsts = (0..).step_by(ROWS_AT_ONCE);
        for (rows, first) in self.flat.rows.chunks(ROWS_AT_ONCE).zip(firsts) {
            let mut rows = rows.iter().zip(first..);
            self.with_core(|core| {
                rows.try_for_each(|(row, index)| access(core, self.bank, index, row))
            })?;
            std::thread::yield_now();
        }
        Ok(())
    }
}

impl Drop for Tables {
    fn drop(&mut self) {
        lock(&self.device.core).banks_in_use[usize::from(self.bank)] = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_core_that_keeps_failing_is_tried_ever_more_rarely() {
        let mut health = Health::default();
        let rests = [(); 9].map(|()| {
            health.note(Fault::Timeout);
            health.rest.as_secs()
        });
        assert_eq!(rests, [0, 1, 2, 4, 8, 16, 32, 64, 64]);
        assert!(health.is_resting());
    }
}
