//! A head that sees every byte.
//!
//! A *preview* does the heavy work for many payloads before their flows are even known. Each is
//! sifted for places where a match may begin. If those are few, they are all that gets walked.
//! Otherwise the payload is staged with others like it, and the lot is walked in lock-step lanes.

use std::ops::Range;

use super::buckets;
use super::effclip::Effort;
use super::grams::Grams;
use super::packed::Packed;
use super::rows::Transitions;
use super::trace::Trace;
use super::unpacked::Unpacked;
use crate::engine::Event;
use crate::engine::kernels::{Candidates, Dense, Kernel, Lanes, MARKED, Rows, Sieve};
use crate::image::{Bank, Head, MAX_STRIDE, NO_ACTIONS};

/// Too short to gain from lanes: it would be over before the guess came right.
const SHORTEST_STAGED: usize = 24;

pub struct Floating {
    pub packed: Packed,
    sieve: Sieve,
    grams: Option<Grams>,
    /// For each base of a marked state, its actions.
    actions: Vec<u32>,
    rest: u32,
    /// For the lanes, with each state's actions. A head too large for that walks them packed.
    unpacked: Option<(Unpacked, Vec<u32>)>,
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
    packed: Trace<Rows>,
    unpacked: Trace<Dense>,
}

pub fn pack(bank: &Bank, effort: Effort) -> Packed {
    pack_rows(bank, &Transitions::of(bank), effort)
}

fn pack_rows(bank: &Bank, transitions: &Transitions, effort: Effort) -> Packed {
    Packed::new(transitions, effort, |_, row| {
        bank.states[row.state as usize].on_arrival != NO_ACTIONS
    })
}

impl Floating {
    pub fn new(head: &Head, effort: Effort) -> Self {
        let (bank, transitions) = (&head.bank, Transitions::of(&head.bank));
        let packed = pack_rows(bank, &transitions, effort);
        let base = |handle: &u32| (handle & !MARKED) as usize;
        let mut actions = vec![
            NO_ACTIONS;
            packed
                .handles
                .iter()
                .map(base)
                .max()
                .map_or(0, |last| last + 1)
        ];
        bank.states
            .iter()
            .zip(&packed.handles)
            .for_each(|(state, handle)| actions[base(handle)] = state.on_arrival);
        let unpacked = Unpacked::new(bank, &transitions).map(|unpacked| {
            let actions = unpacked
                .original
                .iter()
                .map(|&state| bank.states[state as usize].on_arrival)
                .collect();
            (unpacked, actions)
        });
        Self {
            sieve: Sieve::new(&buckets::merge(&head.beginnings)),
            grams: Grams::new(&head.beginnings),
            actions,
            rest: packed.handles[bank.rest as usize],
            packed,
            unpacked,
        }
    }

    pub fn preview(&self, kernel: Kernel, payloads: &[&[u8]], preview: &mut Preview) {
        let Preview {
            plans,
            places,
            stage,
            ..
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
        match &self.unpacked {
            Some((full, _)) => preview.unpacked.walk(
                &full.rows,
                full.renamed[self.packed.row(self.rest) as usize],
                stage,
            ),
            None => preview.packed.walk(&self.packed.rows, self.rest, stage),
        }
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
        let handle = || self.packed.handles[state as usize];
        match (&preview.plans[index], &self.unpacked) {
            (Plan::Sparse(places), _) if places.is_empty() && handle() == self.rest => state,
            (Plan::Sparse(places), _) => self.packed.row(self.walk_candidates(
                handle(),
                &preview.places[places.clone()],
                data,
                events,
            )),
            (Plan::Staged(start), Some((full, actions))) => {
                let note = |name: u16, end: usize| {
                    events.push(Event {
                        end: end as u32,
                        actions: actions[usize::from(name)],
                    })
                };
                full.original[usize::from(preview.unpacked.mend(
                    &full.rows,
                    full.renamed[state as usize],
                    *start,
                    data,
                    note,
                ))]
            }
            (Plan::Staged(start), None) => self.packed.row(preview.packed.mend(
                &self.packed.rows,
                handle(),
                *start,
                data,
                |handle, end| self.note(handle, end, events),
            )),
        }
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
}
