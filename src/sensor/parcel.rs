//! Packets on their way from a reading thread to a worker.

use std::ops::Range;

use super::spool::Spool;
use super::{Arrival, Moment};
use crate::cpu_cache::prefetch;

/// The memory of a parcel. It is large, so that threads seldom wake each other.
pub const PARCEL_BYTES: usize = 256 << 10;
/// Headers and payloads have fixed shares of it. If either could take all, both would in the end.
const HEADER_BYTES: usize = PARCEL_BYTES / 4;
/// Less what the allocator puts before it, or it would round the block up by a third.
const PAYLOAD_BYTES: usize = PARCEL_BYTES - HEADER_BYTES - (4 << 10);
const MOST_PACKETS: usize = HEADER_BYTES / size_of::<Arrival<Range<u32>>>();

/// Packets with copies of their payloads.
#[derive(Default)]
pub struct Parcel {
    pub packets: Vec<Arrival<Range<u32>>>,
    pub payloads: Spool,
    /// When it was sent. The worker has then been given all its earlier packets from that source.
    pub until: Moment,
}

impl Parcel {
    pub fn with_room() -> Self {
        Self {
            packets: Vec::with_capacity(MOST_PACKETS),
            payloads: Spool::with_capacity(PAYLOAD_BYTES),
            until: Moment::default(),
        }
    }

    /// An empty parcel takes any payload, and grows for it until it is cleared.
    #[inline]
    pub fn has_room_for(&self, length: usize) -> bool {
        self.packets.len() < MOST_PACKETS && self.payloads.len() + length <= PAYLOAD_BYTES
            || self.packets.is_empty()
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

    /// It then has its usual room, even if it had grown or had none.
    pub fn clear(&mut self) {
        if self.payloads.capacity() != PAYLOAD_BYTES {
            *self = Self::with_room();
        }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decode::Headers;

    #[test]
    fn keeps_its_size_whatever_packets_it_has_carried() {
        let (mut parcel, bytes) = (Parcel::default(), vec![0; 2 * PARCEL_BYTES]);
        parcel.clear();
        for length in [0, 1, 1448, 65_000, bytes.len(), 7] {
            while parcel.has_room_for(length) {
                parcel.push(Arrival {
                    headers: Headers::default(),
                    payload: &bytes[..length],
                    now: 0,
                    frame_len: 1,
                });
            }
            assert!(!parcel.packets.is_empty());
            parcel.clear();
            let headers = parcel.packets.capacity() * size_of::<Arrival<Range<u32>>>();
            assert!(headers + parcel.payloads.capacity() <= PARCEL_BYTES);
        }
    }
}
