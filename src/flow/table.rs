//! One worker's flows: finds them, times them out, and keeps them within the limits.

use std::collections::BTreeSet;

use super::entry::{Flow, Load};
use super::held::Spares;
use super::index::Index;
use super::limits::after;
use super::queues::{Link, Queues, Stage, same_tick};
use super::{Context, Counter, Counts, Key, Limits, Origin, Reader, Reason, Segment, Side};
use crate::cpu_cache::{prefer_huge_pages, prefetch};

/// The most flows of a stage that one call of `expire` drops, so that packets do not wait on it.
const MOST_EXPIRED: usize = 8192;

/// Places in the table are 32 bits, and the index is at most half full.
const MOST_FLOWS: usize = 1 << 30;

#[derive(Clone, Copy)]
pub struct Hint {
    hash: u32,
    place: u32,
}

pub struct Table<R: Reader> {
    pub reader: R,
    pub counts: Counts,
    limits: Limits,
    /// `limits.timeout` in nanoseconds.
    open_timeout: u64,
    flows: Vec<Flow<R::Stream, R::Session>>,
    vacant: Vec<u32>,
    index: Index,
    queues: Queues,
    /// The flows that have a hole, by when it is due.
    holes: BTreeSet<(u64, u32)>,
    spares: Spares,
    heap: usize,
    held: usize,
}

impl<R: Reader> Table<R> {
    /// What each flow takes, before its streams allocate.
    pub const BYTES_PER_FLOW: usize =
        size_of::<Flow<R::Stream, R::Session>>() + size_of::<Link>() + Index::BYTES_PER_FLOW;

    pub fn new(reader: R, limits: Limits) -> Self {
        Self {
            reader,
            counts: Counts::default(),
            limits,
            open_timeout: after(0, limits.timeout),
            flows: Vec::new(),
            vacant: Vec::new(),
            index: Index::new(),
            queues: Queues::new(),
            holes: BTreeSet::new(),
            spares: Spares::default(),
            heap: 0,
            held: 0,
        }
    }

    pub fn flows(&self) -> usize {
        self.index.len()
    }

    pub fn flow_memory(&self) -> usize {
        self.flows() * Self::BYTES_PER_FLOW + self.heap
    }

    pub fn reorder_memory(&self) -> usize {
        self.held
    }

    /// The first of two steps that warm the cache for `receive`. Leave time between them.
    #[inline]
    pub fn prefetch_slot(&self, hash: u32) {
        self.index.prefetch(hash);
    }

    /// The second. Returns where the flow probably is.
    #[inline]
    pub fn prefetch_flow(&self, hash: u32) -> Hint {
        let place = self.index.find(hash, |_| true).unwrap_or(u32::MAX);
        self.flows
            .get(place as usize)
            .inspect(|&flow| prefetch(flow));
        Hint { hash, place }
    }

    /// `hint` is for the key's hash, always by the same hasher; it may be out of date. `now` never
    /// runs backwards.
    #[inline]
    pub fn receive(&mut self, key: &Key, hint: Hint, sender: Side, segment: &Segment, now: u64) {
        let timeout = self.open_timeout;
        let Some(flow) = self.flows.get_mut(hint.place as usize).filter(|flow| {
            flow.key == *key
                && flow.is_in_order(sender, segment)
                && flow.is_alive(segment, now, timeout)
        }) else {
            return self.receive_any(key, hint.hash, sender, segment, now);
        };
        let mut cx = Context {
            reader: &mut self.reader,
            counts: &mut self.counts,
            spares: &mut self.spares,
            limits: &self.limits,
            now,
        };
        let growth = flow.receive_in_order(sender, segment, &mut cx);
        let deadline = now.saturating_add(timeout);
        if !same_tick(std::mem::replace(&mut flow.deadline, deadline), deadline) {
            self.queues.requeue(hint.place, Stage::Open);
        }
        if growth != 0 {
            self.heap = self.heap.wrapping_add_signed(growth);
            self.shed(now);
        }
    }

    #[inline(never)]
    fn receive_any(&mut self, key: &Key, hash: u32, sender: Side, segment: &Segment, now: u64) {
        let found = self
            .index
            .find(hash, |place| self.flows[place as usize].key == *key);
        let found = found.filter(|&place| self.survives(place, sender, segment, now));
        if segment.rst && !segment.payload.is_empty() {
            self.inspect_reset(key, found, sender, segment);
        }
        let place = match found {
            Some(place) => place,
            None if R::SEES_EVERY_SEGMENT || segment.can_open() => {
                self.open(key, hash, segment, now)
            }
            None => return,
        };
        let moved = self.update(place, now, |flow, hole_due, cx| {
            if hole_due <= now {
                flow.skip_holes(now, cx);
            }
            flow.receive(sender, segment, cx).then(|| {
                let stage = flow.stage();
                let deadline = after(now, stage.timeout(cx.limits));
                (
                    stage,
                    same_tick(std::mem::replace(&mut flow.deadline, deadline), deadline),
                )
            })
        });
        if let Some((stage, same_tick)) = moved
            && !(same_tick && stage == self.queues.stage(place))
        {
            self.queues.requeue(place, stage);
        }
        self.shed(now);
    }

