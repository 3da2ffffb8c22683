//! Reloading on SIGHUP, through the real binary.

#[path = "../common/mod.rs"]
pub mod common;
mod random;

use std::io::{Read, Write};
use std::net::TcpStream;

use common::network::{far_host, isolated};
use common::piped::Piped;
use common::traffic::From::{Client, Server};
use common::traffic::{Bookmark, Traffic};
use common::{Running, Sandbox, eventually, metric};
use serde_json::Value;

const OLD_SETS: &str = "regcam_old_rule_sets";
const BROKEN: &str = "regcam_reload_broken_streams_total";

/// Runs a test with one worker and with two. It gets a way to start the sensor.
fn with_workers(test: impl Fn(&Sandbox, &dyn Fn(&str) -> Piped)) {
    for workers in [1, 2] {
        let sandbox = Sandbox::default();
        test(&sandbox, &|arguments| {
            Piped::start(sandbox.command(&format!("{arguments} --workers {workers}")))
        });
    }
}

fn pattern(sid: u32, message: &str, pattern: &str) -> String {
    format!("#: sid={sid} msg={message}\n/{pattern}/\n")
}

fn signature(sid: u32, message: &str, options: &str) -> String {
    format!("alert tcp any any -> any any (msg:\"{message}\"; {options} sid:{sid};)\n")
}

/// Opens a connection on which the client says this. They are numbered from 1.
fn begin(traffic: &mut Traffic, number: u16, text: &str) -> Bookmark {
    traffic.ports[0] = 40_000 + number - 1;
    traffic.open().send(Client, text.as_bytes(), 99).bookmark()
}

fn go_on(traffic: &mut Traffic, connection: &mut Bookmark, text: &str) {
    traffic
        .resume(*connection)
        .send(Client, text.as_bytes(), 99);
    *connection = traffic.bookmark();
}

/// Each alert as its connection's number and its message, sorted.
fn told(sensor: Piped) -> Vec<String> {
    let brief = |alert: &Value| {
        let port = alert["src_port"].as_u64().max(alert["dest_port"].as_u64());
        let message = alert["alert"]["signature"].as_str().unwrap();
        format!("{} {message}", port.unwrap() - 40_000)
    };
    let mut alerts: Vec<_> = sensor.finish().iter().map(brief).collect();
    alerts.sort();
    alerts
}

#[test]
fn open_connections_keep_the_old_rules_and_all_else_gets_the_new() {
    let files = |age: &str, word: &str| {
        let content = format!("content:\"{word}\";");
        let rule = signature(1, &format!("{age} signature"), &content);
        let rule = rule.replace("alert tcp", "alert ip");
        (pattern(1, &format!("{age} pattern"), word), rule)
    };
    with_workers(|sandbox, start| {
        let write = |(patterns, signatures)| {
            sandbox.write("my.re", patterns);
            sandbox.write("my.rules", signatures);
        };
        write(files("old", "attack"));
        let mut sensor = start("--rules my.re --rules my.rules");
        let mut first = begin(&mut sensor.traffic, 1, "an att");
        write(files("new", "raid"));
        assert!(sensor.reload().contains(": 2 rules, "));
        go_on(&mut sensor.traffic, &mut first, "ack and a raid");
        begin(&mut sensor.traffic, 2, "an attack and a raid");
        sensor.traffic.ports[0] = 40_003;
        sensor.traffic.datagram(Client, b"an attack and a raid");
        assert_eq!(sensor.metric("regcam_reloads_total"), 1);
        assert_eq!(sensor.metric(OLD_SETS), 1);
        let expected = ["1 old", "2 new", "3 new"]
            .map(|it| [format!("{it} pattern"), format!("{it} signature")]);
        assert_eq!(told(sensor), expected.concat());
    });
}

#[test]
fn rules_that_do_not_load_leave_the_old_ones() {
    with_workers(|sandbox, start| {
        sandbox.write("my.re", pattern(1, "old", "attack"));
        let mut sensor = start("--rules my.re --strict");
        let mut first = begin(&mut sensor.traffic, 1, "att");
        for (text, cause) in [
            ("/raid/\n/(/\n", "my.re:2"),
            ("# nothing\n", "no usable rule"),
            ("", "No such file"),
        ] {
            match text {
                "" => std::fs::remove_file(sandbox.path("my.re")).unwrap(),
                _ => sandbox.write("my.re", text),
            }
            let said = sensor.hang_up("the old rules stay");
            assert!(said.contains(cause), "{said}");
        }
        go_on(&mut sensor.traffic, &mut first, "ack");
        begin(&mut sensor.traffic, 2, "attack, raid");
        assert_eq!(sensor.metric("regcam_reload_failures_total"), 3);
        assert_eq!(sensor.metric("regcam_reloads_total"), 0);

        sandbox.write("my.re", pattern(1, "new", "raid"));
        sensor.reload();
        begin(&mut sensor.traffic, 3, "attack, raid");
        assert_eq!(told(sensor), ["1 old", "2 old", "3 new"]);
    });
}

