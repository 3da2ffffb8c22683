//! Finds which of an image's strings a whole buffer holds, without a walk.
//!
//! A large head's rows take megabytes, and each step of a walk misses the caches. Here each string
//! is filed under one rare gram of its own, and a place meets ever larger tables ever more rarely:
//! a sifter, a word of marks, and at last the strings filed under its gram.

mod filing;
mod probe;
#[cfg(test)]
mod tests;
mod text;
mod words;

use smallvec::SmallVec;

pub use text::Padding;

use crate::cpu_cache::prefetch_line;
use crate::engine::Backend;
use crate::engine::kernels::trigrams::{Room, Trigrams};
use crate::engine::kernels::{Bloom, GRAMS, Gfni, Kernel};
use crate::image::Image;
use filing::Filing;
use probe::{Probe, packed};
use text::{Entry, LONGEST, Text};
use words::Word;

/// With more strings in one slot, hostile bytes would cost more than a walk does.
const MOST_IN_SLOT: usize = 48;

pub struct Lexicon {
    /// Absent if all strings are tied.
    sifter: Option<Sifter>,
    /// For each of `GRAMS`.
    floating: [Shelf; 3],
    /// These are looked up in every buffer.
    tied: SmallVec<[Shelf; 10]>,
    /// One more follows the last shelf's.
    slots: Box<[Slot]>,
    entries: Box<[Entry]>,
    rules: usize,
}

/// What lists the places at which a floating gram may be.
enum Sifter {
    Bloom(Gfni, Bloom),
    Trigrams(Kernel, Trigrams),
}

/// The slots for one kind of gram. Most kinds have few, which then stay in the cache.
#[derive(Clone, Copy)]
struct Shelf {
    probe: Probe,
    /// A hash's slot is what this shift leaves, from the `first` on.
    shift: u8,
    first: u32,
}

#[derive(Clone, Copy)]
struct Slot {
    /// Two bits for each gram in it.
    marks: u32,
    /// Its entries go from here to the next slot's.
    first: u32,
}

/// A place whose gram has its marks.
#[derive(Clone, Copy)]
struct Lead {
    place: usize,
    slot: u32,
    hash: u32,
}

/// One thread's working memory.
#[derive(Default)]
pub struct Search {
    room: Box<Room>,
    haul: Haul,
}

/// What a buffer has yielded so far.
#[derive(Default)]
struct Haul {
    leads: Vec<Lead>,
    found: Vec<u32>,
}

impl Shelf {
    #[inline(always)]
    fn slot(self, hash: u32) -> usize {
        self.first as usize + (u64::from(hash) >> self.shift) as usize
    }
}

