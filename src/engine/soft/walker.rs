//! A bank that runs for short stretches: an anchored head or a tail. It is walked a byte at a time,
//! but for states that mostly loop, from which a vector search finds the next place that leaves.
//!
//! One walk waits for each load before the next, so its rows are spelled out in full. Those
//! along a string or a counted gap lie one after another, and are passed without a look at the table.

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use super::exits;
use super::rows::{Row, Transitions};
use crate::byteset::ByteSet;
use crate::engine::kernels::{Kernel, Lookahead};
use crate::image::{Bank, NO_ACTIONS};

/// A search that skips fewer bytes than this has not paid,
const WORTH_SEEKING: usize = 8;
/// and the next so many are walked.
const RESPITE: usize = 48;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Plain,
    Loops,
    /// The caller has to see each arrival here.
    Stops,
}

pub struct Walker {
    letter_of: [u8; 256],
    /// Rows lie by their `Kind`, and are named by their place. Each has its state and its index in `exits`,
    rows: Box<[(u32, u32)]>,
    /// and `1 << width` cells, with its next row for each letter.
    cells: Box<[u32]>,
    width: u32,
    /// For each row, which of `classes` leads from it to the row that lies after it.
    links: Box<[u32]>,
    classes: Box<[ByteSet]>,
    first_looping: u32,
    first_stopping: u32,
    /// For each state, its row and where its own in `variants` begin.
    states: Box<[(u32, u32)]>,
    /// The rows for other queue statuses: state, status and row.
    variants: Box<[(u32, u8, u32)]>,
    exits: Vec<Lookahead>,
}

const NO_EXIT: u32 = u32::MAX;

/// The free row that the widest range of bytes leads to, if that is as wide as a gap's.
fn through_gap(next: &[u32; 256], is_free: impl Fn(u32) -> bool) -> Option<u32> {
    const NARROWEST_GAP: usize = 8;
    let ranges = next.chunk_by(u32::eq);
    let wide = ranges.filter(|same| same.len() >= NARROWEST_GAP && is_free(same[0]));
    wide.max_by_key(|same| same.len()).map(|same| same[0])
}

/// The rows in order, each with the bytes on which it leads to the next.
fn chained(
    bank: &Bank,
    transitions: &Transitions,
    kind: impl Fn(u32) -> Kind,
) -> Vec<(u32, ByteSet)> {
    let (rows, ways) = (&transitions.rows, transitions.ways(bank));
    let mut starts: Vec<u32> = (0..rows.len() as u32).collect();
    starts.sort_by_key(|&row| (kind(row), ways[rows[row as usize].state as usize].0));
    let (mut chained, mut is_placed) = (Vec::new(), vec![false; rows.len()]);
    for mut at in starts {
        while !std::mem::replace(&mut is_placed[at as usize], true) {
            let row = &rows[at as usize];
            let is_free = |to: u32| kind(to) == Kind::Plain && !is_placed[to as usize];
            let along_string = || Some(transitions.onward(row, &ways)?.1).filter(|&to| is_free(to));
            let next = transitions.in_full(row);
            let Some(to) = through_gap(&next, is_free).or_else(along_string) else {
                chained.push((at, ByteSet::EMPTY));
                break;
            };
            let class = (0..=255).filter(|&byte| next[usize::from(byte)] == to);
            chained.push((at, class.collect()));
            at = to;
        }
    }
    chained
}

