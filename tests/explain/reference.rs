//! `explain` beside a normal run, on ET Open and traffic that was made from it.

use std::collections::BTreeMap;
use std::path::Path;
use std::{env, fs, thread};

use crate::common::{Ended, Sandbox};

/// `SEED` picks other rules, and `SILENT` says how many that did not fire are taken.
#[test]
#[ignore = "needs the reference data in ../shared"]
fn names_a_failing_condition_and_agrees_with_a_normal_run() {
    let setting = |name, usual| env::var(name).map_or(usual, |it| it.parse().unwrap());
    let shared = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared");
    let rules = shared.join("data/rules/et-open-2023.rules");
    let capture = shared.join("cases/et-open-generated/input.pcap.gz");
    let sandbox = Sandbox::default();
    let run = |arguments: &str| {
        let mut command =
            sandbox.program(&env::var("REGCAM").unwrap_or(crate::common::BINARY.into()));
        command
            .args(arguments.split(' '))
            .arg("--rules")
            .arg(&rules);
        Ended::of(command.arg("--read").arg(&capture)).exits(0)
    };
    let mut alerts = BTreeMap::<u64, u64>::new();
    for alert in run("--workers 1").json_lines() {
        *alerts
            .entry(alert["alert"]["signature_id"].as_u64().unwrap())
            .or_default() += 1;
    }
    let text = String::from_utf8_lossy(&fs::read(&rules).unwrap()).into_owned();
    let sid = |line: &str| line.rsplit_once(" sid:")?.1.split_once(';')?.0.parse().ok();
    let mut sids: Vec<u64> = text
        .lines()
        .filter(|it| it.starts_with("alert"))
        .filter_map(sid)
        .collect();
    fastrand::Rng::with_seed(setting("SEED", 1) as u64).shuffle(&mut sids);
    let (fired, silent): (Vec<_>, Vec<_>) =
        sids.into_iter().partition(|it| alerts.contains_key(it));
    let count = setting("SILENT", 200_usize);
    let sample = [&silent[..count], &fired[..count / 4]].concat();

    let explain = |sid: &u64| {
        let account = run(&format!("explain --json --sid {sid}")).json();
        assert_eq!(
            account["alerts"],
            alerts.get(sid).copied().unwrap_or(0),
            "{account:#}"
        );
        let cause = account["cause"].as_str().unwrap_or("fired");
        assert_eq!(cause == "fired", alerts.contains_key(sid), "{account:#}");
        assert!(!["no_traffic", "timing"].contains(&cause), "{account:#}");
        cause.to_owned()
    };
    let mut causes = BTreeMap::<String, u32>::new();
    thread::scope(|scope| {
        let halves = sample.chunks(sample.len().div_ceil(2));
        let threads =
            halves.map(|half| scope.spawn(|| half.iter().map(explain).collect::<Vec<_>>()));
        for cause in threads
            .collect::<Vec<_>>()
            .into_iter()
            .flat_map(|it| it.join().unwrap())
        {
            *causes.entry(cause).or_default() += 1;
        }
    });
    println!("{causes:?}");
}
