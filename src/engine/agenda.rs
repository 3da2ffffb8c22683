//! The heads' action lists, laid out so that one branch passes over an action that cannot matter.

use std::ops::Range;

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use crate::image::{Action, Goal, Image, MOST_PROBES, Probe, Search};

/// The bytes that a gate may look at.
pub const REACH: usize = 64;

#[derive(Default)]
pub struct Agenda {
    lists: Vec<List>,
    lookups: Vec<Lookup>,
    /// For each key of each lookup, its stretch of `items`.
    outcomes: Vec<Range<u32>>,
    items: Vec<Item>,
    /// The number of different actions.
    pub actions: usize,
}

struct List {
    always: Range<u32>,
    lookups: Range<u32>,
}

/// A `Search`.
pub struct Lookup {
    pub segment_length: u32,
    pub cluster: u32,
    pub bitmap: u32,
    first_outcome: u32,
}

pub struct Item {
    pub action: Action,
    /// Equal actions share it.
    pub id: u32,
    /// It has no use once this key is lasting, or this rule has fired. One past the last is none.
    pub key: u32,
    pub rule: u32,
    pub gate: Gate,
    /// Once it has been done, doing it at later offsets adds nothing.
    pub is_once: bool,
}

/// Probes, each widened to the bits on which all bytes of its class agree.
#[derive(Default)]
pub struct Gate {
    offsets: [u8; MOST_PROBES],
    mask: u32,
    value: u32,
    /// It passes more than the probes do.
    pub is_wider: bool,
}

impl Gate {
    fn new(probes: &[Probe]) -> Self {
        let mut gate = Self::default();
        for (place, probe) in probes.iter().enumerate() {
            let first = probe.class.iter().next();
            let fits = place < MOST_PROBES && usize::from(probe.offset) < REACH;
            let Some(first) = first.filter(|_| fits) else {
                gate.is_wider = true;
                continue;
            };
            let varying = (probe.class.iter()).fold(0, |varying, byte| varying | (byte ^ first));
            gate.offsets[place] = probe.offset;
            gate.mask |= u32::from(!varying) << (8 * place);
            gate.value |= u32::from(first & !varying) << (8 * place);
            gate.is_wider |= probe.class.len() < 1 << varying.count_ones();
        }
        gate
    }

    #[inline(always)]
    pub fn passes(&self, ahead: &[u8; REACH]) -> bool {
        let bytes = self.offsets.map(|it| ahead[usize::from(it) % REACH]);
        u32::from_le_bytes(bytes) & self.mask == self.value
    }
}

fn wide(range: &Range<u32>) -> Range<usize> {
    range.start as usize..range.end as usize
}

impl Agenda {
    /// Unless it `looks_ahead`, all gates are open.
    pub fn new(image: &Image, looks_ahead: bool) -> Self {
        let (mut agenda, mut ids) = (Self::default(), IndexSet::with_hasher(FxBuildHasher));
        let mut add = |items: &mut Vec<Item>, actions: &[Action]| {
            let first = items.len() as u32;
            for &action in actions {
                let id = ids.insert_full(action).0 as u32;
                items.push(Item::new(image, action, id, looks_ahead));
            }
            first..items.len() as u32
        };
        for list in &image.actions {
            let always = add(&mut agenda.items, &list.always);
            let first = agenda.lookups.len() as u32;
            for search in &list.searches {
                let lookup = Lookup::new(search, agenda.outcomes.len());
                agenda.lookups.push(lookup);
                let outcomes = search.then.iter().map(|it| add(&mut agenda.items, it));
                agenda.outcomes.extend(outcomes);
            }
            let lookups = first..agenda.lookups.len() as u32;
            agenda.lists.push(List { always, lookups });
        }
        agenda.actions = ids.len();
        agenda
    }

    #[inline(always)]
    pub fn list(&self, index: u32) -> (&[Item], &[Lookup]) {
        let List { always, lookups } = &self.lists[index as usize];
        (&self.items[wide(always)], &self.lookups[wide(lookups)])
    }

    /// What follows if the key at `bit` of the lookup's bitmap holds.
    #[inline(always)]
    pub fn outcome(&self, lookup: &Lookup, bit: u32) -> &[Item] {
        let rank = (lookup.bitmap & ((1 << bit) - 1)).count_ones();
        &self.items[wide(&self.outcomes[(lookup.first_outcome + rank) as usize])]
    }
}

impl Lookup {
    fn new(search: &Search, first_outcome: usize) -> Self {
        Self {
            segment_length: search.segment_length,
            cluster: search.cluster,
            bitmap: search.bitmap,
            first_outcome: first_outcome as u32,
        }
    }
}

impl Item {
    fn new(image: &Image, action: Action, id: u32, looks_ahead: bool) -> Self {
        let (goal, is_once, probes): (_, _, &[Probe]) = match action {
            Action::Report { rule, certain, .. } => {
                let is_once = certain && !image.every_match;
                (Some(Goal::Fired { rule }), is_once, &[])
            }
            Action::Store { key } => {
                let own = &image.keys[key as usize];
                (Some(Goal::Stored { key }), own.is_lasting(), &own.lookahead)
            }
            Action::Wake { tail } => {
                let own = &image.tails[tail as usize];
                let goal = own.goals.first().filter(|_| own.goals.len() == 1);
                (goal.copied(), own.wakes_once, &own.lookahead)
            }
            Action::Push { .. } => (None, true, &[]),
        };
        let (mut key, mut rule) = (image.keys.len() as u32, image.rules.len() as u32);
        match goal {
            Some(Goal::Stored { key: own }) => key = own,
            Some(Goal::Fired { rule: own }) => rule = own,
            None => {}
        }
        Self {
            action,
            id,
            key,
            rule,
            gate: Gate::new(if looks_ahead { probes } else { &[] }),
            is_once,
        }
    }
}
