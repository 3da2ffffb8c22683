//! Whole images, under every consolidation and stride.

use fastrand::Rng;
use serde_json::Value;

use super::*;
use crate::engine::{Backend, Engine, Scanner, Settings, Stream};
use crate::image::{self, MAX_STRIDE};
use crate::tcam::{Steps, Trace};

const WAYS: [Ways; 3] = [Ways::One, Ways::Two, Ways::Four];
const RULES: [&str; 8] = [
    r"(?i)select\s+\w+\s+from",
    r"(?m)^Host:[^\r\n]*tracker\.example",
    r"/cgi-bin/status\d+",
    r"login=admin.*passwd=",
    r"\x90\x90\x90\xe8",
    r"User-Agent: (curl|wget)",
    r"BEGIN.*END-OF-KEY",
    r"x[0-9a-f]y",
];

fn random_rules(rng: &mut Rng) -> Vec<String> {
    let atoms = [
        "a", "b", "c", "ab", "ca", "[aA]", "[b-e]", r"\d", r"\s+", "[^a]", "(ab|c)", "b*",
    ];
    let rule = |index: usize| {
        let mut parts: Vec<&str> = (0..rng.usize(1..7))
            .map(|_| atoms[rng.usize(..atoms.len())])
            .collect();
        if index < 2 {
            parts.insert(
                rng.usize(..parts.len()),
                [".*", r"[^\n]*", ""][rng.usize(..3)],
            );
        }
        format!("{}{}", rng.char('a'..='e'), parts.concat())
    };
    (0..4).map(rule).collect()
}

fn trace(image: &Image, pm: f64, length: usize) -> Vec<u8> {
    let mut trace = Trace::new(image, pm, 7);
    (0..length).map(|_| trace.next_byte()).collect()
}

/// The sids and ends of all matches, and the lookups.
fn on_model(image: &Image, pieces: &[&[u8]]) -> (Vec<(u64, u64)>, u64) {
    let engine = Engine::new(
        image.clone(),
        Settings {
            backend: Backend::Model,
            ..Settings::default()
        },
    );
    let (mut scanner, mut stream, mut found) =
        (Scanner::new(engine.unwrap()), Stream::default(), Vec::new());
    pieces
        .iter()
        .for_each(|piece| scanner.feed(&mut stream, piece, &mut found));
    let found = found
        .iter()
        .map(|found| (found.end, image.rules[found.rule as usize].sid.into()));
    (found.collect(), scanner.take_tally().strides.iter().sum())
}

fn stride(image: &Image, input: &[u8]) -> f64 {
    input.len() as f64 / on_model(image, &input.chunks(1460).collect::<Vec<_>>()).1 as f64
}

