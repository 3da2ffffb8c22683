//! The closing summary's hints, each only where it applies.

pub mod common;

use common::Sandbox;
use common::traffic::From::{Client, Server};
use common::traffic::Traffic;

const HINTS: [&str; 5] = [
    "HOME_NET",
    "was encrypted",
    "ports of TLS",
    "one direction",
    "snap length cut",
];

#[track_caller]
fn expect(traffic: &Traffic, flags: &str, wanted: &[&str]) {
    let sandbox = Sandbox::default();
    let rule = |header| format!("alert tcp {header} (content:\"x\"; sid:1;)");
    sandbox.write("home.rules", rule("any any -> $EXTERNAL_NET any"));
    sandbox.write("any.rules", rule("any any -> any any"));
    sandbox.write("in.pcap", &traffic.capture.bytes);
    let summary = sandbox.run(&format!("-r in.pcap {flags}")).exits(0).stderr;
    let given: Vec<_> = HINTS
        .into_iter()
        .filter(|it| summary.contains(it))
        .collect();
    assert_eq!(given, wanted, "{summary}");
}

#[test]
fn home_net_is_named_if_rules_use_it_and_no_address_is_in_it() {
    let mut datagram = Traffic::to(53);
    datagram.datagram(Client, b"hello");
    for traffic in [Traffic::exchange(80, &[b"hello", b"there"]), datagram] {
        expect(&traffic, "--rules home.rules", &[]);
        expect(
            &traffic,
            "--rules home.rules --home-net 203.0.113.0/24",
            &["HOME_NET"],
        );
        expect(&traffic, "--rules any.rules --home-net 203.0.113.0/24", &[]);
    }
}

#[test]
fn encryption_is_named_if_it_is_most_of_the_traffic() {
    let new_keys = |banner: &[u8]| [banner, b"\0\0\0\x0c\x0a\x15", &[0; 10]].concat();
    let (client, server) = (new_keys(b"SSH-2.0-a\r\n"), new_keys(b"SSH-2.0-b\r\n"));
    let mut traffic = Traffic::exchange(22, &[&client, &server, &[0xa7; 3000], &[0x5c; 3000]]);
    expect(&traffic, "--rules any.rules", &["was encrypted"]);
    expect(&traffic, "--rules my.re", &["ports of TLS"]);
    traffic.ports[1] = 80;
    traffic.open().send(Server, &[b'a'; 7000], 1460);
    expect(&traffic, "--rules any.rules", &[]);
}

#[test]
fn a_missing_direction_and_a_snap_length_are_named() {
    let mut traffic = Traffic::to(80);
    traffic.send(Client, &[b'a'; 3000], 1000);
    expect(&traffic, "", &["one direction"]);
    traffic.capture.snap_length = 60;
    traffic.send(Server, b"a longer reply", 1000);
    expect(&traffic, "", &["snap length cut"]);
}
