//! The closing summary.

use std::fmt::{self, Display};
use std::time::Duration;

use indicatif::HumanBytes;

use super::delivery::Books;
use super::metrics::{gbps, mean_stride, undecided};
use super::{Grouped, counted, hints};
use crate::engine::Tally;
use crate::sensor::{Counter, Reason, Snapshot};

pub struct Summary {
    pub totals: Snapshot,
    pub alerts: Books,
    pub elapsed: Duration,
}

/// Limits that may have cost a match, with the flags that raise them.
const LIMITS: [(Counter, &str); 9] = [
    (
        Counter::ReloadBrokenStreams,
        "--reload-grace, --max-old-rules",
    ),
    (Counter::FlowLimitEvictions, "--max-flows"),
    (Counter::FlowMemoryEvictions, "--flow-memory"),
    (
        Counter::ReorderLimitHoles,
        "--reorder-memory, --reorder-stream-memory",
    ),
    (Counter::DatagramFlowEvictions, "--max-datagram-flows"),
    (Counter::BacktrackLimitChecks, "--backtrack-limit"),
    (Counter::PcreLimitChecks, "--pcre-limit"),
    (Counter::ThresholdOverflows, "--max-tracked"),
    (Counter::XbitOverflows, "--max-tracked"),
];

impl Summary {
    /// The mean over the whole run.
    pub fn gbps(&self) -> f64 {
        gbps(self.totals.capture_bytes, self.elapsed)
    }

    /// What may have cost a match.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let Snapshot { counts, tally, .. } = &self.totals;
        let met = LIMITS.into_iter().filter(|&(limit, _)| counts[limit] > 0);
        let limits = met.map(|(limit, flags)| {
            let (what, count) = (limit.help().trim_end_matches('.'), Grouped(counts[limit]));
            format!("{what}: {count} ({flags})")
        });
        (hints(&self.totals).into_iter())
            .chain(limits)
            .chain(engine_notes(tally))
    }
}

impl Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Snapshot { counts, tally, .. } = &self.totals;
        let totals = &self.totals;
        write!(
            f,
            "packets      {} ({}) in {:.3} s, {:.2} Gb/s",
            Grouped(totals.packets),
            HumanBytes(totals.capture_bytes),
            self.elapsed.as_secs_f64(),
            self.gbps(),
        )?;
        write!(f, "\ndropped      {}", Grouped(totals.dropped_packets()))?;
        if totals.dropped_packets() > 0 {
            write!(
                f,
                ": {} in the kernel (--ring-memory), {} in queues (--queue-memory)",
                Grouped(totals.kernel_drops),
                Grouped(totals.queue_drops),
            )?;
        }
        write!(f, "\ninspected    {}", counted(counts.inspected, "byte"))?;
        if let Some(stride) = mean_stride(tally) {
            write!(f, ", mean stride {stride:.2}")?;
        }
        write!(
            f,
            "\nuninspected  {}",
            counted(counts.uninspected(), "byte")
        )?;
        for reason in Reason::ALL.into_iter().filter(|&reason| counts[reason] > 0) {
            let bytes = Grouped(counts[reason]);
            write!(f, "\n{bytes:>15}  {}: {}", reason.name(), reason.help())?;
        }
        if let Some(line) = device_line(tally) {
            write!(f, "\n{line}")?;
        }
        write!(f, "\nalerts       {}", Grouped(self.alerts.raised()))?;
        if self.alerts.lost > 0 {
            let (written, lost) = (Grouped(self.alerts.written), Grouped(self.alerts.lost));
            write!(f, ": {written} written, {lost} lost")?;
        }
        if self.alerts.outages > 0 {
            let outages = counted(self.alerts.outages, "outage");
            write!(f, "\nnote: {outages} held alerts up")?;
        }

        self.notes()
            .try_for_each(|note| write!(f, "\nnote: {note}"))
    }
}

/// `None` on the other backends.
pub fn device_line(tally: &Tally) -> Option<String> {
    let device = &tally.device;
    (device.bytes + device.fallback_bytes > 0).then(|| {
        format!(
            "device       {} walked, {} in software; {} in {} and {}",
            counted(device.bytes, "byte"),
            Grouped(device.fallback_bytes),
            counted(device.lookups, "lookup"),
            counted(device.busy_cycles, "cycle"),
            counted(device.round_trips, "round trip"),
        )
    })
}

pub fn engine_notes(tally: &Tally) -> impl Iterator<Item = String> {
    let met = undecided(tally).into_iter().filter(|&(.., n)| n > 0);
    let undecided = met.map(|(_, flag, count)| {
        let confirmations = counted(count, "confirmation");
        format!("{flag} left {confirmations} undecided; a match may have been missed")
    });
    let faults = tally.device.faults().filter(|&(_, count)| count > 0);
    undecided.chain(faults.map(|(fault, count)| {
        let (what, times) = (fault.help(), counted(count, "time"));
        format!("{what} {times}; software did its work")
    }))
}
