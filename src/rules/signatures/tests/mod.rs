mod configuration;
mod meanings;
mod mistakes;

use super::Reader;
use crate::rules::Loaded;
use crate::signature::Signature;

fn load_with(variables: &[(&str, &str)], text: impl AsRef<[u8]>) -> Loaded {
    let owned = |&(name, value): &(&str, &str)| (name.to_owned(), value.to_owned());
    let mut reader = Reader::new(&variables.iter().map(owned).collect::<Vec<_>>());
    let mut loaded = Loaded::default();
    reader
        .add_file("x.rules", text.as_ref(), &mut loaded)
        .unwrap();
    reader.finish(&mut loaded);
    loaded
}

fn load(text: impl AsRef<[u8]>) -> Loaded {
    load_with(&[], text)
}

#[track_caller]
fn all(text: impl AsRef<[u8]>) -> Vec<Signature> {
    let loaded = load(text);
    assert_eq!(loaded.refused, []);
    loaded.signatures.list
}

fn rule(options: &str) -> String {
    format!("alert tcp any any -> any any ({options} sid:1;)")
}

#[track_caller]
fn with(options: &str) -> Signature {
    all(rule(options)).remove(0)
}

#[test]
fn the_manual_lists_every_keyword() {
    let manual = include_str!("../../../../docs/signatures.md");
    let missing = super::keywords::names().filter(|name| !manual.contains(&format!("`{name}`")));
    assert_eq!(missing.collect::<Vec<_>>(), [""; 0]);
}
