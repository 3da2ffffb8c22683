//! Blocks against a byte-by-byte model, on graphs that are more tangled than the compiler's.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;
use crate::byteset::ByteSet;
use crate::engine::kernels::Kernel;
use crate::image::{Shape, Step};

const LETTERS: &[u8] = b"aaaaaabbbcd";

fn random_step(rng: &mut Rng, index: u32, count: u32) -> Step {
    let class = |rng: &mut Rng| {
        (0..rng.u8(1..9))
            .map(|_| LETTERS[rng.usize(..LETTERS.len())])
            .collect()
    };
    let length = [1, 2, 3, 5, 9, 63][rng.usize(..6)];
    let shape = match rng.u8(..6) {
        0 => Shape::Any(class(rng)),
        1 => Shape::Exactly(class(rng), length),
        2 => Shape::AtMost(class(rng), length),
        _ => Shape::String((0..length.min(5)).map(|_| class(rng)).collect()),
    };
    let parents = if rng.u8(..6) == 0 { 3 } else { 1 };
    let parent = |_| match rng.u8(..14) {
        0 => rng.u32(..=Circuit::ANYWHERE),
        1 => rng.u32(..count),
        2 => index,
        3 | 4 => rng.u32(..index),
        _ => index - 1,
    };
    let mut step = Step::new(shape, (0..parents).map(parent).collect());
    step.on_arrival
        .extend((rng.u8(..4) == 0).then_some(Action::Report {
            rule: index,
            late: false,
            certain: true,
        }));
    step
}

/// For each offset, which steps end there.
fn model(steps: &[Step], data: &[u8]) -> Vec<Vec<bool>> {
    let mut ends = vec![vec![false; steps.len()]; data.len() + 1];
    for at in 0..=data.len() {
        (
            ends[at][Circuit::START as usize],
            ends[at][Circuit::ANYWHERE as usize],
        ) = (at == 0, true);
        let mut has_grown = true;
        while std::mem::take(&mut has_grown) {
            for (index, step) in steps.iter().enumerate() {
                let classes = step.shape.classes();
                let takes = |length: usize| {
                    let fits = |(class, &byte): (&ByteSet, &u8)| class.contains(byte);
                    length <= at
                        && step.after.iter().any(|&it| ends[at - length][it as usize])
                        && classes.iter().cycle().zip(&data[at - length..at]).all(fits)
                };
                let is_new = !ends[at][index]
                    && match step.shape.length() {
                        None => {
                            takes(0)
                                || at > 0
                                    && ends[at - 1][index]
                                    && classes[0].contains(data[at - 1])
                        }
                        Some(most) if step.shape.is_optional() => (0..=most).any(takes),
                        Some(length) => takes(length),
                    };
                ends[at][index] |= is_new;
                has_grown |= is_new;
            }
        }
    }
    ends
}

/// Each step with reports, and each offset after the first at which it ends.
fn arrivals(
    kernel: Kernel,
    program: &Program,
    data: &[u8],
    rng: &mut Rng,
) -> BTreeSet<(usize, usize)> {
    let (mut scratch, mut found) = (Scratch::new(program), BTreeSet::new());
    let (mut under_way, mut offset) = (vec![(Circuit::START, FRESH)], 0);
    while offset < data.len() {
        let longest = [3, 70, LONGEST_BLOCK][rng.usize(..3)].min(data.len() - offset);
        let data = &data[offset..][..rng.usize(1..=longest)];
        let block = Block {
            program,
            scratch: &mut scratch,
            data,
            under_way: &mut under_way,
            reached: 0,
            arrived: |step: u32, words: &[u64], start: usize| {
                let is_set = |bit: usize| words[bit / 64] >> (bit % 64) & 1 == 1;
                for taken in (1..=data.len()).filter(|taken| is_set(start + taken)) {
                    assert!(found.insert((step as usize, offset + taken)), "told twice");
                }
            },
        };
        kernel.on_bitstreams(data.len() + MARGIN, block);
        assert!(under_way.is_sorted_by(|a, b| a.0 < b.0), "listed twice");
        offset += data.len();
    }
    found
}

#[test]
fn any_graph_of_steps_ends_where_the_model_does() {
    let mut compared = 0;
    for seed in 0..30 {
        let rng = &mut Rng::with_seed(seed);
        let count = rng.u32(3..200);
        let sources =
            [ByteSet::EMPTY, ByteSet::ALL].map(|it| Step::new(Shape::Any(it), Vec::new()));
        let others = (2..count).map(|index| random_step(rng, index, count));
        let steps: Vec<_> = sources.into_iter().chain(others).collect();
        let data: Vec<u8> = (0..2000)
            .map(|_| LETTERS[rng.usize(..LETTERS.len())])
            .collect();
        let ends = model(&steps, &data);
        let reporting = (0..steps.len()).filter(|&step| !steps[step].on_arrival.is_empty());
        let wanted: BTreeSet<_> = reporting
            .flat_map(|step| (1..=data.len()).map(move |at| (step, at)))
            .filter(|&(step, at)| ends[at][step])
            .collect();
        compared += wanted.len();
        let program = Program::new(
            &Circuit {
                steps,
                beginnings: Vec::new(),
            },
            true,
        );
        for kernel in [Kernel::avx2(), Kernel::avx512(), Kernel::neon()]
            .into_iter()
            .flatten()
        {
            let found = arrivals(kernel, &program, &data, rng);
            assert_eq!(
                found.symmetric_difference(&wanted).next(),
                None,
                "seed {seed}"
            );
        }
    }
    assert!(compared > 100_000, "{compared}");
}
