//! Turns the machines' reports, which come in any order and any number of times, into matches.

use super::confirm::Candidate;
use super::marks::{self, Bits, Slots, SparseBits};
use super::spans::{FOREVER, Span};
use super::{Match, Piece};
use crate::byteset::set_bits;
use crate::image::Image;

/// What a stream keeps of its matches, so that none is reported twice.
#[derive(Clone, Default)]
pub struct Reported {
    fired: SparseBits,
    /// With every match reported: those that a late report could still repeat.
    recent: smallvec::SmallVec<[Match; 0]>,
}

pub struct Reports {
    fired: Bits,
    /// The rules reported in this piece.
    ends: Slots<Candidate>,
    matches: Vec<Match>,
}

impl Reported {
    pub fn is_empty(&self) -> bool {
        self.fired.is_empty() && self.recent.is_empty()
    }

    /// Marks a rule as fired.
    pub fn note(&mut self, rule: u32) {
        marks::add(&mut self.fired, rule);
    }

    pub fn fired(&self) -> impl Iterator<Item = u32> {
        let rules = |&(index, bits): &(u32, u32)| {
            set_bits(bits.into()).map(move |bit| 32 * index + bit as u32)
        };
        self.fired.iter().flat_map(rules)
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

    /// Reports at every offset of `at`. Unless `certain`, it has to be confirmed.
    #[inline]
    pub fn report(&mut self, piece: &Piece, rule: u32, at: Span, late: bool, certain: bool) {
        let (first, last) = (
            at.from.saturating_sub(late.into()),
            at.to.saturating_sub(late.into()),
        );
        if certain && piece.engine.image.every_match {
            self.matches
                .extend((first..=last).map(|end| Match { end, rule }));
        } else if !self.has_fired(rule) {
            let reported = Candidate {
                rule,
                first,
                last,
                certain: if certain { first } else { FOREVER },
                has_waited: false,
            };
            self.ends
                .get_or_insert_with(rule, || reported)
                .widen(&reported);
        }
    }

    /// Takes what is certain as matches, and hands over the rest. Returns the list that confirmed
    /// matches are to join.
    pub fn sort_out(&mut self, candidates: &mut Vec<Candidate>) -> &mut Vec<Match> {
        for (rule, reported) in self.ends.drain() {
            if let Some(waiting) = candidates
                .iter_mut()
                .find(|candidate| candidate.rule == rule)
            {
                waiting.widen(&reported);
            } else if reported.certain == reported.first {
                self.matches.push(Match {
                    end: reported.certain,
                    rule,
                });
            } else {
                candidates.push(reported);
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
            reported.recent.extend(
                self.matches
                    .iter()
                    .copied()
                    .filter(|new| new.end + 1 >= piece.end()),
            );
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
