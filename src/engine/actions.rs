//! Runs the actions that the heads met in a piece, and all that follows from them.

use smallvec::SmallVec;

use super::agenda::{Item, Lookup, REACH, Spent};
use super::circuit;
use super::confirm::Confirmer;
use super::kernels::Lookahead;
use super::keys::Keys;
use super::reports::Reports;
use super::runner::Targets;
use super::spans::Span;
use super::stream::Memory;
use super::tails::Tails;
use super::{Engine, Event, Match, Piece, Tally};
use crate::image::{Action, Actions};

/// Fewer like events in a row are quicker taken one by one.
const SHORTEST_STRETCH: u64 = 4;

/// A thread's working state. A stream's memory is loaded into it for one piece at a time.
pub struct Actor {
    targets: Targets,
    pub tails: Tails,
    confirmer: Confirmer,
    spent: Spent,
    for_circuit: Option<Box<circuit::Scratch>>,
}

impl Actor {
    pub fn new(engine: &Engine) -> Self {
        let image = &engine.image;
        let targets = Targets {
            keys: Keys::new(image),
            reports: Reports::new(image),
            wakes: Vec::new(),
        };
        Self {
            targets,
            tails: Tails::new(image),
            confirmer: Confirmer::default(),
            spent: Spent::new(&engine.agenda),
            for_circuit: engine
                .circuit
                .as_ref()
                .map(|it| circuit::Scratch::new(it).into()),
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
        if let Some((own, scratch)) = piece.engine.circuit().zip(self.for_circuit.as_mut()) {
            circuit::run(
                piece,
                own,
                scratch,
                &mut memory.steps,
                &mut self.targets.reports,
            );
        }
        self.targets.keys.open(piece, &mut memory.keys);
        self.tails.open(piece, &mut memory.tails, &mut self.targets);
        for same in events.chunk_by(Event::is_continued_by) {
            let (list, from) = (same[0].actions, piece.start + u64::from(same[0].first));
            let to = piece.start + u64::from(same[same.len() - 1].last);
            if to - from + 1 < SHORTEST_STRETCH {
                (from..to + 1).for_each(|at| self.run_at(piece, list, at));
            } else {
                self.run_throughout(piece, list, Span { from, to });
            }
        }
        self.spent.clear();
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

    #[inline(always)]
    fn run_at(&mut self, piece: &Piece, list: u32, at: u64) {
        let (always, lookups) = piece.engine.agenda.list(list);
        let ahead = piece.data[(at - piece.start) as usize..].first_chunk();
        for item in always {
            if self.may_matter(item, ahead) && self.is_of_use(piece, item) {
                self.carry_out(piece, item, at, ahead.is_some());
            }
        }
        self.search(piece, lookups, at, ahead);
    }

    /// Padding and floods hold a head in one state for byte after byte. Each action is done once
    /// for the whole stretch, unless it has to take turns with the searches there.
    #[inline(never)]
    fn run_throughout(&mut self, piece: &Piece, list: u32, at: Span) {
        let actions = &piece.engine.image.actions[list as usize];
        if actions.searches.is_empty() {
            return self.perform(piece, &actions.always, at);
        }
        let lookups = piece.engine.agenda.list(list).1;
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
        let first = self.first_worth_searching(piece, actions, lookups, &in_turn, at);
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
            let ahead = piece.data[(at - piece.start) as usize..].first_chunk();
            self.search(piece, lookups, at, ahead);
        }
    }

    /// The first offset of `at` at which a search could lead to anything, or the one after them.
    /// `in_turn` are the actions there that have yet to be done.
    fn first_worth_searching(
        &self,
        piece: &Piece,
        actions: &Actions,
        lookups: &[Lookup],
        in_turn: &[Action],
        at: Span,
    ) -> u64 {
        let mut first = at.to + 1;
        for (search, lookup) in actions.searches.iter().zip(lookups) {
            let matching = self.targets.keys.matching(lookup);
            let may_hold = |key: u32| {
                matching >> (key - search.cluster) & 1 == 1
                    || piece.engine.image.keys[key as usize].feeder.is_some()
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

    #[inline(always)]
    fn search(&mut self, piece: &Piece, lookups: &[Lookup], at: u64, ahead: Option<&[u8; REACH]>) {
        for lookup in lookups {
            let mut spent = self.spent.keys_of(lookup);
            let mut matching = self.targets.keys.matching(lookup) & !spent;
            while matching != 0 {
                let bit = matching.trailing_zeros();
                matching &= matching - 1;
                let (key, mut holds, mut is_spent) = (lookup.cluster + bit, None, true);
                for item in piece.engine.agenda.outcome(lookup, bit) {
                    if self.may_matter(item, ahead)
                        && self.is_of_use(piece, item)
                        && *holds.get_or_insert_with(|| self.admits(piece, key, at, lookup))
                    {
                        self.carry_out(piece, item, at, ahead.is_some());
                    }
                    is_spent &= self.spent.has(item);
                }
                spent |= u32::from(is_spent) << bit;
            }
            self.spent.set_keys_of(lookup, spent);
        }
    }

    /// Near a piece's end there is too little `ahead` for a gate.
    #[inline(always)]
    fn may_matter(&self, item: &Item, ahead: Option<&[u8; REACH]>) -> bool {
        !self.spent.has(item) & ahead.is_none_or(|ahead| item.gate.passes(ahead))
    }

    /// False if its work has all been done.
    #[inline(always)]
    fn is_of_use(&mut self, piece: &Piece, item: &Item) -> bool {
        let is_done = match item.action {
            Action::Report { rule, .. } => self.targets.reports.has_fired(rule),
            Action::Store { key } => self.targets.keys.is_lasting(key),
            Action::Wake { tail } => {
                !self.tails.is_awake(tail)
                    && (self.targets).have_no_use_for(&piece.engine.image.tails[tail as usize])
            }
            Action::Push { .. } => true,
        };
        if is_done {
            self.spent.add(item);
        }
        !is_done
    }

    #[inline(always)]
    fn carry_out(&mut self, piece: &Piece, item: &Item, at: u64, was_gated: bool) {
        let (engine, at, is_sure) = (piece.engine, Span::at(at), was_gated && !item.gate.is_wider);
        let passes = |all: &[Lookahead], index: u32| {
            is_sure || piece.promising(&all[index as usize], at).is_some()
        };
        let mut is_spent = item.is_once;
        match item.action {
            Action::Report {
                rule,
                late,
                certain,
            } => self.targets.reports.report(piece, rule, at, late, certain),
            Action::Store { key } if passes(&engine.key_lookaheads, key) => {
                self.targets.keys.note(piece, key, at)
            }
            Action::Wake { tail } if passes(&engine.tail_lookaheads, tail) => {
                is_spent |= !self.tails.rouse(piece, tail, at, &mut self.targets)
            }
            _ => return,
        }
        if is_spent {
            self.spent.add(item);
        }
    }

    #[inline(always)]
    fn admits(&mut self, piece: &Piece, key: u32, at: u64, lookup: &Lookup) -> bool {
        self.targets.keys.is_lasting(key) || self.ask(piece, key, at, lookup.segment_length)
    }

    #[inline(never)]
    fn ask(&mut self, piece: &Piece, key: u32, at: u64, length: u32) -> bool {
        if let Some(feeder) = piece.engine.image.keys[key as usize].feeder {
            self.tails.catch_up(piece, feeder, at, &mut self.targets);
        }
        self.targets.keys.admits(piece, key, at, length)
    }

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
