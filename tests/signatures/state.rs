//! What rules remember, and what holds their alerts back.

use crate::common::traffic::{From, Traffic};
use crate::{datagram, expect, expect_with};

#[test]
fn flowbits_join_the_sides_of_one_flow_only() {
    let mut traffic = Traffic::exchange(7777, &[b"login", b"welcome", b"logout", b"goodbye"]);
    traffic.open().send(From::Server, b"welcome", 99).close();
    expect(
        &traffic,
        &[
            (1, r#"content:"welcome"; flowbits:isset,in;"#),
            (1, r#"tcp-pkt | content:"welcome"; flowbits:isnotset,in;"#),
            (1, r#"content:"welcome"; flowbits:isset,other|in;"#),
            (0, r#"content:"goodbye"; flowbits:isset,in;"#),
            (0, r#"content:"login"; flowbits:set,in; flowbits:noalert;"#),
            (1, r#"content:"logout"; flowbits:unset,in;"#),
        ],
    );
}

#[test]
fn a_bit_is_set_before_it_is_read_on_the_same_packet() {
    expect(
        &datagram(b"both"),
        &[
            (1, r#"content:"both"; flowbits:isset,second;"#),
            (
                1,
                r#"content:"both"; flowbits:isset,first; flowbits:set,second;"#,
            ),
            (1, r#"content:"both"; flowbits:set,first;"#),
        ],
    );
}

#[test]
fn udp_flows_have_state_until_they_time_out() {
    let mut traffic = datagram(b"ask");
    traffic
        .datagram(From::Server, b"tell")
        .datagram(From::Client, b"ask");
    for _ in 0..200 {
        traffic.wait(2).ping(1, 1, b"");
    }
    traffic.datagram(From::Server, b"late");
    expect(
        &traffic,
        &[
            (1, r#"content:"ask"; flow:established;"#),
            (2, r#"content:"ask"; flow:to_server; flowint:asked,+,1;"#),
            (1, r#"content:"tell"; flow:to_client; flowint:asked,==,1;"#),
            (1, r#"content:"ask"; flowint:asked,>,1;"#),
            (
                1,
                r#"content:"late"; flow:to_server; flowint:asked,notset;"#,
            ),
        ],
    );
}

#[test]
fn xbits_belong_to_hosts_and_expire() {
    let mut traffic = datagram(b"mark");
    traffic.ports[0] += 1;
    traffic
        .datagram(From::Server, b"soon")
        .wait(11)
        .datagram(From::Server, b"late");
    traffic.client[3] += 1;
    traffic.datagram(From::Server, b"else");
    expect_with(
        &traffic,
        "--workers 1",
        &[
            (
                1,
                r#"content:"mark"; xbits:set,host,track ip_src,expire 10; xbits:set,pair,track ip_pair,expire 99;"#,
            ),
            (1, r#"content:"soon"; xbits:isset,host,track ip_dst;"#),
            (0, r#"content:"soon"; xbits:isset,host,track ip_src;"#),
            (0, r#"content:"late"; xbits:isset,host,track ip_dst;"#),
            (1, r#"content:"late"; xbits:isset,pair,track ip_pair;"#),
            (1, r#"content:"else"; xbits:isnotset,pair,track ip_pair;"#),
        ],
    );
}

/// Seven flows from each of two hosts.
fn knocks(traffic: &mut Traffic) {
    for knock in 0..14 {
        (traffic.client[3], traffic.ports[0]) = (knock % 2, traffic.ports[0] + 1);
        traffic.datagram(From::Client, b"knock");
    }
}

#[test]
fn thresholds_count_across_flows_and_workers() {
    let mut traffic = Traffic::to(7777);
    knocks(&mut traffic);
    for workers in ["--workers 1", "--workers 4"] {
        expect_with(
            &traffic,
            workers,
            &[
                (
                    6,
                    r#"content:"knock"; threshold:type limit, track by_src, count 3, seconds 60;"#,
                ),
                (
                    3,
                    r#"content:"knock"; threshold:type limit, track by_dst, count 3, seconds 60;"#,
                ),
                (
                    4,
                    r#"content:"knock"; threshold:type threshold, track by_src, count 3, seconds 60;"#,
                ),
                (
                    2,
                    r#"content:"knock"; threshold:type both, track by_both, count 3, seconds 60;"#,
                ),
                (
                    1,
                    r#"content:"knock"; threshold:type both, track by_rule, count 14, seconds 60;"#,
                ),
                (
                    0,
                    r#"content:"knock"; threshold:type both, track by_flow, count 2, seconds 60;"#,
                ),
                (
                    8,
                    r#"content:"knock"; detection_filter:track by_src, count 3, seconds 60;"#,
                ),
            ],
        );
    }
    knocks(traffic.wait(61));
    let limited = r#"content:"knock"; threshold:type limit, track by_dst, count 1, seconds 60;"#;
    expect_with(&traffic, "--workers 1", &[(2, limited)]);
}

#[test]
fn a_full_threshold_table_is_counted_and_hides_no_alert() {
    let mut traffic = Traffic::to(7777);
    knocks(&mut traffic);
    let rule = r#"content:"knock"; threshold:type limit, track by_src, count 1, seconds 60;"#;
    let metrics = expect_with(&traffic, "--workers 1 --max-tracked 1", &[(8, rule)]);
    assert_eq!(metrics["regcam_threshold_overflows_total"], 7);
}

#[test]
fn pass_covers_a_packet_or_the_rest_of_a_flow() {
    let mut traffic = Traffic::exchange(7777, &[b"trusted evil", b"evil"]);
    traffic
        .datagram(From::Client, b"trusted evil")
        .datagram(From::Client, b"evil");
    expect(
        &traffic,
        &[
            (0, r#"tcp | content:"evil";"#),
            (1, r#"udp | content:"evil";"#),
            (0, r#"pass ip any any -> any any | content:"trusted";"#),
        ],
    );
}

const GET: &[u8] = b"GET /one/two HTTP/1.1\r\n\r\n";

#[test]
fn a_pass_on_a_buffer_covers_the_raw_bytes_that_hold_it() {
    let pass = r#"pass http any any -> any any | http.uri; content:"one";"#;
    expect(
        &Traffic::exchange(80, &[GET]),
        &[(0, r#"content:"two";"#), (0, pass)],
    );
}

#[test]
fn a_rule_on_raw_bytes_sees_a_bit_that_their_buffer_sets() {
    expect(
        &Traffic::exchange(80, &[GET]),
        &[
            (1, r#"content:"two"; flowbits:isset,seen;"#),
            (1, r#"http.uri; content:"one"; flowbits:set,seen;"#),
        ],
    );
}

#[test]
fn an_xbit_may_last_for_one_transaction() {
    expect(
        &Traffic::exchange(80, &[&[GET, b"GET /two HTTP/1.1\r\n\r\n"].concat()]),
        &[
            (1, r#"http.uri; content:"two"; xbits:isset,seen,track tx;"#),
            (1, r#"http.uri; content:"one"; xbits:set,seen,track tx;"#),
        ],
    );
}

#[test]
fn a_bit_from_late_in_a_message_counts_for_its_start_wherever_it_is_cut() {
    let request = b"POST /login HTTP/1.1\r\nHost: h\r\nContent-Length: 6\r\n\r\nsecret";
    for size in [1, 22, 31, 54, 99] {
        let mut traffic = Traffic::to(80);
        traffic.open().send(From::Client, request, size);
        traffic.send(From::Server, b"HTTP/1.1 204 No\r\n\r\n", 99);
        traffic.send(From::Client, b"GET / HTTP/1.1\r\n\r\n", 99);
        expect(
            traffic.close(),
            &[
                (1, r#"http.host; content:"h"; flowbits:set,host;"#),
                (
                    1,
                    r#"http.request_body; content:"secret"; flowbits:set,body;"#,
                ),
                (1, r#"http.stat_code; content:"204"; flowbits:set,answer;"#),
                (1, r#"http.uri; content:"/login"; flowbits:isset,host;"#),
                (1, r#"http.uri; content:"/login"; flowbits:isset,body;"#),
                (1, r#"http.uri; bsize:6; flowbits:isset,body;"#),
                (0, r#"http.uri; content:"/login"; flowbits:isset,answer;"#),
            ],
        );
    }
}
