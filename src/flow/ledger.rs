//! What a table's flows hold, and so which of them give way when memory runs short.
//!
//! A flood must not push out the connections that were there before it. So established ones are
//! *guarded* while there is room, first come first served, and go last, the latest first. A quarter
//! of the room is never guarded, which leaves new connections somewhere to live.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::Limits;
use super::entry::Load;
use super::seniority::Seniority;

/// Places in the table are 32 bits, and the index is at most half full.
const MOST_FLOWS: usize = 1 << 30;

/// A flow that takes this share of a limit on memory is greedy.
const GREEDY_SHARE: usize = 64;

/// The least is the first to lose its hole.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    is_guarded: bool,
    is_modest: bool,
    number: Reverse<u64>,
    place: u32,
}

pub struct Ledger {
    pub heap: usize,
    pub held: usize,
    pub half_open: usize,
    /// The flows that have a hole, by when it is due.
    holes: BTreeSet<(u64, u32)>,
    claims: BTreeSet<Claim>,
    guarded: Seniority,
    guarded_heap: usize,
    /// The guarded flows that are greedy for the heap.
    hoarders: BTreeSet<u32>,
    pub room: Room,
}

/// What the limits come to for a table whose places have some size.
pub struct Room {
    pub flows: usize,
    /// The most that flows can have on the heap.
    pub heap: usize,
    /// What a flow's place takes from that, which is nothing if places have memory of their own.
    heap_for_place: usize,
    /// While fewer flows are guarded, one more of each credibility can be.
    guarded_flows: [usize; 3],
    guarded_heap: usize,
    greedy_heap: usize,
    greedy_held: usize,
}

impl Room {
    pub fn new(limits: &Limits, bytes_per_flow: usize) -> Self {
        let places = limits.table_memory.unwrap_or(limits.flow_memory) / bytes_per_flow;
        let flows = places.min(limits.flows).min(MOST_FLOWS);
        let heap = (limits.flow_memory).saturating_sub(limits.table_memory.unwrap_or(0));
        Self {
            flows,
            heap,
            heap_for_place: limits.table_memory.map_or(bytes_per_flow, |_| 0),
            guarded_flows: [0, 1, 3].map(|quarters| flows * quarters / 4),
            guarded_heap: heap / 4 * 3,
            greedy_heap: (heap / GREEDY_SHARE).max(1),
            greedy_held: limits.reorder_memory / GREEDY_SHARE,
        }
    }
}

impl Ledger {
    pub const BYTES_PER_FLOW: usize = Seniority::BYTES_PER_FLOW;

    pub fn new(room: Room) -> Self {
        Self {
            heap: 0,
            held: 0,
            half_open: 0,
            holes: BTreeSet::new(),
            claims: BTreeSet::new(),
            guarded: Seniority::default(),
            guarded_heap: 0,
            hoarders: BTreeSet::new(),
            room,
        }
    }

    /// When the first hole is due, and in which place.
    #[inline]
    pub fn first_hole(&self) -> Option<(u64, u32)> {
        self.holes.first().copied()
    }

    /// The flow that is to pass a hole if too much is held.
    pub fn weakest_claim(&self) -> Option<u32> {
        self.claims.first().map(|claim| claim.place)
    }

    pub fn hoarders(&self) -> impl Iterator<Item = u32> {
        self.hoarders.iter().copied()
    }

    pub fn latest_guarded(&mut self) -> Option<u32> {
        self.guarded.latest()
    }

    /// Whether there is room to guard a flow of this `Flow::credibility`.
    #[inline]
    pub fn can_guard(&self, credibility: usize) -> bool {
        self.guarded.flows() < self.room.guarded_flows[credibility] && !self.guards_too_much()
    }

    #[inline]
    pub fn guards_too_much(&self) -> bool {
        self.guarded_heap + self.guarded.flows() * self.room.heap_for_place > self.room.guarded_heap
    }

    /// For a flow of which nothing else has changed, and that now has `heap`.
    #[inline]
    pub fn grow(&mut self, place: u32, growth: isize, heap: usize, is_guarded: bool) {
        self.heap = self.heap.wrapping_add_signed(growth);
        if is_guarded {
            self.change_guarded_heap(place, heap.wrapping_add_signed(-growth), heap);
        }
    }

    #[inline]
    pub fn change(&mut self, place: u32, before: Load, after: Load) {
        self.heap = self.heap + after.heap - before.heap;
        self.half_open += usize::from(after.is_half_open);
        self.half_open -= usize::from(before.is_half_open);
        let guarded = |load: Load| load.heap * usize::from(load.is_guarded);
        self.change_guarded_heap(place, guarded(before), guarded(after));
        match (before.is_guarded, after.is_guarded) {
            (false, true) => self.guarded.add(place),
            (true, false) => self.guarded.remove(place),
            _ => {}
        }
        if before.held > 0 || after.held > 0 {
            self.change_holes(place, before, after);
        }
    }

    #[inline]
    fn change_guarded_heap(&mut self, place: u32, before: usize, after: usize) {
        self.guarded_heap = self.guarded_heap + after - before;
        if before.max(after) >= self.room.greedy_heap {
            self.note_hoarder(place, after >= self.room.greedy_heap);
        }
    }

    #[cold]
    fn note_hoarder(&mut self, place: u32, is_one: bool) {
        match is_one {
            true => self.hoarders.insert(place),
            false => self.hoarders.remove(&place),
        };
    }

    #[inline(never)]
    fn change_holes(&mut self, place: u32, before: Load, after: Load) {
        self.held = self.held + after.held - before.held;
        let hole = |load: Load| (load.held > 0).then_some((load.hole_due, place));
        replace(&mut self.holes, hole(before), hole(after));
        let [old, new] = [before, after].map(|load| self.claim(place, load));
        replace(&mut self.claims, old, new);
    }

    fn claim(&self, place: u32, load: Load) -> Option<Claim> {
        (load.held > 0).then_some(Claim {
            is_guarded: load.is_guarded,
            is_modest: load.held < self.room.greedy_held,
            number: Reverse(load.number),
            place,
        })
    }

    /// Panics unless it says what these loads, one for each place, add up to.
    #[cfg(test)]
    pub fn audit(&self, loads: &[Load]) {
        let sum = |of: fn(&Load) -> usize| loads.iter().map(of).sum::<usize>();
        assert_eq!(self.heap, sum(|it| it.heap));
        assert_eq!(self.held, sum(|it| it.held));
        assert_eq!(self.half_open, sum(|it| it.is_half_open.into()));
        assert_eq!(self.guarded.flows(), sum(|it| it.is_guarded.into()));
        let guarded_heap = sum(|it| it.heap * usize::from(it.is_guarded));
        assert_eq!(self.guarded_heap, guarded_heap);
        let placed = || loads.iter().zip(0..);
        assert!(placed().all(|(it, place)| it.is_guarded == self.guarded.has(place)));
        let hoarders = placed().filter(|(it, _)| it.is_guarded && it.heap >= self.room.greedy_heap);
        assert!(self.hoarders().eq(hoarders.map(|(_, place)| place)));
        let holes = placed().filter(|(it, _)| it.held > 0);
        assert!(self.holes == holes.map(|(it, place)| (it.hole_due, place)).collect());
        let claims = placed().filter_map(|(&it, place)| self.claim(place, it));
        assert!(self.claims == claims.collect());
    }
}

fn replace<T: Ord>(set: &mut BTreeSet<T>, old: Option<T>, new: Option<T>) {
    if old != new {
        if let Some(old) = old {
            set.remove(&old);
        }
        set.extend(new);
    }
}
