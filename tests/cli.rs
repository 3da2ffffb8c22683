//! The subcommands, and what all commands share: exit statuses, bad input and failing output.

pub mod common;

use std::fs::{self, File};

use common::capture::Capture;
use common::{Ended, RULES, Sandbox};
use serde_json::json;

#[test]
fn wrong_usage_exits_2() {
    let sandbox = Sandbox::default();
    for (arguments, text) in [
        ("", "Examples:"),
        ("--rules my.re", "--interface"),
        ("-i lo -r a.pcap", "cannot be used with"),
        ("-r a.pcap --workers 0", "--workers"),
        ("-r a.pcap --flow-memory lots", "256M"),
        ("-r a.pcap --flow-timeout 30", "30s"),
        ("-r a.pcap --metrics 99999", "expected a port"),
        ("-r a.pcap --format xml", "eve"),
        ("scan", "FILE"),
    ] {
        assert_eq!(sandbox.run(arguments).exits(2).says(text).stdout, "");
    }
}

#[test]
fn scan_matches_across_pieces_and_at_the_end() {
    let sandbox = Sandbox::default();
    sandbox.write("a", "x".repeat(1457) + "attack attack");
    sandbox.write("b", "x".repeat(64 * 1460 - 3) + "attack bye");
    sandbox.write("empty", "");
    let mut command = sandbox.command("scan --rules my.re a empty -");
    let ended = Ended::of(command.stdin(File::open(sandbox.path("b")).unwrap())).exits(0);
    assert_eq!(ended.stdout, "a\t9001\t1463\n-\t9001\t93443\n-\t3\t93447\n");
    assert_eq!(ended.stderr, "");

    let every = sandbox.run("scan --rules my.re --every-match a").exits(0);
    assert_eq!(every.stdout, "a\t9001\t1463\na\t9001\t1470\n");
}

#[test]
fn scan_names_the_gid_given_several_rule_files() {
    let sandbox = Sandbox::default();
    sandbox.write("more.re", "/an/\n");
    sandbox.write("a", "an attack");
    let ended = sandbox.run("scan --rules my.re --rules more.re a").exits(0);
    assert_eq!(ended.stdout, "a\t1001:1\t2\na\t1000:9001\t9\n");
}

#[test]
fn scan_goes_on_past_a_missing_file_and_escapes_names() {
    let sandbox = Sandbox::default();
    sandbox.write("a\tb", "attack");
    let ended = Ended::of(sandbox.command("scan --rules my.re gone").arg("a\tb"));
    let ended = ended.exits(1).says("cannot read gone: No such file");
    assert_eq!(ended.stdout, "a\\tb\t9001\t6\n");
}

#[test]
fn a_refused_rule_is_shown_and_stops_only_check_and_strict() {
    let sandbox = Sandbox::default();
    sandbox.write("my.re", "/attack/\n/a(b/\n");
    sandbox.write("a", "attack");
    let lenient = sandbox.run("scan --rules my.re a").exits(0);
    assert_eq!(lenient.says("my.re:2:").says("^").stdout, "a\t1\t6\n");
    let strict = sandbox.run("scan --rules my.re --strict a").exits(1);
    assert_eq!(strict.says("my.re:2:").stdout, "");
    let check = sandbox.run("check --rules my.re").exits(1).says("my.re:2:");
    assert!(check.stdout.starts_with("1 rule loaded, 1 refused\n"));

    let report = sandbox.run("check --rules my.re --json").exits(1).json();
    assert_eq!(report["loaded"], 1);
    let refusal = &report["refused"][0];
    assert_eq!(
        (&refusal["file"], &refusal["line"]),
        (&json!("my.re"), &json!(2))
    );
    assert!(refusal["column"].is_u64() && refusal["reason"].is_string());
    assert_eq!(report["rules"][0]["sid"], 1);
}

#[test]
fn check_lists_every_rule_dearest_first() {
    let sandbox = Sandbox::default();
    let report = sandbox.run("check --json").exits(0).json();
    let table = sandbox.run("check").exits(0).stdout;
    let rows = table.lines().skip_while(|line| !line.contains("gid:sid"));
    let cost = |row: &str| row.split_whitespace().nth(1).unwrap().parse().unwrap();
    let costs: Vec<f64> = rows.skip(1).map(cost).collect();
    assert!(costs.len() >= 50 && report["loaded"] == costs.len());
    assert!(costs.is_sorted_by(|a, b| a >= b));
}

#[test]
fn no_usable_rule_is_an_error() {
    let sandbox = Sandbox::default();
    sandbox.write("my.re", "# nothing\n");
    for command in ["check", "compile", "scan my.re"] {
        let ended = sandbox.run(&format!("{command} --rules my.re"));
        ended.exits(1).says("no usable rule");
    }
    sandbox
        .run("check --rules gone.re")
        .exits(1)
        .says("gone.re");
}

