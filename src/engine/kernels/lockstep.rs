//! Packed rows, and the loop that walks several inputs through them at once.
//!
//! One walk waits on a load for every byte. Eight independent ones keep the load units busy, and
//! with no branch in the loop their speed does not depend on the bytes.

use std::hint::select_unpredictable;

pub const LANES: usize = 8;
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
    /// Panics unless every handle and row is in bounds, which `walk` relies on.
    pub fn new(slots: Box<[Slot]>, dense: Box<[u32]>) -> Self {
        let rows = Self { slots, dense };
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

    #[inline(always)]
    pub fn step(&self, handle: u32, byte: u8) -> u32 {
        let base = (handle & !MARKED) as usize;
        let slot = self.slots[base + usize::from(byte)];
        let deferred =
            self.dense[(self.slots[base].signature_and_row & !0xff) as usize + usize::from(byte)];
        select_unpredictable(slot.signature_and_row as u8 == byte, slot.next, deferred)
    }

    /// Walks each of the `LANES` equal parts of `input` from `start`, and notes every state in `trace`.
    pub fn walk(&self, start: u32, input: &[u8], trace: &mut [u32]) {
        assert!(self.holds(start) && trace.len() == input.len());
        let length = input.len() / LANES;
        let mut handles = [start; LANES];
        for at in 0..length {
            for (lane, handle) in handles.iter_mut().enumerate() {
                let (place, base) = (lane * length + at, (*handle & !MARKED) as usize);
                // SAFETY: `place` is below `LANES * length`. `handle` is `start` or comes from the
                // tables, so by the checks above and in `new` its 256 slots and dense row exist.
                unsafe {
                    let byte = *input.get_unchecked(place);
                    let slot = self.slots.get_unchecked(base + usize::from(byte));
                    let row = self.slots.get_unchecked(base).signature_and_row & !0xff;
                    let deferred = *self.dense.get_unchecked((row | u32::from(byte)) as usize);
                    *handle = select_unpredictable(
                        slot.signature_and_row as u8 == byte,
                        slot.next,
                        deferred,
                    );
                    *trace.get_unchecked_mut(place) = *handle;
                }
            }
        }
    }
}
