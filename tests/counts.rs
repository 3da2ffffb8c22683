//! The binary against what tshark finds in a collection of public captures.
//!
//! The collection is not ours to publish. `REGCAM_SHARED` names the folder that holds it, by default
//! `../shared`; run with `cargo test --test counts -- --ignored`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use serde_json::Value;

#[derive(Debug, PartialEq, Eq)]
struct Counts {
    packets: u64,
    /// Distinct pairs of source and destination port with TCP payload.
    port_pairs: usize,
}

fn expected_counts(data: &Path) -> BTreeMap<PathBuf, Counts> {
    let path = data.join("counts.tsv");
    let table = fs::read_to_string(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    let row = |line: &str| {
        let [file, packets, port_pairs] = line.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{path:?}: bad row {line:?}");
        };
        let counts = Counts {
            packets: packets.parse().unwrap(),
            port_pairs: port_pairs.parse().unwrap(),
        };
        (data.join(file), counts)
    };
    table.lines().skip(1).map(row).collect()
}

/// Runs a rule that fires on every stream with a byte in it.
fn found_counts(capture: &Path) -> Result<Counts, String> {
    let scratch = tempfile::tempdir().unwrap();
    let (rules, stats) = (scratch.path().join("any.re"), scratch.path().join("stats"));
    fs::write(&rules, "/./s\n").unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_regcam-ids"));
    command.args(["--format", "eve"]).arg("--read").arg(capture);
    command.arg("--no-cache").arg("--rules").arg(rules);
    command.arg("--stats-json").arg(&stats);
    let output = command.output().unwrap();
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    let port_pairs: BTreeSet<_> = serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter::<Value>()
        .map(Result::unwrap)
        .filter(|alert| alert["proto"] == "TCP")
        .map(|alert| ["src_port", "dest_port"].map(|port| alert[port].as_u64().unwrap()))
        .collect();
    let stats: Value = serde_json::from_slice(&fs::read(stats).unwrap()).unwrap();
    Ok(Counts {
        packets: stats["regcam_packets_total"].as_u64().unwrap(),
        port_pairs: port_pairs.len(),
    })
}

#[test]
#[ignore = "needs the collection of captures"]
fn every_capture_agrees_with_tshark() {
    let shared = env::var_os("REGCAM_SHARED").unwrap_or("../shared".into());
    let data = Path::new(&shared).join("data");
    let expected = expected_counts(&data);
    let captures: BTreeSet<_> = ["captures", "formats"]
        .iter()
        .flat_map(|folder| fs::read_dir(data.join(folder)).unwrap())
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!captures.is_empty());
    assert_eq!(captures, expected.keys().cloned().collect());
    let differences: Vec<_> = expected
        .iter()
        .filter_map(|(capture, expected)| match found_counts(capture) {
            Ok(found) if found == *expected => None,
            found => Some(format!(
                "{capture:?}: {found:?}, but tshark has {expected:?}"
            )),
        })
        .collect();
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
