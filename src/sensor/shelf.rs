//! The rules that new flows get, and the earlier ones on which open flows finish.
//!
//! Earlier rules are freed here and not by the last worker to use them, whose packets would wait.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::{Counter, Rules, Stats};

pub struct Shelf {
    sets: Mutex<Sets>,
    replacements: AtomicU64,
    has_had_signatures: AtomicBool,
    stats: Arc<Stats>,
}

struct Sets {
    current: Arc<Rules>,
    /// With when they were replaced, oldest first.
    earlier: Vec<(Arc<Rules>, Instant)>,
}

impl Shelf {
    pub fn new(rules: Rules, stats: Arc<Stats>) -> Self {
        let shelf = Self {
            has_had_signatures: AtomicBool::new(rules.has_signatures()),
            sets: Mutex::new(Sets {
                current: Arc::new(rules),
                earlier: Vec::new(),
            }),
            replacements: AtomicU64::new(0),
            stats,
        };
        shelf.publish(&shelf.lock());
        shelf
    }

    pub fn current(&self) -> Arc<Rules> {
        self.lock().current.clone()
    }

    /// Changes whenever `current` has.
    #[inline]
    pub(super) fn replacements(&self) -> u64 {
        self.replacements.load(Ordering::Acquire)
    }

    /// Whoever sees this change, and then looks at `replacements`, sees that change too.
    pub(super) fn has_had_signatures(&self) -> bool {
        self.has_had_signatures.load(Ordering::Acquire)
    }

    /// Flows whose first packet is captured after this get the new rules.
    pub fn replace(&self, rules: Rules) {
        let (has_signatures, mut sets) = (rules.has_signatures(), self.lock());
        let replaced = std::mem::replace(&mut sets.current, Arc::new(rules));
        sets.earlier.push((replaced, Instant::now()));
        self.replacements.fetch_add(1, Ordering::Release);
        (self.has_had_signatures).fetch_or(has_signatures, Ordering::Release);
        self.publish(&sets);
        self.stats.lock().counts[Counter::Reloads] += 1;
    }

    pub fn note_failure(&self) {
        self.stats.lock().counts[Counter::ReloadFailures] += 1;
    }

    /// Frees the earlier rules that are out of use, and returns how many sets are left. Has the
    /// workers leave those that are past their `grace`, and all but the `most` that are used most.
    pub fn tidy(&self, grace: Duration, most: usize) -> usize {
        let mut sets = self.lock();
        let is_unused = |(rules, _): &mut (Arc<Rules>, _)| Arc::strong_count(rules) == 1;
        let unused: Vec<_> = sets.earlier.extract_if(.., is_unused).collect();
        let mut staying = Vec::new();
        for (rules, since) in &sets.earlier {
            if since.elapsed() >= grace {
                rules.is_dismissed.store(true, Ordering::Relaxed);
            } else if !rules.is_dismissed.load(Ordering::Relaxed) {
                staying.push(rules);
            }
        }
        staying.sort_by_cached_key(|rules| rules.streams.load(Ordering::Relaxed));
        for rules in &staying[..staying.len().saturating_sub(most)] {
            rules.is_dismissed.store(true, Ordering::Relaxed);
        }
        let left = sets.earlier.len();
        drop(sets);
        if !unused.is_empty() {
            drop(unused);
            self.publish(&self.lock());
        }
        left
    }

    fn publish(&self, sets: &Sets) {
        let totals = &mut *self.stats.lock();
        totals.rules = sets.current.count as u64;
        totals.entries = sets.current.entries as u64;
        totals.old_rule_sets = sets.earlier.len() as u64;
    }

    fn lock(&self) -> MutexGuard<'_, Sets> {
        self.sets.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
