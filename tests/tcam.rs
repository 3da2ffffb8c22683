//! Fitting rules to a TCAM: `compile`'s flags and report, and `trace`.

pub mod common;

use std::fs;

use common::Sandbox;
use common::capture::Capture;

#[test]
fn the_report_models_speed_and_energy_from_the_lookups() {
    let sandbox = Sandbox::default();
    sandbox.write("input", "x".repeat(7000));
    let run = |flags: &str| {
        sandbox
            .run(&format!("compile --rules my.re --input input {flags}"))
            .exits(0)
    };
    let close = |value: &serde_json::Value, wanted: f64| {
        assert!(
            (value.as_f64().unwrap() / wanted - 1.0).abs() < 1e-9,
            "{value} {wanted}"
        )
    };

    let plain = run("--json --stride 1 --latency 2 --search-energy 3").json();
    assert_eq!(
        (&plain["lookups"], &plain["width"]),
        (&7000.into(), &36.into())
    );
    close(&plain["modelled_gbps"], 4.0);
    let search = plain["bits"].as_f64().unwrap() * 3e-3;
    close(&plain["modelled_pj_per_byte"]["search"], search);
    close(
        &plain["modelled_nonvolatile_pj_per_byte"]["search"],
        1.65 * search,
    );

    // Four whole pieces of 208 long lookups and 4 short ones, then 165 and 5.
    let stride = 7000.0 / f64::from(4 * 212 + 170);
    let unrolled = run("--json").json();
    close(&unrolled["stride"], stride);
    close(&unrolled["modelled_gbps"], 8.0 * stride / 2.57);
    assert_eq!(run("").stdout.matches("(modelled").count(), 2);
}

#[test]
fn a_rule_that_would_keep_a_tail_walking_gets_a_circuit_by_itself() {
    let sandbox = Sandbox::default();
    for (pattern, circuit_rules) in [
        (r"[A-Za-z0-9+\/]{200}", 1),
        (r"[a-z2-7]{56}\.onion", 1),
        (r"\S{500}", 1),
        (r"\b\w{16,32}on\x00", 1),
        (r"[\w.-].*ae", 1),
        (r"\w{64}(?:a long round of a loop)+;", 1),
        (r"\w{64}(?:ab|cd|ef|gh|ij|kl|mn|op|qr)+;", 0),
        (r"[a-z]\d", 0),
        (r"\x90{300}", 0),
        (r"AKIA[0-9A-Z]{16}", 0),
    ] {
        sandbox.write("one.re", format!("/{pattern}/\n"));
        let report = sandbox.run("compile --rules one.re --json").exits(0);
        assert_eq!(
            report.json_lines()[0]["circuit_rules"],
            circuit_rules,
            "{pattern}"
        );
    }
}

#[test]
fn a_key_of_more_than_72_bits_is_pointed_out() {
    let sandbox = Sandbox::default();
    let rules: String = (0..2000u64)
        .map(|rule| format!("/{:020}/\n", (rule + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15)))
        .collect();
    sandbox.write("many.re", rules);
    let report = sandbox
        .run("compile --rules many.re --input my.re")
        .exits(0)
        .stdout;
    assert!(
        report.contains("144 bits")
            && report.contains("more than 72")
            && report.contains("is for 72-bit keys"),
        "{report}"
    );
    sandbox
        .run("compile --rules many.re --dot many.dot")
        .exits(1)
        .says("up to 500 states");
    assert!(!sandbox.path("many.dot").exists());
}

#[test]
fn a_set_that_does_not_fit_says_by_how_much() {
    let sandbox = Sandbox::default();
    let entries = sandbox
        .run("compile --rules my.re --stride 1 --json")
        .json()["entries"]
        .as_u64()
        .unwrap();
    for command in ["compile -o my.image", "scan my.re"] {
        let ended = sandbox.run(&format!(
            "{command} --rules my.re --consolidate 1 --capacity {}",
            entries - 3
        ));
        ended
            .exits(1)
            .says(&format!("they take {entries} entries"))
            .says("which is 3 (");
    }
    assert!(!sandbox.path("my.image").exists());
    let fitted = sandbox
        .run("compile --rules my.re --capacity 40 --json")
        .exits(0)
        .json();
    assert_eq!(fitted["entries"], 40);
}