#[test]
fn signatures_can_join_patterns_and_leave_again() {
    for bound in [0, 2] {
        with_workers(|sandbox, start| {
            std::fs::create_dir(sandbox.path("all")).unwrap();
            sandbox.write("all/a.re", pattern(1, "pattern", "attack"));
            let mut sensor = start(&format!("--rules all --max-old-rules {bound}"));
            let mut first = begin(&mut sensor.traffic, 1, "att");

            let rule = signature(1, "signature", "content:\"raid\";");
            sandbox.write("all/b.rules", rule);
            sensor.reload();
            go_on(&mut sensor.traffic, &mut first, "ack, raid");
            let mut second = begin(&mut sensor.traffic, 2, "raid, att");

            std::fs::remove_file(sandbox.path("all/b.rules")).unwrap();
            sensor.reload();
            sensor.reaches(OLD_SETS, bound);
            go_on(&mut sensor.traffic, &mut second, "ack");
            begin(&mut sensor.traffic, 3, "raid, attack");
            assert_eq!(sensor.metric("regcam_rules"), 1);
            assert_eq!(sensor.metric(BROKEN), 0);
            let expected = [
                "1 pattern",
                "1 signature",
                "2 pattern",
                "2 signature",
                "3 pattern",
            ];
            assert_eq!(told(sensor), expected);
        });
    }
}

#[test]
fn a_compiled_image_can_be_replaced() {
    with_workers(|sandbox, start| {
        let compile = |message, word| {
            sandbox.write("my.re", pattern(1, message, word));
            sandbox.run("compile --rules my.re -o my.image").exits(0);
        };
        compile("old", "attack");
        let mut sensor = start("--rules my.image");
        let mut first = begin(&mut sensor.traffic, 1, "att");
        compile("new", "raid");
        sensor.reload();
        let image = std::fs::read(sandbox.path("my.image")).unwrap();
        sandbox.write("my.image", &image[..image.len() / 2]);
        let said = sensor.hang_up("the old rules stay");
        assert!(said.contains("cannot load the image my.image"), "{said}");
        go_on(&mut sensor.traffic, &mut first, "ack");
        begin(&mut sensor.traffic, 2, "attack, raid");
        assert_eq!(told(sensor), ["1 old", "2 new"]);
    });
}

#[test]
fn what_signatures_remember_is_neither_lost_nor_doubled() {
    let rules = r#"
alert ip any any -> any any (content:"knock"; flowbits:set,knocked; flowint:knocks,+,1; noalert; sid:11;)
alert ip any any -> any any (msg:"flowbit"; content:"enter"; flowbits:isset,knocked; flowint:knocks,==,1; sid:12;)
alert ip any any -> any any (content:"scan"; xbits:set,scanned,track ip_src,expire 600; noalert; sid:13;)
alert ip any any -> any any (msg:"xbit"; content:"raid"; xbits:isset,scanned,track ip_src; sid:14;)
alert ip any any -> any any (msg:"limit"; content:"spam"; threshold:type limit,track by_src,count 1,seconds 600; sid:15;)
alert ip any any -> any any (msg:"second"; content:"guess"; threshold:type both,track by_src,count 2,seconds 600; sid:16;)
alert ip 10.0.0.1 any -> any any (msg:"once"; sid:17;)
"#;
    // These take the numbers that the others' rules and names had.
    let more = r#"
alert ip any any -> any any (content:"never"; flowbits:set,other; flowint:others,+,1; xbits:set,other,track ip_src; sid:1;)
alert ip any any -> any any (msg:"wrong"; content:"enter"; flowbits:isset,other; sid:2;)
alert ip any any -> any any (msg:"wrong"; content:"raid"; xbits:isset,other,track ip_src; sid:3;)
"#;
    for bound in [0, 1] {
        with_workers(|sandbox, start| {
            sandbox.write("my.rules", rules);
            let mut sensor = start(&format!("--rules my.rules --max-old-rules {bound}"));
            let mut first = begin(&mut sensor.traffic, 1, "knock, scan, spam, guess");
            sensor.traffic.ports[0] = 40_003;
            let datagrams = sensor.traffic.datagram(Client, b"knock").bookmark();
            sandbox.write("my.rules", [more, rules].concat());
            sensor.reload();
            sensor.reaches(OLD_SETS, bound);
            go_on(&mut sensor.traffic, &mut first, "enter");
            begin(&mut sensor.traffic, 2, "enter, raid, spam, guess");
            sensor.traffic.resume(datagrams).datagram(Client, b"enter");
            let expected = "1 flowbit,1 limit,1 once,2 once,2 second,2 xbit,3 flowbit,3 once";
            assert_eq!(told(sensor).join(","), expected);
        });
    }
}

