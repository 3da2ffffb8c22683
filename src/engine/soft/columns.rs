//! Lays full rows out a letter after another, in the order that takes a walk the fewest cache lines.

use super::rows::Transitions;

/// A state that this share of all bytes leads to is in use whatever the traffic.
const HOT: f32 = 1.0 / 16384.0;

pub struct Layout<'a> {
    transitions: &'a Transitions,
    pub letter_of: [u8; 256],
    /// For each letter, a byte.
    pub samples: Vec<u8>,
    /// The rows as they lie, and for each row its place among them.
    pub order: Vec<u32>,
    pub names: Vec<u32>,
}

impl<'a> Layout<'a> {
    /// The first `count` rows go by `kind`. Within one the hot rows lead, and the rest go by the
    /// letter that takes a match furthest, so that the steps along all rules' strings lie close.
    pub fn new<K: Ord>(
        transitions: &'a Transitions,
        (letter_of, samples): ([u8; 256], Vec<u8>),
        ways: &[(u32, f32)],
        count: usize,
        kind: impl Fn(u32) -> K,
    ) -> Self {
        let mut order: Vec<u32> = (0..count as u32).collect();
        order.sort_by_cached_key(|&index| {
            let row = &transitions.rows[index as usize];
            let chance = ways[row.state as usize].1;
            let departures = transitions.departures(row).iter();
            let onward = departures.max_by_key(|way| ways[way.1 as usize].0);
            let letter = onward.map(|way| letter_of[usize::from(way.0)]);
            (
                kind(index),
                letter.filter(|_| chance < HOT),
                std::cmp::Reverse(chance.to_bits()),
            )
        });
        let mut names = vec![0; count];
        (order.iter().zip(0..)).for_each(|(&row, name)| names[row as usize] = name);
        Self {
            transitions,
            letter_of,
            samples,
            order,
            names,
        }
    }

    /// Writes a column of next rows for each letter, `height` cells apart.
    pub fn fill<T: Copy>(&self, cells: &mut [T], height: usize, cell: impl Fn(u32) -> T) {
        let transitions = self.transitions;
        let rows = || self.order.iter().map(|&it| &transitions.rows[it as usize]);
        let cell = |state: u32| cell(self.names[state as usize]);
        let deferments: Vec<u32> = rows().map(|it| transitions.dense_start(it) / 256).collect();
        for (column, &byte) in cells.chunks_mut(height).zip(&self.samples) {
            let on_byte = transitions.dense.iter().skip(byte.into()).step_by(256);
            let deferred: Vec<T> = on_byte.map(|&to| cell(to)).collect();
            for (cell, &row) in column.iter_mut().zip(&deferments) {
                *cell = deferred[row as usize];
            }
        }
        for (name, row) in rows().enumerate() {
            for &(byte, to) in transitions.departures(row) {
                let letter = usize::from(self.letter_of[usize::from(byte)]);
                cells[letter * height + name] = cell(to);
            }
        }
    }
}
