//! The `device` backend: takes heads and tails through their bytes on a hardware TCAM.
//!
//! It is `model` with the lookups moved out. A walk's outcome is used whole or not at all, and
//! nothing acts on it before then, so software can redo any walk that the device did not finish.

use std::sync::Arc;

use super::model::Strides;
use super::soft::Walker;
use super::{Engine, Event, Stream, Tally};
use crate::device::{Arrival, Batch, Counts, Device, Start, Tables, Walk};
use crate::image::{Head, NO_ACTIONS, Placed, Places};

/// Each waking of a tail, push on a queue and change of its status can cost a round trip. Tails pay
/// for those from a credit, in bytes, that traffic refills; the host walks what it does not cover.
const TRIP_PRICE: usize = 64;
const CREDIT_FOR_A_PIECE: usize = 2 * TRIP_PRICE;
const MOST_CREDIT: usize = 8192 * TRIP_PRICE;

/// An engine's share of a device.
pub struct Offload {
    tables: Arc<Tables>,
    image: usize,
    /// For each head, what walks it when the device does not: `model` would be far slower.
    pub stand_ins: Vec<Walker>,
}

/// What a payload of a preview will continue, as far as the caller can tell. A wrong guess costs
/// lookups, and changes no result.
pub enum Sequel {
    /// A stream whose heads are in these states.
    Of(Vec<u32>),
    /// It starts a stream, or is a whole one.
    OfNothing,
    /// It follows an earlier payload, which no other follows.
    OfPayload(usize),
    Unknown,
}

/// One scanner's way to the device.
pub struct Port {
    offload: Arc<Offload>,
    /// For each payload of the preview, by head.
    previewed: Vec<Vec<Leg>>,
    piece: PieceInHand,
    credit: usize,
    counts: Counts,
    has_sent: bool,
}

/// A head's walk through a payload.
struct Leg {
    head: usize,
    /// The state that it began in, and the walk. `None` if a fault left it unfinished.
    outcome: Option<(u32, Walk)>,
}

#[derive(Default)]
struct PieceInHand {
    /// Its length, for each counter that has yet to count it.
    uncounted: u64,
    uncounted_fallback: u64,
    has_failed: bool,
    /// What the tail that is running has yet to be told of its walk, last first.
    untold: Walk,
    told: u32,
    /// The tail, state and place for which that holds.
    expected: (u32, u32, usize),
}

/// The payloads of a preview that go in one round trip.
struct Trip<'a> {
    batch: Batch<'a>,
    /// For each chain, its payloads.
    chains: Vec<Vec<usize>>,
    /// For each job: its chain, head and state.
    jobs: Vec<(usize, usize, u32)>,
}

/// Loads the engines' images into a free table bank, which stays taken while any of them lives.
/// Scanners that are made from then on use the device.
pub fn offload(device: &Arc<Device>, engines: &[&Engine]) -> anyhow::Result<Arc<Tables>> {
    let images: Vec<_> = engines.iter().map(|engine| &engine.image).collect();
    let tables = Tables::load(device, &images)?;
    for (image, engine) in engines.iter().enumerate() {
        let stand_in = |head: &Head| Walker::new(&head.bank, head.is_anchored());
        let offload = Offload {
            tables: tables.clone(),
            image,
            stand_ins: engine.image.heads.iter().map(stand_in).collect(),
        };
        engine.offload.get_or_init(|| Arc::new(offload));
    }
    Ok(tables)
}

impl Sequel {
    pub fn of(stream: &Stream) -> Self {
        match stream.offset {
            0 => Self::OfNothing,
            _ => Self::Of(stream.heads.to_vec()),
        }
    }
}

impl Offload {
    fn places(&self) -> &Places {
        self.tables.places(self.image)
    }

    fn batch<'a>(&self) -> Batch<'a> {
        Batch::new(self.tables.device().geometry())
    }

    fn longest_piece(&self) -> usize {
        self.tables.device().geometry().longest_piece()
    }

    fn trip<'a>(&self) -> Trip<'a> {
        Trip {
            batch: self.batch(),
            chains: Vec::new(),
            jobs: Vec::new(),
        }
    }

    /// Those of the heads, each with its state, that are on the device and have work to do.
    fn starts(
        &self,
        engine: &Engine,
        states: impl Iterator<Item = (usize, u32)>,
    ) -> Vec<(usize, Start<'_>)> {
        let start = |(head, state): (usize, u32)| {
            let bank = self.places().heads[head].as_ref()?;
            (!is_done(engine, head, state)).then_some((head, start(bank, state, 0)))
        };
        states.filter_map(start).collect()
    }
}

