//! Snort and Suricata rules: what loads must compile, be saved and read back, and run.
//!
//! The parts are a rule file, text for the traffic, and then a suricata.yaml, a threshold.config
//! and a classification.config. An empty part is a file that is not given.

use super::sensing::{self, load, sense, shelf};
use super::traffic::Capture;
use super::{file_with, parts};
use crate::detect::{Bundle, Compiled};
use crate::rules::Configuration;

/// Returns the number of alerts.
pub fn run(input: &[u8]) -> u64 {
    let mut parts = parts(input);
    let mut next = || parts.next().unwrap_or_default();
    let (rules, text) = (next(), next());
    let files = [next(), next(), next()].map(|it| (!it.is_empty()).then(|| file_with("", it)));
    let [vars_from, thresholds, classification] =
        (files.each_ref()).map(|file| Some(file.as_ref()?.path().to_owned()));
    let configuration = Configuration {
        vars_from,
        thresholds,
        classification,
        ..Configuration::default()
    };
    let loaded = load(".rules", rules, &configuration);
    let Some(loaded) = loaded.filter(|it| !it.signatures.list.is_empty()) else {
        return 0;
    };
    let built = Bundle {
        detection: Compiled::new(loaded.signatures).expect("what loads compiles"),
        ..Bundle::default()
    };
    let bundle = Bundle::from_bytes(&built.to_bytes()).expect("what compiles is valid");
    assert_eq!(bundle.costs().len(), bundle.rules());
    let shelf = shelf(bundle, Default::default(), Default::default());
    sense(&shelf, &sensing::settings(), &Capture::around(text).bytes).all_alerts()
}
