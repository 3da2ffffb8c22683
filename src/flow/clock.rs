//! A steady clock, driven by timestamps that may be anything.

const SECOND: u64 = 1_000_000_000;

/// Timestamps this close to the latest are taken as they are.
const JITTER: u64 = SECOND;

/// The most that one leap forward counts. A wrong timestamp or a clock that was set looks just
/// like a silence of the whole link, and must not time out every flow.
const LONGEST_STEP: u64 = 2 * SECOND;

/// Nanoseconds that have passed, never running backwards.
#[derive(Debug, Default)]
pub struct Clock {
    now: u64,
    /// The latest timestamp since the last leap.
    latest: u64,
    /// The latest before that leap. Leaps up to it count nothing, or packets from two clocks that
    /// disagree would make time race.
    peak: u64,
}

impl Clock {
    pub fn now(&self) -> u64 {
        self.now
    }

    #[inline]
    pub fn advance(&mut self, timestamp: u64) -> u64 {
        let mut step = timestamp.wrapping_sub(self.latest);
        if timestamp >= self.latest && step <= JITTER {
            self.latest = timestamp;
        } else {
            step = self.step_oddly(timestamp);
        }
        self.now = self.now.saturating_add(step);
        self.now
    }

    #[cold]
    fn step_oddly(&mut self, timestamp: u64) -> u64 {
        if timestamp.abs_diff(self.latest) <= JITTER {
            return 0;
        }
        self.peak = self
            .peak
            .max(std::mem::replace(&mut self.latest, timestamp));
        timestamp.saturating_sub(self.peak).min(LONGEST_STEP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Milliseconds that pass from the first timestamp to the last.
    fn elapsed(milliseconds: &[u64]) -> u64 {
        let mut clock = Clock::default();
        let times: Vec<_> = milliseconds
            .iter()
            .map(|ms| clock.advance(ms * 1_000_000))
            .collect();
        assert!(times.is_sorted());
        (clock.now() - times[0]) / 1_000_000
    }

    #[test]
    fn jitter_is_not_counted_twice() {
        assert_eq!(elapsed(&[9000, 9500, 9200, 9500, 9600]), 600);
    }

    #[test]
    fn time_goes_on_after_a_step_back() {
        assert_eq!(elapsed(&[900_000, 900_100, 5000, 5300]), 400);
    }

    #[test]
    fn a_wrong_timestamp_costs_one_step() {
        assert_eq!(elapsed(&[9000, 9_000_000_000, 9100, 9400]), 2300);
    }

    #[test]
    fn two_clocks_in_turn_do_not_make_time_race() {
        assert_eq!(elapsed(&[900_000, 5000, 900_010, 5010, 900_020, 5020]), 20);
    }
}
