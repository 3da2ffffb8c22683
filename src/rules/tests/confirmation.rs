//! `pcre::Program` on the confirmations that the parser makes.

use fastrand::Rng;

use super::{Case, random};
use crate::pcre::{self, Program, Query, Scratch, Verdict};
use crate::rules::from_pattern;

const STEPS: u64 = 10_000_000;

/// Asks about one end, in a stream that goes on.
fn open(window: &[u8], end: usize) -> Query<'_> {
    Query {
        ends_stream: false,
        min_end: end,
        max_end: end,
        ..Query::whole(window)
    }
}

/// The verdict, and the steps that it took.
fn ask(pattern: &str, query: Query) -> (Verdict, u64) {
    let rule = from_pattern(pattern.as_bytes(), "s").unwrap();
    let program = Program::new(&rule.confirmation).unwrap();
    let mut steps = STEPS;
    let verdict = program.earliest_end(&mut Scratch::new(), query, &mut steps);
    (verdict, STEPS - steps)
}

fn verdict(pattern: &str, query: Query) -> Verdict {
    ask(pattern, query).0
}

#[test]
fn verdicts_on_any_prefix_hold_for_the_whole_stream() {
    let (mut scratch, mut early_matches) = (Scratch::new(), 0);
    for seed in 0..4_000 {
        let rng = &mut Rng::with_seed(seed);
        let Some(case) = Case::new(&random::pattern(rng, false), &random::flags(rng)) else {
            continue;
        };
        let program = Program::new(&case.rule.confirmation).unwrap();
        let program = if rng.bool() {
            program.impatient()
        } else {
            program
        };
        for _ in 0..12 {
            let stream = random::subject(rng);
            let Some(ends) = pcre::all_ends(&case.written, &stream) else {
                continue;
            };
            let length = rng.usize(..=stream.len());
            let min_end = rng.usize(..=length);
            let query = Query {
                window: &stream[..length],
                starts_stream: true,
                ends_stream: length == stream.len() && rng.bool(),
                min_end,
                max_end: rng.usize(min_end..=length + 1),
                takes_any: false,
            };
            let wanted = ends
                .iter()
                .find(|end| (min_end..=query.max_end).contains(end));
            let wanted = wanted.map_or(Verdict::NoMatch, |&end| Verdict::Match(end));
            let got = program.earliest_end(&mut scratch, query, &mut { STEPS });
            // Endless recursion fills the JIT's stack.
            if got == Verdict::OutOfSteps && case.recurses() {
                continue;
            }
            let ahead = case.rule.confirmation.ahead;
            let settled = ahead.is_some_and(|ahead| query.max_end + ahead as usize <= length);
            if got != Verdict::NeedMore || query.ends_stream || settled {
                assert_eq!(got, wanted, "{}, {query:?}", case.on(&stream));
                early_matches += usize::from(!settled && matches!(got, Verdict::Match(_)));
            }
        }
    }
    assert!(early_matches > 200, "only {early_matches}");
}

#[test]
fn a_window_in_mid_stream_has_the_matches_that_start_in_it() {
    let (mut scratch, mut matches) = (Scratch::new(), 0);
    for seed in 0..4_000 {
        let rng = &mut Rng::with_seed(seed);
        let (pattern, flags) = (random::pattern(rng, false), random::flags(rng));
        let can_be_wrapped = |case: &Case| !pattern.starts_with(b"(*") && !case.recurses();
        let Some(case) = Case::new(&pattern, &flags).filter(can_be_wrapped) else {
            continue;
        };
        let program = Program::new(&case.rule.confirmation).unwrap();
        let cut = rng.usize(1..4);
        let first_start = cut + case.rule.confirmation.behind as usize;
        let mut late = case.written.clone();
        late.pattern = [
            format!(r"(?<=\C{{{first_start}}})(?:").as_bytes(),
            &case.written.pattern,
            b")",
        ]
        .concat();
        for _ in 0..8 {
            let stream = [&b"ab\n"[..cut], &random::subject(rng)].concat();
            let Some(ends) = pcre::all_ends(&late, &stream) else {
                continue;
            };
            let query = Query {
                starts_stream: false,
                ..Query::whole(&stream[cut..])
            };
            let wanted = ends
                .first()
                .map_or(Verdict::NoMatch, |end| Verdict::Match(end - cut));
            let got = program.earliest_end(&mut scratch, query, &mut { STEPS });
            assert_eq!(got, wanted, "{} from {cut}", case.on(&stream));
            matches += ends.len().min(1);
        }
    }
    assert!(matches > 1_000, "only {matches}");
}

#[test]
fn with_verbs_there_is_a_match_when_pcre2_finds_one() {
    let mut scratch = Scratch::new();
    for (pattern, subject, end) in [
        (r"a(?:bb(*ACCEPT)|b)c?", "xabb", Some(3)),
        (r"(a+?(*ACCEPT)x)|b", "caab", Some(2)),
        (r"(?=a(*ACCEPT)b)ac", "ac", Some(2)),
        (r"a+(*COMMIT)b", "aacab", None),
        (r"a+(*SKIP)b", "aacab", Some(5)),
        (r"a\Kb*c|b", "abbc", Some(2)),
        (r"(*NOTEMPTY)a*", "baa", Some(2)),
    ] {
        let case = Case::new(pattern.as_bytes(), "").unwrap();
        let (program, subject) = (
            Program::new(&case.rule.confirmation).unwrap(),
            subject.as_bytes(),
        );
        let got = program.earliest_end(&mut scratch, Query::whole(subject), &mut { STEPS });
        assert_eq!(
            got,
            end.map_or(Verdict::NoMatch, Verdict::Match),
            "{pattern}"
        );
        let found = pcre::first_match_end(&case.written, subject).unwrap();
        assert_eq!(found.is_some(), end.is_some(), "{pattern}");
    }
}

