//! The work of one round trip, and how it is put to the core and read back.

use super::core::Answer;
use super::registers::{self, HEADER_BYTES, RING_SLOTS};
use super::{Fault, Geometry};
use crate::image::Placed;

/// Where a walk begins.
#[derive(Clone, Copy)]
pub struct Start<'a> {
    pub bank: &'a Placed,
    pub state: u32,
    /// The status of the queues that are counting. It has to hold for all of the payload.
    pub status: u8,
}

/// A walk came to a state, this far into its piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub end: u32,
    pub state: u32,
}

/// One bank's way through one piece: the states with actions, and last the one where it stopped.
pub type Walk = Vec<Arrival>;

/// A job takes one bank through one *chain*: pieces of a stream that follow one another. Jobs run
/// side by side, and those on the same chain share its bytes.
pub struct Batch<'a> {
    spare_bytes: usize,
    chains: Vec<Vec<&'a [u8]>>,
    /// With its chain.
    jobs: Vec<(usize, Start<'a>)>,
}

impl<'a> Batch<'a> {
    pub const MAX_JOBS: usize = RING_SLOTS;

    pub fn new(geometry: &Geometry) -> Self {
        Self {
            spare_bytes: geometry.buffer_bytes(),
            chains: Vec::new(),
            jobs: Vec::new(),
        }
    }

    pub fn has_room(&self, piece: &[u8], jobs: usize) -> bool {
        HEADER_BYTES + piece.len() <= self.spare_bytes && self.jobs.len() + jobs <= Self::MAX_JOBS
    }

    /// Starts a chain with a job for each of `starts`, and returns its number. There has to be
    /// room, and no piece may be empty.
    pub fn add(&mut self, piece: &'a [u8], starts: impl IntoIterator<Item = Start<'a>>) -> usize {
        let chain = self.chains.len();
        self.chains.push(Vec::new());
        self.jobs.extend(starts.into_iter().map(|it| (chain, it)));
        self.extend(chain, piece);
        chain
    }

    pub fn extend(&mut self, chain: usize, piece: &'a [u8]) {
        self.spare_bytes -= HEADER_BYTES + piece.len();
        self.chains[chain].push(piece);
    }

    /// The descriptors, and the content of the payload buffer.
    pub(super) fn encode(&self, table_bank: u8) -> (Vec<[u32; 2]>, Vec<u32>) {
        let (mut bytes, mut addresses) = (Vec::new(), Vec::new());
        for chain in &self.chains {
            addresses.push(bytes.len());
            for (piece, count) in chain.iter().zip(1..) {
                bytes.extend(registers::piece_header(piece.len(), count == chain.len()));
                bytes.extend_from_slice(piece);
            }
        }
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        let descriptors = self.jobs.iter().map(|&(chain, start)| {
            let word = start.bank.words[start.state as usize];
            registers::descriptor(word, table_bank, start.status, addresses[chain])
        });
        let words = bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes);
        (descriptors.collect(), words.collect())
    }

    /// For each job, its walks through the pieces that it finished. Nothing of an answer is used
    /// if any of it is impossible.
    pub(super) fn decode(&self, answer: &Answer) -> Result<Vec<Vec<Walk>>, Fault> {
        let mut finished = self.nothing();
        let mut under_way = vec![Walk::new(); self.jobs.len()];
        let mut is_done = vec![false; self.jobs.len()];
        for event in &answer.events {
            let job = usize::from(event.slot.wrapping_sub(answer.first_slot));
            let mut take = || {
                let &(chain, start) = self.jobs.get(job).filter(|_| !is_done[job])?;
                let (pieces, walk) = (&self.chains[chain], &mut under_way[job]);
                let end = pieces[finished[job].len()].len().checked_sub(event.left)? as u32;
                let state = start.bank.state(event.state_word)?;
                let halts = start.bank.halts(start.state, state);
                let is_possible = !event.is_broken
                    && end > walk.last().map_or(0, |before| before.end)
                    && event.ends_piece == (halts || event.left == 0);
                walk.push(Arrival { end, state });
                if event.ends_piece {
                    finished[job].push(std::mem::take(walk));
                    is_done[job] = halts || finished[job].len() == pieces.len();
                }
                is_possible.then_some(())
            };
            take().ok_or(Fault::BadAnswer)?;
        }
        let is_whole = answer.is_cut || !is_done.contains(&false);
        is_whole.then_some(finished).ok_or(Fault::BadAnswer)
    }

    /// The outcome in which no job has finished any piece.
    pub(super) fn nothing(&self) -> Vec<Vec<Walk>> {
        vec![Vec::new(); self.jobs.len()]
    }
}
