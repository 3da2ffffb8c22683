//! Alerts that wait for their destination, and the books on all alerts.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::{first_lines, lines_within};
use crate::output::Course;

const CHUNK: usize = 256 << 10;
/// Where the packet threads can wait, a longer spool would only leave the cache.
const READ_AHEAD: usize = 1 << 20;
/// A destination that has taken nothing for so long has stalled.
const STALL_TIME: Duration = Duration::from_secs(2);
/// An overflow counts as trouble for so long.
const OVERFLOW_TIME: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Books {
    pub written: u64,
    pub lost: u64,
    pub waiting: u64,
    pub waiting_bytes: u64,
    /// Spells in which alerts could not be delivered.
    pub outages: u64,
    pub reopen_failures: u64,
}

impl Books {
    pub fn raised(&self) -> u64 {
        self.written + self.lost + self.waiting
    }
}

/// Holds alerts as whole lines. They take up room until the courier has said what became of them.
pub struct Spool {
    state: Mutex<State>,
    filled: Condvar,
    settled: Condvar,
    destination: String,
    capacity: usize,
    /// How long a run that is stopping waits for the destination, in all.
    flush_time: Duration,
    course: Course,
}

struct State {
    chunks: VecDeque<Vec<u8>>,
    books: Books,
    /// Why the courier's last attempt failed.
    fault: Option<String>,
    /// When the destination last took an alert, or had none to take.
    moved: Instant,
    overflowed: Option<Instant>,
    /// How much of the flush time is used up, as counted until when.
    waited: (Duration, Instant),
    end: Option<End>,
}

enum End {
    Drained,
    Failed(ErrorKind, String),
}

fn count(lines: &[u8]) -> u64 {
    memchr::memchr_iter(b'\n', lines).count() as u64
}

impl State {
    fn add(&mut self, mut lines: &[u8]) {
        if self.books.waiting == 0 {
            self.moved = Instant::now();
        }
        self.books.waiting += count(lines);
        self.books.waiting_bytes += lines.len() as u64;
        while !lines.is_empty() {
            let room = self.chunks.back().map_or(0, |it| it.capacity() - it.len());
            let (fitting, rest) = lines.split_at(lines_within(lines, room).len());
            match self.chunks.back_mut() {
                Some(chunk) if !fitting.is_empty() => chunk.extend_from_slice(fitting),
                _ => {
                    let size = CHUNK.max(first_lines(lines, 0).len());
                    self.chunks.push_back(Vec::with_capacity(size));
                }
            }
            lines = rest;
        }
    }

    fn fail(&mut self, kind: ErrorKind, why: String) {
        if self.end.is_none() {
            self.end = Some(End::Failed(kind, why));
            self.books.lost += std::mem::take(&mut self.books.waiting);
            self.books.waiting_bytes = 0;
            self.chunks.clear();
        }
    }

    fn result(&self) -> io::Result<()> {
        match &self.end {
            Some(End::Failed(kind, why)) => Err(io::Error::new(*kind, why.clone())),
            _ => Ok(()),
        }
    }

    fn stalled_for(&self) -> Duration {
        match self.books.waiting {
            0 => Duration::ZERO,
            _ => self.moved.elapsed(),
        }
    }
}

