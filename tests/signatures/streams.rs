//! Rules on reassembled TCP.

use crate::common::traffic::{ACK, From, PSH, Traffic};
use crate::{expect, run};

fn cut(data: &[u8], size: usize) -> Traffic {
    let mut traffic = Traffic::to(7777);
    traffic.open().send(From::Client, data, size).close();
    traffic
}

#[test]
fn stream_rules_match_across_segments_and_packet_rules_do_not() {
    for size in [1, 3, 100] {
        let whole = usize::from(size == 100);
        expect(
            &cut(b"HELO first and then second.", size),
            &[
                (1, r#"tcp | content:"first"; content:"second"; distance:0;"#),
                (1, r#"tcp | content:"HELO"; depth:4;"#),
                (1, r#"tcp | pcre:"/^HELO.*\.$/";"#),
                (1, r#"tcp-stream | content:"second";"#),
                (whole, r#"tcp-pkt | content:"second";"#),
                (whole, r#"tcp | content:"second"; dsize:>0;"#),
                // Each would hold if it were judged before the rest had come.
                (0, r#"tcp | content:"first"; content:!"second";"#),
                (0, r#"tcp | content:"first"; isdataat:!2,relative;"#),
            ],
        );
    }
}

#[test]
fn a_match_is_found_once_wherever_it_lies_in_a_long_stream() {
    let mut traffic = Traffic::to(7777);
    let places = (0..6000).step_by(37);
    for place in places.clone() {
        let mut data = vec![b'.'; 7000];
        data[place..][..7].copy_from_slice(b"opening");
        data[place + 900..][..7].copy_from_slice(b"closing");
        traffic.open().send(From::Client, &data, 1400).close();
    }
    let all = places.count();
    expect(
        &traffic,
        &[
            (all, r#"content:"opening";"#),
            (
                all,
                r#"content:"opening"; fast_pattern; content:"closing"; distance:0;"#,
            ),
            (
                all,
                r#"content:"opening"; content:"closing"; fast_pattern; within:1000;"#,
            ),
            (all, r#"pcre:"/opening\.+closing/";"#),
        ],
    );
}

#[test]
fn segments_are_put_in_order_and_no_match_crosses_a_hole() {
    let mut traffic = Traffic::to(7777);
    traffic.open();
    for (seq, data) in [
        (1005, "ered "),
        (1001, "reor"),
        (1010, "bro"),
        (1014, "ken after"),
    ] {
        traffic.next[0] = seq;
        traffic.segment(From::Client, ACK, data.as_bytes());
    }
    expect(
        &traffic,
        &[
            (1, r#"content:"reorered";"#),
            (0, r#"content:"broken";"#),
            (1, r#"content:"after";"#),
            (1, r#"tcp-pkt | content:"ered";"#),
        ],
    );
}

#[test]
fn an_alert_does_not_wait_for_more_traffic() {
    let mut traffic = Traffic::to(7777);
    traffic.open().segment(From::Client, ACK, b"early ");
    traffic
        .segment(From::Client, ACK | PSH, b"pushed")
        .wait(1)
        .close();
    let (alerts, _) = run(
        &traffic,
        &[
            r#"content:"early";"#,
            r#"content:"early"; content:!"never";"#,
        ],
        "",
    );
    let times: Vec<_> = alerts.iter().map(|alert| &alert["timestamp"]).collect();
    assert_eq!(
        times,
        [
            "2023-11-14T22:13:20.000004+0000",
            "2023-11-14T22:13:20.000005+0000"
        ]
    );
}

#[test]
fn a_flow_picked_up_at_a_response_is_turned_round() {
    let mut traffic = Traffic::to(8000);
    traffic.send(
        From::Server,
        b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nsecret",
        1460,
    );
    expect(
        &traffic,
        &[
            (1, r#"http | flow:established,to_client; content:"secret";"#),
            (0, r#"flow:to_server; content:"secret";"#),
        ],
    );
}

#[test]
fn one_byte_segments_cost_few_checks() {
    let data = b"almost ".repeat(3000);
    let (_, metrics) = run(
        &cut(&data, 1),
        &[r#"content:"almost"; content:"there"; within:6;"#],
        "",
    );
    let checks = metrics["regcam_rule_checks_total"].as_u64().unwrap();
    assert!((1..data.len() as u64 / 10).contains(&checks), "{checks}");
}
