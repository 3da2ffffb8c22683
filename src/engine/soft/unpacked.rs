//! Spells out a head's rows in full, where they are few enough.

use super::columns::Layout;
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

impl Unpacked {
    pub fn new(
        bank: &Bank,
        transitions: &Transitions,
        ways: &[(u32, f32)],
        most_cells: usize,
    ) -> Option<Self> {
        let count = u16::try_from(bank.states.len()).ok()?;
        let alphabet = transitions.alphabet();
        if usize::from(count) * alphabet.1.len() > most_cells {
            return None;
        }
        let acts = |state: u32| bank.states[state as usize].on_arrival != NO_ACTIONS;
        // States with actions come last. Otherwise the hot ones lead, and the rest go by their
        // onward letter, so that the steps along all rules' strings fill few cache lines.
        let mut order: Vec<u32> = (0..count.into()).collect();
        order.sort_by_cached_key(|&state| {
            let (row, chance) = (&transitions.rows[state as usize], ways[state as usize].1);
            let onward = transitions.onward(row, ways).filter(|_| chance < HOT);
            let letter = onward.map(|(byte, _)| alphabet.0[usize::from(byte)]);
            (acts(state), letter, std::cmp::Reverse(chance.to_bits()))
        });
        let layout = Layout::new(transitions, alphabet, order);
        let first_marked = layout.order.partition_point(|&state| !acts(state));
        let fill = |cells: &mut [u16], height| layout.fill(cells, height, |name| name as u16);
        Some(Self {
            rows: Dense::new(&layout.letter_of, count, first_marked as u16, fill),
            renamed: layout.names.iter().map(|&name| name as u16).collect(),
            original: layout.order,
        })
    }
}
