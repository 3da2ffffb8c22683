//! A TCAM as the paper defines it: of all entries that match the key, the first wins.
//!
//! The only index is by state ID: the tables whose shadow codes cover an ID form a chain, which
//! loading has checked to be in priority order.

use crate::image::{Bank, MAX_STRIDE};

/// Lookups by their stride, from 1.
pub type Strides = [u64; MAX_STRIDE];

#[derive(Default)]
pub struct Model {
    deferments: Vec<Option<u32>>,
}

impl Model {
    pub fn new(bank: &Bank) -> Self {
        Self {
            deferments: bank.deferments(),
        }
    }

    /// One lookup on the start of `data`, which is not empty. Returns the next state and the stride.
    pub fn lookup(
        &self,
        bank: &Bank,
        state: u32,
        status: u8,
        data: &[u8],
        strides: &mut Strides,
    ) -> (u32, usize) {
        let state = &bank.states[state as usize];
        let input = data
            .iter()
            .take(MAX_STRIDE)
            .rev()
            .fold(0, |input, &byte| input << 8 | u64::from(byte));
        let is_long = data.len() >= MAX_STRIDE;
        let first_match =
            std::iter::successors(Some(state.table), |&table| self.deferments[table as usize])
                .find_map(|table| {
                    let entries = bank.entries_of(table);
                    let found = bank.entries[entries.clone()].iter().position(|entry| {
                        input & entry.mask == entry.value
                            && (is_long || !entry.long)
                            && (entry.status_mask == 0
                                || (table == state.table
                                    && status & entry.status_mask == entry.status))
                    });
                    Some(entries.start + found?)
                });
        let entry = first_match.expect("every root table ends with an entry that matches all keys");
        let stride = usize::from(bank.entries[entry].stride);
        strides[stride - 1] += 1;
        (bank.decision(entry, state.column), stride)
    }
}
