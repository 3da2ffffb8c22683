//! A circuit, laid out to be run.

use indexmap::IndexSet;

use super::frame::FRESH;
use super::goals::Goals;
use super::nibbles::Product;
use super::planes::Recipe;
use crate::image::{Circuit, Shape, Step};

#[derive(Clone, Copy)]
pub enum Kind {
    String,
    Exactly,
    AtMost,
    Any,
}

/// What every run of a step needs, in one cache line. What the step has under way is a word with bit
/// `63 - n` for an instance that has taken `n` bytes.
#[repr(align(64))]
pub struct Op {
    pub kind: Kind,
    pub length: u8,
    pub class: Product,
    pub later_classes: Box<[Product]>,
    /// For `Exactly`, the result that says where that many bytes of its class end. Like steps share it.
    pub runs: u32,
    /// The step that it comes after, unless it `joins` several.
    pub after: u32,
    pub joins: bool,
    /// Its end makes the steps of `next` due, in its own word of the set, and needs no `Links`.
    /// Its result is not noted, so none of them `joins`.
    pub is_plain: bool,
    pub next: u64,
    /// The instances that can come to something in later bytes.
    pub kept: u64,
    /// A bit for each rule that it leads to.
    pub goals: u64,
}

/// The rest of a step.
pub struct Links {
    pub after: Box<[u32]>,
    /// The steps that come after it, by words of a set: each word's index, and its bits.
    next: Box<[(u32, u64)]>,
    /// The first of them, if that closes a loop.
    pub goes_back_to: Option<u32>,
    pub reports: bool,
    /// The goals that its arrival reaches for good.
    pub reached: u64,
}

pub struct Program {
    pub ops: Vec<Op>,
    pub links: Vec<Links>,
    pub planes: Recipe,
    /// How many there are: one for each step, and then those of `Op::runs`.
    pub results: usize,
}

/// The instances that have ended.
pub fn ended(shape: &Shape) -> u64 {
    match shape.length().filter(|_| !shape.is_optional()) {
        Some(length) => 1 << (63 - length),
        None => u64::MAX,
    }
}

/// The instances that are worth keeping. Unless the step is optional, a fresh one is kept as the
/// end of the step before.
fn kept(step: &Step, has_next: bool) -> u64 {
    match step.shape.is_optional() {
        true => u64::MAX,
        false if has_next || !step.on_end.is_empty() => !FRESH,
        false => !FRESH & !ended(&step.shape),
    }
}

/// Steps of one word of a set.
fn bits_of(steps: &[u32]) -> u64 {
    steps.iter().fold(0, |all, step| all | 1 << (step % 64))
}

impl Program {
    pub fn new(circuit: &Circuit, every_match: bool) -> Self {
        let steps = &circuit.steps[..];
        let goals = if every_match {
            Goals::default()
        } else {
            Goals::likeliest(steps)
        };
        let ahead = goals.ahead(steps);
        let mut next = vec![Vec::new(); steps.len()];
        for (step, index) in steps.iter().zip(0u32..) {
            (step.after.iter()).for_each(|&from| next[from as usize].push(index));
        }
        let (planes, products) = Recipe::new(steps.iter().flat_map(|step| step.shape.classes()));
        let mut runs = IndexSet::new();
        let lay_out = |((step, next), index): ((&Step, &Vec<u32>), u32)| {
            let links = Links::new(step, index, next, goals.reached_by(step));
            let is_near = |&to: &u32| to > index && to / 64 == index / 64;
            let joins = |step: &Step| step.after.len() > 1;
            let classes = step.shape.classes();
            let op = Op {
                kind: match step.shape {
                    Shape::String(_) => Kind::String,
                    Shape::Exactly(..) => Kind::Exactly,
                    Shape::AtMost(..) => Kind::AtMost,
                    Shape::Any(_) => Kind::Any,
                },
                length: step.shape.length().unwrap_or(0) as u8,
                class: products[&classes[0]],
                later_classes: classes[1..].iter().map(|it| products[it]).collect(),
                runs: match step.shape {
                    Shape::Exactly(class, count) => {
                        (steps.len() + runs.insert_full((class, count)).0) as u32
                    }
                    _ => 0,
                },
                // With none, its own result serves: that is cleared whenever it is under way.
                after: step.after.first().copied().unwrap_or(index),
                joins: joins(step),
                is_plain: !links.reports
                    && next
                        .iter()
                        .all(|to| is_near(to) && !joins(&steps[*to as usize])),
                next: bits_of(next),
                kept: kept(step, !next.is_empty()),
                goals: ahead[index as usize],
            };
            (op, links)
        };
        let (ops, links) = steps.iter().zip(&next).zip(0..).map(lay_out).unzip();
        Self {
            ops,
            links,
            planes,
            results: steps.len() + runs.len(),
        }
    }
}

impl Links {
    fn new(step: &Step, index: u32, next: &[u32], reached: u64) -> Self {
        let words = next.chunk_by(|a, b| a / 64 == b / 64);
        Self {
            after: step.after[..].into(),
            next: words.map(|same| (same[0] / 64, bits_of(same))).collect(),
            goes_back_to: next.first().copied().filter(|&first| first <= index),
            reports: !step.on_arrival.is_empty(),
            reached,
        }
    }

    #[inline(always)]
    pub fn make_next_due(&self, due: &mut [u64]) {
        for &(word, steps) in &self.next {
            due[word as usize] |= steps;
        }
    }
}
