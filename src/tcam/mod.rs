//! A DFA and its deferment forest to ordered ternary entries.

mod bundle;
mod shadow;
mod unroll;

pub use shadow::bits_for;

use crate::automata::{Dfa, Edge};
use crate::byteset::ByteSet;
use crate::image::{Bank, Entry, NO_ACTIONS, State, Table};
use bundle::Bundle;
use shadow::{Forest, Visit};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Stride {
    /// One byte a lookup.
    #[value(name = "1")]
    One,
    /// Self-looping roots take up to 7 bytes a lookup.
    #[default]
    Unroll,
}

/// The actions of a list of effects: on arrival, and at the stream's end.
pub type Linked = (u32, u32);

pub struct Source<'a> {
    pub dfa: &'a Dfa,
    /// One for each of the DFA's lists of effects.
    pub actions: &'a [Linked],
    /// A machine that stops at rest never looks up from there.
    pub stops_at_rest: bool,
}

/// The row of the state that a walk of the forest stands on.
struct Row<'a> {
    dfa: &'a Dfa,
    next: [u32; 256],
    /// What was overwritten, and how much of that each level of the walk owes.
    saved: Vec<(u8, u32)>,
    marks: Vec<usize>,
}

impl Row<'_> {
    fn enter(&mut self, edges: &[Edge]) {
        self.marks.push(self.saved.len());
        for &(letter, to) in edges {
            for byte in self.dfa.alphabet.letters[usize::from(letter)].iter() {
                self.saved.push((
                    byte,
                    std::mem::replace(&mut self.next[usize::from(byte)], to),
                ));
            }
        }
    }

    /// The bytes on which it differs from the level above.
    fn own(&self) -> ByteSet {
        let changed = &self.saved[self.marks.last().copied().unwrap_or(0)..];
        changed
            .iter()
            .filter(|&&(byte, before)| self.next[usize::from(byte)] != before)
            .map(|&(byte, _)| byte)
            .collect()
    }

    fn leave(&mut self) {
        for (byte, before) in self.saved.drain(self.marks.pop().unwrap_or(0)..) {
            self.next[usize::from(byte)] = before;
        }
    }
}

pub fn encode(source: &Source, stride: Stride) -> Bank {
    let dfa = source.dfa;
    let encoding = Forest::new(dfa.states.iter().map(|state| state.parent)).encode();
    let states = dfa.states.iter().map(|state| {
        let (on_arrival, on_end) = source.actions[state.effects as usize];
        State {
            table: 0,
            column: 0,
            status_mask: state.status_mask,
            on_arrival,
            on_end,
            woken: state.woken,
        }
    });
    let mut bank = Bank {
        id_bits: encoding.bits as u8,
        ways: 1,
        states: states.collect(),
        start: dfa.start,
        rest: dfa.rest,
        counters: dfa.counters.clone(),
        ..Bank::default()
    };
    let mut row = Row {
        dfa,
        next: [0; 256],
        saved: Vec::new(),
        marks: Vec::new(),
    };
    for visit in encoding.walk {
        match visit {
            Visit::Enter(state) => row.enter(&dfa.states[state as usize].edges),
            Visit::Leave(state) => {
                let may_unroll =
                    stride == Stride::Unroll && !(source.stops_at_rest && state == dfa.rest);
                for (entry, next) in
                    table_of(state, &bank.states[state as usize], &mut row, may_unroll)
                {
                    bank.entries.push(entry);
                    bank.decisions.push(next);
                }
                let code = encoding.codes[state as usize];
                bank.states[state as usize].table = bank.tables.len() as u32;
                bank.tables.push(Table {
                    id: (code.id << (32 - encoding.bits)) as u32,
                    shadow_bits: (encoding.bits - code.open_bits) as u8,
                    end: bank.entries.len() as u32,
                });
                row.leave();
            }
        }
    }
    bank
}

fn table_of(index: u32, state: &State, row: &mut Row, may_unroll: bool) -> Vec<(Entry, u32)> {
    let entry = |bundle: Bundle<u32>| (Entry::on_byte(bundle.value, bundle.mask), bundle.next);
    let (dfa, mut table) = (row.dfa, Vec::new());
    let variants = &dfa.variants[dfa
        .variants
        .partition_point(|variant| variant.state < index)..];
    for variant in variants.iter().take_while(|variant| variant.state == index) {
        row.enter(&variant.edges);
        let entries = bundle::partial(&row.next, &row.own())
            .into_iter()
            .map(entry);
        table.extend(entries.map(|(entry, next)| {
            (
                Entry {
                    status: variant.status,
                    status_mask: state.status_mask,
                    ..entry
                },
                next,
            )
        }));
        row.leave();
    }
    if dfa.states[index as usize].parent.is_some() {
        table.extend(
            bundle::partial(&row.next, &row.own())
                .into_iter()
                .map(entry),
        );
        return table;
    }
    // Arriving has to be seen where it acts, and a queue's status can change in mid-stride.
    let unrolls = may_unroll
        && state.on_arrival == NO_ACTIONS
        && state.status_mask == 0
        && row.next.contains(&index);
    table.extend(
        bundle::complete(&row.next, unrolls.then_some(index))
            .into_iter()
            .map(entry),
    );
    if unrolls {
        unroll::unroll(&mut table);
    }
    table
}
