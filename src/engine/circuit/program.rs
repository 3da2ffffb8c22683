//! A circuit, laid out to be run.

use indexmap::IndexSet;

use super::frame::FRESH;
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

/// The instances that are worth keeping. A fresh one of a step that takes bytes is kept as the end of the step before.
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
        let mut runs = IndexSet::new();
        let lay_out = |((step, next), index): ((&Step, &Vec<u32>), u32)| {
            let links = Links::new(step, index, next, certain_rules(step).fold(0, add));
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
                class: register.class(&classes[0]),
                later_classes: classes[1..].iter().map(|it| register.class(it)).collect(),
                runs: match step.shape {
                    Shape::Exactly(class, count) => {
                        (steps.len() + runs.insert_full((class, count)).0) as u32
                    }
                    _ => 0,
                },
                // No step's result is there before it has run.
                after: step.after.first().copied().unwrap_or(index),
                joins: joins(step),
                is_plain: !links.reports
                    && next
                        .iter()
                        .all(|to| is_near(to) && !joins(&steps[*to as usize])),
                next: bits_of(next),
                kept: kept(step, !next.is_empty()),
                goals: goals[index as usize],
            };
            (op, links)
        };
        let (ops, links) = steps.iter().zip(&next).zip(0..).map(lay_out).unzip();
        Self {
            ops,
            links,
            planes: register.recipe(),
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
            reached: reached & !OTHER_RULES,
        }
    }

    #[inline(always)]
    pub fn make_next_due(&self, due: &mut [u64]) {
        for &(word, steps) in &self.next {
            due[word as usize] |= steps;
        }
    }
}