impl Spool {
    pub fn new(destination: String, capacity: usize, flush_time: Duration, course: Course) -> Self {
        let now = Instant::now();
        Self {
            state: Mutex::new(State {
                chunks: VecDeque::new(),
                books: Books::default(),
                fault: None,
                moved: now,
                overflowed: None,
                waited: (Duration::ZERO, now),
                end: None,
            }),
            filled: Condvar::new(),
            settled: Condvar::new(),
            destination,
            capacity,
            flush_time,
            course,
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// On a live run, lines that find no room are lost; otherwise this waits for room. Fails once
    /// the destination has been given up.
    pub fn push(&self, lines: &[u8]) -> io::Result<()> {
        let mut state = self.lock();
        let mut kept = lines;
        if !self.course.is_live {
            let full = self.capacity.min(READ_AHEAD) as u64;
            state = self.wait_while(state, |books| books.waiting_bytes >= full);
        } else if state.books.waiting == 0 {
            kept = first_lines(lines, self.capacity);
        } else {
            let used = state.books.waiting_bytes as usize;
            kept = lines_within(lines, self.capacity.saturating_sub(used));
        }
        if state.end.is_some() {
            state.books.lost += count(lines);
            return state.result();
        }
        if kept.len() < lines.len() {
            state.books.lost += count(&lines[kept.len()..]);
            state.overflowed = Some(Instant::now());
        }
        state.add(kept);
        drop(state);
        self.filled.notify_one();
        Ok(())
    }

    /// Waits until no alert does, and ends the spool.
    pub fn drain(&self) -> io::Result<()> {
        let mut state = self.wait_while(self.lock(), |books| books.waiting > 0);
        state.end.get_or_insert(End::Drained);
        state.result()
    }

    /// Gives the destination up once the flush time is used up.
    fn wait_while<'a>(
        &self,
        mut state: MutexGuard<'a, State>,
        holds: impl Fn(&Books) -> bool,
    ) -> MutexGuard<'a, State> {
        while holds(&state.books) {
            let (began, is_stopping) = (Instant::now(), self.course.is_stopping());
            let woken = self.settled.wait_timeout(state, POLL);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
            if !is_stopping {
                continue;
            }
            // Several threads may wait at once.
            let (now, (waited, until)) = (Instant::now(), state.waited);
            state.waited = (waited + (now - began.max(until)), now);
            if state.waited.0 > self.flush_time && holds(&state.books) {
                let time = humantime::format_duration(self.flush_time);
                let cause = self.cause(&state);
                let why = format!("gave up after {time} (--alert-flush-timeout): {cause}");
                state.fail(ErrorKind::TimedOut, why);
            }
        }
        state
    }

    fn cause(&self, state: &State) -> String {
        let stalled = || format!("{} is not taking alerts", self.destination);
        state.fault.clone().unwrap_or_else(stalled)
    }

    pub fn books(&self) -> Books {
        self.lock().books
    }

    /// Why alerts are not getting through now.
    pub fn trouble(&self) -> Option<String> {
        let state = self.lock();
        if let Some(End::Failed(_, why)) = &state.end {
            Some(why.clone())
        } else if state.fault.is_some() || state.stalled_for() > STALL_TIME {
            Some(self.cause(&state))
        } else if state.overflowed?.elapsed() < OVERFLOW_TIME {
            let destination = &self.destination;
            Some(format!("alerts come faster than {destination} takes them"))
        } else {
            None
        }
    }

    pub fn destination(&self) -> &str {
        &self.destination
    }

    pub fn is_live(&self) -> bool {
        self.course.is_live
    }

    pub fn has_ended(&self) -> bool {
        self.lock().end.is_some()
    }

    pub fn has_failed(&self) -> bool {
        self.lock().result().is_err()
    }

    #[cfg(feature = "kafka")]
    pub fn stalled_for(&self) -> Duration {
        self.lock().stalled_for()
    }

    /// The oldest lines not yet taken; none if none come in time.
    pub fn take(&self, patience: Duration) -> Vec<u8> {
        let is_empty = |state: &mut State| state.chunks.is_empty();
        let woken = self
            .filled
            .wait_timeout_while(self.lock(), patience, is_empty);
        let mut state = woken.unwrap_or_else(PoisonError::into_inner).0;
        state.chunks.pop_front().unwrap_or_default()
    }

    /// Books lines that the destination has taken.
    pub fn note_written(&self, lines: &[u8]) {
        self.settle(count(lines), 0, lines.len());
    }

