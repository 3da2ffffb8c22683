use super::Buffer::*;
use super::bodies::gzip;
use super::*;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// The first two requests of RFC 7541, appendix C.4.
const FIRST: &[u8] = b"\x82\x86\x84\x41\x8c\xf1\xe3\xc2\xe5\xf2\x3a\x6b\xa0\xab\x90\xf4\xff";
const SECOND: &[u8] = b"\x82\x86\x84\xbe\x58\x86\xa8\xeb\x10\x64\x9c\xbf";

fn frame(kind: u8, flags: u8, stream: u8, payload: &[u8]) -> Vec<u8> {
    let mut frame = sized(3, payload);
    frame.splice(3..3, [kind, flags, 0, 0, 0, stream]);
    frame
}

pub fn requests() -> Vec<u8> {
    let padded = [b"\x02prior", &SECOND[..5], b"\0\0"].concat();
    let frames = [
        frame(4, 0, 0, b""),
        frame(1, 5, 1, FIRST),
        frame(1, 0x29, 3, &padded),
        frame(9, 4, 3, &SECOND[5..]),
    ];
    [PREFACE, &frames.concat()].concat()
}

pub fn responses() -> Vec<u8> {
    let zipped = gzip(b"zipped");
    let frames = [
        frame(4, 0, 0, b""),
        frame(1, 4, 3, b"\x88\x5a\x04gzip"),
        frame(1, 4, 1, b"\x8d"),
        frame(0, 0, 3, &zipped[..9]),
        frame(0, 8, 1, b"\x01pl\0"),
        frame(0, 1, 3, &zipped[9..]),
        frame(0, 1, 1, b"ain"),
    ];
    frames.concat()
}

#[test]
fn fields_are_decompressed_across_frames_and_requests() {
    let talk = Talk::new().client(requests());
    assert!(talk.speaks(AppProtocol::Http2));
    assert_eq!(talk.texts(HttpMethod), ["GET"; 2]);
    assert_eq!(talk.texts(HttpUri), ["/"; 2]);
    assert_eq!(talk.texts(HttpHost), ["www.example.com"; 2]);
    assert_eq!(
        talk.texts(HttpRequestHeader).last().unwrap(),
        "cache-control: no-cache"
    );
}

#[test]
fn interleaved_bodies_are_kept_apart() {
    let talk = Talk::new().client(requests());
    let waiting = talk.session.heap_bytes();
    let talk = talk.server(responses());
    assert_eq!(talk.texts(HttpStatusCode), ["200", "404"]);
    assert_eq!(talk.texts(FileData), ["zipped", "plain"]);
    assert_eq!(talk.ids(FileData), [3, 1]);
    assert!(talk.session.heap_bytes() < waiting);
}

#[test]
fn an_upgrade_leads_to_it() {
    let talk = Talk::new()
        .client(http::GET)
        .server([b"HTTP/1.1 101 Go\r\n\r\n", &responses()[..]].concat());
    assert_eq!(talk.client(PREFACE).texts(FileData), ["zipped", "plain"]);
}

#[test]
fn references_to_a_long_field_do_not_multiply_it_without_limit() {
    let long = [b"\x7a\x7f\x81\x7f", &[b'a'; 16384][..]].concat();
    let mut talk = Talk::new().client([PREFACE, &frame(1, 5, 1, &long)].concat());
    for stream in 2..=255 {
        talk = talk.client(frame(1, 5, stream, &[0xbe; 7]));
    }
    assert!(talk.shown(HttpRequestHeader).count() < 300);
    assert!(talk.skipped(Skip::HeaderLimit) > 1000);
}

#[test]
fn frames_behind_a_hole_between_them_are_counted() {
    let talk = Talk::new()
        .client(requests())
        .hole(CLIENT, 20)
        .client(frame(1, 5, 7, SECOND));
    assert_eq!(talk.skipped(Skip::Unparsed), 21);
}

#[test]
fn frames_behind_a_messages_end_are_inspected_without_its_head() {
    let more = [frame(1, 4, 1, b"\x90"), frame(0, 1, 1, b"data")];
    let talk = Talk::new().client([PREFACE, &frame(1, 4, 1, FIRST)].concat());
    let talk = talk.client(more.concat().repeat(50));
    assert_eq!(talk.texts(HttpHost), ["www.example.com"; 2]);
    assert_eq!(talk.texts(HttpAcceptEncoding), ["gzip, deflate"; 50]);
    assert_eq!(talk.texts(FileData), ["data"; 50]);
}

#[test]
fn data_behind_a_reset_is_counted_as_its_head_is_gone() {
    let talk = Talk::new().client([PREFACE, &frame(1, 4, 1, FIRST)].concat());
    let talk = talk.client(frame(0, 0, 1, b"before"));
    assert_eq!(talk.skipped(Skip::Unparsed), 0);
    let talk = talk.client([frame(3, 0, 1, &[0; 4]), frame(0, 1, 1, b"after")].concat());
    assert_eq!(talk.texts(FileData), ["before", "after"]);
    assert_eq!(talk.skipped(Skip::Unparsed), 5);
}

#[test]
fn responses_are_read_where_the_clients_preface_is_not_seen() {
    let responses = responses();
    let (start, rest) = responses.split_at(8);
    for talk in [
        Talk::new().server(start).server(rest),
        Talk::new().hole(CLIENT, 60).server(&responses),
        Talk::midstream(7777).client(&responses),
    ] {
        assert!(talk.speaks(AppProtocol::Http2));
        assert_eq!(talk.texts(FileData), ["zipped", "plain"]);
    }
    let settings = |payload| Talk::new().server(frame(4, 0, 0, payload));
    assert!(settings(&[0; 12]).speaks(AppProtocol::Http2));
    assert!(!settings(&[0; 13]).speaks(AppProtocol::Http2));
}
