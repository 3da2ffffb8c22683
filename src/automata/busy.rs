//! Measures what a circuit would spare the banks of a rule, and what the rule would take in one.

use super::graph::Graph;
use super::plan::{Place, Plan};
use super::positions::{Node, SOURCES, reachable};
use super::{Prepared, components};
use crate::image::LONGEST_STEP;

/// For each rule, the chance at a byte of the likeliest thing that a floating head does for it.
pub fn activity(plan: &Plan) -> Vec<f32> {
    let chance = |&node: &u32| match plan.places[node as usize] {
        Place::Floating => (-plan.rarity[node as usize]).exp2(),
        _ => 0.0,
    };
    let of_rule = |(nodes, rule): (&Vec<u32>, u32)| {
        let of_node = |at: &u32| match plan.graph.node(*at) {
            node if plan.places[*at as usize] == Place::Tail => {
                node.before.iter().map(chance).fold(0.0, f32::max)
            }
            node if node.accepts.iter().any(|it| it.rule == rule) => chance(at),
            _ => 0.0,
        };
        nodes.iter().map(of_node).fold(0.0, f32::max)
    };
    plan.graph.rules.iter().zip(0..).map(of_rule).collect()
}

impl Prepared {
    /// Whether it reports before any byte, which a circuit does not.
    pub fn matches_nothing(&self) -> bool {
        let nodes = &self.positions.nodes;
        let is_optional = |to: &u32| nodes[*to as usize].label.is_optional();
        let onward = |node: usize| nodes[node].next.iter().copied().filter(is_optional);
        let mut at_once = nodes.iter().zip(reachable(nodes.len(), 0..SOURCES, onward));
        at_once.any(|(node, is_reached)| is_reached && node.accepts.iter().next().is_some())
    }

    /// No fewer steps than it takes in a circuit.
    pub fn steps(&self) -> usize {
        let steps = |node: &Node| match node.label.is_byte() {
            true => 1,
            false => 3 + node.label.bounds.unrolled() as usize / LONGEST_STEP,
        };
        self.positions.nodes.iter().map(steps).sum()
    }

    /// How many positions of its loops, other than runs of one class, two bytes can make run again.
    pub fn looping(&self) -> usize {
        let nodes = &self.positions.nodes;
        let next = |node: usize| &nodes[node].next;
        let is_loop = |all: &Vec<u32>| all.len() > 1 || next(all[0] as usize).contains(&all[0]);
        let least = |&at: &u32| nodes[at as usize].label.bounds.min as usize;
        let load = |members: Vec<u32>| {
            let ways_on = |at: u32| next(at as usize).iter().filter(|to| members.contains(to));
            // Without a choice of ways, a round passes every position.
            let shortest_round = match members.iter().all(|&at| ways_on(at).count() == 1) {
                true => members.iter().map(least).sum(),
                false => 0,
            };
            (2 * members.len()).div_ceil(shortest_round.max(2))
        };
        let all = components(nodes.len(), next).into_iter();
        all.filter(is_loop).map(load).sum()
    }
}

impl Graph {
    /// The same nodes, with no way to those that only the `gone` rules need.
    pub fn without(&self, gone: &[bool]) -> Self {
        let mut is_kept = vec![false; self.nodes.len()];
        for (nodes, _) in self.rules.iter().zip(gone).filter(|(_, gone)| !**gone) {
            nodes.iter().for_each(|&node| is_kept[node as usize] = true);
        }
        let mut graph = self.clone();
        for (node, &is_own_kept) in graph.nodes.iter_mut().zip(&is_kept) {
            node.next.retain(|to| is_kept[*to as usize]);
            node.before.retain(|_| is_own_kept);
            node.accepts.retain(|report| !gone[report.rule as usize]);
        }
        graph
    }
}
