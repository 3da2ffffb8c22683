//! What the user sees of a run: alerts, metrics, progress and the closing summary.

mod clock;
mod community_id;
pub mod console;
mod course;
mod delivery;
mod destination;
mod format;
mod health;
mod hints;
pub mod kafka;
mod metrics;
mod progress;
mod report;
mod server;
mod summary;
mod text;

pub use course::Course;
pub use delivery::{AlertFile, AlertWriter, Courier, Errand, Spool};
pub use destination::Destination;
pub use format::{Format, json};
pub use hints::hints;
pub use metrics::Metrics;
pub use progress::Progress;
pub use report::Report;
pub use server::MetricsServer;
pub use summary::{Summary, device_line, engine_notes};
pub use text::{Grouped, counted, tell};

pub use crate::printable::printable;
