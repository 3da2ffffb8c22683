//! Bytes and alerts over the packets' own time, in buckets that widen as the span grows.

use std::collections::BTreeMap;

const MOST_BUCKETS: u64 = 120;
const FIRST_WIDTH: u64 = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bucket {
    pub bytes: u64,
    pub alerts: u64,
}

pub struct Timeline {
    /// In nanoseconds.
    pub width: u64,
    /// By their start, in widths since the epoch.
    buckets: BTreeMap<u64, Bucket>,
}

impl Default for Timeline {
    fn default() -> Self {
        Self {
            width: FIRST_WIDTH,
            buckets: BTreeMap::new(),
        }
    }
}

impl Timeline {
    pub fn at(&mut self, time: u64) -> &mut Bucket {
        while self.ends().is_some_and(|(first, last)| {
            last.max(time / self.width) - first.min(time / self.width) >= MOST_BUCKETS
        }) {
            self.width *= 2;
            for (start, old) in std::mem::take(&mut self.buckets) {
                let new = self.buckets.entry(start / 2).or_default();
                (new.bytes, new.alerts) = (new.bytes + old.bytes, new.alerts + old.alerts);
            }
        }
        self.buckets.entry(time / self.width).or_default()
    }

    fn ends(&self) -> Option<(u64, u64)> {
        Some((
            *self.buckets.first_key_value()?.0,
            *self.buckets.last_key_value()?.0,
        ))
    }

    /// Each with its start, the empty ones too.
    pub fn buckets(&self) -> Vec<(u64, Bucket)> {
        let starts = self
            .ends()
            .into_iter()
            .flat_map(|(first, last)| first..=last);
        let bucket = |at| self.buckets.get(&at).copied().unwrap_or_default();
        starts.map(|at| (at * self.width, bucket(at))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_stays_in_the_bucket_of_its_time() {
        let mut rng = fastrand::Rng::with_seed(1);
        for spread in [1, 1 << 20, 1 << 40, u64::MAX] {
            let (mut timeline, times) = (Timeline::default(), [0; 500].map(|_| rng.u64(..=spread)));
            times.iter().for_each(|&time| timeline.at(time).bytes += 1);
            let buckets = timeline.buckets();
            assert!(buckets.len() as u64 <= MOST_BUCKETS);
            assert_eq!(buckets.iter().map(|it| it.1.bytes).sum::<u64>(), 500);
            for (start, bucket) in buckets {
                let inside = times
                    .iter()
                    .filter(|&&it| it >= start && it - start < timeline.width);
                assert_eq!(inside.count() as u64, bucket.bytes);
            }
        }
    }
}
