//! Live capture through libpcap.

use super::{Error, Event, Source};

/// How to open an interface.
#[derive(Clone, Debug)]
pub struct LiveSettings {
    pub interface: String,
    /// A BPF expression, as for tcpdump.
    pub filter: Option<String>,
    pub promiscuous: bool,
    /// The size of the kernel's ring, which absorbs bursts.
    pub ring_bytes: usize,
}

impl LiveSettings {
    pub const DEFAULT_RING_BYTES: usize = 64 << 20;

    pub fn new(interface: impl Into<String>) -> Self {
        Self {
            interface: interface.into(),
            filter: None,
            promiscuous: true,
            ring_bytes: Self::DEFAULT_RING_BYTES,
        }
    }
}

/// An open interface.
pub struct LiveSource {}

impl LiveSource {
    pub fn open(_settings: &LiveSettings) -> Result<Self, Error> {
        Err(Error::Unavailable)
    }
}

impl Source for LiveSource {
    fn next_batch(&mut self) -> Event<'_> {
        Event::End
    }
}
