//! The driver for the TCAM core in `hardware/`.
//!
//! A `Bus` reaches the core's words, `Core` speaks its protocol, and `Tables` keeps one table bank
//! loaded and sound. Work goes to the core as a `Batch`, a round trip at a time. Whatever a fault
//! leaves unfinished is missing from the answer, so the caller can do just that itself.

mod batch;
mod bus;
mod core;
mod counts;
mod geometry;
mod mapped;
mod registers;
mod simulated;
mod tables;
#[cfg(test)]
pub mod testing;
mod verilate;

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Context;

pub use batch::{Arrival, Batch, Start, Walk};
pub use counts::{Counts, Fault};
pub use geometry::{Geometry, Request};
pub use tables::Tables;

use self::core::Core;
use bus::Bus;
use mapped::Mapped;
use simulated::Simulated;

/// Which core to use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Spec {
    /// A file that maps the core's window.
    Mapped(PathBuf),
    Simulated(Request),
}

/// One core. Threads share it, and take turns.
pub struct Device {
    geometry: Geometry,
    core: Mutex<Core>,
}

impl FromStr for Spec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.strip_prefix("sim:") {
            Some(parameters) => parameters.parse().map(Self::Simulated),
            None if text == "sim" => Ok(Self::Simulated(Request::default())),
            None => Ok(Self::Mapped(text.into())),
        }
    }
}

impl Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Mapped(path) => path.display().fmt(f),
            Self::Simulated(_) => f.write_str("a simulated core"),
        }
    }
}

impl Device {
    pub fn map(path: &Path, timeout: Duration) -> anyhow::Result<Arc<Self>> {
        let open = || Self::probe(Box::new(Mapped::open(path)?), timeout);
        open().with_context(|| format!("cannot use the device {}", path.display()))
    }

    /// The core is kept in `cache`. If it has to be built first, `on_build` is told.
    pub fn simulate(
        geometry: Geometry,
        cache: Option<&Path>,
        on_build: impl FnOnce(),
        timeout: Duration,
    ) -> anyhow::Result<Arc<Self>> {
        let bus = Simulated::open(geometry, cache, on_build);
        bus.and_then(|bus| Self::probe(Box::new(bus), timeout))
            .context("cannot simulate the core")
    }

    fn probe(mut bus: Box<dyn Bus>, timeout: Duration) -> anyhow::Result<Arc<Self>> {
        let geometry = Geometry::probe(&mut *bus)?;
        Ok(Arc::new(Self {
            geometry,
            core: Mutex::new(Core::new(bus, geometry, timeout)),
        }))
    }

    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    /// What has happened on the device since anyone last asked, and its lookups by their stride.
    pub fn take_counts(&self) -> (Counts, [u64; 7]) {
        lock(&self.core).take_counts()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
