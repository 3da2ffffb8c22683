//! Whichever pattern and image flag a rule, it matches as its text says.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::common::traffic::{From, Traffic};
use crate::{expect, run};

struct Content {
    bytes: Vec<u8>,
    nocase: bool,
    relative: bool,
    skip: usize,
    window: Option<usize>,
}

struct Rule {
    contents: Vec<Content>,
    /// With the keyword that says so.
    longest: Option<(String, usize)>,
}

impl Rule {
    /// One that nearly always matches `sample`.
    fn after(sample: &[u8], size_keyword: Option<&str>, rng: &mut Rng) -> Self {
        let (mut contents, mut cursor) = (Vec::new(), 0);
        while cursor < sample.len() && contents.len() < rng.usize(1..=3) {
            let gap = rng.choice([0, 0, 3, 9, 70]).unwrap();
            let start = (cursor + rng.usize(..=gap)).min(sample.len() - 1);
            let length = rng.choice([1, 2, 3, 5, 30]).unwrap();
            let bytes = sample[start..sample.len().min(start + length)].to_vec();
            let relative = cursor > 0 && rng.bool();
            let lead = start - if relative { cursor } else { 0 };
            let [before, after] = [(); 2].map(|()| rng.choice([0, 0, 2, 12]).unwrap());
            cursor = start + bytes.len();
            contents.push(Content {
                nocase: rng.bool(),
                relative,
                skip: lead.saturating_sub(before),
                window: (rng.u8(..4) > 0).then(|| lead.min(before) + bytes.len() + after),
                bytes,
            });
        }
        let longest = size_keyword
            .filter(|_| rng.u8(..3) == 0)
            .map(|it| (it.to_owned(), sample.len() + rng.usize(..2)));
        Self { contents, longest }
    }

