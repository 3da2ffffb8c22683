//! Loading `.rules` files and their configuration, and the cache of compiled rules.

pub mod common;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use common::capture::Capture;
use common::{Ended, Sandbox};

const SIGNATURES: &str = r#"
alert udp any any -> $HOME_NET any (msg:"Home"; content:"attack"; classtype:lab; sid:1;)
alert udp any any -> any any (msg:"Any"; content:"attack"; sid:2;)
alert udp any any -> any any (filestore; sid:3;)
alert udp any any -> any any (filestore; sid:4;)
alert udp any any -> any any (msg:"Typo" sid:5;)
"#;

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.write("my.rules", SIGNATURES);
    sandbox.write("a.pcap", &Capture::default().udp("an attack").bytes);
    sandbox
}

fn fired(sandbox: &Sandbox, flags: &str) -> Vec<u64> {
    let alerts = sandbox
        .run(&format!("-r a.pcap {flags}"))
        .exits(0)
        .json_lines();
    let mut sids: Vec<_> = alerts
        .iter()
        .map(|it| it["alert"]["signature_id"].as_u64().unwrap())
        .collect();
    sids.sort();
    sids
}

fn entries(sandbox: &Sandbox) -> Vec<PathBuf> {
    let folder = fs::read_dir(sandbox.path(".cache/regcam-ids"))
        .into_iter()
        .flatten();
    folder.map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn a_run_summarises_refusals_and_check_lists_them() {
    let sandbox = sandbox();
    let run = sandbox.run("-r a.pcap --rules my.rules").exits(0);
    let run = run
        .says("2  the keyword `filestore` is not supported (my.rules:4)")
        .says("^^^^^^^^^^");
    assert!(!run.says("3 rules refused").stderr.contains("my.rules:5"));
    sandbox
        .run("check --rules my.rules")
        .exits(1)
        .says("my.rules:5:31");
    let report = sandbox.run("check --rules . --json").exits(1).json();
    assert_eq!(
        (
            report["loaded"].as_u64(),
            report["refused"].as_array().unwrap().len()
        ),
        (Some(4), 3)
    );
    sandbox.run("-r a.pcap --rules my.rules --strict").exits(1);
    sandbox
        .run("scan --rules my.rules a.pcap")
        .exits(2)
        .says("only .re rules");
}

#[test]
fn both_kinds_run_together_and_from_an_image() {
    let sandbox = sandbox();
    sandbox.write("no-extension", SIGNATURES);
    assert_eq!(
        fired(&sandbox, "--rules my.re --rules no-extension"),
        [2, 9001]
    );
    let report = sandbox
        .run("compile --rules . --home-net 66.0.0.0/8 -o image --json")
        .exits(0)
        .json();
    assert_eq!(report["rules"], 4);
    assert_eq!(fired(&sandbox, "--rules image"), [1, 2, 9001]);
    sandbox
        .run("check --rules image --home-net any")
        .exits(2)
        .says("too late");
}

#[test]
fn every_input_counts_though_rules_are_cached() {
    let sandbox = sandbox();
    let fired = |flags| fired(&sandbox, &format!("--rules my.rules {flags}"));
    assert_eq!(fired(""), [2]);
    assert_eq!(fired("--var HOME_NET=1.1.1.1,66.35.250.204"), [1, 2]);
    for (network, expected) in [("66.0.0.0/8", &[1, 2][..]), ("67.0.0.0/8", &[2])] {
        sandbox.write(
            "s.yaml",
            format!("vars:\n  address-groups:\n    HOME_NET: {network}\n"),
        );
        assert_eq!(fired("--vars-from s.yaml"), expected);
    }
    assert_eq!(fired("--vars-from s.yaml --home-net any"), [1, 2]);
    sandbox.write("threshold.config", "suppress gen_id 1, sig_id 2\n");
    assert_eq!(fired("--home-net any"), [1]);
    assert_eq!(fired("--home-net any --thresholds /dev/null"), [1, 2]);
    sandbox.write(
        "classification.config",
        "config classification: lab,Ours,4\n",
    );
    let ended = sandbox.run("-r a.pcap --rules my.rules --home-net any");
    assert_eq!(
        ended.says("using threshold.config").json()["alert"]["category"],
        "Ours"
    );
    sandbox.write("my.rules", SIGNATURES.replace("sid:2", "sid:7"));
    assert_eq!(fired(""), [7]);
}

#[test]
fn a_bad_variable_or_file_is_named() {
    let sandbox = sandbox();
    let check = |flags| sandbox.run(&format!("check --rules my.rules {flags}"));
    check("--home-net 10.0.0/8")
        .exits(2)
        .says("`10.0.0/8` is not an address");
    check("--var HTTP_PORTS=http")
        .exits(2)
        .says("`http` is not a port");
    check("--var HOME_NET").exits(2).says("NAME=VALUE");
    check("--vars-from my.re").exits(1).says("my.re: ");
    check("--thresholds gone").exits(1).says("gone: ");
}

#[test]
fn a_cached_start_says_the_same_and_a_damaged_entry_is_rebuilt() {
    let sandbox = sandbox();
    let check = |flags| {
        let ended = sandbox.run(&format!("check --rules . {flags}")).exits(1);
        (ended.stdout, ended.stderr)
    };
    let fresh = check("--no-cache");
    assert!(entries(&sandbox).is_empty());
    assert_eq!(check(""), fresh);
    let entry = entries(&sandbox).remove(0);
    let (sound, inode) = (fs::read(&entry).unwrap(), entry.metadata().unwrap().ino());
    assert_eq!(check(""), fresh);
    assert_eq!(
        entry.metadata().unwrap().ino(),
        inode,
        "it was compiled again"
    );

    let mut flipped = sound.clone();
    flipped[sound.len() / 2] ^= 1;
    for damaged in [&flipped[..], &sound[..sound.len() / 2], b""] {
        fs::write(&entry, damaged).unwrap();
        assert_eq!(check(""), fresh);
        assert_eq!(fs::read(&entry).unwrap(), sound);
    }
}

#[test]
fn concurrent_starts_share_one_entry() {
    let sandbox = sandbox();
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| assert_eq!(fired(&sandbox, "--rules ."), [2, 9001]));
        }
    });
    assert_eq!(entries(&sandbox).len(), 1);
}

#[test]
fn a_cache_that_cannot_be_written_is_no_error() {
    let sandbox = sandbox();
    let mut command = sandbox.command("check --rules my.re");
    let ended = Ended::of(command.env("XDG_CACHE_HOME", sandbox.path("my.re")));
    assert_eq!(ended.exits(0).stderr, "");
}
