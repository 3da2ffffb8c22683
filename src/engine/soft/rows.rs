//! A bank's one-byte entries, read back as transitions.
//!
//! A CPU cannot follow a chain of deferments for free as a TCAM does. So roots, and tables that
//! many others would copy, become dense rows; every other state lists where it departs from the
//! nearest dense row above it.

use std::ops::Range;

use crate::byteset::ByteSet;
use crate::image::{Bank, Entry};
use crate::likelihood;

/// A table becomes dense if it has this many transitions of its own,
const FEWEST_DENSE: usize = 8;
/// and the states that defer to it would hold this many copies of them.
const MOST_COPIES: usize = 256;
/// Or, on its own, this many.
const MOST_SPARSE: usize = 96;

pub type Transition = (u8, u32);

/// A state, under one queue status if it has a row for each.
pub struct Row {
    pub state: u32,
    pub status: Option<u8>,
    shape: Shape,
}

#[derive(Clone, Default)]
struct Shape {
    dense: u32,
    departures: Range<u32>,
}

#[derive(Default)]
pub struct Transitions {
    /// First one for each state, in order.
    pub rows: Vec<Row>,
    /// Next states, 256 to a row.
    pub dense: Vec<u32>,
    departures: Vec<Transition>,
}

impl Transitions {
    pub fn of(bank: &Bank) -> Self {
        let (mut built, parents, ways) =
            (Self::default(), bank.deferments(), usize::from(bank.ways));
        let mut heirs = vec![1; parents.len()];
        for (table, parent) in parents.iter().enumerate() {
            if let Some(parent) = *parent {
                heirs[parent as usize] += heirs[table];
            }
        }
        let (mut shapes, mut scratch) = (vec![Shape::default(); parents.len() * ways], Vec::new());
        for (table, parent) in parents.iter().enumerate().rev() {
            for column in 0..ways {
                let above = parent.map(|parent| &shapes[parent as usize * ways + column]);
                overlay(
                    bank,
                    table as u32,
                    column as u8,
                    |entry| entry.status_mask == 0,
                    &mut scratch,
                );
                shapes[table * ways + column] = built.add(above, &mut scratch, heirs[table]);
            }
        }
        let mut variants = Vec::new();
        for (state, index) in bank.states.iter().zip(0..) {
            let shape = &shapes[state.table as usize * ways + usize::from(state.column)];
            built.rows.push(Row {
                state: index,
                status: None,
                shape: shape.clone(),
            });
            if state.status_mask == 0 {
                continue;
            }
            let entries = &bank.entries[bank.entries_of(state.table)];
            for status in (0..=state.status_mask).filter(|status| status & !state.status_mask == 0)
            {
                let applies = |entry: &Entry| status & entry.status_mask == entry.status;
                if entries
                    .iter()
                    .any(|entry| entry.status_mask != 0 && applies(entry))
                {
                    overlay(bank, state.table, state.column, applies, &mut scratch);
                    variants.push(Row {
                        state: index,
                        status: Some(status),
                        shape: built.add(Some(shape), &mut scratch, 1),
                    });
                }
            }
        }
        built.rows.append(&mut variants);
        built
    }

    pub fn departures(&self, row: &Row) -> &[Transition] {
        self.departures_of(&row.shape)
    }

    /// Where the row's dense row starts.
    pub fn dense_start(&self, row: &Row) -> u32 {
        row.shape.dense << 8
    }

    /// By the state's first row.
    pub fn step(&self, state: u32, byte: u8) -> u32 {
        let row = &self.rows[state as usize];
        let deferred = || self.dense[self.dense_start(row) as usize + usize::from(byte)];
        let own = self.departures(row).iter().find(|it| it.0 == byte);
        own.map_or_else(deferred, |it| it.1)
    }

    pub fn in_full(&self, row: &Row) -> [u32; 256] {
        let mut full = self.dense.as_chunks::<256>().0[row.shape.dense as usize];
        self.departures(row)
            .iter()
            .for_each(|&(byte, next)| full[usize::from(byte)] = next);
        full
    }

