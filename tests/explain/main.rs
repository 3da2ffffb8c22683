//! `explain`, against the texts in `golden/`. With `UPDATE_GOLDEN=1` they are written instead.

#[path = "../common/mod.rs"]
pub mod common;
mod reference;

use std::path::Path;
use std::{env, fs};

use common::traffic::From::{Client, Server};
use common::traffic::{ACK, Traffic};
use common::{Ended, Sandbox};

const REQUEST: &[u8] = b"GET /admin/login.php?user=root HTTP/1.1\r\nHost: example.test\r\nUser-Agent: EvilBot/2\r\n\r\n";
const RESPONSE: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 13\r\n\r\nwelcome, root";

/// The exchange, behind a flow that has nothing to do with the rules.
fn web() -> Traffic {
    let mut traffic = Traffic::exchange(25, &[b"just some other words", b"and a reply"]);
    traffic.ports[1] = 8080;
    traffic
        .open()
        .send(Client, REQUEST, 20)
        .send(Server, RESPONSE, 1460)
        .close();
    traffic
}

fn rule(options: &str) -> String {
    format!("alert tcp any any -> any any ({options} sid:1;)\n")
}

/// Explains sid 1. A `cause` of `fired` stands for none. Rules that start with `/` are patterns.
#[track_caller]
fn golden(name: &str, cause: &str, rules: &str, traffic: &Traffic) {
    let sandbox = Sandbox::default();
    let file = if rules.starts_with('/') {
        "my.re"
    } else {
        "my.rules"
    };
    sandbox.write(file, format!("{rules}\n"));
    sandbox.write("in.pcap", &traffic.capture.bytes);
    let input = format!("--rules {file} --read in.pcap");
    let explain = |more| {
        sandbox
            .run(&format!("explain {input} --sid 1 --flows 1 {more}"))
            .exits(0)
    };

    let (account, text) = (explain("--json").json(), explain("").stdout);
    assert_eq!(
        account["cause"].as_str().unwrap_or("fired"),
        cause,
        "{text}"
    );
    let alerts = sandbox.run(&input).json_lines();
    let own = alerts.iter().filter(|it| it["alert"]["signature_id"] == 1);
    assert_eq!(account["alerts"], own.count());

    let path =
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/explain/golden/{name}.txt"));
    if env::var_os("UPDATE_GOLDEN").is_some() {
        fs::write(&path, &text).unwrap();
    }
    assert_eq!(text, fs::read_to_string(path).unwrap());
}

#[test]
fn the_header() {
    let with = |header| format!("alert {header} (msg:\"A login\"; content:\"login.php\"; sid:1;)");
    golden(
        "address",
        "address",
        &with("tcp $EXTERNAL_NET any -> $HOME_NET any"),
        &web(),
    );
    golden(
        "port",
        "port",
        &with("tcp $HOME_NET any -> any $HTTP_PORTS"),
        &web(),
    );
    golden(
        "transport",
        "protocol",
        &with("udp any any -> any any"),
        &web(),
    );
    golden(
        "protocol",
        "protocol",
        &with("smtp any any -> any any"),
        &web(),
    );
    golden(
        "direction",
        "direction",
        &rule("flow:to_server; content:\"welcome\";"),
        &web(),
    );
    golden("test", "test", &rule("ttl:1; content:\"welcome\";"), &web());
}

#[test]
fn a_flowbit() {
    let setter =
        "alert tcp any any -> any any (content:\"never\"; flowbits:set,armed; noalert; sid:7;)";
    let rules = rule("flowbits:isset,armed; content:\"welcome\";") + setter;
    golden("flowbit", "flowbit", &rules, &web());
}

#[test]
fn a_content() {
    golden(
        "depth",
        "position",
        &rule("http.uri; content:\"login\"; depth:8;"),
        &web(),
    );
    let far = "http.uri; content:\"/admin\"; content:\"user\"; within:6; content:\"root\";";
    golden("within", "position", &rule(far), &web());
    let buffer = "http.method; content:\"GET\"; http.uri; content:\"EvilBot\";";
    golden("buffer", "other_buffer", &rule(buffer), &web());
    golden(
        "case",
        "letter_case",
        &rule("http.user_agent; content:\"evilbot\";"),
        &web(),
    );
    golden(
        "partly",
        "no_content",
        &rule("content:\"login.asp\";"),
        &web(),
    );
    golden(
        "negated",
        "negation",
        &rule("content:\"login\"; content:!\"root\";"),
        &web(),
    );
    golden(
        "packets",
        "split",
        &rule("dsize:>0; content:\"login.php?user\";"),
        &web(),
    );
}