#[test]
fn signatures_and_patterns_share_one_capacity() {
    let sandbox = Sandbox::default();
    sandbox.write(
        "my.rules",
        "alert udp any any -> any any (msg:\"x\"; content:\"exploit\"; sid:7;)\n",
    );
    sandbox.write(
        "a.pcap",
        &Capture::default()
            .udp("an exploit, and an attack on it")
            .bytes,
    );
    let run = |command: &str| sandbox.run(&format!("{command} --rules my.re --rules my.rules"));
    let report = run("compile --capacity 60 --consolidate 2 --json")
        .exits(0)
        .json();
    assert_eq!(
        (&report["entries"], &report["consolidation"]),
        (&60.into(), &2.into())
    );
    run("compile --capacity 15 --consolidate 1")
        .exits(1)
        .says("do not fit");
    let alerts = run("-r a.pcap --backend model --capacity 60 --consolidate 2")
        .exits(0)
        .json_lines();
    assert_eq!(alerts.len(), 2);
}

#[test]
fn captures_serve_as_sample_and_input() {
    let sandbox = Sandbox::default();
    let mut capture = Capture::default();
    for _ in 0..20 {
        capture.udp(&"attac ".repeat(50));
    }
    sandbox.write("a.pcap", capture.bytes);
    let report = |flags: &str| {
        sandbox
            .run(&format!(
                "compile --rules my.re --capacity 20 --input a.pcap --json {flags}"
            ))
            .exits(0)
            .json()
    };
    let (blind, steered) = (report(""), report("--sample a.pcap"));
    assert_eq!(steered["input_bytes"], 6000);
    assert!(
        steered["stride"].as_f64() > blind["stride"].as_f64(),
        "{steered} {blind}"
    );
}

#[test]
fn a_trace_repeats_and_matches_the_rules() {
    let sandbox = Sandbox::default();
    let trace = |flags: &str| {
        sandbox
            .run(&format!(
                "trace --rules my.re --length 2000 -o trace {flags}"
            ))
            .exits(0);
        (
            fs::read(sandbox.path("trace")).unwrap(),
            sandbox.run("scan --rules my.re trace").stdout,
        )
    };
    let (bytes, matches) = trace("--pm 0.95");
    assert!(
        bytes.len() == 2000 && matches.contains("\t9001\t"),
        "{matches}"
    );
    assert_eq!(trace("--pm 0.95").0, bytes);
    assert_ne!(trace("--pm 0.95 --seed 2").0, bytes);
    assert_eq!(trace("--pm 0").1, "");
}

#[test]
fn the_drawing_has_own_transitions_and_deferments() {
    let sandbox = Sandbox::default();
    sandbox.write("quote.re", "/a\"/\n");
    for ways in [1, 4] {
        let drawing = sandbox
            .run(&format!(
                "compile --rules quote.re --consolidate {ways} --dot -"
            ))
            .exits(0)
            .stdout;
        for line in [
            r#"head0_0 -> head0_1 [label="a"]"#,
            r#"head0_1 -> head0_2 [label="\""]"#,
            "head0_1 -> head0_0 [style=dashed",
            r#"\nsid 1" shape=doublecircle"#,
        ] {
            assert!(drawing.contains(line), "no {line} in {drawing}");
        }
        assert_eq!(drawing.matches("->").count(), 5, "{drawing}");
    }
}