#[test]
fn a_moved_request_is_matched_whichever_buffer_the_new_rules_look_at_first() {
    with_workers(|sandbox, start| {
        let write = |hints: [&str; 2]| {
            let options = format!(
                "http.uri; content:\"/upload\"; {} http.request_body; content:\"secret\"; {}",
                hints[0], hints[1]
            );
            sandbox.write("my.rules", signature(1, "both", &options));
        };
        write(["", "fast_pattern;"]);
        let mut sensor = start("--rules my.rules --max-old-rules 0");
        let head = "POST /upload HTTP/1.1\r\nHost: a\r\nContent-Length: 6\r\n\r\n";
        let mut first = begin(&mut sensor.traffic, 1, head);
        write(["fast_pattern;", ""]);
        sensor.reload();
        sensor.reaches(OLD_SETS, 0);
        go_on(&mut sensor.traffic, &mut first, "secret");
        assert_eq!(told(sensor), ["1 both"]);
    });
}

#[test]
fn after_the_grace_connections_move_and_the_loss_is_counted() {
    with_workers(|sandbox, start| {
        let kept = pattern(1, "kept", "attack") + &pattern(2, "byte", "[!?]");
        sandbox.write("my.re", &kept);
        let mut sensor = start("--rules my.re --reload-grace 50ms");
        let mut fired = begin(&mut sensor.traffic, 1, "attack!");
        let mut cut = begin(&mut sensor.traffic, 2, "att");
        sandbox.write("my.re", pattern(3, "new", "raid") + &kept);
        sensor.reload();
        sensor.reaches(OLD_SETS, 0);
        assert_eq!(sensor.metric(BROKEN), 2);
        go_on(&mut sensor.traffic, &mut fired, "attack! raid");
        go_on(&mut sensor.traffic, &mut cut, "ack?");
        assert_eq!(told(sensor), ["1 byte", "1 kept", "1 new", "2 byte"]);
    });
}

#[test]
fn too_many_old_sets_lose_one_and_never_the_last() {
    with_workers(|sandbox, start| {
        let write = |lap: u16| sandbox.write("my.re", pattern(1, &format!("lap {lap}"), "attack"));
        write(1);
        let mut sensor = start("--rules my.re --max-old-rules 1");
        let mut connections = [1, 2].map(|lap| {
            let connection = begin(&mut sensor.traffic, lap, "att");
            write(lap + 1);
            sensor.reload();
            assert_eq!(sensor.metric(OLD_SETS), 1);
            connection
        });
        for connection in &mut connections {
            go_on(&mut sensor.traffic, connection, "ack, attack");
        }
        assert_eq!(sensor.metric(BROKEN), 1);
        assert_eq!(told(sensor), ["1 lap 2", "2 lap 2"]);
    });
}

#[test]
fn an_old_set_is_freed_with_its_last_connection() {
    with_workers(|_, start| {
        let mut sensor = start("--rules my.re --closed-timeout 1s");
        sensor.reload();
        sensor.reaches(OLD_SETS, 0);
        let first = begin(&mut sensor.traffic, 1, "hello");
        sensor.reload();
        sensor.traffic.resume(first).send(Server, b"hello", 99);
        sensor.catch_up();
        assert_eq!(sensor.metric(OLD_SETS), 1);
        sensor.traffic.close().wait(2).datagram(Client, b"later");
        sensor.catch_up();
        sensor.reaches(OLD_SETS, 0);
        assert_eq!(sensor.metric(BROKEN), 0);
    });
}

fn reload_on_a_veth_pair(workers: usize) {
    let (listener, _) = far_host();
    let sandbox = Sandbox::default();
    let sensor = Running::start(sandbox.command(&format!(
        "-i near --rules my.re --workers {workers} --metrics 9184 --closed-timeout 100ms"
    )));
    let value = |series| metric(&sensor.scrape(), series);
    let connect = || {
        let client = TcpStream::connect("10.77.0.2:80").unwrap();
        (client, listener.accept().unwrap().0)
    };
    let say = |(client, server): &mut (TcpStream, TcpStream), text: &str| {
        client.write_all(text.as_bytes()).unwrap();
        server.read_exact(&mut vec![0; text.len()]).unwrap();
    };
    let mut first = connect();
    say(&mut first, "\x01 attack");
    assert_eq!(sensor.next_alert()["alert"]["signature_id"], 9001);
    say(&mut first, " by");

    sandbox.write("my.re", pattern(7, "new", "raid"));
    sensor.signal(libc::SIGHUP);
    sensor.hears("reloaded in");
    say(&mut connect(), "attack, raid");
    assert_eq!(sensor.next_alert()["alert"]["signature_id"], 7);
    say(&mut first, "e");
    drop(first);
    assert_eq!(sensor.next_alert()["alert"]["signature_id"], 3);

    // No more packets come.
    eventually("the old set to be freed", || value(OLD_SETS) == 0.0);
    assert_eq!(value("regcam_dropped_packets_total"), 0.0);
    sensor.signal(libc::SIGTERM);
    assert_eq!(sensor.wait().exits(0).stdout, "");
}

#[test]
fn one_worker_reloads_on_a_veth_pair() {
    isolated(|| reload_on_a_veth_pair(1));
}

#[test]
fn two_workers_reload_on_a_veth_pair() {
    isolated(|| reload_on_a_veth_pair(2));
}