#[test]
fn an_image_stands_in_for_its_rules() {
    let sandbox = Sandbox::default();
    sandbox.write("a", "attack attack");
    let report = sandbox.run("compile --rules my.re -o image --json");
    assert_eq!(report.exits(0).json()["rules"], 2);
    let ended = sandbox.run("scan --rules image a").exits(0);
    assert_eq!(ended.stdout, "a\t9001\t6\n");
    assert_eq!(
        sandbox.run("check --rules image --json").json()["loaded"],
        2
    );

    for misuse in ["--rules my.re", "--single-dfa", "--every-match"] {
        let ended = sandbox.run(&format!("scan --rules image {misuse} a"));
        ended.exits(2).says("image is a compiled image");
    }
    let compile = sandbox.run("compile --rules my.re -o image --every-match");
    compile.exits(0);
    let ended = sandbox.run("scan --rules image --every-match a").exits(0);
    assert_eq!(ended.stdout, "a\t9001\t6\na\t9001\t13\n");
}

#[test]
fn a_damaged_image_is_named() {
    let sandbox = Sandbox::default();
    sandbox.run("compile --rules my.re -o image").exits(0);
    let mut image = fs::read(sandbox.path("image")).unwrap();
    sandbox.write("short", &image[..image.len() / 2]);
    *image.last_mut().unwrap() ^= 1;
    sandbox.write("flipped", image);
    for name in ["short", "flipped"] {
        let ended = sandbox.run(&format!("check --rules {name}"));
        ended
            .exits(1)
            .says(&format!("cannot load the image {name}: "));
    }
}

#[test]
fn the_export_can_go_to_standard_output() {
    let ended = Sandbox::default().run("compile --rules my.re --single-dfa --export -");
    let lines = ended.exits(0).json_lines();
    assert!(lines[0]["start"].is_string() && lines[1]["input"].is_string());
}

#[test]
fn a_failed_compile_leaves_the_old_image_and_nothing_else() {
    let sandbox = Sandbox::default();
    sandbox.write("my.re", "/a(b/\n");
    sandbox.write("image", "old");
    sandbox.run("compile --rules my.re -o image").exits(1);
    assert_eq!(sandbox.read("image"), "old");
    assert_eq!(fs::read_dir(sandbox.path("")).unwrap().count(), 2);
}

#[test]
fn an_output_never_spoils_an_input() {
    let sandbox = Sandbox::default();
    sandbox.write("a.pcap", Capture::default().bytes);
    fs::hard_link(sandbox.path("my.re"), sandbox.path("link")).unwrap();
    for arguments in [
        "compile --rules my.re -o ./my.re",
        "compile --rules my.re --export link",
        "compile --rules . -o my.re",
        "compile --rules my.re -o same --export same",
        "-r a.pcap --rules my.re --alerts a.pcap",
        "-r a.pcap --rules my.re --stats-json my.re",
        "-r . --alerts eve.json",
    ] {
        sandbox.run(arguments).exits(2).says("the output");
    }
    assert_eq!(sandbox.read("my.re"), RULES);
    assert_eq!(fs::read(sandbox.path("a.pcap")).unwrap().len(), 24);
}

#[test]
fn an_unwritable_output_fails_before_the_work() {
    let sandbox = Sandbox::default();
    sandbox.write("a.pcap", Capture::default().bytes);
    for command in ["-r a.pcap --alerts", "-r a.pcap --stats-json", "compile -o"] {
        let ended = sandbox.run(&format!("{command} gone/out --rules gone.re"));
        ended.exits(1).says("cannot write to gone/out");
    }
}

#[test]
fn a_closed_pipe_ends_quietly_and_a_full_disk_does_not() {
    let sandbox = Sandbox::default();
    sandbox.write("a.pcap", &Capture::default().udp("attack").bytes);
    for command in [
        "-r a.pcap",
        "scan a.pcap",
        "check",
        "compile",
        "compile -o -",
    ] {
        let mut command = sandbox.command(&format!("{command} --rules my.re"));
        let (_, closed) = std::io::pipe().unwrap();
        let ended = Ended::of(command.stdout(closed)).exits(0);
        assert!(!ended.stderr.contains("error"), "{ended:?}");

        let full = Ended::of(command.stdout(File::create("/dev/full").unwrap()));
        full.exits(1).says("standard output: No space left");
    }
}

#[test]
fn a_closed_standard_error_stops_nothing() {
    let sandbox = Sandbox::default();
    sandbox.write("a.pcap", &Capture::default().udp("attack").bytes);
    let (_, closed) = std::io::pipe().unwrap();
    let ended = Ended::of(sandbox.command("-r a.pcap --rules my.re").stderr(closed));
    assert_eq!(ended.exits(0).json_lines().len(), 1);
}
