//! What a table's flows hold, and so which of them give way when memory runs short.
//!
//! A flood must not push out the connections that were there before it. So those that have carried
//! payload are *guarded* while there is room, first come first served, and go last. A quarter of the
//! room is never guarded, which leaves new connections somewhere to live.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::Limits;
use super::entry::Load;

/// Places in the table are 32 bits, and the index is at most half full.
const MOST_FLOWS: usize = 1 << 30;

/// A flow that holds this share of all that may be held out of order is greedy.
const GREEDY_SHARE: usize = 64;

/// From the first to lose its hole to the last: unguarded, greedy, and late in the table.
type Claim = (bool, bool, Reverse<u32>);

pub struct Ledger {
    pub heap: usize,
    pub held: usize,
    /// The flows that have a hole, by when it is due.
    holes: BTreeSet<(u64, u32)>,
    claims: BTreeSet<Claim>,
    guarded_flows: usize,
    guarded_heap: usize,
    /// The most flows that the table can hold.
    pub capacity: usize,
    /// The most that they can have on the heap.
    pub heap_capacity: usize,
    greedy: usize,
}

impl Ledger {
    pub fn new(limits: &Limits, bytes_per_flow: usize) -> Self {
        let places = limits.table_memory.unwrap_or(limits.flow_memory) / bytes_per_flow;
        Self {
            heap: 0,
            held: 0,
            holes: BTreeSet::new(),
            claims: BTreeSet::new(),
            guarded_flows: 0,
            guarded_heap: 0,
            capacity: places.min(limits.flows).min(MOST_FLOWS),
            heap_capacity: (limits.flow_memory).saturating_sub(limits.table_memory.unwrap_or(0)),
            greedy: limits.reorder_memory / GREEDY_SHARE,
        }
    }

    /// The same for a table whose places have another size.
    pub fn resized(self, limits: &Limits, bytes_per_flow: usize) -> Self {
        let capacity = Self::new(limits, bytes_per_flow).capacity;
        Self { capacity, ..self }
    }

    /// When the first hole is due, and in which place.
    #[inline]
    pub fn first_hole(&self) -> Option<(u64, u32)> {
        self.holes.first().copied()
    }

    /// The flow that is to pass a hole if too much is held.
    pub fn weakest_claim(&self) -> Option<u32> {
        self.claims.first().map(|&(.., Reverse(place))| place)
    }

    /// Whether there is room to guard a flow in which so many `sides` have been heard. Forging one
    /// side is easy, so such flows get only a quarter.
    #[inline]
    pub fn can_guard(&self, sides: usize) -> bool {
        let quarters = [0, 1, 3][sides];
        self.guarded_flows < self.capacity * quarters / 4 && !self.guards_too_much()
    }

    pub fn guards_too_much(&self) -> bool {
        self.guarded_heap > self.heap_capacity / 4 * 3
    }

    #[inline]
    pub fn grow(&mut self, bytes: isize, is_guarded: bool) {
        self.heap = self.heap.wrapping_add_signed(bytes);
        self.guarded_heap =
            (self.guarded_heap).wrapping_add_signed(bytes * isize::from(is_guarded));
    }

    #[inline]
    pub fn change(&mut self, place: u32, before: Load, after: Load) {
        self.grow(-(before.heap as isize), before.is_guarded);
        self.grow(after.heap as isize, after.is_guarded);
        self.guarded_flows += usize::from(after.is_guarded);
        self.guarded_flows -= usize::from(before.is_guarded);
        if before.held > 0 || after.held > 0 {
            self.change_holes(place, before, after);
        }
    }

    #[inline(never)]
    fn change_holes(&mut self, place: u32, before: Load, after: Load) {
        self.held = self.held + after.held - before.held;
        let hole = |load: Load| (load.held > 0).then_some((load.hole_due, place));
        replace(&mut self.holes, hole(before), hole(after));
        let greedy = self.greedy;
        let claim = |load: Load| {
            (load.held > 0).then_some((load.is_guarded, load.held < greedy, Reverse(place)))
        };
        replace(&mut self.claims, claim(before), claim(after));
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
