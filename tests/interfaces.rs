//! Several interfaces, interfaces that come and go, and the books through all of it.

pub mod common;

use std::fs;

use common::network::{
    REQUEST_THEN_REPLY, bring_up, datagram, injector, ip, isolated, segment, veth,
};
use common::{Ended, Running, Sandbox, eventually, metric};

fn start(sandbox: &Sandbox, arguments: &str) -> Running {
    let arguments = format!("--rules my.re --metrics 0 --stats-json stats.json {arguments}");
    Running::start(sandbox.command(&arguments))
}

fn stop(sensor: Running) -> Ended {
    sensor.signal(libc::SIGTERM);
    sensor.signal(libc::SIGCONT);
    sensor.wait().exits(0)
}

/// Packets seen, and packets dropped.
fn books(sandbox: &Sandbox) -> [u64; 2] {
    let stats = sandbox.json("stats.json");
    ["regcam_packets_total", "regcam_dropped_packets_total"].map(|it| stats[it].as_u64().unwrap())
}

/// Waits for the sensor's next lines, in any order.
#[track_caller]
fn expect_notes(sensor: &Running, notes: &[&str]) {
    let mut heard = Vec::from_iter(notes.iter().map(|_| sensor.hears("\n")));
    heard.sort();
    assert_eq!(
        heard,
        Vec::from_iter(notes.iter().map(|it| format!("note: {it}\n")))
    );
}

#[track_caller]
fn await_down(sensor: &Running, down: u8, of: u8) {
    eventually("the gauges", || {
        let scrape = sensor.scrape();
        let gauges = ["regcam_interfaces_down", "regcam_interfaces"];
        gauges.map(|name| metric(&scrape, name)) == [down, of].map(f64::from)
    });
}

/// Of each ring that the sensor has mapped.
fn ring_sizes(sensor: &Running) -> Vec<u64> {
    let maps = fs::read_to_string(format!("/proc/{}/maps", sensor.child.id())).unwrap();
    let size = |line: &str| {
        let mut ends = line.split(['-', ' ']).map(|it| u64::from_str_radix(it, 16));
        let start = ends.next().unwrap().unwrap();
        ends.next().unwrap().unwrap() - start
    };
    let rings = maps.lines().filter(|line| line.contains("socket:"));
    rings.map(size).collect()
}

#[test]
fn the_two_sides_of_a_tap_are_one_flow() {
    const FLOWS: u16 = 200;
    isolated(|| {
        veth("a", "far-a");
        veth("b", "far-b");
        let sandbox = Sandbox::default();
        sandbox.write("my.rules", REQUEST_THEN_REPLY);
        let (mut to_a, mut to_b) = (injector("far-a"), injector("far-b"));
        for (workers, rings) in [(1, 2), (2, 4), (9, 8)] {
            let arguments = format!("-i a -i b --rules my.rules --workers {workers}");
            let sensor = start(&sandbox, &(arguments + " --ring-memory 8M"));
            assert!(sensor.greeting.starts_with("listening on a, b: "));
            assert_eq!(ring_sizes(&sensor), vec![(8 << 20) / rings; rings as usize]);
            for port in 0..FLOWS {
                to_a(&segment(20_000 + port, true, 1, "knock"));
                to_b(&segment(20_000 + port, false, 1, "enter"));
            }
            assert_eq!(stop(sensor).json_lines().len(), usize::from(FLOWS));
            let stats = sandbox.json("stats.json");
            assert_eq!(stats["regcam_flows_opened_total"], FLOWS);
            assert_eq!(books(&sandbox), [2 * u64::from(FLOWS), 0]);
        }
    });
}

#[test]
fn a_packet_on_both_counts_twice_and_only_a_datagram_alerts_twice() {
    isolated(|| {
        veth("a", "b");
        let sandbox = Sandbox::default();
        let sensor = start(&sandbox, "-i a -i b --workers 1");
        let mut send = injector("a");
        send(&segment(20_000, true, 1, "attack"));
        send(&datagram(20_000, "attack"));
        let alerts = stop(sensor).json_lines();
        let protocols: Vec<_> = alerts.iter().map(|it| &it["proto"]).collect();
        assert_eq!(protocols, ["TCP", "UDP", "UDP"]);
        assert_eq!(books(&sandbox), [4, 0]);
        assert_eq!(sandbox.json("stats.json")["regcam_resent_bytes_total"], 6);
    });
}

#[test]
fn wrong_interfaces_are_refused_by_name() {
    isolated(|| {
        veth("a", "b");
        ip("link property add dev a altname other");
        let sandbox = Sandbox::default();
        let run = |arguments| sandbox.run(&format!("--rules my.re {arguments}"));
        run("-i a -i b -i a").exits(2).says("\"a\" is named twice");
        run("-i a -i other").exits(2).says("the same interface");
        run("-i a -i any").exits(2).says("must be the only one");
        run("-i a -i c").exits(1).says("no interface \"c\"");
        ip("link set dev b down");
        run("-i b --filter nonsense")
            .exits(1)
            .says("\"b\": bad filter");
    });
}

