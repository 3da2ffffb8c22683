//! A bank that runs for short stretches: an anchored head or a tail. It is walked a byte at a time,
//! but for states that mostly loop, from which a vector search finds the next byte that leaves.

use super::effclip::Effort;
use super::exits;
use super::packed::Packed;
use super::rows::Transitions;
use crate::engine::kernels::{Kernel, Lanes, Lookahead, MARKED};
use crate::image::{Bank, NO_ACTIONS};

struct RowFacts {
    state: u32,
    /// The caller has to see each arrival here.
    stops: bool,
    /// An index into `exits`.
    exit: Option<u32>,
}

pub struct Walker {
    pub packed: Packed,
    facts: Vec<RowFacts>,
    exits: Vec<Lookahead>,
    /// The state and status of each row after the states' own, in order.
    variants: Vec<(u32, u8)>,
}

impl Walker {
    pub fn new(bank: &Bank, stops_at_rest: bool) -> Self {
        let (transitions, mut exits) = (Transitions::of(bank), Vec::new());
        let facts = transitions.rows.iter().map(|row| {
            let state = &bank.states[row.state as usize];
            let stops = |state| bank.stops_at(state, stops_at_rest);
            let lookahead = match (state.on_arrival, state.status_mask) {
                (NO_ACTIONS, 0) => exits::looking_ahead(&transitions, row, stops),
                (NO_ACTIONS, _) => exits::by_first_byte(&transitions, row),
                _ => None,
            };
            let exit = lookahead.is_some().then_some(exits.len() as u32);
            exits.extend(lookahead);
            RowFacts {
                state: row.state,
                stops: stops(row.state),
                exit,
            }
        });
        let facts: Vec<RowFacts> = facts.collect();
        Self {
            packed: Packed::new(&transitions, Effort::OneSweep, |row, _| {
                facts[row].stops || facts[row].exit.is_some()
            }),
            variants: transitions
                .rows
                .iter()
                .filter_map(|row| Some((row.state, row.status?)))
                .collect(),
            facts,
            exits,
        }
    }

    #[inline]
    pub fn stays(&self, state: u32, data: &[u8]) -> usize {
        let handle = self.packed.handles[state as usize];
        data.iter()
            .take_while(|&&byte| self.packed.rows.step(handle, byte) == handle)
            .count()
    }

    #[inline]
    pub fn advance(&self, kernel: Kernel, state: u32, status: u8, data: &[u8]) -> (u32, usize) {
        let variant = if status == 0 {
            None
        } else {
            self.variants.binary_search(&(state, status)).ok()
        };
        let row = variant.map_or(state as usize, |variant| {
            self.facts.len() - self.variants.len() + variant
        });
        let (mut handle, mut facts, mut at) = (self.packed.handles[row], &self.facts[row], 0);
        loop {
            if let Some(exit) = facts.exit {
                match kernel.seek(&self.exits[exit as usize], &data[at..], data.len() - at) {
                    Some(skipped) => at += skipped,
                    None => return (facts.state, data.len()),
                }
            }
            for &byte in &data[at..] {
                handle = self.packed.rows.step(handle, byte);
                at += 1;
                if handle & MARKED != 0 {
                    break;
                }
            }
            facts = &self.facts[self.packed.row(handle) as usize];
            if facts.stops || at == data.len() {
                return (facts.state, at);
            }
        }
    }
}
