//! The sensor's counts under their public names, as Prometheus text and as flat JSON.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::delivery::{Books, Spool};
use crate::engine::Tally;
use crate::sensor::{Counter, Reason, Snapshot, Stats};

#[derive(Clone)]
pub struct Metrics {
    pub stats: Arc<Stats>,
    /// `None` with the format that writes nothing.
    pub spool: Option<Arc<Spool>>,
}

pub fn gbps(bytes: u64, time: Duration) -> f64 {
    match time.as_nanos() {
        0 => 0.0,
        nanos => bytes as f64 * 8.0 / nanos as f64,
    }
}

fn resident_memory() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let size = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(size.trim().strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}

/// TCAM lookups, and the bytes that they consumed.
fn lookups_and_bytes(tally: &Tally) -> (u64, u64) {
    let bytes = (1..).zip(tally.strides).map(|(stride, n)| stride * n);
    (tally.strides.iter().sum(), bytes.sum())
}

pub fn mean_stride(tally: &Tally) -> Option<f64> {
    let (lookups, bytes) = lookups_and_bytes(tally);
    (lookups > 0).then(|| bytes as f64 / lookups as f64)
}

/// Possible matches left undecided: by the `reason` label, with the flag that sets the bound.
pub fn undecided(tally: &Tally) -> [(&'static str, &'static str, u64); 2] {
    [
        ("window", "--confirm-window", tally.undecided_window),
        ("limit", "--confirm-limit", tally.undecided_limit),
    ]
}

impl Metrics {
    pub fn snapshot(&self) -> Snapshot {
        self.stats.snapshot()
    }

    /// The spool's books, by which an alert is raised in the same step as it is accounted for.
    pub fn books(&self) -> Books {
        match &self.spool {
            Some(spool) => spool.books(),
            None => Books {
                written: self.snapshot().all_alerts(),
                ..Books::default()
            },
        }
    }

    pub fn prometheus(&self, gbps: f64) -> String {
        let mut text = String::new();
        // Writing to a `String` cannot fail.
        for family in self.families(gbps) {
            let Family { name, kind, .. } = &family;
            let _ = writeln!(text, "# HELP {name} {}\n# TYPE {name} {kind}", family.help);
            for (suffix, value) in &family.series {
                let _ = writeln!(text, "{name}{suffix} {value}");
            }
        }
        text
    }

    /// Every series by its name, and under a labelled counter's bare name the sum of its series.
    pub fn json(&self, gbps: f64) -> String {
        let mut object = serde_json::Map::new();
        for family in self.families(gbps) {
            if family.kind == "counter" {
                let values = family.series.iter().filter_map(|(_, value)| value.as_u64());
                object.insert(family.name.clone(), values.sum::<u64>().into());
            }
            for (suffix, value) in family.series {
                object.insert(format!("{}{suffix}", family.name), value);
            }
        }
        format!("{}\n", Value::Object(object))
    }

    fn families(&self, gbps: f64) -> Vec<Family> {
        let now = self.snapshot();
        let mut families = Vec::new();
        families.extend(totals(&now).map(|(name, help, value)| counter(name, help, value)));
        families.extend(alert_families(&self.books()));
        families.extend(Counter::ALL.map(|it| counter(it.name(), it.help(), now.counts[it])));
        families.extend([
            labelled(
                "severity",
                "alerts_by_severity",
                "Alerts raised; severity 4 includes all lower ones.",
                ["1", "2", "3", "4"].into_iter().zip(now.alerts),
            ),
            labelled(
                "reason",
                "uninspected_bytes",
                "Payload that was not inspected.",
                Reason::ALL.map(|reason| (reason.name(), now.counts[reason])),
            ),
            labelled(
                "reason",
                "undecided_confirmations",
                "Possible matches that a bound on confirming left undecided.",
                undecided(&now.tally).map(|(reason, _, count)| (reason, count)),
            ),
            labelled(
                "reason",
                "device_faults",
                "Faults of a hardware TCAM, after which software did its work.",
                now.tally
                    .device
                    .faults()
                    .map(|(it, count)| (it.name(), count)),
            ),
            gauge("interfaces", "Interfaces listened on.", now.interfaces),
            gauge(
                "interfaces_down",
                "Interfaces that are down or gone now.",
                now.interfaces_down,
            ),
            gauge("flows", "TCP connections followed now.", now.flows),
            gauge("flow_memory_bytes", "Held by connections.", now.flow_memory),
            gauge(
                "reorder_memory_bytes",
                "Held out of order.",
                now.reorder_memory,
            ),
            gauge(
                "resident_memory_bytes",
                "Of the whole process.",
                resident_memory().unwrap_or(0),
            ),
            gauge("rules", "Rules in the image.", now.rules),
            gauge(
                "old_rule_sets",
                "Earlier sets of rules that open flows still use.",
                now.old_rule_sets,
            ),
            gauge("tcam_entries", "Entries in the image.", now.entries),
            gauge(
                "throughput_gbps",
                "Captured gigabits a second, over the last second.",
                gbps,
            ),
            stride_histogram(&now.tally),
            gauge(
                "tcam_stride_mean",
                "Mean bytes for each TCAM lookup.",
                mean_stride(&now.tally).unwrap_or(0.0),
            ),
        ]);
        families
    }
}

