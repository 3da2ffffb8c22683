//! Whether the sensor is doing its job.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use super::{counted, printable};
use crate::sensor::Snapshot;

const STALL_TIME: Duration = Duration::from_secs(5);

/// The last count of ticks, and how long it has stood still.
#[derive(Default)]
pub struct Pulse(Mutex<(u64, Duration)>);

impl Pulse {
    /// It adds up the intervals, so that time in which the whole process was stopped does not count.
    pub fn feel(&self, ticks: u64, interval: Duration) {
        let mut last = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        *last = match *last {
            (before, still) if before == ticks => (ticks, still + interval),
            _ => (ticks, Duration::ZERO),
        };
    }

    fn still_for(&self) -> Duration {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).1
    }
}

/// A line for each thing that is wrong.
pub fn complaints(now: &Snapshot, pulse: &Pulse, alerts: Option<String>) -> Option<String> {
    let alerts = alerts.map(|why| format!("alerts cannot be delivered: {}\n", printable(&why)));
    let down = (now.interfaces_down > 0).then(|| {
        let all = counted(now.interfaces, "interface");
        format!("{} of {all} down\n", now.interfaces_down)
    });
    let still = pulse.still_for();
    let stalled = (still >= STALL_TIME)
        .then(|| format!("the packet loop has stalled for {} s\n", still.as_secs()));
    let all = [alerts, down, stalled].into_iter().flatten();
    all.reduce(|text, line| text + &line)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_each_thing_that_is_wrong_while_it_is() {
        let (mut now, pulse) = (Snapshot::default(), Pulse::default());
        now.interfaces = 2;
        (0..5).for_each(|_| pulse.feel(7, Duration::from_secs(1)));
        assert_eq!(complaints(&now, &pulse, None), None);

        pulse.feel(7, Duration::from_secs(1));
        now.interfaces_down = 1;
        assert_eq!(
            complaints(&now, &pulse, Some("a\nb".into())).unwrap(),
            "alerts cannot be delivered: a\\nb\n1 of 2 interfaces down\n\
             the packet loop has stalled for 5 s\n"
        );

        pulse.feel(8, Duration::from_secs(1));
        now.interfaces_down = 0;
        assert_eq!(complaints(&now, &pulse, None), None);
    }
}
