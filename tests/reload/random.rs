//! Seeded traffic, with reloads at random places that change no rule which it can match.

use std::collections::{BTreeSet, VecDeque};

use fastrand::Rng;
use serde_json::Value;

use crate::common::Sandbox;
use crate::common::piped::Piped;
use crate::common::traffic::{ACK, Bookmark, From, PSH, Traffic};
use crate::{BROKEN, OLD_SETS, pattern};

const RELOADS: usize = 5;
const CONVERSATIONS: u8 = 100;

/// Each has its place, plus one, for its sid.
const LITERALS: [&str; 3] = ["attack", "!", "knock knock"];
const WORDS: [&str; 8] = [
    "attack", "knock", "enter", "secret", "spam", "scan", "raid", "!",
];

const SIGNATURES: &str = r#"alert ip any any -> any any (content:"attack"; sid:101;)
alert ip any any -> any any (content:"knock"; flowbits:set,knocked; flowint:knocks,+,1; sid:102;)
alert ip any any -> any any (content:"enter"; flowbits:isset,knocked; sid:103;)
alert ip any any -> any any (content:"raid"; flowint:knocks,>,1; sid:104;)
alert ip any any -> any any (content:"spam"; threshold:type threshold,track by_both,count 2,seconds 600; sid:105;)
alert ip any any -> any any (content:"scan"; xbits:set,scanned,track ip_pair,expire 600; sid:106;)
alert ip any any -> any any (content:"secret"; xbits:isset,scanned,track ip_pair; sid:107;)
alert ip 10.0.0.0/8 any -> any any (sid:108;)
alert tcp any any -> any any (content:"raid"; depth:40; sid:109;)
alert tcp any any -> any any (content:"scan"; content:!"spam"; distance:0; sid:110;)
alert tcp any any -> any any (content:"enter"; dsize:<30; sid:111;)
alert tcp any any -> any any (content:"attack"; pcre:"/^.{0,60}secret/R"; flow:to_client; sid:112;)
alert http any any -> any any (http.uri; content:"attack"; sid:113;)
alert http any any -> any any (http.uri; content:"knock"; http.user_agent; content:"secret"; sid:114;)
alert http any any -> any any (http.user_agent; content:"raid"; http.request_body; content:"enter"; sid:115;)
alert http any any -> any any (http.stat_code; content:"200"; file.data; content:"attack"; sid:116;)
alert http any any -> any any (content:"spam"; http.uri; content:"scan"; sid:117;)
alert http any any => any any (http.uri; content:"enter"; http.stat_code; content:"200"; sid:118;)
alert http any any -> any any (http.uri; bsize:<30; sid:119;)
alert tcp any any -> any any (app-layer-protocol:http; sid:120;)"#;

/// None can match. They shift numbers, and make the others' patterns look common.
const UNRELATED: &str = r#"alert ip any any -> any any (content:"NEVER"; flowbits:set,a; flowint:b,+,1; xbits:set,c,track ip_src; sid:1;)
alert ip any any -> any any (content:"enter"; flowbits:isset,a; sid:2;)
alert ip 192.0.2.1 any -> any any (sid:3;)
alert http any any => any any (http.uri; content:"NEVER"; http.stat_code; content:"200"; sid:4;)
alert http any any -> any any (http.uri; content:"knock"; http.cookie; content:"N"; sid:5;)
alert http any any -> any any (http.user_agent; content:"secret"; http.cookie; content:"N"; sid:6;)
alert http any any -> any any (file.data; content:"NEVER"; sid:7;)
alert tcp any any -> any 80 (content:"NEVER"; depth:9; sid:8;)
pass tcp any any -> any any (content:"NEVER"; sid:9;)"#;

fn write_signatures(sandbox: &Sandbox, rng: &mut Rng) {
    let unrelated = UNRELATED.lines().filter(|_| rng.bool());
    let mut rules: Vec<_> = unrelated.chain(SIGNATURES.lines()).collect();
    rng.shuffle(&mut rules);
    sandbox.write("my.rules", rules.join("\n"));
}

