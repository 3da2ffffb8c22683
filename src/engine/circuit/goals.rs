//! Gives bits to the rules that are likeliest to fire, so that a stream can drop their steps once they have.

use indexmap::IndexSet;

use crate::image::{Action, Shape, Step};
use crate::likelihood;

/// It stands for the rules that have no bit of their own.
const OTHER_RULES: u64 = 1 << 63;

/// The rules that have a bit, in its order.
#[derive(Default)]
pub struct Goals(IndexSet<u32>);

fn certain_rules(step: &Step) -> impl Iterator<Item = u32> {
    step.on_arrival.iter().filter_map(|action| match *action {
        Action::Report { rule, certain, .. } => certain.then_some(rule),
        _ => None,
    })
}

impl Goals {
    pub fn likeliest(steps: &[Step]) -> Self {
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
        Self(rules)
    }

    fn of(&self, rules: impl Iterator<Item = u32>) -> u64 {
        let bit = |rule| self.0.get_index_of(&rule).map_or(OTHER_RULES, |at| 1 << at);
        rules.fold(0, |all, rule| all | bit(rule))
    }

    /// Those that its arrival reaches for good.
    pub fn reached_by(&self, step: &Step) -> u64 {
        self.of(certain_rules(step)) & !OTHER_RULES
    }

    /// For each step, its own goals and those of all that it leads to.
    pub fn ahead(&self, steps: &[Step]) -> Vec<u64> {
        let mut goals = vec![0; steps.len()];
        let mut pending: Vec<_> = (0..)
            .zip(steps.iter().map(|step| self.of(step.rules())))
            .collect();
        while let Some((index, more)) = pending.pop() {
            let (known, after) = (&mut goals[index as usize], &steps[index as usize].after);
            if more & !*known != 0 {
                *known |= more;
                pending.extend(after.iter().map(|&from| (from, *known)));
            }
        }
        goals
    }
}
