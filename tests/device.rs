//! `--backend device`, on the simulated core and on files that are no core.

pub mod common;

use std::fs;
use std::process::{Command, Stdio};

use common::piped::Piped;
use common::traffic::{From, Traffic};
use common::{Ended, Sandbox};
use serde_json::Value;

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/pcaps/sample.pcap");
/// The driver's own tests use the same, so that it is built once.
const SMALL: &str = "sim:depth=480,id_bits=11,queues=1,ways=2,flows=4,buffer_bytes=1024,events=64";
/// Identity, version and geometry.
const PROBED: [u32; 9] = [0x4D41_4352, 1, 4096, 16, 1, 4, 8, 16_384, 1024];

/// With the cache of built cores that all tests share.
fn command(sandbox: &Sandbox, arguments: &str) -> Command {
    let mut command = sandbox.command(arguments);
    command.env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"));
    command
}

struct Inspected {
    ended: Ended,
    alerts: Vec<String>,
    stats: Value,
}

impl Inspected {
    fn of(sandbox: &Sandbox, arguments: &str) -> Self {
        let arguments = format!("{arguments} --no-cache --stats-json stats.json");
        let ended = Ended::of(&mut command(sandbox, &arguments)).exits(0);
        let mut alerts: Vec<_> = ended.stdout.lines().map(String::from).collect();
        alerts.sort();
        let stats = sandbox.json("stats.json");
        Self {
            ended,
            alerts,
            stats,
        }
    }

    /// On the device, having checked that its alerts are `model`'s. Also returns `model`'s lookups.
    fn beside_model(sandbox: &Sandbox, arguments: &str, device: &str) -> (Self, u64) {
        let model = Self::of(sandbox, &format!("{arguments} --backend model"));
        let run = Self::of(
            sandbox,
            &format!("{arguments} --backend device --device {device}"),
        );
        assert!(!model.alerts.is_empty());
        assert_eq!(run.alerts, model.alerts);
        (
            run,
            model.stats["regcam_tcam_stride_count"].as_u64().unwrap(),
        )
    }

    fn count(&self, name: &str) -> u64 {
        let total = &self.stats[format!("regcam_device_{name}_total")];
        total.as_u64().unwrap()
    }

    fn faults(&self, reason: &str) -> u64 {
        let series = format!("regcam_device_faults_total{{reason=\"{reason}\"}}");
        self.stats[series].as_u64().unwrap()
    }
}

/// A file that answers a probe with these words, and never anything else.
fn window(sandbox: &Sandbox, words: &[u32]) {
    let mut bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    bytes.resize(1 << 20, 0);
    sandbox.write("window", bytes);
}

#[test]
fn the_starter_rules_give_the_models_alerts_and_lookups() {
    let sandbox = Sandbox::default();
    for workers in [1, 2] {
        let arguments = format!("-r {SAMPLE} --workers {workers}");
        let (run, lookups) = Inspected::beside_model(&sandbox, &arguments, "sim");
        assert_eq!(run.count("lookups"), lookups);
        assert_eq!(
            run.count("bytes"),
            run.stats["regcam_inspected_bytes_total"]
        );
        assert_eq!((run.count("fallback_bytes"), run.count("faults")), (0, 0));
        run.ended
            .says("device backend")
            .says("rows of a simulated core hold");
    }
}

#[test]
fn eight_flows_of_a_capture_share_round_trips_and_keep_the_core_busy() {
    let sandbox = Sandbox::default();
    let (mut traffic, rng) = (Traffic::to(80), &mut fastrand::Rng::with_seed(1));
    let mut flows = [(); 8].map(|()| (traffic.open().ports, traffic.next));
    for round in 0..64 {
        for flow in &mut flows {
            (traffic.ports, traffic.next) = *flow;
            let mut payload: Vec<u8> = (0..1456).map(|_| rng.alphanumeric() as u8).collect();
            // Each packet ends inside a match, so the next one's walk has to begin in that state.
            payload.splice(..0, *b"ack");
            payload.extend(if round % 2 == 0 { &b"att"[..] } else { b"b" });
            traffic.send(From::Client, &payload, 1500);
            flow.1 = traffic.next;
        }
    }
    sandbox.write("flows.pcap", &traffic.capture.bytes);
    let arguments = "-r flows.pcap --rules my.re --workers 1";
    let (run, lookups) = Inspected::beside_model(&sandbox, arguments, "sim");
    assert_eq!(run.count("lookups"), lookups);
    assert!(run.count("round_trips") < 20, "{}", run.stats);
    assert!(
        lookups as f64 >= 0.9 * run.count("busy_cycles") as f64,
        "{}",
        run.stats
    );
}

