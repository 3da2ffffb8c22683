//! Takes one block of bytes through the steps that it reaches, in their order.

use std::mem::take;

use super::frame::Frame;
use super::planes::{Planes, Room};
use super::program::Program;
use super::results::{Results, Store};
use crate::engine::kernels::bitstream::{Bitstream, Job, Words};
use crate::image::Circuit;

/// Steps, each with its instances.
pub type UnderWay = Vec<(u32, u64)>;

pub struct Scratch {
    for_planes: Room,
    for_results: Store,
    /// Each step's instances before the block.
    before: Vec<u64>,
    /// Room for what is under way after it.
    after: UnderWay,
    /// A bit for each step that has yet to run.
    due: Vec<u64>,
    /// The steps with reports that have ended.
    arrivals: Vec<u32>,
}

impl Scratch {
    pub fn new(program: &Program) -> Self {
        let steps = program.ops.len();
        Self {
            for_planes: Room::new(&program.planes),
            for_results: Store::new(program.results),
            before: vec![0; steps],
            after: vec![(0, 0); steps],
            due: vec![0; steps.div_ceil(64)],
            arrivals: Vec::new(),
        }
    }
}

pub struct Block<'a, F> {
    pub program: &'a Program,
    pub scratch: &'a mut Scratch,
    /// At least one byte, and `LONGEST_BLOCK` at most.
    pub data: &'a [u8],
    pub under_way: &'a mut UnderWay,
    /// Goals that need no more work.
    pub reached: u64,
    /// Is told each step with reports that has ended, its result, and the bit of the block's start.
    pub arrived: F,
}

#[inline(always)]
fn make_due(due: &mut [u64], step: u32) {
    due[step as usize / 64] |= 1 << (step % 64);
}

impl<F: FnMut(u32, &[u64], usize)> Job for Block<'_, F> {
    #[inline(always)]
    fn run<W: Words, const N: usize>(mut self, cpu: W) {
        let (program, scratch, bits) = (self.program, self.scratch, Bitstream::<W, N>::BITS);
        let start = bits - 1 - self.data.len();
        let frame = Frame::<W, N>::new(cpu, start);
        let mut planes = Planes::new(cpu, &program.planes, &mut scratch.for_planes, self.data);
        let mut results = Results::new(cpu, &mut scratch.for_results);
        let (ops, due) = (&program.ops[..], &mut scratch.due[..]);
        let (before, after) = (&mut scratch.before[..ops.len()], &mut scratch.after[..]);
        for &(step, instances) in self.under_way.iter() {
            before[step as usize] = instances;
            make_due(due, step);
            // Unlike others, it runs even if the step before it leaves no result.
            results.set(ops[step as usize].after, Bitstream::splat(cpu, 0));
        }
        results.set(Circuit::ANYWHERE, frame.later());
        results.note(Circuit::ANYWHERE);
        program.links[Circuit::ANYWHERE as usize].make_next_due(due);

        let (mut word, mut count) = (0, 0);
        while let Some(mut steps) = due.get_mut(word).map(take) {
            while steps != 0 {
                let step = 64 * word as u32 + steps.trailing_zeros();
                steps &= steps - 1;
                let op = &ops[step as usize];
                if op.goals & !self.reached == 0 {
                    continue;
                }
                let begins = match op.joins {
                    true => results.union_of_noted(&program.links[step as usize].after),
                    false => results.get(op.after),
                };
                let (ends, under_way) =
                    frame.run(op, &mut planes, &mut results, begins, before[step as usize]);
                after[count] = (step, under_way);
                count += usize::from(under_way != 0);
                let Some(ends) = ends else { continue };
                if op.is_plain {
                    results.set(step, ends);
                    steps |= op.next;
                    continue;
                }

                let links = &program.links[step as usize];
                if !results.note(step) {
                    if links.reports {
                        scratch.arrivals.push(step);
                    }
                } else if (ends ^ results.get(step)).is_empty() {
                    // A loop has come round to nothing new.
                    continue;
                }
                results.set(step, ends);
                due[word] = steps;
                links.make_next_due(due);
                if let Some(first) = links.goes_back_to {
                    // A step is listed once, so those that are going round have to run again.
                    while let Some(&(again, _)) = after[..count].last().filter(|it| it.0 >= first) {
                        count -= 1;
                        // With a branch here, the next round need not wait for this one's list.
                        if again != first {
                            make_due(due, again);
                        }
                    }
                    word = first as usize / 64;
                }
                steps = take(&mut due[word]);
            }
            word += 1;
        }

        for (step, _) in self.under_way.drain(..) {
            before[step as usize] = 0;
        }
        self.under_way.extend_from_slice(&after[..count]);
        for step in scratch.arrivals.drain(..) {
            (self.arrived)(step, scratch.for_results.words(bits, step), start);
        }
    }
}
