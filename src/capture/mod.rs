//! Frames from capture files and live interfaces.
//!
//! Files are parsed here rather than by libpcap, which refuses pcapng files whose interfaces
//! differ, or by `pcap-parser`, which builds a value for each block: we only note where each frame
//! lies in the buffer.

mod buffer;
mod error;
mod files;
mod filter;
mod folder;
mod format;
mod frame;
mod input;
mod live;
mod mapping;
mod netdev;
mod pcap_file;
mod pcapng;
mod reader;
mod ring;
mod socket;
#[cfg(test)]
pub mod tests;
mod watcher;

use std::time::Duration;

pub use error::Error;
pub use files::FileSource;
pub use frame::{BATCH, Batch, Frame, LinkType};
pub use live::{LiveSettings, LiveSource};
pub use netdev::interface_index;

/// The longest that a source waits for input before it reports [`Event::Idle`].
pub const IDLE_TICK: Duration = Duration::from_millis(25);

/// Whether a file that starts so is a capture, compressed or not.
pub fn is_magic(start: &[u8; 4]) -> bool {
    pcap_file::Variant::from_magic(start).is_some()
        || *start == pcapng::MAGIC
        || start.starts_with(&input::GZIP_MAGIC)
}

/// Where frames come from.
pub trait Source: Send {
    /// Waits at most [`IDLE_TICK`], so the caller can check a stop flag between calls.
    fn next_batch(&mut self) -> Event<'_>;

    /// Packets that the kernel has dropped so far. Costs a system call.
    fn dropped_packets(&mut self) -> u64 {
        0
    }

    /// Takes in no more packets. A live source hands out those that it holds, and then ends.
    fn stop(&mut self) {}

    /// Stops, and counts the packets that it still holds as dropped.
    fn abandon(&mut self) {}

    /// Whether its interface is down or gone now. Of an interface's sources, just one answers.
    fn is_down(&self) -> Option<bool> {
        None
    }

    /// How much of the input has been read; `None` on a live interface.
    fn progress(&self) -> Option<Progress> {
        None
    }
}

/// What a source has to report. Call [`Source::next_batch`] again after all but `End`.
#[derive(Debug)]
pub enum Event<'a> {
    Frames(Batch<'a>),
    /// There are no frames yet. A live source gives a time, on the clock of its frames, before which
    /// it has delivered them all. A silent pipe does not, since a replay is timed by its packets alone.
    Idle {
        now: Option<u64>,
    },
    /// Something to tell the user, which does not fail the run.
    Notice(String),
    /// Some input could not be read. The rest follows, but the job is only done in part.
    Failed(Error),
    End,
}

/// Bytes of input, as stored (that is, before decompression).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub read: u64,
    /// `None` if one of the inputs is a pipe.
    pub total: Option<u64>,
}
