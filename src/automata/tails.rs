//! Builds the tails that take over from the heads.
//!
//! Each gap in a tail doubles its states. So one that outgrows its budget hands its later gaps to
//! tails of their own, which it wakes; it is halved only if that is not enough, and is an NFA last.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use super::dfa::Dfa;
use super::flat::{Counting, Flat};
use super::fragment::{Effect, Fragment, Step};
use super::graph::Graph;
use super::lookahead::tail_lookahead;
use super::machines::{Budget, within};
use super::plan::{Plan, UNROLL_NARROW, is_long, is_roomy};
use crate::image::{BIT_PARALLEL_POSITIONS, MOST_WAKERS, Probe};

const TAIL: Budget = Budget(8, 256);
/// A tail that is often awake is worth more states than being run in parts.
const BUSY_TAIL: Budget = Budget(8, 4096);
/// Each queue status of a state counts as a state.
const COUNTING_TAIL: Budget = Budget(8, 768);
/// A match this few bits unlikely is found again and again in a gap.
const FLOOD_BITS: f32 = 6.0;
const MOST_SET_APART: usize = 8;

pub struct TailMachine {
    /// The graph node whose `Wake` starts it. Several tails may share one.
    pub node: u32,
    /// The tail that wakes it, unless the heads do.
    pub waker: Option<u32>,
    pub always_awake: bool,
    pub lookahead: Vec<Probe>,
    pub fragment: Fragment,
    /// Without one, the fragment runs as an NFA.
    pub dfa: Option<Dfa>,
}

#[derive(Clone, Copy, Default)]
struct Origin {
    waker: Option<u32>,
    /// How many tails lie between it and the heads.
    wakers: usize,
    always_awake: bool,
}

type Part = (Fragment, Option<Dfa>);

/// The tails that are woken at every offset, and those that the heads' `lists` wake.
pub fn tails<'a>(
    plan: &Plan,
    anywhere: &[Effect],
    lists: impl Iterator<Item = &'a [Effect]>,
) -> Vec<TailMachine> {
    let (mut tails, always) = (
        Vec::new(),
        Origin {
            always_awake: true,
            ..Origin::default()
        },
    );
    let always_woken = woken_by(plan.graph, [anywhere].into_iter())
        .into_iter()
        .map(|twins| (twins, always));
    let woken = woken_by(plan.graph, lists)
        .into_iter()
        .map(|twins| (twins, Origin::default()));
    for (twins, origin) in always_woken.chain(woken) {
        add(plan, &twins, origin, &mut tails);
    }
    tails
}

/// Adds the tails behind `twins`, and those that they wake.
fn add(plan: &Plan, twins: &[u32], origin: Origin, tails: &mut Vec<TailMachine>) {
    for (fragment, dfa) in parts(plan, twins, origin) {
        let woken = woken_by(
            plan.graph,
            fragment.steps.iter().map(|step| &step.effects[..]),
        );
        let onward = Origin {
            waker: Some(tails.len() as u32),
            wakers: origin.wakers + 1,
            always_awake: false,
        };
        tails.push(TailMachine {
            node: twins[0],
            waker: origin.waker,
            always_awake: origin.always_awake,
            lookahead: tail_lookahead(plan.graph, twins, &fragment),
            fragment,
            dfa,
        });
        woken
            .iter()
            .for_each(|twins| add(plan, twins, onward, tails));
    }
}

/// The nodes that `lists` wake. Twins, which take the same bytes and are always woken together, make
/// one tail: the graph cannot share the loops of rules that begin alike, but their DFA does.
fn woken_by<'a>(graph: &Graph, lists: impl Iterator<Item = &'a [Effect]>) -> Vec<Vec<u32>> {
    let mut occasions: BTreeMap<u32, Vec<_>> = BTreeMap::new();
    for (list, effect) in lists
        .enumerate()
        .flat_map(|(list, effects)| effects.iter().map(move |effect| (list, effect)))
    {
        let search = match *effect {
            Effect::Search { gap, length, .. } => Some((gap, length)),
            _ => None,
        };
        for outcome in effect.outcomes() {
            if let Effect::Wake { node } = *outcome {
                occasions.entry(node).or_default().push((list, search));
            }
        }
    }
    let mut twins = IndexMap::<_, Vec<u32>, FxBuildHasher>::default();
    for (node, occasions) in occasions {
        twins
            .entry((graph.label(node), occasions))
            .or_default()
            .push(node);
    }
    twins.into_values().collect()
}

