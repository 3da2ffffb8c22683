//! Where a rule in Snort 3's syntax means something of its own, and Suricata's `=>`.

pub mod common;

use common::Sandbox;
use common::traffic::Traffic;

const REQUEST: &[u8] = b"POST /a/%252e%252e/b?q=x+y HTTP/1.1\r\nAccept:*/* \r\nCookie: k=%41\r\n\
    Content-Length: 8\r\nLast: %2442\r\n\r\nu=%41+b&";
const RESPONSE: &[u8] =
    b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nse\r\n4\r\ncret\r\n0\r\n\r\n";

/// Asserts which rules fire. Each is given without its `sid:N;)`.
#[track_caller]
fn expect(traffic: &Traffic, cases: &[(bool, String)]) {
    let sandbox = Sandbox::default();
    let rules = cases
        .iter()
        .zip(1..)
        .map(|((_, rule), sid)| format!("{rule} sid:{sid};)\n"));
    sandbox.write("my.rules", rules.collect::<String>());
    sandbox.write("in.pcap", &traffic.capture.bytes);
    let alerts = sandbox
        .run("-r in.pcap --rules my.rules --strict")
        .exits(0)
        .json_lines();
    let fires = |sid: u64| alerts.iter().any(|it| it["alert"]["signature_id"] == sid);
    let wrong = cases
        .iter()
        .zip(1..)
        .filter(|((wanted, _), sid)| fires(*sid) != *wanted);
    let wrong: Vec<_> = wrong.collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn http_buffers_are_normalised_as_snort_does_it() {
    let cases = [
        (true, r#"http_uri; content:"/b?q=x y",depth 8;"#),
        (true, r#"http_uri:query; content:"q=x y",depth 5;"#),
        (true, r#"http_raw_uri:path; bufferlen:15;"#),
        (true, r#"http_header; content:"Accept:*/* |0d 0a|Content";"#),
        (
            true,
            r#"http_header; content:"Last: $42"; isdataat:!0,relative;"#,
        ),
        (false, r#"http_header; content:"Cookie";"#),
        (true, r#"http_raw_header; content:"Cookie: k=%41";"#),
        (true, r#"http_header:field cookie; content:"k=";"#),
        (true, r#"http_cookie; content:"k=A";"#),
        (true, r#"http_client_body; content:"u=A+b";"#),
        (
            true,
            r#"http_method; content:"POST"; pkt_data; content:"u=",depth 2;"#,
        ),
        (
            false,
            r#"http_method; content:"POST"; pkt_data; content:"HTTP/1.1";"#,
        ),
    ];
    let on_other_port =
        |(fires, options)| (fires, format!("alert tcp any any -> any 80 ({options}"));
    expect(
        &Traffic::exchange(8123, &[REQUEST, RESPONSE]),
        &cases.map(on_other_port),
    );
}

#[test]
fn ports_see_the_stream_and_services_the_body() {
    let cases = [
        (
            true,
            r#"alert tcp any any -> any 8123 (content:"POST /a"; service:ssl;"#,
        ),
        (
            false,
            r#"alert tcp any any -> any 80 (content:"POST /a"; service:http;"#,
        ),
        (
            true,
            r#"alert tcp any any -> any 80 (content:"+b&"; service:http;"#,
        ),
        (
            false,
            r#"alert tcp any any -> any 80 (content:"+b&"; service:ssl;"#,
        ),
        (
            true,
            r#"alert tcp any 80 -> any any (content:"secret"; service:http;"#,
        ),
        (true, r#"alert http (content:"secret";"#),
        (false, r#"alert ssl (content:"POST";"#),
    ];
    let traffic = Traffic::exchange(8123, &[REQUEST, RESPONSE]);
    expect(&traffic, &cases.map(|(fires, rule)| (fires, rule.into())));
}

#[test]
fn a_two_way_rule_needs_both_halves_in_one_transaction() {
    let requests = b"GET /a HTTP/1.1\r\n\r\nGET /b HTTP/1.1\r\n\r\n";
    let responses = b"HTTP/1.1 204 None\r\n\r\nHTTP/1.1 304 Same\r\n\r\n";
    let cases = [
        (true, 80, "/a", 204),
        (true, 80, "/b", 304),
        (false, 80, "/a", 304),
        (false, 81, "/a", 204),
    ];
    let rule = |(fires, port, uri, status)| {
        let options = format!(r#"http.uri; content:"{uri}"; http.stat_code; content:"{status}";"#);
        (
            fires,
            format!("alert http any any => any {port} ({options}"),
        )
    };
    expect(
        &Traffic::exchange(80, &[requests, responses]),
        &cases.map(rule),
    );
}
