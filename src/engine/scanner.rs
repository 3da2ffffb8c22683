//! Takes streams through the heads, and hands what they meet to the actor.

use std::sync::Arc;

use smallvec::SmallVec;

use super::actions::Actor;
use super::event::interleave;
use super::offload::{Port, Sequel};
use super::rehearsal::rehearse;
use super::sampler::Sampler;
use super::soft::{Anchored, Preview, Trace};
use super::stream::{Memory, Stream, Summary};
use super::{After, Engine, Event, Match, Piece, Tally};
use crate::image::NO_ACTIONS;

/// Longer input is cut up, which bounds the working memory.
const LONGEST_PIECE: usize = 1 << 17;

/// Streams take and give up their memory all the time, so a few emptied ones are kept.
const MOST_SPARES: usize = 64;

/// One thread's working memory. Every call appends its matches, by end and then by rule.
pub struct Scanner {
    engine: Arc<Engine>,
    /// One for each floating head: the caller's preview, and ours for input that it did not preview.
    previews: [Vec<Preview>; 2],
    events: Vec<Event>,
    /// For anchored heads.
    trace: Trace<u16>,
    actor: Actor,
    #[expect(clippy::vec_box, reason = "streams take the boxes")]
    spares: Vec<Box<Memory>>,
    sampler: Sampler,
    tally: Tally,
}

impl Scanner {
    pub fn new(engine: Arc<Engine>) -> Self {
        let floating = engine.soft.as_ref().map_or(0, |soft| soft.floating.len());
        let mut actor = Actor::new(&engine);
        actor.tails.runner.port = Port::new(&engine);
        Self {
            previews: [(); 2].map(|()| (0..floating).map(|_| Preview::default()).collect()),
            events: Vec::new(),
            trace: Trace::default(),
            actor,
            spares: Vec::new(),
            sampler: Sampler::default(),
            tally: Tally::default(),
            engine,
        }
    }

    /// Does the part of the scan that needs no stream state, for payloads of many flows in
    /// lock-step. Replaces the previous preview; other calls in between leave it intact.
    pub fn preview(&mut self, payloads: &[&[u8]]) {
        self.look_ahead(0, payloads);
        self.preview_on_device(payloads, &[]);
    }

    /// Stands in for `preview` on `device`, which has to know where each payload's walk begins.
    pub fn preview_on_device(&mut self, payloads: &[&[u8]], sequels: &[Sequel]) {
        rehearse(&self.engine, &mut self.actor, payloads, sequels);
    }

    pub fn has_device(&self) -> bool {
        self.actor.tails.runner.port.is_some()
    }

    /// As `feed`, where `data` is the whole of payload `index` of the current preview.
    #[inline]
    pub fn feed_previewed(
        &mut self,
        stream: &mut Stream,
        index: usize,
        data: &[u8],
        found: &mut Vec<Match>,
    ) {
        if data.is_empty() {
            return;
        }
        if self.is_uneventful(stream, index) && self.sampler.passes_over(data) {
            stream.offset += data.len() as u64;
        } else {
            self.scan(stream, (0, index), data, After::More, found);
        }
    }

    /// Whether a previewed payload can change nothing but the stream's offset, as most cannot.
    #[inline(always)]
    fn is_uneventful(&self, stream: &Stream, index: usize) -> bool {
        let (Some(soft), [preview], &[state]) =
            (&self.engine.soft, &self.previews[0][..], &stream.heads[..])
        else {
            return false;
        };
        soft.floating[0].stays_at_rest(preview, index, state)
            & !stream.summary.is(Summary::ACTIVE | Summary::ALARMED)
            & !self.engine.confirms
            & (!self.engine.watches() | stream.summary.is(Summary::RETIRED))
            & soft.sentries.have_all_fired(stream.posts)
    }

    /// Scans the stream's next bytes.
    pub fn feed(&mut self, stream: &mut Stream, data: &[u8], found: &mut Vec<Match>) {
        for piece in data.chunks(LONGEST_PIECE) {
            self.look_ahead(1, &[piece]);
            self.scan(stream, (1, 0), piece, After::More, found);
        }
    }

    /// Passes over a hole: no match crosses it, and offsets count it.
    pub fn skip(&mut self, stream: &mut Stream, length: u64, found: &mut Vec<Match>) {
        if length > 0 {
            stream.offset += length;
            self.break_off(stream, found);
        }
    }