fn start(bank: &Placed, state: u32, status: u8) -> Start<'_> {
    Start {
        bank,
        state,
        status,
    }
}

fn is_done(engine: &Engine, head: usize, state: u32) -> bool {
    let head = &engine.image.heads[head];
    head.is_anchored() && state == head.bank.rest
}

fn final_state(walk: &Walk) -> Option<u32> {
    walk.last().map(|arrival| arrival.state)
}

impl<'a> Trip<'a> {
    fn add(&mut self, index: usize, payload: &'a [u8], starts: &[(usize, Start<'a>)]) {
        let chain = self.batch.add(payload, starts.iter().map(|it| it.1));
        self.chains.push(vec![index]);
        let jobs = starts.iter().map(|(head, it)| (chain, *head, it.state));
        self.jobs.extend(jobs);
    }

    /// Adds to each payload's `legs`.
    fn make(self, tables: &Tables, engine: &Engine, legs: &mut [Vec<Leg>]) {
        if self.batch.is_empty() {
            return;
        }
        for ((chain, head, mut state), walks) in self.jobs.into_iter().zip(tables.run(&self.batch))
        {
            let mut walks = walks.into_iter();
            for &index in &self.chains[chain] {
                if is_done(engine, head, state) {
                    break;
                }
                let outcome = walks.next().map(|walk| {
                    let next = final_state(&walk).unwrap_or(state);
                    (std::mem::replace(&mut state, next), walk)
                });
                legs[index].push(Leg { head, outcome });
            }
        }
    }
}

impl Port {
    pub fn new(engine: &Engine) -> Option<Box<Self>> {
        Some(Box::new(Self {
            offload: engine.offload.get()?.clone(),
            previewed: Vec::new(),
            piece: PieceInHand::default(),
            credit: MOST_CREDIT,
            counts: Counts::default(),
            has_sent: true,
        }))
    }

    /// Walks the heads through many payloads, in as few round trips as they fit.
    pub fn preview(&mut self, engine: &Engine, payloads: &[&[u8]], sequels: &[Sequel]) {
        let (offload, legs) = (&self.offload, &mut self.previewed);
        legs.clear();
        legs.resize_with(payloads.len(), Vec::new);
        let heads = offload.places().heads.iter().flatten().count();
        let mut trip = offload.trip();
        for (index, (&payload, sequel)) in payloads.iter().zip(sequels).enumerate() {
            if payload.is_empty() || !offload.batch().has_room(payload, heads) {
                continue;
            }
            if !trip.batch.has_room(payload, heads) {
                std::mem::replace(&mut trip, offload.trip()).make(&offload.tables, engine, legs);
            }
            let of_all =
                |states: &[u32]| offload.starts(engine, states.iter().copied().enumerate());
            let starts = match sequel {
                Sequel::Unknown => continue,
                Sequel::Of(states) => of_all(states),
                Sequel::OfNothing => of_all(&engine.starts),
                &Sequel::OfPayload(earlier) => {
                    let ends_in_it = |chain: &Vec<usize>| chain.last() == Some(&earlier);
                    if let Some(chain) = trip.chains.iter().position(ends_in_it) {
                        trip.batch.extend(chain, payload);
                        trip.chains[chain].push(index);
                        continue;
                    }
                    let end = |leg: &Leg| Some((leg.head, final_state(&leg.outcome.as_ref()?.1)?));
                    offload.starts(engine, legs[earlier].iter().filter_map(end))
                }
            };
            if !starts.is_empty() {
                trip.add(index, payload, &starts);
            }
        }
        trip.make(&offload.tables, engine, legs);
        self.has_sent = true;
    }

