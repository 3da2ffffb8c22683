//! Well-formed inputs for each target, most of them the samples of other tests.

use super::protocols::{ACTS, Act, FTP_DATA_PORT, PORTS};
use super::sensing::{SIGNATURES, bundle};
use super::{SEPARATOR, decoding, reassembly};
use crate::compile::Options;
use crate::tcam::{Stride, Ways};
use crate::{capture, decode, protocol, rules};

type Seeds = Vec<Vec<u8>>;

const MACHINES: &str = include_str!("../../tests/images/v1.re");
const STARTER_RULES: &str = include_str!("../../rules/snort.re");
/// Matches most of `MACHINES` and `SIGNATURES`.
const TEXT: &[u8] = b"\0\x04evil example 12 YWJj \x30\x03\x02\x01\x05 plain pair11\tkeyaaaaaaaaac \
    lista,b,count0123456789012345678901234567890123456789x bye";

pub fn of(target: &str) -> Seeds {
    match target {
        "rules" => signatures(),
        "patterns" => patterns(),
        "images" => images(),
        "decoding" => captures(),
        "reassembly" => segments(),
        "protocols" => conversations(),
        _ => panic!("{target} has no seeds"),
    }
}

fn rules_in(file: &str) -> impl Iterator<Item = &str> {
    (file.lines()).filter(|line| !line.is_empty() && !line.starts_with('#'))
}

fn signatures() -> Seeds {
    let rule = "alert tcp $HOME_NET any -> ![$A,::1] $P (content:\"evil\"; classtype:c; sid:1;)";
    let variables = "ipvar A [10.1.0.0/16,!10.1.1.1]\nportvar P [80,1:9]\n";
    let yaml = "vars:\n  address-groups:\n    A: &a \"[1.1.1.1]\"\n    B: *a\n  \
        port-groups:\n    P: [80, \"$Q\"]\n    Q: !81\n";
    let thresholds = "threshold gen_id 1, sig_id 1, type both, track by_dst, count 1, seconds 9\n\
        event_filter gen_id 0, sig_id 0, type limit, track by_src, count -1, seconds 1\n\
        suppress gen_id 1, sig_id 1, track by_either, ip [10.0.0.5,$A]\n";
    let classes = "config classification: c,A class,4\nconfig reference: url http://\n";
    let spread = "\u{feff}#begin\nx\n#end\n/* y */\nalert tcp any any -> any any \\\r\n(\n  \
        msg:\"\u{e9}\"; # why\n  sid:2;\n)\nalert ip any any <> any any (sid:2; rev:2;)";
    let whole = [variables, rule].concat();
    let utf16 = |order: fn(u16) -> [u8; 2]| whole.encode_utf16().flat_map(order).collect();
    let mut files: Seeds = rules_in(SIGNATURES).map(Vec::from).collect();
    files.extend([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]);
    files.extend([spread.into(), whole.clone().into()]);
    let mut seeds: Seeds = files.iter().map(|it| [it, TEXT].join(SEPARATOR)).collect();
    let configured = [rule, "evil", yaml, thresholds, classes];
    seeds.push(configured.map(str::as_bytes).join(SEPARATOR));
    seeds
}

fn patterns() -> Seeds {
    let rng = &mut fastrand::Rng::with_seed(1);
    let files = rules_in(MACHINES).chain(rules_in(STARTER_RULES).step_by(6));
    let files = files.chain(["#: sid=9 severity=1 msg=m\n/a.*b/iU\n\nab+[^c]{3,9}c\n/a/b"]);
    let mut seeds: Seeds = files
        .map(|file| [&[&[0], file.as_bytes()].concat(), TEXT].join(SEPARATOR))
        .collect();
    seeds.extend((0..60).map(|_| {
        use rules::tests::random::{flags, pattern, subject};
        let (switches, pattern) = (rng.u8(..), pattern(rng, true));
        let file = [&[switches, b'/'][..], &pattern, b"/", flags(rng).as_bytes()].concat();
        [file, subject(rng), subject(rng)].join(SEPARATOR)
    }));
    seeds
}

