//! The options that look at one packet.

use crate::common::traffic::{From, Traffic};
use crate::{datagram, expect};

#[test]
fn contents_keep_to_their_windows() {
    expect(
        &datagram(b"one two Three two four"),
        &[
            (1, r#"content:"two";"#),
            (0, r#"content:"three";"#),
            (1, r#"content:"tHREE"; nocase;"#),
            (1, r#"content:"two"; offset:4; depth:3;"#),
            (0, r#"content:"two"; depth:6;"#),
            (0, r#"content:"two"; offset:15;"#),
            (1, r#"content:"one"; startswith;"#),
            (0, r#"content:"two"; startswith;"#),
            (1, r#"content:"four"; endswith;"#),
            (0, r#"content:"two"; endswith;"#),
            (1, r#"content:"one"; content:"two"; distance:1; within:3;"#),
            (0, r#"content:"one"; content:"two"; within:3;"#),
            (0, r#"content:"four"; content:"two"; distance:0;"#),
            (
                1,
                r#"content:"Three"; content:"one"; distance:-13; within:3;"#,
            ),
            (1, r#"content:"four"; content:"one";"#),
        ],
    );
}

#[test]
fn a_failure_sends_earlier_options_to_their_later_matches() {
    expect(
        &datagram(b"key=a; key=b; key=7;"),
        &[
            (1, r#"content:"key="; content:"b"; within:1;"#),
            (1, r#"content:"key="; pcre:"/^\d/R";"#),
            (1, r#"pcre:"/k.y=/"; content:"7"; within:1;"#),
            (
                1,
                r#"content:"key="; content:!"a"; within:1; content:!"b"; within:1;"#,
            ),
            (1, r#"content:"key="; byte_test:1,=,0x37,0,relative;"#),
            (1, r#"content:"key="; isdataat:!3,relative;"#),
            (0, r#"content:"key="; content:"c"; within:1;"#),
        ],
    );
}

#[test]
fn negations_hold_where_nothing_is_found() {
    expect(
        &datagram(b"www.example.com"),
        &[
            (1, r#"content:!"google";"#),
            (0, r#"content:!"example";"#),
            (1, r#"content:!"example"; depth:10;"#),
            (1, r#"content:!"example"; endswith;"#),
            (0, r#"content:!".com"; endswith;"#),
            (1, r#"content:".com"; content:!"x"; distance:5;"#),
            (1, r#"content:!"example"; isdataat:!1,relative;"#),
            (0, r#"content:!".com"; isdataat:!1,relative;"#),
            (1, r#"pcre:!"/\d/";"#),
            (0, r#"pcre:!"/^w{3}/";"#),
        ],
    );
}

#[test]
fn patterns_need_no_content() {
    expect(
        &datagram(b"id=4711\nAbab"),
        &[
            (1, r#"pcre:"/^id=\d+$/m";"#),
            (0, r#"pcre:"/^id=\d+$/";"#),
            (1, r#"pcre:"/(ab)\1/i";"#),
            (0, r#"pcre:"/(ab)\1/";"#),
            (1, r#"pcre:"/x*/";"#),
        ],
    );
}

#[test]
fn numbers_are_tested_extracted_and_jumped_by() {
    expect(
        &datagram(b"LEN\x00\x03abcEND0x1f 12z"),
        &[
            (1, "byte_test:2,=,3,3;"),
            (1, "byte_test:2,=,768,3,little;"),
            (0, "byte_test:2,>,3,3;"),
            (1, "byte_test:1,&,2,4; byte_test:1,!&,4,4;"),
            (1, "byte_test:1,=,4,0,bitmask 0xf0;"),
            (1, "byte_test:4,=,31,11,string,hex;"),
            (1, "byte_test:4,=,12,15,string,dec;"),
            (0, "byte_test:2,!=,1,0,string,dec;"),
            (0, "byte_test:4,!=,1,17;"),
            (
                1,
                r#"content:"LEN"; byte_jump:2,0,relative; content:"END"; within:3;"#,
            ),
            (1, r#"byte_jump:2,3,align; content:"ND"; within:2;"#),
            (
                1,
                r#"byte_jump:2,3,multiplier 2,from_beginning,post_offset 2; content:"END"; within:3;"#,
            ),
            (0, "byte_jump:2,0;"),
            (
                1,
                r#"byte_extract:2,3,size; content:"END"; distance:size; within:3;"#,
            ),
            (0, r#"byte_extract:2,3,size; content:"END"; within:size;"#),
            (
                1,
                "byte_math:bytes 2, offset 3, oper *, rvalue 23, result e; byte_test:1,=,e,8;",
            ),
            (1, "isdataat:18;"),
            (0, "isdataat:19;"),
            (
                1,
                r#"content:"12"; isdataat:1,relative; isdataat:!2,relative;"#,
            ),
        ],
    );
}

#[test]
fn base64_is_decoded_as_far_as_it_goes() {
    expect(
        &datagram(b"auth=c2VjcmV0IHdvcmQ&x=1"),
        &[
            (
                1,
                r#"content:"auth="; base64_decode:relative; base64_data; content:"secret word"; endswith;"#,
            ),
            (
                1,
                r#"base64_decode:bytes 8, offset 5; base64_data; content:"secret"; endswith;"#,
            ),
            (
                0,
                r#"base64_decode:bytes 8, offset 5; base64_data; content:"word";"#,
            ),
        ],
    );
}

#[test]
fn headers_are_tested() {
    let mut traffic = Traffic::exchange(7777, &[b"hello", b"hi"]);
    traffic.ping(7, 9, b"ping");
    expect(
        &traffic,
        &[
            (1, "tcp | flags:S;"),
            (2, "tcp | flags:S+;"),
            (2, "tcp | flags:FA;"),
            (1, "tcp | dsize:5;"),
            (2, "dsize:1<>5;"),
            (1, "tcp | seq:1000;"),
            (1, "tcp | ack:1001; flags:SA; window:65535;"),
            (8, "ttl:64;"),
            (0, "ttl:<64;"),
            (8, "fragbits:D;"),
            (0, "fragbits:M;"),
            (1, "ip_proto:1;"),
            (0, "sameip;"),
            (
                1,
                "icmp | itype:8; icode:0; icmp_id:7; icmp_seq:9; content:\"ping\";",
            ),
            (0, "icmp | itype:0;"),
            (1, "tcp | stream_size:client,=,6; stream_size:server,=,1;"),
            (1, "tcp | flow:not_established,to_server;"),
            (2, "tcp | flow:established,to_client;"),
        ],
    );
}

#[test]
fn addresses_and_ports_choose_the_packets() {
    expect(
        &Traffic::exchange(7777, &[b"hello", b"hello"]),
        &[
            (
                1,
                r#"alert tcp $HOME_NET any -> $EXTERNAL_NET 7777 | content:"hello";"#,
            ),
            (
                2,
                r#"alert tcp $HOME_NET any <> any 7777 | content:"hello";"#,
            ),
            (
                0,
                r#"alert tcp any any -> any ![7000:8000,40001] | content:"hello";"#,
            ),
            (0, r#"udp | content:"hello";"#),
            // A rule on addresses alone fires once in each direction.
            (1, "alert ip 10.0.0.1 any -> any any | "),
            (2, "alert ip any any <> 198.51.100.0/24 any | "),
            (0, "alert ip [10.0.0.2,198.51.100.8] any -> any any | "),
            (4, "alert tcp any any -> any 7777 | flow:to_server;"),
        ],
    );
}

#[test]
fn other_ip_protocols_reach_ip_rules() {
    expect(
        Traffic::to(0).other(103, b"hello").other(2, b"hello"),
        &[
            (1, "ip_proto:103;"),
            (2, r#"content:"hello";"#),
            (1, r#"ip_proto:!103; content:"hello";"#),
            (0, r#"icmp | content:"hello";"#),
        ],
    );
}

#[test]
fn each_fragment_reaches_rules_on_headers() {
    let mut traffic = Traffic::to(7777);
    traffic.fragments(b"a payload that takes three fragments");
    expect(
        &traffic,
        &[
            (4, "ttl:64;"),
            (4, "udp | "),
            (0, "tcp | ttl:64;"),
            (2, "fragbits:M;"),
            (3, "dsize:0;"),
            (1, "flow:not_established; ttl:64;"),
            (1, "alert udp any any -> any 7777 | ttl:64;"),
            (1, r#"content:"payload";"#),
        ],
    );
    let (alerts, metrics) = crate::run(&traffic, &["fragbits:M;"], "");
    assert_eq!(alerts[0]["proto"], "UDP");
    assert_eq!(metrics["regcam_packets_total"], 3);
    assert_eq!(metrics["regcam_payload_bytes_total"], 36);
}

#[test]
fn the_outer_packet_of_a_tunnel_reaches_rules_on_headers() {
    let inner = datagram(b"hello").capture.bytes;
    let (frame, packet) = (&inner[40..], &inner[54..]);
    let mut traffic = Traffic::to(4789);
    for _ in 0..2 {
        traffic.other(47, &[b"\0\0\x08\0", packet].concat());
        traffic.other(4, packet);
    }
    let vxlan = b"\x08\0\0\0\0\0\x01\0";
    traffic.datagram(From::Client, &[vxlan, frame].concat());
    traffic.datagram(From::Client, &[&vxlan[..], b"no tunnel after all"].concat());
    expect(
        &traffic,
        &[
            (2, "ip_proto:47;"),
            (2, "ip_proto:4;"),
            (2, "alert udp any any -> any 4789 | ttl:64;"),
            (5, r#"content:"hello";"#),
            (1, r#"content:"no tunnel";"#),
        ],
    );
}
