//! One worker's flows of every protocol but TCP.
//!
//! Those in which both sides have spoken are guarded against floods, first come first served, up to
//! three quarters of all.

use super::Session;
use crate::cpu_cache::{prefetch, reserved};
use crate::decode::Headers;
use crate::flow::{Counter, Counts, Index, Key, KeyHasher, Origin, Queues, Stage};

/// Suricata's timeouts, in nanoseconds: until both sides have spoken, and after.
const TIMEOUTS: [u64; 2] = [30_000_000_000, 300_000_000_000];

/// All flows are in one queue, the longest silent first.
const QUEUE: Stage = Stage::Open;

#[repr(C)]
struct Entry {
    key: Key,
    last_seen: u64,
    hash: u32,
    protocol: u8,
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
    flows: Vec<Option<Entry>>,
    vacant: Vec<u32>,
    hasher: KeyHasher,
    index: Index,
    queues: Queues,
    capacity: usize,
    free_guards: usize,
}

impl Datagrams {
    pub fn new(capacity: usize) -> Self {
        let capacity = capacity.clamp(1, u32::MAX as usize / 2);
        Self {
            flows: Vec::new(),
            vacant: Vec::new(),
            hasher: KeyHasher::random(),
            index: Index::new(),
            queues: Queues::default(),
            capacity,
            free_guards: capacity * 3 / 4,
        }
    }

    pub fn for_each(&mut self, visit: impl FnMut(&mut Session)) {
        let entries = self.flows.iter_mut().flatten();
        entries.map(|entry| &mut entry.session).for_each(visit);
    }

    /// The first of two steps that warm the cache for `session`. Returns the key's hash.
    #[inline]
    pub fn look_up(&self, key: &Key) -> u32 {
        let hash = self.hasher.hash(key);
        self.index.prefetch(hash);
        hash
    }

    /// The second, some time later.
    #[inline]
    pub fn prefetch(&self, hash: u32) {
        let place = self.index.guess(hash);
        if let Some(entry) = self.flows.get(place as usize) {
            prefetch(entry);
            self.queues.prefetch(place);
        }
    }

    /// The packet's flow, which this opens if need be. `hash` is from `look_up`.
    pub fn session(
        &mut self,
        (origin, hash): (&Origin, u32),
        headers: &Headers,
        now: u64,
        counts: &mut Counts,
    ) -> &mut Session {
        if let Some(oldest) = self.queues.front(QUEUE) {
            self.remove_if_over(oldest, now);
        }
        let protocol = headers.ip_protocol();
        let is_it = |place: u32| {
            let entry = self.flows[place as usize].as_ref();
            entry.is_some_and(|it| it.key == *origin.key && it.protocol == protocol)
        };
        let place = match self.index.find(hash, is_it) {
            Some(place) if !self.remove_if_over(place, now) => {
                self.queues.requeue(place, QUEUE);
                place
            }
            _ => self.add(hash, now, counts),
        };
        let entry = self.flows[place as usize].get_or_insert_with(|| Entry {
            key: *origin.key,
            last_seen: now,
            hash,
            protocol,
            is_guarded: false,
            session: Session::new(origin, headers, 0),
        });
        entry.last_seen = now;
        entry.seek_guard(&mut self.free_guards);
        &mut entry.session
    }

    /// Returns whether it did.
    #[inline]
    fn remove_if_over(&mut self, place: u32, now: u64) -> bool {
        let entry = self.flows[place as usize].as_ref();
        let is_over = entry.is_some_and(|it| it.is_over(now));
        if is_over {
            self.remove(place);
        }
        is_over
    }

    /// Finds an empty place for a new flow.
    fn add(&mut self, hash: u32, now: u64, counts: &mut Counts) -> u32 {
        if self.index.len() >= self.capacity {
            self.make_room(now, counts);
        }
        let place = self.vacant.pop().unwrap_or_else(|| {
            if self.flows.is_empty() {
                self.flows = reserved(self.capacity);
            }
            self.flows.push(None);
            self.flows.len() as u32 - 1
        });
        self.index.insert(hash, place);
        self.queues.push(place, QUEUE);
        place
    }

    /// Guarded flows that are passed over go to the back, so one in four that is looked at gives way.
    fn make_room(&mut self, now: u64, counts: &mut Counts) {
        while let Some(place) = self.queues.front(QUEUE)
            && let Some(oldest) = &mut self.flows[place as usize]
        {
            oldest.seek_guard(&mut self.free_guards);
            if oldest.is_over(now) || !oldest.is_guarded {
                counts[Counter::DatagramFlowEvictions] += u64::from(!oldest.is_over(now));
                return self.remove(place);
            }
            self.queues.requeue(place, QUEUE);
        }
    }

    fn remove(&mut self, place: u32) {
        /// How many removals early a flow is prefetched.
        const AHEAD: usize = 4;

        if let Some(later) = self.queues.peek(QUEUE, AHEAD) {
            prefetch(&self.flows[later as usize]);
        }
        if let Some(entry) = &self.flows[place as usize] {
            self.free_guards += usize::from(entry.is_guarded);
            self.index.remove(entry.hash, place);
        }
        self.flows[place as usize] = None;
        self.queues.remove(place);
        self.vacant.push(place);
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
        let session = flows.session(
            (&origin, u32::from(port % 64)),
            &headers,
            now,
            &mut Counts::default(),
        );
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
                let guarded = flows
                    .flows
                    .iter()
                    .flatten()
                    .filter(|it| it.is_guarded)
                    .count();
                assert_eq!(guarded + flows.free_guards, 75);
                assert!(flows.flows.len() <= 100);
            }
            let early = if is_answered { first } else { first + 200 };
            assert!(pass(&mut flows, early, false, now));
            assert!(!pass(&mut flows, first + 500, false, now));
        }
    }
}
