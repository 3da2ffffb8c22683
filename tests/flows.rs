//! Streams, timeouts and limits, through the real binary on captures made here.

pub mod common;

use std::collections::BTreeSet;

use common::Sandbox;
use common::capture::Capture;
use etherparse::PacketBuilder;
use fastrand::Rng;
use serde_json::Value;

const SECOND: u64 = 1_000_000;

/// Traffic between ports of a client and port 80 of a server.
#[derive(Default)]
struct Link {
    capture: Capture,
    /// Microseconds since the epoch.
    time: u64,
}

impl Link {
    /// `flags` are among `SFR`.
    fn segment(&mut self, ports: [u16; 2], seq: u32, flags: &str, payload: &str) -> &mut Self {
        let mut tcp = ip(ports).tcp(ports[0], ports[1], seq, 65_535);
        for flag in flags.chars() {
            tcp = match flag {
                'S' => tcp.syn(),
                'F' => tcp.fin(),
                _ => tcp.rst(),
            };
        }
        let mut frame = Vec::new();
        tcp.write(&mut frame, payload.as_bytes()).unwrap();
        self.frame(&frame)
    }

    fn data(&mut self, port: u16, seq: u32, payload: &str) -> &mut Self {
        self.segment([port, 80], seq, "", payload)
    }

    fn datagram(&mut self, ports: [u16; 2], payload: &str) -> &mut Self {
        let mut frame = Vec::new();
        ip(ports)
            .udp(ports[0], ports[1])
            .write(&mut frame, payload.as_bytes())
            .unwrap();
        self.frame(&frame)
    }

    fn frame(&mut self, frame: &[u8]) -> &mut Self {
        self.time += 10;
        let record = self.capture.bytes.len();
        let stamp =
            [self.time / SECOND, self.time % SECOND].map(|part| (part as u32).to_le_bytes());
        self.capture.frame(frame).bytes[record..][..8].copy_from_slice(&stamp.concat());
        self
    }

    fn at(&mut self, seconds: u64) -> &mut Self {
        self.time = seconds * SECOND;
        self
    }

    fn inspect(&self, flags: &str) -> Outcome {
        let sandbox = Sandbox::default();
        sandbox.write("link.pcap", &self.capture.bytes);
        let arguments = format!("-r link.pcap --rules my.re --stats-json stats.json {flags}");
        let mut alerts = sandbox.run(&arguments).exits(0).json_lines();
        alerts.sort_by_cached_key(Value::to_string);
        let outcome = Outcome {
            alerts,
            stats: sandbox.json("stats.json"),
        };
        let [payload, inspected, uninspected] = ["payload", "inspected", "uninspected"]
            .map(|name| outcome.total(&format!("{name}_bytes")));
        assert_eq!(payload, inspected + uninspected);
        assert_eq!(outcome.total("alerts"), outcome.alerts.len() as u64);
        outcome
    }
}

fn ip(ports: [u16; 2]) -> etherparse::PacketBuilderStep<etherparse::IpHeaders> {
    let [source, destination] = ports.map(|port| [192, 0, 2, 1 + u8::from(port == 80)]);
    PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(source, destination, 64)
}

/// The sids of `/attack/` and `/bye$/`.
const ATTACK: u64 = 9001;
const BYE: u64 = 3;

struct Outcome {
    alerts: Vec<Value>,
    stats: Value,
}

impl Outcome {
    /// Source port, sid and end offset, sorted.
    fn matches(&self) -> Vec<[u64; 3]> {
        let fields = ["/src_port", "/alert/signature_id", "/regcam/end"];
        let read =
            |alert: &Value| fields.map(|field| alert.pointer(field).unwrap().as_u64().unwrap());
        let mut matches: Vec<_> = self.alerts.iter().map(read).collect();
        matches.sort();
        matches
    }

    fn total(&self, name: &str) -> u64 {
        self.stats[format!("regcam_{name}_total")].as_u64().unwrap()
    }

    fn uninspected(&self, reason: &str) -> u64 {
        let name = format!("regcam_uninspected_bytes_total{{reason=\"{reason}\"}}");
        self.stats[name].as_u64().unwrap()
    }
}

#[test]
fn disturbed_streams_match_as_their_text_does() {
    let mut random = Rng::with_seed(1);
    let (mut link, mut flows, mut expected) = (Link::default(), Vec::new(), Vec::new());
    for port in 1000..1300 {
        let words = ["att", "ack", "bye", " ", "attac", "k"];
        let text: String = (0..30).map(|_| *random.choice(&words).unwrap()).collect();
        let attack = text.find("attack").map(|at| (ATTACK, at + 6));
        let bye = text.ends_with("bye").then_some((BYE, text.len()));
        expected.extend(
            bye.into_iter()
                .chain(attack)
                .map(|(sid, end)| [port.into(), sid, end as u64]),
        );

        let first = random.u32(..200).wrapping_neg();
        link.segment([port, 80], first.wrapping_sub(1), "S", "");
        let mut at = 0;
        while at < text.len() {
            let end = text.len().min(at + random.usize(1..9));
            let from = at.saturating_sub(random.usize(..3));
            let flags = if end == text.len() { "F" } else { "" };
            let seq = first.wrapping_add(from as u32);
            flows.push((port, seq, flags, text[from..end].to_owned()));
            if random.u8(..10) == 0 {
                flows.push((port, seq, "R", String::new()));
            }
            at = end;
        }
    }
    random.shuffle(&mut flows);
    for (port, seq, flags, payload) in flows {
        link.segment([port, 80], seq, flags, &payload);
    }
    for workers in [1, 2, 3] {
        let outcome = link.inspect(&format!("--workers {workers}"));
        assert_eq!(outcome.matches(), expected);
        assert_eq!(outcome.total("uninspected_bytes"), 0);
    }
}

