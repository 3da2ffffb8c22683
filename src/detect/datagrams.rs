//! One worker's flows of every protocol but TCP.

use std::hash::{Hash, Hasher};

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use super::Session;
use crate::decode::Headers;
use crate::flow::{Counter, Counts, Key, KeyHasher, Origin, Side};

/// Suricata's timeouts, in nanoseconds: until both sides have spoken, and after.
const TIMEOUTS: [u64; 2] = [30_000_000_000, 300_000_000_000];

#[derive(PartialEq, Eq)]
struct Name {
    hash: u32,
    protocol: u8,
    key: Key,
}

/// The hash is a keyed one already.
impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u32(self.hash);
    }
}

struct Entry {
    last_seen: u64,
    session: Session,
}

impl Entry {
    fn is_over(&self, now: u64) -> bool {
        now.saturating_sub(self.last_seen) > TIMEOUTS[usize::from(self.session.flow.established)]
    }
}

pub struct Datagrams {
    flows: LruCache<Name, Entry, FxBuildHasher>,
    hasher: KeyHasher,
    capacity: usize,
}

impl Datagrams {
    pub fn new(capacity: usize) -> Self {
        Self {
            flows: LruCache::unbounded_with_hasher(FxBuildHasher),
            hasher: KeyHasher::random(),
            capacity,
        }
    }

    /// Shows every flow, with an origin that has only its key.
    pub fn for_each(&mut self, mut visit: impl FnMut(&mut Session, &Origin)) {
        for (Name { key, .. }, entry) in &mut self.flows {
            let origin = Origin {
                key,
                sender: Side::Low,
                flow_id: 0,
                vlans: [0; 2],
                time: 0,
                segment: None,
            };
            visit(&mut entry.session, &origin);
        }
    }

    /// The packet's flow, which this opens if need be.
    pub fn session(
        &mut self,
        origin: &Origin,
        headers: &Headers,
        now: u64,
        counts: &mut Counts,
    ) -> &mut Session {
        let name = Name {
            hash: self.hasher.hash(origin.key),
            protocol: headers.ip_protocol(),
            key: *origin.key,
        };
        if self
            .flows
            .peek_lru()
            .is_some_and(|(_, oldest)| oldest.is_over(now))
        {
            self.flows.pop_lru();
        }
        if self.flows.len() >= self.capacity && !self.flows.contains(&name) {
            counts[Counter::DatagramFlowEvictions] += 1;
            self.flows.pop_lru();
        }
        let open = || Entry {
            last_seen: now,
            session: Session::new(origin, headers, 0),
        };
        let entry = self.flows.get_or_insert_mut(name, open);
        if entry.is_over(now) {
            *entry = open();
        }
        entry.last_seen = now;
        &mut entry.session
    }
}
