//! A bank's one-byte entries, read back as the automaton that they encode. Queues are taken to be
//! counting, and not yet within their bounds.

use super::{MAX_WAYS, Next};
use crate::image::{Bank, Entry};

/// A table with more entries than this is indexed by byte.
const MOST_SEARCHED: usize = 8;
const DEFERRED: u32 = u32::MAX;

pub struct Steps<'a> {
    pub bank: &'a Bank,
    /// For each table, the one that it defers to.
    pub parents: Vec<Option<u32>>,
    indexes: Vec<Option<Box<[u32; 256]>>>,
    /// For each table, a bit for each column that some state reads there.
    columns: Vec<u8>,
}

fn is_plain(entry: &Entry) -> bool {
    !entry.long && entry.status_mask == 0
}

impl<'a> Steps<'a> {
    pub fn new(bank: &'a Bank) -> Self {
        let index = |table: u32| {
            let mut index = Box::new([DEFERRED; 256]);
            for at in bank
                .entries_of(table)
                .rev()
                .filter(|&at| is_plain(&bank.entries[at]))
            {
                bank.entries[at]
                    .first_bytes()
                    .for_each(|byte| index[usize::from(byte)] = at as u32);
            }
            index
        };
        let (parents, mut columns) = (bank.deferments(), vec![0; bank.tables.len()]);
        for state in &bank.states {
            columns[state.table as usize] |= 1u8.checked_shl(state.column.into()).unwrap_or(0);
        }
        for (table, parent) in parents.iter().enumerate() {
            if let Some(parent) = *parent {
                columns[parent as usize] |= columns[table];
            }
        }
        let tables = 0..bank.tables.len() as u32;
        let indexes = tables
            .map(|table| (bank.entries_of(table).len() > MOST_SEARCHED).then(|| index(table)));
        Self {
            bank,
            parents,
            indexes: indexes.collect(),
            columns,
        }
    }

    /// The table that decides `byte` for `table`, and its entry.
    pub fn resolve(&self, table: u32, byte: u8) -> (u32, usize) {
        let own = |table: u32| match &self.indexes[table as usize] {
            Some(index) => Some(index[usize::from(byte)])
                .filter(|&at| at != DEFERRED)
                .map(|at| at as usize),
            None => self.bank.entries_of(table).find(|&at| {
                let entry = &self.bank.entries[at];
                u64::from(byte) & entry.mask == entry.value && is_plain(entry)
            }),
        };
        std::iter::successors(Some(table), |&table| self.parents[table as usize])
            .find_map(|table| Some((table, own(table)?)))
            .expect("every root table ends with an entry that matches all bytes")
    }

    pub fn next(&self, state: u32, byte: u8) -> u32 {
        let state = &self.bank.states[state as usize];
        self.next_in(state.table, state.column, byte)
    }

    pub fn next_in(&self, table: u32, column: u8, byte: u8) -> u32 {
        self.bank.decision(self.resolve(table, byte).1, column)
    }

    /// Where `byte` leads in each column of `table` that is read.
    pub(super) fn first(&self, table: u32, byte: u8) -> Next {
        self.decisions(table, self.resolve(table, byte).1)
    }

    /// An entry's decisions, in the columns of `table` that are read.
    pub(super) fn decisions(&self, table: u32, entry: usize) -> Next {
        let read = self.columns[table as usize];
        std::array::from_fn(|column| {
            let column = if read >> column & 1 == 1 {
                column as u32
            } else {
                read.trailing_zeros()
            };
            self.bank.decision(entry, column as u8)
        })
    }

    /// Where `byte` leads from each of `states`.
    pub(super) fn all(&self, states: &Next, byte: u8) -> Next {
        let mut next = [0; MAX_WAYS];
        for (column, &state) in states.iter().enumerate() {
            next[column] = match states[..column].iter().position(|&other| other == state) {
                Some(same) => next[same],
                None => self.next(state, byte),
            };
        }
        next
    }

    /// Whether a stride has to end at any of `states`.
    pub(super) fn stops_at(&self, states: &Next, stops_at_rest: bool) -> bool {
        states
            .iter()
            .any(|&state| self.bank.stops_at(state, stops_at_rest))
    }
}
