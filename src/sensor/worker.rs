//! One thread's flows and scanner: takes decoded packets, and gives alerts and counts.

use std::io;
use std::sync::Arc;

use super::inspector::Inspector;
use super::intake::BATCH;
use super::signatures::Signatures;
use super::{AlertSink, Arrival, Counts, Dropped, Limits, Outlet, Reason, Stats};
use crate::decode::Protocol;
use crate::engine::Engine;
use crate::flow::{Hint, Key, KeyHasher, Segment, Side, Table};

pub struct Worker<'a, S: Signatures> {
    table: Table<Inspector<'a, S>>,
    hasher: KeyHasher,
    vlan_in_key: bool,
    /// For each TCP packet of the batch in hand.
    keys: Vec<(Key, Side, u32)>,
    hints: Vec<Hint>,
    stats: &'a Stats,
    /// This worker's part of the flows, flow memory and reorder memory in `stats`.
    published: [u64; 3],
    /// What signatures have counted, and `stats` has yet to get.
    owed: Counts,
}

impl<'a, S: Signatures> Worker<'a, S> {
    pub fn new(
        engine: &Arc<Engine>,
        signatures: S,
        limits: Limits,
        vlan_in_key: bool,
        sink: &'a dyn AlertSink,
        stats: &'a Stats,
    ) -> Self {
        let inspector = Inspector::new(engine, signatures, sink);
        Self {
            table: Table::new(inspector, limits),
            hasher: KeyHasher::random(),
            vlan_in_key,
            keys: Vec::with_capacity(BATCH),
            hints: Vec::with_capacity(BATCH),
            stats,
            published: [0; 3],
            owed: Counts::default(),
        }
    }

    /// Takes at most `BATCH` packets.
    fn inspect(&mut self, packets: &[Arrival<&[u8]>]) {
        let mut payloads = [&[][..]; BATCH];
        let mut previewed = 0;
        self.keys.clear();
        for packet in packets {
            payloads[previewed] = packet.payload;
            previewed += usize::from(!packet.payload.is_empty());
            if packet.headers.protocol == Protocol::Tcp {
                let (key, sender) = Key::of(&packet.headers, self.vlan_in_key);
                let hash = self.hasher.hash(&key);
                self.table.prefetch_slot(hash);
                self.keys.push((key, sender, hash));
            }
        }
        self.hints.clear();
        self.hints.extend(
            self.keys
                .iter()
                .map(|&(.., hash)| self.table.prefetch_flow(hash)),
        );
        self.table.reader.scanner.preview(&payloads[..previewed]);

        let (mut keys, mut index) = (self.keys.iter().zip(&self.hints), 0);
        for packet in packets {
            let Arrival {
                headers,
                payload,
                now,
                ..
            } = packet;
            if headers.protocol != Protocol::Tcp {
                // The decoder has counted the bytes of other protocols.
                if !S::EXIST || headers.protocol != Protocol::Other {
                    self.table.counts.inspected += payload.len() as u64;
                    self.table.counts[Reason::SnapLength] += u64::from(headers.missing);
                }
                self.table.reader.datagram(packet, index, self.vlan_in_key);
            } else if let Some(((key, sender, _), hint)) = keys.next() {
                self.table.reader.expect(index, payload);
                self.table
                    .receive(key, *hint, *sender, &Segment::new(headers, payload), *now);
            }
            index += usize::from(!payload.is_empty());
        }
        self.table.reader.expect(0, &[]);
    }

    /// Sends the alerts, then publishes the counts.
    fn publish(&mut self) -> io::Result<()> {
        let table = &mut self.table;
        table.reader.send();
        let tally = table.reader.scanner.take_tally();
        let levels = [table.flows(), table.flow_memory(), table.reorder_memory()].map(|n| n as u64);
        let totals = &mut *self.stats.lock();
        let (counts, tallies) = table.reader.signatures.take_counts();
        tallies.for_each(|tally| totals.add_tally(tally));
        self.owed += counts;
        // Bytes can turn out to be skipped after they were published, and no total may go down.
        table.counts.reassign(&mut self.owed);
        totals.counts += std::mem::take(&mut table.counts);
        totals.alerts += std::mem::take(&mut table.reader.sent);
        totals.add_tally(tally);
        let gauges = [
            &mut totals.flows,
            &mut totals.flow_memory,
            &mut totals.reorder_memory,
        ];
        for ((gauge, level), published) in gauges.into_iter().zip(levels).zip(self.published) {
            *gauge = *gauge + level - published;
        }
        self.published = levels;
        table.reader.check()
    }
}

impl<S: Signatures> Outlet for Worker<'_, S> {
    fn accept(&mut self, packets: &[Arrival<&[u8]>]) -> io::Result<Dropped> {
        if let Some(last) = packets.last() {
            self.inspect(packets);
            self.table.expire(last.now);
        }
        self.table.reader.check().map(|()| Dropped::default())
    }

    fn tick(&mut self, now: u64) -> io::Result<()> {
        self.table.expire(now);
        self.publish()
    }

    fn close(mut self, now: u64) -> io::Result<()> {
        self.table.close_all(now);
        let published = self.publish();
        self.stats.lock().counts.reassign(&mut self.owed);
        published
    }
}
