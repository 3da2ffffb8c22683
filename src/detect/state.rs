//! What signatures remember: a flow's bits and integers, and the xbits and thresholds that workers share.

use std::hash::{BuildHasher, Hash, RandomState};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;

use super::evaluate::Facts;
use super::seldom::Seldom;
use super::{Handover, Limits};
use crate::flow::{Counter, Counts};
use crate::signature::{
    BitChange, IntChange, IntOperand, RuleInfo, Scope, StateOperation, Threshold, ThresholdKind,
    Track,
};

const SECOND: u64 = 1_000_000_000;
const NOBODY: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// No larger than the rules have names, and `Limits::request_matches`.
#[derive(Default)]
pub struct FlowVariables {
    /// Sorted.
    bits: Vec<u32>,
    integers: Seldom<(u32, u32)>,
    /// The latest requests that `=>` rules have matched: the rule's name, and the transaction.
    marks: Seldom<(u32, u64)>,
    /// How many operations have been applied, wrapping around.
    pub applied: u32,
}

impl FlowVariables {
    pub fn heap_bytes(&self) -> usize {
        self.bits.capacity() * size_of::<u32>()
            + self.integers.heap_bytes()
            + self.marks.heap_bytes()
    }

    #[inline]
    pub fn has(&self, bit: u32) -> bool {
        self.bits.binary_search(&bit).is_ok()
    }

    /// Forgets the matches on requests whose responses are over.
    pub fn unmark(&mut self, is_over: impl Fn(u64) -> bool) {
        self.marks.retain(|mark| !is_over(mark.1));
    }

    pub fn hand_over(&mut self, handover: &Handover) {
        handover.flowbits.apply(&mut self.bits);
        self.integers.retain(|(name, _)| {
            let new = handover.flowints.of(*name);
            new.inspect(|&new| *name = new).is_some()
        });
        self.marks.retain(|(name, _)| {
            let new = handover.marks.get(name);
            new.inspect(|&&new| *name = new).is_some()
        });
    }

    fn integer(&self, operand: IntOperand) -> Option<u32> {
        match operand {
            IntOperand::Constant(value) => Some(value),
            IntOperand::Flowint(name) => Some(self.integers.iter().find(|it| it.0 == name)?.1),
        }
    }

    /// Whether a test holds. A change always does.
    pub fn admits(&self, operation: &StateOperation, facts: &Facts, shared: &Shared) -> bool {
        match *operation {
            StateOperation::TestFlowbits { ref any_of, set } => {
                any_of.iter().any(|name| self.has(*name) == set)
            }
            StateOperation::TestXbit { name, scope, set } => {
                let xbit = shared.xbit(name, scope, facts);
                shared.lasting.xbits.is_live(&xbit, facts.time) == set
            }
            StateOperation::FlowintIsSet { name, set } => {
                self.integer(IntOperand::Flowint(name)).is_some() == set
            }
            StateOperation::CompareFlowint {
                name,
                comparison,
                operand,
            } => self
                .integer(IntOperand::Flowint(name))
                .is_some_and(|value| {
                    comparison.holds(value.into(), self.integer(operand).unwrap_or(0).into())
                }),
            StateOperation::TestTransaction { name } => {
                self.marks.contains(&(name, facts.transaction))
            }
            _ => true,
        }
    }

    /// Makes a change. A test makes none.
    pub fn apply(
        &mut self,
        operation: &StateOperation,
        facts: &Facts,
        shared: &Shared,
        counts: &mut Counts,
    ) {
        self.applied = self.applied.wrapping_add(1);
        match *operation {
            StateOperation::ChangeFlowbit { name, change } => {
                match (self.bits.binary_search(&name), change) {
                    (Err(at), BitChange::Set | BitChange::Toggle) => self.bits.insert(at, name),
                    (Ok(at), BitChange::Unset | BitChange::Toggle) => drop(self.bits.remove(at)),
                    _ => {}
                }
            }
            StateOperation::ChangeXbit {
                name,
                scope,
                change,
                expire,
            } => {
                let now = facts.time;
                shared
                    .lasting
                    .xbits
                    .update(shared.xbit(name, scope, facts), now, counts, |bit| {
                        let sets = change == BitChange::Set
                            || change == BitChange::Toggle && !bit.is_live(now);
                        bit.end = if sets { after(now, expire) } else { 0 };
                    });
            }
            StateOperation::ChangeFlowint {
                name,
                change,
                operand,
            } => {
                let old = self.integer(IntOperand::Flowint(name)).unwrap_or(0);
                let operand = self.integer(operand).unwrap_or(0);
                let new = match change {
                    IntChange::Assign => operand,
                    IntChange::Add => old.wrapping_add(operand),
                    IntChange::Subtract => old.wrapping_sub(operand),
                };
                self.integers.retain(|it| it.0 != name);
                self.integers.list().push((name, new));
            }
            StateOperation::MarkTransaction { name } => {
                if self.marks.len() >= shared.most_marks {
                    counts[Counter::RequestMatchOverflows] += 1;
                    self.marks.list().remove(0);
                }
                self.marks.list().push((name, facts.transaction));
            }
            _ => {}
        }
    }
}

/// The first moment that is not within `seconds` of `now`.
fn after(now: u64, seconds: u32) -> u64 {
    now.saturating_add(u64::from(seconds) * SECOND + 1)
}

