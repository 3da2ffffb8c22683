//! Rules on the buffers of application protocols.

use crate::common::traffic::{From, Traffic};
use crate::{expect, expect_with};

pub const REQUEST: &[u8] = b"POST /a/../Login%2Ephp?x=1 HTTP/1.1\r\nHost: www.Example.com\r\n\
    User-Agent: probe  1.0\r\nContent-Length: 14\r\n\r\nuser=a%20b+c&d";
pub const RESPONSE: &[u8] = b"HTTP/1.1 404 Not Found\r\nContent-Length: 9\r\n\r\nno  such\n";
pub const QUERY: &[u8] = b"\x12\x34\x01\0\0\x01\0\0\0\0\0\0\x07example\x03com\0\0\x01\0\x01";

#[test]
fn http_buffers_match_once_a_transaction_however_it_is_cut() {
    for size in [1, 7, 1460] {
        let mut traffic = Traffic::to(8123);
        traffic.open();
        for _ in 0..2 {
            traffic
                .send(From::Client, REQUEST, size)
                .send(From::Server, RESPONSE, size);
        }
        expect(
            traffic.close(),
            &[
                (2, r#"http.uri; content:"/Login.php"; startswith;"#),
                (2, r#"content:"%2Ephp"; http_raw_uri;"#),
                (2, r#"pcre:"/x=\d$/U"; urilen:14;"#),
                (
                    2,
                    r#"http.method; content:"POST"; http.request_body; content:"user=";"#,
                ),
                (
                    2,
                    r#"http.host; content:"www.example.com"; bsize:15; http.request_body; content:!"pass";"#,
                ),
                (
                    0,
                    r#"http.uri; content:"Login"; http.request_body; content:"pass";"#,
                ),
                (4, r#"http.header_names; content:!"Referer";"#),
                (0, r#"http.referer; content:!"anything";"#),
                (
                    2,
                    r#"http.stat_code; content:"404"; file.data; content:"such";"#,
                ),
                (
                    2,
                    r#"content:"Agent|3a| probe"; http.method; content:"POST";"#,
                ),
                (2, r#"http | content:"Not Found";"#),
                (0, r#"tls | content:"Not Found";"#),
                (1, "flow:to_server; app-layer-protocol:http;"),
            ],
        );
    }
}

#[test]
fn a_long_body_is_matched_once_across_its_windows() {
    let mut traffic = Traffic::to(80);
    let places = [
        0, 30_000, 40_955, 41_400, 42_300, 58_000, 59_100, 80_000, 99_990,
    ];
    for place in places {
        let mut body = ".".repeat(100_000);
        body.replace_range(place..place + 10, "the needle");
        let response = format!("HTTP/1.1 200 OK\r\nContent-Length: 100000\r\n\r\n{body}");
        traffic
            .open()
            .send(From::Client, b"GET / HTTP/1.1\r\n\r\n", 1460);
        traffic
            .send(From::Server, response.as_bytes(), 1460)
            .close();
    }
    expect(
        &traffic,
        &[
            (places.len(), r#"file.data; content:"the needle";"#),
            (places.len(), r#"http.response_body; content:"the needle";"#),
            (1, r#"file.data; content:"the needle"; depth:20;"#),
            (
                1,
                r#"file.data; content:"the needle"; offset:80000; depth:10;"#,
            ),
        ],
    );
}

#[test]
fn transforms_change_what_is_matched() {
    expect(
        &Traffic::exchange(80, &[REQUEST, RESPONSE]),
        &[
            (1, r#"http.request_body; url_decode; content:"a b c&d";"#),
            (
                1,
                r#"file.data; strip_whitespace; content:"nosuch"; endswith;"#,
            ),
            (
                1,
                r#"http.user_agent; compress_whitespace; content:"probe 1";"#,
            ),
            (1, r#"http.uri; to_lowercase; content:"/login";"#),
            (1, r#"http.uri; to_uppercase; content:"PHP?X";"#),
            (1, r#"http.host; dotprefix; content:".www."; startswith;"#),
            (
                1,
                r#"http.header; header_lowercase; content:"host|3a| www.Example";"#,
            ),
            (1, r#"http.method; xor:"0102"; content:"QMRV";"#),
            (
                1,
                r#"http.method; to_md5; content:"|a0 24 39 ec 22 9d 8b e0 e7 4b 0c 16 02 39 23 10|";"#,
            ),
            (0, r#"http.uri; to_lowercase; pcre:"/Login/";"#),
        ],
    );
}

#[test]
fn dns_is_read_from_udp_and_tcp() {
    let framed = [&[0, QUERY.len() as u8], QUERY].concat();
    let mut traffic = Traffic::exchange(53, &[&framed.repeat(2)]);
    expect(
        traffic.datagram(From::Client, QUERY),
        &[
            (
                3,
                r#"dns | dns.query; dotprefix; content:".example.com"; endswith;"#,
            ),
            (
                0,
                r#"dns | dns.query; dotprefix; content:".ample.com"; endswith;"#,
            ),
            (
                1,
                r#"udp | content:"|01 00 00 01|"; offset:2; depth:4; dns.query; content:".com";"#,
            ),
        ],
    );
}

/// A form with a file of each content, in chunks, and then these trailers.
fn upload(files: &[&str], trailers: &str) -> Traffic {
    let part = |file: &&str| format!("--b\r\nContent-Type: a; name=f\r\n\r\n{file}\r\n");
    let body: String = files.iter().map(part).collect();
    let request = format!(
        "POST /form HTTP/1.1\r\nContent-Type: multipart/form-data; boundary=b\r\n\
         Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{body}\r\n0\r\n{trailers}\r\n",
        body.len()
    );
    Traffic::exchange(80, &[request.as_bytes()])
}

#[test]
fn a_rule_on_a_head_and_a_file_holds_however_many_files_come_first() {
    let rule = |head: &str| {
        format!(r#"http | {head} file.data; content:"needle"; fast_pattern; content:"last";"#)
    };
    for count in [0, 5, 30] {
        let files = [vec!["needle"; count], vec!["needle at last"]].concat();
        expect(
            &upload(&files, "Late: 1\r\n"),
            &[
                (1, &rule(r#"http.uri; content:"/form";"#)),
                (0, &rule(r#"http.uri; content:"/other";"#)),
                (1, &rule(r#"http.header; content:"Late";"#)),
            ],
        );
    }
}

#[test]
fn a_rule_is_not_tried_on_windows_that_have_left_its_pattern_behind() {
    let rule = r#"http | file.data; content:"needle"; fast_pattern; content:"never";"#;
    let files = [vec!["needle"], vec!["hay"; 50]].concat();
    let response = format!("HTTP/1.0 200 OK\r\n\r\nneedle{}", "-".repeat(100_000));
    let download = Traffic::exchange(80, &[b"GET / HTTP/1.0\r\n\r\n", response.as_bytes()]);
    // The next window starts within the one that had the pattern.
    for (traffic, checks) in [(upload(&files, ""), 1), (download, 2)] {
        let metrics = expect_with(&traffic, "", &[(0, rule)]);
        assert_eq!(metrics["regcam_rule_checks_total"], checks);
    }
}
