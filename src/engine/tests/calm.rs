//! Calm streams are sifted without the segments of rare keys, and lose no match by it.

use fastrand::Rng;

use super::*;
use crate::image::Calm;

/// Strings, and the gaps between them. Some first strings are common, and some gaps run in tails.
fn parts(rng: &mut Rng) -> Vec<&'static str> {
    let mut parts = vec![pick(rng, &["jqzjq", "qzzjqj", "zjqqz", "jq", "Host:"])];
    for _ in 0..rng.usize(1..4) {
        parts.push(pick(
            rng,
            &[".*", "[^-]*", "[^-]{2,300}", "\\s+", "\\d{0,3}"],
        ));
        parts.push(pick(rng, &["qj", "zq", "jzz", "qqjzj", "zzqjzq"]));
    }
    parts
}

/// The rules' strings in their order, mostly so far apart that the sieve decides what is walked.
fn input(rng: &mut Rng, rules: &[Vec<&str>]) -> Vec<u8> {
    let mut input = Vec::new();
    for _ in 0..3 {
        for &part in &rules[rng.usize(..rules.len())] {
            match part {
                _ if rng.u8(..10) == 0 => input.push(b'-'),
                "\\s+" => input.extend(b" ".repeat(rng.usize(1..60))),
                "\\d{0,3}" => input.extend(b"7".repeat(rng.usize(..4))),
                gap if gap.starts_with(['.', '[']) => input.extend([0xe9].repeat(rng.usize(..320))),
                string => input.extend(string.bytes()),
            }
        }
        input.extend([0xe9].repeat(rng.usize(..300)));
    }
    input
}

#[test]
fn streams_that_lose_and_regain_their_calm_agree_with_the_model() {
    let mut compared = 0;
    for seed in seeds(150) {
        let rng = &mut Rng::with_seed(seed);
        let parts = Vec::from_iter((0..rng.usize(1..5)).map(|_| parts(rng)));
        let rule = |parts: &Vec<&str>| {
            let pattern = [pick(rng, &["", "", "", "^"]), &parts.concat()].concat();
            rules::from_pattern(pattern.as_bytes(), "s").unwrap()
        };
        let rules = Vec::from_iter(parts.iter().map(rule));
        let options = Options {
            every_match: rng.bool(),
            ..Options::default()
        };
        let image = image_of(&rules, &options);
        let mut scanners = Vec::from_iter(engines(&image).into_iter().map(Scanner::new));
        let (model, others) = scanners.split_first_mut().unwrap();
        for _ in 0..10 {
            let input = input(rng, &parts);
            let wanted = scan(model, [&input[..]]);
            compared += wanted.len() * usize::from(image.calm.is_some());
            for scanner in &mut *others {
                let pieces = Vec::from_iter(input.chunks(rng.usize(20..400)));
                let found = match rng.bool() {
                    true => scan_previewed(scanner, &pieces),
                    false => scan(scanner, pieces),
                };
                assert_eq!(found, wanted, "seed {seed}");
            }
        }
    }
    assert!(compared > 5 * seeds(150).count(), "{compared}");
}

#[test]
fn a_key_is_rare_unless_chance_or_a_stock_phrase_leads_to_it() {
    for (beginning, is_rare) in [
        ("jqzjq[^-]*", true),
        ("(?s)jqzjq.*", true),
        ("zjq[^-]*", true),
        ("(?s)zjq.*", false),
        ("jq[^-]*", false),
        ("User-Agent:[^-]*", false),
        ("(?s)jq.*zq[^-]*", false),
        ("Host:(?:\\s+z)+jqzjq[^-]*", false),
    ] {
        let rules = rules_of(&[&format!("{beginning}%qzj"), "qqzzjj[^-]*#jqz"]);
        let Calm { beginnings, .. } = image_of(&rules, &Options::default()).calm.unwrap();
        let is_sifted = |first: u8| beginnings.iter().any(|it| it[0].contains(first));
        assert_eq!(
            [is_sifted(b'%'), is_sifted(b'#')],
            [!is_rare, false],
            "{beginning}"
        );
    }
}

#[test]
fn previews_stop_presuming_calm_for_a_while_once_that_has_often_been_wrong() {
    let image = image_of(&rules_of(&["(?s)jqzjq.*qzj"]), &Options::default());
    let engine = Engine::new(image, Settings::default()).unwrap();
    let (head, payload) = (&engine.soft.as_ref().unwrap().floating[0], [0xe9; 1000]);
    let (mut preview, mut presumed) = (Default::default(), 0);
    for _ in 0..3200 {
        head.preview(engine.kernel, &[&payload], true, &mut preview);
        if preview.presumes_calm(0) {
            preview.regret(payload.len());
            presumed += 1;
        }
    }
    // One in 16, and those that the credit pays for.
    assert_eq!(presumed, 200 + 66);
}

#[test]
fn rare_keys_that_are_out_of_range_are_refused() {
    let mut image = image_of(&rules_of(&["jqzjq[^-]*qzj"]), &Options::default());
    image.calm.as_mut().unwrap().rare_keys.push(1);
    assert!(image.validate().unwrap_err().contains("calm"));
}
