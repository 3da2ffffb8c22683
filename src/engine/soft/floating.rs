//! A head that sees every byte.
//!
//! A *preview* does the heavy work for many payloads before their flows are even known. Each is
//! sifted for places where a match may begin. If those are few, they are all that gets walked.
//! Otherwise the payload is staged with others like it, and the lot is walked in lock-step lanes.

use std::cell::Cell;
use std::ops::Range;

use super::effclip::Effort;
use super::packed::Packed;
use super::rows::Transitions;
use super::sifter::Sifter;
use super::trace::Trace;
use super::unpacked::Unpacked;
use crate::engine::event::{Event, note};
use crate::engine::kernels::{Kernel, Lanes, MARKED};
use crate::image::{Bank, Beginning, Head, MAX_STRIDE, NO_ACTIONS};

/// Too short to gain from lanes: it would be over before the guess came right.
const SHORTEST_STAGED: usize = 12;

/// After this many payloads with too many candidates, only one in so many is sifted.
const PATIENCE: usize = 8;
/// A payload that is shorter has few candidates in any traffic.
const SHORTEST_TELLING: usize = 32;

/// For each byte that had to be sifted twice, this many are previewed with all entries.
const PENALTY: usize = 16;
/// That starts only once so many are owed.
const CREDIT: usize = 1 << 20;

pub struct Floating {
    sifter: Sifter,
    /// With the entries that calm streams need.
    for_calm: Option<Sifter>,
    form: Form,
    /// Each state's actions, by its name in full rows or its base in packed ones.
    actions: Vec<u32>,
    /// In the same way, a guess at the fewest bytes that lead to it.
    depths: Vec<u8>,
    rest: u32,
    /// A short walk from a candidate costs about as much as this many bytes in lock-step.
    spacing: usize,
}

enum Form {
    Full(Box<Unpacked>),
    Packed(Packed),
}

enum Plan {
    Sparse(Range<usize>),
    Staged(usize),
}

#[derive(Default)]
pub struct Preview {
    plans: Vec<Plan>,
    places: Vec<u32>,
    /// How many payloads in a row have had too many candidates.
    thick: usize,
    walks: Walks,
    /// Its places serve only calm streams.
    presumes_calm: bool,
    /// The bytes of `PENALTY` that have yet to be previewed.
    debt: usize,
    packed: Trace<u32>,
    full: Trace<u16>,
}

/// How long the walks from candidates have lately been. Near misses make them long, and then lanes
/// are faster even for a few candidates.
#[derive(Default)]
struct Walks {
    candidates: Cell<usize>,
    steps: Cell<usize>,
    /// How many times the cost of a short walk, as a power of two.
    doublings: u32,
}

impl Preview {
    /// Whether it may lack places of a payload whose stream is not calm.
    #[inline]
    pub fn presumes_calm(&self, index: usize) -> bool {
        self.presumes_calm && matches!(self.plans[index], Plan::Sparse(_))
    }

    /// Notes that it was wrong to presume so for this many bytes.
    pub fn regret(&mut self, bytes: usize) {
        self.debt += PENALTY * bytes;
    }
}

impl Walks {
    /// Fewer candidates say too little.
    const SAMPLE: usize = 256;
    /// These take as long as starting a walk does.
    const STEPS: usize = 12;

    #[inline]
    fn note(&self, candidates: usize, steps: usize) {
        self.candidates.update(|all| all + candidates);
        self.steps.update(|all| all + steps);
    }

    #[inline]
    fn weigh(&mut self, spacing: usize) -> usize {
        if self.candidates.get() >= Self::SAMPLE {
            let mean = self.steps.take() / self.candidates.take();
            self.doublings = (1 + mean / Self::STEPS).ilog2().min(3);
        }
        spacing << self.doublings
    }

    /// Whether to walk from so many candidates, of which a payload's length pays for `earned`. Any
    /// payload may have a few more, but not while their walks are long.
    #[inline]
    fn afford(&self, candidates: usize, earned: usize) -> bool {
        self.doublings == 0 || candidates <= earned + 1
    }
}

pub fn pack(bank: &Bank, effort: Effort) -> Packed {
    pack_rows(bank, &Transitions::of(bank), effort)
}

