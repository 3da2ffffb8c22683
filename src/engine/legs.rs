//! The bytes that a tail has yet to run, cut where it is woken.

use std::collections::VecDeque;
use std::ops::Range;

use super::spans::Span;

pub struct Legs<'a> {
    pub offsets: Range<u64>,
    /// In order, and none before `offsets`.
    pub wakes: &'a mut VecDeque<Span>,
}

impl Legs<'_> {
    /// The bytes up to the next wake or else the end, and whether it is a wake.
    #[inline(always)]
    pub fn next_to_a_wake(&mut self) -> Option<(Range<u64>, bool)> {
        let Range { start, end } = self.offsets;
        match self.wakes.front() {
            Some(&Span { from, .. }) if from <= end => {
                self.pass(from);
                Some((start..from, true))
            }
            _ => {
                self.offsets.start = end;
                (start < end).then_some((start..end, false))
            }
        }
    }

    /// Just after a wake: the next bytes, as long as each is followed by another.
    #[inline]
    pub fn next_among_wakes(&mut self) -> Range<u64> {
        let Range { start, end } = self.offsets;
        match self.wakes.front() {
            Some(&Span { from, to }) if from == start + 1 && from <= end => {
                self.pass(to.min(end));
                start..to.min(end)
            }
            _ => start..start,
        }
    }

    /// Takes the first span's wakes up to `last`.
    #[inline(always)]
    fn pass(&mut self, last: u64) {
        self.offsets.start = last;
        match self.wakes.front_mut() {
            Some(first) if first.to > last => first.from = last + 1,
            _ => _ = self.wakes.pop_front(),
        }
    }
}
