//! Formats alerts on the workers' threads, and writes them as whole lines.

use std::io;
use std::sync::{Mutex, PoisonError};

use super::format::Formatter;
use super::{Destination, Format, Progress};
use crate::sensor::{Alert, AlertSink, Rules};

/// Bounds a worker's formatting buffer, however large its batch.
const ALERTS_PER_WRITE: usize = 512;

pub struct AlertWriter<'a> {
    formatter: Option<Formatter<'a>>,
    destination: Mutex<Destination>,
    progress: &'a Progress,
}

impl<'a> AlertWriter<'a> {
    pub fn new(
        format: Format,
        rules: &'a Rules,
        destination: Destination,
        progress: &'a Progress,
    ) -> Self {
        Self {
            formatter: Formatter::new(format, rules),
            destination: Mutex::new(destination),
            progress,
        }
    }
}

impl AlertSink for AlertWriter<'_> {
    fn accept(&self, alerts: &[Alert], scratch: &mut Vec<u8>) -> io::Result<()> {
        let Some(formatter) = &self.formatter else {
            return Ok(());
        };
        for alerts in alerts.chunks(ALERTS_PER_WRITE) {
            scratch.clear();
            formatter.format(alerts, scratch);
            let destination = self.destination.lock();
            let mut destination = destination.unwrap_or_else(PoisonError::into_inner);
            self.progress.hidden(|| destination.append_lines(scratch))?;
        }
        Ok(())
    }
}
