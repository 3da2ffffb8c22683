//! What stands beside a next state: reports, and the work of the key engine.

use serde::{Deserialize, Serialize};

use super::Bounds;
use crate::byteset::{ByteSet, set_bits};

/// The most keys in one cluster: the width of a search's bitmap.
pub const CLUSTER_KEYS: usize = 32;
/// More probes than this in one look-ahead cost more than they save.
pub const MOST_PROBES: usize = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Actions {
    pub always: Vec<Action>,
    pub searches: Vec<Search>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Action {
    /// An instance joins one of the running bank's queues, which is emptied first if `fresh`.
    Push {
        queue: u8,
        fresh: bool,
    },
    /// A match ends here or, if it took one more byte to be sure, a byte earlier. Unless it
    /// is `certain`, it has to be confirmed.
    Report {
        rule: u32,
        late: bool,
        certain: bool,
    },
    /// A gap begins here.
    Store {
        key: u32,
    },
    Wake {
        tail: u32,
    },
}

/// A segment ends here. Every stored key of the bitmap whose gap could end where the segment
/// began has its actions run.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Search {
    pub segment_length: u32,
    /// The cluster, named by its first key.
    pub cluster: u32,
    pub bitmap: u32,
    /// The actions for each set bit, lowest first.
    pub then: Vec<Vec<Action>>,
}

/// A gap that was cut out of a rule. Its key is stored where the gap begins, and lives until a
/// byte outside `class` or until `bounds` runs out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub class: ByteSet,
    pub bounds: Bounds,
    /// The longest segment that searches for it.
    pub longest_segment: u32,
    /// The tail that stores it, if no head does.
    pub feeder: Option<u32>,
    /// Whether it may be part of a match that has to be confirmed.
    pub confirms: bool,
    /// Storing it comes to nothing unless the bytes that follow pass these.
    pub lookahead: Vec<Probe>,
}

/// The byte that lies `offset` ahead, if it has arrived, is in `class`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probe {
    pub offset: u8,
    pub class: ByteSet,
}

impl Key {
    /// Once stored, it stays for the rest of the stream.
    pub fn is_lasting(&self) -> bool {
        self.class == ByteSet::ALL && self.bounds.max.is_none()
    }
}

impl Search {
    pub fn keys(&self) -> impl Iterator<Item = u32> {
        set_bits(self.bitmap.into()).map(|bit| self.cluster + bit as u32)
    }
}

impl Actions {
    pub fn all(&self) -> impl Iterator<Item = &Action> {
        self.always.iter().chain(
            self.searches
                .iter()
                .flat_map(|search| search.then.iter().flatten()),
        )
    }
}
