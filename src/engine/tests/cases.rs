//! Named behaviours, each on every backend and in every way of cutting the input in two.

use super::*;
use crate::engine::Tally;
use crate::image::{Machine, RulePlan};

fn pairs(found: &[Match]) -> Vec<(u32, u64)> {
    found.iter().map(|one| (one.rule, one.end)).collect()
}

/// `wanted` lists (rule, end) by end.
#[track_caller]
fn expect(image: &Image, input: &[u8], wanted: &[(u32, u64)]) {
    for engine in engines(image) {
        let (backend, scanner) = (engine.backend(), &mut Scanner::new(engine));
        for cut in (0..input.len()).step_by(1 + input.len() / 64) {
            assert_eq!(
                pairs(&scan(scanner, [&input[..cut], &input[cut..]])),
                wanted,
                "{backend:?}, cut at {cut}"
            );
        }
        assert_eq!(
            pairs(&scan(scanner, input.chunks(1))),
            wanted,
            "{backend:?}, byte by byte"
        );
    }
}

fn plan(pattern: &str) -> RulePlan {
    compiled(&[pattern]).plans.remove(0)
}

fn text(parts: &[(&str, usize)]) -> Vec<u8> {
    parts
        .iter()
        .flat_map(|(part, times)| part.repeat(*times).into_bytes())
        .collect()
}

fn soft_scanner(image: &Image, settings: Settings) -> Scanner {
    Scanner::new(Engine::new(image.clone(), settings).unwrap())
}

#[test]
fn the_discrete_fa_papers_examples() {
    expect(
        &compiled(&["her", "his", "sh.*e", "he.*rs"]),
        b"shhise",
        &[(1, 5), (2, 6)],
    );
    expect(
        &compiled(&["a.*b.*c", "d.*e"]),
        b"adcbec",
        &[(1, 5), (0, 6)],
    );
}

#[test]
fn the_counting_dfa_example_of_the_regcam_paper() {
    let image = compiled(&["a.{4}bc"]);
    expect(&image, b"aaaddbbc", &[(0, 8)]);
    expect(&image, b"aaadddddbc", &[]);
    let long = compiled(&["a.{1000}bc"]);
    assert!(matches!(&long.tails[0].machine, Machine::Tcam(bank) if bank.counters.len() == 1));
    expect(
        &long,
        &text(&[("a", 3), ("d", 998), ("bbc", 1)]),
        &[(0, 1004)],
    );
    expect(&long, &text(&[("a", 3), ("d", 1001), ("bc", 1)]), &[]);
}

#[test]
fn a_segment_cannot_overlap_what_precedes_its_gap() {
    let image = compiled(&["qzqz.*zqzq"]);
    assert_eq!(image.keys.len(), 1);
    expect(&image, b"qzqzq", &[]);
    expect(&image, b"qzqzqzq", &[]);
    expect(&image, b"qzqzzqzq", &[(0, 8)]);
    expect(&compiled(&["aba.*bab"]), b"abab", &[]);
}

#[test]
fn the_last_byte_is_probed_although_earlier_ones_are_rarer() {
    let image = compiled(&["qzqz[^a]\\x91\\x92\\x93\\x94\\x95tee"]);
    let probes = image.keys.iter().map(|key| &key.lookahead);
    let probes = probes.chain(image.tails.iter().map(|tail| &tail.lookahead));
    let offsets = Vec::from_iter(probes.flatten().map(|probe| probe.offset));
    assert_eq!(offsets, [1, 2, 3, 8]);
    expect(&image, b"qzqz-\x91\x92\x93\x94\x95tee", &[(0, 13)]);
}

#[test]
fn whole_lines_after_an_anchor_need_no_tail() {
    let image = compiled(&["^(.*\\n)*qzqz", "^([^;]*[;,])*jqjq"]);
    assert!(image.tails.is_empty());
    expect(&image, b"qzqz", &[(0, 4)]);
    expect(&image, b"-qzqz\n-jqjq\nqzqz,jqjq", &[(0, 16), (1, 21)]);
    // Neither may pass every byte, or an empty line.
    let others = compiled(&["^([^\\n-]*\\n)*qzqz", "^(.+\\n)*qzqz"]);
    expect(&others, b"a\nqzqz", &[(0, 6), (1, 6)]);
    expect(&others, b"-\n\nqzqz", &[]);
}