    /// For each byte, its letter; and for each letter, a byte. Bytes share a letter if no row tells them apart.
    pub fn alphabet(&self) -> ([u8; 256], Vec<u8>) {
        let (mut groups, mut fresh) = ([0usize; 256], 1);
        let mut seen: Vec<(usize, u32)> = Vec::new();
        let mut refine = |groups: &mut [usize; 256], row: &mut dyn Iterator<Item = (u8, u32)>| {
            seen.clear();
            for (byte, next) in row {
                let pair = (groups[usize::from(byte)], next);
                let known = seen
                    .iter()
                    .rposition(|&other| other == pair)
                    .unwrap_or(seen.len());
                seen.extend((known == seen.len()).then_some(pair));
                groups[usize::from(byte)] = fresh + known;
            }
            fresh += seen.len();
        };
        // For each byte, the first of its group. Most rows agree with the groups, and need no refining.
        let mut firsts = [0; 256];
        for row in self.dense.as_chunks::<256>().0 {
            if row
                .iter()
                .zip(firsts)
                .any(|(&next, first)| next != row[first])
            {
                refine(&mut groups, &mut (0..=255).zip(row.iter().copied()));
                firsts =
                    groups.map(|own| groups.iter().position(|&group| group == own).unwrap_or(0));
            }
        }
        for row in &self.rows {
            refine(&mut groups, &mut self.departures(row).iter().copied());
        }
        let mut samples: Vec<u8> = Vec::new();
        let letter_of = std::array::from_fn(|byte| {
            let letter = samples
                .iter()
                .position(|&sample| groups[usize::from(sample)] == groups[byte])
                .unwrap_or(samples.len());
            samples.extend((letter == samples.len()).then_some(byte as u8));
            letter as u8
        });
        (letter_of, samples)
    }

    /// Each state's distance from rest, counted from 1, and the chance of the first way found to it.
    /// Where rest does not lead, they count from the start or from a wake.
    pub fn ways(&self, bank: &Bank) -> Vec<(u32, f32)> {
        let chances: [f32; 256] =
            std::array::from_fn(|byte| likelihood::at_worst(&ByteSet::single(byte as u8)));
        let mut ways = vec![(0, 0.0); bank.states.len()];
        let mut is_row_seen = vec![false; self.dense.len() / 256];
        let mut roots = [bank.rest, bank.start, bank.states[bank.rest as usize].woken].into_iter();
        let (mut queue, mut at) = (Vec::new(), 0);
        loop {
            // The start may be the state after a byte such as a newline, and then has that distance.
            if at == queue.len() {
                let Some(root) = roots.find(|&root| ways[root as usize].0 == 0) else {
                    return ways;
                };
                ways[root as usize] = (1, 1.0);
                queue.push(root);
            }
            let state = queue[at];
            let (row, (depth, chance)) = (&self.rows[state as usize], ways[state as usize]);
            let start = self.dense_start(row) as usize;
            let is_seen = std::mem::replace(&mut is_row_seen[start / 256], true);
            let deferred = &self.dense[start..start + if is_seen { 0 } else { 256 }];
            let own = self.departures(row).iter().copied();
            for (byte, next) in own.chain((0..=255).zip(deferred.iter().copied())) {
                let way = &mut ways[next as usize];
                if way.0 == 0 {
                    way.0 = depth + 1;
                    queue.push(next);
                }
                if way.0 == depth + 1 {
                    way.1 += chance * chances[usize::from(byte)];
                }
            }
            at += 1;
        }
    }

    /// The row's own transition that takes a match furthest, by `ways`.
    pub fn onward(&self, row: &Row, ways: &[(u32, f32)]) -> Option<Transition> {
        let departures = self.departures(row).iter().copied();
        departures.max_by_key(|way| ways[way.1 as usize].0)
    }

    fn departures_of(&self, shape: &Shape) -> &[Transition] {
        &self.departures[shape.departures.start as usize..shape.departures.end as usize]
    }

    /// `own` lists transitions in priority order, and is used up.
    fn add(&mut self, above: Option<&Shape>, own: &mut Vec<Transition>, heirs: usize) -> Shape {
        own.extend_from_slice(above.map_or(&[], |above| self.departures_of(above)));
        own.sort_by_key(|transition| transition.0);
        own.dedup_by_key(|transition| transition.0);
        let start = self.dense.len();
        if let Some(above) = above {
            let row = above.dense as usize * 256;
            own.retain(|&(byte, next)| self.dense[row + usize::from(byte)] != next);
            if own.len() <= MOST_SPARSE
                && (own.len() < FEWEST_DENSE || own.len() * heirs <= MOST_COPIES)
            {
                let first = self.departures.len() as u32;
                self.departures.append(own);
                return Shape {
                    dense: above.dense,
                    departures: first..self.departures.len() as u32,
                };
            }
            self.dense.extend_from_within(row..row + 256);
        }
        self.dense.resize(start + 256, 0);
        own.drain(..)
            .for_each(|(byte, next)| self.dense[start + usize::from(byte)] = next);
        Shape {
            dense: (start / 256) as u32,
            departures: 0..0,
        }
    }
}

/// The transitions of a table's one-byte entries, in priority order.
fn overlay(
    bank: &Bank,
    table: u32,
    column: u8,
    applies: impl Fn(&Entry) -> bool,
    into: &mut Vec<Transition>,
) {
    for at in bank
        .entries_of(table)
        .filter(|&at| !bank.entries[at].long && applies(&bank.entries[at]))
    {
        into.extend(
            bank.entries[at]
                .first_bytes()
                .map(|byte| (byte, bank.decision(at, column))),
        );
    }
}