/// No two laps give the same image.
fn write_patterns(sandbox: &Sandbox, lap: usize, rng: &mut Rng) {
    let literals = LITERALS.iter().zip(1..);
    let mut rules: Vec<_> = literals.map(|(it, sid)| pattern(sid, it, it)).collect();
    rules.push(pattern(50, "unrelated", &format!("NEVER.*{lap}")));
    if rng.bool() {
        rules.push(pattern(51, "unrelated", "~"));
    }
    rng.shuffle(&mut rules);
    sandbox.write("my.re", rules.concat());
}

fn words(rng: &mut Rng, most: usize, between: &str) -> String {
    let word = |rng: &mut Rng| match rng.usize(..40) {
        0 if most > 9 => "x".repeat(rng.usize(..1500)),
        _ => WORDS[rng.usize(..WORDS.len())].into(),
    };
    let words: Vec<_> = (0..rng.usize(1..=most)).map(|_| word(rng)).collect();
    words.join(between)
}

/// A request and its response.
fn exchange(rng: &mut Rng, is_http: bool) -> [String; 2] {
    let [request, response] = [(); 2].map(|()| words(rng, 12, " "));
    if !is_http {
        return [request, response];
    }
    let (path, agent) = (words(rng, 5, "/"), words(rng, 5, " "));
    let with = |body: &str| format!("Content-Length: {}\r\n\r\n{body}", body.len());
    [
        format!(
            "POST /{path} HTTP/1.1\r\nUser-Agent: {agent}\r\n{}",
            with(&request)
        ),
        format!("HTTP/1.1 200 OK\r\n{}", with(&response)),
    ]
}

struct Conversation {
    place: Bookmark,
    is_tcp: bool,
    pieces: VecDeque<(From, Vec<u8>)>,
    /// What each side has sent, and its length at each reload.
    streams: [(Vec<u8>, Vec<usize>); 2],
}

impl Conversation {
    fn new(traffic: &mut Traffic, number: u8, rng: &mut Rng) -> Self {
        let (is_tcp, is_http) = (!number.is_multiple_of(6), number % 2 == 1);
        traffic.client = [10, 0, 0, number];
        // The others are picked up in mid-stream, some of them from the server's side.
        if is_tcp && rng.usize(..4) > 0 {
            traffic.open();
        }
        let mut pieces = VecDeque::new();
        let turns: Vec<_> = (0..3).flat_map(|_| exchange(rng, is_http)).collect();
        let turns = turns.iter().zip([From::Client, From::Server].repeat(3));
        for (text, from) in turns.skip(usize::from(rng.usize(..5) == 0)) {
            let mut rest = text.as_bytes();
            while !rest.is_empty() {
                let size = rng.usize(1..=(rest.len() / 2).max(30)).min(rest.len());
                pieces.push_back((from, rest.split_off(..size).unwrap().to_vec()));
            }
        }
        Self {
            place: traffic.bookmark(),
            is_tcp,
            pieces,
            streams: Default::default(),
        }
    }

    fn advance(&mut self, traffic: &mut Traffic, count: usize, rng: &mut Rng) {
        traffic.resume(self.place);
        for (from, piece) in self.pieces.drain(..count) {
            match self.is_tcp {
                true => traffic.segment(from, ACK | (rng.u8(..) & PSH), &piece),
                false => traffic.datagram(from, &piece),
            };
            self.streams[from as usize].0.extend(piece);
        }
        self.place = traffic.bookmark();
    }
}

/// The client's number, whether the client sent it, the sid and the end.
type Hit = (u8, bool, u64, u64);

/// For each stream and literal, the first match that no reload cuts.
fn uncut_matches(conversations: &[Conversation]) -> Vec<Hit> {
    let mut hits = Vec::new();
    for (conversation, number) in conversations.iter().zip(0..).filter(|it| it.0.is_tcp) {
        for ((bytes, cuts), by_client) in conversation.streams.iter().zip([true, false]) {
            for (literal, sid) in LITERALS.iter().zip(1..) {
                let first = (literal.len()..=bytes.len()).find(|&end| {
                    let inside = end + 1 - literal.len()..end;
                    bytes[..end].ends_with(literal.as_bytes())
                        && !cuts.iter().any(|cut| inside.contains(cut))
                });
                hits.extend(first.map(|end| (number, by_client, sid, end as u64)));
            }
        }
    }
    hits.sort();
    hits
}

