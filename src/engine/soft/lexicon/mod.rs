//! Finds which of an image's strings a whole buffer holds, without a walk.
//!
//! A large head's rows take megabytes, and each step of a walk misses the caches. Here each string
//! is filed under one rare gram of its own, and a place meets ever larger tables ever more rarely:
//! the Bloom filters, a word of marks, and at last the strings filed under its gram.

mod filing;
mod probe;
#[cfg(test)]
mod tests;
mod words;

use std::ops::Range;

use crate::engine::Backend;
use crate::engine::kernels::{Bloom, GRAMS, Gfni};
use crate::image::Image;
use filing::Filing;
use probe::{Probe, packed};
use words::Word;

/// With more strings in one slot, hostile bytes would cost more than a walk does.
const MOST_IN_SLOT: usize = 48;
/// The most bytes of a string.
const LONGEST: usize = 40;

/// The bytes that are taken to follow every buffer: so many of one.
#[derive(Clone, Copy)]
pub struct Padding {
    pub byte: u8,
    pub length: usize,
}

pub struct Lexicon {
    cpu: Gfni,
    /// For each slot, two bits for each gram in it. Their number is a power of two.
    marks: Box<[u32]>,
    /// A hash's slot is what this shift leaves.
    shift: u32,
    /// The grams of tied strings, which are looked up in every buffer.
    probes: Box<[Probe]>,
    /// Absent if all strings are tied.
    bloom: Option<Bloom>,
    /// Each slot's first, so that most comparisons take one cache line; then all the others.
    entries: Box<[Entry]>,
    rules: usize,
}

/// A string, filed under one gram.
#[derive(Clone, Default)]
#[repr(align(64))]
struct Entry {
    /// Its bytes, the first lowest.
    parts: [u64; LONGEST / 8],
    hash: u32,
    rule: u32,
    /// In a slot's first: where the others are.
    others: Range<u32>,
    length: u8,
    /// How many of its bytes come before the gram.
    lead: u8,
    start: Option<u8>,
    is_caseless: bool,
}

impl Entry {
    /// Whether the string is in the text, with its gram at `place`.
    #[inline(always)]
    fn is_at(&self, text: &Text, place: usize) -> bool {
        let Some(start) = place.checked_sub(self.lead.into()) else {
            return false;
        };
        let length = usize::from(self.length);
        let fits = |(&part, at): (&u64, usize)| {
            let bytes = text.eight(start + at);
            let lower = bytes | (capitals(bytes) * u64::from(self.is_caseless)) >> 2;
            (lower ^ part) << (8 * (at + 8).saturating_sub(length)) == 0
        };
        start + length <= text.end
            && self.start.is_none_or(|tied| start == usize::from(tied))
            && self.parts.iter().zip((0..length).step_by(8)).all(fits)
    }
}

/// The high bit of each byte that is a capital letter.
#[inline(always)]
fn capitals(bytes: u64) -> u64 {
    let each = |byte: u8| u64::from_ne_bytes([byte; 8]);
    let reaches = |byte: u8| (bytes & each(0x7f)) + each(0x80 - byte);
    reaches(b'A') & !reaches(b'Z' + 1) & !bytes & each(0x80)
}

#[inline(always)]
fn marks_of(hash: u32) -> u32 {
    1 << (hash & 31) | 1 << (hash >> 5 & 31)
}

/// A buffer, with its padding going on for ever.
struct Text<'a> {
    data: &'a [u8],
    /// Its last 8 bytes, and 8 of padding.
    seam: u128,
    /// Where the padding really ends.
    end: usize,
}

impl<'a> Text<'a> {
    #[inline(always)]
    fn new(data: &'a [u8], padding: Padding) -> Self {
        let last = match data.last_chunk() {
            Some(&last) => u64::from_le_bytes(last),
            None => (data.iter()).fold(0, |all, &byte| all >> 8 | u64::from(byte) << 56),
        };
        Self {
            data,
            seam: u128::from(u64::from_ne_bytes([padding.byte; 8])) << 64 | u128::from(last),
            end: data.len() + padding.length,
        }
    }

    #[inline(always)]
    fn eight(&self, place: usize) -> u64 {
        match self.data.get(place..).and_then(<[u8]>::first_chunk) {
            Some(&bytes) => u64::from_le_bytes(bytes),
            None => (self.seam >> (8 * (place + 8 - self.data.len()).min(8))) as u64,
        }
    }
}

/// Each string under its gram, once for each start if it is tied.
fn file(words: &[Word], filing: &mut Filing) -> Vec<(Probe, u64, Entry)> {
    let mut filed = Vec::new();
    for (word, rule) in words.iter().zip(0..) {
        let part = |at: usize| packed(word.bytes.iter().copied().skip(8 * at).take(8));
        let tied = word.starts.clone().into_iter().flatten().map(Some);
        for start in tied.chain(word.starts.is_none().then_some(None)) {
            let (probe, lead) = filing.choose(&word.bytes, start);
            let gram = packed(word.bytes[lead..][..probe.length.into()].iter().copied());
            let entry = |probe: Probe, gram: u64| Entry {
                parts: std::array::from_fn(part),
                hash: probe.hash(gram),
                rule,
                others: 0..0,
                length: word.bytes.len() as u8,
                lead: lead as u8,
                start: start.map(|start| start as u8),
                is_caseless: word.is_caseless,
            };
            let mut add = |probe, gram| filed.push((probe, gram, entry(probe, gram)));
            if probe == Probe::anywhere(1) {
                // No filter is for one byte, so any second goes with it.
                let seconds = (0..256).filter(|second| second & 0x20 != 0);
                seconds.for_each(|second| add(Probe::anywhere(2), gram | second << 8));
            } else {
                add(probe, gram);
            }
        }
    }
    filed
}

