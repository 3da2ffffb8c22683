//! Runs what would not determinise: a list of live positions, each with the set of counts that its
//! loop has reached on the ways there. A set moves along with its thread, and is only copied or
//! merged where a group is ambiguous.

use super::marks::Slots;
use super::spans::{Span, Spans};
use crate::image::{Nfa, Position};

/// The rounds, by a clock of its own, after which the loop may be left.
#[derive(Clone, Default)]
pub struct Counts {
    round: u64,
    exits: Spans,
}

#[derive(Clone, Default)]
pub struct Threads {
    live: Vec<(u32, Counts)>,
    /// The first positions are enabled for the next byte.
    pub woken: bool,
}

pub struct Stepper {
    next: Slots<Counts>,
    entering: Vec<u32>,
}

impl Counts {
    fn may_leave(&self, position: &Position) -> bool {
        position.within.is_none()
            || (position.ends_round
                && self
                    .exits
                    .first()
                    .is_some_and(|span| span.from <= self.round))
    }

    fn merge(&mut self, other: Self) {
        if self.exits.first().is_none() {
            *self = other;
            return;
        }
        let rebased = |time: u64| time.saturating_sub(other.round) + self.round;
        let mut all: Vec<Span> = self
            .exits
            .iter()
            .chain(other.exits.iter().map(|span| Span {
                from: rebased(span.from),
                to: rebased(span.to),
            }))
            .collect();
        all.sort();
        self.exits = Spans::default();
        all.into_iter().for_each(|span| self.exits.push(span));
    }
}

impl Threads {
    pub fn is_idle(&self) -> bool {
        self.live.is_empty() && !self.woken
    }

    /// The live positions that are not held back by a count.
    pub fn finished<'a>(&'a self, nfa: &'a Nfa) -> impl Iterator<Item = &'a Position> {
        self.live
            .iter()
            .map(|(at, counts)| (&nfa.positions[*at as usize], counts))
            .filter(|(position, counts)| counts.may_leave(position))
            .map(|pair| pair.0)
    }

    pub fn heap_bytes(&self) -> usize {
        self.live.capacity() * size_of::<(u32, Counts)>()
            + self
                .live
                .iter()
                .map(|(_, counts)| counts.exits.heap_bytes())
                .sum::<usize>()
    }
}

impl Stepper {
    pub fn new(most_positions: usize) -> Self {
        Self {
            next: Slots::new(most_positions),
            entering: Vec::new(),
        }
    }

    pub fn step(&mut self, nfa: &Nfa, threads: &mut Threads, byte: u8) {
        let taking = |targets| taking(nfa, targets, byte);
        if std::mem::take(&mut threads.woken) {
            self.entering.extend(taking(&nfa.first));
        }
        for (at, mut counts) in threads.live.drain(..) {
            let position = &nfa.positions[at as usize];
            if counts.may_leave(position) {
                self.entering.extend(taking(&position.follow));
            }
            let Some(counted) = position.within else {
                continue;
            };
            let repeats = position.ends_round
                && counts
                    .exits
                    .last()
                    .is_some_and(|span| span.to > counts.round);
            let again = if repeats {
                &nfa.loops[counted as usize].first[..]
            } else {
                &[]
            };
            let mut targets = taking(&position.inner)
                .map(|to| (to, 0))
                .chain(taking(again).map(|to| (to, 1)))
                .peekable();
            while let Some((to, rounds)) = targets.next() {
                let mut moved = if targets.peek().is_some() {
                    counts.clone()
                } else {
                    std::mem::take(&mut counts)
                };
                moved.round += rounds;
                moved.exits.forget_before(moved.round);
                self.next
                    .get_or_insert_with(to, Counts::default)
                    .merge(moved);
            }
        }
        // Last, since a new instance is the youngest of all and so goes at the end of its queue.
        for to in self.entering.drain(..) {
            let counts = self.next.get_or_insert_with(to, || Counts {
                round: 1,
                exits: Spans::default(),
            });
            if let Some(counted) = nfa.positions[to as usize].within {
                counts.exits.push(Span::of(
                    nfa.loops[counted as usize].bounds,
                    counts.round - 1,
                ));
            }
        }
        threads.live.extend(self.next.drain());
    }
}

fn taking<'a>(nfa: &'a Nfa, targets: &'a [u32], byte: u8) -> impl Iterator<Item = u32> {
    targets
        .iter()
        .copied()
        .filter(move |&to| nfa.positions[to as usize].class.contains(byte))
}
