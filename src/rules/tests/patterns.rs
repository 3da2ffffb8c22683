//! The parser and the lowering, against PCRE2.

use fastrand::Rng;

use super::{Case, random};
use crate::pcre;
use crate::rules::parse::{MAX_NESTING, MAX_PATTERN_BYTES};
use crate::rules::respell::portable;
use crate::rules::{Expr, Rule, ends, from_pattern};

fn rule(pattern: &str) -> Rule {
    from_pattern(pattern.as_bytes(), "").unwrap_or_else(|fault| panic!("{pattern}: {fault}"))
}

fn refusal(pattern: &str) -> String {
    from_pattern(pattern.as_bytes(), "").unwrap_err().reason
}

/// Gives how many ends were compared.
fn compare(case: &Case, subject: &[u8]) -> usize {
    let ours = ends(&case.rule.expr, subject);
    let context = || format!("{}: {:?}", case.on(subject), case.rule.expr);
    if let Some(Some(end)) = pcre::first_match_end(&case.written, subject) {
        assert!(ours.contains(&end), "{}", context());
    }
    let Some(theirs) = pcre::all_ends(&case.written, subject) else {
        return 0;
    };
    if case.rule.exact {
        assert_eq!(ours, theirs, "{}", context());
    } else {
        assert!(theirs.iter().all(|end| ours.contains(end)), "{}", context());
    }
    theirs.len()
}

fn compare_random(rounds: u64, pattern: impl Fn(&mut Rng) -> Vec<u8>) {
    let mut compared = 0;
    for seed in 0..rounds {
        let rng = &mut Rng::with_seed(seed);
        if let Some(case) = Case::new(&pattern(rng), &random::flags(rng)) {
            compared += (0..8)
                .map(|_| compare(&case, &random::subject(rng)))
                .sum::<usize>();
        }
    }
    assert!(compared as u64 > rounds / 4, "only {compared} ends");
}

#[test]
fn random_patterns_end_where_pcre2_does() {
    compare_random(6_000, |rng| random::pattern(rng, true));
}

#[test]
fn syntax_soup_is_read_as_pcre2_reads_it() {
    compare_random(20_000, random::soup);
}

#[test]
fn every_escape_and_named_class_has_pcre2s_bytes() {
    let names =
        "alpha lower upper alnum ascii blank cntrl digit graph print punct space word xdigit";
    let posix = names
        .split(' ')
        .flat_map(|name| [format!("[[:{name}:]]"), format!("[[:^{name}:]]")]);
    let escapes =
        (' '..='~').flat_map(|c| [format!("\\{c}"), format!("[\\{c}]"), format!("\\c{c}")]);
    let all_bytes: Vec<u8> = (0..=u8::MAX).collect();
    let mut compared = 0;
    for pattern in posix.chain(escapes) {
        for case in ["", "i"]
            .iter()
            .filter_map(|flags| Case::new(pattern.as_bytes(), flags))
        {
            compared += compare(&case, &all_bytes);
        }
    }
    assert!(compared > 10_000);
}

#[test]
fn common_irregular_forms_need_no_confirmation() {
    let exact = r"a(?!b) (?<![a-z])x (?<=^|\s)x x(?=\s|$) (?<=foo)bar (?<!foo|quux)bar a(?!bcd)\w{3,}
        \w{4}(?<!\.exe)x a\d*+ a\d{1,3}+b (?>ab|cd)e (?>a\s+)b (a|bc)x(?1) a\Rb a\Kb
        (?(DEFINE)(?<d>\d+))(?&d)\.(?&d) (?(?=a)ab|cd) \bx? (?=a)";
    for pattern in exact.split_whitespace() {
        assert!(rule(pattern).exact, "{pattern}");
    }
    for pattern in r"(a+)\1 a(?!.*b) (?>a|ab)c \((?R)?\) (a)?(?(1)b|c) a(*PRUNE)b".split(' ') {
        assert!(!rule(pattern).exact, "{pattern}");
    }
}

#[test]
fn a_back_reference_becomes_its_groups_text() {
    assert_eq!(rule(r"(\ba\d+)-\1").expr, rule(r"\ba\d+-a\d+").expr);
    assert_eq!(rule(r"(a)(?i)\1").expr, rule("a[aA]").expr);
}

