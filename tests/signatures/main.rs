//! Snort and Suricata rules, from their text to their alerts.

#[path = "../common/mod.rs"]
pub mod common;

mod alerts;
mod endings;
mod flagging;
mod limits;
mod payload;
mod state;
mod streams;
mod transactions;

use serde_json::Value;

use common::Sandbox;
use common::traffic::Traffic;

/// A rule's options, or a protocol and `|` before them, or a whole header and `|` before them.
fn rule(text: &str, sid: usize) -> String {
    let (header, options) = text.split_once(" | ").unwrap_or(("ip", text));
    match header.contains(' ') {
        true => format!("{header} ({options} sid:{sid};)\n"),
        false => format!("alert {header} any any -> any any ({options} sid:{sid};)\n"),
    }
}

/// The alerts and the closing metrics. The rules' sids count from 1.
#[track_caller]
fn run(traffic: &Traffic, rules: &[&str], flags: &str) -> (Vec<Value>, Value) {
    let sandbox = Sandbox::default();
    let rules = rules.iter().zip(1..).map(|(text, sid)| rule(text, sid));
    sandbox.write("my.rules", rules.collect::<String>());
    sandbox.write("in.pcap", &traffic.capture.bytes);
    let command = "-r in.pcap --rules my.rules --strict --no-cache --stats-json stats.json";
    let ended = sandbox.run(&format!("{command} {flags}")).exits(0);
    (ended.json_lines(), sandbox.json("stats.json"))
}

/// Asserts how often each rule alerts, and returns the metrics.
#[track_caller]
fn expect_with(traffic: &Traffic, flags: &str, cases: &[(usize, &str)]) -> Value {
    let rules: Vec<_> = cases.iter().map(|case| case.1).collect();
    let (alerts, metrics) = run(traffic, &rules, flags);
    let wrong = cases.iter().zip(1..).filter_map(|(&(wanted, rule), sid)| {
        let found = alerts
            .iter()
            .filter(|alert| alert["alert"]["signature_id"] == sid)
            .count();
        (found != wanted).then(|| format!("{found} alerts, not {wanted}, for {rule}\n"))
    });
    let wrong: String = wrong.collect();
    assert!(wrong.is_empty(), "{wrong}");
    metrics
}

#[track_caller]
fn expect(traffic: &Traffic, cases: &[(usize, &str)]) {
    expect_with(traffic, "", cases);
}

fn datagram(payload: &[u8]) -> Traffic {
    let mut traffic = Traffic::to(7777);
    traffic.datagram(common::traffic::From::Client, payload);
    traffic
}