fn pack_rows(bank: &Bank, transitions: &Transitions, effort: Effort) -> Packed {
    Packed::new(transitions, effort, |row| {
        bank.states[row.state as usize].on_arrival != NO_ACTIONS
    })
}

fn base(handle: u32) -> usize {
    (handle & !MARKED) as usize
}

impl Floating {
    /// Full rows are taken if they need no more than `most_cells`.
    pub fn new(
        head: &Head,
        for_calm: Option<&[Beginning]>,
        kernel: Kernel,
        effort: Effort,
        most_cells: usize,
    ) -> Self {
        let (bank, transitions) = (&head.bank, Transitions::of(&head.bank));
        let ways = transitions.ways(bank);
        let (form, places): (_, Vec<usize>) =
            match Unpacked::new(bank, &transitions, &ways, most_cells) {
                Some(full) => {
                    let names = full.renamed.iter().map(|&name| name.into()).collect();
                    (Form::Full(Box::new(full)), names)
                }
                None => {
                    let packed = pack_rows(bank, &transitions, effort);
                    let bases = packed.handles.iter().map(|&handle| base(handle)).collect();
                    (Form::Packed(packed), bases)
                }
            };
        let count = places.iter().max().map_or(0, |last| last + 1);
        let (mut actions, mut depths) = (vec![NO_ACTIONS; count], vec![u8::MAX; count]);
        for ((state, way), place) in bank.states.iter().zip(ways).zip(places) {
            actions[place] = state.on_arrival;
            depths[place] = way.0.wrapping_sub(1).try_into().unwrap_or(u8::MAX);
        }
        Self {
            depths,
            // Lanes slow down as their rows outgrow the caches.
            spacing: match &form {
                Form::Full(full) if full.rows.bytes() <= 4 << 20 => 64,
                Form::Full(full) if full.rows.bytes() <= 12 << 20 => 32,
                _ => 16,
            },
            sifter: Sifter::new(&head.beginnings, kernel),
            for_calm: for_calm.map(|entries| Sifter::new(entries, kernel)),
            form,
            actions,
            rest: bank.rest,
        }
    }

