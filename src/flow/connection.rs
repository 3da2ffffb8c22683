//! The two directions of a TCP connection, and which segments are its own.

use super::half::{Half, Start, WINDOW};
use super::queues::Stage;
use super::segment::Seq;
use super::{Context, Delivery, Origin, Reader, Segment, Side};

/// How well a segment suits a connection: the distance of its sequence number, then that of its
/// acknowledgement. Less is better.
pub type Fit = (u64, u64);

#[derive(Default)]
pub struct Connection<S, C> {
    pub id: u64,
    /// By `Side`.
    pub halves: [Half<S>; 2],
    pub session: C,
}

impl<S, C> Connection<S, C> {
    pub fn half(&self, side: Side) -> &Half<S> {
        &self.halves[side as usize]
    }

    pub fn length(&self) -> u64 {
        self.halves.iter().map(Half::offset).sum()
    }

    /// The same connection for a reader with other sessions, which start afresh.
    pub fn convert<D: Default>(self) -> Connection<S, D> {
        Connection {
            id: self.id,
            halves: self.halves,
            session: D::default(),
        }
    }

    /// Whether each side has acknowledged the other's SYN, and nothing else has come in order.
    pub fn has_just_shaken_hands(&self) -> bool {
        self.halves.iter().all(|half| {
            half.start() == Start::Syn && half.next() == Some(half.acked) && !half.is_ending()
        }) && self.length() == 0
    }

    /// Whether `side` has said that it will send no more.
    pub fn is_over(&self, side: Side) -> bool {
        self.half(side).is_finished() || self.halves.iter().any(|half| half.reset)
    }

    /// Whether this connection, which `sender` has just added to, is a better guess at the real
    /// one than `other`.
    pub fn outranks(&self, other: &Self, sender: Side) -> bool {
        let half = self.half(sender);
        let reopened = half.start() == Start::Syn && half.has_payload() && other.is_over(sender);
        reopened || self.halves.iter().all(Half::is_started) || self.length() > other.length()
    }

    #[inline]
    pub fn stage(&self) -> Stage {
        let [low, high] = &self.halves;
        let silent = |half: &Half<S>| half.is_finished() || !half.is_started();
        if low.is_finished() && high.is_finished() {
            Stage::Closed
        } else if !low.has_payload() && !high.has_payload() {
            Stage::HalfOpen
        } else if low.reset || high.reset || (silent(low) && silent(high)) {
            Stage::Closing
        } else {
            Stage::Open
        }
    }

    /// The short way to see that `fit` would find one, for nearly every segment.
    #[inline]
    pub fn expects(&self, sender: Side, segment: &Segment) -> bool {
        !segment.syn() && self.half(sender).distance(segment.seq()).is_some()
    }

    pub fn fit(&self, sender: Side, segment: &Segment) -> Option<Fit> {
        let (half, peer) = (self.half(sender), self.half(sender.peer()));
        let ack = segment
            .ack()
            .and_then(|ack| peer.distance(ack))
            .unwrap_or(u64::MAX);
        let over = self.is_over(sender);
        if !half.is_started() {
            let opens_another =
                segment.syn() && segment.ack().is_none() && (over || peer.has_payload());
            (!opens_another).then_some((if ack == 0 { 0 } else { WINDOW }, ack))
        } else if segment.syn() {
            (half.starts_at(segment.seq()) && !over).then_some((0, ack))
        } else {
            // What has ended keeps a claim on its very next byte, since the end may be forged.
            half.distance(segment.seq())
                .map(|distance| match (over, distance) {
                    (false, _) => (distance, ack.min(u64::MAX - 1)),
                    (true, 0) => (0, u64::MAX),
                    (true, _) => (distance + WINDOW, ack),
                })
        }
    }

    #[inline]
    pub fn receive<R: Reader<Stream = S, Session = C>>(
        &mut self,
        segment: &Segment,
        origin: &Origin,
        cx: &mut Context<R>,
    ) {
        cx.reader.enter(&mut self.session, origin);
        self.reassemble(segment, origin, cx);
        cx.reader.leave(&mut self.session, origin);
    }

    #[inline]
    fn reassemble<R: Reader<Stream = S, Session = C>>(
        &mut self,
        segment: &Segment,
        origin: &Origin,
        cx: &mut Context<R>,
    ) {
        let (sender, peer) = (origin.sender as usize, origin.sender.peer() as usize);
        if segment.rst() {
            self.halves[sender].reset = true;
            return;
        }
        if let Some(ack) = segment.ack() {
            self.halves[peer].acknowledge(ack, cx.now);
        }
        let offset = self.halves[sender].offset();
        let to = &mut Delivery {
            origin: *origin,
            session: &mut self.session,
        };
        let is_first_syn = segment.syn() && !self.halves[sender].is_started();
        self.halves[sender].receive(segment, to, cx);
        if is_first_syn {
            self.halves[sender].acked = Seq(segment.headers.seq);
        }
        if self.halves[sender].offset() != offset {
            self.halves.iter_mut().for_each(|half| half.reset = false);
        }
    }
}