/// Whom a bit or a count is about.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Owner {
    Host(IpAddr),
    Pair(IpAddr, IpAddr),
    Flow(u64),
}

fn pair([a, b]: [IpAddr; 2]) -> Owner {
    Owner::Pair(a.min(b), a.max(b))
}

#[derive(Clone, Copy, Default)]
struct Period {
    end: u64,
    matches: u32,
}

impl Period {
    fn is_live(&self, now: u64) -> bool {
        now < self.end
    }
}

/// A map of bounded size whose entries lapse.
struct Periods<K> {
    map: DashMap<K, Period>,
    size: AtomicUsize,
    capacity: usize,
    /// When the last sweep was, so that a full map is not swept for every packet.
    swept: AtomicU64,
    overflow: Counter,
}

impl<K: Hash + Eq> Periods<K> {
    fn new(capacity: usize, overflow: Counter) -> Self {
        Self {
            map: DashMap::new(),
            size: AtomicUsize::new(0),
            capacity,
            swept: AtomicU64::new(0),
            overflow,
        }
    }

    fn is_live(&self, key: &K, now: u64) -> bool {
        self.map.get(key).is_some_and(|period| period.is_live(now))
    }

    /// If there is no room for a new entry, `change` gets one that is then forgotten.
    fn update<T>(
        &self,
        key: K,
        now: u64,
        counts: &mut Counts,
        change: impl FnOnce(&mut Period) -> T,
    ) -> T {
        let is_full = || self.size.load(Relaxed) >= self.capacity;
        if is_full() && self.swept.load(Relaxed).abs_diff(now) >= SECOND {
            self.swept.store(now, Relaxed);
            self.map.retain(|_, period| {
                self.size
                    .fetch_sub(usize::from(!period.is_live(now)), Relaxed);
                period.is_live(now)
            });
        }
        match self.map.entry(key) {
            Entry::Occupied(mut entry) => change(entry.get_mut()),
            Entry::Vacant(entry) => {
                let mut period = Period::default();
                let result = change(&mut period);
                if period.is_live(now) && is_full() {
                    counts[self.overflow] += 1;
                } else if period.is_live(now) {
                    self.size.fetch_add(1, Relaxed);
                    entry.insert(period);
                }
                result
            }
        }
    }
}

/// What outlives a set of rules, and so is keyed by nothing that depends on their order.
pub struct Lasting {
    /// By a hash of the name.
    xbits: Periods<(u64, Owner)>,
    /// By gid, sid, and which of the rule's thresholds it is.
    thresholds: Periods<([u32; 3], Owner)>,
    hasher: RandomState,
}

impl Lasting {
    pub fn new(limits: &Limits) -> Self {
        Self {
            xbits: Periods::new(limits.tracked, Counter::XbitOverflows),
            thresholds: Periods::new(limits.tracked, Counter::ThresholdOverflows),
            hasher: RandomState::new(),
        }
    }
}

pub struct Shared {
    pub lasting: Arc<Lasting>,
    xbit_hashes: Vec<u64>,
    most_marks: usize,
}

impl Shared {
    pub fn new(lasting: Arc<Lasting>, xbits: &[String], limits: &Limits) -> Self {
        Self {
            xbit_hashes: xbits.iter().map(|it| lasting.hasher.hash_one(it)).collect(),
            lasting,
            most_marks: limits.request_matches,
        }
    }

    fn xbit(&self, name: u32, scope: Scope, facts: &Facts) -> (u64, Owner) {
        let addresses = facts.route.addresses();
        let owner = match scope {
            Scope::Source => Owner::Host(addresses[0]),
            Scope::Destination => Owner::Host(addresses[1]),
            Scope::Pair => pair(addresses),
        };
        let hash = self.xbit_hashes.get(name as usize);
        (hash.copied().unwrap_or_default(), owner)
    }

    /// Counts a match, and says whether all thresholds let it alert.
    pub fn lets_alert(
        &self,
        rule: &RuleInfo,
        thresholds: &[Threshold],
        facts: &Facts,
        counts: &mut Counts,
    ) -> bool {
        let addresses = facts.route.addresses();
        thresholds.iter().zip(0..).all(|(threshold, index)| {
            let owner = match threshold.track {
                Track::Source => Owner::Host(addresses[0]),
                Track::Destination => Owner::Host(addresses[1]),
                Track::Both => pair(addresses),
                Track::Rule => Owner::Host(NOBODY),
                Track::Flow => Owner::Flow(facts.flow_id),
            };
            let count = |period: &mut Period| count_match(threshold, period, facts.time);
            let key = ([rule.gid, rule.sid, index], owner);
            self.lasting
                .thresholds
                .update(key, facts.time, counts, count)
        })
    }
}

fn count_match(threshold: &Threshold, period: &mut Period, now: u64) -> bool {
    if !period.is_live(now) {
        *period = Period {
            end: after(now, threshold.seconds),
            matches: 0,
        };
    }
    period.matches = period.matches.saturating_add(1);
    match threshold.kind {
        ThresholdKind::Limit => period.matches <= threshold.count,
        ThresholdKind::Threshold => period.matches.is_multiple_of(threshold.count),
        ThresholdKind::Both => period.matches == threshold.count,
        ThresholdKind::DetectionFilter => period.matches > threshold.count,
    }
}