    /// Gives a stream up, as at a hole. Returns the rules that have fired in it.
    pub fn release(&mut self, mut stream: Stream, found: &mut Vec<Match>) -> Vec<u32> {
        self.break_off(&mut stream, found);
        let by_sentries = (self.engine.soft.iter()).flat_map(|it| it.sentries.fired(stream.posts));
        by_sentries.chain(stream.fired()).collect()
    }

    /// A stream that goes on from `offset` as after a hole, and in which some rules have `fired`.
    pub fn resume(&mut self, offset: u64, fired: impl Iterator<Item = u32>) -> Stream {
        let mut stream = Stream::default();
        self.skip(&mut stream, offset, &mut Vec::new());
        let mut memory = self.spares.pop().unwrap_or_default();
        for rule in fired.filter(|_| !self.engine.image.every_match) {
            memory.reported.note(rule);
        }
        self.put_back(&mut stream, memory);
        stream
    }

    fn break_off(&mut self, stream: &mut Stream, found: &mut Vec<Match>) {
        stream.heads = self
            .engine
            .image
            .heads
            .iter()
            .filter(|head| !head.is_anchored())
            .map(|head| head.bank.rest)
            .collect();
        if let Some(soft) = &self.engine.soft {
            soft.sentries.break_off(&mut stream.posts);
        }
        if let Some(mut memory) = stream.memory.take() {
            memory.keys.clear();
            memory.tails.clear();
            memory.steps.break_off();
            let before = found.len();
            memory.window.break_off(found, &mut self.tally);
            found[before..].sort_unstable();
            found[before..]
                .iter()
                .for_each(|fallback| memory.reported.note(fallback.rule));
            self.put_back(stream, memory);
        }
    }

    /// Reports the matches that need the stream to end here. The stream stays usable: should
    /// more data come after all, matching goes on, and no rule that has fired fires again.
    pub fn finish(&mut self, stream: &mut Stream, found: &mut Vec<Match>) {
        self.events.clear();
        self.act(stream, &[], After::End, found);
    }

    /// Scans a payload that is a whole stream, with its index if it is in the current preview.
    #[inline]
    pub fn datagram(&mut self, index: Option<usize>, data: &[u8], found: &mut Vec<Match>) {
        if data.is_empty() {
            return;
        }
        if index.is_none() {
            self.look_ahead(1, &[data]);
        }
        self.scan(
            &mut Stream::default(),
            index.map_or((1, 0), |index| (0, index)),
            data,
            After::Nothing,
            found,
        );
    }

    pub fn take_tally(&mut self) -> Tally {
        let mut tally = std::mem::take(&mut self.tally);
        if let Some(port) = &mut self.actor.tails.runner.port {
            port.take_counts(&mut tally);
        }
        tally
            .strides
            .iter_mut()
            .zip(self.actor.tails.take_strides())
            .for_each(|(all, of_tails)| *all += of_tails);
        tally
    }

    fn look_ahead(&mut self, which: usize, payloads: &[&[u8]]) {
        let heads = self.engine.soft.iter().flat_map(|soft| &soft.floating);
        heads
            .zip(&mut self.previews[which])
            .for_each(|(head, preview)| head.preview(self.engine.kernel, payloads, true, preview));
    }

