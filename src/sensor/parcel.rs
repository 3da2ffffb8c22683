//! Packets on their way from a reading thread to a worker.

use std::ops::Range;

use super::spool::Spool;
use super::{Arrival, Moment};
use crate::cpu_cache::prefetch;

/// A parcel is sent once it holds this much, so that threads seldom wake each other.
pub const PARCEL_BYTES: usize = 256 << 10;

/// Packets with copies of their payloads.
#[derive(Default)]
pub struct Parcel {
    pub packets: Vec<Arrival<Range<u32>>>,
    pub payloads: Spool,
    /// When it was sent. The worker has then been given all its earlier packets from that source.
    pub until: Moment,
}

impl Parcel {
    /// Growing by doubling would touch twice the memory.
    pub fn with_room() -> Self {
        Self {
            payloads: Spool::with_capacity(PARCEL_BYTES),
            ..Self::default()
        }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.payloads.len() + size_of_val(self.packets.as_slice()) >= PARCEL_BYTES
    }

    #[inline(always)]
    pub fn push(&mut self, packet: Arrival<&[u8]>) {
        if let Some(later) = self.packets.spare_capacity_mut().get(8) {
            prefetch(later);
        }
        let place = self.payloads.append(packet.payload);
        self.packets.push(packet.with_payload(place));
    }

    /// Gets it ready to be sent.
    pub fn seal(&mut self, until: Moment) {
        self.until = until;
        self.payloads.seal();
    }

    #[inline(always)]
    pub fn packet(&self, index: usize) -> Arrival<&[u8]> {
        let packet = &self.packets[index];
        let Range { start, end } = packet.payload;
        packet.with_payload(&self.payloads.bytes()[start as usize..end as usize])
    }

    pub fn clear(&mut self) {
        self.packets.clear();
        self.payloads.clear();
    }
}

impl<P> Arrival<P> {
    #[inline(always)]
    fn with_payload<Q>(&self, payload: Q) -> Arrival<Q> {
        Arrival {
            headers: self.headers,
            payload,
            now: self.now,
            frame_len: self.frame_len,
        }
    }
}
