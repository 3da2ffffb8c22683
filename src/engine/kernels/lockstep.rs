//! Packed rows, and the loop that walks several inputs through them at once.
//!
//! One walk waits on a load for every byte. Sixteen independent ones keep the load units busy, and
//! with no branch in the loop their speed does not depend on the bytes.

use std::hint::select_unpredictable;

use super::Kernel;
use super::lanes::{Lanes, Seams, Stage, Unrolled};
use crate::cpu_cache::prefer_huge_pages;

const LANES: usize = 16;
/// Set in the handle of a state at which a walk has something to do.
pub const MARKED: u32 = 1 << 31;

/// A state's handle is its base in the slots. Its transition on a byte is in slot `base + byte` if
/// that slot is signed with the byte, and otherwise in the dense row named by slot `base`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Slot {
    pub next: u32,
    /// The signature in the low byte; above it, the start of the dense row.
    pub signature_and_row: u32,
}

pub struct Rows {
    slots: Box<[Slot]>,
    dense: Box<[u32]>,
}

impl Rows {
    /// Panics unless every handle and row is in bounds, which `walk_parts` relies on.
    pub fn new(slots: Box<[Slot]>, dense: Box<[u32]>) -> Self {
        let rows = Self {
            slots: on_huge_pages(&slots),
            dense: on_huge_pages(&dense),
        };
        assert!(
            rows.slots
                .iter()
                .map(|slot| &slot.next)
                .chain(&rows.dense)
                .all(|&handle| rows.holds(handle))
        );
        assert!(
            rows.slots
                .iter()
                .all(|slot| ((slot.signature_and_row | 0xff) as usize) < rows.dense.len())
        );
        rows
    }

    fn holds(&self, handle: u32) -> bool {
        (handle & !MARKED) as usize + 0xff < self.slots.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.slots) + size_of_val(&*self.dense)
    }
}

impl Lanes for Rows {
    type State = u32;

    #[inline(always)]
    fn is_marked(&self, handle: u32) -> bool {
        handle & MARKED != 0
    }

    #[inline(always)]
    fn step(&self, handle: u32, byte: u8) -> u32 {
        let base = (handle & !MARKED) as usize;
        let slot = self.slots[base + usize::from(byte)];
        let deferred =
            self.dense[(self.slots[base].signature_and_row & !0xff) as usize + usize::from(byte)];
        select_unpredictable(slot.signature_and_row as u8 == byte, slot.next, deferred)
    }

    fn walk(&self, _: Kernel, start: u32, stage: &mut Stage<u32>) -> Seams {
        self.walk_unrolled(start, stage)
    }
}

impl Unrolled for Rows {
    const LANES: usize = LANES;

    fn walk_parts<const LENGTH: usize>(&self, start: u32, input: &[u8], trace: &mut [u32]) {
        let (input, trace) = (&input[..LANES * LENGTH], &mut trace[..LANES * LENGTH]);
        for place in (0..LANES).map(|lane| lane * LENGTH) {
            trace[place] = self.step(start, input[place]);
        }
        // Each lane reads its state back from the trace, so that lanes need no registers.
        for at in 1..LENGTH {
            for place in (0..LANES).map(|lane| lane * LENGTH + at) {
                // SAFETY: `place` is below `LANES * LENGTH`. The handle comes from the tables, so by
                // the checks in `new` its 256 slots and its dense row exist. The volatile read keeps
                // the compiler from choosing an address first, which would chain the loads.
                unsafe {
                    let (byte, base) = (
                        *input.get_unchecked(place),
                        (*trace.get_unchecked(place - 1) & !MARKED) as usize,
                    );
                    let slot = self.slots.get_unchecked(base + usize::from(byte));
                    let row = self.slots.get_unchecked(base).signature_and_row & !0xff;
                    let deferred = std::ptr::read_volatile(
                        self.dense.get_unchecked((row | u32::from(byte)) as usize),
                    );
                    let next = select_unpredictable(
                        slot.signature_and_row as u8 == byte,
                        slot.next,
                        deferred,
                    );
                    std::ptr::write_volatile(trace.get_unchecked_mut(place), next);
                }
            }
        }
    }
}

/// Large tables are read at random, and miss the TLB far less on huge pages.
fn on_huge_pages<T: Copy>(table: &[T]) -> Box<[T]> {
    let mut copy = Vec::with_capacity(table.len());
    prefer_huge_pages(&copy);
    copy.extend_from_slice(table);
    copy.into()
}