#[test]
fn a_regex() {
    golden(
        "pcre",
        "regex",
        &rule("http.uri; pcre:\"/login\\.\\w+\\?user=\\d+/\";"),
        &web(),
    );
    golden("pattern", "regex", "/User-Agent: \\w+Bot\\/[3-9]/", &web());
    golden("pattern_case", "letter_case", "/evilbot/", &web());
}

#[test]
fn lost_bytes() {
    let mut holed = Traffic::to(7777);
    holed.open().segment(Client, ACK, b"here comes the secr");
    holed.next[0] += 5;
    holed.segment(Client, ACK, b"ssword").close();
    golden(
        "hole",
        "hole",
        &rule("content:\"secret password\";"),
        &holed,
    );
    golden("pattern_hole", "hole", "/secret password/", &holed);

    let mut cut = Traffic::to(7777);
    cut.capture.snap_length = 54 + 19;
    cut.open()
        .segment(Client, ACK, b"here comes the secret password")
        .close();
    golden(
        "snap_length",
        "snap_length",
        &rule("content:\"secret password\";"),
        &cut,
    );
    let mut cut = Traffic::to(7777);
    cut.capture.snap_length = 42 + 19;
    cut.datagram(Client, b"here comes the secret password");
    golden(
        "pattern_snap_length",
        "snap_length",
        "/secret password/",
        &cut,
    );
}

#[test]
fn a_match_without_an_alert() {
    let matching = rule("content:\"welcome\";");
    let threshold =
        "content:\"welcome\"; threshold:type threshold, track by_src, count 5, seconds 60;";
    golden("threshold", "threshold", &rule(threshold), &web());
    golden(
        "suppressed",
        "suppressed",
        &format!("{matching}suppress gen_id 1, sig_id 1"),
        &web(),
    );
    golden(
        "noalert",
        "no_alert",
        &rule("content:\"welcome\"; noalert;"),
        &web(),
    );
    let pass = "pass tcp any any -> any any (content:\"admin\"; sid:9;)";
    golden("pass", "pass", &format!("{matching}{pass}"), &web());
}

#[test]
fn a_rule_that_is_not_loaded() {
    let other = "alert tcp any any -> any any (content:\"x\"; sid:11;)\n";
    golden(
        "refused",
        "refused",
        &(rule("\\\n dce_iface:x;") + other),
        &web(),
    );
    golden(
        "commented_out",
        "commented_out",
        &format!("{other}# {}", rule("")),
        &web(),
    );
    golden("pattern_refused", "refused", "/a(b/\n/c/", &web());
}

#[test]
fn a_rule_that_fired() {
    let both = "http.uri; content:\"login.php?user\"; http.user_agent; pcre:\"/Bot\\/\\d/\";";
    golden("fired", "fired", &rule(both), &web());
    golden("pattern_fired", "fired", "/admin.*user=/", &web());
}

#[test]
fn takes_a_pipe_and_refuses_what_it_cannot_explain() {
    let sandbox = Sandbox::default();
    sandbox.write(
        "in.pcap",
        &Traffic::exchange(80, &[b"an \x1b[2J attack"]).capture.bytes,
    );
    let mut piped = sandbox.command("explain --rules my.re -r - --sid 9001");
    let ended = Ended::of(piped.stdin(fs::File::open(sandbox.path("in.pcap")).unwrap())).exits(0);
    assert!(ended.stdout.contains("| an \\x1b[2J attack\n"), "{ended:?}");

    let explain = |more: &str| sandbox.run(&format!("explain -r in.pcap {more}"));
    explain("--rules my.re --sid 77")
        .exits(1)
        .says("no rule has sid 77");
    sandbox.write("other.re", common::RULES);
    explain("--rules my.re --rules other.re --sid 9001")
        .exits(2)
        .says("1000:9001, 1001:9001");
    assert_eq!(
        explain("--rules my.re --rules other.re --sid 1001:9001 --json").json()["alerts"],
        1
    );
    sandbox.run("compile --rules my.re -o my.image").exits(0);
    explain("--rules my.image --sid 9001")
        .exits(2)
        .says("not a compiled image");
}
