//! Decides the rules for which the image matches a superset, by PCRE2 or by `references`.
//!
//! This is the one place where a stream keeps bytes that it has scanned. It keeps only as many as a
//! match under way could span: a short lead while only heads have seen one, and up to the whole
//! window once it has stored a key or woken a tail.

use std::collections::VecDeque;

use super::arbiter;
use super::spans::FOREVER;
use super::{Match, Piece, Tally};
use crate::byteset::ByteSet;
use crate::image::{Lead, RulePlan};
use crate::pcre::{Query, Verdict};

/// The steps that a stream may have spent by `offset`. Its first bytes earn the most, so that a
/// short exchange can be decided while a long one stays cheap.
fn steps_earned(offset: u64) -> u64 {
    20_000 + 256 * offset.min(4096) + offset.saturating_mul(16)
}

/// The offsets between which the image says that a rule's match may end.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub rule: u32,
    pub first: u64,
    pub last: u64,
    /// The earliest end that needs no confirming, or `FOREVER`.
    pub certain: u64,
    /// It has been tried, and needed more bytes.
    pub has_waited: bool,
}

impl Candidate {
    #[inline]
    pub fn widen(&mut self, other: &Self) {
        self.first = self.first.min(other.first);
        self.last = self.last.max(other.last);
        self.certain = self.certain.min(other.certain);
    }

    /// The match to fall back on, where no earlier one is confirmed.
    fn fallback(&self) -> Option<Match> {
        (self.certain != FOREVER).then_some(Match {
            end: self.certain,
            rule: self.rule,
        })
    }
}

#[derive(Clone, Default)]
pub struct Window {
    /// The stream's latest bytes before the current piece.
    bytes: VecDeque<u8>,
    /// Candidates that the bytes so far do not decide.
    pub waiting: Vec<Candidate>,
    /// Bytes that a match under way may need have been let go.
    cut_short: bool,
    /// Bytes added since the lead was last measured.
    unmeasured: u32,
    steps_spent: u64,
}

impl Window {
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.waiting.is_empty() && !self.cut_short && self.steps_spent == 0
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.waiting.clear();
        (self.cut_short, self.unmeasured, self.steps_spent) = (false, 0, 0);
    }

    /// Nothing before a hole can be decided by what follows it.
    pub fn break_off(&mut self, matches: &mut Vec<Match>, tally: &mut Tally) {
        tally.undecided_window += self.waiting.len() as u64;
        matches.extend(self.waiting.iter().filter_map(Candidate::fallback));
        *self = Self {
            steps_spent: self.steps_spent,
            ..Self::default()
        };
    }

    pub fn trim(&mut self) -> usize {
        if self.bytes.capacity() > 4 * self.bytes.len() + 256 {
            self.bytes.shrink_to(2 * self.bytes.len());
        }
        self.bytes.capacity() + self.waiting.capacity() * size_of::<Candidate>()
    }

    /// Keeps what later pieces may need. `armed` says that a key or tail of a confirmed rule is live.
    pub fn slide(&mut self, piece: &Piece, armed: bool) {
        let (lead, most) = (
            &piece.engine.image.lead,
            piece.engine.settings.confirm_window,
        );
        let mut keep = self.bytes.len() + piece.data.len();
        self.unmeasured = self.unmeasured.saturating_add(piece.data.len() as u32);
        // Measuring is put off until enough is new to pay for it, whatever the pieces' size.
        if !armed
            && self.waiting.is_empty()
            && lead.looping != ByteSet::ALL
            && self.unmeasured as usize >= keep / 4
        {
            self.unmeasured = 0;
            if let Some(length) =
                lead_length(lead, piece.data.iter().rev().chain(self.bytes.iter().rev()))
            {
                (keep, self.cut_short) = (length, false);
            }
        }
        self.cut_short |= keep > most;
        let new = &piece.data[piece.data.len().saturating_sub(keep.min(most))..];
        let old = keep.min(most) - new.len();
        self.bytes.drain(..self.bytes.len() - old);
        if self.bytes.capacity() < old + new.len() {
            self.bytes
                .reserve_exact((2 * (old + new.len())).min(most) - old);
        }
        self.bytes.extend(new);
    }
}