fn hit(alert: &Value) -> Hit {
    let client = |name: &str| alert[name].as_str()?.strip_prefix("10.0.0.")?.parse().ok();
    (
        client("src_ip").or(client("dest_ip")).unwrap(),
        client("src_ip").is_some(),
        alert["alert"]["signature_id"].as_u64().unwrap(),
        alert["regcam"]["end"].as_u64().unwrap(),
    )
}

/// Compares a run with one that has no reloads.
fn check(seed: u64, moves_flows: bool, changes_patterns: bool) {
    let (sandbox, rng) = (Sandbox::default(), &mut Rng::with_seed(seed));
    write_signatures(&sandbox, rng);
    write_patterns(&sandbox, 0, rng);
    let rules = "--rules my.re --rules my.rules --strict --no-cache";
    let (workers, bound) = (1 + seed % 2, if moves_flows { 0 } else { RELOADS });
    let arguments = format!("{rules} --workers {workers} --max-old-rules {bound}");
    let mut sensor = Piped::start(sandbox.command(&arguments));
    let open = |number| Conversation::new(&mut sensor.traffic, number, rng);
    let mut conversations: Vec<_> = (0..CONVERSATIONS).map(open).collect();
    for lap in 1..=RELOADS {
        for conversation in &mut conversations {
            let count = rng.usize(..=conversation.pieces.len() / 3);
            conversation.advance(&mut sensor.traffic, count, rng);
            for (bytes, cuts) in &mut conversation.streams {
                cuts.push(bytes.len());
            }
        }
        write_signatures(&sandbox, rng);
        if changes_patterns {
            write_patterns(&sandbox, lap, rng);
        }
        sensor.reload();
        if moves_flows {
            sensor.reaches(OLD_SETS, 0);
        }
    }
    for conversation in &mut conversations {
        conversation.advance(&mut sensor.traffic, conversation.pieces.len(), rng);
    }
    sandbox.write("all.pcap", &sensor.traffic.capture.bytes);
    let broken = sensor.metric(BROKEN);
    let mut alerts = sensor.finish();
    let plain = sandbox.run(&format!("-r all.pcap {rules} --workers 1"));
    let mut expected = plain.exits(0).json_lines();
    let sids = expected
        .iter()
        .map(|it| it["alert"]["signature_id"].as_u64());
    let rule_count = LITERALS.len() + SIGNATURES.lines().count();
    assert_eq!(sids.collect::<BTreeSet<_>>().len(), rule_count);

    if moves_flows && changes_patterns {
        let is_cut = |it: &mut Value| it["regcam"].is_object() && it["proto"] == "TCP";
        expected.retain_mut(|it| !is_cut(it));
        let mut hits: Vec<_> = alerts.extract_if(.., is_cut).map(|it| hit(&it)).collect();
        hits.sort();
        assert_eq!(hits, uncut_matches(&conversations), "seed {seed}");
        let streams = conversations.iter().filter(|it| it.is_tcp);
        let cuts = streams.flat_map(|it| &it.streams).flat_map(|it| &it.1);
        assert_eq!(broken, cuts.filter(|&&at| at > 0).count() as u64);
    } else {
        assert_eq!(broken, 0);
    }
    let [alerts, expected] = [alerts, expected].map(|alerts| {
        let mut lines: Vec<_> = alerts.iter().map(Value::to_string).collect();
        lines.sort();
        lines
    });
    let differs = |at: &usize| alerts.get(*at) != expected.get(*at);
    if let Some(at) = (0..alerts.len().max(expected.len())).find(differs) {
        panic!(
            "seed {seed}: {:?} for {:?}",
            alerts.get(at),
            expected.get(at)
        );
    }
}

#[test]
fn flows_that_stay_on_their_rules_alert_as_without_reloads() {
    (0..2).for_each(|seed| check(seed, false, true));
}

#[test]
fn so_do_flows_that_move_if_the_patterns_are_the_same() {
    (2..4).for_each(|seed| check(seed, true, false));
}

#[test]
fn flows_that_move_to_other_patterns_lose_only_the_matches_under_way() {
    (4..6).for_each(|seed| check(seed, true, true));
}
