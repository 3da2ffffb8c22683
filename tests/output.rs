//! What a run writes: alerts, metrics and the summary, also when it is cut short.

pub mod common;

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv6Addr, TcpListener, TcpStream};

use common::capture::Capture;
use common::{BINARY, Ended, Running, Sandbox, eventually, http, metric};
use etherparse::{PacketBuilder, VlanId};

/// A sandbox whose `a.pcap` holds one match, cut across two segments.
fn with_capture() -> Sandbox {
    let sandbox = Sandbox::default();
    let mut capture = Capture::default();
    sandbox.write("a.pcap", &capture.tcp(1, "an att").tcp(7, "ack!").bytes);
    sandbox
}

fn tagged_ipv6_echo() -> Vec<u8> {
    let octets = |address: &str| address.parse::<Ipv6Addr>().unwrap().octets();
    let client = octets("2001:470:1f17:13f:3e97:eff:fe73:4dec");
    let echo = PacketBuilder::ethernet2([2; 6], [4; 6])
        .single_vlan(VlanId::try_new(7).unwrap())
        .ipv6(client, octets("2604:a880:1:20::224:b001"), 64)
        .icmpv6_echo_request(1, 1);
    let mut frame = Vec::new();
    echo.write(&mut frame, b"attack").unwrap();
    Capture::default().frame(&frame).bytes.clone()
}

#[test]
fn fast_lines() {
    let sandbox = with_capture();
    sandbox.write("b.pcap", tagged_ipv6_echo());
    let ended = sandbox.run("-r a.pcap b.pcap --rules my.re --format fast --workers 1");
    let rule = "[**] [1000:9001:1] An \"attack\" [**] [Classification: (null)] [Priority: 1]";
    assert_eq!(
        ended.exits(0).stdout,
        format!(
            "11/14/2023-22:13:20.000002  {rule} {{TCP}} 128.232.110.120:34855 -> 66.35.250.204:80\n\
             11/14/2023-22:13:20.000001  {rule} {{IPv6-ICMP}} \
             2001:0470:1f17:013f:3e97:0eff:fe73:4dec:128 -> 2604:a880:0001:0020:0000:0000:0224:b001:0\n"
        )
    );
}

#[test]
fn eve_lines() {
    let sandbox = with_capture();
    sandbox.write("b.pcap", tagged_ipv6_echo());
    let rule = r#""alert":{"action":"allowed","gid":1000,"signature_id":9001,"rev":1,"signature":"An \"attack\"","category":"","severity":1}"#;
    let tcp = r#"{"timestamp":"2023-11-14T22:13:20.000002+0000","flow_id":ID,"event_type":"alert","src_ip":"128.232.110.120","src_port":34855,"dest_ip":"66.35.250.204","dest_port":80,"proto":"TCP","community_id":"1:LQU9qZlK+B5F3KDmev6m5PMibrg=",RULE,"regcam":{"end":9}}"#;
    let icmp = r#"{"timestamp":"2023-11-14T22:13:20.000001+0000","flow_id":ID,"event_type":"alert","vlan":[7],"src_ip":"2001:0470:1f17:013f:3e97:0eff:fe73:4dec","src_port":0,"dest_ip":"2604:a880:0001:0020:0000:0000:0224:b001","dest_port":0,"proto":"IPv6-ICMP","icmp_type":128,"icmp_code":0,"community_id":"1:jp+utRV3Ih5rfuIuZ9JlpnqCPt8=",RULE,"regcam":{"end":6}}"#;
    for (file, wanted) in [("a.pcap", tcp), ("b.pcap", icmp)] {
        let ended = sandbox.run(&format!("-r {file} --rules my.re")).exits(0);
        let id = ended.json()["flow_id"].as_u64().unwrap().to_string();
        let wanted = wanted.replace("ID", &id).replace("RULE", rule);
        assert_eq!(ended.stdout, wanted + "\n");
    }
}

#[test]
fn timestamps_are_in_the_local_zone() {
    let sandbox = with_capture();
    for (zone, wanted) in [
        ("NST3:30", "2023-11-14T18:43:20.000002-0330"),
        ("NPT-5:45", "2023-11-15T03:58:20.000002+0545"),
    ] {
        let ended = Ended::of(sandbox.command("-r a.pcap --rules my.re").env("TZ", zone));
        assert_eq!(ended.json()["timestamp"], wanted);
    }
}

#[test]
fn a_message_cannot_command_the_terminal() {
    let sandbox = with_capture();
    sandbox.write("my.re", "#: msg=a\x1b[2J\u{9b}\\b\n/attack/\n");
    for command in ["-r a.pcap --format fast", "-r a.pcap --format eve", "check"] {
        let ended = sandbox.run(&format!("{command} --rules my.re")).exits(0);
        assert!(ended.stdout.contains("[2J") && !ended.stdout.contains(['\x1b', '\u{9b}']));
    }
    let alert = sandbox.run("-r a.pcap --rules my.re").json();
    assert_eq!(alert["alert"]["signature"], "a\x1b[2J\u{9b}\\b");
}

