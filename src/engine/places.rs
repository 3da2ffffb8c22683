//! A set of offsets in a window, a bit to each, that is taken backwards through a pattern.

use std::ops::Range;

use super::kernels::{Kernel, Lookahead};
use crate::byteset::{ByteSet, set_bits};
use crate::image::{MOST_PROBES, Probe};
use crate::likelihood;
use crate::rules::Look;

const BITS: usize = u64::BITS as usize;
/// Words that are marked in about the time of one step of a search.
const WORDS_PER_STEP: usize = 4;

/// A superset of what a step takes: `width` bytes that pass `opening`, and any number that pass `stretch`.
/// Of up to `MOST_PROBES` bytes, every one is tested.
#[derive(Default)]
pub struct Outline {
    width: usize,
    opening: Lookahead,
    stretch: Option<Lookahead>,
}

/// A condition on the bytes either side of a place.
pub struct Border {
    look: Look,
    /// For the place before, and away from the window's ends.
    sides: Lookahead,
}

/// The most telling of the classes, which follow one another.
fn probes(classes: impl Iterator<Item = ByteSet>) -> Lookahead {
    let all = (0..=u8::MAX).zip(classes).filter(|it| it.1 != ByteSet::ALL);
    let mut probes: Vec<_> = all.map(|(offset, class)| Probe { offset, class }).collect();
    probes.sort_by_cached_key(|probe| likelihood::on_average(&probe.class).to_bits());
    Lookahead::new(&probes[..probes.len().min(MOST_PROBES)])
}

impl Outline {
    pub fn of_string(classes: &[ByteSet]) -> Self {
        Self {
            width: classes.len(),
            opening: probes(classes.iter().copied()),
            stretch: None,
        }
    }

    pub fn of_run(class: ByteSet, min: usize, varies: bool) -> Self {
        Self {
            width: min,
            opening: probes(std::iter::repeat_n(class, min)),
            stretch: varies.then(|| probes([class].into_iter())),
        }
    }
}

impl Border {
    pub fn new(look: Look) -> Self {
        let after = match look.after_is_last {
            true => ByteSet::EMPTY,
            false => look.after,
        };
        let sides = probes([look.before, after].into_iter());
        Self { look, sides }
    }
}

#[derive(Default)]
pub struct Places {
    /// Those outside `used` count as zero, whatever they hold.
    words: Vec<u64>,
    used: Range<usize>,
}

impl Places {
    /// The steps that a pass over it counts for.
    pub fn cost(&self) -> u64 {
        (1 + self.used.len() / WORDS_PER_STEP) as u64
    }

    /// Not after `remove`.
    pub fn is_empty(&self) -> bool {
        self.used.is_empty()
    }

    /// No member lies here or later.
    pub fn end(&self) -> usize {
        self.used.end * BITS
    }

    #[inline]
    fn word(&self, index: usize) -> u64 {
        match self.used.contains(&index) {
            true => self.words[index],
            false => 0,
        }
    }

    #[inline]
    pub fn contains(&self, place: usize) -> bool {
        self.word(place / BITS) >> (place % BITS) & 1 == 1
    }

    /// The place has to be a member.
    #[inline]
    pub fn remove(&mut self, place: usize) {
        self.words[place / BITS] &= !(1 << (place % BITS));
    }

    /// The first member in `range`.
    #[inline]
    pub fn first_in(&self, range: Range<usize>) -> Option<usize> {
        let from = range.start.max(self.used.start * BITS);
        let (mut mask, end) = (u64::MAX << (from % BITS), range.end.min(self.end()));
        for index in from / BITS..end.div_ceil(BITS) {
            let word = self.words[index] & std::mem::replace(&mut mask, u64::MAX);
            if word != 0 {
                return Some(index * BITS + word.trailing_zeros() as usize).filter(|&it| it < end);
            }
        }
        None
    }

    fn take_up(&mut self, used: Range<usize>) -> &mut [u64] {
        if self.words.len() < used.end {
            self.words.resize(used.end, 0);
        }
        self.used = used.clone();
        &mut self.words[used]
    }

    /// Becomes all of `range`.
    pub fn fill(&mut self, range: Range<usize>) {
        if range.is_empty() {
            self.used = 0..0;
            return;
        }
        let last = range.end - 1;
        let words = self.take_up(range.start / BITS..last / BITS + 1);
        words.fill(u64::MAX);
        words[0] &= u64::MAX << (range.start % BITS);
        words[words.len() - 1] &= u64::MAX >> (BITS - 1 - last % BITS);
    }

    pub fn copy(&mut self, other: &Self) {
        self.take_up(other.used.clone())
            .copy_from_slice(&other.words[other.used.clone()]);
    }

