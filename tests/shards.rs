//! `--shard`: the parts add up to the whole.

pub mod common;

use common::Sandbox;
use common::capture::Capture;
use common::network::{carry, datagram, segment};
use serde_json::Value;

const FLOWS: u16 = 600;
const ETHERNET_LEN: usize = 14;

/// Flows that take turns, with each packet carried in a way of its own, and some that are lost.
fn mixed_traffic() -> Capture {
    let (mut rng, mut capture, mut id) = (fastrand::Rng::with_seed(8), Capture::default(), 0);
    for step in 0..4 {
        for port in 20_000..20_000 + FLOWS {
            let frame = match step {
                0 => segment(port, true, 1, "a long way to the att"),
                1 => segment(port, false, 1, "attack, and bye"),
                2 => datagram(port, "a datagram with an attack in it"),
                _ => segment(port, true, 22 + u32::from(port % 10 == 0), "ack, and on"),
            };
            id += 10;
            let mut frames = carry(&frame[ETHERNET_LEN..], rng.u32(..), id);
            if step == 2 && frames.len() > 1 && rng.u8(..8) == 0 {
                frames.pop();
            }
            rng.shuffle(&mut frames);
            for frame in frames {
                capture.frame(&frame);
            }
        }
    }
    capture
}

fn run(sandbox: &Sandbox, flags: &str) -> (Vec<String>, Value) {
    let arguments = format!("-r in.pcap --rules my.re --stats-json stats.json {flags}");
    let alerts = sandbox.run(&arguments).exits(0).stdout;
    let alerts = alerts.lines().map(String::from).collect();
    (alerts, sandbox.json("stats.json"))
}

#[test]
fn three_fair_shards_give_a_single_runs_alerts_and_counts() {
    let sandbox = Sandbox::default();
    sandbox.write("in.pcap", mixed_traffic().bytes);
    let (mut expected, whole) = run(&sandbox, "--workers 1");
    assert!(expected.len() > 3 * usize::from(FLOWS));
    for reason in ["hole", "fragment_timeout"] {
        let series = format!("regcam_uninspected_bytes_total{{reason=\"{reason}\"}}");
        assert!(whole[series].as_u64().unwrap() > 0);
    }

    let shards = [1, 2, 3].map(|k| run(&sandbox, &format!("--shard {k}/3 --workers {k}")));
    let mut found: Vec<_> = shards.iter().flat_map(|it| it.0.clone()).collect();
    found.sort();
    expected.sort();
    assert_eq!(found, expected);

    let additive = ["payload_bytes", "inspected_bytes", "flows_opened", "alerts"];
    for (series, total) in whole.as_object().unwrap() {
        if additive.iter().any(|name| series.contains(name)) {
            let parts = shards.iter().map(|it| it.1[series].as_u64().unwrap());
            assert_eq!(*total, parts.sum::<u64>(), "{series}");
        }
    }
    for (_, stats) in &shards {
        let flows = stats["regcam_flows_opened_total"].as_u64().unwrap();
        assert!(flows.abs_diff(u64::from(FLOWS) / 3) < 40, "{flows}");
        assert_eq!(stats["regcam_packets_total"], whole["regcam_packets_total"]);
    }
}

/// Sensors of different releases may share one link, so these must never change.
#[test]
fn flows_keep_their_shards() {
    let (sandbox, mut capture) = (Sandbox::default(), Capture::default());
    for port in 1..=12 {
        capture.frame(&segment(port, port % 2 == 0, 1, "attack"));
    }
    for port in 13..=18 {
        let mut frame = Vec::new();
        let ip = etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]).ipv6([1; 16], [2; 16], 64);
        ip.udp(port, 9000).write(&mut frame, b"attack").unwrap();
        capture.frame(&frame);
    }
    sandbox.write("in.pcap", capture.bytes);
    let client_port = |line: &String| {
        let alert: Value = serde_json::from_str(line).unwrap();
        let ports = ["src_port", "dest_port"].map(|end| alert[end].as_u64().unwrap());
        ports[0].min(ports[1])
    };
    let owned = [1, 2, 3].map(|k| {
        let (alerts, _) = run(&sandbox, &format!("--shard {k}/3 --workers 1"));
        Vec::from_iter(alerts.iter().map(client_port))
    });
    let expected: [&[u64]; 3] = [
        &[1, 3, 5, 12, 18],
        &[7, 8, 13, 14, 15],
        &[2, 4, 6, 9, 10, 11, 16, 17],
    ];
    assert_eq!(owned, expected);
}