    /// Books what became of lines that were taken, and frees their room.
    pub fn settle(&self, written: u64, lost: u64, bytes: usize) {
        let mut state = self.lock();
        if state.end.is_some() || bytes == 0 {
            return;
        }
        state.books.written += written;
        state.books.lost += lost;
        state.books.waiting -= written + lost;
        state.books.waiting_bytes -= bytes as u64;
        state.moved = Instant::now();
        drop(state);
        self.settled.notify_all();
    }

    pub fn set_fault(&self, fault: Option<String>) {
        self.lock().fault = fault;
    }

    pub fn note_outage(&self) {
        self.lock().books.outages += 1;
    }

    pub fn note_reopen_failure(&self) {
        self.lock().books.reopen_failures += 1;
    }

    /// Counts all that waits or is still to come as lost, and ends the run.
    pub fn give_up(&self, kind: ErrorKind, why: String) {
        self.lock().fail(kind, why);
        self.settled.notify_all();
        if !self.course.is_stopping() {
            (self.course.stop)();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    fn spool(capacity: usize, is_live: bool, is_stopping: bool) -> Spool {
        let course = Course {
            is_live,
            stopping: Arc::new(is_stopping.into()),
            stop: || {},
        };
        Spool::new("it".into(), capacity, Duration::ZERO, course)
    }

    fn random_lines(rng: &mut fastrand::Rng, longest: usize) -> Vec<Vec<u8>> {
        let line = |_| [vec![rng.u8(b'a'..=b'z'); rng.usize(..longest)], vec![b'\n']].concat();
        (0..1 + longest % 7).map(line).collect()
    }

    #[test]
    fn a_live_spool_is_a_bounded_queue_whose_books_balance() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let longest = [100, 5000, 2 * CHUNK][seed as usize % 3] + seed as usize;
            let capacity = rng.usize(1..20 * longest);
            let spool = spool(capacity, true, true);
            let (mut model, mut books) = (Vec::<u8>::new(), Books::default());
            for _ in 0..60 {
                if rng.usize(..4) > 0 {
                    let (lines, mut fits) = (random_lines(&mut rng, longest), true);
                    spool.push(&lines.concat()).unwrap();
                    for line in lines {
                        fits &= model.is_empty() || model.len() + line.len() <= capacity;
                        books.lost += u64::from(!fits);
                        books.waiting += u64::from(fits);
                        model.extend_from_slice(if fits { &line } else { &[] });
                    }
                } else {
                    let lines = spool.take(Duration::ZERO);
                    assert_eq!(lines.last(), model.last());
                    assert!(model.starts_with(&lines));
                    model.drain(..lines.len());
                    spool.note_written(&lines);
                    books.written += count(&lines);
                    books.waiting -= count(&lines);
                }
                books.waiting_bytes = model.len() as u64;
                assert_eq!(spool.books(), books);
            }
            assert_eq!(spool.drain().is_ok(), books.waiting == 0);
            assert_eq!(spool.books().lost, books.lost + books.waiting);
        }
    }

    #[test]
    fn workers_that_read_files_wait_and_lose_nothing() {
        let spool = spool(10, false, false);
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| (0..200).for_each(|_| spool.push(b"one\ntwo\n").unwrap()));
            }
            while spool.books().raised() < 1200 || spool.books().waiting > 0 {
                let lines = spool.take(POLL);
                assert!(lines.len() < 10 + 8);
                spool.note_written(&lines);
            }
        });
        assert_eq!(spool.books().written, 1200);
    }

    #[test]
    fn after_a_failure_everything_is_counted_as_lost_once() {
        let spool = spool(100, false, false);
        spool.push(b"one\ntwo\n").unwrap();
        let in_hand = spool.take(Duration::ZERO);
        spool.give_up(ErrorKind::Other, "broken".into());
        spool.note_written(&in_hand);
        assert_eq!(spool.push(b"three\n").unwrap_err().to_string(), "broken");
        assert_eq!((spool.books().lost, spool.books().raised()), (3, 3));
    }
}
