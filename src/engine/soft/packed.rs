//! A bank, indexed for a CPU.

use super::effclip::{self, Effort};
use super::rows::{Row, Transitions};
use crate::engine::kernels::{MARKED, Rows, Slot};

pub struct Packed {
    pub rows: Rows,
    /// For each of the transitions' rows, its handle; so first for each state.
    pub handles: Vec<u32>,
    /// For each base in use, its row.
    rows_by_base: Vec<u32>,
    pub packing: Packing,
}

/// EffCLiP's measures of packed rows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Packing {
    /// Slots and dense rows together.
    pub bytes: usize,
    pub used_slots: usize,
    /// From the first used slot to the last.
    pub effective_length: usize,
}

impl Packing {
    pub fn density(&self) -> f64 {
        if self.effective_length == 0 {
            1.0
        } else {
            self.used_slots as f64 / self.effective_length as f64
        }
    }
}

impl std::iter::Sum for Packing {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |all, part| Self {
            bytes: all.bytes + part.bytes,
            used_slots: all.used_slots + part.used_slots,
            effective_length: all.effective_length + part.effective_length,
        })
    }
}

impl Packed {
    pub fn new(
        transitions: &Transitions,
        effort: Effort,
        is_marked: impl Fn(&Row) -> bool,
    ) -> Self {
        let rows = &transitions.rows;
        let bases = effclip::pack(effort, rows.len(), |row| {
            transitions
                .departures(&rows[row])
                .iter()
                .map(|transition| transition.0)
        });
        let handles: Vec<u32> = (0..rows.len())
            .map(|row| bases[row] | if is_marked(&rows[row]) { MARKED } else { 0 })
            .collect();
        let span = bases.iter().max().map_or(0, |&base| base as usize + 1);
        let dense: Box<[u32]> = transitions
            .dense
            .iter()
            .map(|&state| handles[state as usize])
            .collect();
        let (mut slots, mut rows_by_base) = (vec![Slot::default(); span + 255], vec![0; span]);
        // An unused slot is signed 0, so for the row based there it has to hold the transition on 0.
        for (index, (row, &base)) in rows.iter().zip(&bases).enumerate() {
            let start = transitions.dense_start(row);
            slots[base as usize] = Slot {
                next: dense[start as usize],
                signature_and_row: start,
            };
            rows_by_base[base as usize] = index as u32;
        }
        let (mut used_slots, mut first, mut end) = (0, usize::MAX, 0);
        for (row, &base) in rows.iter().zip(&bases) {
            for &(byte, next) in transitions.departures(row) {
                let at = base as usize + usize::from(byte);
                slots[at] = Slot {
                    next: handles[next as usize],
                    signature_and_row: slots[at].signature_and_row | u32::from(byte),
                };
                (used_slots, first, end) = (used_slots + 1, first.min(at), end.max(at + 1));
            }
        }
        let rows = Rows::new(slots.into(), dense);
        let packing = Packing {
            bytes: rows.bytes(),
            used_slots,
            effective_length: end.saturating_sub(first),
        };
        Self {
            rows,
            handles,
            rows_by_base,
            packing,
        }
    }

    #[inline]
    pub fn row(&self, handle: u32) -> u32 {
        self.rows_by_base[(handle & !MARKED) as usize]
    }
}
