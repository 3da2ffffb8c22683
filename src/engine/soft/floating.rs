//! A head that sees every byte.
//!
//! A *preview* does the heavy work for many payloads before their flows are even known. Each is
//! sifted for places where a match may begin. If those are few, they are all that gets walked.
//! Otherwise the payload is staged with others like it, and the lot is walked in lock-step lanes,
//! on the guess that each lane and payload starts wherever the walk happens to be. A head forgets
//! within a few bytes, so the true walk later only has to go on until it meets the guessed one.

use std::ops::Range;

use super::buckets;
use super::grams::Grams;
use super::packed::Packed;
use super::rows::Transitions;
use crate::engine::Event;
use crate::engine::kernels::{Candidates, Kernel, LANES, MARKED, Sieve};
use crate::image::{Bank, Head, MAX_STRIDE, NO_ACTIONS};

/// Long lanes amortise their restarts, and shorter ones take what is left over.
const LANE_LENGTHS: [usize; 3] = [256, 64, 16];
/// Too short to gain from lanes: it would be over before the guess came right.
const SHORTEST_STAGED: usize = 24;

pub struct Floating {
    pub packed: Packed,
    sieve: Sieve,
    grams: Option<Grams>,
    /// For each base of a marked state, its actions.
    actions: Vec<u32>,
    rest: u32,
}

enum Plan {
    Sparse(Range<usize>),
    Staged(usize),
}

#[derive(Default)]
pub struct Preview {
    plans: Vec<Plan>,
    places: Vec<u32>,
    stage: Vec<u8>,
    trace: Vec<u32>,
    /// Where in the stage the lanes of each length end.
    lane_ends: [usize; 3],
}

impl Preview {
    /// The end of the lane that holds `place`.
    fn lane_end(&self, place: usize) -> usize {
        let length = LANE_LENGTHS
            [usize::from(place >= self.lane_ends[0]) + usize::from(place >= self.lane_ends[1])];
        (place | (length - 1)) + 1
    }
}

pub fn pack(bank: &Bank) -> Packed {
    Packed::new(&Transitions::of(bank), |_, row| {
        bank.states[row.state as usize].on_arrival != NO_ACTIONS
    })
}

impl Floating {
    pub fn new(head: &Head) -> Self {
        let packed = pack(&head.bank);
        let mut actions = vec![
            NO_ACTIONS;
            packed
                .handles
                .iter()
                .map(|handle| (handle & !MARKED) as usize + 1)
                .max()
                .unwrap_or(0)
        ];
        for (state, handle) in head.bank.states.iter().zip(&packed.handles) {
            actions[(handle & !MARKED) as usize] = state.on_arrival;
        }
        Self {
            sieve: Sieve::new(&buckets::merge(&head.beginnings)),
            grams: Grams::new(&head.beginnings),
            actions,
            rest: packed.handles[head.bank.rest as usize],
            packed,
        }
    }

    pub fn preview(&self, kernel: Kernel, payloads: &[&[u8]], preview: &mut Preview) {
        let Preview {
            plans,
            places,
            stage,
            trace,
            lane_ends,
        } = preview;
        plans.clear();
        places.clear();
        stage.clear();
        for payload in payloads {
            let first = places.len();
            let sifted = match &self.grams {
                _ if payload.is_empty() => Some(()),
                Some(grams) => grams.sift(kernel, &self.sieve, payload, places),
                None => kernel.sift(&self.sieve, payload, &mut Candidates::new(places)),
            };
            if sifted.is_some() {
                plans.push(Plan::Sparse(first..places.len()));
                continue;
            }
            places.truncate(first);
            if payload.len() < SHORTEST_STAGED {
                places.extend(0..payload.len() as u32);
                plans.push(Plan::Sparse(first..places.len()));
            } else {
                plans.push(Plan::Staged(stage.len()));
                stage.extend_from_slice(payload);
            }
        }
        if stage.is_empty() {
            return;
        }
        stage.resize(stage.len().next_multiple_of(LANES * LANE_LENGTHS[2]), 0);
        if trace.len() < stage.len() {
            trace.resize(stage.len(), 0);
        }
        let long = self.walk_lanes::<{ LANE_LENGTHS[0] }>(0, stage, trace);
        let middling = self.walk_lanes::<{ LANE_LENGTHS[1] }>(long, stage, trace);
        *lane_ends = [
            long,
            middling,
            self.walk_lanes::<{ LANE_LENGTHS[2] }>(middling, stage, trace),
        ];
    }