    pub fn unite(&mut self, other: &Self) {
        let own = self.used.clone();
        if own.is_empty() {
            return self.copy(other);
        }
        if other.used.is_empty() {
            return;
        }
        let all = own.start.min(other.used.start)..own.end.max(other.used.end);
        self.take_up(all.clone());
        self.words[all.start..own.start].fill(0);
        self.words[own.end..all.end].fill(0);
        let theirs = &other.words[other.used.clone()];
        for (word, other) in self.words[other.used.clone()].iter_mut().zip(theirs) {
            *word |= other;
        }
    }

    /// Becomes the places from which something of this outline could lead to a member.
    pub fn step_back(&mut self, kernel: Kernel, outline: &Outline, data: &[u8]) {
        if self.used.is_empty() {
            return;
        }
        if let Some(stretch) = &outline.stretch {
            self.spread(kernel, stretch, data);
        }
        if outline.width > 0 {
            self.shift(outline.width);
            let (at, words) = (self.used.start * BITS, &mut self.words[self.used.clone()]);
            kernel.keep_passing(&outline.opening, data, at, words);
            self.trim();
        }
    }

    /// Keeps the members at which the condition holds.
    pub fn keep_at(&mut self, kernel: Kernel, border: &Border, data: &[u8]) {
        let last = data.len().saturating_sub(1) / BITS;
        let inner = self.used.start.max(1)..self.used.end.min(last);
        if !inner.is_empty() {
            let (at, words) = (inner.start * BITS - 1, &mut self.words[inner.clone()]);
            kernel.keep_passing(&border.sides, data, at, words);
        }
        for index in self.used.clone().filter(|it| !inner.contains(it)) {
            let fails = |bit: &usize| !border.look.holds(data, index * BITS + bit);
            for bit in set_bits(self.words[index]).filter(fails) {
                self.words[index] ^= 1 << bit;
            }
        }
        self.trim();
    }

    /// Becomes the places that are from one to `most` before a member.
    pub fn reach_back(&mut self, most: usize) {
        self.shift(1);
        let (mut covered, mut further) = (1, Self::default());
        while covered < most {
            let more = covered.min(most - covered);
            further.copy(self);
            further.shift(more);
            self.unite(&further);
            covered += more;
        }
    }

    pub fn intersect(&mut self, other: &Self) {
        self.keep(|index| other.word(index));
    }

    pub fn subtract(&mut self, other: &Self) {
        self.keep(|index| !other.word(index));
    }

    fn keep(&mut self, word: impl Fn(usize) -> u64) {
        (self.used.clone()).for_each(|index| self.words[index] &= word(index));
        self.trim();
    }

    #[inline]
    fn trim(&mut self) {
        let words = &self.words[..self.used.end];
        let first = self.used.clone().find(|&index| words[index] != 0);
        let last = self.used.clone().rfind(|&index| words[index] != 0);
        self.used = first.zip(last).map_or(0..0, |(a, b)| a..b + 1);
    }

    /// Adds the places from which bytes of a class lead to a member.
    fn spread(&mut self, kernel: Kernel, class: &Lookahead, data: &[u8]) {
        if class.is_empty() {
            let top = self.words[self.used.end - 1];
            return self.fill(0..self.end() - top.leading_zeros() as usize);
        }
        self.spread_by(|index, others| {
            let mut passing = [others];
            kernel.keep_passing(class, data, index * BITS, &mut passing);
            passing[0]
        });
    }

    /// Adds the places from which a row of `others` leads to a member.
    pub fn spread_through(&mut self, others: &Self) {
        self.spread_by(|index, places| places & others.word(index));
    }

    /// `open` gives those of a word's places that lead on to the next.
    #[inline]
    fn spread_by(&mut self, open: impl Fn(usize, u64) -> u64) {
        let mut carry = 0;
        for index in (0..self.used.end).rev() {
            if index < self.used.start && carry == 0 {
                break;
            }
            let mut word = self.word(index);
            if word | carry != 0 && word != u64::MAX {
                // Reversed, a run of open places carries a sum from the member after it.
                let (open, members) = (open(index, !word).reverse_bits(), word.reverse_bits());
                let entries = (members << 1 | carry) & open;
                word |= ((open.wrapping_add(entries) ^ open) & open).reverse_bits();
            }
            (self.words[index], carry) = (word, word & 1);
            self.used.start = self.used.start.min(index);
        }
    }

    /// Moves every member back by `by`.
    fn shift(&mut self, by: usize) {
        let (whole, bits) = (by / BITS, by % BITS);
        let Range { start, end } = self.used;
        let first = start.saturating_sub(1);
        let words = &mut self.take_up(first..end + 1);
        let last = words.len() - 1;
        words[..start - first].fill(0);
        words[last] = 0;
        for index in 0..last {
            words[index] = words[index] >> bits | words[index + 1] << 1 << (BITS - 1 - bits);
        }
        self.used = first.saturating_sub(whole)..end.saturating_sub(whole);
        if whole > 0 && end > whole {
            (self.words).copy_within(first.max(whole)..end, self.used.start);
        }
    }
}