#[test]
fn signatures_run_on_the_core_too() {
    let sandbox = Sandbox::default();
    sandbox.write(
        "my.rules",
        "alert http any any -> any any (http.uri; content:\"/shell\"; sid:1;)\n\
         alert tcp any any -> any any (content:\"secret\"; sid:2;)\n",
    );
    let request = b"GET /shell?attack HTTP/1.1\r\nHost: a\r\n\r\n";
    let response = b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nsecret";
    sandbox.write(
        "http.pcap",
        Traffic::exchange(80, &[request, response]).capture.bytes,
    );
    for device in ["sim", SMALL] {
        let arguments = "-r http.pcap --rules my.rules --rules my.re";
        let (run, _) = Inspected::beside_model(&sandbox, arguments, device);
        assert_eq!((run.alerts.len(), run.count("fallback_bytes")), (3, 0));
        assert!(run.count("lookups") > 0);
    }
}

#[test]
fn a_small_core_is_filled_and_the_start_up_line_names_what_it_cannot_hold() {
    let sandbox = Sandbox::default();
    let (run, _) = Inspected::beside_model(&sandbox, &format!("-r {SAMPLE}"), SMALL);
    assert!(run.count("bytes") > 0 && run.count("fallback_bytes") > 0);
    run.ended.says("of 480 rows").says("; in software: ");

    sandbox.write("text", "an attack");
    let arguments = format!("scan --rules my.re text --no-cache --device {SMALL}");
    let scan = Ended::of(&mut command(&sandbox, &arguments)).exits(0);
    assert_eq!(scan.stdout, "text\t9001\t9\n");
    scan.says("1 of 1 bank")
        .says("9 bytes walked, 0 in software");
}

#[test]
fn reloads_take_turns_in_the_two_table_banks() {
    let sandbox = Sandbox::default();
    let arguments = "--rules my.re --workers 2 --no-cache --device sim";
    let rules = |lap| format!("#: sid=1 msg=Lap {lap}\n/attack{lap}/\n#: sid=2\n/^go/\n");
    sandbox.write("my.re", rules(0));
    let mut sensor = Piped::start(command(&sandbox, arguments));
    let mut left_open = None;
    for lap in 0..4 {
        let traffic = sensor.traffic.open().send(From::Client, b"go att", 99);
        let spanning = traffic.bookmark();
        let idle = traffic.open().send(From::Client, b"at", 99).bookmark();
        sandbox.write("my.re", rules(lap + 1));
        sensor.reload();
        let (traffic, end) = (&mut sensor.traffic, format!("ack{lap}"));
        traffic
            .resume(spanning)
            .send(From::Client, end.as_bytes(), 99);
        // This one has had to leave its rules, whose bank was needed.
        if let Some(earlier) = left_open.replace(idle) {
            let text = format!("attack{lap}");
            traffic
                .resume(earlier)
                .send(From::Client, text.as_bytes(), 99);
        }
        traffic.resume(idle);
    }
    sensor.catch_up();
    assert_eq!(sensor.metric("regcam_old_rule_sets"), 1);
    assert_eq!(sensor.metric("regcam_device_fallback_bytes_total"), 0);
    let walked = sensor.metric("regcam_device_bytes_total");
    assert_eq!(walked, sensor.traffic.payload_bytes as u64);
    let alerts = sensor.finish();
    let count = |text: &str| {
        let messages = alerts.iter().map(|it| &it["alert"]["signature"]);
        messages.filter(|it| *it == text).count()
    };
    assert_eq!(
        ["Lap 0", "Lap 1", "Lap 2", "Lap 3"].map(count),
        [1, 2, 2, 2]
    );
    assert_eq!(alerts.len(), 7 + 4);
}

#[test]
fn a_full_event_queue_shows_in_the_metrics() {
    let sandbox = Sandbox::default();
    sandbox.write("my.re", "/zzz/");
    sandbox.write(
        "z.pcap",
        Traffic::exchange(80, &[&[b'z'; 500]]).capture.bytes,
    );
    let arguments = "-r z.pcap --rules my.re --every-match";
    let (run, _) = Inspected::beside_model(&sandbox, arguments, SMALL);
    assert_eq!(
        (run.faults("event_queue_full"), run.count("fallback_bytes")),
        (1, 500)
    );
    run.ended.says("event queue was full 1 time");
}

