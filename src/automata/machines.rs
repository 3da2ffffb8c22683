//! Builds the heads and tails of a graph, each within a budget of states.

use rustc_hash::FxHashSet;

use super::beginnings::beginnings;
use super::deferment::{choose_parents, shorten};
use super::determinize::{Explosion, determinize};
use super::dfa::Dfa;
use super::flat::{Counting, Flat};
use super::fragment::{Effect, Fragment};
use super::graph::Graph;

use super::minimize::Dense;
use super::plan::{Place, Plan};
use super::positions::{ANYWHERE, START};
use super::tails::{TailMachine, tails};
use crate::image::{Beginning, MAX_STATES};

/// A larger head is a trie in all but name, and is not worth full rows to minimise.
const MOST_CELLS_MINIMISED: usize = 1 << 20;
const MOST_CELLS_UNDIVIDED: usize = 1 << 27;
/// Attempts to save the floating head by barring nodes, before it is split into several.
const ROUNDS_BEFORE_SPLITTING: usize = 5;

pub struct HeadMachine {
    pub dfa: Dfa,
    pub beginnings: Vec<Beginning>,
    pub nodes: Vec<u32>,
}

pub struct Machines<'g> {
    pub plan: Plan<'g>,
    pub heads: Vec<HeadMachine>,
    pub tails: Vec<TailMachine>,
    pub on_start: Vec<Effect>,
}

/// States allowed: so many for each node, and so many besides.
#[derive(Clone, Copy)]
pub struct Budget(pub usize, pub usize);

const FLOATING: Budget = Budget(3, 32768);
const ANCHORED: Budget = Budget(4, 4096);

pub fn within(budget: Budget, flat: &Flat) -> Result<Dfa, Explosion> {
    let mut dfa = determinize(flat, budget.0 * flat.nodes.len() + budget.1)?;
    if dfa.states.len() * dfa.alphabet.size() <= MOST_CELLS_MINIMISED {
        return Ok(choose_parents(Dense::new(dfa).minimized()));
    }
    let order = 0..dfa.states.len() as u32;
    shorten(&mut dfa, order);
    Ok(dfa)
}

fn nodes_of(fragment: &Fragment) -> Vec<u32> {
    fragment.steps.iter().map(|step| step.node).collect()
}

/// The paper's set-up: one minimal DFA.
pub fn undivided(graph: &Graph) -> Result<Machines<'_>, Explosion> {
    let plan = Plan::undivided(graph);
    let fragment = Fragment::floating(&plan);
    let longest = || {
        fragment
            .steps
            .iter()
            .max_by_key(|step| step.label.bounds.unrolled())
            .map(|step| (0, step.node))
    };
    let flat = Flat::new(&fragment, Counting::None)
        .ok_or_else(|| Explosion(longest().into_iter().collect()))?;
    let letters = super::dfa::Alphabet::new(
        &flat
            .nodes
            .iter()
            .map(|node| node.class)
            .collect::<FxHashSet<_>>(),
    )
    .size();
    let dfa = determinize(&flat, MAX_STATES.min(MOST_CELLS_UNDIVIDED / letters))?;
    let head = HeadMachine {
        dfa: choose_parents(Dense::new(dfa).minimized()),
        beginnings: beginnings(&plan),
        nodes: nodes_of(&fragment),
    };
    Ok(Machines {
        plan,
        heads: vec![head],
        tails: Vec::new(),
        on_start: Vec::new(),
    })
}

pub fn divided(graph: &Graph) -> Machines<'_> {
    let mut barred: FxHashSet<u32> = graph.apart.iter().copied().collect();
    let mut round = 0;
    let (plan, heads) = loop {
        let plan = Plan::divided(graph, &barred);
        let (mut heads, mut culprits) = (Vec::new(), Vec::new());
        add_heads(
            &plan,
            Fragment::floating(&plan),
            Place::Floating,
            round >= ROUNDS_BEFORE_SPLITTING,
            &mut heads,
            &mut culprits,
        );
        if culprits.is_empty() {
            add_heads(
                &plan,
                Fragment::anchored(&plan),
                Place::Anchored,
                true,
                &mut heads,
                &mut culprits,
            );
        }
        if culprits.is_empty() {
            break (plan, heads);
        }
        barred.extend(culprits);
        round += 1;
    };
    let in_head = |node: u32| plan.places[node as usize] != Place::Tail;
    let (on_start, anywhere) = (
        plan.sequel(START, in_head).effects,
        plan.sequel(ANYWHERE, in_head).effects,
    );
    let lists = heads
        .iter()
        .flat_map(|head| &head.dfa.effects)
        .chain([&on_start]);
    let tails = tails(&plan, &anywhere, lists.map(Vec::as_slice));
    Machines {
        plan,
        heads,
        tails,
        on_start,
    }
}

/// The fewest nodes that account for most of an explosion. Those behind a rare string come first,
/// since their tails will seldom wake.
fn worst(plan: &Plan, blamed: Vec<(usize, u32)>) -> impl Iterator<Item = u32> {
    let total = |blamed: &[(usize, u32)]| blamed.iter().map(|culprit| culprit.0).sum::<usize>();
    let (rare, common): (Vec<_>, Vec<_>) = blamed
        .into_iter()
        .partition(|&(_, node)| plan.is_seldom_reached(node));
    let (chosen, share) = if total(&rare) * 2 >= total(&common) {
        (rare, 0.9)
    } else {
        (common, 0.3)
    };
    let mut left = total(&chosen) as f64 * share;
    chosen.into_iter().map_while(move |(count, node)| {
        let needed = left > 0.0;
        left -= count as f64;
        needed.then_some(node)
    })
}

/// Where a head explodes, either splits it or names at least one node to keep out of heads.
fn add_heads(
    plan: &Plan,
    fragment: Fragment,
    place: Place,
    split: bool,
    heads: &mut Vec<HeadMachine>,
    culprits: &mut Vec<u32>,
) {
    if fragment.steps.is_empty() {
        return;
    }
    let floating = place == Place::Floating;
    let built = Flat::new(&fragment, Counting::None)
        .ok_or(Explosion(Vec::new()))
        .and_then(|flat| {
            let dfa = within(if floating { FLOATING } else { ANCHORED }, &flat)?;
            Ok(HeadMachine {
                dfa,
                beginnings: if floating {
                    beginnings(plan)
                } else {
                    Vec::new()
                },
                nodes: nodes_of(&fragment),
            })
        });
    match built {
        Ok(head) => heads.push(head),
        Err(Explosion(blamed)) if !split && !blamed.is_empty() => {
            culprits.extend(worst(plan, blamed))
        }
        Err(_) => match fragment.halves() {
            Some(halves) => halves
                .into_iter()
                .for_each(|half| add_heads(plan, half, place, split, heads, culprits)),
            // Its start stays in the head if it can, so that the rest sleeps in a tail.
            None => culprits.extend(&nodes_of(&fragment)[fragment.steps.len() / 4..]),
        },
    }
}
