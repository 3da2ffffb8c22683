//! Packets on their way from a reading thread to a worker.

use std::ops::Range;

use super::{Arrival, Moment};

/// A parcel is sent once it holds this much, so that threads seldom wake each other.
pub const PARCEL_BYTES: usize = 256 << 10;

/// Packets with copies of their payloads.
#[derive(Default)]
pub struct Parcel {
    pub packets: Vec<Arrival<Range<u32>>>,
    pub bytes: Vec<u8>,
    /// When it was sent. The worker has then been given all its earlier packets from that source.
    pub until: Moment,
}

impl Parcel {
    /// Growing by doubling would touch twice the memory.
    pub fn with_room() -> Self {
        Self {
            bytes: Vec::with_capacity(PARCEL_BYTES),
            ..Self::default()
        }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.bytes.len() + size_of_val(self.packets.as_slice()) >= PARCEL_BYTES
    }

    #[inline(always)]
    pub fn push(&mut self, packet: Arrival<&[u8]>) {
        let start = self.bytes.len() as u32;
        let end = start + packet.payload.len() as u32;
        self.packets.push(packet.with_payload(start..end));
        self.bytes.extend_from_slice(packet.payload);
    }

    #[inline(always)]
    pub fn packet(&self, index: usize) -> Arrival<&[u8]> {
        let packet = &self.packets[index];
        let Range { start, end } = packet.payload;
        packet.with_payload(&self.bytes[start as usize..end as usize])
    }

    pub fn clear(&mut self) {
        self.packets.clear();
        self.bytes.clear();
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
