//! What the driver counts.

use std::ops::AddAssign;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Timeout,
    EventQueueFull,
    TableMismatch,
    BadAnswer,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Of the pieces in which the core walked some bank.
    pub bytes: u64,
    /// Of the pieces in which software walked some bank.
    pub fallback_bytes: u64,
    pub round_trips: u64,
    /// By the core's own counters.
    pub lookups: u64,
    pub busy_cycles: u64,
    /// By `Fault`.
    pub faults: [u64; Fault::ALL.len()],
}

impl Fault {
    pub const ALL: [Self; 4] = [
        Self::Timeout,
        Self::EventQueueFull,
        Self::TableMismatch,
        Self::BadAnswer,
    ];

    /// Its `reason` label.
    pub fn name(self) -> &'static str {
        match self {
            Self::Timeout => "timeout",
            Self::EventQueueFull => "event_queue_full",
            Self::TableMismatch => "table_mismatch",
            Self::BadAnswer => "bad_answer",
        }
    }

    pub fn help(self) -> &'static str {
        match self {
            Self::Timeout => "the device did not answer in time",
            Self::EventQueueFull => "the device's event queue was full",
            Self::TableMismatch => "the device's tables read back wrong",
            Self::BadAnswer => "the device gave an impossible answer",
        }
    }
}

impl Counts {
    pub fn faults(&self) -> impl Iterator<Item = (Fault, u64)> + use<> {
        Fault::ALL.into_iter().zip(self.faults)
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, more: Self) {
        self.bytes += more.bytes;
        self.fallback_bytes += more.fallback_bytes;
        self.round_trips += more.round_trips;
        self.lookups += more.lookups;
        self.busy_cycles += more.busy_cycles;
        for (total, faults) in self.faults.iter_mut().zip(more.faults) {
            *total += faults;
        }
    }
}
