//! The tails' walks on a device: made one at a time as they are needed, or ahead, for many streams
//! at once.

use rustc_hash::FxHashMap;

use crate::device::{Arrival, Start, Walk};
use crate::image::Places;

/// A walk that a tail needs, through some of the piece in hand.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Errand {
    pub tail: u32,
    pub state: u32,
    pub status: u8,
    /// Where its bytes begin in memory, and how many they are.
    pub place: usize,
    pub length: usize,
}

/// The walks that were made ahead for a payload.
#[derive(Default)]
pub struct Script {
    /// One that a fault left unfinished is `None`.
    pub walks: FxHashMap<Errand, Option<Walk>>,
    pub rehearsals: u32,
}

/// A walk that the running tail is being told of, one arrival at a time.
#[derive(Default)]
pub struct Telling {
    /// Last first.
    untold: Walk,
    told: u32,
    /// The tail, state and place for which that holds.
    expected: (u32, u32, usize),
}

impl Errand {
    /// `None` if the tail is not on the device.
    pub fn start<'a>(&self, places: &'a Places) -> Option<Start<'a>> {
        Some(Start {
            bank: places.tails[self.tail as usize].as_ref()?,
            state: self.state,
            status: self.status,
        })
    }

    /// Its bytes, which lie in `piece`.
    pub fn bytes<'a>(&self, piece: &'a [u8]) -> &'a [u8] {
        &piece[self.place - piece.as_ptr().addr()..][..self.length]
    }
}

impl Telling {
    pub fn of(mut walk: Walk) -> Self {
        walk.reverse();
        Self {
            untold: walk,
            ..Self::default()
        }
    }

    /// Whether the next arrival is where `errand` leads.
    pub fn answers(&self, errand: Errand) -> bool {
        let is_in_reach = |next: &Arrival| (next.end - self.told) as usize <= errand.length;
        self.expected == (errand.tail, errand.state, errand.place)
            && self.untold.last().is_some_and(is_in_reach)
    }

    /// The next state, and the bytes that lead to it.
    pub fn tell(&mut self, errand: Errand) -> Option<(u32, usize)> {
        let Arrival { end, state } = self.untold.pop()?;
        let taken = (end - std::mem::replace(&mut self.told, end)) as usize;
        self.expected = (errand.tail, state, errand.place + taken);
        Some((state, taken))
    }
}
