//! Formats alerts on the workers' threads, and writes them as whole lines.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};

use super::format::Formatter;
use super::{Destination, Format, Progress};
use crate::sensor::{Alert, AlertSink, Rules};

/// Bounds a worker's formatting buffer, however large its batch.
const ALERTS_PER_WRITE: usize = 512;

pub struct AlertWriter {
    formatter: Option<Formatter>,
    destination: Mutex<Destination>,
    progress: Arc<Progress>,
}

impl AlertWriter {
    pub fn new(format: Format, destination: Destination, progress: Arc<Progress>) -> Self {
        Self {
            formatter: Formatter::new(format),
            destination: Mutex::new(destination),
            progress,
        }
    }
}

impl AlertSink for AlertWriter {
    fn accept(&self, rules: &Rules, alerts: &[Alert], scratch: &mut Vec<u8>) -> io::Result<()> {
        let Some(formatter) = &self.formatter else {
            return Ok(());
        };
        for alerts in alerts.chunks(ALERTS_PER_WRITE) {
            scratch.clear();
            formatter.format(rules, alerts, scratch);
            let destination = self.destination.lock();
            let mut destination = destination.unwrap_or_else(PoisonError::into_inner);
            self.progress.hidden(|| destination.append_lines(scratch))?;
        }
        Ok(())
    }
}
