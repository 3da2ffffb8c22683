//! Lays full rows out a letter after another.

use super::rows::Transitions;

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
    /// `order` has each of the first so many rows once.
    pub fn new(
        transitions: &'a Transitions,
        (letter_of, samples): ([u8; 256], Vec<u8>),
        order: Vec<u32>,
    ) -> Self {
        let mut names = vec![0; order.len()];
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