    /// Begins a piece, which is payload `index` of the preview if there is one, and takes the
    /// heads through it.
    pub fn walk_heads(
        &mut self,
        engine: &Engine,
        index: Option<usize>,
        states: &mut [u32],
        data: &[u8],
        events: &mut Vec<Event>,
        strides: &mut Strides,
    ) {
        self.credit = MOST_CREDIT.min(self.credit + CREDIT_FOR_A_PIECE + data.len());
        self.piece = PieceInHand {
            uncounted: data.len() as u64,
            uncounted_fallback: data.len() as u64,
            ..PieceInHand::default()
        };
        let previewed = index.and_then(|index| self.previewed.get_mut(index));
        let mut legs = previewed.map(std::mem::take).unwrap_or_default();
        let longest = self.offload.longest_piece();
        for (part, offset) in data.chunks(longest).zip((0..).step_by(longest)) {
            let (first, mut legs) = (events.len(), [std::mem::take(&mut legs)]);
            self.complete(engine, states, part, &mut legs);
            for (head, state) in states.iter_mut().enumerate() {
                if is_done(engine, head, *state) {
                    continue;
                }
                let leg = legs[0].iter().find(|leg| leg.head == head);
                let Some((_, walk)) = leg.and_then(|leg| leg.outcome.as_ref()) else {
                    self.count_fallback();
                    *state = engine.walk_head(head, *state, part, events, strides);
                    continue;
                };
                self.count_walk();
                for &Arrival { end, state: next } in walk {
                    let actions = engine.image.heads[head].bank.states[next as usize].on_arrival;
                    events.extend((actions != NO_ACTIONS).then_some(Event { end, actions }));
                    *state = next;
                }
            }
            events[first..].iter_mut().for_each(|it| it.end += offset);
        }
    }

    /// Drops the legs that began in the wrong state, and has the device walk those that are missing.
    fn complete(&mut self, engine: &Engine, states: &[u32], data: &[u8], legs: &mut [Vec<Leg>; 1]) {
        legs[0].retain(|leg| match &leg.outcome {
            Some((from, _)) => states.get(leg.head) == Some(from),
            None => true,
        });
        let is_missing = |&(head, _): &(usize, u32)| legs[0].iter().all(|leg| leg.head != head);
        let missing = states.iter().copied().enumerate().filter(is_missing);
        for starts in self.offload.starts(engine, missing).chunks(Batch::MAX_JOBS) {
            let mut trip = self.offload.trip();
            trip.add(0, data, starts);
            trip.make(&self.offload.tables, engine, legs);
            self.has_sent = true;
        }
    }

    /// As `Table::advance`, for a tail. `None` if the host has to make the lookup.
    ///
    /// The device walks on past states that only report or store, and the calls that follow are
    /// answered from that walk.
    #[inline(never)]
    pub fn advance(
        &mut self,
        tail: u32,
        state: u32,
        status: u8,
        data: &[u8],
    ) -> Option<(u32, usize)> {
        let (piece, place) = (&self.piece, data.as_ptr().addr());
        let is_in_reach = |next: &Arrival| (next.end - piece.told) as usize <= data.len();
        if piece.expected != (tail, state, place) || !piece.untold.last().is_some_and(is_in_reach) {
            let walk = self.walk_tail(tail, state, status, data);
            (self.piece.untold, self.piece.told) = (walk.unwrap_or_default(), 0);
            self.piece.untold.reverse();
        }
        let Some(Arrival { end, state }) = self.piece.untold.pop() else {
            self.count_fallback();
            return None;
        };
        self.count_walk();
        let taken = (end - std::mem::replace(&mut self.piece.told, end)) as usize;
        self.piece.expected = (tail, state, place + taken);
        Some((state, taken))
    }

    fn walk_tail(&mut self, tail: u32, state: u32, status: u8, data: &[u8]) -> Option<Walk> {
        let (offload, piece) = (&self.offload, &mut self.piece);
        let bank = offload.places().tails[tail as usize].as_ref();
        let bank = bank.filter(|_| !piece.has_failed)?;
        self.credit = self.credit.checked_sub(TRIP_PRICE)?;
        let mut batch = offload.batch();
        let part = &data[..data.len().min(offload.longest_piece())];
        batch.add(part, [start(bank, state, status)]);
        let walk = offload.tables.run(&batch).pop()?.pop();
        (piece.has_failed, self.has_sent) = (walk.is_none(), true);
        walk
    }

    /// The device's own counts go to whichever of its scanners asks first.
    pub fn take_counts(&mut self, tally: &mut Tally) {
        tally.device += std::mem::take(&mut self.counts);
        if std::mem::take(&mut self.has_sent) {
            let (counts, strides) = self.offload.tables.device().take_counts();
            tally.device += counts;
            for (total, lookups) in tally.strides.iter_mut().zip(strides) {
                *total += lookups;
            }
        }
    }

    fn count_walk(&mut self) {
        self.counts.bytes += std::mem::take(&mut self.piece.uncounted);
    }

    fn count_fallback(&mut self) {
        self.counts.fallback_bytes += std::mem::take(&mut self.piece.uncounted_fallback);
    }
}
