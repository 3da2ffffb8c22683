//! The `.rules` side of a worker. A run without any has `()` in its place, and pays nothing for it.

use crate::detect::{self, Finding};
use crate::engine::Tally;
use crate::flow::{Counts, Origin, Side};

/// What befalls a connection that has been entered.
#[derive(Clone, Copy)]
pub enum Step<'a> {
    Feed(&'a [u8]),
    Skip(u64),
    Finish,
    Leave,
}

/// See `detect::Inspector`.
pub trait Signatures {
    type Session: Default;
    const EXIST: bool;

    fn heap_bytes(_session: &Self::Session) -> usize {
        0
    }

    fn prefetch(_session: &Self::Session, _payload_from: Option<Side>) {}

    fn datagram(&mut self, _origin: &Origin, _now: u64) {}

    fn enter(&mut self, _session: &mut Self::Session, _origin: &Origin) {}

    fn step(&mut self, _session: &mut Self::Session, _origin: &Origin, _step: Step) {}

    fn has_findings(&self) -> bool {
        false
    }

    fn findings(&mut self) -> impl Iterator<Item = Finding> {
        std::iter::empty()
    }

    fn take_counts(&mut self) -> (Counts, impl Iterator<Item = Tally>) {
        (Counts::default(), std::iter::empty())
    }
}

impl Signatures for () {
    type Session = ();
    const EXIST: bool = false;
}

impl Signatures for detect::Inspector<'_> {
    type Session = Option<Box<detect::Session>>;
    const EXIST: bool = true;

    #[inline]
    fn heap_bytes(session: &Self::Session) -> usize {
        session.as_deref().map_or(0, detect::Session::heap_bytes)
    }

    #[inline]
    fn prefetch(session: &Self::Session, payload_from: Option<Side>) {
        if let Some(session) = session {
            session.prefetch(payload_from);
        }
    }

    fn datagram(&mut self, origin: &Origin, now: u64) {
        self.datagram(origin, now);
    }

    #[inline]
    fn enter(&mut self, session: &mut Self::Session, origin: &Origin) {
        self.enter(session, origin);
    }

    #[inline]
    fn step(&mut self, session: &mut Self::Session, origin: &Origin, step: Step) {
        let Some(session) = session else { return };
        match step {
            Step::Feed(data) => self.feed(session, origin, data),
            Step::Skip(length) => self.skip(session, origin, length),
            Step::Finish => self.finish(session, origin),
            Step::Leave => self.leave(session, origin),
        }
    }

    #[inline]
    fn has_findings(&self) -> bool {
        self.has_findings()
    }

    fn findings(&mut self) -> impl Iterator<Item = Finding> {
        self.findings()
    }

    fn take_counts(&mut self) -> (Counts, impl Iterator<Item = Tally>) {
        (self.take_counts(), self.take_tallies())
    }
}
