//! Makes room in a table. The ledger says who is guarded.

use super::Table;
use crate::flow::queues::Stage;
use crate::flow::{Counter, Reader};

/// Flows without payload keep this share of the table, or no handshake would outlast a full one.
const HALF_OPEN_SHARE: usize = 16;

impl<R: Reader> Table<R> {
    /// Gets back within the memory limits.
    #[inline]
    pub(super) fn shed(&mut self, now: u64) {
        if self.ledger.held > self.limits.reorder_memory || self.is_overfull() {
            self.shed_excess(now);
        }
    }

    #[inline]
    fn is_overfull(&self) -> bool {
        self.flow_memory() > self.limits.flow_memory || self.ledger.heap > self.ledger.room.heap
    }

    #[cold]
    fn shed_excess(&mut self, now: u64) {
        while self.ledger.held > self.limits.reorder_memory
            && let Some(place) = self.ledger.weakest_claim()
        {
            self.counts[Counter::ReorderLimitHoles] +=
                self.update(place, now, |flow, due, cx| flow.skip_holes(due, cx));
        }
        while self.is_overfull() && self.flows() > 0 {
            self.evict(now, Counter::FlowMemoryEvictions);
        }
    }

    /// Closes the flow that is least wanted.
    pub(super) fn evict(&mut self, now: u64, cause: Counter) {
        let place = (self.longest_silent(Stage::Closed))
            .or_else(|| self.unestablished(now))
            .or_else(|| self.hoarder())
            .or_else(|| self.longest_silent(Stage::Closing))
            .or_else(|| self.longest_silent(Stage::Open))
            .or_else(|| self.longest_silent(Stage::HalfOpen))
            .or_else(|| self.ledger.latest_guarded());
        if let Some(place) = place {
            self.close(place, now, Some(cause));
        }
    }

    fn longest_silent(&mut self, stage: Stage) -> Option<u32> {
        let place = self.queues.front(stage)?;
        self.prefetch_queue(stage);
        Some(place)
    }

    /// A flow without payload. The ACK that ends a handshake takes the short way, so such flows
    /// are guarded only when their turn to go comes.
    fn unestablished(&mut self, now: u64) -> Option<u32> {
        while self.ledger.half_open > self.flows() / HALF_OPEN_SHARE {
            let place = self.longest_silent(Stage::HalfOpen)?;
            let credibility = self.flows[place as usize].credibility();
            if !self.ledger.can_guard(credibility) {
                return Some(place);
            }
            self.update(place, now, |flow, _, _| flow.stage = Stage::Greeted);
            self.queues.requeue(place, Stage::Greeted);
        }
        None
    }

    /// A guarded flow, if they leave the others too little memory.
    fn hoarder(&mut self) -> Option<u32> {
        if !self.ledger.guards_too_much() {
            return None;
        }
        let heap = |&place: &u32| self.flows[place as usize].load::<R>(&self.limits).heap;
        let greediest = self.ledger.hoarders().max_by_key(heap);
        greediest.or_else(|| self.ledger.latest_guarded())
    }
}
