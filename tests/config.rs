//! `--config`, and the man page and completions that mirror the flags too.

pub mod common;

use common::Sandbox;
use common::traffic::Traffic;

fn sandbox(settings: &str) -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.write(
        "in.pcap",
        &Traffic::exchange(80, &[b"attack attack"]).capture.bytes,
    );
    sandbox.write("other.re", "/tack/");
    sandbox.write("my.toml", settings);
    sandbox
}

#[test]
fn settings_act_as_flags_and_flags_overrule_them() {
    let sandbox = sandbox(
        "interface = 'none0'\nrules = ['my.re', 'other.re']\nevery_match = true\nstrict = false\n\
         workers = 2\nformat = 'fast'\nflow-timeout = '5m'\n",
    );
    let ended = sandbox
        .run("--config my.toml -r in.pcap")
        .exits(0)
        .says("2 workers");
    assert_eq!(ended.stdout.matches("[**] [100").count(), 4);
    let ended = sandbox.run("-r in.pcap --rules other.re --format eve --config my.toml");
    assert_eq!(ended.exits(0).json_lines().len(), 2);
    sandbox.run("--config my.toml").exits(1).says("none0");
    // Each command takes the settings that are its own.
    assert_eq!(
        sandbox.run("check --json --config my.toml").json()["loaded"],
        3
    );
    let explained = sandbox.run("explain --config my.toml -r in.pcap --sid 9001 --json");
    assert_eq!(explained.json()["alerts"], 2);
    sandbox.write("-text", "tack");
    assert_eq!(
        sandbox.run("scan --config my.toml -- -text").stdout,
        "-text\t1001:1\t4\n"
    );
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (setting, cause) in [
        ("wrokers = 2", "`wrokers` is not a setting"),
        ("config = 'my.toml'", "`config` is not a setting"),
        ("workers = 0", "invalid value '0' for '--workers"),
        ("format = 'xml'", "fast, eve, none"),
        (
            "workers = [1, 2]",
            "`workers` takes a string or a decimal number",
        ),
        ("strict = 'yes'", "`strict` takes true or false"),
        ("rules = my.re", "string"),
        ("[outputs]", "`outputs` is not a setting"),
    ] {
        let sandbox = sandbox(&format!("# A comment\n{setting}\n"));
        sandbox
            .run("--config my.toml -r in.pcap")
            .exits(2)
            .says("my.toml:2: ")
            .says(cause);
    }
    sandbox("")
        .run("--config none.toml")
        .exits(1)
        .says("cannot read none.toml");
}

#[test]
fn the_packaged_settings_are_sound_with_their_comments_taken_in() {
    let settings = include_str!("../packaging/debian/regcam-ids.toml");
    let sandbox = sandbox(&settings.replace("\n#", "\n").replace("\n ", "\n#"));
    let flags = "-r in.pcap --rules my.re --alerts - --metrics 0";
    assert_eq!(
        sandbox
            .run(&format!("--config my.toml {flags}"))
            .exits(0)
            .json_lines()
            .len(),
        1
    );
}

#[test]
fn the_man_page_and_the_completions_have_the_flags_of_all_commands() {
    let sandbox = Sandbox::default();
    assert!(sandbox.run("manual").stdout.contains("wait behind a hole"));
    for command in [
        "manual",
        "completions bash",
        "completions zsh",
        "completions fish",
    ] {
        let text = sandbox.run(command).exits(0).stdout.replace("\\-", "-");
        for flag in ["hole-timeout", "export-csv", "sid", "explain"] {
            assert!(text.contains(flag), "{flag} in {command}");
        }
    }
}
