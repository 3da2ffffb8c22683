//! The variables of a suricata.yaml.

use anyhow::{Context, Result, ensure};
use rustc_hash::FxHashMap;
use yaml_rust2::parser::{Event, Parser};

/// The most bytes in all values together. Each list of aliases may multiply the one before it.
const MAX_VALUE_BYTES: usize = 16 << 20;

/// The names and values under `vars`, in `address-groups` and `port-groups`.
///
/// The file is read as events, so aliases deeper in it are never expanded.
pub fn variables_in_yaml(text: &[u8]) -> Result<Vec<(String, String)>> {
    let text = String::from_utf8_lossy(text);
    let mut parser = Parser::new_from_str(text.trim_start_matches('\u{feff}'));
    let mut path: Vec<Level> = Vec::new();
    let (mut anchors, mut value_bytes) = (FxHashMap::default(), 0);
    let mut variables = Vec::new();
    loop {
        let (event, mark) = parser.next_token().context("this is not valid YAML")?;
        let (value, anchor) = match event {
            Event::StreamEnd => break,
            Event::MappingStart(..) => {
                path.push(Level::Mapping(None));
                continue;
            }
            Event::SequenceStart(anchor, _) => {
                path.push(Level::Sequence(Vec::new(), anchor));
                continue;
            }
            // A list without quotes around it is a sequence to YAML.
            Event::MappingEnd | Event::SequenceEnd => match path.pop() {
                Some(Level::Sequence(items, anchor)) => (format!("[{}]", items.join(",")), anchor),
                _ => (String::new(), 0),
            },
            // So is `!80` a tag, on no value.
            Event::Scalar(value, _, anchor, Some(tag)) if value.is_empty() => {
                (format!("{}{}", tag.handle, tag.suffix), anchor)
            }
            Event::Scalar(value, _, anchor, _) => (value, anchor),
            Event::Alias(wanted) if path.len() <= 3 => {
                (anchors.get(&wanted).cloned().unwrap_or_default(), 0)
            }
            Event::Alias(_) => ("*".into(), 0),
            _ => continue,
        };
        value_bytes += value.len();
        ensure!(
            value_bytes <= MAX_VALUE_BYTES,
            "line {}: with aliases and lists written out, its values pass the limit of 16 MiB",
            mark.line()
        );
        if anchor != 0 {
            anchors.insert(anchor, value.clone());
        }
        if let [
            Level::Mapping(Some(vars)),
            Level::Mapping(Some(group)),
            Level::Mapping(Some(name)),
        ] = &path[..]
            && vars == "vars"
            && matches!(
                &group.replace('_', "-")[..],
                "address-groups" | "port-groups"
            )
        {
            ensure!(
                !value.is_empty(),
                "line {}: {name:?} has no value",
                mark.line()
            );
            variables.push((name.clone(), value.clone()));
        }
        match path.last_mut() {
            Some(Level::Mapping(key)) => *key = key.is_none().then_some(value),
            Some(Level::Sequence(items, _)) => items.push(value),
            None => {}
        }
    }
    ensure!(
        !variables.is_empty(),
        "it has no `vars` with `address-groups` or `port-groups`"
    );
    Ok(variables)
}

enum Level {
    /// With the key whose value is being read.
    Mapping(Option<String>),
    /// The items so far, and the anchor.
    Sequence(Vec<String>, usize),
}
