//! One direction of a connection: puts its segments in order.

use super::held::{Held, PLAUSIBLE_LOSS};
use super::segment::{Piece, Segment, Seq};
use super::{Context, Counter, Delivery, Limits, Reader, Reason};

/// How far from a stream's bytes a segment may lie and still belong to it.
pub const WINDOW: u64 = 16 << 20;

/// The same for one that lies before the stream's start.
const EARLY_WINDOW: u64 = 1 << 20;

/// What told where the stream starts.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Start {
    #[default]
    Unknown,
    Syn,
    FirstPayload,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Fin {
    #[default]
    Unseen,
    /// At `Half::fin_seq`, with bytes still missing before it.
    Ahead,
    Reached,
}

#[derive(Default)]
pub struct Half<S> {
    stream: S,
    /// Bytes fed or skipped so far.
    offset: u64,
    /// Never empty, and never starts at `offset`.
    held: Option<Box<Held>>,
    /// The sequence number at `offset`.
    next: Seq,
    /// The receiver's latest acknowledgement.
    pub acked: Seq,
    fin_seq: Seq,
    fin: Fin,
    start: Start,
    pub reset: bool,
}

impl<S> Half<S> {
    pub fn stream(&self) -> &S {
        &self.stream
    }

    pub fn stream_mut(&mut self) -> &mut S {
        &mut self.stream
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The sequence number that it waits for, once it has started.
    pub fn next(&self) -> Option<Seq> {
        self.is_started().then_some(self.next)
    }

    pub fn start(&self) -> Start {
        self.start
    }

    pub fn is_started(&self) -> bool {
        self.start != Start::Unknown
    }

    pub fn has_payload(&self) -> bool {
        self.offset > 0 || self.held.is_some()
    }

    pub fn is_finished(&self) -> bool {
        self.fin == Fin::Reached
    }

    pub fn holds_bytes(&self) -> bool {
        self.held.is_some()
    }

    pub fn is_ending(&self) -> bool {
        self.fin != Fin::Unseen || self.reset
    }

    #[inline]
    pub fn is_next(&self, seq: Seq) -> bool {
        self.is_started() && seq == self.next
    }

    /// Whether a bare ACK at `seq` can belong to this stream.
    #[inline]
    pub fn allows(&self, seq: Seq) -> bool {
        seq == self.next || !self.is_started() || self.distance(seq).is_some()
    }

    #[inline]
    pub fn held_memory(&self) -> usize {
        self.held.as_ref().map_or(0, |held| held.memory())
    }

    pub fn starts_at(&self, seq: Seq) -> bool {
        seq.plus(self.offset) == self.next
    }

    pub fn is_past(&self, seq: Seq) -> bool {
        self.is_started() && seq.past(self.next) < 0
    }

    /// How far `seq` is from the next byte, if it can belong to this stream.
    #[inline]
    pub fn distance(&self, seq: Seq) -> Option<u64> {
        let ahead = seq.past(self.next);
        let reach = if ahead >= 0 {
            self.held
                .as_ref()
                .map_or(0, |held| held.end() - self.offset)
                + WINDOW
        } else if self.has_payload() {
            (self.offset + EARLY_WINDOW).min(WINDOW)
        } else {
            // Only a keep-alive comes before a SYN. Anything else shows that the SYN was not its.
            1
        };
        (self.is_started() && ahead.unsigned_abs() <= reach).then_some(ahead.unsigned_abs())
    }

    #[inline]
    pub fn acknowledge(&mut self, ack: Seq, now: u64) {
        self.acked = ack;
        if self.held.is_some() && self.distance(ack).is_some() {
            let offset = self.offset.saturating_add_signed(ack.past(self.next));
            self.held
                .iter_mut()
                .for_each(|held| held.note_ack(offset, now));
        }
    }

    /// When the first hole is to be passed over.
    #[inline]
    pub fn hole_due(&self, limits: &Limits) -> u64 {
        let closing = self.fin == Fin::Ahead;
        self.held
            .as_ref()
            .map_or(u64::MAX, |held| held.due(self.offset, closing, limits))
    }

    #[inline]
    pub fn receive<R: Reader<Stream = S>>(
        &mut self,
        segment: &Segment,
        to: &mut Delivery<R::Session>,
        cx: &mut Context<R>,
    ) {
        if !self.is_started() {
            if !segment.can_open() {
                if segment.fin() {
                    self.fin = Fin::Reached;
                }
                return;
            }
            self.start = if segment.syn() {
                Start::Syn
            } else {
                Start::FirstPayload
            };
            (self.next, self.acked, self.fin) = (segment.seq(), segment.seq(), Fin::Unseen);
        }
        if segment.seq() == self.next && self.held.is_none() {
            self.deliver(segment.piece(), to, cx);
        } else if !segment.piece().is_empty() {
            self.reorder(segment.seq(), segment.piece(), to, cx);
        }
        if segment.fin() && !self.is_finished() {
            let seq = segment.seq().plus(segment.piece().len());
            if !self.is_past(seq) {
                (self.fin, self.fin_seq) = (Fin::Ahead, seq);
            }
        }
        self.check_fin(to, cx);
    }

    /// Passes over the first hole, and delivers what waited behind it.
    pub fn skip_hole<R: Reader<Stream = S>>(
        &mut self,
        to: &mut Delivery<R::Session>,
        cx: &mut Context<R>,
    ) {
        if let Some(start) = self.held.as_ref().and_then(|held| held.start()) {
            self.lose(start - self.offset, to, cx);
            self.drain(to, cx);
            self.check_fin(to, cx);
        }
    }

    /// Delivers all that is held, and ends the stream.
    pub fn flush<R: Reader<Stream = S>>(
        &mut self,
        to: &mut Delivery<R::Session>,
        cx: &mut Context<R>,
    ) {
        while self.held.is_some() {
            self.skip_hole(to, cx);
        }
        let tail = self.fin_seq.past(self.next).unsigned_abs();
        let credible = tail <= PLAUSIBLE_LOSS || self.acked.past(self.fin_seq) >= 0;
        if self.fin == Fin::Ahead && credible {
            self.lose(tail, to, cx);
            self.check_fin(to, cx);
        } else if !self.is_finished() && self.offset > 0 {
            cx.reader.finish(&mut self.stream, to.session, &to.origin);
        }
        if self.offset > 0 {
            cx.reader.close(to.session, &to.origin);
        }
    }

    /// Takes payload that is not simply the next.
    #[inline(never)]
    fn reorder<R: Reader<Stream = S>>(
        &mut self,
        seq: Seq,
        mut piece: Piece,
        to: &mut Delivery<R::Session>,
        cx: &mut Context<R>,
    ) {
        if self.is_finished() && self.held.is_none() && seq.past(self.next) == 1 {
            // A sender that goes on after its own FIN has spent a sequence number on it.
            self.next = seq;
        }
        let ahead = seq.past(self.next);
        if ahead < 0 {
            let behind = ahead.unsigned_abs();
            let mut old = piece.take(behind);
            let keep_alive = behind == 1 && piece.is_empty();
            if !keep_alive {
                cx.counts[Reason::BeforeStart] +=
                    old.take(behind.saturating_sub(self.offset)).len();
            }
            cx.counts[Counter::ResentBytes] += old.len();
            if piece.is_empty() {
                return;
            }
        }
        if ahead > 0 {
            cx.counts[Counter::ReorderedSegments] += 1;
            self.hold(self.offset + ahead.unsigned_abs(), piece, cx);
        } else if let Some(held) = &mut self.held {
            held.note_progress(cx.now);
            let room = held.start().map_or(u64::MAX, |start| start - self.offset);
            self.deliver(piece.take(room), to, cx);
            self.hold(self.offset, piece, cx);
            self.drain(to, cx);
        } else {
            self.deliver(piece, to, cx);
        }
        while self.held_memory() > cx.limits.reorder_stream_memory {
            cx.counts[Counter::ReorderLimitHoles] += 1;
            self.skip_hole(to, cx);
        }
    }

    fn hold<R>(&mut self, at: u64, piece: Piece, cx: &mut Context<R>) {
        let first = self.held.is_none();
        self.held
            .get_or_insert_with(|| cx.spares.held())
            .insert(at, piece, cx);
        // A tap may have shown the acknowledgement first.
        if first
            && self
                .offset
                .saturating_add_signed(self.acked.past(self.next))
                >= at
        {
            self.acknowledge(self.acked, cx.now);
        }
    }

    /// Delivers the held bytes that are now in order.
    fn drain<R: Reader<Stream = S>>(&mut self, to: &mut Delivery<R::Session>, cx: &mut Context<R>) {
        while let Some(chunk) = self.held.as_mut().and_then(|held| held.pop_at(self.offset)) {
            self.deliver(chunk.piece(), to, cx);
            cx.spares.recycle(chunk);
        }
        if let Some(empty) = self.held.take_if(|held| held.start().is_none()) {
            cx.spares.recycle_held(empty);
        }
    }

    #[inline(always)]
    pub fn deliver<R: Reader<Stream = S>>(
        &mut self,
        piece: Piece,
        to: &mut Delivery<R::Session>,
        cx: &mut Context<R>,
    ) {
        if !piece.bytes.is_empty() {
            cx.counts.inspected += piece.bytes.len() as u64;
            cx.reader
                .feed(&mut self.stream, to.session, &to.origin, piece.bytes);
            self.advance(piece.bytes.len() as u64);
        }
        if piece.missing > 0 {
            cx.counts[Reason::SnapLength] += piece.missing;
            cx.reader
                .skip(&mut self.stream, to.session, &to.origin, piece.missing);
            self.advance(piece.missing);
        }
    }

    fn lose<R: Reader<Stream = S>>(
        &mut self,
        length: u64,
        to: &mut Delivery<R::Session>,
        cx: &mut Context<R>,
    ) {
        cx.counts[Counter::Holes] += 1;
        cx.counts[Reason::Hole] += length;
        cx.reader
            .skip(&mut self.stream, to.session, &to.origin, length);
        self.advance(length);
    }

    #[inline]
    fn advance(&mut self, length: u64) {
        self.offset += length;
        self.next = self.next.plus(length);
        // Bytes beyond a FIN show that it was not the end.
        if self.fin != Fin::Ahead || self.is_past(self.fin_seq) {
            self.fin = Fin::Unseen;
        }
    }

    #[inline]
    fn check_fin<R: Reader<Stream = S>>(
        &mut self,
        to: &mut Delivery<R::Session>,
        cx: &mut Context<R>,
    ) {
        if self.fin == Fin::Ahead && self.fin_seq == self.next {
            self.fin = Fin::Reached;
            if self.offset > 0 {
                cx.reader.finish(&mut self.stream, to.session, &to.origin);
            }
        }
    }
}
