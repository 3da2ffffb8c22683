//! Takes one block of bytes through the steps that it reaches, in their order.

use super::frame::Frame;
use super::planes::{Planes, Room};
use super::program::Program;
use crate::engine::kernels::bitstream::{Bitstream, Job, Streams, Words};
use crate::image::Circuit;

/// Steps, each with its instances.
pub type UnderWay = Vec<(u32, u64)>;

#[derive(Clone, Copy, Default)]
struct Progress {
    /// Its instances before the block, and after it.
    before: u64,
    after: u64,
    /// Its place in `Scratch::results`. The first there is empty.
    result: u32,
    is_listed: bool,
}

pub struct Scratch {
    for_planes: Room,
    /// Where steps end.
    results: Streams,
    progress: Vec<Progress>,
    /// A bit for each step that has yet to run.
    due: Vec<u64>,
    /// The steps that have some progress.
    listed: Vec<u32>,
}

impl Scratch {
    pub fn new(program: &Program) -> Self {
        let steps = program.ops.len();
        Self {
            for_planes: Room::new(&program.planes),
            results: Streams::new(steps + 1),
            progress: vec![Progress::default(); steps],
            due: vec![0; steps.div_ceil(64)],
            listed: Vec::new(),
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

impl<F: FnMut(u32, &[u64], usize)> Job for Block<'_, F> {
    #[inline(always)]
    fn run<W: Words, const N: usize>(mut self, cpu: W) {
        let (program, scratch, bits) = (self.program, self.scratch, Bitstream::<W, N>::BITS);
        let start = bits - 1 - self.data.len();
        let frame = Frame::<W, N>::new(cpu, start);
        let mut planes = Planes::new(cpu, &program.planes, &mut scratch.for_planes, self.data);
        let (ops, results) = (&program.ops[..], scratch.results.all::<W, N>(cpu));
        let (progress, due) = (&mut scratch.progress[..ops.len()], &mut scratch.due[..]);
        for (step, instances) in self.under_way.drain(..) {
            let progress = &mut progress[step as usize];
            (progress.before, progress.is_listed) = (instances, true);
            scratch.listed.push(step);
            due[step as usize / 64] |= 1 << (step % 64);
        }
        (results[0], results[1]) = (Bitstream::splat(cpu, 0).vectors, frame.later().vectors);
        progress[Circuit::ANYWHERE as usize].result = 1;
        ops[Circuit::ANYWHERE as usize].make_next_due(due);

        let (mut word, mut used) = (0, 1);
        while let Some(steps) = due.get_mut(word) {
            if *steps == 0 {
                word += 1;
                continue;
            }
            let step = 64 * word + steps.trailing_zeros() as usize;
            *steps &= *steps - 1;
            let op = &ops[step];
            if op.goals & !self.reached == 0 {
                continue;
            }
            let result =
                |step: u32| Bitstream::new(cpu, results[progress[step as usize].result as usize]);
            let mut begins = result(op.after) | frame.put_back(progress[step].before);
            for &other in &op.joins {
                begins = begins | result(other);
            }
            let (ends, under_way) = frame.run(op, &mut planes, begins);
            let has_ended = !ends.is_empty();
            if !has_ended & (under_way == 0) {
                continue;
            }
            let progress = &mut progress[step];
            progress.after = under_way & op.kept;
            if !std::mem::replace(&mut progress.is_listed, true) {
                scratch.listed.push(step as u32);
            }
            if !has_ended {
                continue;
            }
            if progress.result == 0 {
                used += 1;
                progress.result = used;
            } else if (ends ^ Bitstream::new(cpu, results[progress.result as usize])).is_empty() {
                // A loop has come round to nothing new.
                continue;
            }
            results[progress.result as usize] = ends.vectors;
            op.make_next_due(due);
            word = word.min(op.first_next as usize);
        }

        for step in scratch.listed.drain(..) {
            let Progress { after, result, .. } = std::mem::take(&mut progress[step as usize]);
            self.under_way.push((step, after));
            self.under_way
                .truncate(self.under_way.len() - usize::from(after == 0));
            if ops[step as usize].reports & (result != 0) {
                (self.arrived)(step, scratch.results.words(bits, result as usize), start);
            }
        }
    }
}
