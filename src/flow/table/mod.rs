//! One worker's flows: finds them, times them out, and keeps them within the limits.

mod eviction;

use std::ops::Range;

use super::entry::{Flow, Load};
use super::held::Spares;
use super::index::Index;
use super::ledger::{Ledger, Room};
use super::limits::after;
use super::queues::{Queues, Stage, same_tick};
use super::{
    Context, Counter, Counts, Key, KeyHasher, Limits, Origin, Reader, Reason, Review, Segment, Side,
};
use crate::cpu_cache::{prefetch, reserved};
use crate::decode::Headers;

/// The most flows of a stage that one call of `expire` drops, so that packets do not wait on it.
const MOST_EXPIRED: usize = 8192;

/// The longest that `expire` goes without a look at the queues, in nanoseconds.
const LONGEST_SWEEP_PAUSE: u64 = 100_000_000;

/// The way to a segment's flow.
#[derive(Clone, Copy, Default)]
pub struct Lookup {
    pub(super) key: Key,
    pub sender: Side,
    hash: u32,
    /// Where the flow probably is. This may be out of date.
    place: u32,
}

pub struct Table<R: Reader> {
    pub reader: R,
    pub counts: Counts,
    limits: Limits,
    /// By `Stage`, in nanoseconds.
    timeouts: [u64; Stage::ALL.len()],
    flows: Vec<Flow<R::Stream, R::Session>>,
    vacant: Vec<u32>,
    hasher: KeyHasher,
    index: Index,
    queues: Queues,
    ledger: Ledger,
    /// No hole is due before this, and no flow that was at the front of a queue.
    next_sweep: u64,
    spares: Spares,
    opened: u64,
}

impl<R: Reader> Table<R> {
    /// What each flow takes, before its streams allocate.
    pub const BYTES_PER_FLOW: usize = size_of::<Flow<R::Stream, R::Session>>()
        + Queues::BYTES_PER_FLOW
        + Index::BYTES_PER_FLOW
        + Ledger::BYTES_PER_FLOW;

    pub fn new(reader: R, limits: Limits) -> Self {
        let ledger = Ledger::new(Room::new(&limits, Self::BYTES_PER_FLOW));
        Self {
            reader,
            counts: Counts::default(),
            limits,
            timeouts: Stage::ALL.map(|stage| after(0, stage.timeout(&limits))),
            flows: reserved(ledger.room.flows + 1),
            vacant: Vec::new(),
            hasher: KeyHasher::random(),
            index: Index::new(),
            queues: Queues::default(),
            ledger,
            next_sweep: 0,
            spares: Spares::default(),
            opened: 0,
        }
    }

    /// The same flows for a reader that keeps more of them. Its sessions start afresh.
    pub fn convert<T: Reader<Stream = R::Stream>>(self, convert: impl FnOnce(R) -> T) -> Table<T>
    where
        R: Reader<Session = ()>,
    {
        let mut ledger = self.ledger;
        ledger.room = Room::new(&self.limits, Table::<T>::BYTES_PER_FLOW);
        let mut flows = reserved(ledger.room.flows.max(self.flows.len()) + 1);
        for (flow, place) in self.flows.into_iter().zip(0..) {
            let (before, flow) = (flow.load::<R>(&self.limits), flow.convert());
            ledger.change(place, before, flow.load::<T>(&self.limits));
            flows.push(flow);
        }
        Table {
            reader: convert(self.reader),
            counts: self.counts,
            limits: self.limits,
            timeouts: self.timeouts,
            flows,
            vacant: self.vacant,
            hasher: self.hasher,
            index: self.index,
            queues: self.queues,
            ledger,
            next_sweep: self.next_sweep,
            spares: self.spares,
            opened: self.opened,
        }
    }

    /// Shows the reader the streams in some places, and says whether there are later ones. A flow
    /// keeps its place for life.
    pub fn review(
        &mut self,
        places: Range<usize>,
        mut look: impl FnMut(&mut R, Review<R::Stream, R::Session>),
    ) -> bool {
        for place in places.start..places.end.min(self.flows.len()) {
            if !self.flows[place].is_vacant() {
                self.update(place as u32, 0, |flow, _, cx| {
                    flow.review(|review| look(cx.reader, review));
                });
            }
        }
        places.end < self.flows.len()
    }

