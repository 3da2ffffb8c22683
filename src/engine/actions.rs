//! Runs the actions that the heads met in a piece, and all that follows from them.

use super::confirm::Confirmer;
use super::keys::Keys;
use super::reports::Reports;
use super::stream::Memory;
use super::tails::{Tails, Targets};
use super::{Event, Match, Piece, Tally};
use crate::image::{Action, Image};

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
        for event in events {
            self.run_list(piece, event.actions, piece.start + u64::from(event.end));
        }
        self.tails.finish_piece(piece, &mut self.targets);
        self.tails.close(piece, &mut memory.tails);
        self.targets.keys.close(piece, &mut memory.keys);
        let matches = self
            .targets
            .reports
            .sort_out(piece, &mut memory.window.waiting);
        if !memory.window.waiting.is_empty() {
            self.confirmer
                .decide(piece, &mut memory.window, matches, tally);
        }
        self.targets
            .reports
            .close(piece, &mut memory.reported, found);
    }

    #[inline]
    fn run_list(&mut self, piece: &Piece, list: u32, at: u64) {
        let image = &piece.engine.image;
        let actions = &image.actions[list as usize];
        self.perform(piece, &actions.always, at);
        for search in &actions.searches {
            let mut matching = self.targets.keys.matching(search);
            while matching != 0 {
                let bit = matching.trailing_zeros();
                matching &= matching - 1;
                let key = search.cluster + bit;
                if let Some(feeder) = image.keys[key as usize].feeder {
                    self.tails.catch_up(piece, feeder, at, &mut self.targets);
                }
                if self
                    .targets
                    .keys
                    .admits(piece, key, at, search.segment_length)
                {
                    self.perform(
                        piece,
                        &search.then[(search.bitmap & ((1 << bit) - 1)).count_ones() as usize],
                        at,
                    );
                }
            }
        }
    }

    #[inline]
    fn perform(&mut self, piece: &Piece, actions: &[Action], at: u64) {
        for action in actions {
            match *action {
                Action::Report { rule, late } => self.targets.reports.report(piece, rule, at, late),
                Action::Store { key } => self.targets.keys.store(piece, key, at),
                Action::Wake { tail } => self.tails.wake(piece, tail, at, &mut self.targets),
                Action::Push { .. } => {}
            }
        }
    }
}
