//! DFAs and their deferment forests to ordered ternary entries.
//!
//! `consolidate` decides which states share a table, `encode` writes the tables with one byte to
//! an entry, and `widen` spends what is left of the TCAM on entries that take several.

mod bundle;
mod consolidate;
mod cube;
mod decode;
mod encode;
mod lookahead;
mod matching;
mod paths;
mod sample;
mod shadow;
mod steps;
#[cfg(test)]
mod tests;
mod traffic;
mod unroll;
mod widen;

pub use decode::decode;
pub use shadow::bits_for;
pub use steps::Steps;
pub use traffic::Trace;

use crate::automata::Dfa;
use crate::image::Bank;

const MAX_WAYS: usize = 4;
/// The paper's TCAM, which full striding fills if it is given no other.
const USUAL_CAPACITY: usize = 32_768;
/// Optimal matching is cubic in the children of a state.
const MOST_STATES_MATCHED_OPTIMALLY: usize = 50_000;
/// More ways cost SRAM, so they have to save this share of the lookups.
const WORTH_MORE_WAYS: f64 = 0.02;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Stride {
    /// One byte a lookup
    #[value(name = "1")]
    One,
    /// Self-looping roots take up to 7 bytes a lookup
    Unroll,
    /// Any state takes up to 7 bytes a lookup, as far as the capacity allows
    Full,
}

/// How many states may share a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Ways {
    #[value(name = "1")]
    One = 1,
    #[value(name = "2")]
    Two = 2,
    #[value(name = "4")]
    Four = 4,
}

/// How consolidation pairs subtrees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Matching {
    /// The largest subtree first takes its best partner
    #[default]
    Greedy,
    /// A maximum-weight matching; slower, and for up to 50,000 states
    Optimal,
}

pub struct Layout<'a> {
    pub stride: Stride,
    /// Without it: the best for the capacity if there is one, else no consolidation.
    pub ways: Option<Ways>,
    pub matching: Matching,
    /// The most entries, in all banks together.
    pub capacity: Option<usize>,
    /// Payloads that full striding should favour.
    pub sample: &'a [Vec<u8>],
}

/// The actions of a list of effects: on arrival, and at the stream's end.
pub type Linked = (u32, u32);

pub struct Source<'a> {
    pub dfa: &'a Dfa,
    /// One for each of the DFA's lists of effects.
    pub actions: Vec<Linked>,
    pub is_head: bool,
    /// A machine that stops at rest never looks up from there.
    pub stops_at_rest: bool,
}

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum Unfit {
    #[error(
        "the rules do not fit: they take {needed} entries with --consolidate {ways}, which is {} ({:.1}%) more than the capacity of {capacity}{advice}",
        needed - capacity,
        100.0 * (needed - capacity) as f64 / *capacity as f64
    )]
    Capacity {
        needed: usize,
        capacity: usize,
        ways: u8,
        advice: &'static str,
    },
    #[error(
        "optimal matching takes up to {MOST_STATES_MATCHED_OPTIMALLY} states in a bank, and there are {0}; use --matching greedy"
    )]
    TooLargeToMatch(usize),
}

/// An entry's decisions. Columns that no state reads hold a copy of one that is read.
type Next = [u32; MAX_WAYS];

/// The states that share a table, by column. A state may fill several columns, so that its
/// children can share tables with one another.
#[derive(Clone, Copy)]
struct Group {
    columns: [Option<u32>; MAX_WAYS],
    /// In each column that is filled here, it holds the state's parent.
    parent: Option<u32>,
}

impl Group {
    fn members(&self) -> impl Iterator<Item = (usize, u32)> + use<> {
        self.columns
            .into_iter()
            .enumerate()
            .filter_map(|(column, state)| Some((column, state?)))
    }

    fn gather(&self, decide: impl Fn(usize, u32) -> u32) -> Next {
        let first = self
            .members()
            .next()
            .map_or(0, |(column, state)| decide(column, state));
        std::array::from_fn(|column| {
            self.columns[column].map_or(first, |state| decide(column, state))
        })
    }
}

/// A bank for each source.
pub fn build(sources: &[Source], layout: &Layout) -> Result<Vec<Bank>, Unfit> {
    let choices = match (layout.ways, layout.capacity) {
        (Some(ways), _) => vec![ways],
        (None, None) => vec![Ways::One],
        (None, Some(_)) => vec![Ways::One, Ways::Two, Ways::Four],
    };
    let (mut best, mut smallest) = (None::<(f64, Vec<Bank>)>, (usize::MAX, Ways::One));
    for ways in choices {
        let banks = sources.iter().map(|source| bank_of(source, ways, layout));
        let mut banks = banks.collect::<Result<Vec<_>, _>>()?;
        let needed: usize = banks.iter().map(|bank| bank.entries.len()).sum();
        let capacity = layout.capacity.unwrap_or(USUAL_CAPACITY.max(2 * needed));
        if needed < smallest.0 {
            smallest = (needed, ways);
        }
        if needed > capacity {
            continue;
        }
        if layout.stride != Stride::Full {
            return Ok(banks);
        }
        let lookups = widen::widen(&mut banks, sources, layout.sample, capacity - needed) as f64;
        if best
            .as_ref()
            .is_none_or(|(fewest, _)| lookups < fewest * (1.0 - WORTH_MORE_WAYS))
        {
            best = Some((lookups, banks));
        }
    }
    best.map(|(_, banks)| banks).ok_or(Unfit::Capacity {
        needed: smallest.0,
        capacity: layout.capacity.unwrap_or_default(),
        ways: smallest.1 as u8,
        advice: match (layout.ways, layout.stride) {
            (Some(Ways::One | Ways::Two), _) => "; try --consolidate 4",
            (_, Stride::Unroll) => {
                "; try --stride full, which unrolls only as far as there is room"
            }
            _ => "",
        },
    })
}

/// With `Stride::Full`, the bank before it is widened: the least that `build` can make of it.
pub fn bank_of(source: &Source, ways: Ways, layout: &Layout) -> Result<Bank, Unfit> {
    let states = &source.dfa.states;
    let alone = states.iter().zip(0..).map(|(state, index)| Group {
        columns: [Some(index), None, None, None],
        parent: state.parent,
    });
    let mut groups: Vec<Group> = alone.collect();
    if ways != Ways::One {
        if layout.matching == Matching::Optimal && states.len() > MOST_STATES_MATCHED_OPTIMALLY {
            return Err(Unfit::TooLargeToMatch(states.len()));
        }
        let plain = encode::encode(source, &groups, 1, Stride::One);
        groups = consolidate::groups(&plain, source.stops_at_rest, ways, layout.matching);
    }
    Ok(encode::encode(source, &groups, ways as u8, layout.stride))
}
