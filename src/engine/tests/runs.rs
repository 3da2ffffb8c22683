//! Long runs of a class, in which machines act or are woken at every byte, or never come to rest.

use fastrand::Rng;

use super::random::check_inputs;
use super::*;

fn count(rng: &mut Rng) -> String {
    let most = [8, 40, 300][rng.usize(..3)];
    let least = rng.u32(1..most);
    match rng.u8(..3) {
        0 => format!("{{{least}}}"),
        1 => format!("{{{least},}}"),
        _ => format!("{{{least},{}}}", least + rng.u32(..most)),
    }
}

fn pattern(rng: &mut Rng) -> String {
    let mut pattern = pick(rng, &["", "", "^", "^[a-z]+", "x"]).to_string();
    for _ in 0..rng.usize(1..=2) {
        let class = ["a", "[ab]", "[a-f]", "[a-z]", "[^x]", "(?s:.)"];
        pattern += pick(rng, &class);
        pattern += &count(rng);
    }
    pattern + pick(rng, &["", "x", "b", "[^a]", "aaaa", "[ab]xyz", "$", ".*yz"])
}

fn runs(rng: &mut Rng, alphabets: &[&str], size: usize) -> Vec<u8> {
    let mut input = Vec::new();
    while input.len() < size {
        let (letters, longest) = (pick(rng, alphabets).as_bytes(), 4 << rng.u8(..8));
        input.extend((0..rng.usize(..longest)).map(|_| letters[rng.usize(..letters.len())]));
        input.extend(pick(rng, &["", "", "x", "xyz"]).bytes());
    }
    input
}

fn check_patterns(seed: u64, patterns: &[String], draw: impl Fn(&mut Rng) -> Vec<u8>) -> usize {
    let rules = rules_of(&Vec::from_iter(patterns.iter().map(String::as_str)));
    let options = Options {
        every_match: !seed.is_multiple_of(3),
        ..Options::default()
    };
    check_inputs(seed, &rules, &options, false, draw)
}

#[test]
fn counted_runs_agree_with_a_plain_evaluation() {
    let check = |seed| {
        let rng = &mut Rng::with_seed(seed);
        let patterns = Vec::from_iter((0..rng.usize(1..=4)).map(|_| pattern(rng)));
        check_patterns(seed, &patterns, |rng| {
            runs(rng, &["a", "a", "ab", "abcdef", "\n"], 600)
        })
    };
    assert!(seeds(100).map(check).sum::<usize>() > 0);
}

#[test]
fn anchored_rules_that_last_agree_with_a_plain_evaluation() {
    let check = |seed| {
        let rng = &mut Rng::with_seed(seed);
        let ends = [
            "xyz", "aaaa", "b[a-f]x", "[ab]{9}", "x[a-z]+y", "b$", "ab.*xyz",
        ];
        let mut patterns = Vec::from_iter((0..3).map(|_| format!("^[a-z]*{}", pick(rng, &ends))));
        patterns.push("aaaaaaaaaaaa".into());
        check_patterns(seed, &patterns, |rng| {
            let mut input = runs(rng, &["a", "ab", "abcdef"], 20_000);
            input.insert(rng.usize(input.len() / 2..=input.len()), b'-');
            input
        })
    };
    assert!(seeds(6).map(check).sum::<usize>() > 0);
}

#[test]
fn a_short_count_is_unrolled_unless_that_multiplies_states() {
    let queues = |pattern| {
        let image = compiled(&[pattern]);
        let banks = image.tails.iter().map(|tail| tail.bank().unwrap());
        banks.map(|bank| bank.counters.len()).sum::<usize>()
    };
    assert_eq!(queues(r"^(?:\w{4})*(?:\w{2}==|\w{3}=)$"), 0);
    assert_eq!(queues(r"(?s)marker.{14}x"), 1);
}
