//! What one stream remembers between pieces.

use smallvec::SmallVec;

use super::circuit::StoredSteps;
use super::confirm::Window;
use super::keys::StoredKeys;
use super::reports::Reported;
use super::soft::Posts;
use super::tails::StoredTails;
use super::{Engine, Piece};
use crate::image::Image;

const INLINE_HEADS: usize = 4;

/// The default is a stream at its start.
#[derive(Clone, Default)]
pub struct Stream {
    pub(super) offset: u64,
    /// A state for each head; anchored ones at the end are dropped once they are done.
    pub(super) heads: SmallVec<[u32; INLINE_HEADS]>,
    /// Only while there is something in it.
    pub(super) memory: Option<Box<Memory>>,
    /// What most pieces need to know of `memory`, so that they need not touch it.
    pub(super) summary: Summary,
    /// The states of `soft`'s sentries.
    pub(super) posts: Posts,
    /// For an owner that runs several images, to note whose stream it is.
    pub generation: u8,
}

#[derive(Clone, Copy, Default)]
#[repr(C, packed)]
pub(super) struct Summary {
    bytes: u32,
    flags: u8,
}

impl Summary {
    /// Bytes that cause no event in a head can still change something.
    pub const ACTIVE: u8 = 1;
    /// Whatever looks at every byte has done its work.
    pub const RETIRED: u8 = 2;
    /// The stream is not calm.
    pub const ALARMED: u8 = 4;

    #[inline]
    pub fn is(self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

#[derive(Clone, Default)]
pub(super) struct Memory {
    pub reported: Reported,
    pub keys: StoredKeys,
    pub tails: StoredTails,
    pub steps: StoredSteps,
    pub window: Window,
}

impl Stream {
    /// How many bytes have been fed or skipped.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The rules that have fired, but for those that sentries alone know of.
    pub(super) fn fired(&self) -> impl Iterator<Item = u32> {
        self.memory.iter().flat_map(|it| it.reported.fired())
    }

    /// Memory held besides `size_of::<Stream>()`. Constant time.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        let heads = if self.heads.spilled() {
            self.heads.capacity() * size_of::<u32>()
        } else {
            0
        };
        heads + self.summary.bytes as usize
    }

    /// The size of a stream in which no match is under way and none has been found, apart from
    /// bytes kept for confirming.
    pub fn idle_bytes(image: &Image) -> usize {
        let floating = image
            .heads
            .iter()
            .filter(|head| !head.is_anchored())
            .count();
        let confirms = image.plans.iter().any(|plan| plan.confirmation.is_some());
        size_of::<Self>()
            + if floating > INLINE_HEADS {
                floating * size_of::<u32>()
            } else {
                0
            }
            + if confirms { size_of::<Memory>() } else { 0 }
    }
}

impl Memory {
    pub fn is_empty(&self) -> bool {
        self.reported.is_empty()
            && self.keys.is_empty()
            && self.tails.is_empty()
            && self.steps.is_empty()
            && self.window.is_empty()
    }

    /// Keeps what confirming may need of the piece, which has been acted on.
    pub fn slide_window(&mut self, piece: &Piece) {
        let armed = self.keys.confirms()
            || self.tails.confirms(&piece.engine.image)
            || (piece.engine.circuit()).is_some_and(|(circuit, _)| self.steps.confirms(circuit));
        self.window.slide(piece, armed);
    }

    /// Keeps its allocations.
    pub fn clear(&mut self) {
        self.reported.clear();
        self.keys.clear();
        self.tails.clear();
        self.steps.clear();
        self.window.clear();
    }

    /// Gives back what it does not need, and sums up the rest.
    pub fn trim(&mut self, engine: &Engine) -> Summary {
        let bytes = size_of::<Self>()
            + self.reported.trim()
            + self.keys.trim()
            + self.tails.trim()
            + self.steps.trim()
            + self.window.trim();
        let is_active = self.keys.is_active()
            || !self.tails.is_empty()
            || self.steps.is_active()
            || !self.window.waiting.is_empty();
        let is_retired = self.tails.retired
            && (engine.circuit.as_ref()).is_none_or(|it| self.steps.is_retired(it));
        let is_alarmed = (engine.soft.iter().flat_map(|soft| &soft.alarms))
            .any(|it| self.keys.has_any_of(&it.keys) || self.tails.has_any_of(&it.tails));
        Summary {
            bytes: bytes.try_into().unwrap_or(u32::MAX),
            flags: u8::from(is_active) * Summary::ACTIVE
                + u8::from(is_retired) * Summary::RETIRED
                + u8::from(is_alarmed) * Summary::ALARMED,
        }
    }
}

/// Frees a list's room if most of it is unused. Returns the bytes that it then holds.
#[inline]
pub(super) fn trim<A: smallvec::Array>(list: &mut SmallVec<A>) -> usize {
    if !list.spilled() {
        return 0;
    }
    if list.capacity() > 4 * list.len() + 8 {
        list.shrink_to_fit();
    }
    list.capacity() * size_of::<A::Item>()
}
