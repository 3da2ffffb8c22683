//! Becchi's synthetic traffic: each byte leads deeper into the automaton with a given probability,
//! and is uniform otherwise.

use std::collections::VecDeque;

use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::steps::Steps;
use crate::byteset::ByteSet;
use crate::image::{Action, Bank, Image};

/// A bank's states by their distance from rest.
pub struct Depths<'a> {
    pub steps: Steps<'a>,
    depths: Vec<u32>,
    /// For each state, once it is known, the bytes that lead to a deeper one.
    deeper: Vec<Option<ByteSet>>,
}

impl<'a> Depths<'a> {
    pub fn new(bank: &'a Bank) -> Self {
        let (steps, mut depths) = (Steps::new(bank), vec![u32::MAX; bank.states.len()]);
        // Measured from the start instead, the first byte of a rule would be no deeper than rest.
        let woken = bank.states[bank.rest as usize].woken;
        for (origin, depth) in [(bank.rest, 0), (bank.start, 1), (woken, 1)] {
            if depths[origin as usize] != u32::MAX {
                continue;
            }
            depths[origin as usize] = depth;
            let mut queue = VecDeque::from([origin]);
            while let Some(state) = queue.pop_front() {
                for next in (0..=255).map(|byte| steps.next(state, byte)) {
                    if depths[next as usize] == u32::MAX {
                        depths[next as usize] = depths[state as usize] + 1;
                        queue.push_back(next);
                    }
                }
            }
        }
        Self {
            steps,
            deeper: vec![None; depths.len()],
            depths,
        }
    }

    fn deeper(&mut self, state: u32) -> ByteSet {
        let depth = |state: u32| self.depths[state as usize];
        *self.deeper[state as usize].get_or_insert_with(|| {
            (0..=255)
                .filter(|&byte| depth(self.steps.next(state, byte)) > depth(state))
                .collect()
        })
    }

    /// Any one of the bytes that lead deeper.
    pub fn pick_deeper(&mut self, state: u32, rng: &mut Rng) -> Option<u8> {
        let bytes = self.deeper(state);
        bytes
            .iter()
            .nth(rng.u32(..bytes.len().max(1) as u32) as usize)
    }
}

/// An endless trace for an image. Of the machines that are running, it follows the deepest that can
/// go deeper. A tail runs once a head has woken it, as if all keys were stored.
pub struct Trace<'a> {
    image: &'a Image,
    pm: f64,
    rng: Rng,
    /// The heads by their index, and after them the tails that have woken so far.
    machines: FxHashMap<usize, Depths<'a>>,
    running: Vec<Running>,
}

struct Running {
    machine: usize,
    state: u32,
    stops_at_rest: bool,
}

impl<'a> Trace<'a> {
    pub fn new(image: &'a Image, pm: f64, seed: u64) -> Self {
        let (machines, running) = Default::default();
        let mut trace = Self {
            image,
            pm,
            rng: Rng::with_seed(seed),
            machines,
            running,
        };
        for (machine, head) in image.heads.iter().enumerate() {
            trace.machines.insert(machine, Depths::new(&head.bank));
            trace.running.push(Running {
                machine,
                state: head.bank.start,
                stops_at_rest: head.is_anchored(),
            });
        }
        for (index, _) in image
            .tails
            .iter()
            .enumerate()
            .filter(|(_, tail)| tail.always_awake)
        {
            trace.wake(index);
        }
        trace.act(image.on_start);
        trace
    }

    fn act(&mut self, list: u32) {
        for action in self.image.actions[list as usize].all() {
            if let Action::Wake { tail } = *action {
                self.wake(tail as usize);
            }
        }
    }

    fn wake(&mut self, index: usize) {
        let (tail, machine) = (&self.image.tails[index], self.image.heads.len() + index);
        let Some(bank) = tail.bank() else {
            return;
        };
        self.machines
            .entry(machine)
            .or_insert_with(|| Depths::new(bank));
        let woken = |state: u32| bank.states[state as usize].woken;
        match self.running.iter_mut().find(|run| run.machine == machine) {
            Some(run) => run.state = woken(run.state),
            None => self.running.push(Running {
                machine,
                state: woken(bank.rest),
                stops_at_rest: !tail.always_awake,
            }),
        }
    }

    fn deeper_byte(&mut self) -> Option<u8> {
        let hopeful = self.running.iter().filter_map(|run| {
            let depths = self.machines.get_mut(&run.machine)?;
            (!depths.deeper(run.state).is_empty()).then(|| (depths.depths[run.state as usize], run))
        });
        let (_, run) = hopeful.max_by_key(|(depth, _)| *depth)?;
        self.machines
            .get_mut(&run.machine)?
            .pick_deeper(run.state, &mut self.rng)
    }

    pub fn next_byte(&mut self) -> u8 {
        let deeper = (self.rng.f64() < self.pm).then(|| self.deeper_byte());
        let byte = deeper.flatten().unwrap_or_else(|| self.rng.u8(..));
        let mut lists = smallvec::SmallVec::<[u32; 8]>::new();
        self.running.retain_mut(|run| {
            let steps = &self.machines[&run.machine].steps;
            run.state = steps.next(run.state, byte);
            let state = &steps.bank.states[run.state as usize];
            lists.push(state.on_arrival);
            // Without its queue, a machine that counts would never move on.
            !(run.stops_at_rest && (run.state == steps.bank.rest || state.status_mask != 0))
        });
        lists.into_iter().for_each(|list| self.act(list));
        byte
    }
}
