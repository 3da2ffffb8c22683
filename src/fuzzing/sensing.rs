//! Runs the whole sensor over a capture.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::file_with;
use crate::capture::FileSource;
use crate::compile::{Options, compile};
use crate::detect::{self, Bundle, Compiled};
use crate::engine;
use crate::rules::{self, Configuration, Loaded, Sources};
use crate::sensor::{self, Alert, AlertSink, Rules, Settings, Shelf, Snapshot, Stats};

/// Use every keyword and every buffer.
pub const SIGNATURES: &str = include_str!("../../tests/fuzz/seeds.rules");

struct LookUp;

impl AlertSink for LookUp {
    fn accept(&self, rules: &Rules, alerts: &[Alert], _: &mut Vec<u8>) -> io::Result<()> {
        for alert in alerts {
            if let (_, Some(signature)) = rules.rule(&alert.cause) {
                rules.detector.metadata(signature).for_each(drop);
            }
        }
        Ok(())
    }
}

/// `None` if the file is turned away as a whole.
pub fn load(suffix: &str, text: &[u8], configuration: &Configuration) -> Option<Loaded> {
    let file = file_with(suffix, text);
    let sources = Sources::read(&[file.path().into()], configuration).ok()?;
    if configuration.mistake(&sources).is_some() {
        return None;
    }
    let loaded = rules::load(sources, false).ok()?;
    for diagnostic in loaded.refused.iter().chain(&loaded.warnings).take(8) {
        let shown = diagnostic.render(false);
        let is_unsafe = |it| it != '\n' && crate::printable::is_unprintable(it);
        assert!(!shown.contains(is_unsafe), "unsafe to print: {shown:?}");
    }
    Some(loaded)
}

/// For rules of our own, which all have to load.
pub fn bundle(patterns: &str, signatures: &str, options: &Options) -> Bundle {
    let [patterns, signatures] =
        [(".re", patterns), (".rules", signatures)].map(|(suffix, text)| {
            let loaded = load(suffix, text.as_bytes(), &Configuration::default()).unwrap();
            assert_eq!(loaded.refused, []);
            loaded
        });
    Bundle {
        image: match patterns.rules.is_empty() {
            true => Default::default(),
            false => compile(&patterns.rules, options).unwrap().image,
        },
        detection: Compiled::new(signatures.signatures).unwrap(),
    }
}

pub fn shelf(bundle: Bundle, engine: engine::Settings, limits: detect::Limits) -> Shelf {
    let rules = Rules::new(bundle, engine, limits, None).expect("valid rules can run");
    Shelf::new(rules, Arc::default())
}

/// A table for millions of flows would take longer to set up than an input takes to run.
pub fn settings() -> Settings {
    let mut settings = Settings::default();
    settings.limits.flows = 16;
    settings
}

/// The capture may be damaged.
pub fn sense(shelf: &Shelf, settings: &Settings, capture: &[u8]) -> Snapshot {
    let file = file_with(".pcap", capture);
    let mut source = FileSource::open(&[file.path().into()], None).unwrap();
    let (stats, stop) = (Stats::default(), AtomicBool::new(false));
    let outcome = sensor::run(vec![&mut source], shelf, settings, &LookUp, &stats, &stop);
    if let Err(error) = outcome {
        assert!(error.to_string().contains(".pcap"), "no file in: {error}");
    }
    let totals = stats.snapshot();
    let left = [totals.flows, totals.flow_memory, totals.reorder_memory];
    assert_eq!(left, [0; 3], "flows, or their memory, outlive the run");
    totals
}
