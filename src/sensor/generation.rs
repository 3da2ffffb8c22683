//! One worker's share of one set of rules.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Rules;
use super::signatures::{Signatures, Step};
use crate::engine::{Match, Scanner, Stream};

/// The mark of a stream that has not begun, and of a connection without a session.
pub const UNMARKED: u8 = 0;

/// Stands in for a count of streams until there is one, so that the rules do not look unused.
const UNCOUNTED: u64 = 1 << 32;

pub struct Generation<S> {
    /// On the streams and sessions that run on these rules.
    pub mark: u8,
    pub scanner: Scanner,
    has_patterns: bool,
    pub signatures: S,
    pub rules: Arc<Rules>,
    share: Share,
}

/// This worker's part of `Rules::streams`.
struct Share(Arc<Rules>, u64);

impl Share {
    fn set(&mut self, streams: u64) {
        let change = streams.wrapping_sub(std::mem::replace(&mut self.1, streams));
        self.0.streams.fetch_add(change, Ordering::Relaxed);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}

impl<S: Signatures> Generation<S> {
    /// For one of `workers`.
    pub fn new(rules: Arc<Rules>, workers: usize, mark: u8) -> Self {
        let mut share = Share(rules.clone(), 0);
        share.set(UNCOUNTED);
        Self {
            mark,
            scanner: Scanner::new(rules.engine.clone()),
            has_patterns: !rules.engine.image().rules.is_empty(),
            signatures: S::new(&rules, workers, mark),
            rules,
            share,
        }
    }

    pub fn convert<T: Signatures>(self, workers: usize) -> Generation<T> {
        Generation {
            mark: self.mark,
            scanner: self.scanner,
            has_patterns: self.has_patterns,
            signatures: T::new(&self.rules, workers, self.mark),
            rules: self.rules,
            share: self.share,
        }
    }

    /// Without any, a stream stays as new, so a hole or an end finds nothing in it.
    #[inline]
    pub fn has_patterns(&self) -> bool {
        !S::EXIST || self.has_patterns
    }

    pub fn report_streams(&mut self, open: u64) {
        self.share.set(open);
    }

    /// Takes a stream through a step, with no help from the preview.
    pub fn scan(&mut self, stream: &mut Stream, step: Step, found: &mut Vec<Match>) {
        stream.generation = self.mark;
        match step {
            Step::Feed(data) if self.has_patterns() => self.scanner.feed(stream, data, found),
            Step::Skip(length) => self.scanner.skip(stream, length, found),
            Step::Finish => self.scanner.finish(stream, found),
            Step::Feed(_) | Step::Close | Step::Leave => {}
        }
    }

    #[inline]
    pub fn scan_whole(
        &mut self,
        index: Option<usize>,
        data: &[u8],
        missing: u64,
        found: &mut Vec<Match>,
    ) {
        if missing == 0 {
            self.scanner.datagram(index, data, found);
        } else {
            // The payload does not end where the capture does, so `$` must not match there.
            let mut stream = Stream::default();
            for step in [Step::Feed(data), Step::Skip(missing), Step::Finish] {
                self.scan(&mut stream, step, found);
            }
        }
    }
}
