//! What the outputs have to know of the run that they serve.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Clone)]
pub struct Course {
    /// An interface does not wait, so its packet threads must not either.
    pub is_live: bool,
    /// Set once the run is to end. From then on, every wait for a reader has a bound.
    pub stopping: Arc<AtomicBool>,
    /// Asks the packet threads to end the run.
    pub stop: fn(),
}

impl Course {
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }
}
