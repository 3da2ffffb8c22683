//! `soft` = `model` = a plain evaluation of the pattern = PCRE2, on random rules, inputs and cuts.

mod calm;
mod cases;
mod circuits;
mod device;
mod endings;
mod generate;
mod random;
mod runs;
mod sentries;
mod wakes;

use std::sync::Arc;

pub use generate::pick;
pub use random::seeds;

use super::{Backend, Engine, Match, Scanner, Settings, Stream};
use crate::compile::{Options, compile};
use crate::detect::Bundle;
use crate::image::Image;
use crate::rules::{self, Rule};

const BACKENDS: [Backend; 5] = [
    Backend::Model,
    Backend::Scalar,
    Backend::Avx2,
    Backend::Avx512,
    Backend::Neon,
];

fn rules_of(patterns: &[&str]) -> Vec<Rule> {
    patterns
        .iter()
        .map(|pattern| rules::from_pattern(pattern.as_bytes(), "").unwrap())
        .collect()
}

/// Through the file format, so that every test image is validated too.
fn image_of(rules: &[Rule], options: &Options) -> Image {
    let bundle = Bundle {
        image: compile(rules, options).unwrap().image,
        ..Bundle::default()
    };
    Bundle::from_bytes(&bundle.to_bytes()).unwrap().image
}

fn compiled(patterns: &[&str]) -> Image {
    image_of(&rules_of(patterns), &Options::default())
}

fn without_circuit(mut image: Image) -> Image {
    if image.circuit.take().is_some() {
        image.calm = None;
    }
    image
}

/// Every backend that this CPU runs. Those that run the image's circuit come again without it.
fn engines(image: &Image) -> Vec<Arc<Engine>> {
    let engine = |image: &Image, backend| {
        let settings = Settings {
            backend,
            ..Settings::default()
        };
        Engine::new(image.clone(), settings).ok()
    };
    let plain = without_circuit(image.clone());
    let all = BACKENDS.into_iter().filter_map(|it| engine(image, it));
    all.flat_map(|first| {
        let second = first
            .circuit()
            .and_then(|_| engine(&plain, first.backend()));
        [Some(first), second].into_iter().flatten()
    })
    .collect()
}

fn scan<'a>(scanner: &mut Scanner, pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<Match> {
    let (mut stream, mut found) = (Stream::default(), Vec::new());
    pieces
        .into_iter()
        .for_each(|piece| scanner.feed(&mut stream, piece, &mut found));
    scanner.finish(&mut stream, &mut found);
    found.sort();
    found
}

fn scan_previewed(scanner: &mut Scanner, pieces: &[&[u8]]) -> Vec<Match> {
    let (mut stream, mut found) = (Stream::default(), Vec::new());
    scanner.preview(pieces);
    for (index, piece) in pieces.iter().enumerate() {
        scanner.feed_previewed(&mut stream, index, piece, &mut found);
    }
    scanner.finish(&mut stream, &mut found);
    found.sort();
    found
}

#[test]
fn neon_is_the_default_on_aarch64_and_refused_elsewhere() {
    let image = compiled(&["abc"]);
    let chosen = |backend| {
        let settings = Settings {
            backend,
            ..Settings::default()
        };
        Engine::new(image.clone(), settings).map(|engine| engine.backend())
    };
    if cfg!(target_arch = "aarch64") {
        assert_eq!(chosen(Backend::Auto).unwrap(), Backend::Neon);
    } else {
        let error = chosen(Backend::Neon).unwrap_err().to_string();
        assert_eq!(error, "this CPU lacks NEON; leave --backend at auto");
    }
}
