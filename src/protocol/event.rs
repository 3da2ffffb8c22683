//! What a session tells its sink.

use std::cell::Cell;
use std::ops::{BitOr, BitOrAssign};

use bumpalo::Bump;
use serde_json::{Map, Value};

use super::{Direction, TlsStatus};
use crate::flow::Side;
use crate::signature::{AppProtocol, Buffer};

/// More than the transactions of one protocol on one flow.
pub(super) const IDS_PER_PROTOCOL: u64 = 1 << 32;

pub type Sink<'a> = &'a mut dyn FnMut(&Event);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BufferSet(u64);

const _: () = assert!(Buffer::ALL.len() <= u64::BITS as usize);

impl BufferSet {
    pub const EMPTY: Self = Self(0);

    pub const fn of(buffers: &[Buffer]) -> Self {
        let (mut bits, mut index) = (0, 0);
        while index < buffers.len() {
            bits |= 1 << buffers[index] as u32;
            index += 1;
        }
        Self(bits)
    }

    pub fn contains(self, buffer: Buffer) -> bool {
        self.intersects(Self::of(&[buffer]))
    }

    pub fn contains_all(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = Buffer> {
        let mut bits = self.0;
        std::iter::from_fn(move || {
            let buffer = *Buffer::ALL.get(bits.trailing_zeros() as usize)?;
            bits &= bits - 1;
            Some(buffer)
        })
    }
}

impl BitOr for BufferSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl std::ops::BitAnd for BufferSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl std::ops::Not for BufferSet {
    type Output = Self;

    fn not(self) -> Self {
        Self(!self.0)
    }
}

impl BitOrAssign for BufferSet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl FromIterator<Buffer> for BufferSet {
    fn from_iter<I: IntoIterator<Item = Buffer>>(buffers: I) -> Self {
        let add = |set, buffer| set | Self::of(&[buffer]);
        buffers.into_iter().fold(Self::EMPTY, add)
    }
}

/// The instances of one buffer: usually one, none if it is absent.
pub(super) type Instances<'a> = &'a [&'a [u8]];

pub(super) fn instances<'a>(
    found: impl IntoIterator<Item = &'a [u8]>,
    arena: &'a Bump,
) -> Instances<'a> {
    bumpalo::collections::Vec::from_iter_in(found, arena).into_bump_slice()
}

#[inline]
pub(super) fn instance<'a>(found: Option<&'a [u8]>, arena: &'a Bump) -> Instances<'a> {
    found.map_or(&[], |bytes| std::slice::from_ref(arena.alloc(bytes)))
}

/// An EVE object of those members that are present.
pub(super) fn object<const N: usize>(members: [(&str, Option<Value>); N]) -> Value {
    let present = |(name, value): (&str, Option<Value>)| Some((name.to_owned(), value?));
    Value::Object(members.into_iter().filter_map(present).collect())
}

pub(super) fn text(bytes: &[u8]) -> Value {
    String::from_utf8_lossy(bytes).into()
}

/// A request with its response, a DNS message, a handshake or a mail.
pub(super) trait Transaction {
    fn buffer<'a>(&'a self, buffer: Buffer, direction: Direction, arena: &'a Bump)
    -> Instances<'a>;

    /// Adds the objects that an EVE alert carries, such as `http`.
    fn describe(&self, record: &mut Map<String, Value>);

    /// Where in its body or file the buffer starts.
    fn offset(&self, _buffer: Buffer, _direction: Direction) -> u64 {
        0
    }

    fn tls(&self) -> Option<TlsStatus> {
        None
    }
}

/// How far one direction of a transaction has come.
#[derive(Clone, Copy)]
pub(super) struct Progress {
    pub id: u64,
    pub direction: Direction,
    pub fresh: BufferSet,
    pub ready: BufferSet,
    pub is_complete: bool,
}

impl Progress {
    /// Of a transaction that comes all at once.
    pub fn whole(id: u64, direction: Direction, buffers: BufferSet) -> Self {
        Self {
            id,
            direction,
            fresh: buffers,
            ready: buffers,
            is_complete: true,
        }
    }
}

/// One direction of a transaction has made progress.
///
/// A rule is worth trying when all of its buffers are `ready` and one of them is `fresh`.
pub struct Event<'a> {
    pub protocol: AppProtocol,
    /// Already corrected, if the bytes showed that the flow was picked up the wrong way round.
    pub client: Side,
    /// It need not be that of the bytes in hand: one side's bytes can release the other's.
    pub direction: Direction,
    /// Counts the flow's transactions. Each direction reports them in rising order, but for
    /// HTTP/2, whose streams interleave.
    pub transaction_id: u64,
    /// The buffers that are new or have changed. A body is fresh once for each window.
    pub fresh: BufferSet,
    /// The buffers that are decided by now, fresh or not. Some may be absent.
    pub ready: BufferSet,
    /// Whether this direction of the transaction has come to its end.
    pub is_complete: bool,
    transaction: &'a dyn Transaction,
    arena: &'a Bump,
    made: [Cell<Option<Instances<'a>>>; Buffer::ALL.len()],
}

impl<'a> Event<'a> {
    pub(super) fn new(
        protocol: AppProtocol,
        client: Side,
        progress: Progress,
        transaction: &'a dyn Transaction,
        arena: &'a Bump,
    ) -> Self {
        Self {
            protocol,
            client,
            direction: progress.direction,
            transaction_id: progress.id,
            fresh: progress.fresh,
            ready: progress.ready,
            is_complete: progress.is_complete,
            transaction,
            arena,
            made: [const { Cell::new(None) }; Buffer::ALL.len()],
        }
    }

    /// The buffer's instances: none if it is absent, several for the likes of `dns.query`.
    /// It is made on the first call, and kept for the next.
    ///
    /// An HTTP response also lends the buffers that only its request has, though not as `ready`.
    pub fn buffer(&self, buffer: Buffer) -> &'a [&'a [u8]] {
        let slot = &self.made[buffer as usize];
        slot.get().unwrap_or_else(|| {
            let instances = self.transaction.buffer(buffer, self.direction, self.arena);
            slot.set(Some(instances));
            instances
        })
    }

    /// Where in its body or file the buffer starts: 0 but for later windows.
    pub fn offset(&self, buffer: Buffer) -> u64 {
        self.transaction.offset(buffer, self.direction)
    }

    pub fn tls(&self) -> Option<TlsStatus> {
        self.transaction.tls()
    }

    /// The members that an EVE alert gains: `tx_id`, and objects such as `http` or `tls`.
    pub fn eve_fields(&self) -> Map<String, Value> {
        let mut record = Map::new();
        record.insert(
            "tx_id".into(),
            (self.transaction_id % IDS_PER_PROTOCOL).into(),
        );
        self.transaction.describe(&mut record);
        record
    }
}