fn images() -> Seeds {
    let packed = Options {
        every_match: true,
        stride: Some(Stride::Full),
        consolidate: Some(Ways::Two),
        ..Options::default()
    };
    let plain = Options::default();
    let patterns = rules_in(MACHINES).chain(["/evil.*12.{3,30}pl[^x]*pair/\n/evil.*exa.*bye/"]);
    let bundles = (patterns.map(|file| bundle(file, "", &plain)))
        .chain([bundle("/ev.l/\n/pa+ir/", "", &packed)])
        .chain(rules_in(SIGNATURES).map(|rule| bundle("", rule, &plain)));
    let seed = |(bundle, switches)| {
        let body = postcard::to_stdvec(&bundle).unwrap();
        [&[switches], TEXT, SEPARATOR, &body].concat()
    };
    bundles
        .zip([1, 0, 7, 4, 9].into_iter().cycle())
        .map(seed)
        .collect()
}

fn captures() -> Seeds {
    let files = capture::tests::samples().into_iter();
    let files = files.chain([include_bytes!("../../pcaps/benign.pcap").into()]);
    let mut seeds: Seeds = files.map(|file| [vec![0], file].concat()).collect();
    let unsensed = 1 << decoding::FRAMES;
    let switches = [unsensed, unsensed | 1 << decoding::SENSED | 8, unsensed];
    for ((link, frames), switches) in
        (decode::tests::samples().into_iter()).zip(switches.repeat(99))
    {
        let is_it = |&number: &u16| capture::LinkType::from_number(number.into()) == Some(link);
        let [high, low] = (0..).find(is_it).unwrap().to_be_bytes();
        let frames: Seeds = frames.iter().map(|it| [&[0], &it[..]].concat()).collect();
        seeds.push([vec![switches, high, low], frames.join(SEPARATOR)].concat());
    }
    seeds
}

fn segments() -> Seeds {
    let rng = &mut fastrand::Rng::with_seed(1);
    let hostile = 1 << reassembly::HOSTILE;
    let seed = |switches| {
        let rest = std::iter::repeat_with(|| rng.u8(..) & rng.u8(..)).take(1 + 6 * 30);
        [switches].into_iter().chain(rest).collect()
    };
    [0, hostile, hostile | 2]
        .repeat(4)
        .into_iter()
        .map(seed)
        .collect()
}

fn conversations() -> Seeds {
    let step = |side: u8, act: Act, data: &[u8]| {
        let act = ACTS.iter().position(|&it| it == act).unwrap() as u8;
        [&[side | act << 1 | 4 << 4], data].concat()
    };
    let seed = |port: u16, steps: Seeds| {
        let port = PORTS.iter().position(|&it| it == port).unwrap() as u8;
        [vec![port], steps.join(SEPARATOR)].concat()
    };
    let in_turns = |turns: &[&[u8]]| -> Seeds {
        let turns = turns.iter().zip([0, 1].into_iter().cycle());
        turns.map(|(it, side)| step(side, Act::Send, it)).collect()
    };
    let mut seeds = Vec::new();
    for turns in protocol::tests::conversations() {
        let mut steps = in_turns(&turns.iter().map(Vec::as_slice).collect::<Vec<_>>());
        seeds.push(seed(7777, steps.clone()));
        steps.extend([step(0, Act::Lose, b"lost"), step(1, Act::Lose, b"lost")]);
        steps.extend_from_within(..turns.len());
        seeds.push(seed(80, steps));
    }
    let passive = format!("229 (|||{FTP_DATA_PORT}|)\r\n");
    let mut ftp = in_turns(&[b"", b"220 FTP\r\n", b"USER a\r\n", passive.as_bytes()]);
    ftp.push(step(1, Act::Transfer, TEXT));
    ftp.extend(in_turns(&[
        b"PORT 1,2,3,4,5,6\r\nAUTH TLS\r\n",
        b"234 go\r\n",
    ]));
    let smtp = in_turns(&[
        b"",
        b"220 hi\r\n",
        b"EHLO me\r\nMAIL FROM:<>\r\nBDAT 4 LAST\r\nA: bRSET\r\nSTARTTLS\r\n",
        b"250-a\r\n250 b\r\n250 c\r\n250 d\r\n250 e\r\n220 go\r\n",
    ]);
    let answer = b"\0\x07\x81\x80\0\x01\0\x01\0\0\0\0\x04evil\0\0\x01\0\x01\
        \xc0\x0c\0\x05\0\x01\0\0\0\x3c\0\x04\x01a\xc0\x0c";
    let query = b"\0\x07\x01\0\0\x01\0\0\0\0\0\0\x04evil\0\0\x01\0\x01";
    let dns = vec![
        step(0, Act::Datagram, query),
        step(1, Act::Datagram, answer),
    ];
    seeds.extend([seed(21, ftp), seed(25, smtp), seed(53, dns)]);
    seeds
}