#[test]
fn the_end_is_found_however_the_pattern_closes() {
    assert_eq!(
        verdict(r"\((?R)?\)x", Query::whole(b"(()x)x")),
        Verdict::Match(4)
    );
    assert_eq!(
        verdict(r"<(?R)>|(a)\1", open(b"<aa>", 4)),
        Verdict::Match(4)
    );
    assert_eq!(
        verdict(r"(a)\1\Q)*", Query::whole(b"aa)*")),
        Verdict::Match(4)
    );
    assert_eq!(
        verdict(r"(?x)(a)\1 # )", Query::whole(b"baa")),
        Verdict::Match(3)
    );
    assert_eq!(
        verdict(r"(a)(?C1)\1(?C1)", Query::whole(b"abaa")),
        Verdict::Match(4)
    );
}

#[test]
fn answers_do_not_wait_for_bytes_that_cannot_matter() {
    assert_eq!(verdict(r"(a)\1+", open(b"aa", 2)), Verdict::Match(2));
    assert_eq!(
        verdict(r"(a).*\1(?!bcd)", open(b"a-ax", 3)),
        Verdict::Match(3)
    );
    assert_eq!(verdict(r"(?=.*x)a.*b", open(b"axb", 3)), Verdict::Match(3));
    assert_eq!(verdict(r"a(?!.*x)", open(b"abx", 1)), Verdict::NoMatch);
    assert_eq!(verdict(r"a(?!.*x)", open(b"abc", 1)), Verdict::NeedMore);
    assert_eq!(verdict(r"^(?=ab)", open(b"", 0)), Verdict::NeedMore);
    assert_eq!(verdict(r"(a)\1\C*+", open(b"aab", 3)), Verdict::NeedMore);
    assert_eq!(verdict(r"(a)\1\b", open(b"aa", 2)), Verdict::NeedMore);
    assert_eq!(
        verdict(r"(?m)(a)\1\n^", open(b"aa\n", 3)),
        Verdict::NeedMore
    );
}

#[test]
fn reach_counts_only_bytes_outside_the_match() {
    for (pattern, behind, ahead) in [
        (r"(a)\1", 0, Some(0)),
        (r"\ba$", 1, Some(2)),
        (r"a\bb", 0, Some(0)),
        (r"a(?<=xya)(?=bcd)b", 2, Some(2)),
        (r"(?>abc|a)", 0, Some(2)),
        (r"a(?!.*b)", 0, None),
    ] {
        let found = from_pattern(pattern.as_bytes(), "").unwrap().confirmation;
        assert_eq!((found.behind, found.ahead), (behind, ahead), "{pattern}");
    }
}

#[test]
fn the_budget_covers_all_starts_and_all_scans() {
    let window = vec![b'a'; 16 << 10];
    let broken: Vec<u8> = (0..16 << 10)
        .map(|at| if at % 4000 == 0 { b'-' } else { b'a' })
        .collect();
    for (pattern, window) in [
        (r"(a|aa)+\1\d", &window),
        (r"(a+)a*\1\d", &window),
        (r"(a).*?a{4000}\1", &broken),
    ] {
        assert_eq!(
            ask(pattern, Query::whole(window)),
            (Verdict::OutOfSteps, STEPS),
            "{pattern}"
        );
    }
    let (verdict, steps) = ask(r"x(\w+)=\1", Query::whole(&window));
    assert_eq!(verdict, Verdict::NoMatch);
    assert!((1_000..2_000).contains(&steps), "{steps}");
}

#[test]
fn remembering_loses_no_end() {
    let pieces: Vec<_> =
        r"a b .* .*? a* b+ [ab]+? (a|b|) (.*) (a+) (?P<n>.b*?) (?:a.*|b)? (.*b)+ (?>a*b*)
        (?=(.*)b) (?!.*a\1) (?i) \1 \1 \2 \3? (?P=n) \k<n> |"
            .split_whitespace()
            .collect();
    let (mut scratch, mut compared) = (Scratch::new(), 0);
    for seed in 0..3_000 {
        let rng = &mut Rng::with_seed(seed);
        let pattern: String = (0..6).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        let Some(case) = Case::new(pattern.as_bytes(), "") else {
            continue;
        };
        let program = Program::new(&case.rule.confirmation).unwrap().impatient();
        let stream: Vec<u8> = (0..9).map(|_| b"aabbc"[rng.usize(..5)]).collect();
        let ends = pcre::all_ends(&case.written, &stream).unwrap();
        for end in 0..=stream.len() {
            let query = Query {
                ends_stream: true,
                ..open(&stream, end)
            };
            let got = program.earliest_end(&mut scratch, query, &mut { STEPS });
            assert_eq!(
                got == Verdict::Match(end),
                ends.contains(&end),
                "{}",
                case.on(&stream)
            );
        }
        compared += ends.len();
    }
    assert!(compared > 2_000, "only {compared}");
}

#[test]
fn gaps_in_a_row_cost_their_sum_and_not_their_product() {
    let window = [b"f name(", &b"a=0; ".repeat(3_000)[..], b"name"].concat();
    let (verdict, steps) = ask(r"f (\w+)\([^{]*?.*?\w+=0;.*?\1", Query::whole(&window));
    assert_eq!(verdict, Verdict::Match(window.len()));
    assert!(steps < 500_000, "{steps}");
}
