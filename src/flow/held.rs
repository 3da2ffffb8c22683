//! The bytes of one stream that wait behind a hole, and how long they wait.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::limits::after;
use super::segment::Piece;
use super::{Context, Counter, Limits};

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
        self.bytes.capacity() + CHUNK_OVERHEAD
    }
}

/// Buffers for full-sized segments, and empty `Held`s with their trees' first nodes, kept for the
/// next ones. The allocator has no quick path for blocks this large.
#[derive(Default)]
pub struct Spares {
    buffers: Vec<Vec<u8>>,
    #[expect(clippy::vec_box, reason = "the boxes are what is kept")]
    helds: Vec<Box<Held>>,
}

impl Spares {
    const SIZE: usize = 1536;
    const MOST: usize = 1024;

    fn copy(&mut self, bytes: &[u8]) -> SmallVec<[u8; 16]> {
        if !(Self::SIZE / 2..=Self::SIZE).contains(&bytes.len()) {
            return SmallVec::from_slice(bytes);
        }
        let mut buffer = self
            .buffers
            .pop()
            .unwrap_or_else(|| Vec::with_capacity(Self::SIZE));
        buffer.clear();
        buffer.extend_from_slice(bytes);
        SmallVec::from_vec(buffer)
    }

    pub fn held(&mut self) -> Box<Held> {
        let held = self.helds.pop();
        held.unwrap_or_else(|| Box::new(Held::new(BTreeMap::new())))
    }

    /// `held` is empty.
    pub fn recycle_held(&mut self, mut held: Box<Held>) {
        if self.helds.len() < Self::MOST {
            *held = Held::new(std::mem::take(&mut held.chunks));
            self.helds.push(held);
        }
    }

    pub fn recycle(&mut self, chunk: Chunk) {
        if chunk.bytes.capacity() == Self::SIZE && self.buffers.len() < Self::MOST {
            self.buffers.push(chunk.bytes.into_vec());
        }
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
    /// Where the first chunk starts and when it came, and where the last ends. Most packets need
    /// no more, and so spare the cache the tree.
    first: Option<(u64, u64)>,
    end: u64,
    memory: usize,
    /// The sum of the chunks' lengths.
    length: u64,
    /// When bytes last came in order.
    progress: u64,
    /// An early acknowledgement that passed the first hole, and the furthest one.
    acks: Option<[Ack; 2]>,
}

impl Held {
    fn new(chunks: BTreeMap<u64, Chunk>) -> Self {
        Self {
            chunks,
            first: None,
            end: 0,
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
        self.first.map(|(start, _)| start)
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    /// Keeps the parts of `piece` that are not held yet: of overlapping bytes the first wins.
    pub fn insert<R>(&mut self, mut at: u64, mut piece: Piece, cx: &mut Context<R>) {
        let mut conflict = false;
        while !piece.is_empty() && at < self.end {
            let before = self.chunks.range(..=at).next_back();
            let covering = before.filter(|&(start, chunk)| at - start < chunk.piece().len());
            let mut gap = u64::MAX;
            // One walk for each run of chunks, since a segment may cover a thousand tiny ones.
            for (&start, chunk) in self.chunks.range(covering.map_or(at, |(&it, _)| it)..) {
                if start > at || piece.is_empty() {
                    gap = start.saturating_sub(at);
                    break;
                }
                let mut first = chunk.piece();
                first.take(at - start);
                let second = piece.take(first.len());
                conflict |= match (first.bytes, second.bytes) {
                    // Spares each one-byte chunk a call to `memcmp`.
                    ([only], [other, ..]) => only != other,
                    (first, second) => !first.starts_with(&second[..second.len().min(first.len())]),
                };
                cx.counts[Counter::ResentBytes] += second.len();
                at += second.len();
            }
            if !piece.is_empty() && at < self.end {
                at = self.add(at, piece.take(gap), cx);
            }
        }
        if !piece.is_empty() {
            self.end = self.add(at, piece, cx);
        }
        cx.counts[Counter::OverlapConflicts] += u64::from(conflict);
    }

    /// Returns where the new chunk ends.
    fn add<R>(&mut self, at: u64, piece: Piece, cx: &mut Context<R>) -> u64 {
        let chunk = Chunk {
            bytes: cx.spares.copy(piece.bytes),
            missing: piece.missing,
            since: cx.now,
        };
        self.memory += chunk.memory();
        self.length += piece.len();
        self.chunks.insert(at, chunk);
        if self.start().is_none_or(|start| at < start) {
            self.first = Some((at, cx.now));
        }
        at + piece.len()
    }

    /// Removes the first chunk if it starts at `offset`.
    pub fn pop_at(&mut self, offset: u64) -> Option<Chunk> {
        self.start().filter(|&start| start == offset)?;
        let (_, chunk) = self.chunks.pop_first()?;
        self.first = self
            .chunks
            .first_key_value()
            .map(|(&start, next)| (start, next.since));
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
        let Some((start, since)) = self.first else {
            return u64::MAX;
        };
        let waiting_since = since.max(self.progress);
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