    pub fn flows(&self) -> usize {
        self.index.len()
    }

    pub fn flow_memory(&self) -> usize {
        self.flows() * Self::BYTES_PER_FLOW + self.ledger.heap
    }

    pub fn reorder_memory(&self) -> usize {
        self.ledger.held
    }

    /// Panics unless the ledger agrees with a recount.
    #[cfg(test)]
    pub(super) fn audit(&self) {
        let loads = self.flows.iter().map(|it| it.load::<R>(&self.limits));
        self.ledger.audit(&loads.collect::<Vec<_>>());
    }

    pub(super) fn find(&self, lookup: &Lookup) -> Option<&Flow<R::Stream, R::Session>> {
        let flow = |place: u32| self.flows.get(place as usize);
        let is_it = |place| flow(place).is_some_and(|flow| flow.key == lookup.key);
        flow(self.index.find(lookup.hash, is_it)?)
    }

    /// The first of three steps that warm the cache for `receive`. Leave time between them.
    #[inline(always)]
    pub fn look_up(&self, headers: &Headers, with_vlans: bool) -> Lookup {
        let (key, sender) = Key::of(headers, with_vlans);
        let hash = self.hasher.hash(&key);
        self.index.prefetch(hash);
        Lookup {
            key,
            sender,
            hash,
            place: 0,
        }
    }

    /// The second, which is best taken for many in a row: the CPU then finds their pages at once.
    #[inline]
    pub fn locate(&self, lookup: &mut Lookup) {
        lookup.place = self.index.guess(lookup.hash);
        if let Some(flow) = self.flows.get(lookup.place as usize) {
            prefetch(&flow.deadline);
        }
    }

    /// The third.
    #[inline]
    pub fn prefetch_flow(&self, lookup: &Lookup) {
        if let Some(flow) = self.flows.get(lookup.place as usize) {
            prefetch(flow);
            self.queues.prefetch(lookup.place);
        }
    }

    /// What the reader keeps of the flow that `prefetch_flow` has guessed.
    #[inline]
    pub fn likely_session(&self, lookup: &Lookup) -> Option<&R::Session> {
        self.flows.get(lookup.place as usize).map(Flow::session)
    }

    /// `now` never runs backwards.
    #[inline(always)]
    pub fn receive(&mut self, lookup: &Lookup, segment: Segment, now: u64) {
        let (sender, segment) = (lookup.sender, &segment);
        let Some(flow) = self.flows.get_mut(lookup.place as usize).filter(|flow| {
            flow.key == lookup.key
                && flow.is_in_order(sender, segment)
                && flow.is_alive(segment, now, self.timeouts[flow.stage as usize])
        }) else {
            return self.receive_any(lookup, segment, now);
        };
        let deadline = now.saturating_add(self.timeouts[flow.stage as usize]);
        if !same_tick(flow.deadline, deadline) {
            // There may be room now for one that began during a flood.
            if flow.stage == Stage::Open && self.ledger.can_guard(flow.credibility()) {
                return self.receive_any(lookup, segment, now);
            }
            self.queues.requeue(lookup.place, flow.stage);
        }
        flow.deadline = deadline;
        let mut cx = Context {
            reader: &mut self.reader,
            counts: &mut self.counts,
            spares: &mut self.spares,
            limits: &self.limits,
            now,
        };
        let growth = flow.receive_in_order(sender, segment, &mut cx);
        if growth != 0 {
            let load = flow.load::<R>(&self.limits);
            (self.ledger).grow(lookup.place, growth, load.heap, load.is_guarded);
            self.shed(now);
        }
    }