#[test]
fn a_clearing_byte_ends_a_gap_but_may_lie_in_the_segment() {
    let image = compiled(&["Host:[^\\n]*ev\\nil"]);
    assert_eq!(image.keys.len(), 1);
    expect(&image, b"Host: x\nev\nil", &[]);
    expect(&image, b"Host: x\nHost: ev\nil", &[(0, 19)]);
}

#[test]
fn rules_with_the_same_start_share_a_key() {
    assert_eq!(
        compiled(&["Host:.*alpha", "Host:.*bravo", "Host:.*charlie"])
            .keys
            .len(),
        1
    );
}

#[test]
fn long_counters_take_few_entries_and_hold_their_bounds() {
    let [image, other] =
        ["(?s)abc .{0,32767}x", "(?s)a.{1000}bc"].map(|pattern| compiled(&[pattern]));
    assert!(
        image.entries() < 100 && other.entries() < 100,
        "{} and {}",
        image.entries(),
        other.entries()
    );
    expect(
        &image,
        &text(&[("abc ", 1), ("-", 32767), ("x", 1)]),
        &[(0, 32772)],
    );
    expect(&image, &text(&[("abc ", 1), ("-", 32768), ("x", 1)]), &[]);
}

#[test]
fn a_counted_group_is_not_unrolled() {
    let image = compiled(&["x(?:[^,;]*,){1000,1002};"]);
    let positions = |machine: &Machine| {
        if let Machine::Nfa(nfa) = machine {
            nfa.positions.len()
        } else {
            0
        }
    };
    assert!(
        image
            .tails
            .iter()
            .map(|tail| positions(&tail.machine))
            .sum::<usize>()
            < 50
            && image.entries() < 100
    );
    for (fields, matches) in [(999, false), (1000, true), (1002, true), (1003, false)] {
        let input = text(&[("x", 1), ("ab,", fields), (";", 1)]);
        expect(
            &image,
            &input,
            &[(0, input.len() as u64)][..usize::from(matches)],
        );
    }
}

#[test]
fn what_will_not_determinise_runs_as_an_nfa() {
    let pattern = format!("key[ab]*a{}c", "[ab][abd]".repeat(12));
    assert!(plan(&pattern).nfa);
    expect(
        &compiled(&[&pattern]),
        &text(&[("keybba", 1), ("ab", 12), ("c", 1)]),
        &[(0, 31)],
    );
    expect(
        &compiled(&[&pattern]),
        &text(&[("keybbb", 1), ("ab", 12), ("c", 1)]),
        &[],
    );
}

#[test]
fn assertions_are_exact_in_the_automaton() {
    let patterns = [
        "\\bcat\\b",
        "dog$",
        "(?m)^emu$",
        "a$|a\\n",
        "(?<!x)fox(?![a-z])",
    ];
    assert!(
        patterns
            .iter()
            .all(|pattern| plan(pattern).confirmation.is_none())
    );
    expect(
        &compiled(&patterns),
        b"cats cat\nemu\nxfox foxy fox dog\n",
        &[(0, 8), (2, 12), (4, 26), (1, 30)],
    );
    expect(&compiled(&patterns), b"a\n", &[(3, 1)]);
    expect(&compiled(&patterns), b"a\nb", &[(3, 2)]);
}

#[test]
fn a_rule_of_one_byte_fires_once_beside_others() {
    expect(
        &compiled(&["\\x20", "\\t", "b c", "[\\t,]|zebra"]),
        b"zebra b c\t \t",
        &[(3, 5), (0, 6), (2, 9), (1, 10)],
    );
}

#[test]
fn every_match_reports_each_end_once() {
    let image = image_of(
        &rules_of(&["ab+", "b\\b|abb"]),
        &Options {
            every_match: true,
            ..Options::default()
        },
    );
    expect(&image, b"abb ab", &[(0, 2), (0, 3), (1, 3), (0, 6), (1, 6)]);
}