    /// Takes the heads through `data`, and leaves what they meet in `self.events`.
    #[inline(always)]
    fn walk_heads(&mut self, stream: &mut Stream, (which, index): (usize, usize), data: &[u8]) {
        let (engine, events) = (&*self.engine, &mut self.events);
        events.clear();
        if stream.offset == 0 {
            stream.heads = SmallVec::from_slice(&engine.starts);
            events.extend(engine.start_event());
        }
        let (mut walked, began_in, first) = (0, stream.heads.first().copied(), events.len());
        if let Some(soft) = &engine.soft {
            self.sampler
                .observe(engine, &stream.heads, data, &mut self.tally.strides);
            for ((head, preview), state) in soft
                .floating
                .iter()
                .zip(&self.previews[which])
                .zip(&mut stream.heads)
            {
                *state = head.scan(preview, index, *state, data, events);
            }
            walked = soft.floating.len();
        }
        let (mut unwalked, floated) = (walked, first..events.len());
        if let Some(port) = &mut self.actor.tails.runner.port {
            let (index, strides) = ((which == 0).then_some(index), &mut self.tally.strides);
            port.walk_heads(engine, index, &mut stream.heads, data, events, strides);
            unwalked = stream.heads.len();
        }
        if stream.heads.len() > walked {
            let lasting =
                (engine.soft.as_ref()).filter(|_| Anchored::lasts(stream.offset, data.len()));
            for (head, state) in stream.heads.iter_mut().enumerate().skip(unwalked) {
                let in_lanes = lasting.and_then(|soft| {
                    let (means, bank) = (
                        (engine.kernel, &mut self.trace),
                        &engine.image.heads[head].bank,
                    );
                    soft.anchored[head - walked].walk_in_lanes(means, bank, *state, data, events)
                });
                *state = in_lanes.unwrap_or_else(|| {
                    engine.walk_head(head, *state, data, events, &mut self.tally.strides)
                });
            }
            let live = |(head, state): (&crate::image::Head, &u32)| !head.is_done(*state);
            let kept = engine
                .image
                .heads
                .iter()
                .zip(&stream.heads)
                .rposition(live)
                .map_or(0, |last| last + 1);
            stream.heads.truncate(kept);
            if stream.heads.spilled() {
                stream.heads.shrink_to_fit();
            }
        }
        // A walk that presumed calm in vain may have passed over segments.
        if let Some(soft) = &engine.soft
            && let Some((alarms, state)) = soft.alarms.as_ref().zip(began_in)
            && self.previews[which][0].presumes_calm(index)
            && (stream.summary.is(Summary::ALARMED) || alarms.are_among(events))
        {
            self.previews[which][0].regret(data.len());
            let (head, preview) = (&soft.floating[0], &mut self.previews[1][0]);
            events.drain(floated);
            stream.heads[0] = head.rescan(engine.kernel, preview, state, data, events);
        }
        if engine.image.heads.len() > 1 && events.len() > 1 {
            interleave(events);
        }
    }

    #[inline]
    fn scan(
        &mut self,
        stream: &mut Stream,
        place: (usize, usize),
        data: &[u8],
        after: After,
        found: &mut Vec<Match>,
    ) {
        self.walk_heads(stream, place, data);
        let (before, mut posts) = (found.len(), stream.posts);
        let fire = |rule: u32, taken: usize| {
            // It may have fired before the stream was resumed.
            if !stream.fired().any(|it| it == rule) {
                let end = stream.offset + taken as u64;
                found.push(Match { end, rule });
            }
        };
        if let Some(soft) = &self.engine.soft {
            (soft.sentries).scan(self.engine.kernel, &mut posts, data, fire);
            stream.posts = posts;
        }
        self.act(stream, data, after, found);
        if found.len() > before + 1 {
            found[before..].sort_unstable();
        }
        stream.offset += data.len() as u64;
    }

    /// Runs `self.events`, which the heads met in `data`.
    #[inline(always)]
    fn act(&mut self, stream: &mut Stream, data: &[u8], after: After, found: &mut Vec<Match>) {
        let engine = &*self.engine;
        if after != After::More {
            let lists = engine
                .image
                .heads
                .iter()
                .zip(&stream.heads)
                .map(|(head, &state)| head.bank.states[state as usize].on_end);
            self.events.extend(
                lists
                    .filter(|&actions| actions != NO_ACTIONS)
                    .map(|actions| Event::at(data.len() as u32, actions)),
            );
        }
        let watching = engine.watches() && !stream.summary.is(Summary::RETIRED);
        let acts = !self.events.is_empty() || stream.summary.is(Summary::ACTIVE) || watching;
        let slides = engine.confirms && after != After::Nothing;
        if acts || slides {
            self.load_and_act(stream, data, after, (acts, slides), found);
        }
    }

    #[inline(never)]
    fn load_and_act(
        &mut self,
        stream: &mut Stream,
        data: &[u8],
        after: After,
        (acts, slides): (bool, bool),
        found: &mut Vec<Match>,
    ) {
        let engine = &*self.engine;
        let piece = Piece::new(engine, data, stream.offset, after);
        let mut memory = stream
            .memory
            .take()
            .or_else(|| self.spares.pop())
            .unwrap_or_default();
        if acts {
            self.actor
                .run(&piece, &self.events, &mut memory, found, &mut self.tally);
        }
        if slides {
            memory.slide_window(&piece);
        }
        if after == After::Nothing {
            memory.clear();
        }
        self.put_back(stream, memory);
    }

    fn put_back(&mut self, stream: &mut Stream, mut memory: Box<Memory>) {
        if memory.is_empty() {
            memory.tails.retired = false;
            stream.summary = Summary::default();
            if self.spares.len() < MOST_SPARES {
                self.spares.push(memory);
            }
        } else {
            stream.summary = memory.trim(&self.engine);
            stream.memory = Some(memory);
        }
    }
}
