//! The loop that joins the stages: frames in, alerts and counts out.

mod alert;
mod stats;

pub use crate::flow::{Counter, Counts, Limits, Reason};
pub use alert::{Alert, AlertSink, Transport};
pub use stats::{Snapshot, Stats};

#[derive(Clone, Debug)]
pub struct Settings {
    /// With 1, the calling thread does all packet work.
    pub workers: usize,
    /// For the whole sensor: each worker gets its share of the memory and of the flows.
    pub limits: Limits,
    /// Whether packets that differ only in their VLAN tags belong to different flows.
    pub vlan_in_key: bool,
    /// The most bytes of packets that wait for one worker.
    pub queue_memory: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            workers: 1,
            limits: Limits::default(),
            vlan_in_key: false,
            queue_memory: 16 << 20,
        }
    }
}
