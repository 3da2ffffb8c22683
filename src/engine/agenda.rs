//! The heads' action lists, laid out so that one branch passes over an action that cannot matter.

use std::ops::Range;

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use crate::image::{Action, Image, MOST_PROBES, Probe};

/// The bytes that a gate may look at.
pub const REACH: usize = 64;

#[derive(Default)]
pub struct Agenda {
    lists: Vec<List>,
    lookups: Vec<Lookup>,
    /// For each key of each lookup, its stretch of `items`.
    outcomes: Vec<Range<u32>>,
    items: Vec<Item>,
    /// The number of lookups and different actions.
    pub ids: usize,
}

struct List {
    always: Range<u32>,
    lookups: Range<u32>,
}

/// A `Search`.
pub struct Lookup {
    pub id: u32,
    pub segment_length: u32,
    pub cluster: u32,
    pub bitmap: u32,
    first_outcome: u32,
}

pub struct Item {
    pub action: Action,
    /// Equal actions share it.
    pub id: u32,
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

/// What can add nothing more in the piece in hand: actions, and keys of lookups.
pub struct Spent {
    /// For each id, the piece in which it was last marked, and with which bits.
    marks: Vec<(u32, u32)>,
    piece: u32,
}

impl Spent {
    pub fn new(agenda: &Agenda) -> Self {
        Self {
            marks: vec![(0, 0); agenda.ids],
            piece: 1,
        }
    }

    #[inline(always)]
    pub fn has(&self, item: &Item) -> bool {
        self.marks[item.id as usize].0 == self.piece
    }

    #[inline(always)]
    pub fn add(&mut self, item: &Item) {
        self.marks[item.id as usize].0 = self.piece;
    }

    /// As bits of its bitmap.
    #[inline(always)]
    pub fn keys_of(&self, lookup: &Lookup) -> u32 {
        let (piece, bits) = self.marks[lookup.id as usize];
        if piece == self.piece { bits } else { 0 }
    }

    #[inline(always)]
    pub fn set_keys_of(&mut self, lookup: &Lookup, bits: u32) {
        self.marks[lookup.id as usize] = (self.piece, bits);
    }

    #[inline]
    pub fn clear(&mut self) {
        self.piece = self.piece.checked_add(1).unwrap_or_else(|| {
            self.marks.fill((0, 0));
            1
        });
    }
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
        let lookups: usize = image.actions.iter().map(|it| it.searches.len()).sum();
        let mut add = |items: &mut Vec<Item>, actions: &[Action]| {
            let first = items.len() as u32;
            for &action in actions {
                let id = (lookups + ids.insert_full(action).0) as u32;
                items.push(Item::new(image, action, id, looks_ahead));
            }
            first..items.len() as u32
        };
        for list in &image.actions {
            let always = add(&mut agenda.items, &list.always);
            let first = agenda.lookups.len() as u32;
            for search in &list.searches {
                agenda.lookups.push(Lookup {
                    id: agenda.lookups.len() as u32,
                    segment_length: search.segment_length,
                    cluster: search.cluster,
                    bitmap: search.bitmap,
                    first_outcome: agenda.outcomes.len() as u32,
                });
                let outcomes = search.then.iter().map(|it| add(&mut agenda.items, it));
                agenda.outcomes.extend(outcomes);
            }
            let lookups = first..agenda.lookups.len() as u32;
            agenda.lists.push(List { always, lookups });
        }
        agenda.ids = lookups + ids.len();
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

impl Item {
    fn new(image: &Image, action: Action, id: u32, looks_ahead: bool) -> Self {
        let (is_once, probes): (_, &[Probe]) = match action {
            Action::Report { certain, .. } => (certain && !image.every_match, &[]),
            Action::Store { key } => {
                let key = &image.keys[key as usize];
                (key.is_lasting(), &key.lookahead)
            }
            Action::Wake { tail } => {
                let tail = &image.tails[tail as usize];
                (tail.wakes_once, &tail.lookahead)
            }
            Action::Push { .. } => (true, &[]),
        };
        Self {
            action,
            id,
            gate: Gate::new(if looks_ahead { probes } else { &[] }),
            is_once,
        }
    }
}
