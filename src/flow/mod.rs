//! TCP segments to ordered streams. Free of I/O, and of any clock but the one it is given.
//!
//! A `Table` holds a `Flow` for each pair of endpoints. A flow routes segments to a `Connection`,
//! whose two `Half`s put them in order and hand the bytes to a `Reader`.
//!
//! Every timeout is a function of a flow's own packets and their `now`, and is checked again when
//! its next packet comes. So the streams are the same however often `Table::expire` is called.

mod cache;
mod clock;
mod connection;
mod counts;
mod entry;
mod half;
mod held;
mod index;
mod key;
mod limits;
mod queues;
mod segment;
mod table;
#[cfg(test)]
mod tests;

pub use clock::Clock;
pub use counts::{Counter, Counts, Reason};
pub use key::{Key, KeyHasher, Side};
pub use limits::Limits;
pub use segment::Segment;
pub use table::{Hint, Table};

/// Where a stream's bytes come from.
#[derive(Clone, Copy, Debug)]
pub struct Origin<'a> {
    pub key: &'a Key,
    pub sender: Side,
    pub flow_id: u64,
    pub vlans: [u16; 2],
    /// The timestamp of the packet in hand, or else of the flow's latest.
    pub time: u64,
}

/// Takes the streams. It keeps what it must remember of each in a `Stream`, which the flow owns.
pub trait Reader {
    type Stream: Default;

    /// Memory that the stream holds besides its own size.
    fn heap_bytes(stream: &Self::Stream) -> usize;

    /// The stream's next bytes, never none. In-order payload is passed as the very same slice.
    fn feed(&mut self, stream: &mut Self::Stream, origin: &Origin, data: &[u8]);

    /// The stream's next `length` bytes are lost.
    fn skip(&mut self, stream: &mut Self::Stream, origin: &Origin, length: u64);

    /// The stream seems to end here. More may follow all the same.
    fn finish(&mut self, stream: &mut Self::Stream, origin: &Origin);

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
