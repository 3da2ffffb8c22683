//! Rule files, as editors and people write them.

use std::fs;

use crate::rules::load::MAX_RULES;
use crate::rules::{Configuration, Diagnostic, Loaded, Sources, ends};

fn load(paths: &[std::path::PathBuf], strict: bool) -> anyhow::Result<Loaded> {
    crate::rules::load(Sources::read(paths, &Configuration::default())?, strict)
}

fn load_named(name: &str, text: &[u8], strict: bool) -> anyhow::Result<Loaded> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    fs::write(&path, text).unwrap();
    load(&[path], strict)
}

fn loaded(text: impl AsRef<[u8]>) -> Loaded {
    load_named("test.re", text.as_ref(), false).unwrap()
}

fn error(name: &str, text: &[u8]) -> String {
    format!("{:#}", load_named(name, text, false).unwrap_err())
}

fn places(diagnostics: &[Diagnostic]) -> Vec<(usize, usize)> {
    diagnostics.iter().map(|d| (d.line, d.column)).collect()
}

fn identities(loaded: &Loaded) -> Vec<(u32, u32, u8, &str)> {
    let infos = loaded.rules.iter().map(|rule| &rule.info);
    infos
        .map(|info| (info.gid, info.sid, info.severity, &*info.message))
        .collect()
}

const CLEAN: &str = "# Grüße\n\n/a.b/i\n#: sid=9001 severity=1 msg=Café sid=2\nc.d \n";

#[test]
fn headers_name_rules_and_line_numbers_name_the_rest() {
    let loaded = loaded(CLEAN);
    let expected = [(1000, 3, 3, "/a.b/i"), (1000, 9001, 1, "Café sid=2")];
    assert_eq!(identities(&loaded), expected);
    assert_eq!(ends(&loaded.rules[0].expr, b"A-B a\nb"), [3]);
    assert_eq!(ends(&loaded.rules[1].expr, b"c\nd c-d"), [4]);
    assert!(loaded.refused.is_empty() && loaded.warnings.is_empty() && loaded.notices.is_empty());
}

#[test]
fn any_encoding_and_line_ending_loads_alike() {
    let crlf = CLEAN.replace('\n', "\r\n");
    let marked = format!("\u{feff}{crlf}");
    let mut variants = vec![
        CLEAN.replace('\n', "\r").into_bytes(),
        CLEAN.trim_end_matches('\n').into(),
        CLEAN.chars().map(|c| c as u8).collect(),
    ];
    for text in [crlf, marked] {
        variants.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        variants.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        variants.push(text.into_bytes());
    }
    let clean = loaded(CLEAN);
    for variant in variants.iter().map(loaded) {
        assert_eq!(identities(&variant), identities(&clean));
        assert_eq!(variant.rules[1].expr, clean.rules[1].expr);
    }
}

#[test]
fn a_bad_rule_is_placed_and_the_rest_load() {
    let loaded = loaded("/é(b/\nok\nx*\n#: sid=0\nb\n#: sid=2\nc\n#: sid=8 rev=2\nd\n/a(?<=b+)/\n");
    assert_eq!(identities(&loaded), [(1000, 2, 3, "ok")]);
    assert_eq!(
        places(&loaded.refused[..5]),
        [(1, 3), (3, 1), (4, 4), (7, 1), (8, 10)]
    );
    assert!(loaded.refused[3].reason.contains("line 2"));
    assert!(loaded.refused[5].reason.contains("lookbehind"));
}

#[test]
fn doubtful_lines_get_a_warning() {
    let text = "/a/q\n/bin\n/a/i \n#: sid=5\n\n#: just a remark\nb\n";
    let lax = loaded(text);
    assert_eq!(places(&lax.warnings), [(1, 4), (2, 1), (3, 5), (4, 1)]);
    assert_eq!(ends(&lax.rules[0].expr, b"a /a/q"), [6]);
    let strict = load_named("test.re", text.as_bytes(), true).unwrap();
    assert_eq!(places(&strict.refused), [(1, 4), (2, 1), (3, 5)]);
    assert_eq!(identities(&strict), [(1000, 7, 3, "b")]);
}

#[test]
fn buffer_flags_get_one_notice() {
    let loaded = loaded("/a/Ui\n/b/R\n/c/\n");
    assert_eq!(loaded.rules[0].confirmation.flags, "i");
    assert_eq!(loaded.notices.len(), 1);
    assert!(loaded.notices[0].contains("2 rules"));
}

#[test]
fn a_folder_gives_its_files_gids_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_owned();
    assert!(load(std::slice::from_ref(&path), false).is_err());
    for name in ["b.re", "a.re", "notes.txt", ".hidden.re"] {
        fs::write(path.join(name), name).unwrap();
    }
    let loaded = load(&[path.clone(), path.join("a.re")], false).unwrap();
    assert_eq!(
        identities(&loaded),
        [(1000, 1, 3, "a.re"), (1001, 1, 3, "b.re")]
    );
    assert!(loaded.notices[0].contains("loaded once"));
}

#[test]
fn other_kinds_of_file_are_named() {
    let snort = b"# a comment\nalert tcp any any -> any 80 (content:\"a\"; sid:1;)\n";
    assert!(error("a.re", snort).contains("line 2 is a Snort"));
    assert!(error("a.re", b"\xd4\xc3\xb2\xa1\x02\0\x04\0").contains("packet capture"));
    assert!(error("a.re", b"\n\r\r\n\x1c\0\0\0\x4d\x3c\x2b\x1a").contains("packet capture"));
    assert!(error("a.re", &[0; 100]).contains("binary data"));
    assert!(error("a.re", &b"a\n".repeat(MAX_RULES + 1)).contains("limit of 1000000 rules"));
    assert_eq!(loaded("alert (.*) -> x\n").rules.len(), 1);
}

#[test]
fn a_diagnostic_is_a_short_printable_excerpt() {
    let line = ["a".repeat(500), "\x1b[31m]\\y".into(), "é".repeat(500)].concat();
    let mut refusal = loaded(line).refused.remove(0);
    refusal.file = "x.re".into();
    let rendered = refusal.render(false);
    let lines: Vec<&str> = rendered.lines().collect();
    assert_eq!(lines[0], r"error: x.re:1:507: `\y` has no meaning here");
    assert!(lines[2].starts_with("1 | ...aaa") && lines[2].ends_with("éé..."));
    assert!(lines[2].contains(r"\x1b[31m]\y") && lines[2].len() < 130);
    assert_eq!(lines[3].find("^^"), lines[2].find(r"\y"));
    assert!(refusal.render(true).contains('\x1b'));
    let json = r#"{"file":"x.re","line":1,"column":507,"reason":"`\\y` has no meaning here"}"#;
    assert_eq!(serde_json::to_string(&refusal.finding()).unwrap(), json);
}

#[test]
fn a_loaded_rule_can_be_refused_later() {
    let refusal = Diagnostic::for_rule(&loaded("\n/abc/i").rules[0], "too costly");
    assert!(
        refusal
            .render(false)
            .contains("test.re:2:1: too costly\n  |\n2 | /abc/i\n  | ^^^^^^")
    );
}

#[test]
fn the_starter_rules_are_exact_and_named() {
    let loaded = load(&[], true).unwrap();
    assert!(loaded.rules.len() >= 50);
    assert!(loaded.refused.is_empty() && loaded.warnings.is_empty() && loaded.notices.is_empty());
    for rule in &loaded.rules {
        assert!(
            rule.exact && rule.info.sid > 1_000_000,
            "line {}",
            rule.line
        );
    }
}
