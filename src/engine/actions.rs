//! Runs the actions that the heads met in a piece, and all that follows from them.

use smallvec::SmallVec;

use super::confirm::Confirmer;
use super::keys::Keys;
use super::reports::Reports;
use super::runner::Targets;
use super::spans::Span;
use super::stream::Memory;
use super::tails::Tails;
use super::{Event, Match, Piece, Tally};
use crate::image::{Action, Actions, Image, Search};

/// Fewer like events in a row are quicker taken one by one.
const SHORTEST_STRETCH: usize = 4;

/// A thread's working state. A stream's memory is loaded into it for one piece at a time.
pub struct Actor {
    targets: Targets,
    pub tails: Tails,
    confirmer: Confirmer,
}

impl Actor {
    pub fn new(image: &Image) -> Self {
        let targets = Targets {
            keys: Keys::new(image),
            reports: Reports::new(image),
            wakes: Vec::new(),
        };
        Self {
            targets,
            tails: Tails::new(image),
            confirmer: Confirmer::default(),
        }
    }

    /// `events` are in order of offset.
    pub fn run(
        &mut self,
        piece: &Piece,
        events: &[Event],
        memory: &mut Memory,
        found: &mut Vec<Match>,
        tally: &mut Tally,
    ) {
        self.targets.reports.open(&memory.reported);
        self.targets.keys.open(piece, &mut memory.keys);
        self.tails.open(piece, &mut memory.tails, &self.targets);
        for same in events.chunk_by(|a, b| a.actions == b.actions && a.end + 1 == b.end) {
            let from = piece.start + u64::from(same[0].end);
            let actions = &piece.engine.image.actions[same[0].actions as usize];
            if same.len() < SHORTEST_STRETCH {
                for at in from..from + same.len() as u64 {
                    self.perform(piece, &actions.always, Span::at(at));
                    self.search(piece, &actions.searches, at);
                }
            } else {
                self.run_throughout(
                    piece,
                    actions,
                    Span {
                        from,
                        to: from + same.len() as u64 - 1,
                    },
                );
            }
        }
        self.tails
            .close(piece, &mut memory.tails, &mut self.targets);
        self.targets.keys.close(piece, &mut memory.keys);
        let matches = self.targets.reports.sort_out(&mut memory.window.waiting);
        if !memory.window.waiting.is_empty() && !self.tails.runner.has_stalled() {
            self.confirmer
                .decide(piece, &mut memory.window, matches, tally);
        }
        self.targets
            .reports
            .close(piece, &mut memory.reported, found);
    }

    /// Padding and floods hold a head in one state for byte after byte. Each action is done once
    /// for the whole stretch, unless it has to take turns with the searches there.
    fn run_throughout(&mut self, piece: &Piece, actions: &Actions, at: Span) {
        if actions.searches.is_empty() {
            return self.perform(piece, &actions.always, at);
        }
        let takes_turns = |action: &Action| {
            actions.searches.iter().any(|search| {
                let feeds = |key: u32| {
                    let image = &piece.engine.image;
                    let mut wakers = image.keys[key as usize]
                        .feeder
                        .into_iter()
                        .flat_map(|feeder| image.wakers(feeder));
                    wakers.any(|tail| *action == Action::Wake { tail })
                };
                search.keys().any(feeds)
                    || search.then.iter().flatten().any(|other| other == action)
            })
        };
        let (in_turn, at_once): (SmallVec<[Action; 8]>, SmallVec<[Action; 8]>) =
            actions.always.iter().copied().partition(takes_turns);
        self.perform(piece, &at_once, at);
        let first = self.first_worth_searching(piece, &actions.searches, &in_turn, at);
        if first > at.from {
            self.perform(
                piece,
                &in_turn,
                Span {
                    to: first - 1,
                    ..at
                },
            );
        }
        for at in first..=at.to {
            self.perform(piece, &in_turn, Span::at(at));
            self.search(piece, &actions.searches, at);
        }
    }

    /// The first offset of `at` at which a search could lead to anything, or the one after them.
    /// `in_turn` are the actions there that have yet to be done.
    fn first_worth_searching(
        &self,
        piece: &Piece,
        searches: &[Search],
        in_turn: &[Action],
        at: Span,
    ) -> u64 {
        let mut first = at.to + 1;
        for search in searches {
            let matching = self.targets.keys.matching(search);
            let may_hold = |key: u32| {
                matching >> (key - search.cluster) & 1 == 1
                    || in_turn.contains(&Action::Store { key })
            };
            let outcomes = search
                .keys()
                .zip(&search.then)
                .filter(|(key, _)| may_hold(*key));
            for action in outcomes.flat_map(|(_, then)| then) {
                let lookahead = match *action {
                    Action::Store { key } if self.targets.keys.is_lasting(key) => continue,
                    Action::Report { rule, .. } if self.targets.reports.has_fired(rule) => continue,
                    Action::Store { key } => &piece.engine.key_lookaheads[key as usize],
                    Action::Wake { tail } => &piece.engine.tail_lookaheads[tail as usize],
                    _ => return at.from,
                };
                first = piece
                    .promising(
                        lookahead,
                        Span {
                            to: first - 1,
                            ..at
                        },
                    )
                    .map_or(first, |promising| promising.from);
                if first == at.from {
                    return first;
                }
            }
        }
        first
    }

    #[inline]
    fn search(&mut self, piece: &Piece, searches: &[Search], at: u64) {
        for search in searches {
            let mut matching = self.targets.keys.matching(search);
            while matching != 0 {
                let bit = matching.trailing_zeros();
                matching &= matching - 1;
                let key = search.cluster + bit;
                if self.targets.keys.is_lasting(key)
                    || self.admits(piece, key, at, search.segment_length)
                {
                    self.perform(
                        piece,
                        &search.then[(search.bitmap & ((1 << bit) - 1)).count_ones() as usize],
                        Span::at(at),
                    );
                }
            }
        }
    }

    #[inline(never)]
    fn admits(&mut self, piece: &Piece, key: u32, at: u64, length: u32) -> bool {
        if let Some(feeder) = piece.engine.image.keys[key as usize].feeder {
            self.tails.catch_up(piece, feeder, at, &mut self.targets);
        }
        self.targets.keys.admits(piece, key, at, length)
    }

    #[inline(always)]
    fn perform(&mut self, piece: &Piece, actions: &[Action], at: Span) {
        for action in actions {
            match *action {
                Action::Report {
                    rule,
                    late,
                    certain,
                } => self.targets.reports.report(piece, rule, at, late, certain),
                Action::Store { key } => self.targets.keys.store(piece, key, at),
                Action::Wake { tail } => self.tails.wake(piece, tail, at, &mut self.targets),
                Action::Push { .. } => {}
            }
        }
    }
}