#[test]
fn braces_that_are_no_count_are_text_in_any_version() {
    let rule = rule("a{,2}b{ 1}{");
    assert_eq!(ends(&rule.expr, b"a{,2}b{ 1}{"), [11]);
    assert_eq!(rule.confirmation.pattern, br"a\{,2}b\{ 1}{");
}

#[test]
fn what_later_versions_changed_keeps_its_meaning() {
    let cases: [(&str, &[u8], &[usize]); 6] = [
        (r"a\xg", b"a\0g", &[3]),
        (r"[\x-\x01]", b"x\0\x01", &[2, 3]),
        (r"(?i)\p{Lu}+b", b"abAb", &[4]),
        (r"(?i)[b\x\p{Lu}]", b"aAb\0", &[2, 3, 4]),
        (r"(?i)[^\p{Ll}\P{Ll}]|b", b"aB", &[2]),
        (r"(?i)(\P{Ll}+)\x\1", b"a\0aA\0a", &[6]),
    ];
    for (pattern, subject, expected) in cases {
        let mut confirmation = rule(pattern).confirmation;
        assert_eq!(
            pcre::all_ends(&confirmation, subject).unwrap(),
            expected,
            "{pattern}"
        );
        confirmation.pattern = portable(pattern.as_bytes(), "").unwrap();
        assert_eq!(
            pcre::all_ends(&confirmation, subject).unwrap(),
            expected,
            "{pattern}"
        );
    }
}

#[test]
fn a_look_behind_has_fixed_lengths_in_any_version() {
    for pattern in r"(?<=a?b)c (?<!(?:a|bc))d (?<=\R)a (a|bc)(?<=\1)".split(' ') {
        assert!(refusal(pattern).contains("fixed length"), "{pattern}");
    }
    for pattern in r"(?<=a|bc)d (?<!(?:a|b){2})d (ab)(?<=\1) (?<=a(?=b+))b".split(' ') {
        rule(pattern);
    }
}

#[test]
fn a_fault_is_placed_in_the_pattern_as_written() {
    let place = |pattern: &str| {
        from_pattern(pattern.as_bytes(), "i")
            .unwrap_err()
            .span
            .start
    };
    assert_eq!(place(r"\x[\pL]{,1}(?<=a+)"), place("-----------(?<=a+)"));
}

#[test]
fn only_a_match_of_the_empty_stream_is_refused() {
    for pattern in ["", "a*", "^$", r"\B", "(?!a)", r"(a?)\1", "(*ACCEPT)a"] {
        assert_eq!(refusal(pattern), "this pattern matches the empty string");
    }
    for pattern in [r"(a)?\1?(?(1)|b)", r"(?=ab)", r"(*NOTEMPTY)a*"] {
        assert!(!rule(pattern).exact);
    }
}

#[test]
fn limits_are_named() {
    let nested = |depth| "(a|b".repeat(depth) + &")+".repeat(depth);
    assert!(rule(&nested(MAX_NESTING)).exact);
    assert!(!rule(&(nested(MAX_NESTING) + r"\1")).exact);
    assert!(refusal(&nested(MAX_NESTING + 1)).contains("limit of 250"));
    assert!(refusal(&"(?(?=".repeat(50_000)).contains("limit of 250"));
    assert!(refusal(&"a".repeat(MAX_PATTERN_BYTES + 1)).contains("limit of 262144"));
    assert!(refusal("a{65536}").contains("limit of 65535"));
    assert!(refusal("((a{9999}b){9999}c){9999}").contains("size limit"));
    assert!(rule("a{65535}").exact);
}

#[test]
fn copies_of_groups_stay_small() {
    fn size(expr: &Expr) -> usize {
        match expr {
            Expr::Concat(parts) | Expr::Alternation(parts) => parts.iter().map(size).sum(),
            Expr::Repeat { body, .. } => size(body),
            _ => 1,
        }
    }
    let doubling = "(ab)".to_owned() + &r"(\g{-2}\g{-2})".repeat(100);
    let chain = "(x(?+1))".repeat(1_500) + "(y)";
    for pattern in [doubling, chain] {
        assert!(size(&rule(&pattern).expr) < 10_000);
    }
}
