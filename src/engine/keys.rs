//! The discrete-FA's key engine.
//!
//! A stored key holds the offsets at which its gap may end. A segment asks about the offset at which
//! it *began*, so it cannot overlap what came before the gap. Nothing is done for each byte, and
//! little for each store: stores are only noted until the key is searched or the piece ends. By then
//! the latest one mostly stands for all, and one vector search finds the byte that ends its gap.

use smallvec::SmallVec;

use super::agenda::Lookup;
use super::marks::{self, Bits, SparseBits};
use super::spans::{FOREVER, Span, Spans};
use super::{After, Piece};
use crate::image::Image;

/// The most stores of one key that wait.
const MOST_NOTED: usize = 64;

#[derive(Clone, Default)]
pub struct LiveKey {
    ends: Spans,
    /// The first byte outside the gap's class since it was last stored; `FOREVER` if none yet.
    cleared_at: Option<u64>,
}

/// A key, during one piece.
#[derive(Default)]
struct Working {
    live: LiveKey,
    /// The offsets of stores that `live` has yet to take in.
    noted: Vec<Span>,
}

/// What a stream keeps of its keys between pieces.
#[derive(Clone, Default)]
pub struct StoredKeys {
    /// Keys that hold from here on, whatever comes.
    lasting: SparseBits,
    live: SmallVec<[(u32, LiveKey); 1]>,
    /// Whether some lasting key, or some live one, is part of a rule that needs confirming.
    confirms: [bool; 2],
}

pub struct Keys {
    lasting: Bits,
    working: Vec<Working>,
    /// Those of `working` that are in use, as a list and as bits.
    live: Vec<u32>,
    live_bits: Bits,
    /// Keys that an awake tail may yet turn out to have stored.
    fed: Bits,
}

/// For each tail, the keys that it or the tails behind it store.
pub fn fed_by_tails(image: &Image) -> Vec<SparseBits> {
    let mut feeds = vec![SparseBits::new(); image.tails.len()];
    for (key, index) in image.keys.iter().zip(0..) {
        for tail in key.feeder.iter().flat_map(|&feeder| image.wakers(feeder)) {
            marks::add(&mut feeds[tail as usize], index);
        }
    }
    feeds
}

impl StoredKeys {
    pub fn is_empty(&self) -> bool {
        self.lasting.is_empty() && self.live.is_empty()
    }

    /// Whether bytes without events can still change something.
    pub fn is_active(&self) -> bool {
        !self.live.is_empty()
    }

    pub fn has_any_of(&self, keys: &Bits) -> bool {
        keys.meets(&self.lasting) || self.live.iter().any(|it| keys.contains(it.0))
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
        Self {
            lasting: Bits::new(count),
            working: (0..count).map(|_| Working::default()).collect(),
            live: Vec::new(),
            live_bits: Bits::new(count),
            fed: Bits::new(count),
        }
    }

    pub fn open(&mut self, piece: &Piece, stored: &mut StoredKeys) {
        self.lasting.load(&stored.lasting);
        for (key, mut live) in stored.live.drain(..) {
            if live.cleared_at == Some(FOREVER) {
                live.ends
                    .forget_after(*live.cleared_at.insert(piece.clearing(key, piece.start)));
            }
            self.working[key as usize].live = live;
            self.live.push(key);
            self.live_bits.insert(key);
        }
    }

