//! A body or file, as the series of buffers in which it is inspected.

use super::BodyLimits;
use super::bytes::take_up_to;

/// A window that is shown before it is full may grow and be shown again. After this many times
/// only `SHORT_OVERLAP` old bytes stay, so that a trickle cannot have it all scanned over and over.
pub const EARLY_SHOWINGS: u8 = 4;
const SHORT_OVERLAP: usize = 256;

#[derive(Default)]
pub struct Window {
    data: Vec<u8>,
    /// Where `data` starts in the body.
    start: u64,
    /// How much `data` takes before it is due, if it has been started.
    room: usize,
    has_news: bool,
    showings: u8,
}

impl Window {
    pub fn bytes(&self) -> Option<&[u8]> {
        (!self.data.is_empty()).then_some(&self.data)
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn heap_bytes(&self) -> usize {
        self.data.capacity()
    }

    /// How many more bytes the limit allows.
    pub fn allowance(&self, limits: &BodyLimits) -> u64 {
        limits.limit.saturating_sub(self.end())
    }

    fn end(&self) -> u64 {
        self.start.saturating_add(self.data.len() as u64)
    }

    /// Takes bytes from `data`. If it returns true, the window is to be shown before the next call.
    /// If not, it took them all, or the limit allows no more.
    pub fn fill(&mut self, data: &mut &[u8], limits: &BodyLimits) -> bool {
        let allowance = self.allowance(limits);
        if data.is_empty() || allowance == 0 {
            return false;
        }
        if self.data.is_empty() {
            self.room = limits.first_window.max(1);
        } else if self.room == 0 {
            self.keep_last(limits.window);
            self.room = limits.window.max(1);
            self.showings = 0;
        } else if !self.has_news && self.showings > EARLY_SHOWINGS {
            self.keep_last(SHORT_OVERLAP);
        }
        let taken = take_up_to(data, allowance.min(self.room as u64));
        if self.data.capacity() - self.data.len() < taken.len() {
            // Doubles, but not past what the window can come to.
            let more = self.data.len().clamp(taken.len(), self.room);
            self.data.reserve_exact(more);
        }
        self.data.extend_from_slice(taken);
        self.room -= taken.len();
        self.has_news = true;
        self.room == 0 || taken.len() as u64 == allowance
    }

    /// Whether it holds bytes that were never shown. They count as shown from now on.
    pub fn show(&mut self) -> bool {
        self.showings = self.showings.saturating_add(self.has_news.into());
        std::mem::take(&mut self.has_news)
    }

    /// Starts afresh behind a hole. What it holds should have been shown.
    pub fn skip(&mut self, length: u64) {
        self.start = self.end().saturating_add(length);
        // Often nothing follows that can be read.
        self.data = Vec::new();
    }

    /// Gives back the memory of all but the end, which more bytes may yet follow.
    pub fn shrink(&mut self) {
        if !self.has_news && self.data.len() > 4 * SHORT_OVERLAP {
            self.keep_last(SHORT_OVERLAP);
            self.data = self.data.clone();
        }
    }

    fn keep_last(&mut self, length: usize) {
        let dropped = self.data.len().saturating_sub(length);
        self.data.drain(..dropped);
        self.start = self.start.saturating_add(dropped as u64);
    }
}

/// A mail attachment, or a file in a form.
#[derive(Default)]
pub struct File {
    pub name: Vec<u8>,
    pub window: Window,
}

impl File {
    pub fn named(name: &[u8]) -> Self {
        Self {
            name: name.to_vec(),
            window: Window::default(),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.name.capacity() + self.window.heap_bytes()
    }
}