/// As `on_model`, by trying the export's lines one after another, as text.
fn on_export(image: &Image, pieces: &[&[u8]]) -> (Vec<(u64, u64)>, u64) {
    let mut text = Vec::new();
    image::export(image, &mut text).unwrap();
    let lines: Vec<Value> = str::from_utf8(&text)
        .unwrap()
        .lines()
        .map(|line| line.parse().unwrap())
        .collect();
    let patterns: Vec<String> = lines[1..]
        .iter()
        .map(|line| {
            ["state", "input"]
                .map(|field| line[field].as_str().unwrap())
                .concat()
        })
        .collect();
    let (mut state, mut end, mut found, mut lookups) =
        (lines[0]["start"].as_str().unwrap(), 0, Vec::new(), 0);
    for mut piece in pieces.iter().copied() {
        while !piece.is_empty() {
            let (id, column) = state.split_once('@').map_or((state, None), |(id, column)| {
                (id, column.parse::<usize>().ok())
            });
            let key = piece
                .iter()
                .take(MAX_STRIDE)
                .fold(id.to_owned(), |key, byte| format!("{key}{byte:08b}"));
            let fits = |pattern: &String| {
                pattern.len() <= key.len()
                    && pattern
                        .bytes()
                        .zip(key.bytes())
                        .all(|(want, bit)| want == b'*' || want == bit)
            };
            let entry = &lines[1 + patterns.iter().position(fits).unwrap()];
            let (decision, stride) = (
                column.map_or(entry, |column| &entry["columns"][column]),
                entry["stride"].as_u64().unwrap(),
            );
            (state, piece, end, lookups) = (
                decision["next"].as_str().unwrap(),
                &piece[stride as usize..],
                end + stride,
                lookups + 1,
            );
            found.extend(
                decision["matches"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .map(|sid| (end, sid.as_u64().unwrap())),
            );
        }
    }
    (found, lookups)
}

#[test]
fn a_linear_scan_of_the_export_agrees_with_the_model() {
    let plain = image_of(
        &RULES,
        &Options {
            every_match: true,
            ..options(Stride::One, Ways::One)
        },
    )
    .unwrap();
    let input = trace(&plain, 0.9, 3000);
    let pieces: Vec<&[u8]> = input.chunks(97).collect();
    let (wanted, _) = on_model(&plain, &pieces);
    assert!(wanted.len() > 10);
    for (stride, ways) in [Stride::One, Stride::Unroll, Stride::Full]
        .into_iter()
        .flat_map(|stride| WAYS.map(|ways| (stride, ways)))
    {
        let image = image_of(
            &RULES,
            &Options {
                every_match: true,
                capacity: Some(4000),
                ..options(stride, ways)
            },
        )
        .unwrap();
        let found = on_export(&image, &pieces);
        assert_eq!(found, on_model(&image, &pieces), "{stride:?} {ways:?}");
        assert_eq!(found.0, wanted, "{stride:?} {ways:?}");
    }
}

/// Traffic reaches few of the entries, so this makes keys from the entries themselves.
#[test]
fn every_entry_does_what_single_steps_would() {
    let mut long_lookups = 0;
    for seed in 0..60 {
        let rng = &mut Rng::with_seed(seed);
        let (rules, single_dfa) = (random_rules(rng), rng.bool());
        let plain = image_of(
            &rules,
            &Options {
                single_dfa,
                ..options(Stride::One, Ways::One)
            },
        )
        .unwrap();
        let (capacity, matching) = (
            Some(plain.entries() as u32 * 2 + rng.u32(..1500)),
            rng.bool().then_some(Matching::Optimal),
        );
        let wide = image_of(
            &rules,
            &Options {
                single_dfa,
                capacity,
                matching,
                ..options(Stride::Full, WAYS[rng.usize(..3)])
            },
        )
        .unwrap();
        assert!(wide.entries() as u32 <= capacity.unwrap());
        for (plain, wide) in plain.banks().zip(wide.banks()) {
            let (steps, parents) = (Steps::new(plain), wide.deferments());
            for _ in 0..40 {
                let from = rng.usize(..wide.states.len());
                let chain = std::iter::successors(Some(wide.states[from].table), |&table| {
                    parents[table as usize]
                });
                let entries: Vec<usize> = chain
                    .flat_map(|table| wide.entries_of(table))
                    .filter(|&at| wide.entries[at].status_mask == 0)
                    .collect();
                for aim in entries.iter().map(|&at| wide.entries[at]) {
                    let filler = u64::from_le_bytes(
                        [(); 8].map(|()| *rng.choice(b"aabcde1 \nA\xff").unwrap()),
                    );
                    let key = aim.value | filler & !aim.mask;
                    let hit = *entries
                        .iter()
                        .find(|&&at| key & wide.entries[at].mask == wide.entries[at].value)
                        .unwrap();
                    let taken = &key.to_le_bytes()[..wide.entries[hit].stride.into()];
                    let end = taken[1..].iter().fold(
                        steps.next(from as u32, taken[0]),
                        |state, &byte| {
                            assert!(
                                !plain.stops_at(state, false),
                                "seed {seed}: a stride passes a match"
                            );
                            steps.next(state, byte)
                        },
                    );
                    assert_eq!(
                        wide.decision(hit, wide.states[from].column),
                        end,
                        "seed {seed}"
                    );
                    long_lookups += usize::from(taken.len() > 1);
                }
            }
        }
    }
    assert!(long_lookups > 100_000, "{long_lookups}");
}

#[test]
fn fitting_a_finished_image_equals_compiling_it_so() {
    let rules = [&RULES[..], &["^GET [^\n]{300}x", "pass=[a-z]{40,90}&"]].concat();
    for (stride, ways) in [
        (Stride::One, Ways::One),
        (Stride::Unroll, Ways::Two),
        (Stride::Full, Ways::Four),
    ] {
        let options = Options {
            single_dfa: false,
            ..options(stride, ways)
        };
        let mut image = image_of(&rules, &options.without_layout()).unwrap();
        assert!(image.banks().any(|bank| !bank.counters.is_empty()));
        crate::compile::fit(vec![&mut image], &options, None).unwrap();
        assert!(
            image
                .banks()
                .eq(image_of(&rules, &options).unwrap().banks()),
            "{stride:?} {ways:?}"
        );
    }
}

#[test]
fn each_doubling_of_the_ways_saves_a_third() {
    let entries = |matching| {
        WAYS.map(|ways| {
            image_of(
                &RULES,
                &Options {
                    matching: Some(matching),
                    ..options(Stride::One, ways)
                },
            )
            .unwrap()
            .entries()
        })
    };
    let (greedy, optimal) = (entries(Matching::Greedy), entries(Matching::Optimal));
    for [one, two, four] in [greedy, optimal] {
        assert!(
            3 * two < 2 * one && 3 * four < 2 * two,
            "{one} {two} {four}"
        );
    }
    assert!(optimal[1] <= greedy[1]);
}

#[test]
fn optimal_matching_finds_the_pairs_that_greed_spoils() {
    use crate::tcam::cube::Cube;
    use crate::tcam::matching::{Kind, Matcher};

    let saved = |matching| {
        let mut matcher = Matcher::new(matching);
        let shapes = [&b"abcde"[..], b"abcfg", b"de", b"fg"].map(|bytes| {
            matcher.intern(
                Kind::Plain,
                bytes.iter().copied().map(Cube::single).collect(),
                Vec::new(),
            )
        });
        let pairs = matcher.among(&shapes);
        pairs
            .into_iter()
            .map(|(one, other)| matcher.together(shapes[one], shapes[other]))
            .sum::<i32>()
    };
    assert_eq!((saved(Matching::Greedy), saved(Matching::Optimal)), (3, 4));
}

#[test]
fn the_capacity_picks_the_consolidation_or_says_what_is_missing() {
    let [one, two, four] = WAYS.map(|ways| {
        image_of(&RULES, &options(Stride::One, ways))
            .unwrap()
            .entries()
    });
    let within = |capacity: usize| {
        image_of(
            &RULES,
            &Options {
                capacity: Some(capacity as u32),
                consolidate: None,
                ..options(Stride::One, Ways::One)
            },
        )
    };
    for (capacity, ways) in [(one, 1), (one - 1, 2), (two, 2), (two - 1, 4), (four, 4)] {
        assert_eq!(within(capacity).unwrap().heads[0].bank.ways, ways);
    }
    let unfit: Unfit = within(four - 10).unwrap_err().downcast().unwrap();
    assert_eq!(
        unfit,
        Unfit::Capacity {
            needed: four,
            capacity: four - 10,
            ways: 4,
            advice: ""
        }
    );
    assert!(unfit.to_string().contains("which is 10 ("), "{unfit}");
}

#[test]
fn full_striding_outruns_unrolling() {
    let [unrolled, full] = [Stride::Unroll, Stride::Full]
        .map(|stride| image_of(&RULES, &options(stride, Ways::One)).unwrap());
    let strides =
        |pm: f64| [&unrolled, &full].map(|image| stride(image, &trace(&unrolled, pm, 20_000)));
    let (uniform, deep) = (strides(0.0), strides(0.95));
    assert!(uniform[0] < 6.5 && uniform[1] > 6.7, "{uniform:?}");
    assert!(deep[0] < 1.5 && deep[1] > 3.0, "{deep:?}");
}

#[test]
fn a_sample_steers_scarce_entries() {
    let payload = b"User-Agent: cur /cgi-bin/statu ".repeat(200);
    let capacity = Some(
        image_of(&RULES, &options(Stride::One, Ways::One))
            .unwrap()
            .entries() as u32
            + 12,
    );
    let [blind, steered] = [Vec::new(), vec![payload.clone()]].map(|payloads| {
        stride(
            &image_of(
                &RULES,
                &Options {
                    capacity,
                    payloads,
                    ..options(Stride::Full, Ways::One)
                },
            )
            .unwrap(),
            &payload,
        )
    });
    assert!(blind < 2.0 && steered > 4.0, "{blind} {steered}");
}

#[test]
fn a_trace_leads_deeper_as_often_as_asked() {
    let image = image_of(&["abcdefghijklmnopqrstuvwxyz"], &Options::default()).unwrap();
    assert_eq!(trace(&image, 1.0, 26), b"abcdefghijklmnopqrstuvwxyz");
    for pm in [0.0, 0.35, 0.75] {
        let letters = trace(&image, pm, 20_000)
            .into_iter()
            .filter(u8::is_ascii_lowercase)
            .count();
        let wanted = pm + (1.0 - pm) * 26.0 / 256.0;
        assert!(
            (letters as f64 / 20_000.0 - wanted).abs() < 0.02,
            "{pm}: {letters}"
        );
    }
}

#[test]
fn a_trace_reaches_every_rule_through_anchors_keys_and_tails() {
    for single_dfa in [false, true] {
        let image = image_of(
            &RULES,
            &Options {
                single_dfa,
                ..Options::default()
            },
        )
        .unwrap();
        let (found, _) = on_model(&image, &[&trace(&image, 0.95, 200_000)]);
        assert_eq!(found.len(), RULES.len(), "{single_dfa}: {found:?}");
    }
}
