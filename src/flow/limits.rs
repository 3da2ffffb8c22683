//! How long flows are kept, and how much they may hold.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The most TCP connections followed at once.
    pub flows: usize,
    /// The most bytes for connections and their matching state.
    pub flow_memory: usize,
    /// The part of that which is set aside for the table's places. They are never given back, so
    /// otherwise a flood of bare connections and then one of stateful ones takes the memory twice.
    pub table_memory: Option<usize>,
    /// The most bytes held out of order, in all.
    pub reorder_memory: usize,
    /// The most bytes held out of order for one stream.
    pub reorder_stream_memory: usize,
    /// How long a connection that has carried payload may be silent.
    pub timeout: Duration,
    /// The same for one that has carried none.
    pub half_open_timeout: Duration,
    /// The same for one that was reset, or closed from both sides.
    pub closed_timeout: Duration,
    /// How long bytes wait behind a hole.
    pub hole_timeout: Duration,
    /// The same once the receiver has acknowledged the missing bytes, so that no resend will come.
    pub acked_hole_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            flows: 2_000_000,
            flow_memory: 1 << 30,
            table_memory: None,
            reorder_memory: 256 << 20,
            reorder_stream_memory: 16 << 20,
            timeout: Duration::from_secs(600),
            half_open_timeout: Duration::from_secs(60),
            closed_timeout: Duration::from_secs(60),
            hole_timeout: Duration::from_secs(10),
            acked_hole_timeout: Duration::from_millis(50),
        }
    }
}

impl Limits {
    /// What one of `workers` gets.
    pub fn share(self, workers: usize) -> Self {
        Self {
            flows: self.flows.div_ceil(workers),
            flow_memory: self.flow_memory / workers,
            table_memory: self.table_memory.map(|bytes| bytes / workers),
            reorder_memory: self.reorder_memory / workers,
            ..self
        }
    }
}

/// The end of a wait that starts at `time`. It stops short of `u64::MAX`, which means "never".
#[inline]
pub(super) fn after(time: u64, wait: Duration) -> u64 {
    (u128::from(time) + wait.as_nanos()).min(u128::from(u64::MAX - 1)) as u64
}
