//! A circuit, laid out to be run.

use indexmap::IndexSet;

use super::nibbles::Product;
use super::planes::{Recipe, Register};
use crate::image::{Action, Circuit, Shape, Step};
use crate::likelihood;

/// In `Op::goals`, it stands for the rules that have no bit of their own.
const OTHER_RULES: u64 = 1 << 63;

#[derive(Clone, Copy)]
pub enum Kind {
    String,
    Exactly,
    AtMost,
    Any,
}

/// A step. What it has under way is a word with bit `63 - n` for an instance that has taken `n` bytes.
pub struct Op {
    pub kind: Kind,
    pub length: u8,
    pub reports: bool,
    pub class: Product,
    pub later_classes: Box<[Product]>,
    /// The first step that it comes after, and the others.
    pub after: u32,
    pub joins: Box<[u32]>,
    /// The steps that come after it, by words of a set: each word's index, and its bits.
    pub next: Box<[(u32, u64)]>,
    pub first_next: u32,
    /// The instances that can come to something in later bytes.
    pub kept: u64,
    /// A bit for each rule that it leads to.
    pub goals: u64,
    /// The goals that its arrival reaches for good.
    pub reached: u64,
}

pub struct Program {
    pub ops: Vec<Op>,
    pub planes: Recipe,
}

/// The rules that are likeliest to fire, as many as have a bit. One that has fired is not run again.
fn early_rules(steps: &[Step]) -> IndexSet<u32> {
    // For each step, the chance of the rarest string on the easiest way to it.
    let mut ease = vec![0.0; steps.len()];
    let mut rules = Vec::new();
    for (index, step) in steps.iter().enumerate() {
        let own = match &step.shape {
            Shape::String(classes) => classes.iter().map(likelihood::at_worst).product(),
            _ => 1.0,
        };
        let before = step.after.iter().map(|&it| ease[it as usize]);
        ease[index] = before.reduce(f32::max).unwrap_or(1.0).min(own);
        rules.extend(certain_rules(step).map(|rule| (ease[index], rule)));
    }
    rules.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut rules: IndexSet<u32> = rules.into_iter().map(|(_, rule)| rule).collect();
    rules.truncate(OTHER_RULES.ilog2() as usize);
    rules
}

fn certain_rules(step: &Step) -> impl Iterator<Item = u32> {
    step.on_arrival.iter().filter_map(|action| match *action {
        Action::Report { rule, certain, .. } => certain.then_some(rule),
        _ => None,
    })
}

/// The instances that have ended.
pub fn ended(shape: &Shape) -> u64 {
    match shape.length().filter(|_| !shape.is_optional()) {
        Some(length) => 1 << (63 - length),
        None => u64::MAX,
    }
}

/// For each step, its own goals and those of all that it leads to.
fn goals_ahead(steps: &[Step], own: impl Fn(&Step) -> u64) -> Vec<u64> {
    let mut goals = vec![0; steps.len()];
    let mut pending: Vec<_> = (0..).zip(steps.iter().map(own)).collect();
    while let Some((index, more)) = pending.pop() {
        let (known, after) = (&mut goals[index as usize], &steps[index as usize].after);
        if more & !*known != 0 {
            *known |= more;
            pending.extend(after.iter().map(|&from| (from, *known)));
        }
    }
    goals
}

impl Program {
    pub fn new(circuit: &Circuit, every_match: bool) -> Self {
        let steps = &circuit.steps[..];
        let early = early_rules(if every_match { &[] } else { steps });
        let add =
            |all: u64, rule: u32| all | early.get_index_of(&rule).map_or(OTHER_RULES, |at| 1 << at);
        let goals = goals_ahead(steps, |step| step.rules().fold(0, add));
        let mut next = vec![Vec::new(); steps.len()];
        for (step, index) in steps.iter().zip(0u32..) {
            (step.after.iter()).for_each(|&from| next[from as usize].push(index));
        }
        let mut register = Register::new(steps.iter().flat_map(|step| step.shape.classes()));
        let op = |(index, step): (usize, &Step)| {
            let (next, classes) = (&next[index], step.shape.classes());
            let word = |same: &[u32]| {
                (
                    same[0] / 64,
                    same.iter().fold(0, |all, to| all | 1 << (to % 64)),
                )
            };
            let leads_on = !next.is_empty() || !step.on_end.is_empty() || step.shape.is_optional();
            Op {
                kind: match step.shape {
                    Shape::String(_) => Kind::String,
                    Shape::Exactly(..) => Kind::Exactly,
                    Shape::AtMost(..) => Kind::AtMost,
                    Shape::Any(_) => Kind::Any,
                },
                length: step.shape.length().unwrap_or(0) as u8,
                reports: !step.on_arrival.is_empty(),
                class: register.class(&classes[0]),
                later_classes: classes[1..].iter().map(|it| register.class(it)).collect(),
                // No step's result is there before it has run.
                after: step.after.first().copied().unwrap_or(index as u32),
                joins: step.after.iter().skip(1).copied().collect(),
                next: next.chunk_by(|a, b| a / 64 == b / 64).map(word).collect(),
                first_next: next.first().map_or(u32::MAX, |first| first / 64),
                kept: if leads_on {
                    u64::MAX
                } else {
                    !ended(&step.shape)
                },
                goals: goals[index],
                reached: certain_rules(step).fold(0, add) & !OTHER_RULES,
            }
        };
        Self {
            ops: steps.iter().enumerate().map(op).collect(),
            planes: register.recipe(),
        }
    }
}

impl Op {
    #[inline(always)]
    pub fn make_next_due(&self, due: &mut [u64]) {
        for &(word, steps) in &self.next {
            due[word as usize] |= steps;
        }
    }
}
