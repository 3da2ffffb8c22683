//! Turns the machines' reports, which come in any order and any number of times, into matches.

use super::confirm::Candidate;
use super::marks::{Bits, Slots, SparseBits};
use super::{Match, Piece};
use crate::image::Image;

/// What a stream keeps of its matches, so that none is reported twice.
#[derive(Default)]
pub struct Reported {
    fired: SparseBits,
    /// With every match reported: those that a late report could still repeat.
    recent: Vec<Match>,
}

pub struct Reports {
    fired: Bits,
    /// For each rule reported in this piece, the first and the last end.
    ends: Slots<(u64, u64)>,
    matches: Vec<Match>,
}

impl Reported {
    pub fn is_empty(&self) -> bool {
        self.fired.is_empty() && self.recent.is_empty()
    }

    pub fn clear(&mut self) {
        self.fired.clear();
        self.recent.clear();
    }

    pub fn trim(&mut self) -> usize {
        super::stream::trim(&mut self.fired) + super::stream::trim(&mut self.recent)
    }
}

impl Reports {
    pub fn new(image: &Image) -> Self {
        Self {
            fired: Bits::new(image.rules.len()),
            ends: Slots::new(image.rules.len()),
            matches: Vec::new(),
        }
    }

    pub fn open(&mut self, reported: &Reported) {
        self.fired.load(&reported.fired);
    }

    /// Whether the rule fired in an earlier piece.
    #[inline]
    pub fn has_fired(&self, rule: u32) -> bool {
        self.fired.contains(rule)
    }

    #[inline]
    pub fn report(&mut self, piece: &Piece, rule: u32, at: u64, late: bool) {
        let end = at.saturating_sub(late.into());
        if piece.engine.image.every_match && piece.engine.is_exact(rule) {
            self.matches.push(Match { end, rule });
        } else if !self.has_fired(rule) {
            let (first, last) = self.ends.get_or_insert_with(rule, || (end, end));
            (*first, *last) = (end.min(*first), end.max(*last));
        }
    }

    /// Takes the exact rules' reports as matches, and hands over the others. Returns the list that
    /// confirmed matches are to join.
    pub fn sort_out(&mut self, piece: &Piece, candidates: &mut Vec<Candidate>) -> &mut Vec<Match> {
        for (rule, (first, last)) in self.ends.drain() {
            if piece.engine.is_exact(rule) {
                self.matches.push(Match { end: first, rule });
            } else if let Some(waiting) = candidates
                .iter_mut()
                .find(|candidate| candidate.rule == rule)
            {
                waiting.last = last.max(waiting.last);
            } else {
                candidates.push(Candidate { rule, first, last });
            }
        }
        &mut self.matches
    }

    pub fn close(&mut self, piece: &Piece, reported: &mut Reported, found: &mut Vec<Match>) {
        self.matches.sort_unstable();
        if piece.engine.image.every_match {
            self.matches.dedup();
            self.matches
                .retain(|new| new.end > piece.start || !reported.recent.contains(new));
            reported
                .recent
                .extend(self.matches.iter().filter(|new| new.end + 1 >= piece.end()));
            reported.recent.retain(|old| old.end + 1 >= piece.end());
        } else {
            self.matches
                .iter()
                .for_each(|new| self.fired.insert(new.rule));
        }
        found.append(&mut self.matches);
        self.fired.unload(&mut reported.fired);
    }
}
