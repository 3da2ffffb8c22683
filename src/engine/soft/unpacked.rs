//! Spells out a head's rows in full, where they are few enough.

use super::columns::Layout;
use super::rows::Transitions;
use crate::engine::kernels::Dense;
use crate::image::{Bank, NO_ACTIONS};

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
        let layout = Layout::new(transitions, alphabet, ways, count.into(), acts);
        let first_marked = layout.order.partition_point(|&state| !acts(state));
        let fill = |cells: &mut [u16], height| layout.fill(cells, height, |name| name as u16);
        Some(Self {
            rows: Dense::new(&layout.letter_of, count, first_marked as u16, fill),
            renamed: layout.names.iter().map(|&name| name as u16).collect(),
            original: layout.order,
        })
    }
}
