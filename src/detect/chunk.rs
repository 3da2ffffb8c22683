//! The part of a TCP stream that stream signatures are looking at.
//!
//! As in Suricata, a stream is inspected in chunks, which `offset` and `depth` count from. A chunk
//! ends with a message of its protocol, or with the segment that brings it to `FULL` bytes. Unlike
//! there, it is inspected while it grows, and the end of a full chunk is kept in front of the next.

use super::Renaming;
use super::prefilter::LONGEST;

const FULL: usize = 2560;
/// No match of up to this many bytes is lost to the end of a full chunk.
const OVERLAP: usize = 1024;
/// After this many passes a chunk has to grow by an eighth for the next, so that tiny segments
/// cost no more than a constant for each byte.
const FREE_PASSES: u8 = 24;

/// A rule that was flagged in the chunk.
#[derive(Clone, Copy)]
pub struct Flag {
    pub rule: u32,
    /// The window's length when its pattern was last found.
    end: u32,
    /// The window's length when its bytes last failed the rule, or `FIRED`.
    pub tried: u32,
}

pub const FIRED: u32 = u32::MAX;

#[derive(Default)]
pub struct Chunk {
    /// The overlap, then the chunk.
    window: Vec<u8>,
    start: u16,
    /// How much of the window the patterns that may lie anywhere have seen.
    pub scanned: usize,
    /// How much of the chunk the patterns that count from its start have seen.
    pub scanned_from_start: usize,
    /// Sorted by rule.
    pub flags: Vec<Flag>,
    passes: u8,
    passed_length: u32,
    /// Whether it has grown since the rules that wait were last tried.
    pub is_unsettled: bool,
}

impl Chunk {
    pub fn window(&self) -> &[u8] {
        &self.window
    }

    pub fn bytes(&self) -> &[u8] {
        &self.window[self.start.into()..]
    }

    /// The window's parts, and the flags.
    pub fn split(&mut self) -> (&[u8], usize, &mut [Flag]) {
        (&self.window, self.start.into(), &mut self.flags)
    }

    /// The bytes in which a pattern may have been completed since the last call.
    pub fn take_unscanned(&mut self) -> &[u8] {
        match std::mem::replace(&mut self.scanned, self.window.len()) {
            seen if seen == self.window.len() => &[],
            seen => &self.window[seen.saturating_sub(LONGEST - 1)..],
        }
    }

    pub fn is_full(&self) -> bool {
        self.bytes().len() >= FULL
    }

    pub fn heap_bytes(&self) -> usize {
        self.window.capacity() + self.flags.capacity() * size_of::<Flag>()
    }

    pub fn append(&mut self, data: &[u8]) {
        let length = self.window.len();
        if length > 0 && self.window.capacity() < length + data.len() {
            // More such segments are likely, but no more than fill the chunk.
            let room = match data.len() > OVERLAP {
                true => OVERLAP + 2 * data.len().min(FULL),
                false => (2 * length).min(OVERLAP + FULL + data.len()),
            };
            (self.window).reserve_exact(room.saturating_sub(length).max(data.len()));
        }
        self.window.extend_from_slice(data);
        self.is_unsettled = true;
    }

    pub fn flag(&mut self, rule: u32) {
        let end = self.window.len() as u32;
        match self.flags.binary_search_by_key(&rule, |flag| flag.rule) {
            Ok(at) => self.flags[at].end = end,
            Err(at) => self.flags.insert(
                at,
                Flag {
                    rule,
                    end,
                    tried: 0,
                },
            ),
        }
    }

    /// A rule has been tried on a packet, which may spare trying it on the chunk.
    pub fn note_packet(&mut self, rule: u32, payload: &[u8], matched: bool) {
        if let Ok(at) = self.flags.binary_search_by_key(&rule, |flag| flag.rule) {
            let tried = &mut self.flags[at].tried;
            if matched {
                *tried = FIRED;
            } else if self.window == payload {
                *tried = (*tried).max(payload.len() as u32);
            }
        }
    }

    /// Whether a pass that could be put off may run now.
    pub fn affords_pass(&mut self) -> bool {
        let (length, before) = (self.bytes().len() as u32, self.passed_length);
        let affords = self.passes < FREE_PASSES || length > before + before / 8;
        if affords {
            (self.passes, self.passed_length) = (self.passes.saturating_add(1), length);
        }
        affords
    }

    /// Starts the next chunk behind an overlap, in which the flags of rules that `float` stay up.
    pub fn slide(&mut self, floats: impl Fn(u32) -> bool) {
        let dropped = self.window.len().saturating_sub(OVERLAP);
        self.window.drain(..dropped);
        self.flags.retain_mut(|flag| {
            (flag.end, flag.tried) = (flag.end.saturating_sub(dropped as u32), 0);
            flag.end > 0 && floats(flag.rule)
        });
        *self = Self {
            start: self.window.len() as u16,
            scanned: self.scanned.saturating_sub(dropped),
            window: std::mem::take(&mut self.window),
            flags: std::mem::take(&mut self.flags),
            ..Self::default()
        };
    }

    /// Has other rules scan it afresh. Those that have fired stay so.
    pub fn hand_over(&mut self, rules: &Renaming) {
        (self.scanned, self.scanned_from_start) = (0, 0);
        self.flags.retain_mut(|flag| {
            let new = rules.of(flag.rule).filter(|_| flag.tried == FIRED);
            new.inspect(|&new| flag.rule = new).is_some()
        });
        self.flags.sort_unstable_by_key(|flag| flag.rule);
    }

    /// Forgets what was found, for a flow that turns out to run the other way.
    pub fn unscan(&mut self) {
        (self.scanned, self.scanned_from_start) = (0, 0);
        self.flags.clear();
    }
}
