//! Images that users have stored open in every later release.
//!
//! `images/v1.image` was made by `compile --rules v1.re --rules v1.rules -o v1.image`. It is never
//! made again: a change of format takes a new version, a new fixture, and a way to read this one.

pub mod common;

use common::Sandbox;
use common::traffic::Traffic;

const VERSION_1: &[u8] = include_bytes!("images/v1.image");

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

#[test]
fn version_1_runs_every_kind_of_rule_on_every_engine() {
    let sandbox = sandbox();
    sandbox.write("v1.image", VERSION_1);
    for backend in ["auto", "scalar", "model"] {
        let ended = sandbox
            .run(&format!("-r in.pcap --rules v1.image --backend {backend}"))
            .exits(0);
        let row = |alert: &serde_json::Value| {
            (
                alert["alert"]["signature_id"].as_u64().unwrap(),
                alert["regcam"]["end"].as_u64(),
            )
        };
        let mut fired: Vec<_> = ended.json_lines().iter().map(row).collect();
        fired.sort();
        let ends = [10, 8, 42, 93, 399, 422, 436, 47, 443].map(Some);
        let wanted: Vec<_> = (2..).zip(ends).chain([(101, None), (102, None)]).collect();
        assert_eq!(fired, wanted, "{backend}");
    }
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