/// `outage` takes `a` away, and `repair` brings it back.
fn survive(outage: &str, repair: impl Fn()) {
    veth("a", "far-a");
    veth("b", "far-b");
    let sandbox = Sandbox::default();
    for workers in [1, 2] {
        let sensor = start(&sandbox, &format!("-i a -i b --workers {workers}"));
        for port in [20_000, 20_001] {
            // This may still lie in the ring when the interface goes.
            injector("far-a")(&segment(port, true, 1, "att"));
            ip(outage);
            expect_notes(&sensor, &["a is down"]);
            await_down(&sensor, 1, 2);
            injector("far-b")(&datagram(port, "attack"));
            assert_eq!(sensor.next_alert()["proto"], "UDP");

            repair();
            expect_notes(&sensor, &["a is up"]);
            await_down(&sensor, 0, 2);
            assert!(ip("-details link show dev a").contains(&format!("promiscuity {workers}")));
            injector("far-a")(&segment(port, true, 4, "ack"));
            assert_eq!(sensor.next_alert()["regcam"]["end"], 6);
        }
        assert!(!stop(sensor).stderr.contains("note:"));
        assert_eq!(books(&sandbox), [6, 0]);
    }
}

#[test]
fn flows_outlast_an_interface_that_goes_down() {
    isolated(|| survive("link set dev a down", || bring_up("a", "far-a")));
}

#[test]
fn flows_outlast_a_lost_carrier() {
    isolated(|| survive("link set dev far-a down", || bring_up("a", "far-a")));
}

#[test]
fn flows_outlast_an_interface_that_is_made_again() {
    isolated(|| survive("link delete dev a", || veth("a", "far-a")));
}

#[test]
fn an_interface_that_is_down_at_the_start_is_waited_for() {
    isolated(|| {
        veth("a", "far-a");
        let sandbox = Sandbox::default();
        // Without loopback, the rings cannot be opened ahead.
        for (workers, loopback) in [(1, "up"), (2, "up"), (2, "down")] {
            ip("link set dev a down");
            ip(&format!("link set lo {loopback}"));
            let sensor = start(&sandbox, &format!("-i a --workers {workers} --filter udp"));
            expect_notes(&sensor, &["a is down"]);
            if loopback == "up" {
                await_down(&sensor, 1, 1);
                injector("lo")(&datagram(1, "attack"));
            }
            bring_up("a", "far-a");
            expect_notes(&sensor, &["a is up"]);
            assert!(ip("-details link show dev a").contains(&format!("promiscuity {workers}")));
            let mut send = injector("far-a");
            send(&segment(2, true, 1, "attack"));
            send(&datagram(3, "attack"));
            assert_eq!(stop(sensor).json()["src_port"], 3);
            assert_eq!(books(&sandbox), [1, 0]);
        }
    });
}

fn flood(interface: &str, packets: u16, text: &str) {
    let mut send = injector(interface);
    (0..packets).for_each(|port| send(&datagram(port, text)));
}

#[test]
fn the_books_balance_when_full_rings_lose_their_interfaces() {
    const PACKETS: u16 = 3000;
    isolated(|| {
        veth("a", "far-a");
        veth("b", "far-b");
        let (sandbox, text) = (Sandbox::default(), "x".repeat(1400));
        for workers in [1, 2] {
            let memory = "--ring-memory 4M --queue-memory 256K";
            let sensor = start(&sandbox, &format!("-i a -i b --workers {workers} {memory}"));
            sensor.signal(libc::SIGSTOP);
            flood("far-a", PACKETS, &text);
            flood("far-b", PACKETS, &text);
            ip("link delete dev a");
            ip("link set dev b down");
            sensor.signal(libc::SIGCONT);
            expect_notes(&sensor, &["a is down", "b is down"]);
            await_down(&sensor, 2, 2);
            veth("a", "far-a");
            bring_up("b", "far-b");
            expect_notes(&sensor, &["a is up", "b is up"]);
            sensor.signal(libc::SIGSTOP);
            flood("far-a", PACKETS, &text);
            flood("far-b", PACKETS, &text);
            stop(sensor);
            let [seen, dropped] = books(&sandbox);
            assert!(seen > 0 && dropped > 0, "{seen} and {dropped}");
            assert_eq!(seen + dropped, 4 * u64::from(PACKETS));
        }
    });
}

#[test]
fn packets_left_in_a_ring_at_the_end_count_as_dropped() {
    const PACKETS: u16 = 20_000;
    isolated(|| {
        veth("a", "far-a");
        let sandbox = Sandbox::default();
        // Each packet takes PCRE2 to its limit. The ring holds them all, so only the end drops any.
        sandbox.write("my.re", r"/(a*)(a*)(a*)(?!ab)c\3\2\1\1b/");
        let sensor = start(&sandbox, "-i a --workers 1");
        sensor.signal(libc::SIGSTOP);
        flood("far-a", PACKETS, &("a".repeat(200) + "cab"));
        stop(sensor);
        let [seen, dropped] = books(&sandbox);
        assert!(seen > 0 && dropped > 0, "{seen} and {dropped}");
        assert_eq!(seen + dropped, u64::from(PACKETS));
    });
}
