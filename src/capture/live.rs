//! Live capture: a source for each ring of an interface, which outlasts the ring and the interface.

use std::collections::VecDeque;
use std::thread::{Builder, sleep};
use std::time::Duration;

use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, unbounded};

use super::filter::Filter;
use super::frame::Record;
use super::input::wait_readable;
use super::netdev::Monitor;
use super::ring::{MIN_RING_BYTES, Ring, Rings, now};
use super::watcher::{Order, Returned, Watcher};
use super::{Batch, Error, Event, IDLE_TICK, Source, socket};
use crate::cpu_cache::Upcoming;

/// A sealed ring whose counts leave doubt is empty after this many pauses without a frame. They add
/// up to many times what the kernel takes to hand over a last block.
const QUIET_PAUSES: u32 = 20;
const PAUSE: Duration = Duration::from_millis(5);

/// How to open an interface.
#[derive(Clone, Debug)]
pub struct LiveSettings {
    pub interface: String,
    /// A BPF expression, as for tcpdump.
    pub filter: Option<String>,
    pub promiscuous: bool,
    /// The size of the kernel's rings in all, which absorb bursts.
    pub ring_bytes: usize,
    /// Whether the process keeps the privileges that opening takes.
    pub can_reopen: bool,
}

impl LiveSettings {
    pub const DEFAULT_RING_BYTES: usize = 64 << 20;
    /// Linux's name for all interfaces at once.
    pub const ANY: &str = "any";
}

/// Reads one ring of an interface, and is idle while it has none.
pub struct LiveSource {
    name: String,
    ring: Option<Ring>,
    /// Set once the ring has been sealed.
    closing: Option<Closing>,
    is_stopped: bool,
    /// libpcap returns a block to the kernel as soon as it has shown us its last frame, so a batch
    /// has to be a copy.
    buffer: Vec<u8>,
    records: Vec<Record>,
    /// Notices and failures, to hand out before anything else.
    reports: VecDeque<Event<'static>>,
    /// By the rings that it has given back.
    dropped: u64,
    /// Only the first source has these two. It starts the watcher when it is first read, by when
    /// privileges have been dropped.
    is_down: Option<bool>,
    watcher: Option<Watcher>,
    orders: Receiver<Order>,
    returns: Sender<Returned>,
}

#[derive(Default)]
struct Closing {
    quiet_pauses: u32,
    fault: Option<String>,
}

impl LiveSource {
    /// Opens up to `rings` sources, each of which gets some of the packets. A flow's packets may be
    /// spread over several. The interface must exist, but may be down.
    pub fn open(settings: &LiveSettings, rings: usize) -> Result<Vec<Self>, Error> {
        let name = &settings.interface;
        let monitor = Monitor::new().map_err(|error| Error::interface(name, error))?;
        let state = monitor.state(name);
        let wanted = rings.min(settings.ring_bytes / MIN_RING_BYTES).max(1);
        let (count, opened) = match Rings::open(settings, wanted, state) {
            Err(Error::Down { .. }) => {
                settings.filter.as_deref().map(Filter::new).transpose()?;
                (wanted, Rings::default())
            }
            opened => opened.map(|it| (it.rings.len(), it))?,
        };
        let (returns, returned) = unbounded();
        let source = |_| {
            let (sender, orders) = unbounded();
            (sender, Self::new(name, orders, returns.clone()))
        };
        let (senders, mut sources): (_, Vec<_>) = (0..count).map(source).unzip();
        let mut watcher = Watcher::new(settings.clone(), monitor, senders, returned);
        watcher.note(state.filter(|_| !opened.rings.is_empty()));
        watcher.lend(opened)?;
        (sources[0].is_down, sources[0].watcher) = (Some(false), Some(watcher));
        sources.iter_mut().for_each(Self::obey_waiting_orders);
        Ok(sources)
    }

    fn new(name: &str, orders: Receiver<Order>, returns: Sender<Returned>) -> Self {
        Self {
            name: name.into(),
            ring: None,
            closing: None,
            is_stopped: false,
            buffer: Vec::new(),
            records: Vec::new(),
            reports: VecDeque::new(),
            dropped: 0,
            is_down: None,
            watcher: None,
            orders,
            returns,
        }
    }