#[test]
fn the_alert_file_is_appended_to() {
    let sandbox = with_capture();
    for _ in 0..2 {
        let ended = sandbox.run("-r a.pcap --rules my.re --alerts eve.json");
        assert_eq!(ended.exits(0).stdout, "");
    }
    assert_eq!(sandbox.read("eve.json").lines().count(), 2);
}

#[test]
fn a_file_that_fills_up_keeps_whole_lines() {
    let sandbox = Sandbox::default();
    let mut capture = Capture::default();
    (0..100).for_each(|_| _ = capture.udp("attack"));
    sandbox.write("a.pcap", capture.bytes);
    let script =
        "ulimit -f 4; exec \"$0\" -r a.pcap --rules my.re --alerts eve.json --stats-json -";
    let ended = Ended::of(sandbox.program("sh").args(["-c", script, BINARY]));
    let ended = ended.exits(1).says("cannot write to eve.json");
    let written = sandbox.read("eve.json").lines().count();
    // The run ends with the failure, perhaps before the last packet.
    let stats = ended.json();
    let raised = stats["regcam_alerts_total"].as_u64().unwrap() as usize;
    let lost = raised - written;
    ended.says(&format!("{raised}: {written} written, {lost} lost"));
    assert!(written > 0 && lost > 0 && stats["regcam_alerts_written_total"] == written);
    assert_eq!(stats["regcam_alerts_lost_total"], lost);
    assert!(sandbox.read("eve.json").ends_with("}}\n"));
}

#[test]
fn the_summary_and_the_stats_account_for_every_byte() {
    let sandbox = Sandbox::default();
    let mut capture = Capture::default();
    capture.tcp(1, "attack").tcp(107, "after a hole");
    capture.snap_length = 46;
    sandbox.write("a.pcap", &capture.udp("0123456789").bytes);
    let ended = sandbox.run("-r a.pcap --rules my.re --format none --stats-json -");
    let ended = ended
        .exits(0)
        .says("packets      3 ")
        .says("alerts       1");
    let ended = ended.says("uninspected  106 bytes").says("100  hole: ");
    let stats = ended.says("a snap length cut 1 packet short").json();
    for (name, value) in [
        ("packets_total", 3),
        ("capture_bytes_total", 60 + 66 + 46),
        ("payload_bytes_total", 128),
        ("inspected_bytes_total", 22),
        ("uninspected_bytes_total", 106),
        ("uninspected_bytes_total{reason=\"hole\"}", 100),
        ("uninspected_bytes_total{reason=\"snap_length\"}", 6),
        ("alerts_total", 1),
        ("rules", 2),
    ] {
        assert_eq!(stats[format!("regcam_{name}")], value, "{name}");
    }
    assert!(stats.as_object().unwrap().values().all(|v| v.is_number()));
}

#[test]
fn a_truncated_capture_gives_its_alerts_and_stats_and_exits_1() {
    let sandbox = Sandbox::default();
    let bytes = Capture::default().udp("attack").udp("attack").bytes.clone();
    sandbox.write("a.pcap", &bytes[..bytes.len() - 3]);
    let ended = sandbox.run("-r a.pcap --rules my.re --stats-json stats.json");
    assert_eq!(ended.exits(1).says("error: a.pcap").json_lines().len(), 1);
    assert_eq!(sandbox.json("stats.json")["regcam_alerts_total"], 1);
}

#[test]
fn a_file_that_is_no_capture_is_named() {
    let sandbox = Sandbox::default();
    sandbox.run("-r my.re").exits(1).says("my.re");
    sandbox.run("-r gone.pcap").exits(1).says("gone.pcap");
}

#[test]
fn a_signal_drains_a_silent_pipe() {
    for (signal, workers) in [(libc::SIGINT, 1), (libc::SIGTERM, 2)] {
        let sandbox = Sandbox::default();
        let arguments = format!("-r - --rules my.re --stats-json stats.json --workers {workers}");
        let mut sensor = Running::start(sandbox.command(&arguments));
        sensor.feed(&Capture::default().tcp(1, "attack bye").bytes);
        assert_eq!(sensor.next_alert()["alert"]["signature_id"], 9001);
        sensor.signal(signal);
        let ended = sensor.wait().exits(1).says("interrupted");
        assert_eq!(ended.json()["alert"]["signature_id"], 3);
        assert_eq!(sandbox.json("stats.json")["regcam_alerts_total"], 2);
    }
}

