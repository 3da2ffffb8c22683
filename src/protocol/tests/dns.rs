use serde_json::json;

use super::Buffer::DnsQuery;
use super::*;

fn message(flags: u16, questions: &[&[u8]]) -> Vec<u8> {
    let header = [7, flags, questions.len() as u16, 0, 0, 0].map(u16::to_be_bytes);
    let questions = questions
        .iter()
        .flat_map(|name| [name, &b"\0\x01\0\x01"[..]].concat());
    header.into_iter().flatten().chain(questions).collect()
}

pub fn query() -> Vec<u8> {
    message(0x100, &[b"\x03wWw\x07example\0"])
}

#[test]
fn each_question_is_a_query_and_pointers_are_followed() {
    let talk =
        Talk::midstream(53).datagram(CLIENT, &message(0, &[b"\x01a\x01b\0", b"\x01c\xc0\x0e"]));
    assert_eq!(talk.texts(DnsQuery), ["a.b", "c.b"]);
}

#[test]
fn junk_hides_no_later_query() {
    let talk = Talk::midstream(53).datagram(CLIENT, b"junk");
    let talk = talk.datagram(CLIENT, &query());
    assert_eq!(talk.texts(DnsQuery), ["wWw.example"]);
}

#[test]
fn a_loop_of_pointers_ends() {
    let talk =
        Talk::midstream(53).datagram(CLIENT, &message(0, &[b"\x05again\xc0\x0c", b"\x01b\0"]));
    assert!(
        talk.shown(DnsQuery)
            .map(|shown| shown.bytes.len())
            .eq([1025, 1])
    );
}

#[test]
fn questions_past_the_limit_are_counted() {
    let talk = Talk::midstream(53).datagram(CLIENT, &message(0, &[&b"\x01a\0"[..]; 130]));
    assert_eq!(talk.shown(DnsQuery).count(), 127);
    assert_eq!(talk.skipped(Skip::HeaderLimit), 3 * 7);
}

#[test]
fn a_response_shows_which_side_is_the_client_and_is_no_query() {
    let mut response = message(0x8180, &[b"\x01a\0"]);
    response[7] = 1;
    response.extend(b"\xc0\x0c\0\x01\0\x01\0\0\0\x3c\0\x04\xc0\0\x02\x01");
    let talk = Talk::midstream(53).datagram(CLIENT, &response);
    assert_eq!(talk.session.client(), SERVER);
    assert_eq!(talk.texts(DnsQuery), NONE);
    let answers = json!([{"rrname": "a", "rrtype": "A", "ttl": 60, "rdata": "192.0.2.1"}]);
    assert_eq!(talk.record.eve["dns"]["answers"], answers);
}

#[test]
fn alerts_carry_the_query() {
    let expected = json!({"tx_id": 0, "dns": {
        "version": 3, "type": "request", "tx_id": 0, "id": 7, "flags": "100", "rd": true, "opcode": 0,
        "rcode": "NOERROR", "queries": [{"rrname": "wWw.example", "rrtype": "A"}],
    }});
    assert_eq!(
        Talk::midstream(53).datagram(CLIENT, &query()).record.eve,
        expected
    );
}

#[test]
fn an_ordinary_query_is_recognised_on_any_port_but_those_of_its_lookalikes() {
    assert!(
        Talk::midstream(7777)
            .datagram(CLIENT, &query())
            .speaks(AppProtocol::Dns)
    );
    assert!(
        Talk::new()
            .client(sized(2, &query()))
            .speaks(AppProtocol::Dns)
    );
    assert!(
        !Talk::midstream(5355)
            .datagram(CLIENT, &query())
            .speaks(AppProtocol::Dns)
    );
    let longer = [query(), vec![0]].concat();
    assert!(
        !Talk::midstream(7777)
            .datagram(CLIENT, &longer)
            .speaks(AppProtocol::Dns)
    );
}

#[test]
fn a_stream_of_messages_survives_holes() {
    let framed = sized(2, &query());
    let talk = Talk::on(53)
        .client(framed.repeat(2))
        .client(&framed[..5])
        .hole(CLIENT, 3);
    let talk = talk
        .client(&framed[8..])
        .client(&framed)
        .hole(CLIENT, 9)
        .client(&framed[9..])
        .client(&framed);
    assert_eq!(talk.texts(DnsQuery), ["wWw.example"; 4]);
}

#[test]
fn a_message_that_never_comes_whole_is_counted_once() {
    let sent = sized(2, &query());
    let talk = Talk::on(53).client(&sent).client(&sent[..16]);
    assert_eq!(talk.skipped(Skip::Unparsed), 0);
    assert_eq!(talk.close().close().skipped(Skip::Unparsed), 14);
    let talk = Talk::on(53).client(&sent[..16]).client(&sent[16..]);
    let talk = talk.client(&sent[..17]).close();
    assert_eq!(talk.skipped(Skip::Unparsed), 15);
}
