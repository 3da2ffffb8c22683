//! What EffCLiP's packing would take without deferment. Only the report uses it.

use super::effclip;
use super::packed::Packing;
use super::rows::Transitions;
use crate::engine::kernels::Slot;
use crate::image::{Bank, Image};

/// Each state keeps its commonest transition aside, and all its others are packed.
pub fn packing_without_deferment(image: &Image) -> Packing {
    image.banks().map(pack).sum()
}

fn pack(bank: &Bank) -> Packing {
    let transitions = Transitions::of(bank);
    let minority = |row: [u32; 256]| -> Vec<u8> {
        let mut sorted = row;
        sorted.sort_unstable();
        let majority = sorted
            .chunk_by(u32::eq)
            .max_by_key(|run| run.len())
            .map(|run| run[0]);
        (0..=255)
            .filter(|&byte| Some(row[usize::from(byte)]) != majority)
            .collect()
    };
    let rows: Vec<Vec<u8>> = transitions
        .rows
        .iter()
        .map(|row| minority(transitions.in_full(row)))
        .collect();
    let bases = effclip::pack(effclip::Effort::Thorough, rows.len(), |row| {
        rows[row].iter().copied()
    });
    let slots = || {
        rows.iter().zip(&bases).flat_map(|(row, &base)| {
            row.iter()
                .map(move |&byte| base as usize + usize::from(byte))
        })
    };
    let span = bases.iter().max().map_or(0, |&base| base as usize + 256);
    Packing {
        bytes: span * size_of::<Slot>(),
        used_slots: slots().count(),
        effective_length: slots()
            .max()
            .zip(slots().min())
            .map_or(0, |(last, first)| last + 1 - first),
    }
}
