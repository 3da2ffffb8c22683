//! Follows one interface as it goes down, is removed and comes back.
//!
//! It has a thread of its own: opening or closing a ring takes tens of milliseconds, and every
//! worker would wait that long for word from a reader that did it.

use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, TryRecvError};

use super::netdev::{Monitor, State};
use super::ring::{Ring, Rings};
use super::{Error, Event, LiveSettings, socket};

/// The wait after a failure that no change of the interface explains.
const RETRY: Duration = Duration::from_secs(1);

/// From the watcher to a source. When no more can come, a source without a ring ends.
pub enum Order {
    Take(Ring),
    /// Read the ring to its end, and give it back.
    Return,
    /// This and the next go to the first source only.
    Report(Event<'static>),
    SetDown(bool),
}

/// A ring that has been read to its end, and its error if it was not asked for.
pub type Returned = (Ring, Option<String>);

pub struct Watcher {
    settings: LiveSettings,
    monitor: Monitor,
    sources: Vec<Sender<Order>>,
    returns: Receiver<Returned>,
    /// How many rings the sources have, and the socket of one.
    lent: usize,
    socket: Option<OwnedFd>,
    is_down: bool,
    last_failure: Option<String>,
    retry_at: Option<Instant>,
}

impl Watcher {
    pub fn new(
        settings: LiveSettings,
        monitor: Monitor,
        sources: Vec<Sender<Order>>,
        returns: Receiver<Returned>,
    ) -> Self {
        Self {
            settings,
            monitor,
            sources,
            returns,
            lent: 0,
            socket: None,
            is_down: false,
            last_failure: None,
            retry_at: None,
        }
    }

    pub fn lend(&mut self, Rings { rings, notices }: Rings) -> Result<(), Error> {
        let socket = rings.first().map(|it| it.socket().try_clone_to_owned());
        let failed = |error| Error::interface(&self.settings.interface, error);
        self.socket = socket.transpose().map_err(failed)?;
        for (source, ring) in self.sources.iter().zip(rings) {
            self.lent += usize::from(source.send(Order::Take(ring)).is_ok());
        }
        for notice in notices {
            self.report(Event::Notice(notice));
        }
        Ok(())
    }

    /// Runs until the sources have gone, or the interface cannot come back.
    pub fn run(mut self) {
        let mut is_due = true;
        loop {
            let fault = match self.returns.try_recv() {
                Ok((_, fault)) => {
                    self.lent -= 1;
                    fault
                }
                Err(TryRecvError::Empty) => None,
                Err(TryRecvError::Disconnected) => return,
            };
            is_due |= self.retry_at.take_if(|at| *at <= Instant::now()).is_some();
            if (is_due || fault.is_some()) && !self.review(fault) {
                let name = self.settings.interface.clone();
                return self.report(Event::Failed(Error::Lost { name }));
            }
            is_due = self.monitor.wait();
        }
    }

    /// Brings the rings into line with the interface. False if that can never be done.
    fn review(&mut self, fault: Option<String>) -> bool {
        let mut state = self.monitor.state(&self.settings.interface);
        if let Some(socket) = &self.socket {
            let bound = socket::bound_index(socket.as_fd());
            let is_same = state.is_some_and(|state| state.index == bound);
            if !is_same || fault.is_some() {
                if let (true, Some(cause)) = (is_same, fault) {
                    self.fail(Error::interface(&self.settings.interface, cause));
                }
                self.note(None);
                self.take_back();
                state = self.monitor.state(&self.settings.interface);
            }
        }
        if self.socket.is_none() && !self.settings.can_reopen {
            return false;
        }
        if self.socket.is_none() && state.is_some() && self.retry_at.is_none() {
            let rings = Rings::open(&self.settings, self.sources.len(), state);
            match rings.and_then(|rings| self.lend(rings)) {
                Ok(()) => self.last_failure = None,
                Err(Error::Down { .. } | Error::NoSuchInterface { .. }) => {}
                Err(error) => self.fail(error),
            }
        }
        self.note(state.filter(|_| self.socket.is_some()));
        true
    }

    fn take_back(&mut self) {
        for source in &self.sources {
            let _ = source.send(Order::Return);
        }
        self.socket = None;
        let lent = std::mem::take(&mut self.lent);
        self.returns.iter().take(lent).for_each(drop);
    }

    fn fail(&mut self, error: Error) {
        let text = error.to_string();
        if self.last_failure.as_ref() != Some(&text) {
            self.report(Event::Notice(format!("{text}; trying again")));
        }
        self.last_failure = Some(text);
        self.retry_at = Some(Instant::now() + RETRY);
    }

    /// Tells the user, if the interface has gone down or come up.
    pub fn note(&mut self, state: Option<State>) {
        let is_down = !state.is_some_and(|state| state.is_up);
        if std::mem::replace(&mut self.is_down, is_down) != is_down {
            let word = if is_down { "down" } else { "up" };
            let notice = format!("{} is {word}", self.settings.interface);
            let _ = self.sources[0].send(Order::SetDown(is_down));
            self.report(Event::Notice(notice));
        }
    }

    fn report(&self, event: Event<'static>) {
        let _ = self.sources[0].send(Order::Report(event));
    }
}