#[rustfmt::skip]
fn totals(now: &Snapshot) -> impl Iterator<Item = (&'static str, &'static str, u64)> {
    [
        ("packets", "Packets seen.", now.packets),
        ("capture_bytes", "Captured bytes of the packets seen.", now.capture_bytes),
        ("dropped_packets", "Packets lost in the kernel or in a queue.", now.dropped_packets()),
        ("kernel_dropped_packets", "Packets lost in the kernel.", now.kernel_drops),
        ("queue_dropped_packets", "Packets that found a worker's queue full.", now.queue_drops),
        ("truncated_packets", "Packets cut short by a snap length.", now.cut_packets),
        ("payload_bytes", "Payload after reassembly, inspected or not.", now.counts.payload()),
        ("inspected_bytes", "Payload that was inspected.", now.counts.inspected),
        ("confirmations", "Times that a possible match needed confirming.", now.tally.confirmations),
        ("device_bytes", "Payload that a hardware TCAM walked.", now.tally.device.bytes),
        ("device_fallback_bytes", "Payload for which software stood in for a hardware TCAM.", now.tally.device.fallback_bytes),
        ("device_round_trips", "Batches of jobs sent to a hardware TCAM.", now.tally.device.round_trips),
        ("device_lookups", "Lookups that a hardware TCAM made.", now.tally.device.lookups),
        ("device_busy_cycles", "Clock cycles in which a hardware TCAM had a job.", now.tally.device.busy_cycles),
    ]
    .into_iter()
}

#[rustfmt::skip]
fn alert_families(books: &Books) -> [Family; 7] {
    [
        counter("alerts", "Alerts raised: written, lost or waiting.", books.raised()),
        counter("alerts_written", "Alerts that their destination has taken.", books.written),
        counter("alerts_lost", "Alerts that will never be written.", books.lost),
        gauge("alerts_waiting", "Alerts in the spool now.", books.waiting),
        gauge("alert_spool_bytes", "Their size.", books.waiting_bytes),
        counter("alert_outages", "Spells in which alerts could not be delivered.", books.outages),
        counter("alert_reopen_failures", "Times that the alert file could not be reopened.", books.reopen_failures),
    ]
}

struct Family {
    name: String,
    kind: &'static str,
    help: &'static str,
    /// What follows the name, and the value.
    series: Vec<(String, Value)>,
}

fn gauge(name: &str, help: &'static str, value: impl Into<Value>) -> Family {
    Family {
        name: format!("regcam_{name}"),
        kind: "gauge",
        help,
        series: vec![(String::new(), value.into())],
    }
}

fn counter(name: &str, help: &'static str, value: u64) -> Family {
    Family {
        kind: "counter",
        ..gauge(&format!("{name}_total"), help, value)
    }
}

fn labelled(
    label: &str,
    name: &str,
    help: &'static str,
    counts: impl IntoIterator<Item = (&'static str, u64)>,
) -> Family {
    let label = |(value, count): (_, u64)| (format!("{{{label}=\"{value}\"}}"), count.into());
    Family {
        series: counts.into_iter().map(label).collect(),
        ..counter(name, help, 0)
    }
}

fn stride_histogram(tally: &Tally) -> Family {
    let (lookups, bytes) = lookups_and_bytes(tally);
    let mut series = Vec::new();
    let mut so_far = 0;
    for (stride, count) in (1..).zip(tally.strides) {
        so_far += count;
        series.push((format!("_bucket{{le=\"{stride}\"}}"), so_far.into()));
    }
    series.extend([
        ("_bucket{le=\"+Inf\"}".into(), lookups.into()),
        ("_sum".into(), bytes.into()),
        ("_count".into(), lookups.into()),
    ]);
    Family {
        name: "regcam_tcam_stride".into(),
        kind: "histogram",
        help: "Bytes for each TCAM lookup; a sample unless the backend is the model or a device.",
        series,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stride_buckets_are_cumulative() {
        let tally = Tally {
            strides: [2, 0, 1, 0, 0, 0, 5],
            ..Tally::default()
        };
        let series = stride_histogram(&tally).series;
        let values: Vec<_> = series.iter().filter_map(|(_, v)| v.as_u64()).collect();
        assert_eq!(values, [2, 2, 3, 3, 3, 3, 8, 8, 40, 8]);
        assert_eq!(mean_stride(&tally), Some(5.0));
        assert_eq!(mean_stride(&Tally::default()), None);
    }

    #[test]
    fn throughput_is_in_gigabits() {
        assert_eq!(gbps(250_000_000, Duration::from_millis(500)), 4.0);
        assert_eq!(gbps(1, Duration::ZERO), 0.0);
    }
}
