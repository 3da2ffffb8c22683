//! The circuit where the other random tests do not take it: long counts, many blocks, loops and holes.

use fastrand::Rng;

use super::random::check;
use super::*;
use crate::image::Shape;

/// It starts with a common class, and counts to either side of what one step does.
fn busy_rule(rng: &mut Rng) -> Rule {
    let mut pattern = pick(rng, &["a", "[ab]", "\\s", "(?:^|-)", "\\w"]).to_owned() + "[^q]*";
    for _ in 0..rng.usize(1..4) {
        let (class, count) = (
            pick(rng, &[".", "[^z]", "\\S", "[ab]", "a"]),
            [0, 2, 3, 62, 63, 64, 65, 127, 130][rng.usize(..9)],
        );
        pattern += pick(rng, &["j", "qz", "-", "(?:ab|j\\n)+", "(?:a[^j]*b)*-"]);
        pattern += &match rng.u8(..5) {
            0 => format!("{class}{{{count}}}"),
            1 => format!("{class}{{{count},}}"),
            2 => format!("{class}{{0,{}}}", count + 1),
            3 => format!("{class}{{{count},{}}}", count + rng.usize(1..80)),
            _ => "abjqz".repeat(count / 5),
        };
    }
    pattern += pick(rng, &["z", "jq", "z$", "q\\b"]);
    rules::from_pattern(pattern.as_bytes(), pick(rng, &["", "s", "i"])).unwrap()
}

#[test]
fn long_counts_and_loops_agree_with_a_plain_evaluation_over_many_blocks() {
    let (mut compared, mut longest) = (0, 0);
    for seed in seeds(40) {
        let rng = &mut Rng::with_seed(seed);
        let rules: Vec<Rule> = (0..rng.usize(1..5)).map(|_| busy_rule(rng)).collect();
        let options = Options {
            every_match: rng.bool(),
            ..Options::default()
        };
        let steps = image_of(&rules, &options).circuit.unwrap().steps;
        longest += (steps.iter().filter(|it| it.shape.length() == Some(63))).count();
        compared += check(seed, &rules, &options, 2500, false);
    }
    let count = seeds(40).count();
    assert!(
        compared > 3 * count && longest > count,
        "{compared} and {longest}"
    );
}

#[test]
fn a_match_may_straddle_any_edge_of_a_block() {
    let image = image_of(
        &rules_of(&["(?s)/[^-]*jq.{63}z[ab]{0,63}q"]),
        &Options::default(),
    );
    let text = ["/..jq", &".".repeat(63), "z", &"a".repeat(63), "q"].concat();
    for engine in engines(&image)
        .into_iter()
        .filter(|it| it.circuit().is_some())
    {
        let scanner = &mut Scanner::new(engine);
        for lead in (310..450).chain(820..962).chain(1335..1475) {
            let input = "-".repeat(lead) + &text;
            let end = input.len() as u64;
            assert_eq!(scan(scanner, [input.as_bytes()]), [Match { end, rule: 0 }]);
        }
    }
}

#[test]
fn no_match_crosses_a_hole_and_none_fires_twice() {
    let image = image_of(
        &rules_of(&["(?s)/.*jqz", "/[^\\n]*qzj"]),
        &Options::default(),
    );
    assert_eq!(image.circuit.as_ref().unwrap().rules().len(), 2);
    for engine in engines(&image) {
        let (mut scanner, mut stream, mut found) =
            (Scanner::new(engine), Stream::default(), vec![]);
        for piece in [&b"/ qzj"[..], b"jqz /qzj", b"jqz", b"/jqz"] {
            scanner.feed(&mut stream, piece, &mut found);
            scanner.skip(&mut stream, 10, &mut found);
        }
        assert_eq!(
            found,
            [(5, 1), (50, 0)].map(|(end, rule)| Match { end, rule })
        );
    }
}

#[test]
fn the_banks_keep_only_the_actions_of_the_other_rules() {
    let rules = rules_of(&["/[^\\n]*jqzjq\\s+z", "Host:[^\\n]*jqzjq"]);
    let image = image_of(&rules, &Options::default());
    let pruned = super::super::circuit::pruned(&image, image.circuit.as_ref().unwrap());
    let count = |image: &Image| image.actions.iter().flat_map(|list| list.all()).count();
    // The second rule's store, and its report.
    assert_eq!((count(&image), count(&pruned)), (5, 2));
    let starts = |first: u8| {
        pruned.heads[0]
            .beginnings
            .iter()
            .any(|it| it[0].contains(first))
    };
    assert!(starts(b'H') && !starts(b'/'));
}

#[test]
fn a_circuit_that_is_out_of_range_is_refused() {
    let image = image_of(&rules_of(&["/[^\\n]*jqz"]), &Options::default());
    let faults: [fn(&mut Vec<crate::image::Step>); 5] = [
        |steps| steps.truncate(1),
        |steps| steps[2].after.push(99),
        |steps| steps[2].shape = Shape::String(Vec::new()),
        |steps| steps[2].shape = Shape::Exactly(Default::default(), 64),
        |steps| steps[2].on_end.push(crate::image::Action::Store { key: 0 }),
    ];
    for fault in faults {
        let mut image = image.clone();
        fault(&mut image.circuit.as_mut().unwrap().steps);
        assert!(image.validate().unwrap_err().starts_with("the circuit"));
    }
}
