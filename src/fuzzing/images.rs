//! Compiled images: whatever passes validation must be fit for every command.
//!
//! After a byte of options, the parts are text for the traffic and the image's body. The header and
//! checksum are made right, since no mutation would get past them.

use std::io::sink;

use super::sensing::{self, sense, shelf};
use super::traffic::Capture;
use super::{SEPARATOR, Switches, parts};
use crate::compile::{Report, graphviz};
use crate::detect::Bundle;
use crate::engine::{Backend, Settings};
use crate::image::{self, Image, Memory, Rows};
use crate::tcam::Trace;

/// Returns the number of alerts.
pub fn run(mut input: &[u8]) -> u64 {
    let switches = Switches::take(&mut input);
    let text = parts(input).next().unwrap_or_default();
    let body = input.get(text.len() + SEPARATOR.len()..);
    let Ok(bundle) = Bundle::from_bytes(&image::contain(body.unwrap_or_default())) else {
        return 0;
    };
    if bundle.rules() == 0 {
        return 0;
    }
    if switches.is_on(0) {
        describe(&bundle);
    }
    let backends = [
        Backend::Auto,
        Backend::Auto,
        Backend::Scalar,
        Backend::Model,
    ];
    let engine = Settings {
        backend: switches.pick(1, &backends),
        confirm_window: switches.pick(3, &[16 << 10, 16]),
        confirm_limit: 10_000,
    };
    let shelf = shelf(bundle, engine, Default::default());
    sense(&shelf, &sensing::settings(), &Capture::around(text).bytes).all_alerts()
}

/// What `check`, `compile` and `trace` do with an image. They may refuse it.
fn describe(bundle: &Bundle) {
    assert_eq!(bundle.costs().len(), bundle.rules());
    let images: Vec<&Image> = bundle.detection.images().chain([&bundle.image]).collect();
    let mut report = Report::new(&images, 0.0);
    report.pack_without_deferment(&images);
    assert!(!report.to_string().is_empty());
    if !bundle.detection.signatures.list.is_empty() {
        return;
    }
    let image = &bundle.image;
    drop((graphviz(image), image::export(image, &mut sink())));
    if let Ok(rows) = Rows::new(image) {
        drop(rows.write_csv(&mut sink()));
        drop(Memory::ALL.map(|memory| rows.write_memh(memory, &mut sink())));
    }
    let mut trace = Trace::new(image, 0.9, 1);
    for _ in 0..32 {
        trace.next_byte();
    }
}
