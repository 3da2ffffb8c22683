//! The RegCAM paper's figures.

use super::*;
use crate::automata::{Alphabet, Dfa, DfaState};
use crate::byteset::ByteSet;
use crate::tcam::{Group, encode};

/// Fig. 1: `a` to `o` lead from s0 to s1, and on to s2 but for `b` (and `c` from s2). All else leads to s0.
fn next(state: u32, byte: u8) -> u32 {
    match (state, byte) {
        (0, b'a'..=b'o') | (1, b'b') | (2, b'b' | b'c') => 1,
        (_, b'a'..=b'o') => 2,
        _ => 0,
    }
}

/// Fig. 3: s1 defers to s2, and s2 to s0.
const DEFERRED: [Option<u32>; 3] = [None, Some(2), Some(0)];

fn dfa(parents: [Option<u32>; 3]) -> Dfa {
    let alphabet = Alphabet::new(&[
        ByteSet::range(b'a'..=b'o'),
        ByteSet::single(b'b'),
        ByteSet::single(b'c'),
    ]);
    let state = |(parent, state): (Option<u32>, u32)| {
        let bytes = alphabet
            .letters
            .iter()
            .filter_map(|letter| letter.iter().next())
            .zip(0..);
        let own = bytes.filter(|&(byte, _)| {
            parent.is_none_or(|parent| next(parent, byte) != next(state, byte))
        });
        DfaState {
            parent,
            edges: own
                .map(|(byte, letter)| (letter, next(state, byte)))
                .collect(),
            ..DfaState::default()
        }
    };
    let states = parents.into_iter().zip(0..).map(state).collect();
    Dfa {
        alphabet,
        states,
        variants: Vec::new(),
        effects: vec![Vec::new()],
        counters: Vec::new(),
        start: 0,
        rest: 0,
    }
}

fn source(dfa: &Dfa) -> Source<'_> {
    Source {
        dfa,
        actions: vec![(0, 0)],
        is_head: true,
        stops_at_rest: false,
    }
}

fn bank(parents: [Option<u32>; 3], stride: Stride) -> Bank {
    let layout = Layout {
        stride,
        ways: None,
        matching: Matching::Greedy,
        capacity: None,
        sample: &[],
    };
    build(&[source(&dfa(parents))], &layout).unwrap().remove(0)
}

/// The entries of a state's table: input bits, stride, and decisions.
fn table(bank: &Bank, state: usize) -> Vec<String> {
    let line = |at: usize| {
        let entry = bank.entries[at];
        let digit = |bit: u8| match (entry.mask >> bit & 1, entry.value >> bit & 1) {
            (0, _) => '*',
            (_, value) => char::from(b'0' + value as u8),
        };
        let bytes = (0..entry.stride).map(|byte| {
            (0..8)
                .rev()
                .map(|bit| digit(8 * byte + bit))
                .collect::<String>()
        });
        let decisions = (0..bank.ways).map(|column| format!("s{}", bank.decision(at, column)));
        bytes.chain(decisions).collect::<Vec<_>>().join(" ")
    };
    bank.entries_of(bank.states[state].table)
        .map(line)
        .collect()
}

#[test]
fn figure_1_bundles_characters_into_eleven_entries() {
    let bank = bank([None; 3], Stride::One);
    assert_eq!(
        table(&bank, 0),
        ["01100000 s0", "0110**** s1", "******** s0"]
    );
    assert_eq!(
        table(&bank, 1),
        ["01100000 s0", "01100010 s1", "0110**** s2", "******** s0"]
    );
    assert_eq!(
        table(&bank, 2),
        ["01100000 s0", "0110001* s1", "0110**** s2", "******** s0"]
    );
}

#[test]
fn figure_2_shares_transitions_in_seven_entries() {
    let bank = bank(DEFERRED, Stride::One);
    assert_eq!(table(&bank, 1), ["01100011 s2"]);
    // The figure has three others, which spell out what these defer.
    assert_eq!(
        table(&bank, 2),
        ["01100001 s2", "011001** s2", "01101*** s2"]
    );
    assert_eq!(
        table(&bank, 0),
        ["01100000 s0", "0110**** s1", "******** s0"]
    );
    assert_eq!(
        bank.states
            .iter()
            .map(|state| state.table)
            .collect::<Vec<_>>(),
        [2, 0, 1]
    );
    let codes: Vec<_> = bank
        .tables
        .iter()
        .map(|table| (table.id >> 30, table.shadow_bits))
        .collect();
    assert_eq!(
        (bank.id_bits, codes),
        (2, vec![(0b00, 2), (0b01, 1), (0b10, 0)])
    );
}

#[test]
fn figure_5_consolidates_three_states_into_five_entries() {
    let group = Group {
        columns: [Some(0), Some(1), Some(2), None],
        parent: None,
    };
    let bank = encode::encode(&source(&dfa([None; 3])), &[group], 3, Stride::One);
    assert_eq!(bank.entries.len(), 5);
    let steps = crate::tcam::Steps::new(&bank);
    for state in 0..3 {
        assert!((0..=255).all(|byte| steps.next(state, byte) == next(state, byte)));
    }
    assert_eq!(
        table(&bank, 0)[3..],
        ["0110**** s1 s2 s2", "******** s0 s0 s0"]
    );
}

#[test]
fn figure_7_consolidates_the_trees_that_a_wildcard_copies() {
    let entries = |ways| {
        image_of(&["abc", "e.*f"], &options(Stride::One, ways))
            .unwrap()
            .entries()
    };
    // The second tree has one entry that the first lacks, for `f`.
    assert_eq!(entries(Ways::One), 2 * entries(Ways::Two) - 2);
}

#[test]
fn figure_8_unrolls_the_root() {
    let unrolled = table(&bank(DEFERRED, Stride::Unroll), 0);
    let figure = [
        "01100000 s0",
        "0110**** s1",
        "******** 01100000 s0",
        "******** 0110**** s1",
        "******** ******** 01100000 s0",
        "******** ******** 0110**** s1",
    ];
    assert_eq!(unrolled[..6], figure);
    // The figure stops at 3 bytes. Each further byte takes two entries, and the last bytes of a piece one.
    assert_eq!(
        unrolled[14..],
        [format!("{}s0", "******** ".repeat(7)), "******** s0".into()]
    );
}
