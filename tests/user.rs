//! `--user`.

pub mod common;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use common::network::{bring_up, datagram, injector, ip, isolated, veth};
use common::{BINARY, Ended, Running, Sandbox};

/// Has no entry.
const UID: u32 = 54_321;

/// Runs the test in a namespace, with a folder that others can read but not change.
fn as_root(test: impl FnOnce(Sandbox)) {
    let switch = format!("--net setpriv --reuid {UID} --regid {UID} --clear-groups true");
    let probe = Ended::of(Command::new("unshare").args(switch.split(' ')));
    if probe.status != Some(0) {
        return eprintln!("skipped, since it takes root: {}", probe.stderr);
    }
    isolated(|| {
        let sandbox = Sandbox::default();
        set_mode(&sandbox, "", 0o755);
        set_mode(&sandbox, "my.re", 0o644);
        veth("a", "far-a");
        test(sandbox);
    });
}

fn set_mode(sandbox: &Sandbox, name: &str, mode: u32) {
    fs::set_permissions(sandbox.path(name), Permissions::from_mode(mode)).unwrap();
}

/// Returns once a packet has raised an alert, so that all threads are there.
fn assert_unprivileged(sensor: &Running, uid: &str, gid: &str, groups: &str) {
    injector("far-a")(&datagram(1, "attack"));
    sensor.next_alert();
    let threads = fs::read_dir(format!("/proc/{}/task", sensor.child.id())).unwrap();
    for thread in threads {
        let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        let field = |name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name));
            Vec::from_iter(line.unwrap().split_whitespace())
        };
        assert_eq!(field("Uid:"), [uid; 4]);
        assert_eq!(field("Gid:"), [gid; 4]);
        assert_eq!(field("Groups:").join(" "), groups);
        assert_eq!(field("NoNewPrivs:"), ["1"]);
        for set in ["CapInh:", "CapPrm:", "CapEff:", "CapAmb:"] {
            assert_eq!(field(set), ["0000000000000000"], "{set}");
        }
    }
}

#[test]
fn a_named_user_reloads_serves_and_writes_the_stats() {
    as_root(|sandbox| {
        let mut command = sandbox.program("setpriv");
        let outputs = "--metrics 80 --stats-json stats.json";
        let arguments = format!("-i a --rules my.re --user nobody --workers 2 {outputs}");
        command.args(["--groups=0,4", BINARY]);
        command.args(arguments.split(' '));
        let sensor = Running::start(command);
        let id = |flag| Ended::of(Command::new("id").args([flag, "nobody"])).stdout;
        let [uid, gid, groups] = ["-u", "-g", "-G"].map(id);
        assert_unprivileged(&sensor, uid.trim(), gid.trim(), groups.trim());
        assert!(sensor.scrape().contains("regcam_packets_total"));

        sandbox.write("my.re", "/other/");
        sensor.signal(libc::SIGHUP);
        sensor.hears("reloaded");
        injector("far-a")(&datagram(2, "other"));
        assert_eq!(sensor.next_alert()["src_port"], 2);
        let cache = fs::read_dir(sandbox.path(".cache/regcam-ids")).unwrap();
        assert_eq!(cache.count(), 1, "only what root compiled");

        sensor.signal(libc::SIGTERM);
        sensor.wait().exits(0);
        assert_eq!(sandbox.json("stats.json")["regcam_alerts_total"], 2);
    });
}

#[test]
fn capabilities_go_even_if_the_user_stays() {
    as_root(|sandbox| {
        // The binary's own folder may be closed to that user.
        fs::copy(BINARY, sandbox.path("sensor")).unwrap();
        let start = |user| {
            let mut command = sandbox.program("setpriv");
            let ids = format!("--reuid {UID} --regid 7 --groups 8");
            let capabilities = "--inh-caps +net_raw --ambient-caps +net_raw";
            let all = format!("{ids} {capabilities} ./sensor -i a --rules my.re --user {user}");
            command.args(all.split(' '));
            command
        };
        assert_unprivileged(&Running::start(start(UID)), &UID.to_string(), "7", "8");
        Ended::of(&mut start(UID + 1)).exits(1).says("takes root");

        let root = Running::start(sandbox.command("-i a --rules my.re --user 0"));
        assert_unprivileged(&root, "0", "0", "0");
    });
}

#[test]
fn interfaces_come_back_unless_they_were_removed() {
    as_root(|sandbox| {
        veth("b", "far-b");
        ip("link set dev a down");
        set_mode(&sandbox, "my.re", 0o600);
        sandbox.write("stats.json", "longer than the new one".repeat(1000));
        let sensor = Running::start(sandbox.command(&format!(
            "-i a -i b --rules my.re --user {UID} --workers 1 --stats-json stats.json"
        )));
        sensor.hears("cannot read my.re, so a reload will fail");
        sensor.hears("a is down");
        ip("link delete dev b");
        sensor.hears("error: cannot reopen \"b\", since privileges have been dropped");
        bring_up("a", "far-a");
        sensor.hears("a is up");
        assert_unprivileged(&sensor, &UID.to_string(), &UID.to_string(), "");

        ip("link delete dev a");
        let ended = sensor.wait().exits(1);
        ended
            .says("cannot reopen \"a\"")
            .says("no interface is left");
        assert_eq!(sandbox.json("stats.json")["regcam_packets_total"], 1);
    });
}

#[test]
fn a_stop_with_one_interface_lost_is_no_failure() {
    as_root(|sandbox| {
        let arguments = format!("-i a -i lo --rules my.re --user {UID} --stats-json stats.json");
        let sensor = Running::start(sandbox.command(&arguments));
        ip("link delete dev a");
        sensor.hears("cannot reopen");
        sensor.signal(libc::SIGTERM);
        sensor.wait().exits(0);
        assert_eq!(sandbox.json("stats.json")["regcam_interfaces_down"], 1);
    });
}

#[test]
fn a_run_that_fails_to_start_leaves_no_stats() {
    as_root(|sandbox| {
        let arguments = format!("-i c --rules my.re --user {UID} --stats-json stats.json");
        sandbox.run(&arguments).exits(1).says("no interface");
        assert!(!sandbox.path("stats.json").exists());
    });
}

#[test]
fn an_unknown_user_is_refused_before_the_rules_are_read() {
    for user in ["no-such-user", "4294967295"] {
        let ended = Sandbox::default().run(&format!("-r my.re --rules none.re --user {user}"));
        ended.exits(1).says(&format!("there is no user {user:?}"));
    }
}