    pub fn preview(
        &self,
        kernel: Kernel,
        payloads: &[&[u8]],
        may_be_calm: bool,
        preview: &mut Preview,
    ) {
        let for_calm = self
            .for_calm
            .as_ref()
            .filter(|_| may_be_calm && preview.debt <= CREDIT);
        preview.presumes_calm = for_calm.is_some();
        let sifter = for_calm.unwrap_or(&self.sifter);
        let Preview {
            plans,
            places,
            thick,
            walks,
            debt,
            ..
        } = preview;
        let stage = match self.form {
            Form::Full(_) => &mut preview.full.stage.bytes,
            Form::Packed(_) => &mut preview.packed.stage.bytes,
        };
        let has_fast_lanes = payloads.len() > 1 && matches!(self.form, Form::Full(_));
        let manner = (walks.weigh(self.spacing), has_fast_lanes);
        plans.clear();
        places.clear();
        stage.clear();
        for payload in payloads {
            let first = places.len();
            let is_hopeless = *thick > PATIENCE && *thick % PATIENCE != 0;
            (*thick, *debt) = (*thick + 1, debt.saturating_sub(payload.len()));
            if !is_hopeless
                && sifter.sift(kernel, payload, manner, places).is_some()
                && walks.afford(places.len() - first, payload.len() / manner.0)
            {
                *thick = if payload.len() < SHORTEST_TELLING {
                    *thick - 1
                } else {
                    0
                };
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
        let rest = self.rest as usize;
        match &self.form {
            Form::Full(it) => preview.full.walk(kernel, &it.rows, it.renamed[rest]),
            Form::Packed(it) => preview.packed.walk(kernel, &it.rows, it.handles[rest]),
        }
    }

    #[inline(always)]
    pub fn stays_at_rest(&self, preview: &Preview, index: usize, state: u32) -> bool {
        state == self.rest
            && matches!(&preview.plans[index], Plan::Sparse(places) if places.is_empty())
    }

    /// As `scan`, by all entries, and with a preview of its own.
    #[inline(never)]
    pub fn rescan(
        &self,
        kernel: Kernel,
        preview: &mut Preview,
        state: u32,
        data: &[u8],
        events: &mut Vec<Event>,
    ) -> u32 {
        self.preview(kernel, &[data], false, preview);
        self.scan(preview, 0, state, data, events)
    }

    /// Takes `state` through `data`, which is payload `index` of the preview.
    #[inline(always)]
    pub fn scan(
        &self,
        preview: &Preview,
        index: usize,
        state: u32,
        data: &[u8],
        events: &mut Vec<Event>,
    ) -> u32 {
        if self.stays_at_rest(preview, index, state) {
            return state;
        }
        let plan = &preview.plans[index];
        match &self.form {
            Form::Full(full) => {
                let states = [state, self.rest].map(|state| full.renamed[state as usize]);
                let name = follow(
                    plan,
                    preview,
                    &preview.full,
                    &full.rows,
                    states,
                    data,
                    |name| self.depths[usize::from(name)],
                    |names, end| note(events, names, end, |name| self.actions[usize::from(name)]),
                );
                full.original[usize::from(name)]
            }
            Form::Packed(packed) => {
                let states = [state, self.rest].map(|state| packed.handles[state as usize]);
                packed.row(follow(
                    plan,
                    preview,
                    &preview.packed,
                    &packed.rows,
                    states,
                    data,
                    |handle| self.depths[base(handle)],
                    |handles, end| note(events, handles, end, |it| self.actions[base(it)]),
                ))
            }
        }
    }
}

/// Carries out a payload's plan, and tells `marked` as `Trace::mend` does.
#[inline(always)]
#[expect(clippy::too_many_arguments)]
fn follow<L: Lanes>(
    plan: &Plan,
    preview: &Preview,
    trace: &Trace<L::State>,
    rows: &L,
    [mut state, rest]: [L::State; 2],
    data: &[u8],
    depth: impl Fn(L::State) -> u8,
    mut marked: impl FnMut(&[L::State], usize),
) -> L::State {
    let own = match plan {
        Plan::Staged(start) => return trace.mend(rows, state, *start, data, marked),
        Plan::Sparse(own) => &preview.places[own.clone()],
    };
    let (mut places, mut skipped) = (own.iter().map(|&place| place as usize), 0);
    // No candidate lies between `clear_from` and `at`, and `next` is the first after that.
    let (mut at, mut clear_from, mut next) = (0, 0, places.next());
    let last = loop {
        // If the last few bytes alone lead here, and no match begins in them, nothing is under way.
        let depth = usize::from(depth(state));
        let replayed = || {
            data[at - depth..at]
                .iter()
                .fold(rest, |state, &byte| rows.step(state, byte))
        };
        if depth <= (at - clear_from).min(MAX_STRIDE) && state == replayed() {
            let Some(place) = next else { break rest };
            skipped += place - at;
            (state, at) = (rest, place);
        }
        let Some(&byte) = data.get(at) else {
            break state;
        };
        while next == Some(at) {
            (clear_from, next) = (at + 1, places.next());
        }
        state = rows.step(state, byte);
        at += 1;
        if rows.is_marked(state) {
            marked(&[state], at);
        }
    };
    preview.walks.note(own.len(), at - skipped);
    last
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compile::{Options, compile};
    use crate::rules::from_pattern;

    #[test]
    fn a_walk_ends_soon_in_bytes_that_only_lead_back_to_the_start() {
        for (pattern, byte) in [(r"\bword", 0), ("(?m)^line", b'\n')] {
            let rule = from_pattern(pattern.as_bytes(), "").unwrap();
            let image = compile(&[rule], &Options::default()).unwrap().image;
            let (head, kernel) = (&image.heads[0], Kernel::Scalar);
            assert_ne!(head.bank.start, head.bank.rest);
            let floating = Floating::new(head, None, kernel, Effort::OneSweep, usize::MAX);
            let (mut preview, data) = (Preview::default(), [byte; 1000]);
            floating.preview(kernel, &[&data], false, &mut preview);
            let last = floating.scan(&preview, 0, head.bank.start, &data, &mut Vec::new());
            assert_eq!(last, head.bank.start);
            assert!(preview.walks.steps.get() <= 2 * MAX_STRIDE, "{pattern}");
        }
    }
}