#[test]
fn no_match_crosses_a_hole_and_offsets_count_it() {
    let image = compiled(&["abcd", "first.*second", "^cd", "ab.{20}", "once"]);
    for engine in engines(&image) {
        let (mut scanner, mut stream, mut found) =
            (Scanner::new(engine), Stream::default(), Vec::new());
        scanner.feed(&mut stream, b"once first ab", &mut found);
        scanner.skip(&mut stream, 100, &mut found);
        scanner.feed(&mut stream, b"cd second once ------ abcd", &mut found);
        assert_eq!(pairs(&found), [(4, 4), (0, 139)]);
    }
}

#[test]
fn matching_goes_on_after_a_finish() {
    let (mut scanner, mut stream, mut found) = (
        soft_scanner(&compiled(&["ab$", "abcd"]), Settings::default()),
        Stream::default(),
        Vec::new(),
    );
    for piece in [&b"ab"[..], b"cdab"] {
        scanner.feed(&mut stream, piece, &mut found);
        scanner.finish(&mut stream, &mut found);
    }
    assert_eq!(pairs(&found), [(0, 2), (1, 4)]);
}

#[test]
fn a_stream_holds_memory_only_while_something_is_under_way() {
    let image = compiled(&["Host:[^\\n]*evil", "a[^\\n]{1000}bc"]);
    let (mut scanner, mut stream, mut found) = (
        soft_scanner(&image, Settings::default()),
        Stream::default(),
        Vec::new(),
    );
    scanner.feed(
        &mut stream,
        &text(&[("Host: ", 1), ("a--", 200)]),
        &mut found,
    );
    assert!((1..8192).contains(&stream.heap_bytes()));
    scanner.feed(
        &mut stream,
        b"\n and on to the next line, which goes nowhere\n",
        &mut found,
    );
    assert_eq!((stream.heap_bytes(), found.len()), (0, 0));
    assert_eq!(Stream::idle_bytes(&image), size_of::<Stream>());
}

#[test]
fn back_references_are_confirmed_across_pieces() {
    let image = compiled(&["(\\w+)=secret;.*\\1!"]);
    expect(&image, b"user=secret; other! user!", &[(0, 19)]);
    expect(&image, b"user=secret; them!", &[]);
    expect(
        &compiled(&["<(\\w+)>text</\\1>"]),
        &text(&[("<", 1), ("n", 900), (">text</", 1), ("n", 900), (">", 1)]),
        &[(0, 1809)],
    );
}

fn outcome(pattern: &str, input: &[u8], settings: Settings) -> (Vec<(u32, u64)>, Tally) {
    let scanner = &mut soft_scanner(&compiled(&[pattern]), settings);
    (
        pairs(&scan(scanner, input.chunks(100))),
        scanner.take_tally(),
    )
}

#[test]
fn small_pieces_do_not_use_up_the_steps_of_a_match_that_waits() {
    let image = image_of(&rules_of(&["ab(?!.*?cd).*?ef"]), &Options::default());
    for (last, wanted) in [("--", vec![Match { end: 4, rule: 0 }]), ("cd", vec![])] {
        let input = ["abef", &"-".repeat(12_000), last].concat();
        let sized = |engine: Arc<Engine>| [1, 7, 100, 1460].map(|size| (engine.clone(), size));
        for (engine, size) in engines(&image).into_iter().flat_map(sized) {
            let mut scanner = Scanner::new(engine);
            assert_eq!(scan(&mut scanner, input.as_bytes().chunks(size)), wanted);
            assert_eq!(scanner.take_tally().undecided_limit, 0);
        }
    }
}

