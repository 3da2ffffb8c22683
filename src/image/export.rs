//! An image as JSON Lines, for other people's TCAMs and tools. docs/export.md has the format.

use std::io::{self, Write};

use serde_json::{Map, Value, json};

use super::{Action, Bank, Image, MAX_STRIDE, Machine, NO_ACTIONS};

pub fn export(image: &Image, out: &mut dyn Write) -> io::Result<()> {
    let mut line = |value: Value| writeln!(out, "{value}");
    let alone = image.heads.len() == 1 && image.tails.is_empty();
    for (index, head) in image.heads.iter().enumerate() {
        let header = if alone {
            json!({})
        } else {
            json!({"head": index, "anchored": head.is_anchored()})
        };
        bank_lines(image, &head.bank, header, &mut line)?;
    }
    for (index, tail) in image.tails.iter().enumerate() {
        let mut header = json!({"tail": index, "always_awake": tail.always_awake});
        match &tail.machine {
            Machine::Tcam(bank) => bank_lines(image, bank, header, &mut line)?,
            Machine::Nfa(nfa) => {
                let positions = nfa.positions.iter().map(|position| {
                    let mut fields = outcome(image, position.on_arrival, position.on_end);
                    fields.insert("class".into(), json!(format!("{:?}", position.class)));
                    fields.insert("follow".into(), json!(position.follow));
                    if let Some(counted) = position.within {
                        fields.insert("loop".into(), json!({"index": counted, "inner": position.inner, "ends_round": position.ends_round}));
                    }
                    fields
                });
                header["nfa"] = json!({"first": nfa.first, "loops": nfa.loops, "positions": positions.collect::<Vec<_>>()});
                line(header)?;
            }
        }
    }
    for (index, key) in image.keys.iter().enumerate() {
        line(
            json!({"key": index, "class": format!("{:?}", key.class), "min": key.bounds.min, "max": key.bounds.max}),
        )?;
    }
    if image.on_start != NO_ACTIONS {
        line(json!({"on_start": outcome(image, image.on_start, NO_ACTIONS)}))?;
    }
    Ok(())
}

fn bank_lines(
    image: &Image,
    bank: &Bank,
    mut header: Value,
    line: &mut impl FnMut(Value) -> io::Result<()>,
) -> io::Result<()> {
    let id_bits = u32::from(bank.id_bits);
    let code = |id: u32, mask: u32| {
        ternary(
            u64::from(id) >> (32 - id_bits),
            u64::from(mask) >> (32 - id_bits),
            id_bits,
        )
    };
    let name = |state: u32| {
        let state = &bank.states[state as usize];
        let id = code(bank.tables[state.table as usize].id, u32::MAX);
        if bank.ways == 1 {
            id
        } else {
            format!("{id}@{}", state.column)
        }
    };
    header["start"] = json!(name(bank.start));
    if header.get("head").or(header.get("tail")).is_some() {
        header["rest"] = json!(name(bank.rest));
    }
    if header.get("tail").is_some() {
        let woken = bank
            .states
            .iter()
            .zip(0..)
            .map(|(state, index)| (name(index), json!(name(state.woken))));
        header["woken"] = Value::Object(woken.collect());
        header["counters"] = json!(bank.counters);
    }
    line(header)?;
    let decision = |entry: usize, column: u8| {
        let next = bank.decision(entry, column);
        let state = &bank.states[next as usize];
        let mut fields = outcome(image, state.on_arrival, state.on_end);
        fields.insert("next".into(), json!(name(next)));
        Value::Object(fields)
    };
    for (table, index) in bank.tables.iter().zip(0..) {
        for at in bank.entries_of(index) {
            let entry = &bank.entries[at];
            let mut fields = match bank.ways {
                1 => decision(at, 0),
                ways => {
                    json!({"columns": (0..ways).map(|column| decision(at, column)).collect::<Vec<_>>()})
                }
            };
            let bytes = 0..if entry.long { MAX_STRIDE } else { 1 };
            fields["input"] = json!(
                bytes
                    .map(|byte| ternary(entry.value >> (8 * byte), entry.mask >> (8 * byte), 8))
                    .collect::<String>()
            );
            fields["state"] = json!(code(
                table.id,
                if entry.status_mask == 0 {
                    table.shadow_mask()
                } else {
                    u32::MAX
                }
            ));
            fields["stride"] = json!(entry.stride);
            if entry.status_mask != 0 {
                fields["status"] = json!(ternary(
                    entry.status.into(),
                    entry.status_mask.into(),
                    2 * bank.counters.len() as u32
                ));
            }
            line(fields)?;
        }
    }
    Ok(())
}

/// The low `bits` bits, high bit first.
fn ternary(value: u64, mask: u64, bits: u32) -> String {
    let digit = |bit: u32| match (mask >> bit & 1, value >> bit & 1) {
        (0, _) => '*',
        (_, 0) => '0',
        _ => '1',
    };
    (0..bits).rev().map(digit).collect()
}

fn outcome(image: &Image, on_arrival: u32, on_end: u32) -> Map<String, Value> {
    let arrival = &image.actions[on_arrival as usize];
    let mut fields = action_fields(image, &arrival.always);
    for search in &arrival.searches {
        let then: Vec<_> = search
            .then
            .iter()
            .map(|actions| action_fields(image, actions))
            .collect();
        let search = json!({"length": search.segment_length, "cluster": search.cluster, "bitmap": search.bitmap, "then": then});
        append(&mut fields, "search", search);
    }
    if on_end != NO_ACTIONS {
        fields.insert(
            "on_end".into(),
            Value::Object(outcome(image, on_end, NO_ACTIONS)),
        );
    }
    fields
}

fn action_fields(image: &Image, actions: &[Action]) -> Map<String, Value> {
    let mut fields = Map::new();
    for action in actions {
        let (name, value) = match *action {
            Action::Report {
                rule,
                late,
                certain,
            } => {
                let name = match (!certain, late) {
                    (false, false) => "matches",
                    (false, true) => "late_matches",
                    (true, false) => "candidates",
                    (true, true) => "late_candidates",
                };
                (name, image.rules[rule as usize].sid)
            }
            Action::Store { key } => ("store", key),
            Action::Wake { tail } => ("wake", tail),
            Action::Push { queue, fresh } => (if fresh { "restart" } else { "push" }, queue.into()),
        };
        append(&mut fields, name, json!(value));
    }
    fields
}

fn append(fields: &mut Map<String, Value>, name: &str, value: Value) {
    if let Value::Array(values) = fields.entry(name).or_insert(json!([])) {
        values.push(value);
    }
}
