//! Spells out a head's rows in full, where they are few enough.

use super::rows::Transitions;
use crate::engine::kernels::Dense;
use crate::image::{Bank, NO_ACTIONS};

pub struct Unpacked {
    pub rows: Dense,
    /// The rows put states with actions last. These map the bank's states to theirs, and back.
    pub renamed: Vec<u16>,
    pub original: Vec<u32>,
}

/// For each byte, its letter; and for each letter, a byte. Bytes share a letter if no row tells them apart.
fn alphabet(transitions: &Transitions) -> ([u8; 256], Vec<u8>) {
    let (mut groups, mut fresh) = ([0usize; 256], 1);
    let mut seen: Vec<(usize, u32)> = Vec::new();
    let mut refine = |row: &mut dyn Iterator<Item = (u8, u32)>| {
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
    transitions
        .dense
        .chunks(256)
        .for_each(|row| refine(&mut (0..=255).zip(row.iter().copied())));
    transitions
        .rows
        .iter()
        .for_each(|row| refine(&mut transitions.departures(row).iter().copied()));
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

impl Unpacked {
    pub fn new(bank: &Bank, transitions: &Transitions, most_cells: usize) -> Option<Self> {
        let count = u16::try_from(bank.states.len()).ok()?;
        let (letter_of, samples) = alphabet(transitions);
        if usize::from(count) * samples.len() > most_cells {
            return None;
        }
        let (mut original, marked): (Vec<u32>, Vec<u32>) = (0..count.into())
            .partition(|&state| bank.states[state as usize].on_arrival == NO_ACTIONS);
        let first_marked = original.len() as u16;
        original.extend(marked);
        let mut renamed = vec![0; original.len()];
        original
            .iter()
            .zip(0..count)
            .for_each(|(&state, name)| renamed[state as usize] = name);
        let by_letter = |row: &[u32]| {
            samples
                .iter()
                .map(|&byte| renamed[row[usize::from(byte)] as usize])
                .collect::<Vec<u16>>()
        };
        let dense: Vec<Vec<u16>> = transitions.dense.chunks(256).map(by_letter).collect();
        let mut next = Vec::with_capacity(original.len() * samples.len());
        for row in original
            .iter()
            .map(|&state| &transitions.rows[state as usize])
        {
            let start = next.len();
            next.extend_from_slice(&dense[transitions.dense_start(row) as usize / 256]);
            for &(byte, to) in transitions.departures(row) {
                next[start + usize::from(letter_of[usize::from(byte)])] = renamed[to as usize];
            }
        }
        Some(Self {
            rows: Dense::new(letter_of, samples.len(), &next, first_marked),
            renamed,
            original,
        })
    }
}