/// How many of the latest bytes can belong to a match that only heads have seen.
fn lead_length<'a>(lead: &Lead, mut backwards: impl Iterator<Item = &'a u8>) -> Option<usize> {
    let mut others = 0;
    backwards
        .position(|&byte| {
            others += u32::from(!lead.looping.contains(byte));
            others > lead.others
        })
        .map(|last| last + 1)
}

/// Where a search may start on a match that ends after `before`, if that is within it.
fn earliest_needed(plan: &RulePlan, before: &[u8]) -> Option<usize> {
    let behind = plan
        .confirmation
        .as_ref()
        .filter(|_| plan.extent.looping != ByteSet::ALL)?
        .behind;
    before
        .len()
        .checked_sub(lead_length(&plan.extent, before.iter().rev())? + behind as usize)
}

#[derive(Default)]
pub struct Confirmer {
    scratch: arbiter::Scratch,
    joined: Vec<u8>,
}

impl Confirmer {
    /// Decides the window's candidates as far as the bytes up to the end of the piece allow.
    pub fn decide(
        &mut self,
        piece: &Piece,
        window: &mut Window,
        matches: &mut Vec<Match>,
        tally: &mut Tally,
    ) {
        // Asking again at every small piece would leave no steps for the piece that decides.
        let earned = steps_earned(piece.end());
        let is_saving = window.steps_spent > earned / 2
            && !piece.ends_stream()
            && window.bytes.len() + piece.data.len() <= piece.engine.settings.confirm_window;
        let is_put_off = |candidate: &Candidate| is_saving && candidate.has_waited;
        if window.waiting.iter().all(is_put_off) {
            return;
        }
        let subject = if window.bytes.is_empty() {
            piece.data
        } else {
            let (older, newer) = window.bytes.as_slices();
            self.joined.clear();
            [older, newer, piece.data]
                .into_iter()
                .for_each(|part| self.joined.extend_from_slice(part));
            &self.joined
        };
        let held_from = piece.end() - subject.len() as u64;
        window.waiting.retain_mut(|candidate| {
            if is_put_off(candidate) {
                return true;
            }
            candidate.has_waited = true;
            let slid_out = candidate.first < held_from;
            candidate.first = candidate.first.max(held_from);
            let plan = &piece.engine.image.plans[candidate.rule as usize];
            let needed_from =
                earliest_needed(plan, &subject[..(candidate.first - held_from) as usize]);
            let mut unsure = slid_out || (window.cut_short && needed_from.is_none());
            let (subject, start) = (
                &subject[needed_from.unwrap_or(0)..],
                held_from + needed_from.unwrap_or(0) as u64,
            );
            while candidate.first <= candidate.last && candidate.first < candidate.certain {
                // Half at most, so that one costly rule leaves the others something.
                let allowed = piece
                    .engine
                    .settings
                    .confirm_limit
                    .min(earned.saturating_sub(window.steps_spent) / 2);
                let (min_end, max_end) = (
                    (candidate.first - start) as usize,
                    (candidate.last.min(candidate.certain - 1) - start) as usize,
                );
                let query = Query {
                    window: subject,
                    starts_stream: start == 0,
                    ends_stream: piece.ends_stream(),
                    min_end,
                    max_end,
                    takes_any: false,
                };
                let mut steps = allowed;
                let arbiter = piece.engine.arbiter(candidate.rule);
                let verdict = arbiter.map_or(Verdict::OutOfSteps, |it| {
                    it.earliest_end(piece.engine.kernel, &mut self.scratch, query, &mut steps)
                });
                window.steps_spent += allowed - steps;
                tally.confirmations += 1;
                match verdict {
                    Verdict::Match(end) => {
                        matches.push(Match {
                            end: start + end as u64,
                            rule: candidate.rule,
                        });
                        if !piece.engine.image.every_match {
                            return false;
                        }
                        candidate.first = start + end as u64 + 1;
                        unsure &= candidate.first <= candidate.last;
                    }
                    Verdict::NeedMore if min_end > 0 || start == 0 => return true,
                    Verdict::NeedMore => {
                        unsure = true;
                        break;
                    }
                    Verdict::NoMatch => break,
                    Verdict::OutOfSteps => {
                        tally.undecided_limit += 1;
                        unsure = false;
                        break;
                    }
                }
            }
            let fallback = candidate.fallback();
            tally.undecided_window += u64::from(unsure && fallback.is_none());
            matches.extend(fallback);
            false
        });
    }
}
