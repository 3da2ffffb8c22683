//! The entries of 2 to 7 bytes that the sample could use.
//!
//! A *path* gives each of its bytes a cube within which the next state is the same, in every
//! column. It is therefore right whichever other entries stand before or after it in its table,
//! and for every state that defers its first byte to that table. It ends where a stride must.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::Next;
use super::cube::{Cube, any_bytes};
use super::sample::Sample;
use super::steps::Steps;
use crate::image::{Entry, MAX_STRIDE};

/// A path that the sample takes less often than this is chance.
const FEWEST_PLACES: usize = 2;

pub struct Path {
    pub table: u32,
    pub entry: Entry,
    pub next: Next,
    /// Its part of `Paths::places`.
    pub places: Range<u32>,
}

pub struct Paths {
    pub paths: Vec<Path>,
    /// The sample's places, ordered so that those where one path starts lie together.
    pub places: Vec<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Origin {
    Table(u32),
    States(Next),
}

struct Finder<'a> {
    steps: &'a Steps<'a>,
    bytes: &'a [u8],
    /// The stride that each place has without any path.
    strides: &'a [u8],
    stops_at_rest: bool,
    cubes: FxHashMap<(Origin, u8), Cube>,
    /// Places, in the low half, under what they are being sorted by.
    keyed: Vec<u64>,
    paths: Vec<Path>,
}

impl Paths {
    /// `tables` has, for each place, the table that decides its byte.
    pub fn find(
        steps: &Steps,
        sample: &Sample,
        tables: &[u32],
        strides: &[u8],
        stops_at_rest: bool,
    ) -> Self {
        let open = (0..tables.len()).filter(|&place| usize::from(strides[place]) < MAX_STRIDE);
        let mut keyed: Vec<u64> = open
            .map(|place| u64::from(tables[place]) << 32 | place as u64)
            .collect();
        keyed.sort_unstable();
        let (cubes, paths) = Default::default();
        let mut finder = Finder {
            steps,
            bytes: &sample.bytes,
            strides,
            stops_at_rest,
            cubes,
            keyed,
            paths,
        };
        for (table, places) in finder.runs(0..finder.keyed.len()) {
            finder.extend(table, any_bytes(0), Origin::Table(table), places);
        }
        Self {
            places: finder.keyed.iter().map(|&keyed| keyed as u32).collect(),
            paths: finder.paths,
        }
    }

    pub fn places_of(&self, path: usize) -> impl Iterator<Item = usize> {
        let Range { start, end } = self.paths[path].places;
        self.places[start as usize..end as usize]
            .iter()
            .map(|&place| place as usize)
    }
}

impl Finder<'_> {
    /// The runs of equal keys that are long enough.
    fn runs(&self, within: Range<usize>) -> Vec<(u32, Range<usize>)> {
        let mut end = within.start;
        let runs = self.keyed[within]
            .chunk_by(|a, b| a >> 32 == b >> 32)
            .filter_map(|run| {
                end += run.len();
                (run.len() >= FEWEST_PLACES).then(|| ((run[0] >> 32) as u32, end - run.len()..end))
            });
        runs.collect()
    }

    fn extend(&mut self, table: u32, entry: Entry, origin: Origin, places: Range<usize>) {
        let steps = self.steps;
        let step = |byte: u8| match origin {
            Origin::Table(table) => steps.first(table, byte),
            Origin::States(states) => steps.all(&states, byte),
        };
        let mut last = None;
        for keyed in &mut self.keyed[places.clone()] {
            let place = *keyed as u32;
            let byte = self.bytes[place as usize + usize::from(entry.stride)];
            let cube = match last {
                Some((same, cube)) if same == byte => cube,
                _ => *self.cubes.entry((origin, byte)).or_insert_with(|| {
                    let next = step(byte);
                    Cube::around(byte, |other| step(other) == next)
                }),
            };
            last = Some((byte, cube));
            *keyed =
                u64::from(u16::from_le_bytes([cube.value, cube.mask])) << 32 | u64::from(place);
        }
        self.keyed[places.clone()].sort_unstable();
        for (key, places) in self.runs(places) {
            let [value, mask, ..] = key.to_le_bytes();
            let (entry, next) = (Cube { value, mask }.after(entry), step(value));
            if self.strides[self.keyed[places.start] as u32 as usize] < entry.stride {
                self.paths.push(Path {
                    table,
                    entry,
                    next,
                    places: places.start as u32..places.end as u32,
                });
            }
            if usize::from(entry.stride) < MAX_STRIDE && !steps.stops_at(&next, self.stops_at_rest)
            {
                self.extend(table, entry, Origin::States(next), places);
            }
        }
    }
}
