use fastrand::Rng;

use super::*;
use crate::engine::tests::{pick, seeds};
use crate::pcre;
use crate::rules::from_pattern;

const BUDGET: u64 = 10_000_000;

/// References may name groups that are open, skipped or yet to come.
fn parts(rng: &mut Rng, depth: u32, groups: &mut u32) -> String {
    let part = |rng: &mut Rng, groups: &mut u32| match rng.u8(..if depth == 0 { 10 } else { 15 }) {
        0 | 1 => pick(rng, &["a", "b", "ab", "-", "B", "ba-"]).to_owned(),
        2..=5 => {
            let class = pick(rng, &[".", ".", "\\w", "[^-]", "a", "[ab]", "\\s"]);
            let count = pick(rng, &["*", "*?", "+", "+?", "?", "{2}", "{1,3}", "{70,}"]);
            [class, count].concat()
        }
        6 => pick(rng, &["^", "$", "\\b", "\\B", "\\Z", "(?i)", "\\K"]).to_owned(),
        7..=9 => format!("\\g{{{}}}", rng.u32(1..=*groups + u32::from(*groups == 0))),
        10 => format!("(?:{})?", parts(rng, depth - 1, groups)),
        11 => format!("(?:{}|)", parts(rng, depth - 1, groups)),
        kind => {
            *groups += 1;
            let branches = (0..kind / 7).map(|_| parts(rng, depth - 1, groups));
            format!("({})", branches.collect::<Vec<_>>().join("|"))
        }
    };
    let count = rng.u32(1..3 + 2 * depth);
    (0..count).map(|_| part(rng, groups)).collect()
}

fn subject(rng: &mut Rng) -> Vec<u8> {
    let mut subject = Vec::new();
    for _ in 0..rng.usize(..16) {
        let times = if rng.u8(..24) == 0 {
            rng.usize(..140)
        } else {
            1
        };
        subject.extend(
            pick(rng, &["a", "a", "b", "ab", "-", "B", "A", "\n"])
                .repeat(times)
                .bytes(),
        );
    }
    subject
}

#[test]
fn the_earliest_end_in_any_range_is_pcre2s() {
    let vectors = [Kernel::avx512(), Kernel::avx2(), Kernel::neon()];
    let kernels: Vec<_> = (vectors.into_iter().flatten().chain([Kernel::Scalar])).collect();
    let (mut scratch, mut matches, mut refuted) = (Scratch::default(), 0, 0);
    // Few seeds give a match, so a shorter range is filled up.
    let given = seeds(6_000);
    for seed in given.start..given.end.max(given.start + 6_000) {
        let rng = &mut Rng::with_seed(seed);
        let (pattern, flags) = (parts(rng, 2, &mut 0), pick(rng, &["", "s", "si", "m"]));
        let Ok(rule) = from_pattern(pattern.as_bytes(), flags) else {
            continue;
        };
        let Some(references) = References::new(&rule.confirmation) else {
            continue;
        };
        for _ in 0..8 {
            let stream = subject(rng);
            let Some(ends) = pcre::all_ends(&rule.confirmation, &stream) else {
                continue;
            };
            let length = rng.usize(stream.len() / 2..=stream.len());
            let min_end = rng.usize(..=length);
            let query = Query {
                ends_stream: false,
                min_end,
                max_end: rng.usize(min_end..=length),
                ..Query::whole(&stream[..length])
            };
            let range = min_end..=query.max_end;
            let wanted = ends.iter().find(|end| range.contains(end));
            let kernel = kernels[rng.usize(..kernels.len())];
            assert_eq!(
                references.earliest_end(kernel, &mut scratch, query, &mut { BUDGET }),
                wanted.map_or(Verdict::NoMatch, |&end| Verdict::Match(end)),
                "seed {seed}: /{pattern}/{flags}, {range:?} of \"{}\"",
                query.window.escape_ascii()
            );
            matches += usize::from(wanted.is_some());
            let flagged = crate::rules::ends(&rule.expr, &stream);
            refuted += usize::from(flagged.iter().find(|end| range.contains(end)) != wanted);
        }
    }
    assert!(matches > 500 && refuted > 100, "{matches}, {refuted}");
}

/// The verdict, and the steps that it took.
fn ask(pattern: &str, query: Query, budget: u64) -> (Verdict, u64) {
    let rule = from_pattern(pattern.as_bytes(), "s").unwrap();
    let (references, mut left) = (References::new(&rule.confirmation).unwrap(), budget);
    let verdict =
        references.earliest_end(Kernel::Scalar, &mut Scratch::default(), query, &mut left);
    (verdict, budget - left)
}

#[test]
fn a_capture_of_any_length_is_refuted_by_its_first_bytes() {
    let page = format!("<a id=\"x\">{}", "lorem get(\"y\") ".repeat(1000));
    let pattern = r#"<a id=("|)(.+?)\1.*?get\(("|)\2\3\)"#;
    let query = Query {
        min_end: page.len() - 1,
        ..Query::whole(page.as_bytes())
    };
    let (verdict, steps) = ask(pattern, query, BUDGET);
    assert_eq!(verdict, Verdict::NoMatch);
    assert!(steps < 4 * page.len() as u64, "{steps}");
}

#[test]
fn a_distant_reference_is_searched_for_rather_than_tried_at_each_place() {
    let pattern = r"(?i)<(\w+)>.*\1\w*!";
    let words = "abcdefgh!".repeat(1000);
    for gap in 0..150 {
        let text = format!("<One><abcdefgX><longer_name>{}LONGER_NAME!", &words[..gap]);
        let (verdict, _) = ask(pattern, Query::whole(text.as_bytes()), BUDGET);
        assert_eq!(verdict, Verdict::Match(text.len()));
    }
    let text = format!("<one><two><abcdefgX><longer_name>{words}longer_nam!");
    let (verdict, steps) = ask(pattern, Query::whole(text.as_bytes()), BUDGET);
    assert_eq!(verdict, Verdict::NoMatch);
    assert!(steps < text.len() as u64 / 2, "{steps}");
}

#[test]
fn a_window_in_mid_stream_does_not_start_a_line() {
    let query = |starts_stream| Query {
        starts_stream,
        ..Query::whole(b"ab-ab")
    };
    let verdicts = [true, false].map(|starts| ask(r"^(\w+)-\1", query(starts), BUDGET).0);
    assert_eq!(verdicts, [Verdict::Match(5), Verdict::NoMatch]);
}

#[test]
fn the_budget_is_never_overdrawn() {
    let text: Vec<u8> = (0..2000u32)
        .flat_map(|it| format!("{it},").into_bytes())
        .collect();
    for budget in [0, 5, 50_000] {
        let (verdict, steps) = ask(r",(\d+),.*,(\d+),.*,\1,.*,\2,", Query::whole(&text), budget);
        assert!(verdict == Verdict::OutOfSteps && steps <= budget);
    }
}

#[test]
fn other_irregular_patterns_are_left_to_pcre2() {
    for pattern in [
        r"(a)(?!bc*d)\1",
        r"(a|b)+\1",
        r"(a+)\1$",
        r"(?|(a)|(b))\1",
        r"(a(?1)?)\1",
    ] {
        let rule = from_pattern(pattern.as_bytes(), "").unwrap();
        assert!(References::new(&rule.confirmation).is_none(), "{pattern}");
    }
}
