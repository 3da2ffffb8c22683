//! A finished bank back to its DFA, so that it can be laid out anew.

use super::Linked;
use crate::automata::{Alphabet, Dfa, DfaState, Edge, Variant};
use crate::byteset::ByteSet;
use crate::image::Bank;

/// `bank` is not consolidated. Each byte is a letter, and each state has a list of effects of its
/// own, of which only the actions are known.
pub fn decode(bank: &Bank) -> (Dfa, Vec<Linked>) {
    let (parents, owners) = (bank.deferments(), owners(bank));
    // The transitions of a table's one-byte entries that test for `status`, or for none.
    let edges = |table: u32, status: Option<u8>| {
        let mut edges: Vec<Edge> = Vec::new();
        for at in bank.entries_of(table) {
            let entry = &bank.entries[at];
            if !entry.long && (entry.status_mask != 0).then_some(entry.status) == status {
                edges.extend(entry.first_bytes().map(|byte| (byte, bank.decision(at, 0))));
            }
        }
        edges.sort_by_key(|edge| edge.0);
        edges.dedup_by_key(|edge| edge.0);
        edges
    };
    let (mut states, mut variants) = (Vec::new(), Vec::new());
    for (state, index) in bank.states.iter().zip(0..) {
        states.push(DfaState {
            parent: parents[state.table as usize].map(|table| owners[table as usize]),
            edges: edges(state.table, None).into(),
            effects: index,
            woken: state.woken,
            status_mask: state.status_mask,
        });
        let tested = bank.entries[bank.entries_of(state.table)]
            .iter()
            .filter(|entry| entry.status_mask != 0);
        let mut statuses: Vec<u8> = tested.map(|entry| entry.status).collect();
        statuses.dedup();
        variants.extend(statuses.into_iter().map(|status| Variant {
            state: index,
            status,
            edges: edges(state.table, Some(status)),
        }));
    }
    let alphabet = Alphabet {
        letters: (0..=255).map(ByteSet::single).collect(),
    };
    let dfa = Dfa {
        alphabet,
        states,
        variants,
        effects: Vec::new(),
        counters: bank.counters.clone(),
        start: bank.start,
        rest: bank.rest,
    };
    (
        dfa,
        bank.states
            .iter()
            .map(|state| (state.on_arrival, state.on_end))
            .collect(),
    )
}

/// For each table of a bank that is not consolidated, its state.
pub fn owners(bank: &Bank) -> Vec<u32> {
    let mut owners = vec![0; bank.tables.len()];
    for (state, index) in bank.states.iter().zip(0..) {
        owners[state.table as usize] = index;
    }
    owners
}