impl Lexicon {
    /// For an image whose rules are all `Word`s, which the caller vouches for. `None` if the backend
    /// has no kernel for it, or the image has to be walked all the same.
    pub fn of(image: &Image, backend: Backend) -> Option<Self> {
        let cpu = Gfni::detect().filter(|_| matches!(backend, Backend::Auto | Backend::Avx512))?;
        Self::new(&words::read(image)?, cpu)
    }

    /// There is a word for each rule. `None` if one is too long, or too many are alike.
    fn new(words: &[Word], cpu: Gfni) -> Option<Self> {
        if words.iter().any(|word| word.bytes.len() > LONGEST) {
            return None;
        }
        let mut filing = Filing::new();
        let mut filed = file(words, &mut filing);
        let floating = filed.iter().filter(|it| it.0.place.is_none());
        let floating: Vec<_> = floating.map(|it| (it.0.length.into(), it.1)).collect();
        let slots = filed.len().max(16).next_power_of_two();
        let shift = u32::BITS - slots.ilog2();
        let slot = |entry: &Entry| (entry.hash >> shift) as usize;
        filed.sort_by_cached_key(|it| slot(&it.2));
        let (mut marks, mut entries) = (vec![0; slots], vec![Entry::default(); slots]);
        for own in filed.chunk_by(|a, b| slot(&a.2) == slot(&b.2)) {
            if own.len() > MOST_IN_SLOT {
                return None;
            }
            let (first, others) = (&own[0].2, entries.len() as u32);
            entries.extend(own[1..].iter().map(|it| it.2.clone()));
            entries[slot(first)] = Entry {
                others: others..entries.len() as u32,
                ..*first
            };
            marks[slot(first)] = own.iter().fold(0, |all, it| all | marks_of(it.2.hash));
        }
        Some(Self {
            cpu,
            marks: marks.into(),
            shift,
            probes: filing.probes.into(),
            bloom: (!floating.is_empty()).then(|| Bloom::new(&floating)),
            entries: entries.into(),
            rules: words.len(),
        })
    }

    /// Sets `found` to the rules whose strings are in `data` and its padding, in order.
    pub fn find(&self, data: &[u8], padding: Padding, found: &mut Vec<u32>) {
        let text = &Text::new(data, padding);
        found.clear();
        for probe in &self.probes {
            let place = probe.place.map_or(0, usize::from);
            let hash = probe.hash(text.eight(place));
            if self.is_marked(hash) {
                self.compare(text, place, hash, found);
            }
        }
        if let Some(bloom) = &self.bloom {
            self.cpu.sift(
                bloom,
                (data, padding.byte),
                text.end,
                #[inline(always)]
                |first, places| self.weed_and_compare(text, first, places, found),
            );
        }
        if found.len() > 1 {
            found.sort_unstable();
            found.dedup();
        }
    }

    #[inline(always)]
    fn slot(&self, hash: u32) -> usize {
        (hash >> self.shift) as usize
    }

    #[inline(always)]
    fn is_marked(&self, hash: u32) -> bool {
        marks_of(hash) & !self.marks[self.slot(hash)] == 0
    }

    /// The places count from `first`.
    #[inline(never)]
    fn weed_and_compare(
        &self,
        text: &Text,
        first: usize,
        places: &mut [u16],
        found: &mut Vec<u32>,
    ) {
        let hash = |bytes: u64, kind: usize| Probe::anywhere(GRAMS[kind]).hash(bytes);
        // No branch depends on the marks here, so their cache misses overlap.
        let mut kept = 0;
        for index in 0..places.len() {
            let bytes = text.eight(first + usize::from(places[index]));
            let is_marked = |kind| self.is_marked(hash(bytes, kind));
            places[kept] = places[index];
            kept += usize::from(is_marked(0) | is_marked(1) | is_marked(2));
        }
        for &place in &places[..kept] {
            let place = first + usize::from(place);
            let bytes = text.eight(place);
            for hash in [hash(bytes, 0), hash(bytes, 1), hash(bytes, 2)] {
                if self.is_marked(hash) {
                    self.compare(text, place, hash, found);
                }
            }
        }
    }

    /// Adds the strings that have the gram at `place`, and are there.
    #[inline(never)]
    fn compare(&self, text: &Text, place: usize, hash: u32, found: &mut Vec<u32>) {
        let first = &self.entries[self.slot(hash)];
        let others = &self.entries[first.others.start as usize..first.others.end as usize];
        for entry in std::iter::once(first).chain(others) {
            if entry.hash == hash && found.last() != Some(&entry.rule) && entry.is_at(text, place) {
                // A flood of matches must not grow the list without bound.
                if found.len() > 2 * self.rules + 64 {
                    found.sort_unstable();
                    found.dedup();
                }
                found.push(entry.rule);
            }
        }
    }
}
