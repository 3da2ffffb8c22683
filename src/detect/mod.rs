//! Evaluates Snort and Suricata rules.
//!
//! `Compiled` holds the signatures and their prefilters, and a `Detector` is the same made ready to
//! run. Each worker has an `Inspector`, which takes packets and streams. It has the engine scan
//! every payload and buffer, and `evaluate`s the signatures that are flagged.

mod chunk;
mod compiled;
mod datagrams;
mod detector;
mod ending;
mod evaluate;
mod filters;
mod flagger;
mod gate;
mod handover;
mod inspector;
mod judge;
mod matcher;
mod plan;
mod prefilter;
pub mod probe;
mod seldom;
mod session;
mod state;
mod transactions;
mod validate;
mod watchlist;

pub use compiled::{Bundle, Compiled};
pub use datagrams::Datagrams;
pub use detector::Detector;
use detector::Rule;
pub use evaluate::Failure;
pub use handover::{Handover, Renaming};
pub use inspector::Inspector;
pub use judge::{Context, Finding};
pub use session::Session;

use crate::protocol;

/// The defaults are Suricata's, where it has the like.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub protocols: protocol::Limits,
    pub inspect_encrypted: bool,
    /// How often one check of a signature may go back to try a later match.
    pub backtracks: u32,
    /// The most PCRE2 steps from one starting place. The budget of a long search follows from it.
    pub pcre_steps: u32,
    /// The most UDP and ICMP flows followed at once.
    pub datagram_flows: usize,
    /// The most thresholds being counted, and the most xbits.
    pub tracked: usize,
    /// The most matches of `=>` rules on the requests of one flow that await their responses.
    pub request_matches: usize,
    /// Whether alerts carry the bytes that matched.
    pub keeps_excerpts: bool,
}

impl Limits {
    /// About what each of `datagram_flows` takes.
    pub const DATAGRAM_FLOW_BYTES: usize = size_of::<Session>() + 256;
    /// The same for `tracked`: a threshold and an xbit, in tables that have just doubled.
    pub const TRACKED_BYTES: usize = 384;
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            protocols: protocol::Limits::default(),
            inspect_encrypted: false,
            backtracks: 3000,
            pcre_steps: 3500,
            datagram_flows: 500_000,
            tracked: 500_000,
            request_matches: 1024,
            keeps_excerpts: false,
        }
    }
}