#[test]
fn software_stands_in_for_a_core_that_never_answers() {
    let sandbox = Sandbox::default();
    window(&sandbox, &PROBED);
    let device = "window --device-timeout 10ms";
    let (run, _) = Inspected::beside_model(&sandbox, &format!("-r {SAMPLE}"), device);
    assert!(run.faults("timeout") > 0);
    assert_eq!(run.count("bytes"), 0);
    assert_eq!(
        run.count("fallback_bytes"),
        run.stats["regcam_inspected_bytes_total"]
    );
    run.ended.says("warning: the device did not answer in time");
}

#[test]
fn what_is_not_our_core_is_refused_by_name_and_left_untouched() {
    let sandbox = Sandbox::default();
    let scan = |device: &str| {
        sandbox
            .run(&format!("scan my.re --device {device}"))
            .exits(1)
    };
    for (word, value, text) in [
        (
            0,
            u32::from_le_bytes(*b"GPIO"),
            "wrong identity: it answers 0x4f495047 (\"GPIO\")",
        ),
        (1, 2, "wrong version: the core has interface version 2"),
        (5, 3, "wrong geometry: ways is 3"),
    ] {
        let mut words = PROBED;
        words[word] = value;
        window(&sandbox, &words);
        let before = fs::read(sandbox.path("window")).unwrap();
        scan("window").says("the device window").says(text);
        assert!(fs::read(sandbox.path("window")).unwrap() == before);
    }
    scan("my.re").says("a RegCAM core's window has 1048576");
    scan("absent")
        .says("the device absent")
        .says("No such file");
}

#[test]
fn wrong_usage_exits_2() {
    let sandbox = Sandbox::default();
    for (arguments, text) in [
        ("--backend device", "needs --device"),
        ("--backend model --device sim", "only with --backend device"),
        ("--device sim:depth=100", "a multiple of 32"),
        ("--device-timeout 1s", "--device"),
    ] {
        sandbox
            .run(&format!("scan my.re {arguments}"))
            .exits(2)
            .says(text);
    }
}

#[test]
fn a_core_is_built_once_and_then_needs_no_verilator() {
    let sandbox = Sandbox::default();
    sandbox.write("text", "an attack");
    let scan = || sandbox.command(&format!("scan --rules my.re text --device {SMALL}"));
    let without_tools = || Ended::of(scan().env("PATH", sandbox.path("nothing")));
    without_tools().exits(1).says("verilator was not found");

    let start = |_| scan().stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let starts = [(); 3]
        .map(start)
        .map(|it| it.unwrap().wait_with_output().unwrap());
    assert!(starts.iter().all(|it| it.stdout == b"text\t9001\t9\n"));
    let builds = |stderr: &[u8]| String::from_utf8_lossy(stderr).contains("building");
    assert_eq!(starts.iter().filter(|it| builds(&it.stderr)).count(), 1);
    without_tools().exits(0);

    for file in fs::read_dir(sandbox.path(".cache/regcam-ids/cores")).unwrap() {
        let path = file.unwrap().path();
        if path.extension().is_some_and(|it| it == "so") {
            fs::write(&path, &fs::read(&path).unwrap()[..5000]).unwrap();
        }
    }
    without_tools().exits(1).says("verilator was not found");
}

/// A root that is to be unrolled needs a default entry that loops, which can cost entries.
#[test]
fn rules_of_just_about_the_cores_size_are_never_refused() {
    let sandbox = Sandbox::default();
    sandbox.write("text", "bq");
    let mut outcomes = std::collections::BTreeSet::new();
    for length in 470..480 {
        let literal = &"bcdefghijk".repeat(48)[..length];
        sandbox.write("my.re", format!("/[^a]q/\n/^{literal}/\n"));
        let flags = "--single-dfa --consolidate 1 --no-cache";
        let arguments = format!("scan --rules my.re text {flags} --device {SMALL}");
        let scan = Ended::of(&mut command(&sandbox, &arguments)).exits(0);
        assert_eq!(scan.stdout, "text\t1\t2\n");
        outcomes.insert(scan.stderr.contains("in software: head"));
    }
    assert_eq!(outcomes.len(), 2, "some are to fit, and some not");
}