    #[cold]
    fn start_watcher(&mut self) {
        if let Some(watcher) = self.watcher.take()
            && let Err(error) = Builder::new().name("link".into()).spawn(|| watcher.run())
        {
            let cause = format!("cannot start the thread that follows its state: {error}");
            let error = Error::interface(&self.name, cause);
            self.reports.push_back(Event::Failed(error));
        }
    }

    fn obey_waiting_orders(&mut self) {
        while let Ok(order) = self.orders.try_recv() {
            self.obey(order);
        }
    }

    fn obey(&mut self, order: Order) {
        match order {
            Order::Take(ring) => {
                self.ring = Some(ring);
                if self.is_stopped {
                    self.seal(None);
                }
            }
            Order::Return => self.seal(None),
            Order::Report(event) => self.reports.push_back(event),
            Order::SetDown(is_down) => self.is_down = Some(is_down),
        }
    }

    fn seal(&mut self, fault: Option<String>) {
        if let (Some(ring), None) = (&self.ring, &self.closing) {
            // If that fails, the ring is read until it is empty all the same.
            let _ = socket::seal(ring.socket());
            self.closing = Some(Closing {
                fault,
                ..Closing::default()
            });
        }
    }

    /// Copies frames that are ready, without waiting. Returns whether there were any, even to pass over.
    fn collect(&mut self) -> bool {
        let Some(ring) = &mut self.ring else {
            return false;
        };
        let read = ring.read(|record, data| {
            let start = self.buffer.len() as u32;
            self.records.push(Record { start, ..record });
            self.buffer.extend_from_slice(data);
        });
        read.unwrap_or_else(|fault| {
            self.seal(Some(fault));
            false
        })
    }

    /// For a sealed ring that has no frame ready. Pauses if more may come.
    fn is_spent(&mut self) -> bool {
        let (Some(ring), Some(closing)) = (&mut self.ring, &mut self.closing) else {
            return true;
        };
        if closing.quiet_pauses >= QUIET_PAUSES || ring.is_surely_empty() {
            return true;
        }
        closing.quiet_pauses += 1;
        sleep(PAUSE);
        false
    }

    fn give_back(&mut self) {
        if let (Some(mut ring), Some(closing)) = (self.ring.take(), self.closing.take()) {
            self.dropped += ring.dropped_packets();
            let _ = self.returns.send((ring, closing.fault));
        }
    }

    /// Waits for up to one idle tick. Returns what to report, unless frames have been collected.
    fn wait(&mut self) -> Option<Event<'static>> {
        let start = now();
        match &self.ring {
            _ if self.is_stopped => {
                return Some(match self.is_spent() {
                    true => Event::End,
                    false => Event::Idle { now: None },
                });
            }
            Some(_) if self.closing.is_some() => {
                if self.is_spent() {
                    self.give_back();
                }
            }
            Some(ring) => {
                if wait_readable(ring.socket()) && self.collect() {
                    return None;
                }
            }
            None => match self.orders.recv_timeout(IDLE_TICK) {
                Ok(order) => self.obey(order),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Some(Event::End),
            },
        }
        // The wait may have been cut short, or the thread held up after it.
        let settled = start.min(now().saturating_sub(IDLE_TICK.as_nanos() as u64));
        Some(Event::Idle { now: Some(settled) })
    }
}

impl Source for LiveSource {
    fn next_batch(&mut self) -> Event<'_> {
        if self.watcher.is_some() {
            self.start_watcher();
        }
        self.obey_waiting_orders();
        if let Some(report) = self.reports.pop_front() {
            return report;
        }
        self.buffer.clear();
        self.records.clear();
        if !self.collect()
            && let Some(event) = self.wait()
        {
            return event;
        }
        if self.records.is_empty() {
            return Event::Idle { now: None };
        }
        Event::Frames(Batch::listed(
            &self.buffer,
            &self.records,
            Upcoming::default(),
        ))
    }

    fn dropped_packets(&mut self) -> u64 {
        self.dropped + self.ring.as_mut().map_or(0, Ring::dropped_packets)
    }

    fn stop(&mut self) {
        self.is_stopped = true;
        self.seal(None);
    }

    fn abandon(&mut self) {
        self.stop();
        self.obey_waiting_orders();
        while self.ring.as_mut().is_some_and(Ring::discard) || !self.is_spent() {}
    }

    fn is_down(&self) -> Option<bool> {
        self.is_down
    }
}
