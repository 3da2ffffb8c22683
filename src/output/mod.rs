//! What the user sees of a run: alerts, metrics, progress and the closing summary.

mod clock;
mod community_id;
pub mod console;
mod course;
mod delivery;
mod destination;
mod format;
mod health;
pub mod kafka;
mod metrics;
mod progress;
mod server;
mod summary;
mod text;

pub use course::Course;
pub use delivery::{AlertFile, AlertWriter, Courier, Errand, Spool};
pub use destination::Destination;
pub use format::Format;
pub use metrics::Metrics;
pub use progress::Progress;
pub use server::MetricsServer;
pub use summary::{Summary, device_line, engine_notes};
pub use text::{Grouped, counted, tell};

pub use crate::printable::printable;
