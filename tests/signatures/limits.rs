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
