//! Runs both kinds of rule over streams and datagrams, each on the generation that it began with.

use std::sync::Arc;

use super::generation::{Generation, UNMARKED};
use super::outbox::{InHand, Outbox};
use super::signatures::{Signatures, Step};
use super::{AlertSink, Rules};
use crate::decode::Protocol;
use crate::detect::Datagrams;
use crate::engine::Stream;
use crate::flow::{Key, Origin, Reader, Segment};

pub struct Inspector<'a, S> {
    pub generations: Generations<S>,
    pub outbox: Outbox<'a>,
    /// The packet in hand: its place in the preview, and its payload, which is only compared.
    previewed: (usize, *const [u8]),
}

pub struct Generations<S> {
    pub current: Generation<S>,
    pub earlier: Vec<Generation<S>>,
    workers: usize,
}

impl<S: Signatures> Generations<S> {
    /// The one with this mark. What has none is to get the current one's.
    #[inline]
    fn of(&mut self, mark: u8) -> &mut Generation<S> {
        let earlier = self.earlier.iter_mut().find(|it| it.mark == mark);
        earlier.unwrap_or(&mut self.current)
    }

    #[inline]
    pub fn is_earlier(&self, mark: u8) -> bool {
        mark != UNMARKED && mark != self.current.mark
    }

    pub fn all(&mut self) -> impl Iterator<Item = &mut Generation<S>> {
        self.earlier.iter_mut().chain([&mut self.current])
    }

    /// Makes these the current rules. The shelf keeps fewer sets than there are marks.
    pub fn begin(&mut self, rules: Arc<Rules>) {
        let mark = (1..=u8::MAX).find(|&mark| self.all().all(|it| it.mark != mark));
        if let Some(mark) = mark.filter(|_| !Arc::ptr_eq(&rules, &self.current.rules)) {
            let mut next = Generation::<S>::new(rules, self.workers, mark);
            next.signatures.succeed(&mut self.current.signatures);
            self.earlier
                .push(std::mem::replace(&mut self.current, next));
        }
    }
}

impl<'a, S: Signatures> Inspector<'a, S> {
    /// For one of `workers`.
    pub fn new(rules: Arc<Rules>, workers: usize, sink: &'a dyn AlertSink) -> Self {
        Self {
            generations: Generations {
                current: Generation::new(rules, workers, UNMARKED + 1),
                earlier: Vec::new(),
                workers,
            },
            outbox: Outbox::new(sink),
            previewed: (0, &[]),
        }
    }

    pub fn convert<T: Signatures>(self) -> Inspector<'a, T> {
        let Generations {
            current,
            earlier,
            workers,
        } = self.generations;
        Inspector {
            generations: Generations {
                current: current.convert(workers),
                earlier: earlier.into_iter().map(|it| it.convert(workers)).collect(),
                workers,
            },
            outbox: self.outbox,
            previewed: self.previewed,
        }
    }

    /// Says that `payload` is number `index` of the scanner's preview, until the next call.
    #[inline]
    pub fn expect(&mut self, index: usize, payload: &[u8]) {
        self.previewed = (index, payload);
    }

    /// The flows of protocols other than TCP, if there are signatures to follow them.
    #[inline]
    pub fn datagrams(&self) -> Option<&Datagrams> {
        self.generations.current.signatures.datagrams()
    }

    /// Inspects a packet other than TCP, whose payload is number `index` of the preview unless it is empty.
    #[inline]
    pub fn datagram(
        &mut self,
        segment: &Segment,
        (hash, now): (u32, u64),
        index: usize,
        vlan_in_key: bool,
    ) {
        let (headers, payload) = (segment.headers, segment.payload());
        let (current, found) = (&mut self.generations.current, &mut self.outbox.found);
        if !payload.is_empty() && current.has_patterns() && headers.protocol != Protocol::Other {
            current.scan_whole(Some(index), payload, headers.missing.into(), found);
        }
        if found.is_empty() && !S::EXIST {
            return;
        }
        let (key, sender) = Key::of(headers, vlan_in_key);
        let origin = &Origin::of(
            &key,
            sender,
            key.flow_id(headers.ip_protocol().into()),
            segment,
        );
        current.signatures.datagram(origin, hash, now);
        self.outbox.raise(current, origin, InHand::whole(payload));
    }

    /// A stream may begin later than its connection's session, and so on other rules.
    #[inline(never)]
    fn step(&mut self, stream: &mut Stream, session: &mut S::Session, origin: &Origin, step: Step) {
        let generation = self.generations.of(stream.generation);
        generation.scan(stream, step, &mut self.outbox.found);
        let bytes = match step {
            Step::Feed(data) => InHand(data, stream.offset()),
            _ => InHand::default(),
        };
        self.outbox.raise(generation, origin, bytes);
        self.step_signatures(session, origin, step);
    }

    #[inline(always)]
    fn step_signatures(&mut self, session: &mut S::Session, origin: &Origin, step: Step) {
        if S::EXIST {
            let generation = self.generations.of(S::generation(session));
            generation.signatures.step(session, origin, step);
            self.outbox.raise(generation, origin, InHand::default());
        }
    }
}

impl<S: Signatures> Reader for Inspector<'_, S> {
    type Stream = Stream;
    type Session = S::Session;

    const SEES_EVERY_SEGMENT: bool = S::EXIST;

    #[inline]
    fn heap_bytes(stream: &Stream) -> usize {
        stream.heap_bytes()
    }

    #[inline]
    fn session_bytes(session: &S::Session) -> usize {
        S::heap_bytes(session)
    }

    #[inline]
    fn enter(&mut self, session: &mut S::Session, origin: &Origin) {
        if S::EXIST {
            let generation = self.generations.of(S::generation(session));
            generation.signatures.enter(session, origin);
        }
    }

    #[inline]
    fn leave(&mut self, session: &mut S::Session, origin: &Origin) {
        self.step_signatures(session, origin, Step::Leave);
    }

    #[inline(always)]
    fn feed(
        &mut self,
        stream: &mut Stream,
        session: &mut S::Session,
        origin: &Origin,
        data: &[u8],
    ) {
        let ((index, payload), generations) = (self.previewed, &mut self.generations);
        let is_earlier =
            !generations.earlier.is_empty() && generations.is_earlier(stream.generation);
        if is_earlier || !std::ptr::eq(data, payload) {
            return self.step(stream, session, origin, Step::Feed(data));
        }
        let current = &mut generations.current;
        stream.generation = current.mark;
        if current.has_patterns() {
            (current.scanner).feed_previewed(stream, index, data, &mut self.outbox.found);
            self.outbox
                .raise(current, origin, InHand(data, stream.offset()));
        }
        self.step_signatures(session, origin, Step::Feed(data));
    }

    fn skip(
        &mut self,
        stream: &mut Stream,
        session: &mut S::Session,
        origin: &Origin,
        length: u64,
    ) {
        self.step(stream, session, origin, Step::Skip(length));
    }

    fn finish(&mut self, stream: &mut Stream, session: &mut S::Session, origin: &Origin) {
        self.step(stream, session, origin, Step::Finish);
    }

    fn close(&mut self, session: &mut S::Session, origin: &Origin) {
        self.step_signatures(session, origin, Step::Close);
    }

    fn lone_payload(&mut self, origin: &Origin, data: &[u8], missing: u64) {
        let current = &mut self.generations.current;
        current.scan_whole(None, data, missing, &mut self.outbox.found);
        self.outbox.raise(current, origin, InHand::whole(data));
    }
}