#[inline(always)]
fn marks_of(hash: u32) -> u32 {
    1 << (hash & 31) | 1 << (hash >> 5 & 31)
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

impl Sifter {
    fn new(grams: &[(usize, u64)], backend: Backend) -> Self {
        match Gfni::detect().filter(|_| matches!(backend, Backend::Auto | Backend::Avx512)) {
            Some(cpu) => Self::Bloom(cpu, Bloom::new(grams)),
            None => Self::Trigrams(
                Kernel::avx2().unwrap_or(Kernel::Scalar),
                Trigrams::new(grams),
            ),
        }
    }
}

impl Lexicon {
    /// For an image whose rules are all `Word`s, which the caller vouches for. `None` if the backend
    /// walks everything, or the image has to be walked all the same.
    pub fn of(image: &Image, backend: Backend) -> Option<Self> {
        match backend {
            Backend::Scalar | Backend::Model | Backend::Device => None,
            _ => Self::new(&words::read(image)?, backend),
        }
    }

    /// There is a word for each rule. `None` if one is too long, or too many are alike.
    fn new(words: &[Word], backend: Backend) -> Option<Self> {
        if words.iter().any(|word| word.bytes.len() > LONGEST) {
            return None;
        }
        let mut filing = Filing::new();
        let filed = file(words, &mut filing);
        let grams = filed.iter().filter(|it| it.0.place.is_none());
        let grams: Vec<_> = grams.map(|it| (it.0.length.into(), it.1)).collect();
        let mut count = 0;
        let mut shelve = |probe: Probe| {
            let size = (filed.iter().filter(|it| it.0 == probe).count()).next_power_of_two();
            count += size;
            Shelf {
                probe,
                shift: (u32::BITS - size.ilog2()) as u8,
                first: (count - size) as u32,
            }
        };
        let floating = GRAMS.map(Probe::anywhere).map(&mut shelve);
        let tied: SmallVec<_> = filing.probes.into_iter().map(shelve).collect();
        let place = |(probe, _, entry): (Probe, u64, Entry)| {
            let shelf = floating.iter().chain(&tied).find(|it| it.probe == probe)?;
            Some((shelf.slot(entry.hash), entry))
        };
        let mut placed: Vec<_> = filed.into_iter().map(place).collect::<Option<_>>()?;
        placed.sort_by_cached_key(|it| it.0);
        let (mut slots, mut first) = (Vec::with_capacity(count + 1), 0);
        for slot in 0..=count {
            let own = placed[first..].iter().take_while(|it| it.0 == slot);
            slots.push(Slot {
                marks: own.clone().fold(0, |all, it| all | marks_of(it.1.hash)),
                first: first as u32,
            });
            first += Some(own.count()).filter(|&own| own <= MOST_IN_SLOT)?;
        }
        Some(Self {
            sifter: (!grams.is_empty()).then(|| Sifter::new(&grams, backend)),
            floating,
            tied,
            slots: slots.into(),
            entries: placed.into_iter().map(|it| it.1).collect(),
            rules: words.len(),
        })
    }

    /// The rules whose strings are in `data` and its padding, in order.
    pub fn find<'a>(&self, data: &[u8], padding: Padding, search: &'a mut Search) -> &'a [u32] {
        let text = &Text::new(data, padding);
        let Search { room, haul } = search;
        haul.found.clear();
        for &shelf in &self.tied {
            let place = shelf.probe.place.map_or(0, usize::from);
            self.follow(shelf, shelf.probe.hash(text.eight(place)), place, haul);
        }
        let padded = (data, padding.byte);
        let take = |first, places: &mut [u16]| self.weed(text, first, places, haul);
        match &self.sifter {
            Some(Sifter::Bloom(cpu, bloom)) => cpu.sift(bloom, padded, text.end, take),
            Some(Sifter::Trigrams(cpu, trigrams)) => {
                cpu.sift_trigrams(trigrams, padded, text.end, room, take)
            }
            None => {}
        }
        if !haul.leads.is_empty() {
            self.compare(text, haul);
        }
        if haul.found.len() > 1 {
            haul.found.sort_unstable();
            haul.found.dedup();
        }
        &haul.found
    }

    #[inline(always)]
    fn is_marked(&self, shelf: Shelf, hash: u32) -> bool {
        marks_of(hash) & !self.slots[shelf.slot(hash)].marks == 0
    }

    /// Notes the place if its gram has its marks. The entries then have time to arrive.
    #[inline(always)]
    fn follow(&self, shelf: Shelf, hash: u32, place: usize, haul: &mut Haul) {
        if self.is_marked(shelf, hash) {
            let slot = shelf.slot(hash);
            let [first, end] = [slot, slot + 1].map(|slot| self.slots[slot].first as usize);
            for entry in [first, end - 1] {
                prefetch_line(self.entries.as_ptr().wrapping_add(entry).cast());
            }
            let slot = slot as u32;
            haul.leads.push(Lead { place, slot, hash });
        }
    }

    /// The places count from `first`.
    #[inline(never)]
    fn weed(&self, text: &Text, first: usize, places: &mut [u16], haul: &mut Haul) {
        /// With as many leads, the entries of the first have arrived.
        const ENOUGH_LEADS: usize = 32;
        let hash = |bytes: u64, kind: usize| Probe::anywhere(GRAMS[kind]).hash(bytes);
        // No branch depends on the marks here, so their cache misses overlap.
        let mut kept = 0;
        for index in 0..places.len() {
            let bytes = text.eight(first + usize::from(places[index]));
            let is_marked = |kind: usize| self.is_marked(self.floating[kind], hash(bytes, kind));
            places[kept] = places[index];
            kept += usize::from(is_marked(0) | is_marked(1) | is_marked(2));
        }
        for &place in &places[..kept] {
            let place = first + usize::from(place);
            let bytes = text.eight(place);
            for (kind, &shelf) in self.floating.iter().enumerate() {
                self.follow(shelf, hash(bytes, kind), place, haul);
            }
        }
        if haul.leads.len() >= ENOUGH_LEADS {
            self.compare(text, haul);
        }
    }

    /// Takes the leads, and adds the strings that are there.
    #[inline(never)]
    fn compare(&self, text: &Text, Haul { leads, found }: &mut Haul) {
        for Lead { place, slot, hash } in leads.drain(..) {
            let [first, end] = [slot, slot + 1].map(|it| self.slots[it as usize].first as usize);
            for entry in &self.entries[first..end] {
                if entry.hash == hash
                    && found.last() != Some(&entry.rule)
                    && entry.is_at(text, place)
                {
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
}
