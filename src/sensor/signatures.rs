//! The `.rules` side of a worker. A run without any has `()` in its place, and pays nothing for it.

use std::sync::Arc;

use super::Rules;
use super::generation::UNMARKED;
use crate::detect::{self, Datagrams, Finding, Handover, Inspector};
use crate::engine::Tally;
use crate::flow::{Counts, Origin, Side};

/// What befalls a connection that has been entered.
#[derive(Clone, Copy)]
pub enum Step<'a> {
    Feed(&'a [u8]),
    Skip(u64),
    Finish,
    Close,
    Leave,
}

/// See `detect::Inspector`.
pub trait Signatures {
    type Session: Default;
    const EXIST: bool;

    fn new(rules: &Arc<Rules>, workers: usize, generation: u8) -> Self;

    fn succeed(&mut self, _earlier: &mut Self) {}

    fn adopt(&self, _session: &mut Self::Session, _handover: &Handover) {}

    fn generation(_session: &Self::Session) -> u8 {
        UNMARKED
    }

    fn heap_bytes(_session: &Self::Session) -> usize {
        0
    }

    fn prefetch(_session: &Self::Session, _payload_from: Option<Side>) {}

    fn datagrams(&self) -> Option<&Datagrams> {
        None
    }

    fn datagram(&mut self, _origin: &Origin, _hash: u32, _now: u64) {}

    fn enter(&mut self, _session: &mut Self::Session, _origin: &Origin) {}

    fn step(&mut self, _session: &mut Self::Session, _origin: &Origin, _step: Step) {}

    fn has_findings(&self) -> bool {
        false
    }

    fn findings(&mut self) -> impl Iterator<Item = Finding> {
        std::iter::empty()
    }

    fn take_counts(&mut self, _add_tally: impl FnMut(Tally)) -> Counts {
        Counts::default()
    }
}

impl Signatures for () {
    type Session = ();
    const EXIST: bool = false;

    fn new(_: &Arc<Rules>, _: usize, _: u8) {}
}

self_cell::self_cell!(
    /// An inspector, with the rules that it borrows.
    pub struct Detection {
        owner: Arc<Rules>,
        #[covariant]
        dependent: Inspector,
    }
);

impl Signatures for Detection {
    type Session = Option<Box<detect::Session>>;
    const EXIST: bool = true;

    fn new(rules: &Arc<Rules>, workers: usize, generation: u8) -> Self {
        Self::new(rules.clone(), |rules| {
            Inspector::new(&rules.detector, workers, generation)
        })
    }

    fn succeed(&mut self, earlier: &mut Self) {
        self.with_dependent_mut(|_, own| earlier.with_dependent_mut(|_, other| own.succeed(other)));
    }

    fn adopt(&self, session: &mut Self::Session, handover: &Handover) {
        if let Some(session) = session {
            self.borrow_dependent().adopt(session, handover);
        }
    }

    #[inline]
    fn generation(session: &Self::Session) -> u8 {
        session.as_ref().map_or(UNMARKED, |it| it.generation)
    }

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

    #[inline]
    fn datagrams(&self) -> Option<&Datagrams> {
        Some(self.borrow_dependent().datagrams())
    }

    fn datagram(&mut self, origin: &Origin, hash: u32, now: u64) {
        self.with_dependent_mut(|_, inspector| inspector.datagram(origin, hash, now));
    }

    #[inline]
    fn enter(&mut self, session: &mut Self::Session, origin: &Origin) {
        self.with_dependent_mut(|_, inspector| inspector.enter(session, origin));
    }

    #[inline]
    fn step(&mut self, session: &mut Self::Session, origin: &Origin, step: Step) {
        let Some(session) = session else { return };
        self.with_dependent_mut(
            #[inline(always)]
            |_, inspector| match step {
                Step::Feed(data) => inspector.feed(session, origin, data),
                Step::Skip(length) => inspector.skip(session, origin, length),
                Step::Finish => inspector.finish(session, origin),
                Step::Close => inspector.close(session, origin, origin.sender),
                Step::Leave => inspector.leave(session, origin),
            },
        );
    }

    #[inline]
    fn has_findings(&self) -> bool {
        self.borrow_dependent().has_findings()
    }

    fn findings(&mut self) -> impl Iterator<Item = Finding> {
        self.with_dependent_mut(|_, inspector| inspector.findings())
    }

    fn take_counts(&mut self, add_tally: impl FnMut(Tally)) -> Counts {
        self.with_dependent_mut(|_, inspector| {
            inspector.take_tallies().for_each(add_tally);
            inspector.take_counts()
        })
    }
}
