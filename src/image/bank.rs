//! One automaton as ordered ternary entries.
//!
//! The lookup key is (state ID, queue status, 7 input bytes, tail bit). Entries come in tables,
//! one table after another in priority order. A table's entries all carry its shadow code, a
//! prefix of the state ID, so they also serve every state that defers to it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::NO_ACTIONS;

/// The most bytes that one lookup sees or consumes.
pub const MAX_STRIDE: usize = 7;
/// The most counting queues of one bank; each takes two bits of the key.
pub const MAX_QUEUES: usize = 4;
pub const MAX_STATES: usize = 1 << 21;

/// In a queue's status: some instance can count further after this byte.
pub const STAY: u8 = 0b01;
/// In a queue's status: some instance is within its bounds after this byte.
pub const EXIT: u8 = 0b10;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Bank {
    pub id_bits: u8,
    /// Decisions beside each entry.
    pub ways: u8,
    pub tables: Vec<Table>,
    pub entries: Vec<Entry>,
    /// The next states: `ways` of them for each entry.
    pub decisions: Vec<u32>,
    pub states: Vec<State>,
    /// The state at a stream's start.
    pub start: u32,
    /// The state in which no match is under way.
    pub rest: u32,
    pub counters: Vec<Bounds>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    /// The state ID, in the high `id_bits` bits.
    pub id: u32,
    /// The shadow code is this many leading bits of the ID.
    pub shadow_bits: u8,
    /// Its entries run from the previous table's `end` to here.
    pub end: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The input bytes, the first in the low bits; zero outside `mask`.
    pub value: u64,
    pub mask: u64,
    /// An entry that tests the queue status carries its table's whole ID, not the shadow code.
    pub status: u8,
    pub status_mask: u8,
    /// Applies only while 7 bytes remain (the key's tail bit). Other entries see one byte.
    pub long: bool,
    pub stride: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub table: u32,
    /// Which of an entry's decisions is this state's.
    pub column: u8,
    /// The status bits of the queues that are counting here.
    pub status_mask: u8,
    /// Indexes into `Image::actions`: what arriving here does, and what ending here does.
    pub on_arrival: u32,
    pub on_end: u32,
    /// The state that a `Wake` action turns this one into.
    pub woken: u32,
}

/// How many times something repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Bounds {
    pub min: u32,
    pub max: Option<u32>,
}

impl Bounds {
    pub const ONCE: Self = Self {
        min: 1,
        max: Some(1),
    };

    /// The most repeats that an unrolled copy has to spell out.
    pub fn unrolled(&self) -> u32 {
        self.max.unwrap_or(self.min).max(1)
    }
}

impl Table {
    pub fn shadow_mask(&self) -> u32 {
        !u32::MAX.checked_shr(self.shadow_bits.into()).unwrap_or(0)
    }

    pub fn shadows(&self, other: &Table) -> bool {
        self.shadow_bits < other.shadow_bits && (self.id ^ other.id) & self.shadow_mask() == 0
    }
}

impl Entry {
    pub fn on_byte(value: u8, mask: u8) -> Self {
        Self {
            value: value.into(),
            mask: mask.into(),
            status: 0,
            status_mask: 0,
            long: false,
            stride: 1,
        }
    }

    /// The bytes that it accepts in first place.
    pub fn first_bytes(&self) -> impl Iterator<Item = u8> + use<> {
        let (value, free) = (self.value as u8, !self.mask as u8);
        std::iter::successors(Some(0u8), move |bits| {
            Some(bits.wrapping_sub(free) & free).filter(|&next| next != 0)
        })
        .map(move |bits| value | bits)
    }
}

impl Bank {
    pub fn entries_of(&self, table: u32) -> Range<usize> {
        let start = table
            .checked_sub(1)
            .map_or(0, |before| self.tables[before as usize].end);
        start as usize..self.tables[table as usize].end as usize
    }

    pub fn decision(&self, entry: usize, column: u8) -> u32 {
        self.decisions[entry * usize::from(self.ways) + usize::from(column)]
    }

    /// The states' lists of actions, but for the empty one.
    pub fn lists(&self) -> impl Iterator<Item = u32> {
        self.states
            .iter()
            .flat_map(|state| [state.on_arrival, state.on_end])
            .filter(|&list| list != NO_ACTIONS)
    }

    /// Whether a stride has to end on arriving here: the state acts, or a queue's status may change,
    /// or the machine is done.
    pub fn stops_at(&self, state: u32, stops_at_rest: bool) -> bool {
        let State {
            on_arrival,
            status_mask,
            ..
        } = self.states[state as usize];
        on_arrival != NO_ACTIONS || status_mask != 0 || (stops_at_rest && state == self.rest)
    }

    /// For each table, the next one in priority order whose shadow code covers its ID.
    pub fn deferments(&self) -> Vec<Option<u32>> {
        let mut parents = vec![None; self.tables.len()];
        let mut orphans: Vec<usize> = Vec::new();
        for (index, table) in self.tables.iter().enumerate() {
            while let Some(child) = orphans.pop_if(|child| table.shadows(&self.tables[*child])) {
                parents[child] = Some(index as u32);
            }
            orphans.push(index);
        }
        parents
    }

    /// Whether any entry sees 7 bytes.
    pub fn is_wide(&self) -> bool {
        self.entries.iter().any(|entry| entry.long)
    }

    /// The bits of a lookup key besides the state ID.
    pub fn input_bits(&self) -> u32 {
        let input = if self.is_wide() {
            8 * MAX_STRIDE + 1
        } else {
            8
        };
        (input + 2 * self.counters.len()) as u32
    }
}
