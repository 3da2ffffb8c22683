//! What detection remembers of the transactions in one direction of a flow.

use std::num::NonZeroU64;

use smallvec::SmallVec;

use super::Handover;
use super::detector::GROWING;
use super::seldom::Seldom;
use crate::protocol::{self, BufferSet};
use crate::signature::{AppProtocol, Buffer};

#[derive(Default)]
pub struct Transactions {
    latest: Transaction,
    /// Those of HTTP/2 that gave way to another before their end, oldest first.
    interrupted: Seldom<Transaction>,
    interrupted_bytes: usize,
}

impl Transactions {
    /// The transaction that the event is about. The parser keeps no more than `most` open.
    pub fn of(&mut self, event: &protocol::Event, most: usize) -> &mut Transaction {
        let (id, latest) = (NonZeroU64::new(event.transaction_id + 1), &mut self.latest);
        if latest.id != id && event.protocol == AppProtocol::Http2 {
            let found = self.interrupted.iter().rposition(|it| it.id == id);
            let resumed = found.map(|at| self.interrupted.list().remove(at));
            self.interrupted_bytes -= resumed.as_ref().map_or(0, Transaction::heap_bytes);
            let previous = std::mem::replace(latest, resumed.unwrap_or_default());
            if previous.is_open {
                self.interrupted_bytes += previous.heap_bytes();
                self.interrupted.list().push(previous);
            }
            if self.interrupted.len() > most {
                self.interrupted_bytes -= self.interrupted.list().remove(0).heap_bytes();
            }
        } else if latest.id != id {
            latest.fired.clear();
            latest.forget_scans();
            latest.is_unscanned = false;
        }
        (latest.id, latest.is_open) = (id, !event.is_complete);
        latest
    }

    pub fn hand_over(&mut self, handover: &Handover) {
        for transaction in self.interrupted.iter_mut().chain([&mut self.latest]) {
            handover.rules.apply(&mut transaction.fired);
            transaction.forget_scans();
            transaction.is_unscanned = true;
        }
        self.interrupted_bytes = self.interrupted.iter().map(Transaction::heap_bytes).sum();
    }

    pub fn heap_bytes(&self) -> usize {
        self.latest.heap_bytes() + self.interrupted.heap_bytes() + self.interrupted_bytes
    }
}

/// The rules of one transaction.
#[derive(Default)]
pub struct Transaction {
    /// One more than the parser's.
    id: Option<NonZeroU64>,
    is_open: bool,
    /// Other rules have scanned its buffers so far, and these may be flagged by other patterns.
    pub is_unscanned: bool,
    /// Sorted by rule.
    pub pending: SmallVec<[Pending; 1]>,
    /// The events since any but the growing buffers were fresh.
    repeats: u8,
    pub verdicts: Verdicts,
    /// Sorted.
    pub fired: Seldom<u32>,
    /// Of its body, and of its file.
    pub seen: [Seen; 2],
}

/// A rule that has been flagged, and waits for more buffers.
#[derive(Clone, Copy)]
pub struct Pending {
    pub rule: u32,
    /// Where its pattern was found, and the low bits of the offset at which that window ended.
    pub buffer: Buffer,
    pub end: u32,
}

impl Pending {
    /// Whether its pattern may lie in a window of its buffer that starts here.
    #[inline]
    pub fn reaches(&self, start: u64) -> bool {
        self.end.wrapping_sub(start as u32) as i32 > 0
    }
}

/// Whether rules hold in the buffers that do not grow, sorted by rule. Tiny files or holes can have
/// a body inspected thousands of times, and a long head must not be put together and searched for each.
#[derive(Default)]
pub struct Verdicts(Seldom<(u32, Option<bool>)>);

impl Verdicts {
    pub fn of(&mut self, rule: u32) -> &mut Option<bool> {
        let list = self.0.list();
        let place = list.binary_search_by_key(&rule, |it| it.0);
        let place = place.unwrap_or_else(|place| {
            list.insert(place, (rule, None));
            place
        });
        &mut list[place].1
    }
}

/// How far a body or a file has been scanned.
#[derive(Default)]
pub struct Seen(u64);

impl Seen {
    pub fn end(&self) -> u64 {
        self.0
    }

    /// Takes in the buffer's latest window, and returns how much of it had been seen.
    pub fn advance(&mut self, event: &protocol::Event, buffer: Buffer) -> usize {
        let (start, window) = (event.offset(buffer), event.buffer(buffer));
        let length = window.first().map_or(0, |window| window.len());
        let before = std::mem::replace(&mut self.0, start + length as u64);
        // A window at 0 may be another file's.
        match start {
            0 => 0,
            _ => before.saturating_sub(start) as usize,
        }
    }
}

impl Transaction {
    /// Takes in which buffers are fresh. Returns whether `verdicts` are worth keeping.
    #[inline]
    pub fn repeats_often(&mut self, fresh: BufferSet) -> bool {
        /// Ordinary bodies have no more windows than this.
        const FEW: u8 = 8;

        match GROWING.contains_all(fresh) {
            true => self.repeats = self.repeats.saturating_add(1),
            false => self.forget_verdicts(),
        }
        self.repeats > FEW
    }

    fn forget_scans(&mut self) {
        self.pending.clear();
        self.seen = Default::default();
        self.forget_verdicts();
    }

    fn forget_verdicts(&mut self) {
        (self.repeats, self.verdicts) = Default::default();
    }

    fn heap_bytes(&self) -> usize {
        self.pending.capacity() * size_of::<Pending>()
            + self.fired.heap_bytes()
            + self.verdicts.0.heap_bytes()
    }
}
