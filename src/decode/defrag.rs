//! IPv4 and IPv6 reassembly.
//!
//! A datagram is a set of disjoint pieces, so a fragment costs memory and time for its own bytes
//! only, wherever it claims to lie. Pieces start at multiples of eight, which bounds how many a
//! fragment can overlap by its own length.

use std::collections::{BTreeMap, HashMap};

use super::ip::{self, Datagram, Fragment};
use super::{Arena, Counters, Reason, Settings};

const MAX_DATAGRAM_LEN: usize = 65_535;
/// What is charged for bookkeeping: table slots, tree nodes and the allocator's rounding.
const DATAGRAM_OVERHEAD: usize = 640;
const PIECE_OVERHEAD: usize = 80;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    src: u128,
    dst: u128,
    id: u32,
    /// `None` for IPv6, where only the first fragment's protocol counts.
    protocol: Option<u8>,
}

/// An incomplete datagram.
#[derive(Default)]
struct Partial {
    serial: u64,
    started: u64,
    /// The IP header of the first fragment, once that has come.
    header: Box<[u8]>,
    pieces: BTreeMap<usize, Box<[u8]>>,
    /// The bytes in `pieces`.
    held: usize,
    /// Set by the first fragment that claims to be the last. No piece reaches past it.
    len: Option<usize>,
}

/// How a fragment clashed with those before it.
#[derive(Default)]
struct Clash {
    conflict: bool,
    /// Bytes, its own or earlier ones, found to lie past the datagram's end.
    beyond_end: usize,
}

impl Partial {
    fn memory(&self) -> usize {
        DATAGRAM_OVERHEAD + self.header.len() + self.held + self.pieces.len() * PIECE_OVERHEAD
    }

    fn add(&mut self, offset: usize, data: &[u8], last: bool) -> Clash {
        let mut clash = Clash::default();
        let end = offset + data.len();
        if last {
            match self.len {
                Some(len) => clash.conflict = len != end,
                None => clash.beyond_end = self.end_at(end),
            }
        }
        let room = self
            .len
            .map_or(usize::MAX, |len| len.saturating_sub(offset));
        let (data, surplus) = data.split_at(room.min(data.len()));
        clash.beyond_end += surplus.len();
        clash.conflict |= self.fill(offset, data) || clash.beyond_end > 0;
        clash
    }

    /// Fixes the length, and returns how many bytes were held beyond it.
    fn end_at(&mut self, len: usize) -> usize {
        self.len = Some(len);
        let beyond = self.pieces.split_off(&len);
        let mut dropped = beyond.values().map(|piece| piece.len()).sum();
        if let Some((start, piece)) = self.pieces.iter_mut().next_back()
            && start + piece.len() > len
        {
            dropped += start + piece.len() - len;
            *piece = piece[..len - start].into();
        }
        self.held -= dropped;
        dropped
    }

    /// Keeps the bytes of `data` that are new, and says whether any of the others differ.
    fn fill(&mut self, offset: usize, data: &[u8]) -> bool {
        let mut differs = false;
        // Everything from `end` on has been dealt with.
        let mut end = offset + data.len();
        while end > offset {
            let before = self.pieces.range(..end).next_back();
            match before.filter(|(start, piece)| *start + piece.len() >= end) {
                Some((&start, piece)) => {
                    let from = start.max(offset);
                    differs |=
                        piece[from - start..end - start] != data[from - offset..end - offset];
                    end = from;
                }
                None => {
                    let from = before.map_or(0, |(start, piece)| start + piece.len());
                    let from = from.max(offset);
                    self.pieces
                        .insert(from, data[from - offset..end - offset].into());
                    self.held += end - from;
                    end = from;
                }
            }
        }
        differs
    }

    fn assemble<'a>(&self, ipv6: bool, arena: &'a Arena) -> &'a [u8] {
        let whole = arena.alloc_slice_fill_copy(self.header.len() + self.held, 0);
        let (header, body) = whole.split_at_mut(self.header.len());
        header.copy_from_slice(&self.header);
        ip::mark_whole(header, ipv6, self.held);
        for (&start, piece) in &self.pieces {
            body[start..start + piece.len()].copy_from_slice(piece);
        }
        whole
    }
}

