//! The limits on inspection, and their counters.

use serde_json::Value;

use crate::common::traffic::{From, Traffic};
use crate::{datagram, expect_with, run};

fn uninspected(metrics: &Value, reason: &str) -> u64 {
    let count = |name: &str| metrics[name].as_u64().unwrap();
    let parts = count("regcam_inspected_bytes_total") + count("regcam_uninspected_bytes_total");
    assert_eq!(parts, count("regcam_payload_bytes_total"));
    count(&format!(
        "regcam_uninspected_bytes_total{{reason=\"{reason}\"}}"
    ))
}

#[test]
fn past_the_stream_depth_only_packets_are_inspected() {
    let mut traffic = Traffic::to(7777);
    traffic.open().send(From::Client, &[b'.'; 5000], 1000);
    traffic.send(From::Client, b"whole attack", 9).close();
    let cases = |split| [(1, r#"content:"whole";"#), (split, r#"content:"attack";"#)];
    let metrics = expect_with(&traffic, "--stream-depth 4000", &cases(0));
    assert_eq!(uninspected(&metrics, "stream_depth"), 1012);
    assert_eq!(metrics["regcam_payload_bytes_total"], 5012);
    let metrics = expect_with(&traffic, "--stream-depth 0", &cases(1));
    assert_eq!(uninspected(&metrics, "stream_depth"), 0);

    let (alerts, _) = run(
        &traffic,
        &[r#"content:"attack";"#],
        "--stream-depth 4000 --rules my.re",
    );
    let sids: Vec<_> = alerts
        .iter()
        .map(|it| &it["alert"]["signature_id"])
        .collect();
    assert_eq!(sids, [9001], "the limit binds only signatures");
}

#[test]
fn a_body_is_inspected_up_to_its_limit() {
    let body = ".".repeat(150_000) + "deep";
    let response = format!(
        "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let traffic = Traffic::exchange(80, &[b"GET / HTTP/1.1\r\n\r\n", response.as_bytes()]);
    let rule = r#"file.data; content:"deep";"#;
    let metrics = expect_with(&traffic, "", &[(0, rule), (1, r#"content:"deep";"#)]);
    assert_eq!(uninspected(&metrics, "body_limit"), 150_004 - (100 << 10));
    let metrics = expect_with(&traffic, "--response-body-limit 1M", &[(1, rule)]);
    assert_eq!(uninspected(&metrics, "body_limit"), 0);
}

#[test]
fn backtracking_is_bounded_and_counted() {
    let traffic = datagram(&[&b"word ".repeat(50)[..], b"word!"].concat());
    let rule = r#"content:"word"; content:"!"; within:1;"#;
    expect_with(&traffic, "", &[(1, rule)]);
    let metrics = expect_with(&traffic, "--backtrack-limit 10", &[(0, rule)]);
    assert_eq!(metrics["regcam_backtrack_limit_checks_total"], 1);

    let traffic = datagram(&[&b"start"[..], &[b'a'; 60], b"!b"].concat());
    let metrics = expect_with(
        &traffic,
        "",
        &[(0, r#"content:"start"; pcre:"/^(a|aa)+b/R";"#)],
    );
    assert_eq!(metrics["regcam_pcre_limit_checks_total"], 1);
}

#[test]
fn a_long_run_neither_hides_a_pattern_nor_goes_uncounted() {
    let checks = |ending: &[u8], flags: &str, case: (usize, &str)| {
        let traffic = datagram(&[&b"start "[..], &[b'a'; 1400], ending].concat());
        expect_with(&traffic, flags, &[case])["regcam_pcre_limit_checks_total"].clone()
    };
    // Alone, PCRE2 would give up at the first letter.
    let regular = r#"content:"start"; pcre:"/(a|aa)+b/";"#;
    assert_eq!(checks(b"!ab", "", (1, regular)), 0);
    assert_eq!(checks(b"!b", "", (0, regular)), 0);

    let referring = r#"content:"start"; pcre:"/(\w+)=\1!/";"#;
    assert_eq!(checks(b"=a!", "", (1, referring)), 0);
    assert_eq!(checks(b"=b!", "", (0, referring)), 0);
    let followed = format!(r#"{referring} content:"x"; within:1;"#);
    assert_eq!(checks(b"=a!=!x", "", (0, &followed)), 0);
    assert_eq!(checks(b"=a!x", "", (1, &followed)), 0);
    assert_eq!(checks(b"=a!", "--pcre-limit 100", (0, referring)), 1);
}

#[test]
fn a_long_search_knows_nothing_of_the_buffer_before() {
    let mut traffic = Traffic::to(7777);
    for ending in [&b"=x"[..], b"=1", b"=x"] {
        traffic.datagram(From::Client, &[&[b'a'; 1400], ending].concat());
    }
    expect_with(&traffic, "", &[(1, r#"content:"aaaa"; pcre:"/a*=\d/";"#)]);
}

#[test]
fn datagram_flows_are_bounded_and_counted() {
    let mut traffic = Traffic::to(7777);
    for _ in 0..20 {
        traffic.ports[0] += 1;
        traffic.datagram(From::Client, b"hello");
    }
    let flags = "--workers 1 --max-datagram-flows 5";
    let metrics = expect_with(&traffic, flags, &[(20, r#"content:"hello";"#)]);
    assert_eq!(metrics["regcam_datagram_flow_evictions_total"], 15);
}

/// Asserts that a limit costs one of the rule's alerts and counts it, and that the default does not.
#[track_caller]
fn expect_loss(traffic: &Traffic, (alerts, rule): (usize, &str), flag: &str, counter: &str) {
    let counter = format!("regcam_{counter}_total");
    assert_eq!(
        expect_with(traffic, "--workers 1", &[(alerts, rule)])[&counter],
        0
    );
    let flags = format!("--workers 1 {flag}");
    assert_eq!(
        expect_with(traffic, &flags, &[(alerts - 1, rule)])[&counter],
        1
    );
}

const REQUEST: &[u8] = b"GET /asked HTTP/1.1\r\n\r\n";
const RESPONSE: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";

#[test]
fn pipelined_requests_are_bounded_and_counted() {
    let traffic = Traffic::exchange(80, &[&REQUEST.repeat(4), &RESPONSE.repeat(4)]);
    for (flags, forgotten) in [("", 0), ("--max-pipelined 1", 2)] {
        let (alerts, metrics) = run(&traffic, &[r#"http.stat_code; content:"200";"#], flags);
        let unpaired = alerts.iter().filter(|it| it["http"]["url"].is_null());
        assert_eq!((alerts.len(), unpaired.count()), (4, forgotten));
        assert_eq!(metrics["regcam_pipeline_overflows_total"], forgotten);
    }
}

#[test]
fn matches_on_requests_are_bounded_and_counted() {
    let rule = r#"alert http any any => any any | http.uri; content:"asked"; http.stat_code; content:"200";"#;
    let (flag, counter) = ("--max-request-matches 3", "request_match_overflows");
    let traffic = Traffic::exchange(80, &[&REQUEST.repeat(4), &RESPONSE.repeat(4)]);
    expect_loss(&traffic, (4, rule), flag, counter);

    let in_turns = Traffic::exchange(80, &[REQUEST, RESPONSE].repeat(9));
    let metrics = expect_with(&in_turns, flag, &[(9, rule)]);
    assert_eq!(metrics["regcam_request_match_overflows_total"], 0);
}

const TRANSFER_RULE: &str = r#"file.data; content:"the file";"#;

fn announce(traffic: &mut Traffic, ports: &[u16]) {
    traffic.ports[1] = 21;
    traffic.open().send(From::Client, b"USER me\r\n", 99);
    for port in ports {
        let reply = format!("229 Passive (|||{port}|)\r\n");
        traffic.send(From::Server, reply.as_bytes(), 99);
    }
}

#[test]
fn announced_ports_are_bounded_and_counted() {
    let (mut traffic, ports) = (Traffic::to(21), [5001, 5002, 5003]);
    announce(&mut traffic, &ports);
    for port in ports {
        traffic.ports[1] = port;
        traffic.open().send(From::Server, b"the file", 99).close();
    }
    expect_loss(
        &traffic,
        (3, TRANSFER_RULE),
        "--max-ftp-ports 2",
        "ftp_port_overflows",
    );
}

#[test]
fn a_transfer_is_recognised_after_it_has_overtaken_its_announcement() {
    let mut traffic = Traffic::to(5001);
    traffic
        .open()
        .send(From::Server, b"and so this is the ", 99);
    let transfer = (traffic.ports, traffic.next);
    announce(&mut traffic, &[5001]);
    (traffic.ports, traffic.next) = transfer;
    traffic.send(From::Server, b"file", 99).close();
    let rule = r#"file.data; content:"this is the file";"#;
    expect_with(&traffic, "--workers 1", &[(1, rule)]);
}

#[test]
fn nested_parts_are_bounded_and_counted() {
    let body = "--a\r\nContent-Type: multipart/mixed; boundary=b\r\n\r\n\
        --b\r\nContent-Disposition: file; filename=f\r\n\r\ninner\r\n--b--\r\n--a--\r\n";
    let request = format!(
        "POST / HTTP/1.1\r\nContent-Type: multipart/form-data; boundary=a\r\n\
        Content-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let traffic = Traffic::exchange(80, &[request.as_bytes()]);
    let rule = r#"file.data; content:"inner"; startswith;"#;
    expect_loss(
        &traffic,
        (1, rule),
        "--max-mime-depth 1",
        "mime_depth_parts",
    );
}

#[test]
fn a_form_with_two_boundaries_is_inspected_and_counted() {
    let body = "--b\r\nContent-Disposition: file; filename=f\r\n\r\ninner\r\n--b--\r\n";
    let request = format!(
        "POST / HTTP/1.1\r\nContent-Type: multipart/form-data; boundary=a; boundary=b\r\n\
        Content-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let rule = r#"file.data; content:"inner"; startswith;"#;
    let metrics = expect_with(
        &Traffic::exchange(80, &[request.as_bytes()]),
        "",
        &[(1, rule)],
    );
    assert_eq!(metrics["regcam_ambiguous_mime_total"], 1);
}

#[test]
fn changes_of_protocol_are_bounded_and_counted() {
    let connect: &[u8] = b"CONNECT next:80 HTTP/1.1\r\n\r\n";
    let traffic = Traffic::exchange(80, &[connect, RESPONSE, connect, RESPONSE, REQUEST]);
    let rule = r#"http.uri; content:"asked";"#;
    expect_loss(
        &traffic,
        (1, rule),
        "--max-protocol-changes 1",
        "protocol_change_overflows",
    );
}

#[test]
fn the_start_of_an_unknown_protocol_is_bounded_and_counted() {
    let request = format!("ODD /{}/deep HTTP/1.1\r\n\r\n", "a".repeat(20_000));
    let traffic = Traffic::exchange(80, &[request.as_bytes(), RESPONSE]);
    let rule = r#"http.uri; content:"/deep";"#;
    let metrics = expect_with(&traffic, "", &[(0, rule)]);
    assert_eq!(
        uninspected(&metrics, "header_limit"),
        request.len() as u64 - (16 << 10)
    );
    let metrics = expect_with(&traffic, "--recognition-limit 32K", &[(1, rule)]);
    assert_eq!(uninspected(&metrics, "header_limit"), 0);
}
