//! Small automata and their deferment forests, in Graphviz's language.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::ensure;

use crate::byteset::ByteSet;
use crate::image::{Action, Bank, Image, NO_ACTIONS};
use crate::tcam::Steps;

/// Graphviz takes minutes over more, and nobody could read the result.
const MOST_STATES: usize = 500;

/// Solid arrows are a state's own transitions. A dashed one leads to the state that has the rest.
pub fn graphviz(image: &Image) -> anyhow::Result<String> {
    let states: usize = image.banks().map(|bank| bank.states.len()).sum();
    ensure!(
        states <= MOST_STATES,
        "--dot draws up to {MOST_STATES} states, and there are {states}; give it fewer rules"
    );
    let heads = image
        .heads
        .iter()
        .enumerate()
        .map(|(index, head)| (format!("head{index}"), &head.bank));
    let tails = image
        .tails
        .iter()
        .enumerate()
        .filter_map(|(index, tail)| Some((format!("tail{index}"), tail.bank()?)));
    let mut text = String::from("digraph image {\n  rankdir=LR\n  node [shape=circle]\n");
    for (name, bank) in heads.chain(tails) {
        writeln!(text, "  subgraph cluster_{name} {{\n    label={name}")?;
        draw(image, bank, &name, &mut text)?;
        text.push_str("  }\n");
    }
    Ok(text + "}\n")
}

fn draw(image: &Image, bank: &Bank, name: &str, text: &mut String) -> std::fmt::Result {
    let steps = Steps::new(bank);
    let row = |table: u32, column: u8| -> [u32; 256] {
        std::array::from_fn(|byte| steps.next_in(table, column, byte as u8))
    };
    for (state, index) in bank.states.iter().zip(0..) {
        let mut label = index.to_string();
        for (list, when) in [(state.on_arrival, ""), (state.on_end, " at the end")] {
            for action in image.actions[list as usize].all() {
                write!(label, "\\n{}{when}", describe(image, action))?;
            }
        }
        let shape = if (state.on_arrival, state.on_end) == (NO_ACTIONS, NO_ACTIONS) {
            ""
        } else {
            " shape=doublecircle"
        };
        let style = if index == bank.start {
            " style=bold"
        } else {
            ""
        };
        writeln!(text, "    {name}_{index} [label=\"{label}\"{shape}{style}]")?;

        // A state may fill several columns of its table, so the parent is known by its row.
        let above =
            steps.parents[state.table as usize].map(|table| (table, row(table, state.column)));
        let parent = above.and_then(|(table, above)| {
            bank.states
                .iter()
                .position(|other| other.table == table && row(table, other.column) == above)
        });
        if let Some(parent) = parent {
            writeln!(
                text,
                "    {name}_{index} -> {name}_{parent} [style=dashed color=gray constraint=false]"
            )?;
        }
        let mut own = BTreeMap::<u32, ByteSet>::new();
        for (byte, next) in (0..=255).zip(row(state.table, state.column)) {
            if above
                .as_ref()
                .is_none_or(|(_, above)| above[usize::from(byte)] != next)
            {
                own.entry(next).or_default().insert(byte);
            }
        }
        for (next, bytes) in own {
            let label = format!("{bytes:?}")
                .replace('\\', "\\\\")
                .replace('"', "\\\"")
                .replace('&', "&amp;");
            writeln!(
                text,
                "    {name}_{index} -> {name}_{next} [label=\"{label}\"]"
            )?;
        }
    }
    Ok(())
}

fn describe(image: &Image, action: &Action) -> String {
    match *action {
        Action::Report { rule, .. } => format!("sid {}", image.rules[rule as usize].sid),
        Action::Store { key } => format!("store {key}"),
        Action::Wake { tail } => format!("wake {tail}"),
        Action::Push { queue, .. } => format!("count {queue}"),
    }
}
