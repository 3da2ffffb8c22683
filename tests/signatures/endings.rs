//! FINs, and the ends of messages, which must not cut a match in two.

use crate::common::traffic::From::{self, Client, Server};
use crate::common::traffic::{ACK, FIN, Traffic};
use crate::{expect, expect_with, run};

const GET: &[u8] = b"GET / HTTP/1.1\r\n\r\n";
const IN_BODY: &str = r#"http | flow:to_client; file.data; content:"needle";"#;

/// Its sender goes on as if it had not been sent.
fn forge_fin(traffic: &mut Traffic, from: From) {
    traffic.segment(from, FIN | ACK, b"");
    traffic.next[from as usize] -= 1;
}

#[test]
fn a_forged_fin_hides_nothing_wherever_it_comes() {
    let request = b"GET /needle HTTP/1.1\r\nUser-Agent: needle\r\n\r\n".to_vec();
    let head = "HTTP/1.1 200 OK\r\nContent-Encoding: deflate\r\nTransfer-Encoding: chunked\r\n\r\n";
    let body = b"12\r\n\x01\x0d\0\xf2\xffa long needle\r\n0\r\n\r\n";
    let (response, mut traffic) = ([head.as_bytes(), body].concat(), Traffic::to(80));
    for place in 1..response.len() {
        traffic.open();
        for (from, data) in [(Client, &request), (Server, &response)] {
            let (first, second) = data.split_at(place.min(data.len()));
            forge_fin(traffic.send(from, first, 1460), from);
            traffic.send(from, second, 1460);
        }
        traffic.close();
    }
    let all = response.len() - 1;
    expect(
        &traffic,
        &[
            (all, r#"http | http.uri; content:"/needle"; bsize:7;"#),
            (all, r#"http | http.user_agent; content:"needle"; bsize:6;"#),
            (
                all,
                r#"http | file.data; content:"a long needle"; bsize:13;"#,
            ),
            (all, r#"tcp | content:"long needle";"#),
        ],
    );
}

#[test]
fn a_body_without_a_length_ends_when_its_fin_is_acknowledged_or_else_with_the_flow() {
    let response = b"HTTP/1.0 200 OK\r\n\r\nneedle";
    let mut traffic = Traffic::to(80);
    for is_acknowledged in [false, true] {
        traffic
            .open()
            .send(Client, GET, 99)
            .send(Server, response, 99);
        traffic.segment(Server, FIN | ACK, b"");
        if is_acknowledged {
            traffic.segment(Client, ACK, b"");
        }
    }
    traffic.datagram(Client, b"later");
    let (alerts, _) = run(
        &traffic,
        &[IN_BODY, r#"udp | content:"later";"#],
        "--workers 1",
    );
    let order = alerts.iter().map(|it| it["dest_port"].as_u64().unwrap());
    assert_eq!(Vec::from_iter(order), [40_002, 80, 40_001]);
}

#[test]
fn a_series_of_fins_does_not_have_a_head_inspected_over_and_over() {
    let mut traffic = Traffic::to(80);
    traffic.open().send(Client, &GET[..16], 99);
    for _ in 0..200 {
        traffic.segment(Client, FIN | ACK, b"A: needle\r\n");
        traffic.segment(Server, ACK, b"");
    }
    traffic.send(Client, b"A: last\r\n\r\n", 99);
    let rule = r#"http | http.header; content:"needle"; fast_pattern; content:"last";"#;
    let metrics = expect_with(&traffic, "", &[(1, rule)]);
    assert_eq!(metrics["regcam_rule_checks_total"], 2);
}

#[test]
fn a_match_spans_the_end_of_a_chunk_only_within_a_message() {
    let raw = r#"tcp | content:"needle";"#;
    // The port, the client's first segment, and what the server says before the next.
    let cases: [(u16, &[u8], &[u8]); 7] = [
        (80, b"GET / HTTP/1.1\r\n\r\nGET /nee", b""),
        (
            80,
            b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\x09\0\0\0\0\0\x01nee",
            b"\0",
        ),
        (22, b"SSH-2.0-a\r\n\0\0\0\x40\0\x14nee", b""),
        (21, b"USER nee", b"220 late\r\n"),
        (25, b"EHLO nee", b"220 late\r\n"),
        (53, b"\0\x40\0\0\0\0\0\x01\0\0\0\0\0\0\x09nee", b"\0"),
        (443, b"\x16\x03\x01\0\x40\x01\0\0\x3cnee", b"\x16"),
    ];
    let talks =
        cases.map(|(port, first, between)| Traffic::exchange(port, &[first, between, b"dle"]));
    let headless = Traffic::exchange(80, &[GET, b"no head\nnee", b"", b"dle"]);
    for traffic in talks.into_iter().chain([headless]) {
        expect(&traffic, &[(1, raw)]);
    }
    let mut traffic = Traffic::to(80);
    traffic.open().send(Client, &GET.repeat(2), GET.len());
    expect(&traffic, &[(0, r#"tcp | content:"|0d 0a|GET";"#)]);
}