#[test]
fn workers_agree_through_losses_timeouts_and_clock_jumps() {
    let mut random = Rng::with_seed(2);
    let (mut link, mut next) = (Link::default(), [[0; 2]; 200]);
    for _ in 0..30_000 {
        match random.u32(..1000) {
            0 => link.time = random.u64(..1_000_000 * SECOND),
            _ => link.time += random.u64(..1000),
        }
        let (flow, side) = (random.usize(..200), random.usize(..2));
        let mut ports = [1000 + flow as u16, 80];
        ports.rotate_left(side);
        let word = *random.choice(&["att", "ack", "bye"]).unwrap();
        let seq = next[flow][side];
        next[flow][side] += 3;
        match random.u8(..30) {
            0 => link.datagram(ports, word),
            1 => link.segment(ports, seq, "F", word),
            2 => link.segment(ports, seq, "R", word),
            3 => link.segment(ports, random.u32(..), "S", word),
            _ => link.segment(ports, seq, "", word),
        };
    }
    let timeouts = "--flow-timeout 400ms --closed-timeout 100ms --hole-timeout 200ms";
    let [one, others @ ..] =
        [1, 2, 5].map(|workers| link.inspect(&format!("{timeouts} --workers {workers}")));
    assert!(one.alerts.len() > 1000 && one.total("flows_timed_out") > 100);
    for other in others {
        assert!(one.alerts == other.alerts);
        for name in [
            "packets",
            "inspected_bytes",
            "holes",
            "flows_opened",
            "flows_timed_out",
        ] {
            assert_eq!(one.total(name), other.total(name), "{name}");
        }
    }
}

#[test]
fn no_match_crosses_a_hole_and_offsets_count_it() {
    let mut link = Link::default();
    link.data(1000, 100, "att")
        .data(1000, 110, "ack attack")
        .data(1000, 96, "late");
    let outcome = link.inspect("");
    assert_eq!(outcome.matches(), [[1000, ATTACK, 20]]);
    assert_eq!(
        ["hole", "before_start"].map(|reason| outcome.uninspected(reason)),
        [7, 4]
    );
}

#[test]
fn a_cut_payload_does_not_end_where_the_capture_does() {
    let mut link = Link::default();
    link.capture.snap_length = 42 + 10;
    link.datagram([1000, 80], "attack bye bye!");
    link.capture.snap_length = 54 + 3;
    link.segment([1001, 80], 0, "F", "bye!");
    let outcome = link.inspect("");
    assert_eq!(outcome.matches(), [[1000, ATTACK, 6]]);
    assert_eq!(outcome.uninspected("snap_length"), 6);
}

#[test]
fn each_datagram_is_a_stream_and_both_directions_share_an_id() {
    let mut link = Link::default();
    link.datagram([1000, 80], "att")
        .datagram([1000, 80], "ack bye");
    link.datagram([80, 1000], "attack")
        .datagram([1000, 80], "bye");
    let outcome = link.inspect("--workers 2");
    assert_eq!(
        outcome.matches(),
        [[80, ATTACK, 6], [1000, BYE, 3], [1000, BYE, 7]]
    );
    let ids: BTreeSet<_> = outcome
        .alerts
        .iter()
        .map(|alert| alert["flow_id"].as_u64().unwrap())
        .collect();
    assert_eq!(ids.len(), 1);
}

#[test]
fn a_clock_that_jumps_loses_no_match() {
    let mut link = Link::default();
    link.at(1_000_000).data(1000, 0, "at");
    link.at(2_000_000_000).datagram([2000, 80], "x");
    link.at(1_000_001)
        .data(1000, 2, "t")
        .at(5)
        .data(1000, 3, "a")
        .at(3_000_000)
        .data(1000, 4, "ck");
    assert_eq!(link.inspect("").matches(), [[1000, ATTACK, 6]]);
}

#[test]
fn a_timeout_ends_the_stream() {
    let mut link = Link::default();
    link.data(1000, 0, "bye").data(1001, 0, "att");
    for second in 1..10 {
        link.at(second).datagram([2000, 80], "x");
    }
    link.data(1000, 3, "!").data(1001, 3, "ack");
    assert_eq!(link.inspect("").matches(), [[1001, ATTACK, 6]]);
    assert_eq!(
        link.inspect("--flow-timeout 5s").matches(),
        [[1000, BYE, 3]]
    );
}

#[test]
fn a_syn_flood_does_not_evict_an_open_flow() {
    let mut link = Link::default();
    link.data(1000, 0, "att");
    for port in 2000..12_000 {
        link.segment([port, 80], 0, "S", "");
    }
    link.data(1000, 3, "ack");
    for (limit, counter) in [
        ("--max-flows 100", "flow_limit_evictions"),
        ("--flow-memory 32K", "flow_memory_evictions"),
    ] {
        let outcome = link.inspect(&format!("{limit} --workers 2"));
        assert_eq!(outcome.matches(), [[1000, ATTACK, 6]]);
        assert!(outcome.total(counter) > 9000);
    }
}