/// The tail without its later gaps, unless the tails behind those would repeat one another's steps.
fn handing_gaps_on(
    plan: &Plan,
    twins: &[u32],
    always_awake: bool,
    whole: &Fragment,
) -> Option<Fragment> {
    // A node on a loop could come round to wake itself.
    let multiplies = |node: u32| {
        let label = plan.graph.label(node);
        let is_gap = is_roomy(label) || (!label.is_narrow() && is_long(label));
        is_gap && !plan.graph.node(node).tangled && !twins.contains(&node)
    };
    if whole.targets().count() < 2 || !whole.steps.iter().any(|step| multiplies(step.node)) {
        return None;
    }
    let front = Fragment::tail(plan, twins, always_awake, |node| !multiplies(node));
    let mut woken =
        woken_by(plan.graph, front.steps.iter().map(|step| &step.effects[..])).into_iter();
    woken.try_fold(2 * whole.steps.len(), |spare, twins| {
        spare.checked_sub(Fragment::tail(plan, &twins, false, |_| true).steps.len())
    })?;
    Some(front)
}

/// The machines that do the work behind `twins`, but for what they leave to other tails.
fn parts(plan: &Plan, twins: &[u32], origin: Origin) -> Vec<Part> {
    let (node, graph, always_awake) = (twins[0], plan.graph, origin.always_awake);
    let mut fragment = Fragment::tail(plan, twins, always_awake, |_| true);
    if !always_awake && plan.is_woken_in_floods(node) && is_short_and_counts(&fragment) {
        return vec![(fragment, None)];
    }
    let budget = if plan.is_seldom_reached(node) {
        TAIL
    } else {
        BUSY_TAIL
    };
    let mut dfa = determinised(&fragment, budget);
    if dfa.is_none()
        && origin.wakers < MOST_WAKERS
        && let Some(front) = handing_gaps_on(plan, twins, always_awake, &fragment)
    {
        (dfa, fragment) = (determinised(&front, budget), front);
    }
    let mut parts = Vec::new();
    let is_report = |effect: &Effect| matches!(effect, Effect::Report(_));
    let floods = |step: &Step| {
        plan.rarity[step.node as usize] - plan.rarity_before(node) < FLOOD_BITS
            && step.effects.iter().all(is_report)
    };
    let (apart, others): (Vec<u32>, Vec<u32>) = fragment
        .targets()
        .partition(|&step| floods(&fragment.steps[step as usize]));
    if is_roomy(graph.label(node))
        && (1..=MOST_SET_APART).contains(&apart.len())
        && !others.is_empty()
    {
        // Alone, each retires at its first match.
        for targets in apart.chunks(1).chain([&others[..]]) {
            let part = fragment.leading_to(targets);
            let dfa = determinised(&part, budget);
            add_halves((part, dfa), budget, &mut parts);
        }
    } else {
        add_halves((fragment, dfa), budget, &mut parts);
    }
    parts
}

/// With many instances at once, a queue's status changes at every byte, and a few words of bits
/// are then the cheaper way to count.
fn is_short_and_counts(fragment: &Fragment) -> bool {
    let positions = fragment
        .steps
        .iter()
        .map(|step| step.label.bounds.unrolled() as usize);
    positions.sum::<usize>() <= BIT_PARALLEL_POSITIONS
        && Flat::new(fragment, Counting::Usual).is_some_and(|flat| !flat.counters.is_empty())
}

/// A short count stops a walk at nearly every byte. So it is unrolled where that takes hardly more
/// states, as in `^(\w{4})*=`, or where the queues would not do.
fn determinised(fragment: &Fragment, budget: Budget) -> Option<Dfa> {
    let counting = Flat::new(fragment, Counting::Usual).and_then(|flat| {
        let counts = !flat.counters.is_empty();
        within(if counts { COUNTING_TAIL } else { budget }, &flat).ok()
    });
    let is_short = |it: &Step| is_long(&it.label) && it.label.bounds.unrolled() <= UNROLL_NARROW;
    if !fragment.steps.iter().any(is_short) {
        return counting;
    }
    let hardly_more = |dfa: &Dfa| Budget(2, dfa.states.len() + dfa.variants.len());
    let budget = counting.as_ref().map_or(COUNTING_TAIL, hardly_more);
    Flat::new(fragment, Counting::Sparing)
        .and_then(|flat| within(budget, &flat).ok())
        .or(counting)
}

fn add_halves((fragment, dfa): Part, budget: Budget, parts: &mut Vec<Part>) {
    match dfa.is_none().then(|| fragment.halves()).flatten() {
        // Halves that share most of their steps would each fail again, and then run twice.
        Some(halves)
            if halves
                .iter()
                .any(|half| half.steps.len() * 4 <= fragment.steps.len() * 3) =>
        {
            for half in halves {
                let dfa = determinised(&half, budget);
                add_halves((half, dfa), budget, parts);
            }
        }
        _ => parts.push((fragment, dfa)),
    }
}