#[test]
fn bad_flags_and_inputs_are_named() {
    let sandbox = Sandbox::default();
    sandbox.write("empty", "");
    sandbox.run("compile -o my.image").exits(0);
    for (arguments, status, text) in [
        ("trace -o out --pm 1.5", 2, "from 0 to 1"),
        ("trace -o out --pm nan", 2, "from 0 to 1"),
        ("trace --rules my.re -o my.re", 2, "also an input"),
        ("compile --consolidate 3", 2, "1, 2, 4"),
        ("compile --capacity 0", 2, "--capacity"),
        ("compile --latency 0", 2, "--latency"),
        ("compile --stride 1 --sample my.re", 2, "only --stride full"),
        ("compile --input empty --dot empty", 2, "also an input"),
        ("compile --rules my.image --capacity 100", 2, "too late"),
        ("compile --rules my.image --sample my.re", 2, "too late"),
        ("compile --input gone", 1, "gone"),
        ("compile --sample gone", 1, "gone"),
        ("compile --input empty", 1, "no payload"),
        ("compile --sample empty", 1, "no payload"),
    ] {
        sandbox.run(arguments).exits(status).says(text);
    }
}

/// Runs the CSV export on a first-match TCAM that knows only docs/export.md. Gives `scan`'s lines.
fn replay(csv: &str, input: &[u8]) -> String {
    let number = |hex: &str| u128::from_str_radix(hex.trim_start_matches("0x"), 16).unwrap();
    let rows: Vec<Vec<&str>> = csv
        .lines()
        .skip(1)
        .map(|it| it.split(',').collect())
        .collect();
    let width = |name: &str| {
        let field = rows[0][7].split(' ').find_map(|it| it.strip_prefix(name));
        field.unwrap().parse::<usize>().unwrap()
    };
    let (bytes, id_shift) = (width("input=") / 8, width("input=") + width("tail="));
    let (mut word, mut at, mut lines) = (number(rows[0][5]), 0, String::new());
    while at < input.len() {
        let ahead = &input[at..input.len().min(at + bytes)];
        let key = ahead
            .iter()
            .rev()
            .fold(0, |key, &byte| key << 8 | u128::from(byte))
            | u128::from(ahead.len() == 7) << 56
            | (word & 0xFF_FFFF) << id_shift;
        let matching = rows
            .iter()
            .filter(|row| key & number(row[1]) == number(row[0]));
        let row = matching
            .min_by_key(|row| row[2].parse::<u32>().unwrap())
            .unwrap();
        let (decision, column) = (row[3], (word >> 24 & 3) as usize);
        at += number(&decision[2..3]) as usize;
        word = number(&decision[decision.len() - 8 * (column + 1)..][..8]);
        for sid in row[6].split('|').nth(column).unwrap().split_whitespace() {
            lines += &format!("input\t{sid}\t{at}\n");
        }
    }
    lines
}

#[test]
fn the_rows_that_are_exported_find_what_scan_finds() {
    let sandbox = Sandbox::default();
    sandbox.write("my.re", "/attack/\n/(?i)tac.*kat/\n/a[ck]{2}t/\n");
    let input = "an attack on a long, long packt; TAC, then a kat and an attack".repeat(3);
    sandbox.write("input", &input);
    let rules = "--rules my.re --single-dfa --every-match";
    let wanted = sandbox.run(&format!("scan {rules} input")).exits(0).stdout;
    assert!(wanted.lines().count() > 10);
    for layout in [
        "--stride 1",
        "--consolidate 2",
        "--consolidate 4 --capacity 300",
    ] {
        let exports = "--export-csv rows.csv --export-memh new/rows";
        sandbox
            .run(&format!("compile {rules} {layout} {exports}"))
            .exits(0);
        let csv = sandbox.read("rows.csv");
        assert_eq!(replay(&csv, input.as_bytes()), wanted, "{layout}");
        for (name, column) in [("values", 0), ("masks", 1), ("decisions", 3)] {
            let memh = sandbox.read(&format!("new/rows/{name}.memh"));
            let words = memh.lines().filter(|line| !line.starts_with("//"));
            let in_csv = csv
                .lines()
                .skip(1)
                .map(|row| &row.split(',').nth(column).unwrap()[2..]);
            assert!(words.eq(in_csv), "{name}, {layout}");
        }
    }
}