    #[inline(never)]
    fn receive_any(&mut self, lookup: &Lookup, segment: &Segment, now: u64) {
        let (key, sender) = (&lookup.key, lookup.sender);
        let is_it = |place| {
            let flow = self.flows.get(place as usize);
            flow.is_some_and(|flow| flow.key == *key && !flow.is_vacant())
        };
        let found = match lookup.place {
            place if is_it(place) => Some(place),
            _ => self.index.find(lookup.hash, is_it),
        };
        let found = found.filter(|&place| self.survives(place, sender, segment, now));
        if segment.rst() && !segment.piece().is_empty() {
            self.inspect_reset(key, found, sender, segment);
        }
        let place = match found {
            Some(place) => place,
            None if R::SEES_EVERY_SEGMENT || segment.can_open() => {
                self.open(key, lookup.hash, segment, now)
            }
            None => return,
        };
        let timeouts = self.timeouts;
        let can_guard = [0, 1, 2].map(|sides| self.ledger.can_guard(sides));
        let moved_to = self.update(place, now, |flow, hole_due, cx| {
            if hole_due <= now {
                flow.skip_holes(now, cx);
            }
            let stage = match flow.receive(sender, segment, cx)? {
                Stage::Open if flow.stage.is_guarded() || can_guard[flow.credibility()] => {
                    Stage::Guarded
                }
                Stage::HalfOpen if flow.stage == Stage::Greeted => Stage::Greeted,
                stage => stage,
            };
            let deadline = now.saturating_add(timeouts[stage as usize]);
            let stays = same_tick(std::mem::replace(&mut flow.deadline, deadline), deadline)
                & (std::mem::replace(&mut flow.stage, stage) == stage);
            (!stays).then_some(stage)
        });
        if let Some(stage) = moved_to {
            self.queues.requeue(place, stage);
        }
        self.shed(now);
    }

    /// Passes over the holes and drops the flows whose time has come.
    #[inline]
    pub fn expire(&mut self, now: u64) {
        if now >= self.next_sweep {
            self.sweep(now);
        }
    }

    #[inline(never)]
    fn sweep(&mut self, now: u64) {
        while let Some((_, place)) = self.ledger.first_hole().filter(|&(due, _)| due <= now) {
            self.update(place, now, |flow, _, cx| flow.skip_holes(now, cx));
        }
        let next_hole = self.ledger.first_hole().map_or(u64::MAX, |(due, _)| due);
        self.next_sweep = next_hole.min(now.saturating_add(LONGEST_SWEEP_PAUSE));
        for stage in Stage::ALL {
            for expired in 0.. {
                let Some(place) = self.queues.front(stage) else {
                    break;
                };
                let deadline = self.flows[place as usize].deadline;
                if deadline > now || expired == MOST_EXPIRED {
                    self.next_sweep = self.next_sweep.min(deadline);
                    break;
                }
                self.prefetch_queue(stage);
                self.close(place, now, Some(Counter::FlowsTimedOut));
            }
        }
        // Streams also grow without a packet: on the bytes behind a hole, and on new rules.
        self.shed(now);
    }

    /// Flows are mostly closed in the order of their queue, when they have long left the cache.
    #[inline]
    fn prefetch_queue(&self, stage: Stage) {
        if let Some(place) = self.queues.peek(stage, 16) {
            prefetch(&self.flows[place as usize]);
        }
        if let Some(place) = self.queues.peek(stage, 8) {
            let key = &self.flows[place as usize].key;
            self.index.prefetch(self.hasher.hash(key));
        }
    }

    /// Ends every flow, at the end of input.
    pub fn close_all(&mut self, now: u64) {
        let places = std::mem::take(&mut self.queues).into_places();
        for (at, &place) in places.iter().enumerate() {
            if let Some(&later) = places.get(at + 12) {
                prefetch(&self.flows[later as usize]);
            }
            self.end(place, now, None);
            // What it holds is freed while it is in the cache.
            self.flows[place as usize] = Flow::default();
        }
        self.index = Index::new();
        // They hold nothing now, and dropping them would read each once more.
        self.flows.drain(..).for_each(std::mem::forget);
        self.vacant.clear();
    }

    /// Applies the timeouts to a flow for which a segment has come.
    #[inline]
    fn survives(&mut self, place: u32, sender: Side, segment: &Segment, now: u64) -> bool {
        let flow = &self.flows[place as usize];
        let timeout = self.timeouts[flow.stage as usize];
        if flow.is_alive(segment, now, timeout) {
            return true;
        }
        // The clock discounts leaps, so only the timestamps show a long silence of the whole link.
        // They may be wrong, so a flow that plainly goes on is ended but not forgotten.
        let survives = flow.deadline > now && flow.is_continued_by(sender, segment);
        if survives {
            self.update(place, now, |flow, _, cx| flow.flush(cx));
        } else {
            self.close(place, now, Some(Counter::FlowsTimedOut));
        }
        survives
    }

