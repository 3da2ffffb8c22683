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

impl Run {
    pub fn new(engine: &Engine, index: u32) -> Self {
        match &engine.image.tails[index as usize].machine {
            Machine::Tcam(bank) => {
                let mut queues = SmallVec::new();
                bank.counters
                    .iter()
                    .for_each(|_| queues.push(Spans::default()));
                Self::Tcam {
                    state: bank.rest,
                    queues,
                }
            }
            Machine::Nfa(_) if engine.bit_nfa(index).is_some() => Self::Bits {
                live: Live::default(),
                woken: false,
            },
            Machine::Nfa(_) => Self::Counting(Threads::default()),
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
