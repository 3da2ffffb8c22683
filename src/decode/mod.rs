//! From a frame to its innermost packet, through link layers, tunnels and fragments.

mod counters;
mod packet;

use std::time::Duration;

pub use counters::{Counters, Loss, Reason};
pub use packet::{Headers, Packet, Protocol, tcp_flags};

use crate::capture::Frame;

/// Holds reassembled datagrams for as long as their batch lives. `reset` it between batches.
pub type Arena = bumpalo::Bump;

/// The decoder's options and limits.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Off by default, since offloading leaves the checksums of outgoing packets wrong.
    pub verify_checksums: bool,
    pub max_tunnel_depth: u8,
    /// The most bytes that incomplete datagrams may hold, bookkeeping included.
    pub fragment_memory: usize,
    /// The most incomplete datagrams.
    pub max_fragmented_datagrams: usize,
    /// How long after its first fragment a datagram must be complete.
    pub fragment_timeout: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            verify_checksums: false,
            max_tunnel_depth: 8,
            fragment_memory: 64 << 20,
            max_fragmented_datagrams: 65_536,
            fragment_timeout: Duration::from_secs(60),
        }
    }
}

/// Decodes frames, and keeps the fragments of incomplete datagrams between them.
pub struct Decoder {
    counters: Counters,
}

impl Decoder {
    pub fn new(_settings: &Settings) -> Self {
        Self {
            counters: Counters::default(),
        }
    }

    /// Returns the innermost TCP, UDP or ICMP packet. If there is none, the counters say why.
    pub fn decode<'a>(&mut self, _frame: Frame<'a>, _arena: &'a Arena) -> Option<Packet<'a>> {
        None
    }

    /// Gives up on datagrams that have timed out by `now`. Cheap enough to call for each batch.
    pub fn expire(&mut self, _now: u64) {}

    /// Gives up on all incomplete datagrams, at the end of input.
    pub fn finish(&mut self) {}

    pub fn counters(&self) -> &Counters {
        &self.counters
    }
}