    fn text(&self) -> String {
        let mut text = String::new();
        for it in &self.contents {
            let hex: String = it.bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            let names = [["offset", "depth"], ["distance", "within"]];
            let [skip, window] = names[usize::from(it.relative)];
            text += &format!(r#"content:"|{hex}|"; {skip}:{}; "#, it.skip);
            text.extend(it.window.map(|size| format!("{window}:{size}; ")));
            text.extend(it.nocase.then_some("nocase; "));
        }
        text.extend(
            self.longest
                .iter()
                .map(|(keyword, size)| format!("{keyword}:<{}; ", size + 1)),
        );
        text
    }

    fn matches(&self, data: &[u8]) -> bool {
        self.longest.iter().all(|(_, size)| data.len() <= *size) && follow(&self.contents, data, 0)
    }
}

fn follow(contents: &[Content], data: &[u8], cursor: usize) -> bool {
    let [it, rest @ ..] = contents else {
        return true;
    };
    let first = it.skip + if it.relative { cursor } else { 0 };
    let last = it.window.map_or(data.len(), |size| first + size);
    (first + it.bytes.len()..=last.min(data.len())).any(|end| {
        let here = &data[end - it.bytes.len()..end];
        (here == it.bytes || it.nocase && here.eq_ignore_ascii_case(&it.bytes))
            && follow(rest, data, end)
    })
}

/// Sends random samples, each on a flow of its own, past rules that were made after them.
fn agree(header: &str, size_keyword: Option<&str>, send: impl Fn(&mut Traffic, &[u8])) {
    let mut rng = Rng::with_seed(header.len() as u64);
    let sample = |_| {
        let length = rng.choice([4, 20, 64, 120]).unwrap() + rng.usize(..3);
        (0..length).map(|_| b"aAbB\0\x01"[rng.usize(..6)]).collect()
    };
    let samples: Vec<Vec<u8>> = (0..40).map(sample).collect();
    let mut traffic = Traffic::to(7777);
    samples.iter().for_each(|it| send(&mut traffic, it));
    let rules = samples.iter().cycle().take(240);
    let rules: Vec<_> = rules
        .map(|it| Rule::after(it, size_keyword, &mut rng))
        .collect();
    let text = |rule: &Rule| format!("{header} {}", rule.text());
    let texts: Vec<_> = rules.iter().map(text).collect();

    let (alerts, _) = run(
        &traffic,
        &Vec::from_iter(texts.iter().map(String::as_str)),
        "",
    );
    let name = |alert: &serde_json::Value| {
        [&alert["alert"]["signature_id"], &alert["src_port"]].map(|it| it.as_u64().unwrap())
    };
    let found: BTreeSet<_> = alerts.iter().map(name).collect();
    assert!(found.len() >= rules.len());
    for ((rule, text), sid) in rules.iter().zip(&texts).zip(1..) {
        for (sample, port) in samples.iter().zip(40_001..) {
            let alerted = found.contains(&[sid, port]);
            assert_eq!(alerted, rule.matches(sample), "{text} on {sample:?}");
        }
    }
}

#[test]
fn datagrams_match_as_in_a_model() {
    for header in ["udp | ", "alert udp any any -> any [53,7777] | "] {
        agree(header, Some("dsize"), |traffic, sample| {
            traffic.ports[0] += 1;
            traffic.datagram(From::Client, sample);
        });
    }
}

#[test]
fn segments_match_as_in_a_model() {
    for header in ["tcp | ", "alert tcp any 7770:7780 <> any any | "] {
        agree(header, Some("dsize"), |traffic, sample| {
            traffic.open().send(From::Client, sample, 1460).close();
        });
    }
}

#[test]
fn streams_match_as_in_a_model_however_they_are_cut() {
    agree("tcp-stream | ", None, |traffic, sample| {
        traffic.open().send(From::Client, sample, 7).close();
    });
}

#[test]
fn buffers_match_as_in_a_model() {
    for header in ["http | file.data;", "http | http.request_body;"] {
        agree(header, Some("bsize"), |traffic, sample| {
            let head = format!(
                "POST / HTTP/1.1\r\nContent-Length: {}\r\n\r\n",
                sample.len()
            );
            let request = [head.as_bytes(), sample].concat();
            traffic.open().send(From::Client, &request, 50).close();
        });
    }
}

#[test]
fn a_weak_pattern_is_found_on_the_flows_that_its_rule_is_for() {
    let traffic = Traffic::exchange(2121, &[b"USER xy\r\n", b"331 go on\r\n", b"PASS zw\r\n"]);
    expect(
        &traffic,
        &[
            (1, r#"ftp | content:"xy";"#),
            (0, r#"smtp | content:"xy";"#),
            (1, r#"alert tcp any any -> any [21,2121] | content:"xy";"#),
            (0, r#"alert tcp any any -> any [21,2120] | content:"xy";"#),
            (1, r#"alert tcp any 2121 -> any any | content:"go";"#),
            (1, r#"stream_size:server,<,5; content:"xy";"#),
            (0, r#"stream_size:server,<,5; content:"zw";"#),
        ],
    );
}

#[test]
fn rules_on_more_ports_than_have_images_all_match() {
    let rule = |port| format!(r#"alert udp any any -> any {port} | content:"xy";"#);
    let rules: Vec<_> = (7600..7900).map(rule).collect();
    let cases = rules
        .iter()
        .map(|it| (usize::from(it.contains("7777")), it.as_str()));
    expect(&crate::datagram(b"..xy.."), &cases.collect::<Vec<_>>());
}

#[test]
fn an_offset_counts_from_the_start_of_a_body_that_was_lost() {
    let mut traffic = Traffic::to(80);
    let head = b"POST / HTTP/1.1\r\nContent-Length: 14\r\n\r\n";
    traffic.open().send(From::Client, head, 99);
    traffic.next[0] += 6;
    traffic.send(From::Client, b"....xy..", 99).close();
    let rule = |offset| format!(r#"file.data; content:"xy"; offset:{offset}; depth:2;"#);
    expect(&traffic, &[(1, &rule(10)), (0, &rule(4))]);
}

#[test]
fn rules_that_share_several_images_all_match() {
    let mut rules = Vec::from_iter((0..4100).map(|it| format!(r#"udp | content:"word-{it:04}";"#)));
    for options in [r#"content:"xy";"#, r#"pcre:"/x.$/";"#] {
        rules.push(format!("alert udp any any -> any 7777 | {options}"));
    }
    let traffic = crate::datagram(b"word-0000 word-4099 xy");
    let (alerts, _) = run(
        &traffic,
        &Vec::from_iter(rules.iter().map(String::as_str)),
        "",
    );
    let sids = Vec::from_iter(alerts.iter().map(|it| &it["alert"]["signature_id"]));
    assert_eq!(sids, [1, 4100, 4101, 4102]);
}