    /// Passes over the holes and drops the flows whose time has come.
    pub fn expire(&mut self, now: u64) {
        while let Some(&(_, place)) = self.holes.first().filter(|&&(due, _)| due <= now) {
            self.update(place, now, |flow, _, cx| flow.skip_holes(now, cx));
        }
        for stage in Stage::ALL {
            for _ in 0..MOST_EXPIRED {
                match self.queues.front(stage) {
                    Some(place) if self.flows[place as usize].deadline <= now => {
                        self.close(place, now, Some(Counter::FlowsTimedOut))
                    }
                    _ => break,
                }
            }
        }
    }

    /// Ends every flow, at the end of input.
    pub fn close_all(&mut self, now: u64) {
        while let Some(place) = self.least_wanted() {
            self.close(place, now, None);
        }
    }

    /// Applies the timeouts to a flow for which a segment has come.
    #[inline]
    fn survives(&mut self, place: u32, sender: Side, segment: &Segment, now: u64) -> bool {
        let flow = &self.flows[place as usize];
        let timeout = after(0, self.queues.stage(place).timeout(&self.limits));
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
        self.counts.inspected += segment.payload.bytes.len() as u64;
        self.counts[Reason::SnapLength] += segment.payload.missing;
        self.reader
            .lone_payload(&origin, segment.payload.bytes, segment.payload.missing);
    }

    fn open(&mut self, key: &Key, hash: u32, first: &Segment, now: u64) -> u32 {
        if self.flows() >= self.limits.flows.min(MOST_FLOWS) {
            self.evict(now, Counter::FlowLimitEvictions);
        }
        if self.flow_memory() + Self::BYTES_PER_FLOW > self.limits.flow_memory {
            self.evict(now, Counter::FlowMemoryEvictions);
        }
        let flow = Flow::new(*key, hash, first);
        self.heap += flow.load::<R>(&self.limits).heap;
        let place = self.vacant.pop().unwrap_or(self.flows.len() as u32);
        match self.flows.get_mut(place as usize) {
            Some(vacant) => *vacant = flow,
            None => {
                let capacity = self.flows.capacity();
                self.flows.push(flow);
                if self.flows.capacity() != capacity {
                    prefer_huge_pages(&self.flows);
                }
            }
        }
        self.index.insert(hash, place);
        self.queues.push(place, Stage::HalfOpen);
        self.counts[Counter::FlowsOpened] += 1;
        place
    }

    /// Flushes a flow and forgets it. One that is overdue counts as timed out, whatever the cause.
    #[inline(never)]
    fn close(&mut self, place: u32, now: u64, cause: Option<Counter>) {
        self.update(place, now, |flow, _, cx| flow.flush(cx));
        let flow = std::mem::take(&mut self.flows[place as usize]);
        self.heap -= flow.load::<R>(&self.limits).heap;
        self.index.remove(flow.hash, place);
        self.queues.remove(place);
        self.vacant.push(place);
        if let Some(cause) = (flow.deadline <= now)
            .then_some(Counter::FlowsTimedOut)
            .or(cause)
        {
            self.counts[cause] += 1;
        }
    }

    fn least_wanted(&self) -> Option<u32> {
        Stage::ALL
            .into_iter()
            .find_map(|stage| self.queues.front(stage))
    }

    fn evict(&mut self, now: u64, cause: Counter) {
        if let Some(place) = self.least_wanted() {
            self.close(place, now, Some(cause));
        }
    }

    /// Gets back within the memory limits.
    fn shed(&mut self, now: u64) {
        while self.held > self.limits.reorder_memory
            && let Some(&(due, place)) = self.holes.first()
        {
            self.counts[Counter::ReorderLimitHoles] +=
                self.update(place, now, |flow, _, cx| flow.skip_holes(due, cx));
        }
        while self.flow_memory() > self.limits.flow_memory && self.flows() > 0 {
            self.evict(now, Counter::FlowMemoryEvictions);
        }
    }

    /// Runs `change` on a flow, telling it when its first hole is due, and keeps the totals true.
    #[inline]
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
            self.account(place, before, after);
        }
        result
    }

    fn account(&mut self, place: u32, before: Load, after: Load) {
        self.heap = self.heap + after.heap - before.heap;
        self.held = self.held + after.held - before.held;
        if before.hole_due != after.hole_due {
            self.holes.remove(&(before.hole_due, place));
            if after.held > 0 {
                self.holes.insert((after.hole_due, place));
            }
        }
    }
}
