use std::io::Write;

use fastrand::Rng;
use flate2::write::{DeflateEncoder, ZlibEncoder};
use flate2::{Compression, GzBuilder};

use super::Buffer::FileData;
use super::bodies::{answered, brotli, gzip, response, with_body_limits};
use super::*;

fn deflate(data: &[u8]) -> Vec<u8> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::best());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

fn zlib(data: &[u8]) -> Vec<u8> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

/// A member with every optional part, a wrong checksum of its header, and a reserved flag.
fn odd_gzip(data: &[u8], filler: usize) -> Vec<u8> {
    let builder = GzBuilder::new().extra(vec![0; filler]);
    let builder = builder.filename("n".repeat(filler)).comment("c");
    let mut encoder = builder.write(Vec::new(), Compression::fast());
    encoder.write_all(data).unwrap();
    let (mut member, end) = (encoder.finish().unwrap(), 10 + 2 + 2 * filler + 3);
    member[3] |= 0x82;
    member.splice(end..end, *b"no");
    member
}

#[test]
fn every_coding_is_undone() {
    let text = b"some text, some text, some text";
    for (coding, body) in [
        ("gzip", gzip(text)),
        ("X-GZIP", gzip(text)),
        ("deflate", zlib(text)),
        ("deflate", deflate(text)),
        ("deflate", gzip(text)),
        ("br", brotli(text)),
        ("gzip, gzip", gzip(&gzip(text))),
        ("gzip, br", brotli(&gzip(text))),
        ("gzip,\r\n\tbr", brotli(&gzip(text))),
        ("gzip", odd_gzip(text, 300)),
        (
            "gzip",
            [gzip(&text[..9]), gzip(b""), gzip(&text[9..])].concat(),
        ),
        ("gzip", text.to_vec()),
        ("br", text.to_vec()),
        ("identity", text.to_vec()),
    ] {
        let talk = answered(response(coding, &body));
        assert_eq!(
            talk.texts(FileData),
            [str::from_utf8(text).unwrap()],
            "{coding}"
        );
        assert_eq!(talk.parsers.skipped, Default::default(), "{coding}");
    }
}

#[test]
fn a_third_coding_is_counted() {
    let body = gzip(&gzip(&gzip(b"deep")));
    let talk = answered(response("gzip, gzip, gzip", &body));
    assert_eq!(talk.skipped(Skip::ExpansionLimit), body.len() as u64);
}

#[test]
fn a_wrong_checksum_hides_nothing() {
    let mut body = gzip(b"text");
    *body.last_mut().unwrap() ^= 1;
    assert_eq!(answered(response("gzip", &body)).texts(FileData), ["text"]);
}

#[test]
fn a_fault_in_brotli_hides_nothing_before_it_and_is_counted() {
    for (coding, inner) in [("br", b"text".to_vec()), ("gzip, br", gzip(b"text"))] {
        let mut body = brotli(&inner);
        // A block of metadata, with its reserved bit set.
        *body.last_mut().unwrap() = 0b1110;
        let talk = answered(response(coding, &body));
        assert_eq!(talk.texts(FileData), ["text"]);
        assert!(talk.skipped(Skip::Unparsed) > 0);
    }
}

#[test]
fn a_bomb_stops_at_the_ratio_even_without_a_body_limit() {
    let bomb = gzip(&gzip(&vec![0; 32 << 20]));
    let talk = with_body_limits(u64::MAX, 1 << 16, 1 << 16).server(response("gzip, gzip", &bomb));
    let last = talk.shown(FileData).last().unwrap();
    assert!(last.offset < 2048 * bomb.len() as u64 && last.offset < 16 << 20);
    assert!(talk.skipped(Skip::ExpansionLimit) > 0);
}

#[test]
fn codings_that_stay_are_inspected_as_they_are_and_counted() {
    for coding in ["zstd", "LZMA", "x\r\nTransfer-Encoding: gzip"] {
        let talk = answered(response(coding, b"text"));
        assert_eq!(talk.texts(FileData), ["text"]);
        assert_eq!(talk.skipped(Skip::Unparsed), 4, "{coding}");
    }
}

#[test]
fn bytes_past_the_length_of_a_coded_body_are_counted() {
    let talk = answered([response("gzip", b""), b"a\nb".into()].concat());
    assert_eq!(talk.texts(FileData), ["a\nb"]);
    assert_eq!(talk.skipped(Skip::Unparsed), 3);
}

#[test]
fn deflate_that_is_all_text_is_undone() {
    // After the start of a block with the fixed code, each of these bytes stands for another.
    let talk = answered(response("deflate", &[b'r'; 300]));
    let shown = talk.texts(FileData).concat();
    assert!(shown.len() > 290 && !shown.contains('r'), "{shown}");
}

#[test]
fn odd_heads_do_not_hide_a_coding() {
    let body = gzip(b"text");
    for start in ["HTTP/1.1 200 OK\r", "junkHTTP/1.1 200 OK\r\n"] {
        let head = format!("{start}Content-Encoding: gzip\r\n\r\n");
        let talk = answered([head.as_bytes(), &body].concat()).close();
        assert_eq!(talk.texts(FileData), ["text"], "{start}");
    }
}

/// `data` in some coding, with its name. It may be damaged, and says so.
fn coded(rng: &mut Rng, data: &[u8]) -> (&'static str, Vec<u8>, bool) {
    let (first, second) = data.split_at(rng.usize(1..data.len()));
    match rng.u8(..7) {
        0 => ("gzip", gzip(data), false),
        1 => ("deflate", deflate(data), false),
        2 => ("deflate", zlib(data), false),
        3 => ("br", brotli(data), false),
        4 => {
            let members = [gzip(first), odd_gzip(second, rng.usize(..300))];
            ("gzip", members.concat(), false)
        }
        5 => ("gzip", [gzip(first), deflate(second)].concat(), true),
        _ => ("deflate", [zlib(first), zlib(second)].concat(), true),
    }
}

#[test]
fn a_coded_body_is_shown_whole_or_else_counted() {
    for seed in 0..2000 {
        let rng = &mut Rng::with_seed(seed);
        let mut text = Vec::from_iter((0..rng.usize(2..400)).map(|_| rng.u8(..)));
        text.resize(text.len() + rng.usize(..3) * 20_000, b'a');
        let (mut names, mut body, mut is_damaged) = (Vec::new(), text.clone(), false);
        for _ in 0..rng.u8(1..3) {
            let (name, outer, is_odd) = coded(rng, &body);
            names.push(name);
            (body, is_damaged) = (outer, is_damaged | is_odd);
        }
        let limit = [300, 30_000, u64::MAX][rng.usize(..3)];
        let mut talk = with_body_limits(limit, 1 << 16, 1 << 16);
        for piece in response(&names.join(","), &body).chunks([1, 90, 1 << 17][rng.usize(..3)]) {
            talk = talk.server(piece);
        }
        let is_whole = talk.shown(FileData).any(|shown| shown.bytes == text);
        let counted: u64 = Skip::ALL.map(|why| talk.skipped(why)).iter().sum();
        let is_readable = !is_damaged && text.len() as u64 <= limit;
        assert_eq!(counted == 0, is_readable, "{seed}");
        assert!(is_whole || !is_readable, "{seed}");
        assert!(counted <= body.len() as u64, "{seed}");
    }
}
