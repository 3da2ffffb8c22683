//! An NFA whose loops unroll into at most 256 positions, run a bit to a position.
//!
//! Most edges lead to the next position or back to the same one, and are taken all at once with a
//! shift and a mask. Only the others are followed one by one.

use std::ops::{BitAnd, BitOr};

use crate::image::{BIT_PARALLEL_POSITIONS, NO_ACTIONS, Nfa};

const WORDS: usize = BIT_PARALLEL_POSITIONS / 64;

#[derive(Clone, Copy)]
pub struct Live<const N: usize = WORDS>([u64; N]);

pub struct BitNfa {
    /// For each byte, the positions that take it.
    taking: [Live; 256],
    first: Live,
    /// The positions with an edge to the next, to themselves, and elsewhere.
    shifting: Live,
    looping: Live,
    jumping: Live,
    jumps: Vec<Live>,
    acting: Live,
    /// For each position, its actions on arrival and at the stream's end.
    actions: Vec<[u32; 2]>,
}

impl Default for Live {
    fn default() -> Self {
        Self([0; WORDS])
    }
}

impl<const N: usize> Live<N> {
    #[inline]
    fn resized<const M: usize>(&self) -> Live<M> {
        Live(std::array::from_fn(|at| {
            self.0.get(at).copied().unwrap_or(0)
        }))
    }

    #[inline]
    fn equals(self, other: Self) -> bool {
        Self(std::array::from_fn(|at| self.0[at] ^ other.0[at])).is_empty()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().fold(0, |any, word| any | word) == 0
    }

    fn insert(&mut self, bit: usize) {
        self.0[bit / 64] |= 1 << (bit % 64);
    }

    fn shifted(self) -> Self {
        Self(std::array::from_fn(|at| {
            self.0[at] << 1 | at.checked_sub(1).map_or(0, |below| self.0[below] >> 63)
        }))
    }

    #[inline]
    fn for_each(self, mut visit: impl FnMut(usize)) {
        for (at, mut word) in self.0.into_iter().enumerate() {
            while word != 0 {
                visit(at * 64 + word.trailing_zeros() as usize);
                word &= word - 1;
            }
        }
    }
}

impl<const N: usize> BitAnd for Live<N> {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] & other.0[at]))
    }
}

impl<const N: usize> BitOr for Live<N> {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] | other.0[at]))
    }
}

/// For each position, its bit in the first round of its loop and the bits between rounds; then the
/// number of bits. `None` if they are too many.
fn lay_out(nfa: &Nfa) -> Option<(Vec<(usize, usize)>, usize)> {
    let (mut places, mut count) = (Vec::new(), 0);
    for round in nfa
        .positions
        .chunk_by(|a, b| a.within.is_some() && a.within == b.within)
    {
        places.extend((count..).take(round.len()).map(|bit| (bit, round.len())));
        count += round.len()
            * round[0].within.map_or(1, |counted| {
                nfa.loops[counted as usize].bounds.unrolled() as usize
            });
        if count > BIT_PARALLEL_POSITIONS {
            return None;
        }
    }
    Some((places, count))
}

impl BitNfa {
    pub fn new(nfa: &Nfa) -> Option<Self> {
        let (places, count) = lay_out(nfa)?;
        let bit = |position: u32, round: u32| {
            places[position as usize].0 + places[position as usize].1 * round as usize
        };
        let none = Live::default();
        let mut built = Self {
            taking: [none; 256],
            first: none,
            shifting: none,
            looping: none,
            jumping: none,
            jumps: vec![none; count],
            acting: none,
            actions: vec![[NO_ACTIONS; 2]; count],
        };
        nfa.first
            .iter()
            .for_each(|&to| built.first.insert(bit(to, 0)));
        for (position, index) in nfa.positions.iter().zip(0..) {
            let counted = position.within.map(|counted| &nfa.loops[counted as usize]);
            let rounds = counted.map_or(1, |counted| counted.bounds.unrolled());
            for round in 0..rounds {
                let from = bit(index, round);
                position
                    .class
                    .iter()
                    .for_each(|byte| built.taking[usize::from(byte)].insert(from));
                if let Some(counted) = counted {
                    position
                        .inner
                        .iter()
                        .for_each(|&to| built.link(from, bit(to, round)));
                    if position.ends_round && (round + 1 < rounds || counted.bounds.max.is_none()) {
                        counted
                            .first
                            .iter()
                            .for_each(|&to| built.link(from, bit(to, (round + 1).min(rounds - 1))));
                    }
                }
                if counted
                    .is_none_or(|counted| position.ends_round && round + 1 >= counted.bounds.min)
                {
                    position
                        .follow
                        .iter()
                        .for_each(|&to| built.link(from, bit(to, 0)));
                    built.actions[from] = [position.on_arrival, position.on_end];
                    if position.on_arrival != NO_ACTIONS {
                        built.acting.insert(from);
                    }
                }
            }
        }
        Some(built)
    }

    fn link(&mut self, from: usize, to: usize) {
        if to == from + 1 {
            self.shifting.insert(from);
        } else if to == from {
            self.looping.insert(from);
        } else {
            self.jumping.insert(from);
            self.jumps[from].insert(to);
        }
    }

    /// Takes bytes until some position acts or none is live. Returns how many, and for how many of
    /// the last it stood still. The first positions are enabled for the first byte if `woken`, and
    /// for every byte if `waking`.
    pub fn advance(
        &self,
        live: &mut Live,
        woken: bool,
        waking: bool,
        data: &[u8],
    ) -> (usize, usize) {
        match self.jumps.len() {
            ..=64 => self.advance_in::<1>(live, woken, waking, data),
            65..=128 => self.advance_in::<2>(live, woken, waking, data),
            _ => self.advance_in::<WORDS>(live, woken, waking, data),
        }
    }

    fn advance_in<const N: usize>(
        &self,
        live: &mut Live,
        woken: bool,
        waking: bool,
        data: &[u8],
    ) -> (usize, usize) {
        let [shifting, looping, jumping, acting, first] = [
            self.shifting,
            self.looping,
            self.jumping,
            self.acting,
            self.first,
        ]
        .map(|set| set.resized::<N>());
        let taking = |byte: u8| self.taking[usize::from(byte)].resized::<N>();
        let (mut now, mut at, mut still, mut enables) =
            (live.resized::<N>(), 0, 0, woken || waking);
        while let Some(&byte) = data.get(at) {
            let mut enabled = (now & shifting).shifted() | (now & looping);
            if !(now & jumping).is_empty() {
                (now & jumping).for_each(|from| enabled = enabled | self.jumps[from].resized());
            }
            if enables {
                enabled = enabled | first;
            }
            let next = enabled & taking(byte);
            let steady = next.equals(now) && enables == waking;
            (now, at, enables) = (next, at + 1, waking);
            still = if steady {
                data[at..]
                    .iter()
                    .take_while(|&&byte| (enabled & taking(byte)).equals(now))
                    .count()
            } else {
                0
            };
            at += still;
            if !(now & acting).is_empty() || (now.is_empty() && !waking) {
                break;
            }
        }
        *live = now.resized();
        (at, still)
    }

    /// The action lists of the live positions: on arrival, or at the stream's end.
    #[inline]
    pub fn for_each_list(&self, live: Live, at_end: bool, mut visit: impl FnMut(u32)) {
        if at_end { live } else { live & self.acting }
            .for_each(|bit| visit(self.actions[bit][usize::from(at_end)]));
    }
}
