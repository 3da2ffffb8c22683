//! Writes a bank's tables, in one walk of their deferment forest.

use super::bundle::{self, Bundle};
use super::shadow::{Forest, Visit};
use super::{Group, MAX_WAYS, Next, Source, Stride, unroll};
use crate::automata::{Dfa, Edge};
use crate::byteset::ByteSet;
use crate::image::{Bank, Entry, State, Table};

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

/// One table for each group. With `Stride::Full` the entries still take one byte, ready to be widened.
pub fn encode(source: &Source, groups: &[Group], ways: u8, stride: Stride) -> Bank {
    let dfa = source.dfa;
    let encoding = Forest::new(groups.iter().map(|group| group.parent)).encode();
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
        ways,
        states: states.collect(),
        start: dfa.start,
        rest: dfa.rest,
        counters: dfa.counters.clone(),
        ..Bank::default()
    };
    let row = |_| Row {
        dfa,
        next: [0; 256],
        saved: Vec::new(),
        marks: Vec::new(),
    };
    let (mut rows, mut table): (Vec<Row>, _) = ((0..ways).map(row).collect(), Vec::new());
    for visit in encoding.walk {
        let index = match visit {
            Visit::Enter(index) => {
                for (column, state) in groups[index as usize].members() {
                    rows[column].enter(&dfa.states[state as usize].edges);
                }
                continue;
            }
            Visit::Leave(index) => index as usize,
        };
        let (group, code) = (&groups[index], encoding.codes[index]);
        write_variants(group, &mut rows, &mut table);
        if group.parent.is_some() {
            table.extend(bundles(group, &rows, Extent::Own).map(as_entry));
        } else {
            let unrolls = stride != Stride::One
                && group
                    .members()
                    .all(|(_, state)| !bank.stops_at(state, source.stops_at_rest))
                && (0..256).any(|byte| {
                    group
                        .members()
                        .all(|(column, state)| rows[column].next[byte] == state)
                });
            let default = unrolls.then(|| group.gather(|_, state| state));
            table.extend(bundles(group, &rows, Extent::Whole(default)).map(as_entry));
            if unrolls && stride == Stride::Unroll {
                unroll::unroll(&mut table);
            }
        }
        for (entry, next) in table.drain(..) {
            bank.entries.push(entry);
            bank.decisions.extend(&next[..ways.into()]);
        }
        for (column, state) in group.members() {
            let state = &mut bank.states[state as usize];
            (state.table, state.column) = (bank.tables.len() as u32, column as u8);
            rows[column].leave();
        }
        bank.tables.push(Table {
            id: (code.id << (32 - encoding.bits)) as u32,
            shadow_bits: (encoding.bits - code.open_bits) as u8,
            end: bank.entries.len() as u32,
        });
    }
    bank
}

fn as_entry(bundle: Bundle<Next>) -> (Entry, Next) {
    (bundle.cube.entry(), bundle.next)
}

/// The entries that test a queue's status. A counting state shares its table with no other.
fn write_variants(group: &Group, rows: &mut [Row], table: &mut Vec<(Entry, Next)>) {
    let Some((column, state)) = group.members().next() else {
        return;
    };
    let row = &mut rows[column];
    let dfa = row.dfa;
    let first = dfa
        .variants
        .partition_point(|variant| variant.state < state);
    for variant in dfa.variants[first..]
        .iter()
        .take_while(|variant| variant.state == state)
    {
        let (status, status_mask) = (variant.status, dfa.states[state as usize].status_mask);
        row.enter(&variant.edges);
        for Bundle { cube, next } in minimised(&row.next, Extent::Own, || row.own()) {
            table.push((
                Entry {
                    status,
                    status_mask,
                    ..cube.entry()
                },
                [next; MAX_WAYS],
            ));
        }
        row.leave();
    }
}

/// The bytes that a table has to decide.
#[derive(Clone, Copy)]
enum Extent<T> {
    /// Those on which it differs from its parent.
    Own,
    /// All, with a last entry that leads here if that is given.
    Whole(Option<T>),
}

fn bundles(
    group: &Group,
    rows: &[Row],
    extent: Extent<Next>,
) -> impl Iterator<Item = Bundle<Next>> + use<> {
    let own = || {
        group
            .members()
            .fold(ByteSet::EMPTY, |own, (column, _)| own | rows[column].own())
    };
    let bundles: Vec<_> = match rows {
        // Most tables are made here, so it pays to leave the row where it is.
        [row] => {
            let extent = match extent {
                Extent::Own => Extent::Own,
                Extent::Whole(default) => Extent::Whole(default.map(|next| next[0])),
            };
            let widen = |Bundle { cube, next }| Bundle {
                cube,
                next: [next; MAX_WAYS],
            };
            minimised(&row.next, extent, own)
                .into_iter()
                .map(widen)
                .collect()
        }
        _ => minimised(
            &std::array::from_fn(|byte| group.gather(|column, _| rows[column].next[byte])),
            extent,
            own,
        ),
    };
    bundles.into_iter()
}

fn minimised<T: Copy + Ord>(
    row: &[T; 256],
    extent: Extent<T>,
    own: impl Fn() -> ByteSet,
) -> Vec<Bundle<T>> {
    let mut bundles = match extent {
        Extent::Own => bundle::partial(row, &own()),
        Extent::Whole(default) => bundle::complete(row, default),
    };
    bundle::merge_bits(&mut bundles);
    bundles
}