#[test]
fn what_the_window_or_the_step_limit_leaves_open_is_counted() {
    let (pattern, input) = (
        "(?s)open(\\d).*close\\1",
        text(&[("open7", 1), ("-", 3000), ("close7", 1)]),
    );
    let (found, tally) = outcome(pattern, &input, Settings::default());
    assert_eq!(
        (found, tally.undecided_window, tally.undecided_limit),
        (vec![(0, 3011)], 0, 0)
    );
    let (found, tally) = outcome(
        pattern,
        &input,
        Settings {
            confirm_window: 1000,
            ..Settings::default()
        },
    );
    assert_eq!((found, tally.undecided_window), (vec![], 1));
    let (found, tally) = outcome(
        pattern,
        &input,
        Settings {
            confirm_limit: 1,
            ..Settings::default()
        },
    );
    assert_eq!((found, tally.undecided_limit), (vec![], 1));
}

#[test]
fn a_short_match_deep_in_a_stream_is_decided() {
    let (found, tally) = outcome(
        "pair(\\d)\\1",
        &text(&[("-", 100_000), ("pair12 pair33", 1)]),
        Settings::default(),
    );
    assert_eq!((found, tally.undecided_window), (vec![(0, 100_013)], 0));
}

#[test]
fn an_attempt_that_cancels_later_ones_is_not_forgotten() {
    let far = text(&[("ac", 1), ("-", 40), ("ab", 1)]);
    expect(&compiled(&["a(*COMMIT)b"]), &far, &[]);
    expect(&compiled(&["a(*COMMIT)b"]), &far[2..], &[(0, 42)]);
    // Whether the last `a` starts an attempt depends on how many came before it.
    let pairs = compiled(&["aa(*SKIP)(*F)|ab"]);
    expect(&pairs, &text(&[("a", 40), ("b", 1)]), &[]);
    expect(&pairs, &text(&[("a", 41), ("b", 1)]), &[(0, 42)]);
}

#[test]
fn an_exact_branch_needs_no_confirming() {
    let (found, tally) = outcome("(\\d)x\\1|plain", b"a plain word", Settings::default());
    assert_eq!((found, tally.confirmations), (vec![(0, 7)], 0));
    expect(&compiled(&["(\\d)x\\1|plain"]), b"1x2 3x3 plain", &[(0, 7)]);
    expect(&compiled(&["(\\d)x\\1|plain"]), b"1x2 plain 3x3", &[(0, 9)]);
}

#[test]
fn model_takes_seven_bytes_a_lookup_at_rest() {
    let mut scanner = soft_scanner(
        &compiled(&["needle"]),
        Settings {
            backend: Backend::Model,
            ..Settings::default()
        },
    );
    scan(&mut scanner, [&[b'-'; 73][..]]);
    assert_eq!(scanner.take_tally().strides, [3, 0, 0, 0, 0, 0, 10]);
}

#[test]
fn an_exploding_single_dfa_names_its_rule() {
    let mut rules = rules_of(&["plain", "a.{40}bc"]);
    rules[1].line = 7;
    let error = compile(
        &rules,
        &Options {
            single_dfa: true,
            ..Options::default()
        },
    )
    .err()
    .unwrap();
    assert!(error.to_string().contains("<pattern>:7"), "{error}");
}

/// Engines index every list, whether or not a state leads to it.
#[test]
fn a_list_that_nothing_uses_is_still_held_to_its_ranges() {
    use crate::image::{Action, Actions, Search};
    let image = image_of(&rules_of(&["jqzjq[^-]*qzj"]), &Options::default());
    let report = Action::Report {
        rule: 1,
        late: false,
        certain: true,
    };
    let always = |action: Action| Actions {
        always: vec![action],
        searches: Vec::new(),
    };
    let search = |cluster: u32, then: Vec<Vec<Action>>| Actions {
        always: Vec::new(),
        searches: vec![Search {
            segment_length: 1,
            cluster,
            bitmap: 1,
            then,
        }],
    };
    for list in [
        always(Action::Store { key: 1 }),
        always(Action::Wake { tail: 0 }),
        always(report),
        search(0, vec![vec![report]]),
        search(0, Vec::new()),
        search(1, vec![Vec::new()]),
    ] {
        let mut image = image.clone();
        image.actions.push(list);
        let fault = image
            .validate()
            .map(|()| engines(&image).len())
            .unwrap_err();
        assert!(fault.contains("out of range"), "{fault}");
    }
}

