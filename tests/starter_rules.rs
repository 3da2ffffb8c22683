//! The built-in rules on the sample captures, through the real binary.

use std::fs;
use std::process::Command;

use serde_json::Value;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The alerts as rows of `pcaps/sample.alerts.tsv`.
fn alerts(capture: &str) -> Vec<String> {
    let output = Command::new(env!("CARGO_BIN_EXE_regcam-ids"))
        .current_dir(ROOT)
        .args(["--read", capture, "--format", "eve", "--no-cache"])
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let row = |line: &str| {
        let event: Value = serde_json::from_str(line).unwrap();
        let fields = ["proto", "src_ip", "dest_ip"].map(|key| event[key].as_str().unwrap());
        format!("{}\t{}", event["alert"]["signature_id"], fields.join("\t"))
    };
    let mut rows: Vec<String> = str::from_utf8(&output.stdout)
        .unwrap()
        .lines()
        .map(row)
        .collect();
    rows.sort();
    rows
}

fn read(path: &str) -> String {
    fs::read_to_string(format!("{ROOT}/{path}")).unwrap()
}

#[test]
fn the_sample_raises_the_listed_alerts() {
    let listed = read("pcaps/sample.alerts.tsv");
    assert_eq!(
        alerts("pcaps/sample.pcap"),
        listed.lines().skip(1).collect::<Vec<_>>()
    );
}

#[test]
fn every_starter_rule_is_listed_once() {
    let (rules, listed) = (read("rules/snort.re"), read("pcaps/sample.alerts.tsv"));
    let headers = rules
        .lines()
        .filter_map(|line| line.strip_prefix("#: sid="));
    let sids: Vec<_> = headers.map(|rest| rest.split(' ').next()).collect();
    let fired: Vec<_> = listed
        .lines()
        .skip(1)
        .map(|row| row.split('\t').next())
        .collect();
    assert_eq!(sids, fired);
}

#[test]
fn benign_traffic_raises_none() {
    assert_eq!(alerts("pcaps/benign.pcap"), [""; 0]);
}
