//! `.re` files: what loads must compile, and match where PCRE2 does on every backend.
//!
//! After a byte of options, the parts are the file and then the streams to scan.

use std::cmp::Ordering;

use super::sensing::load;
use super::{Switches, parts};
use crate::compile::{Options, compile};
use crate::engine::{Backend, Engine, Match, Scanner, Settings, Stream};
use crate::pcre;
use crate::rules::{Configuration, Rule};
use crate::tcam::{Stride, Ways};

const MOST_STREAMS: usize = 4;

/// Returns the number of matches that were compared.
pub fn run(mut input: &[u8]) -> u64 {
    let switches = Switches::take(&mut input);
    let mut parts = parts(input);
    let text = parts.next().unwrap_or_default();
    let loaded = load(".re", text, &Configuration::default());
    let Some(rules) = loaded.map(|it| it.rules).filter(|it| !it.is_empty()) else {
        return 0;
    };
    let options = Options {
        every_match: switches.is_on(0),
        stride: switches.pick(1, &[None, None, Some(Stride::One), Some(Stride::Full)]),
        consolidate: switches.pick(3, &[None, None, Some(Ways::Two), Some(Ways::Four)]),
        ..Options::default()
    };
    let compiled = compile(&rules, &options).expect("what loads compiles");
    if !compiled.refused.is_empty() {
        return 0;
    }
    compiled.image.validate().expect("what compiles is valid");
    let soft = switches.pick(5, &[Backend::Auto, Backend::Scalar]);
    let mut scanners = [Backend::Model, soft].map(|backend| {
        let settings = Settings {
            backend,
            confirm_limit: 100_000,
            ..Settings::default()
        };
        Scanner::new(Engine::new(compiled.image.clone(), settings).unwrap())
    });
    let mut compared = 0;
    for stream in parts.take(MOST_STREAMS).filter(|it| !it.is_empty()) {
        let mut expected = by_pcre2(&rules, stream, options.every_match);
        let sizes = [stream.len(), switches.pick(6, &[1, 3, 8, stream.len()])];
        for (scanner, size) in scanners.iter_mut().zip(sizes) {
            let (found, tally) = (scan(scanner, stream, size), scanner.take_tally());
            if tally.undecided_limit + tally.undecided_window > 0 {
                continue;
            }
            let Some(expected) = &expected else {
                // Then at least the backends and the cuts have to agree.
                expected = Some(found);
                continue;
            };
            let way = if size < stream.len() { "cut" } else { "whole" };
            let fault = match found.len().cmp(&expected.len()) {
                Ordering::Less => "missed",
                Ordering::Equal => "moved",
                Ordering::Greater => "spurious",
            };
            assert_eq!(&found, expected, "{fault} when {way}");
            compared += found.len() as u64;
        }
    }
    compared
}

/// `None` if PCRE2 cannot tell.
fn by_pcre2(rules: &[Rule], stream: &[u8], every_match: bool) -> Option<Vec<Match>> {
    let mut matches = Vec::new();
    for (written, rule) in rules.iter().zip(0..) {
        // What these verbs cancel depends on PCRE2's optimisations, which the oracle turns off.
        if written.confirmation.cancels_attempts() {
            return None;
        }
        let mut ends = pcre::all_ends(&written.confirmation, stream)?;
        ends.truncate(if every_match { usize::MAX } else { 1 });
        let ends = ends.into_iter().map(|end| end as u64);
        matches.extend(ends.map(|end| Match { end, rule }));
    }
    matches.sort();
    Some(matches)
}

fn scan(scanner: &mut Scanner, data: &[u8], size: usize) -> Vec<Match> {
    let (mut stream, mut found) = (Stream::default(), Vec::new());
    for piece in data.chunks(size) {
        scanner.feed(&mut stream, piece, &mut found);
    }
    scanner.finish(&mut stream, &mut found);
    found.sort();
    found
}
