//! Patterns to automata.
//!
//! Each rule is simplified and becomes a position automaton (`positions`). These are merged into
//! one `graph`; the `plan` divides that into heads, keys and tails; and `machines` determinises,
//! minimises and chooses a deferment forest for each, with `tails` doing so for those.

mod anchors;
mod assertions;
mod beginnings;
mod busy;
mod components;
mod deferment;
mod determinize;
mod dfa;
mod flat;
mod fragment;
mod glushkov;
mod graph;
mod label;
mod lookahead;
mod machines;
mod measures;
mod minimize;
mod plan;
mod positions;
mod prospects;
mod simplify;
mod tails;
mod wakes;

pub use beginnings::beginnings_in;
pub use busy::activity;
pub use components::components;
pub use determinize::Explosion;
pub use dfa::{Alphabet, Dfa, DfaState, Edge, Variant};
pub use fragment::{Effect, Fragment};
pub use graph::{Graph, GraphBuilder, Report};
pub use label::Label;
pub use lookahead::key_lookahead;
pub use machines::{Machines, divided, undivided};
pub use measures::extent;
pub use plan::{Place, Plan};
pub use positions::{ANYWHERE, START};
pub use prospects::commonly_begun;
pub use simplify::Keep;
pub use tails::TailMachine;

use crate::byteset::ByteSet;
use crate::rules::{Expr, Look};
use glushkov::Counting;
use positions::Positions;

/// One rule, ready to join the graph.
pub struct Prepared {
    pub positions: Positions,
    /// The automaton matches more than the pattern does.
    pub superset: bool,
    /// The bytes that a match may hold before the automaton's first position.
    pub dropped: ByteSet,
    /// Most streams match it soon. In a head it would cause events for ever; a tail can retire.
    pub fires_early: bool,
}

/// A pattern that is too large to spell out is replaced by ever looser supersets.
pub fn prepare(expr: &Expr, keep: Keep, count_groups: bool, every_match: bool) -> Prepared {
    let counting = if count_groups {
        Counting::ClassesAndGroups
    } else {
        Counting::Classes
    };
    let attempt = |expr: &Expr, keep: Keep| {
        let simplify::Simplified { expr, dropped } = simplify::simplify(expr, keep);
        let expr = if every_match {
            expr
        } else {
            simplify::order_final_newline(expr)
        };
        let positions = Positions::of(&expr, counting).ok()?;
        let fires_early = keep == Keep::FirstEnd
            && positions.nodes.len() <= 16
            && measures::likeliest_match(&expr) > 1.0 / 1024.0;
        Some(Prepared {
            positions,
            fires_early,
            superset: keep == Keep::Superset,
            dropped,
        })
    };
    attempt(expr, keep)
        .or_else(|| attempt(&simplify::without_group_counts(expr), Keep::Superset))
        .unwrap_or_else(|| {
            let positions = Positions::of(&Expr::Look(Look::ANYWHERE), counting)
                .unwrap_or_else(|_| unreachable!("one assertion always fits"));
            Prepared {
                positions,
                superset: true,
                fires_early: false,
                dropped: ByteSet::ALL,
            }
        })
}
