//! Images that users have stored open in every later release.
//!
//! `images/vN.image` was made by `compile --rules vN.re --rules v1.rules -o vN.image`, but version 4
//! from `v4.rules` alone. None is ever made again: a change of format takes a new version, a new
//! fixture, and a way to read these.

pub mod common;

use common::Sandbox;
use common::traffic::Traffic;

const VERSION_1: &[u8] = include_bytes!("images/v1.image");
const VERSION_2: &[u8] = include_bytes!("images/v2.image");
const VERSION_3: &[u8] = include_bytes!("images/v3.image");
const VERSION_4: &[u8] = include_bytes!("images/v4.image");

fn sandbox() -> Sandbox {
    let request = format!(
        "GET /plain HTTP/1.1\r\nHost: an.evil.example\r\nX:\tcount{}x list{}; keyba{}c pair12 pair33\r\n\r\nbye",
        "-".repeat(40),
        "ab,".repeat(100),
        "ab".repeat(8),
    );
    let sandbox = Sandbox::default();
    sandbox.write(
        "in.pcap",
        &Traffic::exchange(80, &[request.as_bytes()]).capture.bytes,
    );
    sandbox
}

/// Every engine fires the `.re` rules at these ends, and both signatures.
fn runs_everywhere(image: &[u8], ends: &[u64]) {
    let sandbox = sandbox();
    sandbox.write("old.image", image);
    for backend in ["auto", "scalar", "model"] {
        let ended = sandbox
            .run(&format!("-r in.pcap --rules old.image --backend {backend}"))
            .exits(0);
        let row = |alert: &serde_json::Value| {
            (
                alert["alert"]["signature_id"].as_u64().unwrap(),
                alert["regcam"]["end"].as_u64(),
            )
        };
        let mut fired: Vec<_> = ended.json_lines().iter().map(row).collect();
        fired.sort();
        let ends = ends.iter().copied().map(Some);
        let wanted: Vec<_> = (2..).zip(ends).chain([(101, None), (102, None)]).collect();
        assert_eq!(fired, wanted, "{backend}");
    }
}

fn circuit_rules(image: &[u8]) -> serde_json::Value {
    let sandbox = sandbox();
    sandbox.write("old.image", image);
    let report = sandbox.run("compile --rules old.image --json").exits(0);
    report.json_lines()[0]["circuit_rules"].clone()
}

#[test]
fn version_1_runs_every_kind_of_rule_on_every_engine() {
    runs_everywhere(VERSION_1, &[10, 8, 42, 93, 399, 422, 436, 47, 443]);
}

#[test]
fn version_2_runs_its_circuit_and_its_banks_alike() {
    runs_everywhere(VERSION_2, &[7, 94, 42, 399, 436, 443, 42]);
    assert_eq!(circuit_rules(VERSION_2), 5);
}

#[test]
fn version_3_finds_what_follows_its_rare_keys() {
    runs_everywhere(VERSION_3, &[42, 436, 443, 42]);
}

#[test]
fn version_4_flags_signatures_by_circuits_and_by_banks_alike() {
    runs_everywhere(VERSION_4, &[]);
    // Headers are scanned in both directions.
    assert_eq!(circuit_rules(VERSION_4), 5);
}

#[test]
fn a_later_version_is_refused_by_its_number() {
    let (sandbox, mut image) = (sandbox(), VERSION_1.to_vec());
    image[8] = 200;
    sandbox.write("later.image", image);
    sandbox
        .run("-r in.pcap --rules later.image")
        .exits(1)
        .says("later.image")
        .says("format version 200");
}
