use fastrand::Rng;

use super::bodies::{CHUNKED, brotli, gzip, response, upload};
use super::http::{GET, OK};
use super::*;
use crate::protocol::BodyLimits;

/// The turns of a conversation, the client's first.
type Turns = Vec<Vec<u8>>;

pub fn conversations() -> Vec<Turns> {
    let mut rng = Rng::with_seed(1);
    let text: Vec<u8> = (0..900).map(|_| rng.alphanumeric() as u8).collect();
    let mail = |encoding, content| {
        format!(
            "{}DATA\r\n{}.\r\nQUIT\r\n",
            mail::ENVELOPE,
            mail::mail(encoding, content)
        )
    };
    let chunked = format!("{CHUNKED}3\r\nabc\r\n1\r\nd\r\n0\r\n\r\n{OK}");
    let odd = "GET http://h/%u0041/..\\%c0%af?%41 HTTP/1.1\r\nA: 1\r\n 2\r\na: 3\r\nbare\r\n\r\n";
    let tunnel = "CONNECT h:1 HTTP/1.1\r\n\r\n";
    let (hello, flight) = (tls::client_hello("a.example"), tls::server_flight(90));
    vec![
        vec![
            [odd, GET].concat().into(),
            chunked.into(),
            upload().into(),
            OK.into(),
        ],
        vec![
            GET.into(),
            response("gzip", &gzip(&text)),
            GET.into(),
            response("gzip", &text),
        ],
        vec![
            GET.into(),
            response("gzip", &text.chunks(400).flat_map(gzip).collect::<Vec<_>>()),
        ],
        vec![GET.into(), response("gzip, br", &brotli(&gzip(&text)))],
        vec![
            b"ODD / HTTP/1.1\r\n\r\n".into(),
            [b"HTTP/1.0 200 OK\r\n\r\n", &text[..]].concat(),
        ],
        vec![
            tunnel.into(),
            b"HTTP/1.1 200 OK\r\n\r\n".into(),
            hello.clone(),
            flight.clone(),
        ],
        vec![
            GET.into(),
            format!("{CHUNKED}1\r\na\r\n0\r\nLate: 1\r\nLater: 2\r\n\r\n").into(),
        ],
        vec![b"HTTP/0.9".into(), OK.into(), b"A: b\r\n".into()],
        vec![hello, flight, tls::APPLICATION_DATA.into()],
        vec![http2::requests(), http2::responses()],
        vec![sized(2, &dns::query()).repeat(3)],
        vec![
            [b"SSH-2.0-a\r\n", recognition::NEW_KEYS].concat(),
            b"SSH-2.0-b\r\n".into(),
        ],
        vec![upload().replace("=b\r", "=b,\r").into(), OK.into()],
        vec![mail("7bit", "a\r\n--bx\r\nb").into()],
        vec![mail("base64", "YWJj\r\nZGVmZw==").into()],
        vec![mail("quoted-printable", "a=3D=\r\nb\r\n..c").into()],
    ]
}

/// Small enough for the samples to meet them.
fn tight_limits() -> Limits {
    let body = BodyLimits {
        limit: 700,
        first_window: 100,
        window: 30,
    };
    Limits {
        request_body: body,
        response_body: body,
        attachment: body,
        header_bytes: 400,
        ..Limits::default()
    }
}

fn play(
    turns: &Turns,
    mut talk: Talk,
    mut step: impl FnMut(Talk, Side, &mut &[u8]) -> Talk,
) -> Talk {
    for (turn, sender) in turns.iter().zip([CLIENT, SERVER].into_iter().cycle()) {
        let mut rest = &turn[..];
        while !rest.is_empty() {
            talk = step(talk, sender, &mut rest);
        }
    }
    talk.close()
}

#[test]
fn buffers_do_not_depend_on_how_a_stream_is_cut() {
    for (index, turns) in conversations().iter().enumerate() {
        for limits in [Limits::default(), tight_limits()] {
            let cut = |seed, longest: usize| {
                let mut rng = Rng::with_seed(seed);
                let mut shown = play(turns, Talk::limited(limits), |talk, sender, rest| {
                    talk.send(
                        sender,
                        rest.split_off(..rng.usize(1..=longest).min(rest.len()))
                            .unwrap(),
                    )
                })
                .record
                .shown;
                shown.sort_by_key(|shown| (shown.direction as u8, shown.buffer));
                shown
            };
            let whole = cut(0, usize::MAX);
            assert!(!whole.is_empty());
            for seed in 0..40 {
                let longest = [1, 3, 20, 300][seed as usize % 4];
                assert_eq!(
                    cut(seed, longest),
                    whole,
                    "conversation {index}, seed {seed}"
                );
            }
        }
    }
}

fn mutate(turn: &mut Vec<u8>, rng: &mut Rng) {
    const TELLING: &[u8] = b"\0\x01\xff\x80\xc0\r\n :;=\"%-./0F";

    let at = rng.usize(..turn.len());
    let span = at..rng.usize(at..turn.len().min(at + 40));
    match rng.u8(..5) {
        0 => turn[at] = rng.u8(..),
        1 => turn[at] = TELLING[rng.usize(..TELLING.len())],
        2 => drop(turn.drain(span)),
        3 => drop(turn.splice(at..at, turn[span].to_vec())),
        _ => drop(turn.splice(at..at, *b"99999999999999999999")),
    }
}

#[test]
fn damaged_conversations_never_panic_or_overcount() {
    let conversations = conversations();
    for seed in 0..6000 {
        let mut rng = Rng::with_seed(seed);
        let mut turns = conversations[rng.usize(..conversations.len())].clone();
        for _ in 0..rng.usize(1..8) {
            let turn = rng.usize(..turns.len());
            mutate(&mut turns[turn], &mut rng);
        }
        let limits = [Limits::default(), tight_limits()][rng.usize(..2)];
        let limits = Limits {
            stream_depth: [500, u64::MAX][rng.usize(..2)],
            ..limits
        };
        let talk = Talk::with([53, 7777][rng.usize(..2)], rng.bool(), limits);
        let talk = play(&turns, talk, |talk, sender, rest| {
            let piece = rest.split_off(..rng.usize(1..200).min(rest.len())).unwrap();
            match rng.u8(..60) {
                0 | 1 => talk.hole(sender, piece.len() as u64),
                2 => talk.hole(sender, u64::MAX - 1000),
                3 => talk.close().send(sender, piece),
                4 => talk.send(sender.peer(), piece),
                _ => talk.send(sender, piece),
            }
        });
        let skipped: u64 = Skip::ALL.into_iter().map(|why| talk.skipped(why)).sum();
        assert!(skipped <= turns.concat().len() as u64, "seed {seed}");
        Talk::midstream(53).datagram(CLIENT, turns[0].get(2..).unwrap_or_default());
    }
}
