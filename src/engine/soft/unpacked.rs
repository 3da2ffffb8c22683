//! Spells out a head's rows in full, where they are few enough.

use super::rows::Transitions;
use crate::engine::kernels::Dense;
use crate::image::{Bank, NO_ACTIONS};

/// A state that this share of all bytes leads to is in use whatever the traffic.
const HOT: f32 = 1.0 / 16384.0;

pub struct Unpacked {
    pub rows: Dense,
    /// The rows put states with actions last. These map the bank's states to theirs, and back.
    pub renamed: Vec<u16>,
    pub original: Vec<u32>,
}

/// States with actions come last. Otherwise the hot ones lead, and the rest go by the letter that
/// takes a match furthest, so that the steps along all rules' strings fill few cache lines.
fn order(
    bank: &Bank,
    transitions: &Transitions,
    ways: &[(u32, f32)],
    letter_of: &[u8; 256],
) -> Vec<u32> {
    let mut states: Vec<u32> = (0..bank.states.len() as u32).collect();
    states.sort_by_cached_key(|&state| {
        let (row, chance) = (&transitions.rows[state as usize], ways[state as usize].1);
        let onward = transitions.onward(row, ways);
        (
            bank.states[state as usize].on_arrival != NO_ACTIONS,
            onward
                .filter(|_| chance < HOT)
                .map(|way| letter_of[usize::from(way.0)]),
            std::cmp::Reverse(chance.to_bits()),
        )
    });
    states
}

impl Unpacked {
    pub fn new(
        bank: &Bank,
        transitions: &Transitions,
        ways: &[(u32, f32)],
        most_cells: usize,
    ) -> Option<Self> {
        let count = u16::try_from(bank.states.len()).ok()?;
        let (letter_of, samples) = transitions.alphabet();
        if usize::from(count) * samples.len() > most_cells {
            return None;
        }
        let original = order(bank, transitions, ways, &letter_of);
        let first_marked =
            original.partition_point(|&state| bank.states[state as usize].on_arrival == NO_ACTIONS);
        let mut renamed = vec![0; original.len()];
        original
            .iter()
            .zip(0..count)
            .for_each(|(&state, name)| renamed[state as usize] = name);
        let rows = || {
            original
                .iter()
                .map(|&state| &transitions.rows[state as usize])
        };
        let fill = |next: &mut [u16], height: usize| {
            let deferments: Vec<u32> = rows()
                .map(|row| transitions.dense_start(row) / 256)
                .collect();
            for (column, &byte) in next.chunks_mut(height).zip(&samples) {
                let on_byte = transitions.dense.iter().skip(byte.into()).step_by(256);
                let deferred: Vec<u16> = on_byte.map(|&to| renamed[to as usize]).collect();
                for (cell, &row) in column.iter_mut().zip(&deferments) {
                    *cell = deferred[row as usize];
                }
            }
            for (name, row) in rows().enumerate() {
                for &(byte, to) in transitions.departures(row) {
                    let letter = usize::from(letter_of[usize::from(byte)]);
                    next[letter * height + name] = renamed[to as usize];
                }
            }
        };
        Some(Self {
            rows: Dense::new(&letter_of, count, first_marked as u16, fill),
            renamed,
            original,
        })
    }
}
