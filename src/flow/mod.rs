//! TCP segments to ordered streams. Free of I/O, and of any clock but the one it is given.
//!
//! A `Table` holds a `Flow` for each pair of endpoints. A flow routes segments to a `Connection`,
//! whose two `Half`s put them in order and hand the bytes to a `Reader`.
//!
//! Every timeout is a function of a flow's own packets and their `now`, and is checked again when
//! its next packet comes. So the streams are the same however often `Table::expire` is called.

mod clock;
mod connection;
mod counts;
mod ends;
mod entry;
mod forecast;
mod half;
mod held;
mod index;
mod key;
mod ledger;
mod limits;
mod queues;
mod segment;
mod seniority;
mod shard;
mod table;
#[cfg(test)]
mod tests;

pub use clock::Clock;
pub use counts::{Counter, Counts, Reason};
pub use ends::Ends;
pub use forecast::{Forecast, Foreseen};
pub use index::Index;
pub use key::{Key, KeyHasher, Side};
pub use limits::Limits;
pub use queues::{Queues, Stage};
pub use segment::Segment;
pub use shard::Shard;
pub use table::{Lookup, Table};

/// Where a stream's bytes come from.
#[derive(Clone, Copy, Debug)]
pub struct Origin<'a> {
    pub key: &'a Key,
    pub sender: Side,
    pub flow_id: u64,
    pub vlans: [u16; 2],
    /// The timestamp of the packet in hand, or else of the flow's latest.
    pub time: u64,
    /// The packet in hand, if it is this sender's.
    pub segment: Option<&'a Segment<'a>>,
}

impl<'a> Origin<'a> {
    #[inline]
    pub fn of(key: &'a Key, sender: Side, flow_id: u64, segment: &'a Segment<'a>) -> Self {
        Self {
            key,
            sender,
            flow_id,
            vlans: segment.headers.vlans,
            time: segment.headers.time,
            segment: Some(segment),
        }
    }
}

/// Where a stream's bytes go: what the reader is told of them, and what it keeps of their connection.
struct Delivery<'a, C> {
    origin: Origin<'a>,
    session: &'a mut C,
}

/// One direction of a connection, between packets.
pub struct Review<'a, S, C> {
    pub stream: &'a mut S,
    pub session: &'a mut C,
    pub origin: &'a Origin<'a>,
    /// Bytes fed or skipped so far.
    pub offset: u64,
    /// The connection has carried payload, and nothing says that this side has sent its last.
    pub is_open: bool,
}

/// Takes the streams. It keeps what it must remember of each in a `Stream`, and of a whole
/// connection in a `Session`. The flow owns both.
pub trait Reader {
    type Stream: Default;
    type Session: Default;

    /// Whether `enter` and `leave` are to see all segments. Then any segment opens a flow.
    const SEES_EVERY_SEGMENT: bool = false;

    /// Memory that the stream holds besides its own size.
    fn heap_bytes(stream: &Self::Stream) -> usize;

    fn session_bytes(_session: &Self::Session) -> usize {
        0
    }

    /// `origin.segment` is about to be reassembled.
    fn enter(&mut self, _session: &mut Self::Session, _origin: &Origin) {}

    /// `origin.segment` has been reassembled, held or ignored.
    fn leave(&mut self, _session: &mut Self::Session, _origin: &Origin) {}

    /// The stream's next bytes, never none. In-order payload is passed as the very same slice.
    fn feed(
        &mut self,
        stream: &mut Self::Stream,
        session: &mut Self::Session,
        origin: &Origin,
        data: &[u8],
    );

    /// The stream's next `length` bytes are lost.
    fn skip(
        &mut self,
        stream: &mut Self::Stream,
        session: &mut Self::Session,
        origin: &Origin,
        length: u64,
    );

    /// The stream seems to end here. More may follow all the same.
    fn finish(&mut self, stream: &mut Self::Stream, session: &mut Self::Session, origin: &Origin);

    /// The flow ends, after `finish` or a FIN. Its next segment may yet take it up again.
    fn close(&mut self, _session: &mut Self::Session, _origin: &Origin) {}

    /// Payload that is part of no stream: that of a RST. `missing` more bytes were cut off.
    fn lone_payload(&mut self, origin: &Origin, data: &[u8], missing: u64);
}

/// What every step of reassembly needs.
struct Context<'a, R> {
    reader: &'a mut R,
    counts: &'a mut Counts,
    spares: &'a mut held::Spares,
    limits: &'a Limits,
    /// On the `Clock`.
    now: u64,
}
