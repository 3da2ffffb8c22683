//! The library, as its users see it.

pub mod common;

use regcam_ids::Rules;

use common::Sandbox;

const PATTERNS: &str = "/ab.*cd/\n#: sid=70\n/(\\w)-\\1/\n/d$/\n/b{3}/\n";

fn matches(rules: &Rules, data: &[u8], size: usize) -> Vec<(u32, u64)> {
    let mut stream = rules.open();
    let mut found: Vec<_> = data.chunks(size).flat_map(|it| stream.feed(it)).collect();
    let closed = stream.close();
    assert_eq!(closed.undecided, 0);
    found.extend(closed.matches);
    found.sort();
    found.iter().map(|it| (it.sid, it.end)).collect()
}

#[test]
fn threads_share_rules_and_cuts_change_nothing() {
    let rules = &Rules::compile(PATTERNS).unwrap();
    std::thread::scope(|scope| {
        for size in 1..8 {
            scope.spawn(move || {
                assert_eq!(
                    matches(rules, b"abb x-x cd", size),
                    [(70, 7), (1, 10), (4, 10)]
                )
            });
        }
    });
    let mut stream = rules.open();
    assert!(stream.feed(b"bb").is_empty());
    assert_eq!(
        std::thread::spawn(move || stream.feed(b"b"))
            .join()
            .unwrap()[0]
            .sid,
        5
    );
}

#[test]
fn the_program_and_the_library_read_each_others_images() {
    let (sandbox, mut image) = (Sandbox::default(), Vec::new());
    Rules::compile(PATTERNS).unwrap().save(&mut image).unwrap();
    sandbox.write("saved", &image);
    sandbox.write("text", "bbb");
    assert_eq!(
        sandbox.run("scan --rules saved text").stdout,
        "text\t5\t3\n"
    );

    sandbox.run("compile --rules my.re -o compiled").exits(0);
    let loaded = Rules::load(std::fs::File::open(sandbox.path("compiled")).unwrap());
    assert_eq!(matches(&loaded.unwrap(), b"attack", 2), [(9001, 6)]);
}

#[test]
fn errors_name_their_cause() {
    let text = |result: Result<Rules, regcam_ids::Error>| result.unwrap_err().to_string();
    let refusals = text(Rules::compile("/fine/\n/a(b/\n/x{2,1}/"));
    assert!(
        refusals.starts_with("rules:2:") && refusals.contains("\nrules:3:"),
        "{refusals}"
    );
    assert_eq!(text(Rules::compile("# nothing")), "there is no rule");
    assert!(text(Rules::load(std::io::repeat(0))).contains("not"));
    assert!(text(Rules::load(&include_bytes!("images/v1.image")[..])).contains("Suricata"));
}
