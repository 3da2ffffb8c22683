//! How each rule runs and what it costs, so that a user can find the expensive ones.
//!
//! The cost is modelled: the chance that traffic reaches a key, tail or confirmation, by the fixed
//! byte model, times the work that it then takes, in lookups. The heads' own lookup is not in it,
//! since all rules share that.

use serde::Serialize;

use crate::automata::Machines;
use crate::image::{Image, RulePlan};
use crate::likelihood;

const ACTION_COST: f32 = 10.0;
const NFA_STEP_COST: f32 = 10.0;
const CONFIRMATION_COST: f32 = 10_000.0;
/// How long a tail is taken to stay in a gap that nothing ends.
const LONGEST_STAY: f32 = 10_000.0;

#[derive(Clone, Debug, Serialize)]
pub struct RuleCost {
    pub gid: u32,
    pub sid: u32,
    pub runs: String,
    pub entries: u64,
    pub cost: f64,
}

pub fn rule_costs(image: &Image) -> Vec<RuleCost> {
    let costs = image.rules.iter().zip(&image.plans).map(|(rule, plan)| {
        let parts = [
            (true, "table"),
            (plan.keys, "keys"),
            (plan.tail && !plan.always_awake, "tail"),
            (plan.always_awake, "always-awake tail"),
            (plan.counter, "counter"),
            (plan.nfa, "NFA"),
            (plan.confirmation.is_some(), "PCRE2"),
        ];
        let runs: Vec<&str> = parts
            .into_iter()
            .filter_map(|(used, name)| used.then_some(name))
            .collect();
        let cost = (f64::from(plan.cost) * 1e6).round() / 1e6;
        RuleCost {
            gid: rule.gid,
            sid: rule.sid,
            runs: runs.join(" + "),
            entries: plan.entries.ceil() as u64,
            cost,
        }
    });
    costs.collect()
}

/// Fills in all of `image.plans` but the confirmations.
pub fn attribute(machines: &Machines, image: &mut Image) {
    let (plan, graph) = (&machines.plan, machines.plan.graph);
    let chance = |bits: f32| (-bits).exp2();
    // What each graph node stands for, to be shared among the rules that run through it.
    let mut shares = vec![RulePlan::default(); graph.nodes.len()];
    for (head, built) in machines.heads.iter().zip(&image.heads) {
        head.nodes.iter().for_each(|&node| {
            shares[node as usize].entries +=
                built.bank.entries.len() as f32 / head.nodes.len() as f32
        });
    }
    for (tail, built) in machines.tails.iter().zip(&image.tails) {
        let (steps, bank) = (&tail.fragment.steps, built.bank());
        for step in steps {
            let share = &mut shares[step.node as usize];
            share.tail = true;
            share.always_awake |= tail.always_awake;
            share.nfa |= bank.is_none();
            share.counter |= step.label.bounds.unrolled() > 3
                && bank.is_none_or(|bank| !bank.counters.is_empty());
            share.entries +=
                bank.map_or(0.0, |bank| bank.entries.len() as f32 / steps.len() as f32);
        }
        let label = graph.label(tail.node);
        let stay = (1.0 / (1.0 - likelihood::at_worst(&label.class)))
            .min(label.bounds.max.map_or(LONGEST_STAY, |max| max as f32));
        let wakes = chance(plan.rarity_before(tail.node));
        let walking = (wakes * stay).min(1.0) * if bank.is_some() { 1.0 } else { NFA_STEP_COST };
        shares[tail.node as usize].cost += walking
            + if tail.always_awake {
                0.0
            } else {
                wakes * ACTION_COST
            };
    }
    let mut sharers = vec![0u32; graph.nodes.len()];
    graph
        .rules
        .iter()
        .flatten()
        .for_each(|&node| sharers[node as usize] += 1);
    for (nodes, rule) in graph.rules.iter().zip(&mut image.plans) {
        for &node in nodes {
            let (share, sharers) = (&shares[node as usize], sharers[node as usize] as f32);
            rule.keys |= plan.is_cut(node);
            rule.tail |= share.tail;
            rule.always_awake |= share.always_awake;
            rule.counter |= share.counter;
            rule.nfa |= share.nfa;
            rule.entries += share.entries / sharers;
            rule.cost += (share.cost
                + if plan.is_cut(node) {
                    chance(plan.rarity_before(node)) * ACTION_COST
                } else {
                    0.0
                })
                / sharers;
            if !graph.node(node).accepts.is_empty() {
                rule.cost += chance(plan.rarity[node as usize])
                    * if rule.confirmation.is_some() {
                        CONFIRMATION_COST
                    } else {
                        ACTION_COST
                    };
            }
        }
    }
}
