//! Runs an image over streams of bytes.

use std::sync::Arc;

use crate::image::Image;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Backend {
    /// The fastest that this CPU runs.
    #[default]
    Auto,
    Scalar,
    Avx2,
    Avx512,
    /// A first-match TCAM, entry by entry.
    Model,
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub backend: Backend,
    /// The most bytes of a stream that are kept for PCRE2.
    pub confirm_window: usize,
    /// The most PCRE2 steps for one confirmation.
    pub confirm_limit: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            backend: Backend::Auto,
            confirm_window: 16 << 10,
            confirm_limit: 10_000_000,
        }
    }
}

/// An image, indexed for one backend. Threads share it, and each has a `Scanner`.
pub struct Engine {
    image: Image,
    settings: Settings,
}

impl Engine {
    pub fn new(image: Image, settings: Settings) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self { image, settings }))
    }

    pub fn image(&self) -> &Image {
        &self.image
    }

    /// The backend in use; never `Auto`.
    pub fn backend(&self) -> Backend {
        self.settings.backend
    }
}

/// What one stream remembers between pieces. The default is a stream at its start.
#[derive(Default)]
pub struct Stream {
    offset: u64,
}

impl Stream {
    /// Bytes fed or skipped so far.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Memory held besides `size_of::<Stream>()`. Constant time.
    pub fn heap_bytes(&self) -> usize {
        0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Match {
    /// The offset in the stream just past the match.
    pub end: u64,
    /// An index into `Image::rules`.
    pub rule: u32,
}

/// Counts since they were last taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// TCAM lookups by their stride, 1 to 7: all on `model`, a sample on `soft`.
    pub strides: [u64; 7],
    /// Times that PCRE2 was asked.
    pub confirmations: u64,
    /// Possible matches left undecided because they reach outside the window.
    pub undecided_window: u64,
    /// Possible matches left undecided because PCRE2 ran out of steps.
    pub undecided_limit: u64,
}

/// One thread's working memory. Every call appends its matches, by end and then by rule.
pub struct Scanner {
    engine: Arc<Engine>,
    tally: Tally,
}

impl Scanner {
    pub fn new(engine: Arc<Engine>) -> Self {
        Self {
            engine,
            tally: Tally::default(),
        }
    }

    /// Does the part of the scan that needs no stream state, for payloads of many flows in
    /// lock-step. Replaces the previous preview; other calls in between leave it intact.
    pub fn preview(&mut self, _payloads: &[&[u8]]) {}

    /// As `feed`, where `data` is the whole of payload `index` of the current preview.
    pub fn feed_previewed(
        &mut self,
        stream: &mut Stream,
        _index: usize,
        data: &[u8],
        found: &mut Vec<Match>,
    ) {
        self.feed(stream, data, found);
    }

    /// Scans the stream's next bytes.
    pub fn feed(&mut self, stream: &mut Stream, data: &[u8], _found: &mut Vec<Match>) {
        stream.offset += data.len() as u64;
    }

    /// Passes over a hole: no match crosses it, and offsets count it.
    pub fn skip(&mut self, stream: &mut Stream, length: u64, _found: &mut Vec<Match>) {
        stream.offset += length;
    }

    /// Reports the matches that need the stream to end here. The stream stays usable: should
    /// more data come after all, matching goes on, and no rule that has fired fires again.
    pub fn finish(&mut self, _stream: &mut Stream, _found: &mut Vec<Match>) {}

    /// Scans a payload that is a whole stream, with its index if it is in the current preview.
    pub fn datagram(&mut self, _index: Option<usize>, _data: &[u8], _found: &mut Vec<Match>) {}

    pub fn take_tally(&mut self) -> Tally {
        std::mem::take(&mut self.tally)
    }
}