    pub fn close(&mut self, piece: &Piece, stored: &mut StoredKeys) {
        stored.confirms[1] = false;
        for index in self.live.drain(..) {
            let working = &mut self.working[index as usize];
            if piece.after == After::Nothing {
                working.noted.clear();
                working.live = LiveKey::default();
                continue;
            }
            working.settle(piece, index, piece.end());
            let live = std::mem::take(&mut working.live);
            let key = &piece.engine.image.keys[index as usize];
            let earliest_asked = piece.end().saturating_sub(key.longest_segment.into());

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
        self.fed.clear();
        self.lasting.unload(&mut stored.lasting);
    }

    /// Says that a tail is awake.
    #[inline]
    pub fn expect_from(&mut self, piece: &Piece, tail: u32) {
        self.fed.load(&piece.engine.feeds[tail as usize]);
    }

    /// Whether the key is known to hold from here on.
    #[inline]
    pub fn is_lasting(&self, key: u32) -> bool {
        self.lasting.contains(key)
    }

    /// Stores the key at every offset of `at`. Each key must be stored in order of offset.
    #[inline(always)]
    pub fn store(&mut self, piece: &Piece, index: u32, at: Span) {
        if !self.is_lasting(index)
            && let Some(at) = piece.promising(&piece.engine.key_lookaheads[index as usize], at)
        {
            self.note(piece, index, at);
        }
    }

    /// As `store`, where the bytes ahead are known to pass.
    #[inline]
    pub fn note(&mut self, piece: &Piece, index: u32, mut at: Span) {
        if !self.live_bits.contains(index) {
            self.live_bits.insert(index);
            self.live.push(index);
        }
        let working = &mut self.working[index as usize];
        // Several positions of an NFA may store it over the same offsets.
        at.from = working
            .noted
            .last()
            .map_or(at.from, |last| at.from.max(last.to + 1));
        if at.from > at.to {
            return;
        }
        if working.noted.len() == MOST_NOTED {
            working.settle(piece, index, at.from);
        }
        working.noted.push(at);
    }

    /// One ternary lookup: the part of a search's bitmap that is worth asking about.
    #[inline]
    pub fn matching(&self, search: &Lookup) -> u32 {
        search.bitmap
            & (self.lasting.from(search.cluster)
                | self.live_bits.from(search.cluster)
                | self.fed.from(search.cluster))
    }

    /// Whether the key's gap can end where a segment of `length` bytes up to `offset` began.
    #[inline]
    pub fn admits(&mut self, piece: &Piece, index: u32, offset: u64, length: u32) -> bool {
        if !self.live_bits.contains(index) {
            return self.is_lasting(index);
        }
        let (key, working) = (
            &piece.engine.image.keys[index as usize],
            &mut self.working[index as usize],
        );
        working.settle(piece, index, offset);
        let ends = &working.live.ends;
        if key.is_lasting()
            && ends
                .first()
                .is_some_and(|span| span.from + u64::from(key.longest_segment) <= offset)
        {
            self.lasting.insert(index);
        }
        offset
            .checked_sub(length.into())
            .is_some_and(|began| ends.contains(began))
    }
}

impl Working {
    /// Takes in the stores that matter to segments which end at `now` or later.
    #[inline]
    fn settle(&mut self, piece: &Piece, index: u32, now: u64) {
        let key = &piece.engine.image.keys[index as usize];
        let earliest_asked = now.saturating_sub(key.longest_segment.into());
        // A gap that is long enough by then admits whatever an older one would.
        let ripe = earliest_asked.saturating_sub(key.bounds.min.into());
        let latest_ripe = self
            .noted
            .iter()
            .rposition(|at| at.from <= ripe)
            .unwrap_or(0);
        for at in &self.noted[latest_ripe..] {
            let from = at.from.max(ripe.min(at.to));
            self.live.store(piece, index, Span { from, ..*at });
        }
        self.noted.clear();
        self.live.ends.forget_before(earliest_asked);
    }
}

impl LiveKey {
    #[inline]
    fn store(&mut self, piece: &Piece, index: u32, mut at: Span) {
        let bounds = piece.engine.image.keys[index as usize].bounds;
        while at.from <= at.to {
            let known = self.cleared_at.filter(|&cleared_at| cleared_at >= at.from);
            let cleared_at = *self
                .cleared_at
                .insert(known.unwrap_or_else(|| piece.clearing(index, at.from)));
            let last = at.to.min(cleared_at);
            let (from, to) = (Span::of(bounds, at.from).from, Span::of(bounds, last).to);
            if from <= cleared_at {
                self.ends.push(Span {
                    from,
                    to: to.min(cleared_at),
                });
            }
            at.from = last + 1;
        }
    }
}
