//! The way of an alert from a worker to its destination.
//!
//! Workers format alerts into the `spool`, which keeps the books. A courier's thread takes them from
//! there to a `file` or to Kafka, and the `watch` tells the user when that fails and when it recovers.

mod file;
mod spool;
mod system;
mod torn;
mod watch;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::thread::{Builder, JoinHandle};

use anyhow::{Context, bail};

use super::format::Formatter;
use super::{Format, Progress, counted};
use crate::sensor::{Alert, AlertSink, Rules};
pub use file::AlertFile;
pub use spool::{Books, Spool};

/// Bounds a worker's formatting buffer, however large its batch.
const ALERTS_AT_ONCE: usize = 512;

/// What a courier works with.
pub struct Errand {
    pub spool: Arc<Spool>,
    pub progress: Arc<Progress>,
    /// How often SIGHUP has come.
    pub hangups: &'static AtomicU64,
}

/// Takes alerts to one kind of destination.
pub trait Courier: Send {
    /// For messages, so it holds no secret.
    fn name(&self) -> String;

    /// Empties the spool until it has ended. It may block for good: nobody waits for its thread.
    fn deliver(self: Box<Self>, errand: Errand);
}

pub struct AlertWriter {
    formatter: Formatter,
    spool: Arc<Spool>,
    watch: JoinHandle<()>,
}

impl AlertWriter {
    /// `None` for the format that writes nothing.
    pub fn start(
        format: Format,
        courier: Box<dyn Courier>,
        errand: Errand,
    ) -> anyhow::Result<Option<Self>> {
        let Some(formatter) = Formatter::new(format) else {
            return Ok(None);
        };
        let (spool, progress) = (errand.spool.clone(), errand.progress.clone());
        let thread = |name: &str| Builder::new().name(name.into());
        let start = || {
            let watched = spool.clone();
            thread("alerts").spawn(move || courier.deliver(errand))?;
            thread("alert-watch").spawn(move || watch::keep(&watched, &progress))
        };
        Ok(Some(Self {
            watch: start().context("cannot start the threads that write alerts")?,
            formatter,
            spool,
        }))
    }

    /// Waits for the alerts that are left. Fails unless all were written.
    pub fn finish(self) -> anyhow::Result<()> {
        let drained = self.spool.drain();
        self.watch.thread().unpark();
        // Its panic has been shown, and does not touch the books.
        let _ = self.watch.join();
        let lost = self.spool.books().lost;
        let loss = || format!("{} lost", counted(lost, "alert"));
        match drained {
            Ok(()) if lost > 0 => bail!(loss()),
            Err(error) if lost > 0 => Err(error).with_context(loss),
            drained => Ok(drained?),
        }
    }
}

impl AlertSink for Option<AlertWriter> {
    fn accept(&self, rules: &Rules, alerts: &[Alert], scratch: &mut Vec<u8>) -> io::Result<()> {
        let Some(writer) = self else {
            return Ok(());
        };
        // Those behind a failure have to be counted too.
        let mut result = Ok(());
        for alerts in alerts.chunks(ALERTS_AT_ONCE) {
            scratch.clear();
            writer.formatter.format(rules, alerts, scratch);
            result = result.and(writer.spool.push(scratch));
        }
        result
    }
}

/// As many whole lines as fit `room`.
fn lines_within(lines: &[u8], room: usize) -> &[u8] {
    let end = memchr::memrchr(b'\n', &lines[..room.min(lines.len())]);
    &lines[..end.map_or(0, |at| at + 1)]
}

/// The same, but at least one.
fn first_lines(lines: &[u8], room: usize) -> &[u8] {
    let first = memchr::memchr(b'\n', lines).map_or(lines.len(), |at| at + 1);
    &lines[..lines_within(lines, room).len().max(first)]
}
