use fastrand::Rng;

use super::generate::{self, Dialect};
use super::*;
use crate::pcre;
use crate::tcam::{Matching, Stride, Ways};

/// `REGCAM_SEEDS=FROM..TO` runs other seeds, or many more.
pub fn seeds(count: u64) -> std::ops::Range<u64> {
    let given = std::env::var("REGCAM_SEEDS").ok();
    given
        .as_deref()
        .and_then(|range| range.split_once(".."))
        .map_or(0..count, |(from, to)| {
            from.parse().unwrap()..to.parse().unwrap()
        })
}

/// `None` where PCRE2 gives up on a rule that only it can decide.
fn expected(rules: &[Rule], input: &[u8], every_match: bool, ask_pcre: bool) -> Option<Vec<Match>> {
    let mut matches = Vec::new();
    for (rule, index) in rules.iter().zip(0..) {
        let by_pcre = if ask_pcre || !rule.exact {
            pcre::all_ends(&rule.confirmation, input)
        } else {
            None
        };
        let ends = by_pcre.or_else(|| rule.exact.then(|| rules::ends(&rule.expr, input)))?;
        let reported = ends
            .into_iter()
            .take(if every_match { usize::MAX } else { 1 });
        matches.extend(reported.map(|end| Match {
            end: end as u64,
            rule: index,
        }));
    }
    matches.sort();
    Some(matches)
}

fn options(rng: &mut Rng) -> Options {
    Options {
        every_match: rng.bool(),
        stride: [None, None, Some(Stride::One), Some(Stride::Full)][rng.usize(..4)],
        consolidate: [None, None, Some(Ways::Two), Some(Ways::Four)][rng.usize(..4)],
        matching: rng.bool().then_some(Matching::Optimal),
        ..Options::default()
    }
}

/// Returns how many matches were compared.
pub fn check(seed: u64, rules: &[Rule], options: &Options, size: usize, ask_pcre: bool) -> usize {
    check_inputs(seed, rules, options, ask_pcre, |rng| {
        let size = rng.usize(1..size);
        generate::input(rng, rules, size)
    })
}

/// As `check`, on inputs of the caller's making.
pub fn check_inputs(
    seed: u64,
    rules: &[Rule],
    options: &Options,
    ask_pcre: bool,
    draw: impl Fn(&mut Rng) -> Vec<u8>,
) -> usize {
    let (rng, image, mut compared) = (&mut Rng::with_seed(seed), image_of(rules, options), 0);
    let mut scanners: Vec<_> = engines(&image)
        .into_iter()
        .map(|engine| (engine.backend(), Scanner::new(engine)))
        .collect();
    for _ in 0..6 {
        let input = draw(rng);
        let Some(wanted) = expected(rules, &input, options.every_match, ask_pcre) else {
            continue;
        };
        compared += wanted.len();
        for (backend, scanner) in &mut scanners {
            let pieces = generate::cuts(rng, &input);
            let mut found = Vec::new();
            match rng.u8(..4) {
                0 => scanner.datagram(None, &input, &mut found),
                1 => found = scan_previewed(scanner, &pieces),
                _ => found = scan(scanner, pieces.iter().copied()),
            }
            found.sort();
            if scanner.take_tally().undecided_limit > 0 || found == wanted {
                continue;
            }
            let wrong = wanted
                .iter()
                .chain(&found)
                .find(|one| wanted.contains(one) != found.contains(one))
                .or(found.first())
                .unwrap();
            let rule = &rules[wrong.rule as usize].confirmation;
            panic!(
                "seed {seed}, {backend:?}, {options:?}: /{}/{} at {} is {} in \"{}\", cut as {:?}",
                String::from_utf8_lossy(&rule.pattern),
                rule.flags,
                wrong.end,
                if wanted.contains(wrong) {
                    "missed or doubled"
                } else {
                    "spurious"
                },
                input.escape_ascii(),
                pieces.iter().map(|piece| piece.len()).collect::<Vec<_>>(),
            );
        }
    }
    compared
}

fn check_dialect(dialect: Dialect, count: u64, most_rules: usize, size: usize, ask_pcre: bool) {
    let compared: usize = seeds(count)
        .map(|seed| {
            let rng = &mut Rng::with_seed(seed);
            let rules: Vec<Rule> = (0..rng.usize(1..=most_rules))
                .map(|_| generate::rule(rng, dialect))
                .collect();
            check(seed, &rules, &options(rng), size, ask_pcre)
        })
        .sum();
    assert!(
        compared > seeds(count).count(),
        "only {compared} matches were compared"
    );
}

#[test]
fn signatures_agree_with_a_plain_evaluation() {
    check_dialect(Dialect::Signatures, 300, 8, 300, false);
}

#[test]
fn large_sets_of_signatures_agree_with_a_plain_evaluation() {
    check_dialect(Dialect::Signatures, 6, 200, 300, false);
}

#[test]
fn rules_that_begin_alike_agree_with_a_plain_evaluation() {
    let mut woken_by_tails = 0;
    for seed in seeds(80) {
        let rng = &mut Rng::with_seed(seed);
        let rules = generate::family(rng);
        let options = Options {
            every_match: rng.bool(),
            ..Options::default()
        };
        let tails = image_of(&rules, &options).tails;
        woken_by_tails += tails.iter().filter(|tail| tail.waker.is_some()).count();
        check(seed, &rules, &options, 200, false);
    }
    assert!(woken_by_tails > 0);
}

#[test]
fn gaps_counters_and_anchors_agree_with_pcre2() {
    check_dialect(Dialect::Signatures, 150, 3, 60, true);
}

#[test]
fn nested_patterns_agree_with_pcre2() {
    check_dialect(Dialect::Regular, 400, 4, 30, true);
}

#[test]
fn confirmed_patterns_agree_with_pcre2() {
    check_dialect(Dialect::Full, 400, 3, 24, true);
}

#[test]
fn a_single_dfa_agrees_with_a_plain_evaluation() {
    let small = |rule: &Rule| {
        !rule.confirmation.pattern.contains(&b'{') && rule.confirmation.pattern.len() < 24
    };
    let mut compared = 0;
    for seed in seeds(150) {
        let rng = &mut Rng::with_seed(seed);
        let dialect = [Dialect::Signatures, Dialect::Regular][rng.usize(..2)];
        let rules: Vec<Rule> = std::iter::repeat_with(|| generate::rule(rng, dialect))
            .filter(small)
            .take(4)
            .collect();
        compared += check(
            seed,
            &rules,
            &Options {
                single_dfa: true,
                ..options(rng)
            },
            200,
            false,
        );
    }
    assert!(compared > 0);
}
