//! The wakes that `soft` passes over, since their tails would not get to act.

use fastrand::Rng;

use super::generate::{self, Dialect};
use super::*;
use crate::engine::{After, Piece};

fn is_futile(engine: &Engine, tail: u32, ahead: &[u8]) -> bool {
    Piece::new(engine, ahead, 0, After::More).is_futile(tail, 0)
}

/// By the TCAM's own entries.
fn comes_to_rest_idly(model: &Engine, tail: u32, mut ahead: &[u8]) -> bool {
    let bank = model.image.tails[tail as usize].bank().unwrap();
    let (table, strides) = (model.tail_table(tail, bank), &mut Default::default());
    let mut state = bank.states[bank.rest as usize].woken;
    while !ahead.is_empty() {
        let (next, taken) = table.advance(state, 0, ahead, strides);
        if bank.stops_at(next, true) {
            return next == bank.rest;
        }
        (state, ahead) = (next, &ahead[taken..]);
    }
    false
}

#[test]
fn a_wake_is_passed_over_if_its_tail_is_ended_before_its_last_bytes() {
    let rules = rules_of(&[r"qzqz.*zqzq\s+to\s+the\s+server"]);
    let image = image_of(&rules, &Options::default());
    let padded = |spaces: usize| format!("{}toa", " ".repeat(spaces));
    for engine in engines(&image).iter().filter(|it| it.soft.is_some()) {
        let is_futile = |ahead: &str| is_futile(engine, 0, ahead.as_bytes());
        assert!(is_futile("  to \t the servea"));
        assert!(is_futile(" to the a server"));
        assert!(!is_futile("  to \t the servera"));
        assert!(!is_futile(" to the serve"), "it may go on");
        assert!(is_futile(&padded(125)));
        assert!(!is_futile(&padded(126)), "out of reach");
    }
}

#[test]
fn only_wakes_that_come_to_nothing_are_passed_over() {
    let mut passed_over = 0;
    for seed in seeds(150) {
        let rng = &mut Rng::with_seed(seed);
        let dialect = [Dialect::Signatures, Dialect::Regular][rng.usize(..2)];
        let rules = Vec::from_iter((0..4).map(|_| generate::rule(rng, dialect)));
        let plain = without_circuit(image_of(&rules, &Options::default()));
        let (input, all) = (generate::input(rng, &rules, 200), engines(&plain));
        let (model, others) = all.split_first().unwrap();
        for (tail, _) in (0..).zip(&plain.tails).filter(|it| !it.1.always_awake) {
            for ahead in (0..input.len()).map(|at| &input[at..]) {
                if others.iter().any(|engine| is_futile(engine, tail, ahead)) {
                    passed_over += 1;
                    assert!(comes_to_rest_idly(model, tail, ahead), "seed {seed}");
                }
            }
        }
    }
    assert!(passed_over > 0);
}
