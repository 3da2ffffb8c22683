//! The discrete-FA's key engine.
//!
//! A stored key holds the offsets at which its gap may end. A segment asks about the offset at which
//! it *began*, so it cannot overlap what came before the gap. Nothing is done for each byte: the
//! first byte that ends a gap is found by one vector search when the key is stored, or when a new
//! piece arrives.

use super::Piece;
use super::marks::{Bits, Slots, SparseBits};
use super::spans::{FOREVER, Span, Spans};
use crate::image::{Image, Search};

pub struct LiveKey {
    ends: Spans,
    /// The first byte outside the gap's class since it was last stored; `FOREVER` if none yet.
    cleared_at: u64,
}

/// What a stream keeps of its keys between pieces.
#[derive(Default)]
pub struct StoredKeys {
    /// Keys that hold from here on, whatever comes.
    lasting: SparseBits,
    live: Vec<(u32, LiveKey)>,
    /// Whether some lasting key, or some live one, is part of a rule that PCRE2 confirms.
    confirms: [bool; 2],
}

pub struct Keys {
    lasting: Bits,
    live: Slots<LiveKey>,
    live_bits: Bits,
    /// Keys that a tail may yet turn out to have stored.
    fed: Bits,
}

impl StoredKeys {
    pub fn is_empty(&self) -> bool {
        self.lasting.is_empty() && self.live.is_empty()
    }

    /// Whether bytes without events can still change something.
    pub fn is_active(&self) -> bool {
        !self.live.is_empty()
    }

    pub fn confirms(&self) -> bool {
        self.confirms.contains(&true)
    }

    pub fn clear(&mut self) {
        self.lasting.clear();
        self.live.clear();
        self.confirms = [false; 2];
    }

    /// Gives back what it does not need, and says how much it still holds.
    pub fn trim(&mut self) -> usize {
        super::stream::trim(&mut self.lasting)
            + super::stream::trim(&mut self.live)
            + self
                .live
                .iter()
                .map(|key| key.1.ends.heap_bytes())
                .sum::<usize>()
    }
}

impl Keys {
    pub fn new(image: &Image) -> Self {
        let count = image.keys.len();
        let mut fed = Bits::new(count);
        image
            .keys
            .iter()
            .zip(0..)
            .filter(|(key, _)| key.feeder.is_some())
            .for_each(|(_, index)| fed.insert(index));
        Self {
            lasting: Bits::new(count),
            live: Slots::new(count),
            live_bits: Bits::new(count),
            fed,
        }
    }

    pub fn open(&mut self, piece: &Piece, stored: &mut StoredKeys) {
        self.lasting.load(&stored.lasting);
        for (key, mut live) in stored.live.drain(..) {
            if live.cleared_at == FOREVER {
                live.cleared_at = piece.clearing(key, piece.start);
                live.ends.forget_after(live.cleared_at);
            }
            self.live.get_or_insert_with(key, || live);
            self.live_bits.insert(key);
        }
    }

    pub fn close(&mut self, piece: &Piece, stored: &mut StoredKeys) {
        stored.confirms[1] = false;
        for (index, mut live) in self.live.drain() {
            let key = &piece.engine.image.keys[index as usize];
            let earliest_asked = piece.end().saturating_sub(key.longest_segment.into());
            live.ends.forget_before(earliest_asked);
            match live.ends.first() {
                Some(span) if key.is_lasting() && span.from <= earliest_asked => {
                    self.lasting.insert(index);
                    stored.confirms[0] |= key.confirms;
                }
                Some(_) => {
                    stored.live.push((index, live));
                    stored.confirms[1] |= key.confirms;
                }
                None => {}
            }
        }
        self.live_bits.clear();
        self.lasting.unload(&mut stored.lasting);
    }

    /// Whether the key became lasting in an earlier piece.
    #[inline]
    pub fn is_lasting(&self, key: u32) -> bool {
        self.lasting.contains(key)
    }

    /// Stores the key at every offset of `at`. Each key must be stored in order of offset.
    #[inline]
    pub fn store(&mut self, piece: &Piece, index: u32, mut at: Span) {
        if self.is_lasting(index) {
            return;
        }
        let key = &piece.engine.image.keys[index as usize];
        let live = self.live.get_or_insert_with(index, || {
            self.live_bits.insert(index);
            LiveKey {
                ends: Spans::default(),
                cleared_at: piece.clearing(index, at.from),
            }
        });
        live.ends
            .forget_before(at.from.saturating_sub(key.longest_segment.into()));
        while at.from <= at.to {
            if live.cleared_at < at.from {
                live.cleared_at = piece.clearing(index, at.from);
            }
            let last = at.to.min(live.cleared_at);
            let (from, to) = (
                Span::of(key.bounds, at.from).from,
                Span::of(key.bounds, last).to,
            );
            if from <= live.cleared_at {
                live.ends.push(Span {
                    from,
                    to: to.min(live.cleared_at),
                });
            }
            at.from = last + 1;
        }
    }

    /// One ternary lookup: the part of a search's bitmap that is worth asking about.
    #[inline]
    pub fn matching(&self, search: &Search) -> u32 {
        search.bitmap
            & (self.lasting.from(search.cluster)
                | self.live_bits.from(search.cluster)
                | self.fed.from(search.cluster))
    }

    /// Whether the key's gap can end where a segment of `length` bytes up to `offset` began.
    #[inline]
    pub fn admits(&mut self, piece: &Piece, index: u32, offset: u64, length: u32) -> bool {
        self.is_lasting(index)
            || self.live.get_mut(index).is_some_and(|live| {
                live.ends.forget_before(
                    offset.saturating_sub(
                        piece.engine.image.keys[index as usize]
                            .longest_segment
                            .into(),
                    ),
                );
                offset
                    .checked_sub(length.into())
                    .is_some_and(|began| live.ends.contains(began))
            })
    }
}
