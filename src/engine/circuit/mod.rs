//! Runs the busy rules on bit streams, in place of their keys and tails.

mod block;
mod frame;
mod goals;
mod nibbles;
mod planes;
mod program;
mod prune;
mod results;
#[cfg(test)]
mod tests;

pub use block::Scratch;
use block::{Block, UnderWay};
use frame::{FRESH, LONGEST_BLOCK, MARGIN};
pub use program::Program;
pub use prune::pruned;

use super::Piece;
use super::reports::Reports;
use super::spans::Span;
use crate::byteset::set_bits;
use crate::image::{Action, Circuit};

/// What a stream keeps of the circuit between pieces: at most a word for each step.
#[derive(Clone, Default)]
pub struct StoredSteps {
    under_way: UnderWay,
    /// The goals that need no more work.
    reached: u64,
}

impl StoredSteps {
    pub fn is_empty(&self) -> bool {
        self.under_way.is_empty() && self.reached == 0
    }

    /// Whether bytes can still come to something, although no match begins in them.
    pub fn is_active(&self) -> bool {
        !self.under_way.is_empty()
    }

    /// Whether every rule that may begin anywhere has fired.
    pub fn is_retired(&self, program: &Program) -> bool {
        program.ops[Circuit::ANYWHERE as usize].goals & !self.reached == 0
    }

    pub fn confirms(&self, circuit: &Circuit) -> bool {
        let confirms = |&(step, _): &(u32, u64)| circuit.steps[step as usize].confirms;
        self.under_way.iter().any(confirms)
    }

    /// At a hole.
    pub fn break_off(&mut self) {
        self.under_way.clear();
    }

    pub fn clear(&mut self) {
        self.break_off();
        self.reached = 0;
    }

    /// Gives back what it does not need, and says how much it still holds.
    pub fn trim(&mut self) -> usize {
        if self.under_way.capacity() > 4 * self.under_way.len() + 32 {
            self.under_way.shrink_to(2 * self.under_way.len());
        }
        self.under_way.capacity() * size_of::<(u32, u64)>()
    }
}

fn report(piece: &Piece, actions: &[Action], at: Span, reports: &mut Reports) {
    for action in actions {
        if let Action::Report {
            rule,
            late,
            certain,
        } = *action
        {
            reports.report(piece, rule, at, late, certain);
        }
    }
}

/// Takes the piece through the circuit.
pub fn run(
    piece: &Piece,
    (circuit, program): (&Circuit, &Program),
    scratch: &mut Scratch,
    stored: &mut StoredSteps,
    reports: &mut Reports,
) {
    let StoredSteps { under_way, reached } = stored;
    let offsets = (piece.start..).step_by(LONGEST_BLOCK);
    for (data, offset) in piece.data.chunks(LONGEST_BLOCK).zip(offsets) {
        under_way.extend((offset == 0).then_some((Circuit::START, FRESH)));
        let block = Block {
            program,
            scratch,
            data,
            under_way,
            reached: *reached,
            arrived: |step: u32, words: &[u64], start: usize| {
                let actions = &circuit.steps[step as usize].on_arrival;
                let at = |bit: usize| offset + (bit - start) as u64;
                let words = || words.iter().zip((0..).step_by(64)).filter(|it| *it.0 != 0);
                let bits =
                    words().flat_map(|(&word, first)| set_bits(word).map(move |bit| first + bit));
                // The block before has reported what ended at this one's start.
                let mut ends = bits.filter(|&bit| bit > start).map(at);
                if piece.engine.image.every_match {
                    ends.for_each(|end| report(piece, actions, Span::at(end), reports));
                } else if let Some(from) = ends.next() {
                    let last = words()
                        .last()
                        .map(|(word, first)| first + word.ilog2() as usize);
                    let to = last.map_or(from, at);
                    report(piece, actions, Span { from, to }, reports);
                    *reached |= program.links[step as usize].reached;
                }
            },
        };
        (piece.engine.kernel).on_bitstreams(data.len() + MARGIN, block);
    }
    for &(step, instances) in under_way.iter().filter(|_| piece.ends_stream()) {
        let step = &circuit.steps[step as usize];
        if !step.on_end.is_empty() && instances & program::ended(&step.shape) != 0 {
            report(piece, &step.on_end, Span::at(piece.end()), reports);
        }
    }
}