#[test]
fn a_second_signal_ends_a_run_whose_reader_has_stalled() {
    let sandbox = Sandbox::default();
    sandbox.write("my.re", "/x/\n");
    sandbox.write("a.pcap", &Capture::default().udp(&"x".repeat(9000)).bytes);
    let (mut reader, writer) = std::io::pipe().unwrap();
    let mut command =
        sandbox.command("-r a.pcap --rules my.re --every-match --alert-flush-timeout 1h");
    command.stdout(writer);
    let mut sensor = Running::start_with_its_stdout(command);
    reader.read_exact(&mut [0]).unwrap();
    eventually("the exit", || {
        sensor.signal(libc::SIGINT);
        sensor.child.try_wait().unwrap().is_some()
    });
    assert!(!sensor.wait().exits(1).stderr.contains("packets"));
}

#[test]
fn every_metric_is_served_and_documented() {
    let sandbox = Sandbox::default();
    let command = sandbox.command("-r - --rules my.re --backend model --metrics 0");
    let mut sensor = Running::start(command);
    assert!(sensor.metrics_address().ip().is_loopback());
    sensor.feed(&Capture::default().udp("attack").bytes);
    let mut scrape = String::new();
    eventually("the counts", || {
        scrape = sensor.scrape();
        metric(&scrape, "regcam_tcam_stride_count") > 0.0
    });
    assert!(scrape.starts_with("HTTP/1.1 200") && scrape.contains("version=0.0.4"));
    assert!((1.0..=7.0).contains(&metric(&scrape, "regcam_tcam_stride_mean")));
    assert!(metric(&scrape, "regcam_tcam_entries") > 0.0);

    let pages = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).unwrap();
    let pages = pages.filter_map(|page| std::fs::read_to_string(page.unwrap().path()).ok());
    let manual: String = pages.collect();
    let names = scrape.lines().filter_map(|l| l.strip_prefix("# TYPE "));
    let names: Vec<_> = names.map(|rest| rest.split(' ').next().unwrap()).collect();
    let reasons = scrape.split("reason=\"").skip(1);
    let reasons = reasons.map(|rest| rest.split('"').next().unwrap());
    for name in names.iter().copied().chain(reasons) {
        assert!(
            manual.contains(&format!("`{name}`")),
            "{name} is not documented"
        );
    }
    let listed = include_str!("../docs/output.md").split('`');
    for name in listed.filter(|it| it.starts_with("regcam_")) {
        assert!(scrape.contains(name), "{name} is not served");
    }

    eventually("throughput", || {
        sensor.feed(&Capture::default().udp("more").bytes[24..]);
        metric(&sensor.scrape(), "regcam_throughput_gbps") > 0.0
    });
    eventually("throughput to fall", || {
        metric(&sensor.scrape(), "regcam_throughput_gbps") == 0.0
    });
}

#[test]
fn the_endpoint_outlasts_bad_and_idle_clients() {
    let sandbox = Sandbox::default();
    let sensor = Running::start(sandbox.command("-r - --rules my.re --metrics 0"));
    let address = sensor.metrics_address();
    let endless = format!("GET /metrics HTTP/1.1\r\nX: {}", "x".repeat(20_000));
    for (request, status) in [
        ("GET / HTTP/1.1\r\n\r\n", "404"),
        ("GET /healthz HTTP/1.1\r\n\r\n", "200"),
        ("POST /healthz HTTP/1.1\r\n\r\n", "405"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("\0\0\r\n\r\n", "400"),
        (&endless, "431"),
    ] {
        let response = http(address, request);
        assert!(
            response.starts_with(&format!("HTTP/1.1 {status}")),
            "{response}"
        );
    }
    let connect = |_| TcpStream::connect(address).unwrap();
    let idle: Vec<_> = (0..100).map(connect).collect();
    assert_eq!(metric(&sensor.scrape(), "regcam_rules"), 2.0);

    // With the scrape's own, 37 were too many, and are closed by the time of the next.
    let is_closed = |mut stream: &TcpStream| {
        stream.set_nonblocking(true).unwrap();
        !matches!(stream.read(&mut [0]), Err(error) if error.kind() == ErrorKind::WouldBlock)
    };
    sensor.scrape();
    assert!(idle[..37].iter().all(is_closed));
    // A request that never ends gets no more time than silence does.
    eventually("the timeout", || {
        let _ = (&idle[99]).write(b"G");
        idle.iter().all(is_closed)
    });
}

#[test]
fn a_metrics_port_in_use_fails_before_capture() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let ended = with_capture().run(&format!("-r a.pcap --rules my.re --metrics {address}"));
    let ended = ended
        .exits(1)
        .says(&format!("{address}: Address already in use"));
    assert_eq!(ended.stdout, "");
}
