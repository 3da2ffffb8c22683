//! A tail has woken states only for those that a wake can find it in.

use fastrand::Rng;

use super::random::check_inputs;
use super::*;

/// With so few letters, a wake often comes while earlier ones, or other beginnings, are under way.
fn pattern(rng: &mut Rng) -> String {
    let mut parts = |choices: &[&str], most: usize| -> String {
        (0..rng.usize(1..=most))
            .map(|_| pick(rng, choices))
            .collect()
    };
    let beginning = [
        "a", "a", "b", "c", "ab", "b?", "a+", "c*", "b{2,3}", "(?:a|bc)", "(?:^|c)",
    ];
    let rest = [
        "[^c]{4}",
        "[^a]{2,5}",
        "[^b]{17,19}",
        "(?:ab|c)+",
        "[^c]*",
        "a",
        "bc",
    ];
    parts(&beginning, 5) + &parts(&rest[..4], 1) + &parts(&rest, 3)
}

#[test]
fn overlapping_wakes_agree_with_a_plain_evaluation() {
    let check = |seed| {
        let rng = &mut Rng::with_seed(seed);
        let patterns = [pattern(rng), pattern(rng)];
        let rules = rules_of(&patterns.each_ref().map(String::as_str));
        let options = Options {
            every_match: true,
            ..Options::default()
        };
        let draw = |rng: &mut Rng| (0..300).map(|_| b"aabbc"[rng.usize(..5)]).collect();
        check_inputs(seed, &rules, &options, false, draw)
    };
    assert!(seeds(200).map(check).sum::<usize>() > 0);
}

#[test]
fn a_count_that_its_own_beginning_ends_is_never_under_way_twice() {
    let image = compiled(&[r"guid=\w{8}-\w{4}-\w{4}-\w{4}-\w{12}"]);
    let bank = image.tails[0].bank().unwrap();
    assert!(
        bank.counters.is_empty() && bank.states.len() < 80,
        "{}",
        bank.states.len()
    );
}
