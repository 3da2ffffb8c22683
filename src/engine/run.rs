//! A tail's state in one stream.

use smallvec::SmallVec;

use super::Engine;
use super::nfa::Threads;
use super::soft::Live;
use super::spans::Spans;
use crate::image::{Machine, STAY, Tail};

#[derive(Clone)]
pub enum Run {
    Tcam {
        state: u32,
        queues: SmallVec<[Spans; 1]>,
    },
    Bits {
        live: Live,
        woken: bool,
    },
    Counting(Threads),
}

impl Default for Run {
    fn default() -> Self {
        Self::Tcam {
            state: 0,
            queues: SmallVec::new(),
        }
    }
}

impl Run {
    /// Makes it that of a tail at rest. It is large, and so is changed where it lies.
    #[inline]
    pub fn reset(&mut self, engine: &Engine, index: u32) {
        let Machine::Tcam(bank) = &engine.image.tails[index as usize].machine else {
            *self = match engine.bit_nfa(index) {
                Some(_) => Self::Bits {
                    live: Live::default(),
                    woken: false,
                },
                None => Self::Counting(Threads::default()),
            };
            return;
        };
        // Room left from another tail would go to a stream with this one, uncounted.
        if !matches!(self, Self::Tcam { queues, .. } if !queues.spilled()) {
            *self = Self::default();
        }
        if let Self::Tcam { state, queues } = self {
            *state = bank.rest;
            queues.clear();
            (bank.counters.iter()).for_each(|_| queues.push(Spans::default()));
        }
    }

    #[inline]
    pub fn wake(&mut self, tail: &Tail) {
        match self {
            Self::Tcam { state, .. } => {
                *state = tail
                    .bank()
                    .map_or(*state, |bank| bank.states[*state as usize].woken)
            }
            Self::Bits { woken, .. } | Self::Counting(Threads { woken, .. }) => *woken = true,
        }
    }

    /// Lets go of queues that are not counting. Returns whether anything is under way.
    pub fn settle(&mut self, tail: &Tail) -> bool {
        match self {
            Self::Tcam { state, queues } => tail.bank().is_some_and(|bank| {
                let counting = bank.states[*state as usize].status_mask;
                let idle = queues
                    .iter_mut()
                    .enumerate()
                    .filter(|(queue, _)| counting >> (2 * queue) & STAY == 0);
                idle.for_each(|(_, spans)| *spans = Spans::default());
                *state != bank.rest
            }),
            Self::Bits { live, woken } => *woken || !live.is_empty(),
            Self::Counting(threads) => !threads.is_idle(),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Tcam { queues, .. } => {
                queues.iter().map(Spans::heap_bytes).sum::<usize>()
                    + if queues.spilled() {
                        size_of_val(&queues[..])
                    } else {
                        0
                    }
            }
            Self::Bits { .. } => 0,
            Self::Counting(threads) => threads.heap_bytes(),
        }
    }
}
