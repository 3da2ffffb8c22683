//! The bytes of one stream that wait behind a hole, and how long they wait.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::limits::after;
use super::segment::Piece;
use super::{Counter, Counts, Limits};

/// What a chunk costs besides its bytes, in a tree whose nodes may be half empty.
const CHUNK_OVERHEAD: usize = 2 * size_of::<(u64, Chunk)>();

/// `Held` itself, and the tree's first node.
const BASE_MEMORY: usize = size_of::<Held>() + 6 * CHUNK_OVERHEAD;

/// A hole that is longer than the bytes behind it by more than this looks like a stray segment.
pub const PLAUSIBLE_LOSS: u64 = 64 << 10;

pub struct Chunk {
    bytes: SmallVec<[u8; 16]>,
    missing: u64,
    since: u64,
}

impl Chunk {
    pub fn piece(&self) -> Piece<'_> {
        Piece {
            bytes: &self.bytes,
            missing: self.missing,
        }
    }

    fn memory(&self) -> usize {
        self.bytes.len() + CHUNK_OVERHEAD
    }
}

/// The receiver had everything before `offset` at `time`.
#[derive(Clone, Copy)]
struct Ack {
    offset: u64,
    time: u64,
}

/// Chunks by their offset in the stream. They never overlap.
pub struct Held {
    chunks: BTreeMap<u64, Chunk>,
    memory: usize,
    /// The sum of the chunks' lengths.
    length: u64,
    /// When bytes last came in order.
    progress: u64,
    /// An early acknowledgement that passed the first hole, and the furthest one.
    acks: Option<[Ack; 2]>,
}

impl Held {
    pub fn new() -> Self {
        Self {
            chunks: BTreeMap::new(),
            memory: BASE_MEMORY,
            length: 0,
            progress: 0,
            acks: None,
        }
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    /// Where the first hole ends.
    pub fn start(&self) -> Option<u64> {
        self.chunks.first_key_value().map(|(&start, _)| start)
    }

    pub fn end(&self) -> Option<u64> {
        self.chunks
            .last_key_value()
            .map(|(start, chunk)| start + chunk.piece().len())
    }

    /// Keeps the parts of `piece` that are not held yet: of overlapping bytes the first wins.
    pub fn insert(&mut self, mut at: u64, mut piece: Piece, now: u64, counts: &mut Counts) {
        let mut conflict = false;
        while !piece.is_empty() {
            let before = self.chunks.range(..=at).next_back();
            if let Some((start, chunk)) =
                before.filter(|(start, chunk)| at - **start < chunk.piece().len())
            {
                let mut first = chunk.piece();
                first.take(at - start);
                let second = piece.take(first.len());
                let common = first.bytes.len().min(second.bytes.len());
                conflict |= first.bytes[..common] != second.bytes[..common];
                counts[Counter::ResentBytes] += second.len();
                at += second.len();
            } else {
                let room = self
                    .chunks
                    .range(at..)
                    .next()
                    .map_or(u64::MAX, |(next, _)| next - at);
                let fresh = piece.take(room);
                let chunk = Chunk {
                    bytes: SmallVec::from_slice(fresh.bytes),
                    missing: fresh.missing,
                    since: now,
                };
                self.memory += chunk.memory();
                self.length += fresh.len();
                self.chunks.insert(at, chunk);
                at += fresh.len();
            }
        }
        counts[Counter::OverlapConflicts] += u64::from(conflict);
    }

    /// Removes the first chunk if it starts at `offset`.
    pub fn pop_at(&mut self, offset: u64) -> Option<Chunk> {
        let chunk = self
            .chunks
            .first_entry()
            .filter(|first| *first.key() == offset)?
            .remove();
        self.memory -= chunk.memory();
        self.length -= chunk.piece().len();
        Some(chunk)
    }

    pub fn note_progress(&mut self, now: u64) {
        self.progress = now;
    }

    pub fn note_ack(&mut self, offset: u64, time: u64) {
        let (ack, start) = (Ack { offset, time }, self.start());
        let passes = |ack: Ack| start.is_some_and(|start| ack.offset >= start);
        self.acks = Some(match self.acks {
            Some([early, furthest]) if offset <= furthest.offset => [early, furthest],
            Some([early, _]) if passes(early) => [early, ack],
            Some([_, furthest]) if passes(furthest) => [furthest, ack],
            _ => [ack, ack],
        });
    }

    /// When to give up on the hole that starts at `offset`.
    ///
    /// Passing a hole too soon blinds the stream to its real bytes, so one that a stray segment
    /// may have made, or that the receiver too is waiting on, lasts as long as a silent flow does
    /// unless the sender is `closing`.
    pub fn due(&self, offset: u64, closing: bool, limits: &Limits) -> u64 {
        let Some((&start, first)) = self.chunks.first_key_value() else {
            return u64::MAX;
        };
        let waiting_since = first.since.max(self.progress);
        if let Some(ack) = self.acks.iter().flatten().find(|ack| ack.offset >= start) {
            return after(waiting_since.max(ack.time), limits.acked_hole_timeout);
        }
        let doubtful = self.acks.is_some() || start - offset > self.length + PLAUSIBLE_LOSS;
        after(
            waiting_since,
            if doubtful && !closing {
                limits.timeout
            } else {
                limits.hole_timeout
            },
        )
    }
}
