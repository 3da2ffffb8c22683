//! Counts that the sensor's threads publish and anyone may read.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::engine::Tally;
use crate::flow::Counts;

/// Alerts of severity 1, 2 and 3, and of all lower ones.
pub type BySeverity = [u64; 4];

/// Totals since the start, except where a field says "now".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    pub packets: u64,
    pub capture_bytes: u64,
    /// Packets that the kernel or the interface lost. They are not among `packets`.
    pub kernel_drops: u64,
    /// Packets that found their worker's queue full. They are not among `packets`.
    pub queue_drops: u64,
    /// Packets cut short by a snap length.
    pub cut_packets: u64,
    pub alerts: BySeverity,
    /// TCP connections followed now.
    pub flows: u64,
    /// Bytes that they take now.
    pub flow_memory: u64,
    /// Bytes held out of order now.
    pub reorder_memory: u64,
    /// Those that new flows get now, and their TCAM entries.
    pub rules: u64,
    pub entries: u64,
    /// Earlier sets of rules that are kept now, for the flows that began on them.
    pub old_rule_sets: u64,
    /// Interfaces that are listened on, and those of them that are down or gone now.
    pub interfaces: u64,
    pub interfaces_down: u64,
    /// Rises many times a second, with or without traffic, unless a reader or a worker is stuck.
    pub ticks: u64,
    /// Payload by what became of it, and events by `Counter`.
    pub counts: Counts,
    pub tally: Tally,
}

impl Snapshot {
    pub fn all_alerts(&self) -> u64 {
        self.alerts.iter().sum()
    }

    pub fn dropped_packets(&self) -> u64 {
        self.kernel_drops + self.queue_drops
    }

    pub(super) fn add_tally(&mut self, more: Tally) {
        // Spelled out, so that a new field cannot be forgotten.
        let Tally {
            strides,
            confirmations,
            undecided_window,
            undecided_limit,
            device,
        } = more;
        for (total, lookups) in self.tally.strides.iter_mut().zip(strides) {
            *total += lookups;
        }
        self.tally.confirmations += confirmations;
        self.tally.undecided_window += undecided_window;
        self.tally.undecided_limit += undecided_limit;
        self.tally.device += device;
    }
}

/// Each thread counts on its own and adds its counts here at least every 100 ms.
#[derive(Debug, Default)]
pub struct Stats(Mutex<Snapshot>);

impl Stats {
    pub fn snapshot(&self) -> Snapshot {
        *self.lock()
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Snapshot> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
