//! Standard error during a run. It may be the very pipe or terminal that has stalled, so a thread of
//! its own writes to it.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use super::{Course, counted};

const MAX_WAITING: usize = 1024;
/// How long one write may hold up a process that has been asked to end.
pub const LAST_WORDS_TIME: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(20);

static CONSOLE: OnceLock<Console> = OnceLock::new();

type Job = Box<dyn FnOnce() + Send>;

struct Console {
    queue: Mutex<Queue>,
    changed: Condvar,
    course: Course,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    /// When the job in hand was begun.
    busy_since: Option<Instant>,
    dropped: u64,
    /// The process may end at any moment, so each job is waited for.
    is_closing: bool,
}

impl Queue {
    fn is_busy(&self) -> bool {
        self.busy_since.is_some() || !self.jobs.is_empty()
    }
}

/// While it lives, messages are not waited for.
pub struct Detached(&'static Console);

pub fn detach(course: Course) -> io::Result<Detached> {
    let thread = std::thread::Builder::new().name("console".into());
    thread.spawn(|| CONSOLE.wait().serve())?;
    Ok(Detached(CONSOLE.get_or_init(|| Console {
        queue: Mutex::default(),
        changed: Condvar::new(),
        course,
    })))
}

impl Drop for Detached {
    fn drop(&mut self) {
        let mut queue = self.0.lock();
        queue.is_closing = true;
        drop(self.0.wait_while(queue, Queue::is_busy));
    }
}

/// A failure here has nowhere to be reported, and stops nothing.
pub fn write(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}

/// Runs a job that writes to standard error, after those posted before it.
pub fn post(job: impl FnOnce() + Send + 'static) {
    let Some(console) = CONSOLE.get() else {
        return job();
    };
    let is_full = |queue: &Queue| queue.jobs.len() >= MAX_WAITING;
    let mut queue = console.lock();
    if !console.course.is_live {
        queue = console.wait_while(queue, is_full);
    }
    match is_full(&queue) && !queue.is_closing {
        true => queue.dropped += 1,
        false => queue.jobs.push_back(Box::new(job)),
    }
    console.changed.notify_all();
    if queue.is_closing {
        drop(console.wait_while(queue, Queue::is_busy));
    }
}

pub fn is_busy() -> bool {
    CONSOLE.get().is_some_and(|it| it.lock().is_busy())
}

impl Console {
    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives up if the reader has stalled and the process has been asked to end.
    fn wait_while<'a>(
        &self,
        mut queue: MutexGuard<'a, Queue>,
        holds: impl Fn(&Queue) -> bool,
    ) -> MutexGuard<'a, Queue> {
        while holds(&queue) {
            let busy_for = queue.busy_since.map(|since| since.elapsed());
            if self.course.is_stopping() && busy_for > Some(LAST_WORDS_TIME) {
                break;
            }
            let woken = self.changed.wait_timeout(queue, POLL);
            queue = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
        queue
    }

    fn serve(&self) {
        loop {
            let woken = self.changed.wait_while(self.lock(), |it| !it.is_busy());
            let mut queue = woken.unwrap_or_else(PoisonError::into_inner);
            let job = queue.jobs.pop_front();
            let dropped = match queue.jobs.is_empty() {
                true => std::mem::take(&mut queue.dropped),
                false => 0,
            };
            queue.busy_since = Some(Instant::now());
            drop(queue);
            job.into_iter().for_each(|job| job());
            if dropped > 0 {
                let dropped = counted(dropped, "message");
                write(&format!("note: {dropped} left out, as nobody read them\n"));
            }
            self.lock().busy_since = None;
            self.changed.notify_all();
        }
    }
}