impl Walker {
    pub fn new(bank: &Bank, stops_at_rest: bool) -> Self {
        let transitions = Transitions::of(bank);
        let (rows, mut exits) = (&transitions.rows, Vec::new());
        let stops = |state| bank.stops_at(state, stops_at_rest);
        let describe = |row: &Row| {
            let state = &bank.states[row.state as usize];
            let lookahead = match (state.on_arrival, state.status_mask) {
                (NO_ACTIONS, 0) => exits::looking_ahead(&transitions, row, stops),
                (NO_ACTIONS, _) => exits::by_first_byte(&transitions, row),
                _ => None,
            };
            let (kind, exit) = match lookahead {
                Some(_) => (Kind::Loops, exits.len() as u32),
                None => (Kind::Plain, NO_EXIT),
            };
            exits.extend(lookahead);
            (if stops(row.state) { Kind::Stops } else { kind }, exit)
        };
        let kinds: Vec<(Kind, u32)> = rows.iter().map(describe).collect();
        let kind = |row: u32| kinds[row as usize].0;
        let (order, links): (Vec<_>, Vec<_>) =
            chained(bank, &transitions, kind).into_iter().unzip();
        let mut names = vec![0; rows.len()];
        (order.iter().zip(0..)).for_each(|(&row, name)| names[row as usize] = name);
        let (letter_of, samples) = transitions.alphabet();
        let width = samples.len().next_power_of_two().ilog2();
        let mut cells = vec![0; rows.len() << width];
        for (cells, &row) in cells.chunks_mut(1 << width).zip(&order) {
            let full = transitions.in_full(&rows[row as usize]);
            for (cell, &byte) in cells.iter_mut().zip(&samples) {
                *cell = names[full[usize::from(byte)] as usize];
            }
        }
        let variant = |(row, &name): (&Row, &u32)| Some((row.state, row.status?, name));
        let variants: Box<[_]> = rows.iter().zip(&names).filter_map(variant).collect();
        let first_variant = |state| variants.partition_point(|variant| variant.0 < state) as u32;
        let first_of = |own| order.partition_point(|&row| kind(row) < own) as u32;
        let described = |&row: &u32| (rows[row as usize].state, kinds[row as usize].1);
        let mut classes = IndexSet::with_hasher(FxBuildHasher);
        let links = links
            .into_iter()
            .map(|class| classes.insert_full(class).0 as u32)
            .collect();
        Self {
            letter_of,
            width,
            rows: order.iter().map(described).collect(),
            cells: cells.into(),
            links,
            classes: classes.into_iter().collect(),
            first_looping: first_of(Kind::Loops),
            first_stopping: first_of(Kind::Stops),
            states: (0..bank.states.len() as u32)
                .map(|state| (names[state as usize], first_variant(state)))
                .collect(),
            variants,
            exits,
        }
    }

    #[inline(always)]
    fn step(&self, row: u32, byte: u8) -> u32 {
        self.cells[usize::from(self.letter_of[usize::from(byte)])..][(row as usize) << self.width]
    }

    /// Takes bytes up to the first row from `limit` on, and returns how many.
    #[inline(always)]
    fn walk(&self, row: &mut u32, data: &[u8], limit: u32) -> usize {
        let reaches = |&byte: &u8| {
            if self.classes[self.links[*row as usize] as usize].contains(byte) {
                *row += 1;
                return false;
            }
            *row = self.step(*row, byte);
            *row >= limit
        };
        data.iter()
            .position(reaches)
            .map_or(data.len(), |last| last + 1)
    }

    #[inline(always)]
    fn row_of(&self, state: u32, status: u8) -> u32 {
        let (row, first_variant) = self.states[state as usize];
        if status == 0 {
            return row;
        }
        let mut own = self.variants[first_variant as usize..]
            .iter()
            .take_while(|variant| variant.0 == state);
        own.find(|variant| variant.1 == status)
            .map_or(row, |variant| variant.2)
    }

    #[inline]
    pub fn repeats(&self, (state, status): (u32, u8), to: u32, data: &[u8]) -> usize {
        let (from, to) = (self.row_of(state, status), self.row_of(to, 0));
        data.iter()
            .take_while(|&&byte| self.step(from, byte) == to)
            .count()
    }

    #[inline]
    pub fn advance(&self, kernel: Kernel, state: u32, status: u8, data: &[u8]) -> (u32, usize) {
        let (mut row, mut at) = (self.row_of(state, status), 0);
        loop {
            let (mut end, mut limit) = (data.len(), self.first_looping);
            if let Some(exit) = self.exits.get(self.rows[row as usize].1 as usize) {
                let Some(skipped) = kernel.seek(exit, &data[at..], data.len() - at) else {
                    return (self.rows[row as usize].0, data.len());
                };
                at += skipped;
                if skipped < WORTH_SEEKING {
                    (end, limit) = (end.min(at + RESPITE), self.first_stopping);
                }
            }
            at += self.walk(&mut row, &data[at..end], limit);
            if row >= self.first_stopping || at == data.len() {
                return (self.rows[row as usize].0, at);
            }
        }
    }

    /// Whether a search would take it out of `state`.
    #[inline]
    pub fn seeks_from(&self, state: u32) -> bool {
        self.rows[self.row_of(state, 0) as usize].1 != NO_EXIT
    }
}
