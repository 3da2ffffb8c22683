use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::Buffer::*;
use super::http::{GET, OK};
use super::*;
use crate::protocol::{BodyLimits, BufferSet};

pub fn gzip(data: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

/// One uncompressed meta-block, in a stream that asks for the largest window.
pub fn brotli(data: &[u8]) -> Vec<u8> {
    let header = 0b1111 | (data.len() as u32 - 1) << 7 | 1 << 23;
    [&header.to_le_bytes()[..3], data, &[0b11]].concat()
}

pub fn response(coding: &str, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 200 OK\r\nContent-Encoding: {coding}\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

pub fn answered(response: impl AsRef<[u8]>) -> Talk {
    Talk::new().client(GET).server(response)
}

pub fn with_body_limits(limit: u64, first_window: usize, window: usize) -> Talk {
    let response_body = BodyLimits {
        limit,
        first_window,
        window,
    };
    Talk::limited(Limits {
        response_body,
        ..Limits::default()
    })
    .client(GET)
}

pub const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n\r\n";

#[test]
fn chunks_are_joined_and_trailers_are_fields() {
    let talk = answered(format!(
        "{CHUNKED}2;x=y\r\nab\r\n 00A\r\n0123456789\r\n0\r\nServer: late\r\n\r\n"
    ));
    assert_eq!(talk.texts(FileData), ["ab0123456789"]);
    assert_eq!(talk.texts(HttpServer), ["late"]);
}

#[test]
fn a_body_that_is_not_in_chunks_after_all_is_taken_as_it_is() {
    assert_eq!(
        answered(format!("{CHUNKED}<html>\nx"))
            .close()
            .texts(FileData),
        ["<html>\nx"]
    );
}

#[test]
fn junk_between_chunks_is_counted_and_extensions_are_not() {
    let talk = answered(format!(
        "{CHUNKED}1 junk\r\nabc\r\n1 ;x=y\r\nd\r\n0\r\n\r\n"
    ));
    assert_eq!(talk.texts(FileData), ["ad"]);
    assert_eq!(talk.skipped(Skip::Unparsed), 4 + 2);
}

#[test]
fn a_body_without_a_length_ends_with_the_stream() {
    let talk = answered("HTTP/1.0 200 OK\r\n\r\nab").server("cd");
    assert_eq!(talk.texts(FileData), NONE);
    assert_eq!(talk.close().texts(FileData), ["abcd"]);
}

#[test]
fn a_forged_end_does_not_lose_the_rest_of_a_body() {
    let talk = answered("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nab")
        .close()
        .server("cd");
    assert_eq!(talk.texts(FileData), ["ab", "abcd"]);
}

#[test]
fn bytes_past_the_declared_length_are_body_too() {
    let talk = Talk::new()
        .client("POST / HTTP/1.1\r\nContent-Length: 1\r\n\r\nab\n\nz")
        .server(OK);
    assert_eq!(talk.texts(HttpRequestBody), ["ab\n\nz"]);
}

#[test]
fn a_long_body_comes_in_overlapping_windows_up_to_the_limit() {
    let talk = with_body_limits(13, 6, 3).server(response("identity", b"abcdefghijklmnopq"));
    assert_eq!(talk.texts(FileData), ["abcdef", "defghi", "ghijkl", "jklm"]);
    assert!(
        talk.shown(FileData)
            .map(|shown| shown.offset)
            .eq([0, 3, 6, 9])
    );
    assert_eq!(talk.skipped(Skip::BodyLimit), 4);
    assert_eq!(
        talk.client(GET).server(OK).texts(FileData).last().unwrap(),
        "ok"
    );
}

#[test]
fn no_window_spans_a_hole() {
    let talk = answered("HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\nab")
        .hole(SERVER, 3)
        .server("fg");
    assert_eq!(talk.texts(FileData), ["ab", "fg"]);
    assert_eq!(talk.shown(FileData).last().unwrap().offset, 5);
}

#[test]
fn compressed_bytes_behind_a_hole_are_counted() {
    let whole = response("gzip", &gzip(b"some text"));
    let end = whole.len();
    let talk = answered(&whole[..end - 10])
        .hole(SERVER, 4)
        .server(&whole[end - 6..]);
    assert_eq!(talk.skipped(Skip::Unparsed), 6);
}

#[test]
fn a_trickle_of_stray_bytes_does_not_have_the_body_scanned_over_and_over() {
    let mut talk = Talk::new()
        .client("POST / HTTP/1.1\r\n\r\n")
        .server("HTTP/1.0 200 OK\r\n\r\n");
    talk = talk.server(vec![b'a'; 30_000]);
    for _ in 0..1000 {
        talk = talk.server("b").close();
    }
    assert!(
        talk.shown(FileData)
            .map(|shown| shown.bytes.len())
            .sum::<usize>()
            < 500_000
    );
}

pub fn upload() -> String {
    let body = "--b\r\nContent-Disposition: form-data; name=\"a\"\r\n\r\nno file\r\n\
        --b\r\nContent-Disposition: form-data; name=\"f\"; filename=\"one\"\r\n\r\nfirst\r\nfile\r\n\
        --b\r\nContent-Disposition: form-data; filename=two\r\n\r\nsecond\r\n--b--\r\n";
    let fields = "Content-Type: multipart/form-data; boundary=b";
    format!(
        "POST / HTTP/1.1\r\n{fields}\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

#[test]
fn each_file_of_a_form_is_file_data() {
    let talk = Talk::new().client(upload());
    assert_eq!(talk.texts(FileData), ["first\r\nfile", "second"]);
    assert_eq!(
        talk.texts(HttpRequestBody),
        [upload().split_once("\r\n\r\n").unwrap().1]
    );
}

#[test]
fn bodies_that_no_rule_wants_are_not_kept() {
    let mut talk = Talk::new();
    talk.parsers.wanted = BufferSet::of(&[HttpUri]);
    let talk = talk
        .client(GET)
        .server("HTTP/1.0 200 OK\r\n\r\n")
        .server(vec![0; 500_000]);
    assert!(talk.session.heap_bytes() < 4096);
    assert_eq!(talk.skipped(Skip::BodyLimit), 0);
}

#[test]
fn a_response_whose_head_was_lost_still_shows_its_body() {
    let talk = Talk::new().client(GET).hole(SERVER, 90).server("one\ntwo");
    let talk = talk.hole(SERVER, 10).server("three").client(GET).server(OK);
    assert_eq!(talk.texts(FileData)[..2], ["one\ntwo", "three"]);
    assert_eq!(talk.ids(FileData), [0, 0, 1]);
    let offsets = talk.shown(FileData).map(|it| it.offset);
    assert!(offsets.eq([0, 17, 0]));
    assert_eq!(talk.skipped(Skip::Unparsed), 12);
}

#[test]
fn a_body_goes_on_behind_a_hole_that_took_a_chunks_size() {
    let post = "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n";
    let rest = "later\r\n0\r\n\r\n";
    for before in ["2\r\nab", "2\r\nab\r\n", "3\r\nab"] {
        let sent = Talk::new().client([post, before].concat()).hole(CLIENT, 6);
        let answered = answered([CHUNKED, before].concat()).hole(SERVER, 6);
        for talk in [sent.client(rest).close(), answered.server(rest).close()] {
            assert_eq!(talk.texts(FileData), ["ab", rest]);
            assert_eq!(talk.ids(FileData), [0, 0]);
            assert_eq!(talk.shown(FileData).last().unwrap().offset, 8);
            assert_eq!(talk.skipped(Skip::Unparsed), rest.len() as u64);
        }
    }
}

#[test]
fn the_rest_of_a_requests_head_is_no_body() {
    let talk = Talk::new().client("POST / HTTP/1.1\r\n").hole(CLIENT, 4);
    let talk = talk.client(": h\r\n\r\n").close();
    assert_eq!(talk.texts(HttpRequestBody), NONE);
    assert_eq!(talk.skipped(Skip::Unparsed), 7);
}