    /// A receiver never passes on a RST's payload, so it must not take the place of real bytes.
    #[cold]
    fn inspect_reset(&mut self, key: &Key, place: Option<u32>, sender: Side, segment: &Segment) {
        let flow_id = place.map_or_else(
            || key.flow_id(segment.headers.time),
            |place| self.flows[place as usize].id(),
        );
        let origin = Origin::of(key, sender, flow_id, segment);
        self.counts.inspected += segment.piece().bytes.len() as u64;
        self.counts[Reason::SnapLength] += segment.piece().missing;
        self.reader
            .lone_payload(&origin, segment.piece().bytes, segment.piece().missing);
    }

    fn open(&mut self, key: &Key, hash: u32, first: &Segment, now: u64) -> u32 {
        if self.flows() >= self.limits.flows {
            self.evict(now, Counter::FlowLimitEvictions);
        }
        if self.flows() >= self.ledger.room.flows
            || self.flow_memory() + Self::BYTES_PER_FLOW > self.limits.flow_memory
        {
            self.evict(now, Counter::FlowMemoryEvictions);
        }
        let flow = Flow::new(*key, first, self.opened);
        self.opened += 1;
        let place = self.vacant.pop().unwrap_or(self.flows.len() as u32);
        (self.ledger).change(place, Load::NONE, flow.load::<R>(&self.limits));
        match self.flows.get_mut(place as usize) {
            Some(vacant) => *vacant = flow,
            None => self.flows.push(flow),
        }
        // New flows come in floods, so the room for later ones is prefetched.
        if let Some(&next) = self.vacant.last() {
            prefetch(&self.flows[next as usize]);
        } else if let Some(later) = self.flows.spare_capacity_mut().get(3) {
            prefetch(later);
        }
        self.index.insert(hash, place);
        self.queues.push(place, Stage::HalfOpen);
        self.counts[Counter::FlowsOpened] += 1;
        place
    }

    /// Flushes a flow and forgets it.
    #[inline(never)]
    fn close(&mut self, place: u32, now: u64, cause: Option<Counter>) {
        let hash = self.hasher.hash(&self.flows[place as usize].key);
        self.end(place, now, cause);
        self.flows[place as usize] = Flow::default();
        self.index.remove(hash, place);
        self.queues.remove(place);
        self.vacant.push(place);
    }

    /// One that is overdue counts as timed out, whatever the cause.
    #[inline(never)]
    fn end(&mut self, place: u32, now: u64, cause: Option<Counter>) {
        self.update(place, now, |flow, _, cx| flow.flush(cx));
        let flow = &self.flows[place as usize];
        (self.ledger).change(place, flow.load::<R>(&self.limits), Load::NONE);
        flow.classify(&mut self.counts);
        if let Some(cause) = (flow.deadline <= now)
            .then_some(Counter::FlowsTimedOut)
            .or(cause)
        {
            self.counts[cause] += 1;
        }
    }

    /// Runs `change` on a flow, telling it when its first hole is due, and keeps the totals true.
    #[inline(always)]
    fn update<T>(
        &mut self,
        place: u32,
        now: u64,
        change: impl FnOnce(&mut Flow<R::Stream, R::Session>, u64, &mut Context<R>) -> T,
    ) -> T {
        let flow = &mut self.flows[place as usize];
        let before = flow.load::<R>(&self.limits);
        let mut cx = Context {
            reader: &mut self.reader,
            counts: &mut self.counts,
            spares: &mut self.spares,
            limits: &self.limits,
            now,
        };
        let result = change(flow, before.hole_due, &mut cx);
        let after = flow.load::<R>(&self.limits);
        if before != after {
            self.ledger.change(place, before, after);
            self.next_sweep = self.next_sweep.min(after.hole_due);
        }
        result
    }
}
