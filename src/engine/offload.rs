//! The `device` backend: takes heads and tails through their bytes on a hardware TCAM.
//!
//! It is `model` with the lookups moved out. A walk's outcome is used whole or not at all, and
//! nothing acts on it before then, so software can redo any walk that the device did not finish.

use std::sync::Arc;

use super::errands::{Errand, Script, Telling};
use super::model::Strides;
use super::soft::Walker;
use super::trip::{Leg, Prepared, Trip, final_state, is_done};
use super::{Engine, Event, Stream, Tally};
use crate::device::{Arrival, Batch, Counts, Device, Tables, Walk};
use crate::image::{Head, NO_ACTIONS, Places};

/// Each waking of a tail, push on a queue and change of its status can cost a round trip. Tails pay
/// for those from a credit, in bytes, that traffic refills; the host walks what it does not cover.
const TRIP_PRICE: usize = 64;
const CREDIT_FOR_A_PIECE: usize = 2 * TRIP_PRICE;
const MOST_CREDIT: usize = 8192 * TRIP_PRICE;

/// Bounds how often the host acts on one payload. Its further walks go one at a time.
const MOST_REHEARSALS: u32 = 32;

/// An engine's share of a device.
pub struct Offload {
    tables: Arc<Tables>,
    image: usize,
    /// For each head, what walks it when the device does not: `model` would be far slower.
    pub stand_ins: Vec<Walker>,
    /// For each tail, whether it stores keys or wakes others.
    leads_on: Vec<bool>,
}

/// What a payload of a preview will continue, as far as the caller can tell. A wrong guess costs
/// lookups, and changes no result.
pub enum Sequel {
    /// A stream, of which this is a copy.
    Of(Stream),
    /// It starts a stream, or is a whole one.
    OfNothing,
    /// It follows an earlier payload, which no other follows.
    OfPayload(usize),
    Unknown,
}

/// One scanner's way to the device.
pub struct Port {
    offload: Arc<Offload>,
    /// For each payload of the preview.
    previewed: Vec<Prepared>,
    piece: PieceInHand,
    credit: usize,
    counts: Counts,
    has_sent: bool,
}

#[derive(Default)]
struct PieceInHand {
    /// Its length, for each counter that has yet to count it.
    uncounted: u64,
    uncounted_fallback: u64,
    has_failed: bool,
    script: Script,
    telling: Telling,
    /// Only in a rehearsal: the walks that it has lacked.
    wanted: Option<Vec<Errand>>,
}

/// Loads the engines' images into a free table bank, which stays taken while any of them lives.
/// Scanners that are made from then on use the device.
pub fn offload(device: &Arc<Device>, engines: &[&Engine]) -> anyhow::Result<Arc<Tables>> {
    let images: Vec<_> = engines.iter().map(|engine| &engine.image).collect();
    let tables = Tables::load(device, &images)?;
    for (image, engine) in engines.iter().enumerate() {
        let stand_in = |head: &Head| Walker::new(&head.bank, head.is_anchored());
        let mut leads_on = vec![false; engine.image.tails.len()];
        let feeders = engine.image.keys.iter().filter_map(|key| key.feeder);
        let wakers = engine.image.tails.iter().filter_map(|tail| tail.waker);
        (feeders.chain(wakers)).for_each(|tail| leads_on[tail as usize] = true);
        let offload = Offload {
            tables: tables.clone(),
            image,
            stand_ins: engine.image.heads.iter().map(stand_in).collect(),
            leads_on,
        };
        engine.offload.get_or_init(|| Arc::new(offload));
    }
    Ok(tables)
}

impl Sequel {
    pub fn of(stream: &Stream) -> Self {
        match stream.offset {
            0 => Self::OfNothing,
            _ => Self::Of(stream.clone()),
        }
    }
}

impl Offload {
    fn places(&self) -> &Places {
        self.tables.places(self.image)
    }

    fn longest_piece(&self) -> usize {
        self.tables.device().geometry().longest_piece()
    }

    fn trip<'a>(&'a self, engine: &'a Engine) -> Trip<'a> {
        Trip::new(engine, &self.tables, self.places())
    }
}