    /// Walks as many whole sets of lanes as there are from `at` on, and returns where they end.
    fn walk_lanes<const LENGTH: usize>(
        &self,
        mut at: usize,
        stage: &[u8],
        trace: &mut [u32],
    ) -> usize {
        while at + LANES * LENGTH <= stage.len() {
            self.packed
                .rows
                .walk::<LENGTH>(self.rest, &stage[at..], &mut trace[at..]);
            at += LANES * LENGTH;
        }
        at
    }

    /// Takes `state` through `data`, which is payload `index` of the preview.
    #[inline]
    pub fn scan(
        &self,
        preview: &Preview,
        index: usize,
        state: u32,
        data: &[u8],
        events: &mut Vec<Event>,
    ) -> u32 {
        let handle = self.packed.handles[state as usize];
        self.packed.row(match &preview.plans[index] {
            Plan::Sparse(places) => {
                self.walk_candidates(handle, &preview.places[places.clone()], data, events)
            }
            Plan::Staged(start) => self.mend_trace(handle, preview, *start, data, events),
        })
    }

    #[inline(always)]
    fn note(&self, handle: u32, end: usize, events: &mut Vec<Event>) {
        if handle & MARKED != 0 {
            events.push(Event {
                end: end as u32,
                actions: self.actions[(handle & !MARKED) as usize],
            });
        }
    }

    #[inline]
    fn walk_candidates(
        &self,
        mut handle: u32,
        places: &[u32],
        data: &[u8],
        events: &mut Vec<Event>,
    ) -> u32 {
        let (rows, mut places) = (
            &self.packed.rows,
            places.iter().map(|&place| place as usize),
        );
        // No candidate lies between `clear_from` and `at`, and `next` is the first after that.
        let (mut at, mut clear_from, mut next) = (0, 0, places.next());
        loop {
            // If the last few bytes alone lead here, and no match begins in them, nothing is under way.
            let owes_to_last = |bytes: usize| {
                at >= clear_from + bytes
                    && handle
                        == data[at - bytes..at]
                            .iter()
                            .fold(self.rest, |handle, &byte| rows.step(handle, byte))
            };
            if handle == self.rest || owes_to_last(1) || (at % 8 == 0 && owes_to_last(MAX_STRIDE)) {
                let Some(place) = next else { return self.rest };
                (handle, at) = (self.rest, place);
            }
            let Some(&byte) = data.get(at) else {
                return handle;
            };
            if next == Some(at) {
                (clear_from, next) = (at + 1, places.next());
            }
            handle = rows.step(handle, byte);
            at += 1;
            self.note(handle, at, events);
        }
    }

    fn mend_trace(
        &self,
        mut handle: u32,
        preview: &Preview,
        start: usize,
        data: &[u8],
        events: &mut Vec<Event>,
    ) -> u32 {
        const CHUNK: usize = 16;
        let (trace, mut at) = (&preview.trace[start..][..data.len()], 0);
        while at < data.len() {
            handle = self.packed.rows.step(handle, data[at]);
            if handle != trace[at] {
                at += 1;
                self.note(handle, at, events);
                continue;
            }
            let lane_end = data.len().min(preview.lane_end(start + at) - start);
            let (chunks, last) = trace[at..lane_end].as_chunks::<CHUNK>();
            for chunk in chunks {
                if chunk.iter().fold(0, |any, handle| any | handle) & MARKED != 0 {
                    let mut marked = chunk
                        .iter()
                        .rev()
                        .fold(0, |bits, handle| bits << 1 | handle >> 31);
                    while marked != 0 {
                        let within = marked.trailing_zeros() as usize;
                        self.note(chunk[within], at + within + 1, events);
                        marked &= marked - 1;
                    }
                }
                at += CHUNK;
            }
            for &handle in last {
                at += 1;
                self.note(handle, at, events);
            }
            handle = trace[lane_end - 1];
        }
        handle
    }
}