#[test]
fn a_damaged_image_is_refused_or_runs_without_a_panic() {
    let rules = rules_of(&[
        "Host:[^\\n]*evil",
        "^GET.{9}x",
        "key.{300}q",
        "x(?:a,|bb){200}y",
        "(q)z\\1",
        "\\n",
    ]);
    let (image, mut rng) = (
        compile(&rules, &Options::default()).unwrap().image,
        fastrand::Rng::with_seed(1),
    );
    let (body, input) = (
        postcard::to_stdvec(&image).unwrap(),
        text(&[("GET 12345678x Host: evil key qzq xa,bb\n", 12)]),
    );
    let (mut refused, mut ran) = (0, 0);
    for _ in 0..1500 {
        let mut damaged = body.clone();
        damaged[rng.usize(..body.len())] ^= 1 << rng.u8(..7);
        match postcard::from_bytes::<Image>(&damaged)
            .ok()
            .filter(|image| image.validate().is_ok())
        {
            None => refused += 1,
            Some(image) => {
                let backend = [Backend::Model, Backend::Auto][rng.usize(..2)];
                scan(
                    &mut soft_scanner(
                        &image,
                        Settings {
                            backend,
                            ..Settings::default()
                        },
                    ),
                    input.chunks(100),
                );
                ran += 1;
            }
        }
    }
    assert!(refused > 100 && ran > 100, "{refused} refused, {ran} ran");
}

#[test]
fn a_key_that_only_the_end_of_a_run_stores_is_searched_within_the_run() {
    let image = compiled(&["[jq][jz][jq].{5}[jq][jz][jq]-"]);
    assert!(image.plans[0].keys);
    expect(&image, &text(&[("j", 40), ("-", 1)]), &[(0, 41)]);
}

#[test]
fn rules_whose_loops_begin_alike_share_a_tail() {
    let image = compiled(&["jqzjq(?:\\w-)*ab", "jqzjq(?:\\w-)*ba"]);
    assert_eq!(
        image
            .tails
            .iter()
            .filter(|tail| tail.goals.len() == 2)
            .count(),
        1
    );
    expect(&image, b"jqzjqa-b-ab jqzjq_-ba", &[(0, 11), (1, 21)]);
}

#[test]
fn a_gap_that_two_positions_begin_together_still_ends_at_its_clearing_byte() {
    let image = compiled(&["e[a-z]{5}(?:[a-z]+|[a-y0]+)[^b]{40}SECRETS"]);
    let parts = [
        ("e", 1),
        ("a", 30),
        ("baaSECRETS", 1),
        ("-", 12),
        ("SECRETSb", 1),
    ];
    expect(&image, &text(&parts), &[]);
    expect(
        &image,
        &text(&[("e", 1), ("a", 30), ("-", 22), ("SECRETS", 1)]),
        &[(0, 60)],
    );
}

#[test]
fn tails_that_wake_tails_do_not_multiply() {
    let group = |letter: u8| {
        format!(
            "(?:{}[^\\x{letter:02x}]*{})?",
            (b'`' + letter) as char,
            (b'@' + letter) as char
        )
    };
    let groups: String = (1..=20).map(group).collect();
    let tails = compiled(&[&format!("hello{groups}[0-9]=")]).tails;
    assert!(tails.len() <= 2 * 20, "{}", tails.len());
}

#[test]
fn a_short_string_ends_a_key_only_where_a_tail_would_seldom_sleep() {
    for (pattern, is_keyed) in [
        ("(?s)com.*is", true),
        ("^.*=\\+", true),
        ("Referer.*is", false),
    ] {
        let plan = plan(pattern);
        assert_eq!((plan.keys, plan.tail), (is_keyed, !is_keyed), "{pattern}");
    }
    expect(&compiled(&["(?s)com.*is"]), b"is com\nthis is", &[(0, 11)]);
}

#[test]
fn padding_is_never_rare_enough_to_end_a_key() {
    let after_a_gap = |byte: &str| plan(&format!("kernel.{{8}}{}", byte.repeat(60)));
    assert!(after_a_gap("A").keys);
    assert!(!after_a_gap("\\x00").keys);
}
