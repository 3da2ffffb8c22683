//! One worker's flows of every protocol but TCP.
//!
//! Those in which both sides have spoken are guarded against floods, first come first served, up to
//! three quarters of all.

use std::hash::{Hash, Hasher};

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use super::Session;
use crate::decode::Headers;
use crate::flow::{Counter, Counts, Key, KeyHasher, Origin, Side};

/// Suricata's timeouts, in nanoseconds: until both sides have spoken, and after.
const TIMEOUTS: [u64; 2] = [30_000_000_000, 300_000_000_000];

#[derive(Clone, Copy, PartialEq, Eq)]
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
    is_guarded: bool,
    session: Session,
}

impl Entry {
    fn is_over(&self, now: u64) -> bool {
        now.saturating_sub(self.last_seen) > TIMEOUTS[usize::from(self.session.flow.established)]
    }

    /// Takes one of the `free` guards, if it has earned one.
    #[inline]
    fn seek_guard(&mut self, free: &mut usize) {
        if !self.is_guarded && self.session.flow.established && *free > 0 {
            (self.is_guarded, *free) = (true, *free - 1);
        }
    }
}

pub struct Datagrams {
    flows: LruCache<Name, Entry, FxBuildHasher>,
    hasher: KeyHasher,
    capacity: usize,
    free_guards: usize,
}

impl Datagrams {
    pub fn new(capacity: usize) -> Self {
        Self {
            flows: LruCache::unbounded_with_hasher(FxBuildHasher),
            hasher: KeyHasher::random(),
            capacity,
            free_guards: capacity * 3 / 4,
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
            self.drop_oldest();
        }
        if self.flows.len() >= self.capacity && !self.flows.contains(&name) {
            self.make_room(now, counts);
        }
        let open = || Entry {
            last_seen: now,
            is_guarded: false,
            session: Session::new(origin, headers, 0),
        };
        let entry = self.flows.get_or_insert_mut(name, open);
        if entry.is_over(now) {
            self.free_guards += usize::from(entry.is_guarded);
            *entry = open();
        }
        entry.last_seen = now;
        entry.seek_guard(&mut self.free_guards);
        &mut entry.session
    }

    /// Guarded flows that are passed over go to the back, so one in four that is looked at gives way.
    fn make_room(&mut self, now: u64, counts: &mut Counts) {
        while let Some((&name, oldest)) = self.flows.iter_mut().next_back() {
            oldest.seek_guard(&mut self.free_guards);
            if oldest.is_over(now) || !oldest.is_guarded {
                counts[Counter::DatagramFlowEvictions] += u64::from(!oldest.is_over(now));
                return self.drop_oldest();
            }
            self.flows.promote(&name);
        }
    }

    fn drop_oldest(&mut self) {
        let oldest = self.flows.pop_lru();
        self.free_guards += usize::from(oldest.is_some_and(|(_, it)| it.is_guarded));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decode::Protocol;
    use crate::flow::Segment;

    /// Passes a packet from the client's port, or to it. Returns whether the other side has spoken.
    fn pass(flows: &mut Datagrams, port: u16, is_reply: bool, now: u64) -> bool {
        let (src_port, dst_port) = if is_reply { (53, port) } else { (port, 53) };
        let headers = Headers {
            protocol: Protocol::Udp,
            src_port,
            dst_port,
            ..Headers::default()
        };
        let ((key, sender), segment) = (Key::of(&headers, false), Segment::new(&headers, b""));
        let origin = Origin::of(&key, sender, 0, &segment);
        let session = flows.session(&origin, &headers, now, &mut Counts::default());
        session.flow.note_datagram(sender);
        session.flow.established
    }

    #[test]
    fn floods_spare_an_earlier_conversation_and_leave_room_for_a_later_one() {
        let mut flows = Datagrams::new(100);
        for (lap, is_answered) in [false, true, true].into_iter().enumerate() {
            // The guards of each lap have lapsed by the next.
            let (now, first) = (lap as u64 * 2 * TIMEOUTS[1], 1000 + 2000 * lap as u16);
            for port in first..first + 1000 {
                assert!(!pass(&mut flows, port, false, now));
                if is_answered || port == first + 200 {
                    assert!(pass(&mut flows, port, true, now));
                }
                let guarded = flows.flows.iter().filter(|it| it.1.is_guarded).count();
                assert_eq!(guarded + flows.free_guards, 75);
                assert!(flows.flows.len() <= 100);
            }
            let early = if is_answered { first } else { first + 200 };
            assert!(pass(&mut flows, early, false, now));
            assert!(!pass(&mut flows, first + 500, false, now));
        }
    }
}