fn events_of(engine: &Engine, head: usize, walk: &Walk) -> impl Iterator<Item = Event> {
    let states = &engine.image.heads[head].bank.states;
    let events = walk
        .iter()
        .map(|&Arrival { end, state }| Event::at(end, states[state as usize].on_arrival));
    events.filter(|event| event.actions != NO_ACTIONS)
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
        self.previewed.clear();
        self.previewed
            .resize_with(payloads.len(), Prepared::default);
        let mut trip = self.offload.trip(engine);
        for (index, (payload, sequel)) in payloads.iter().zip(sequels).enumerate() {
            while !trip.add_payload(index, payload, sequel, &self.previewed) {
                std::mem::replace(&mut trip, self.offload.trip(engine)).make(&mut self.previewed);
            }
        }
        trip.make(&mut self.previewed);
        self.has_sent = true;
    }

    /// Makes walks for the preview's payloads, as many as fit one round trip. False if it made none.
    pub fn run_errands(
        &mut self,
        engine: &Engine,
        payloads: &[&[u8]],
        errands: &[(usize, Errand)],
    ) -> bool {
        if errands.is_empty() || self.credit < TRIP_PRICE {
            return false;
        }
        self.credit -= TRIP_PRICE;
        let mut trip = self.offload.trip(engine);
        for &(index, errand) in errands {
            trip.add_errand(index, errand, payloads[index]);
        }
        trip.make(&mut self.previewed);
        true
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
        let previewed = index.and_then(|index| self.previewed.get_mut(index));
        let Prepared { mut legs, script } = previewed.map(std::mem::take).unwrap_or_default();
        self.piece = PieceInHand {
            script,
            uncounted: data.len() as u64,
            uncounted_fallback: data.len() as u64,
            ..PieceInHand::default()
        };
        let longest = self.offload.longest_piece();
        for (part, offset) in data.chunks(longest).zip((0..).step_by(longest)) {
            let first = events.len();
            let legs = self.complete(engine, states, part, std::mem::take(&mut legs));
            for (head, state) in states.iter_mut().enumerate() {
                if is_done(engine, head, *state) {
                    continue;
                }
                let leg = legs.iter().find(|leg| leg.head == head);
                let Some((_, walk)) = leg.and_then(|leg| leg.outcome.as_ref()) else {
                    self.count_fallback();
                    *state = engine.walk_head(head, *state, part, events, strides);
                    continue;
                };
                self.count_walk();
                events.extend(events_of(engine, head, walk));
                *state = final_state(walk).unwrap_or(*state);
            }
            for it in &mut events[first..] {
                (it.first, it.last) = (it.first + offset, it.last + offset);
            }
        }
    }

    /// Drops the legs that began in the wrong state, and has the device walk those that are missing.
    fn complete(
        &mut self,
        engine: &Engine,
        states: &[u32],
        data: &[u8],
        mut legs: Vec<Leg>,
    ) -> Vec<Leg> {
        legs.retain(|leg| match &leg.outcome {
            Some((from, _)) => states.get(leg.head) == Some(from),
            None => true,
        });
        let is_missing = |&(head, _): &(usize, u32)| legs.iter().all(|leg| leg.head != head);
        let all = states.iter().copied().enumerate();
        let missing: Vec<_> = all.filter(is_missing).collect();
        for states in missing.chunks(Batch::MAX_JOBS) {
            let (mut trip, mut walked) = (self.offload.trip(engine), [Prepared::default()]);
            trip.add_heads(0, data, states.iter().copied());
            self.has_sent |= !trip.is_empty();
            trip.make(&mut walked);
            legs.append(&mut walked[0].legs);
        }
        legs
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
        let errand = Errand {
            tail,
            state,
            status,
            place: data.as_ptr().addr(),
            length: data.len().min(self.offload.longest_piece()),
        };
        if !self.piece.telling.answers(errand) {
            self.piece.telling = Telling::of(self.walk_tail(errand, data).unwrap_or_default());
        }
        let step = self.piece.telling.tell(errand);
        match step {
            Some(_) => self.count_walk(),
            None => self.count_fallback(),
        }
        step
    }

    fn walk_tail(&mut self, errand: Errand, data: &[u8]) -> Option<Walk> {
        let (offload, piece) = (&self.offload, &mut self.piece);
        let start = errand.start(offload.places());
        let start = start.filter(|_| !piece.has_failed)?;
        let walk = match (piece.script.walks.get(&errand), &mut piece.wanted) {
            (Some(walk), _) => walk.clone(),
            (None, Some(wanted)) => {
                // What other tails need after this may depend on its keys and wakes.
                piece.has_failed = offload.leads_on[errand.tail as usize];
                wanted.push(errand);
                return None;
            }
            (None, None) => {
                self.credit = self.credit.checked_sub(TRIP_PRICE)?;
                self.has_sent = true;
                let mut batch = Batch::new(offload.tables.device().geometry());
                batch.add(errand.bytes(data), [start]);
                offload.tables.run(&batch).pop()?.pop()
            }
        };
        piece.has_failed = walk.is_none();
        walk
    }

    /// Whether the device has tails, and all the heads that wake them.
    pub fn can_rehearse(&self) -> bool {
        let Places { heads, tails, .. } = self.offload.places();
        heads.iter().all(Option::is_some) && tails.iter().any(Option::is_some)
    }

    /// Begins a trial of payload `index` of the preview, and adds its heads' events. `None` unless
    /// the device has walked them through it, and it may be tried once more.
    pub fn begin_rehearsal(
        &mut self,
        engine: &Engine,
        index: usize,
        events: &mut Vec<Event>,
    ) -> Option<()> {
        let Prepared { legs, script } = self.previewed.get_mut(index)?;
        if legs.is_empty() || script.rehearsals == MOST_REHEARSALS {
            return None;
        }
        for leg in legs {
            events.extend(events_of(engine, leg.head, &leg.outcome.as_ref()?.1));
        }
        script.rehearsals += 1;
        self.piece = PieceInHand {
            script: std::mem::take(script),
            wanted: Some(Vec::new()),
            ..PieceInHand::default()
        };
        Some(())
    }

    pub fn has_stalled(&self) -> bool {
        self.piece.wanted.as_ref().is_some_and(|it| !it.is_empty())
    }

    /// Returns the walks that it lacked.
    pub fn end_rehearsal(&mut self, index: usize) -> Vec<Errand> {
        let PieceInHand { script, wanted, .. } = std::mem::take(&mut self.piece);
        self.previewed[index].script = script;
        wanted.unwrap_or_default()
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
