//! Flows in the order in which they time out or are evicted: a linked list for each stage.

use std::time::Duration;

use super::Limits;
use crate::cpu_cache::prefetch;

/// How far a flow has come, from the first to be evicted to the last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Finished from both sides.
    Closed,
    /// No payload yet.
    #[default]
    HalfOpen,
    /// Reset, or finished from the only side seen. One forged packet can do that.
    Closing,
    Open,
}

impl Stage {
    pub const ALL: [Self; 4] = [Self::Closed, Self::HalfOpen, Self::Closing, Self::Open];

    #[inline]
    pub fn timeout(self, limits: &Limits) -> Duration {
        match self {
            Self::Closed | Self::Closing => limits.closed_timeout,
            Self::HalfOpen => limits.half_open_timeout,
            Self::Open => limits.timeout,
        }
    }
}

const END: u32 = u32::MAX;

/// Whether two deadlines lie in the same 2^29 ns, about half a second. A flow keeps its place while
/// they do, which spares most packets the cache misses, so the lists are in order to within that.
#[inline]
pub fn same_tick(one: u64, other: u64) -> bool {
    (one ^ other) >> 29 == 0
}

#[derive(Clone, Copy, Default)]
#[repr(align(16))]
pub struct Link {
    /// Of the flow's key.
    hash: u32,
    previous: u32,
    next: u32,
    stage: Stage,
}

pub struct Queues {
    /// By place in the table.
    links: Vec<Link>,
    fronts: [u32; Stage::ALL.len()],
    backs: [u32; Stage::ALL.len()],
}

impl Queues {
    pub fn new() -> Self {
        Self {
            links: Vec::new(),
            fronts: [END; Stage::ALL.len()],
            backs: [END; Stage::ALL.len()],
        }
    }

    pub fn front(&self, stage: Stage) -> Option<u32> {
        Some(self.fronts[stage as usize]).filter(|&place| place != END)
    }

    /// Moves a flow that is in some queue to the back of `stage`'s.
    pub fn requeue(&mut self, place: u32, stage: Stage) {
        let hash = self.remove(place);
        self.push(place, hash, stage);
    }

    #[inline]
    pub fn prefetch(&self, place: u32) {
        prefetch(&self.links[place as usize]);
    }

    /// The places and hashes of the next two flows in the same queue.
    #[inline]
    pub fn followers(&self, mut place: u32) -> impl Iterator<Item = (u32, u32)> {
        let next = move || {
            place = self.links[place as usize].next;
            Some((place, self.links.get(place as usize)?.hash))
        };
        std::iter::from_fn(next).take(2)
    }

    pub fn push(&mut self, place: u32, hash: u32, stage: Stage) {
        if self.links.len() <= place as usize {
            self.links.resize(place as usize + 1, Link::default());
        }
        let previous = std::mem::replace(&mut self.backs[stage as usize], place);
        self.links[place as usize] = Link {
            hash,
            previous,
            next: END,
            stage,
        };
        *self.after(previous, stage) = place;
    }

    /// Returns the flow's hash.
    pub fn remove(&mut self, place: u32) -> u32 {
        let Link {
            hash,
            previous,
            next,
            stage,
        } = self.links[place as usize];
        *self.after(previous, stage) = next;
        match next {
            END => self.backs[stage as usize] = previous,
            _ => self.links[next as usize].previous = previous,
        }
        hash
    }

    /// What points to the flow after `place`.
    fn after(&mut self, place: u32, stage: Stage) -> &mut u32 {
        match place {
            END => &mut self.fronts[stage as usize],
            _ => &mut self.links[place as usize].next,
        }
    }
}
