//! A head that is done once no `^` rule can match.
//!
//! Most streams end it within a few bytes. But a rule such as `^[ -~]*word` keeps it going through all
//! of a stream of text, and then it is walked in lanes, which each guess that its state has not changed.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::MOST_CELLS;
use super::rows::Transitions;
use super::trace::Trace;
use super::unpacked::Unpacked;
use super::walker::Walker;
use crate::engine::event::{Event, note};
use crate::engine::kernels::Kernel;
use crate::image::Bank;

/// Too short a piece to gain from lanes.
const SHORTEST: usize = 128;
/// Spelling a state out for lanes takes about as long as walking this many bytes without.
const BYTES_FOR_A_STATE: usize = 1024;

pub struct Anchored {
    pub walker: Walker,
    /// The bytes for which lanes were wanted. They get their rows once those would have paid.
    wanted: AtomicUsize,
    for_lanes: OnceLock<Option<Unpacked>>,
}

impl Anchored {
    pub fn new(bank: &Bank) -> Self {
        Self {
            walker: Walker::new(bank, true),
            wanted: AtomicUsize::new(0),
            for_lanes: OnceLock::new(),
        }
    }

    /// Whether lanes suit `length` bytes at `offset`. They cannot stop early, so the head has to have lasted as long already.
    #[inline(always)]
    pub fn lasts(offset: u64, length: usize) -> bool {
        (SHORTEST as u64..=offset).contains(&(length as u64))
    }

    /// Takes `state` through `data`, unless the walker is the better way.
    #[inline(never)]
    pub fn walk_in_lanes(
        &self,
        (kernel, trace): (Kernel, &mut Trace<u16>),
        bank: &Bank,
        state: u32,
        data: &[u8],
        events: &mut Vec<Event>,
    ) -> Option<u32> {
        if state == bank.rest || self.walker.seeks_from(state) {
            return None;
        }
        let full = self.rows(bank, data.len())?;
        let name = full.renamed[state as usize];
        trace.stage.bytes.clear();
        trace.stage.bytes.extend_from_slice(data);
        trace.walk(kernel, &full.rows, name);
        let original = |name: u16| full.original[usize::from(name)];
        let actions = |name: u16| bank.states[original(name) as usize].on_arrival;
        let marked = |names: &[u16], end| note(events, names, end, actions);
        Some(original(trace.mend(&full.rows, name, 0, data, marked)))
    }

    fn rows(&self, bank: &Bank, bytes: usize) -> Option<&Unpacked> {
        let price = BYTES_FOR_A_STATE * bank.states.len();
        if self.for_lanes.get().is_none() && self.wanted.fetch_add(bytes, Relaxed) < price {
            return None;
        }
        let spell_out = || {
            let transitions = Transitions::of(bank);
            Unpacked::new(bank, &transitions, &transitions.ways(bank), MOST_CELLS)
        };
        self.for_lanes.get_or_init(spell_out).as_ref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compile::{Options, compile};
    use crate::rules::from_pattern;

    #[test]
    fn lanes_get_their_rows_only_once_they_would_have_paid() {
        let rule = from_pattern(b"^[a-z]*word", "").unwrap();
        let image = compile(&[rule], &Options::default()).unwrap().image;
        let bank = &image.heads[0].bank;
        let (head, mut trace) = (Anchored::new(bank), Trace::default());
        let data = b"word".repeat(BYTES_FOR_A_STATE / 4);
        let mut walk = || {
            let (means, mut events) = ((Kernel::Scalar, &mut trace), Vec::new());
            head.walk_in_lanes(means, bank, bank.start, &data, &mut events)?;
            Some(Vec::from_iter(events.iter().map(|it| it.last as usize)))
        };
        assert!(bank.states.iter().all(|_| walk().is_none()));
        assert_eq!(walk(), Some((4..=data.len()).step_by(4).collect()));
    }
}
