//! Decides which rules a circuit takes, and whether one is worth having.

use super::{Options, circuit, parts};
use crate::automata::{self, GraphBuilder, Plan, Prepared};
use crate::image::{Beginning, Circuit, Image, MOST_STEPS, RulePlan};
use crate::likelihood;
use crate::rules::Rule;

/// A rule is busy if the heads act on it at this share of all bytes.
const BUSY: f32 = 1.0 / 2048.0;
/// A circuit costs every payload some time, so it has to spare the banks this many lookups a byte.
/// Unit tests and fuzzers take any, since their sets are small.
const WORTHWHILE: f32 = if cfg!(any(test, fuzzing)) {
    f32::MIN_POSITIVE
} else {
    2.0
};
/// Or else it has to keep this share of random data from passing the sieve.
const CLOGGING: f32 = 1.0 / 512.0;
const MOST_STEPS_OF_A_RULE: usize = 2048;
/// A loop's steps run again for each round that the bytes make, so this bounds `Prepared::looping`.
const MOST_LOOPING: usize = 16;

/// `image` is otherwise complete, and was made from `rules` by `plan`.
pub fn circuit(plan: &Plan, rules: &[&Rule], options: &Options, image: &Image) -> Option<Circuit> {
    let activity = automata::activity(plan);
    let mut busiest = Vec::from_iter((0..rules.len()).filter(|&rule| activity[rule] >= BUSY));
    busiest.sort_by(|&a, &b| activity[b].total_cmp(&activity[a]));
    let (mut all_steps, mut all_looping, mut spared, mut taken) = (0, 0, 0.0, Vec::new());
    for rule in busiest {
        let parts = parts(rules[rule], options, false);
        let steps: usize = parts.iter().map(Prepared::steps).sum();
        if steps > MOST_STEPS_OF_A_RULE || all_steps + steps > MOST_STEPS {
            continue;
        }
        let looping: usize = parts.iter().map(Prepared::looping).sum();
        if all_looping + looping > MOST_LOOPING
            || parts.iter().any(Prepared::matches_nothing)
            || parts[0].superset != image.plans[rule].confirmation.is_some()
        {
            continue;
        }
        (all_steps, all_looping) = (all_steps + steps, all_looping + looping);
        spared += lookups_spared(&image.plans[rule], parts[0].fires_early);
        taken.push((rule, parts));
    }
    let noise = (image.heads.first()).map_or(0.0, |head| in_noise(&head.beginnings));
    let pays = |noise_left: f32| spared >= WORTHWHILE || noise - noise_left >= CLOGGING;
    if taken.is_empty() || !pays(0.0) {
        return None;
    }
    taken.sort_by_key(|(rule, _)| *rule);
    let (mut builder, mut is_taken) = (GraphBuilder::new(), vec![false; rules.len()]);
    for (rule, parts) in taken {
        is_taken[rule] = true;
        for mut part in parts {
            part.fires_early = false;
            builder.add(rule as u32, &part);
        }
    }
    let beginnings = automata::beginnings_in(plan, &plan.graph.without(&is_taken), |_| true);
    pays(in_noise(&beginnings)).then(|| Circuit {
        steps: circuit::steps(&builder.finish(), image),
        beginnings,
    })
}

fn lookups_spared(plan: &RulePlan, fires_early: bool) -> f32 {
    if fires_early && !plan.counter && !plan.keys {
        // Its tail retires just as soon, and is quick until then.
        0.0
    } else if plan.always_awake {
        // No sieve stands before its tail, which would walk all text a byte at a time.
        WORTHWHILE
    } else {
        plan.cost
    }
}

/// The share of random data that passes these look-ahead entries.
fn in_noise(entries: &[Beginning]) -> f32 {
    let passing = |entry: &Beginning| entry.iter().map(likelihood::in_noise).product::<f32>();
    entries.iter().map(passing).sum()
}