/// Collects fragments within fixed limits, evicting the oldest datagram first.
pub struct Defragmenter {
    /// The standard hasher is keyed at random, so senders cannot make keys collide.
    partials: HashMap<Key, Partial>,
    by_age: BTreeMap<u64, Key>,
    next_serial: u64,
    memory: usize,
    max_memory: usize,
    max_datagrams: usize,
    timeout: u64,
}

impl Defragmenter {
    pub fn new(settings: &Settings) -> Self {
        Self {
            partials: HashMap::new(),
            by_age: BTreeMap::new(),
            next_serial: 0,
            memory: 0,
            max_memory: settings.fragment_memory,
            max_datagrams: settings.max_fragmented_datagrams,
            timeout: u64::try_from(settings.fragment_timeout.as_nanos()).unwrap_or(u64::MAX),
        }
    }

    /// Returns the whole IP packet if this fragment completes it.
    pub fn add<'a>(
        &mut self,
        datagram: &Datagram,
        fragment: Fragment,
        now: u64,
        arena: &'a Arena,
        counters: &mut Counters,
    ) -> Option<&'a [u8]> {
        let offset = usize::from(fragment.offset);
        let mut data = datagram.body.data;
        if offset + data.len() > MAX_DATAGRAM_LEN || (fragment.more && data.len() < 8) {
            counters.lose(Reason::Malformed, data.len());
            return None;
        }
        // As Linux does, ignore the odd bytes of a fragment that others are to follow.
        if fragment.more && !data.len().is_multiple_of(8) {
            counters.lose(Reason::Malformed, data.len() % 8);
            data = &data[..data.len() & !7];
        }
        let key = Key {
            src: datagram.src,
            dst: datagram.dst,
            id: fragment.id,
            protocol: (!datagram.ipv6).then_some(datagram.protocol),
        };
        let mut partial = self.take_or_start(&key, now, counters);
        if offset == 0 && partial.header.is_empty() {
            partial.header = datagram.header.into();
        }
        let clash = partial.add(offset, data, !fragment.more);
        counters.fragment_conflicts += u64::from(clash.conflict);
        if clash.beyond_end > 0 {
            counters.lose(Reason::Malformed, clash.beyond_end);
        }
        if partial.len == Some(partial.held) {
            self.by_age.remove(&partial.serial);
            counters.reassembled_datagrams += 1;
            return Some(partial.assemble(datagram.ipv6, arena));
        }
        self.memory += partial.memory();
        self.partials.insert(key, partial);
        while self.memory > self.max_memory || self.partials.len() > self.max_datagrams {
            self.drop_oldest(Reason::FragmentMemory, counters);
        }
        None
    }

    pub fn expire(&mut self, now: u64, counters: &mut Counters) {
        while let Some((_, key)) = self.by_age.first_key_value()
            && self.is_stale(&self.partials[key], now)
        {
            self.drop_oldest(Reason::FragmentTimeout, counters);
        }
    }

    pub fn finish(&mut self, counters: &mut Counters) {
        while !self.by_age.is_empty() {
            self.drop_oldest(Reason::FragmentTimeout, counters);
        }
    }

    /// The clock also jumps back, from one file to the next.
    fn is_stale(&self, partial: &Partial, now: u64) -> bool {
        now.abs_diff(partial.started) > self.timeout
    }

    /// Takes a datagram out of `partials` and `memory`, leaving it a place in `by_age`.
    fn take_or_start(&mut self, key: &Key, now: u64, counters: &mut Counters) -> Partial {
        self.expire(now, counters);
        if let Some(partial) = self.partials.remove(key) {
            self.memory -= partial.memory();
            if !self.is_stale(&partial, now) {
                return partial;
            }
            self.by_age.remove(&partial.serial);
            counters.lose(Reason::FragmentTimeout, partial.held);
        }
        self.next_serial += 1;
        self.by_age.insert(self.next_serial, *key);
        Partial {
            serial: self.next_serial,
            started: now,
            ..Partial::default()
        }
    }

    fn drop_oldest(&mut self, reason: Reason, counters: &mut Counters) {
        if let Some((_, key)) = self.by_age.pop_first()
            && let Some(partial) = self.partials.remove(&key)
        {
            self.memory -= partial.memory();
            counters.lose(reason, partial.held);
        }
    }
}
