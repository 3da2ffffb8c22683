//! `--report`: gathers a run's alerts and traffic, in bounded memory, for one HTML page.

mod chart;
mod page;
mod timeline;

use std::io;
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use indexmap::IndexMap;

use crate::capture::Batch;
use crate::excerpt::Excerpt;
use crate::flow::Ends;
use crate::image::RuleInfo;
use crate::sensor::{Alert, AlertSink, Rules};
use timeline::Timeline;

/// The bytes shown for one alert are those of this many contents.
const MOST_EXCERPTS: usize = 4;
/// Hosts are counted up to this many for each row of the table of alerts.
const HOSTS_PER_ROW: usize = 20;

pub struct Report {
    most_rows: usize,
    gathered: Mutex<Gathered>,
}

#[derive(Default)]
struct Gathered {
    timeline: Timeline,
    /// With their alerts.
    rules: IndexMap<(u32, u32), (RuleInfo, u64)>,
    sources: Hosts,
    destinations: Hosts,
    rows: Vec<Row>,
    alerts: u64,
}

struct Row {
    time: u64,
    /// An index into `Gathered::rules`.
    rule: usize,
    ends: Ends,
    excerpts: Vec<Excerpt>,
}

#[derive(Default)]
struct Hosts {
    alerts: IndexMap<IpAddr, u64>,
    /// Alerts of the hosts that found no room.
    uncounted: u64,
}

impl Hosts {
    fn count(&mut self, host: IpAddr, most: usize) {
        match self.alerts.len() < most || self.alerts.contains_key(&host) {
            true => *self.alerts.entry(host).or_default() += 1,
            false => self.uncounted += 1,
        }
    }
}

impl Report {
    pub fn new(most_rows: usize) -> Self {
        Self {
            most_rows,
            gathered: Mutex::default(),
        }
    }

    fn lock(&self) -> MutexGuard<'_, Gathered> {
        self.gathered.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn see(&self, batch: &Batch) {
        let timeline = &mut self.lock().timeline;
        batch.peek(|frame| timeline.at(frame.time).bytes += u64::from(frame.wire_len));
    }
}

impl AlertSink for Report {
    fn accept(&self, rules: &Rules, alerts: &[Alert], _: &mut Vec<u8>) -> io::Result<()> {
        let (all, most_hosts) = (&mut *self.lock(), self.most_rows * HOSTS_PER_ROW);
        for alert in alerts {
            let (info, _) = rules.rule(&alert.cause);
            let entry = all.rules.entry((info.gid, info.sid));
            let rule = entry.index();
            entry.or_insert_with(|| (info.clone(), 0)).1 += 1;
            all.alerts += 1;
            all.timeline.at(alert.time).alerts += 1;
            all.sources.count(alert.source, most_hosts);
            all.destinations.count(alert.destination, most_hosts);
            if all.rows.len() < self.most_rows {
                all.rows.push(Row {
                    time: alert.time,
                    rule,
                    ends: alert.ends(),
                    excerpts: alert.excerpts.iter().take(MOST_EXCERPTS).cloned().collect(),
                });
            }
        }
        Ok(())
    }
}
