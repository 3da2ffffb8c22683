//! One thread's flows and scanner: takes decoded packets, and gives alerts and counts.

use std::io;
use std::sync::Arc;

use super::census::Census;
use super::inspector::Inspector;
use super::sequels::sequels;
use super::signatures::Signatures;
use super::{AlertSink, Counts, Dropped, Moment, Outlet, Packets, Reason, Rules, Settings, Stats};
use crate::capture::BATCH;
use crate::cpu_cache::Upcoming;
use crate::decode::{Headers, Protocol};
use crate::flow::{Key, Lookup, Segment, Table};

/// How many packets before its own a flow is prefetched. The CPU would drop most of a whole batch's.
const FLOWS_AHEAD: usize = 5;

/// How many packets early the state of signatures is asked for.
const SESSIONS_AHEAD: usize = 2;

/// A packet, but for its payload.
#[derive(Clone, Copy, Default)]
struct Slot {
    headers: Headers,
    now: u64,
    /// Only TCP has one.
    lookup: Lookup,
    /// The others have this instead, if signatures follow their flows.
    hash: u32,
}

pub struct Pipeline<'a, S: Signatures> {
    table: Table<Inspector<'a, S>>,
    vlan_in_key: bool,
    /// The batch in hand.
    slots: [Slot; BATCH],
    stats: &'a Stats,
    /// This worker's part of the flows, flow memory and reorder memory in `stats`.
    published: [u64; 3],
    /// What signatures have counted, and `stats` has yet to get.
    owed: Counts,
    census: Census,
}

impl<'a> Pipeline<'a, ()> {
    pub fn convert<S: Signatures>(self) -> Box<Pipeline<'a, S>> {
        Box::new(Pipeline {
            table: self.table.convert(Inspector::convert),
            vlan_in_key: self.vlan_in_key,
            slots: self.slots,
            stats: self.stats,
            published: self.published,
            owed: self.owed,
            census: self.census,
        })
    }
}

impl<'a, S: Signatures> Pipeline<'a, S> {
    pub fn new(
        rules: Arc<Rules>,
        settings: &Settings,
        sink: &'a dyn AlertSink,
        stats: &'a Stats,
    ) -> Box<Self> {
        let workers = settings.workers.max(1);
        let inspector = Inspector::new(rules, workers, sink);
        Box::new(Self {
            table: Table::new(inspector, settings.limits.share(workers)),
            vlan_in_key: settings.vlan_in_key,
            slots: [Slot::default(); BATCH],
            stats,
            published: [0; 3],
            owed: Counts::default(),
            census: Census::default(),
        })
    }

    /// Gives new flows these rules.
    pub fn begin(mut self: Box<Self>, rules: Arc<Rules>) -> Box<Self> {
        self.table.reader.generations.begin(rules);
        self.census = Census::default();
        self
    }

    /// Fills the slots and starts to find their flows. Returns how many there are.
    #[inline(never)]
    fn take_in<'p>(
        &mut self,
        packets: impl Packets<'p>,
        payloads: &mut [&'p [u8]; BATCH],
    ) -> (usize, Upcoming<'p>) {
        let (mut count, datagrams) = (0, self.table.reader.datagrams());
        let upcoming = packets.hand_out(
            #[inline(always)]
            |packet| {
                let slot = &mut self.slots[count];
                payloads[count] = packet.payload;
                count += 1;
                slot.now = packet.now;
                slot.headers = match S::EXIST {
                    true => packet.headers,
                    false => packet.headers.without_details(),
                };
                if packet.headers.protocol == Protocol::Tcp {
                    slot.lookup = self.table.look_up(&packet.headers, self.vlan_in_key);
                } else if let Some(datagrams) = datagrams {
                    slot.hash = datagrams.look_up(&Key::of(&packet.headers, self.vlan_in_key).0);
                }
            },
        );
        (count, upcoming)
    }

    /// Previews all payloads, and then takes each packet to its flow.
    #[inline(never)]
    fn inspect(&mut self, payloads: &[&[u8]], mut upcoming: Upcoming) {
        let (table, slots) = (&mut self.table, &mut self.slots[..payloads.len()]);
        let (mut previewed, mut count) = ([&[][..]; BATCH], 0);
        for (slot, payload) in slots.iter_mut().zip(payloads) {
            previewed[count] = payload;
            count += usize::from(!payload.is_empty());
            // For other protocols than TCP an old lookup serves, which is cheaper than a branch.
            table.locate(&mut slot.lookup);
        }
        for slot in slots.iter().take(FLOWS_AHEAD) {
            table.prefetch_flow(&slot.lookup);
        }
        let scanner = &mut table.reader.generations.current.scanner;
        if scanner.has_device() {
            preview_on_device(table, slots, payloads, &previewed[..count]);
        } else {
            scanner.preview(&previewed[..count]);
        }

        let (mut index, share) = (0, upcoming.share(slots.len()));
        let mut ahead = slots.iter().zip(payloads).skip(SESSIONS_AHEAD);
        for (at, (slot, payload)) in slots.iter().zip(payloads).enumerate() {
            upcoming.prefetch(share);
            if let Some(later) = slots.get(at + FLOWS_AHEAD) {
                table.prefetch_flow(&later.lookup);
            }
            if S::EXIST
                && let Some((later, payload)) = ahead.next()
            {
                if later.headers.protocol != Protocol::Tcp {
                    (table.reader.datagrams()).inspect(|flows| flows.prefetch(later.hash));
                } else if let Some(session) = table.likely_session(&later.lookup) {
                    let payload_from = (!payload.is_empty()).then_some(later.lookup.sender);
                    S::prefetch(session, payload_from);
                }
            }
            let (headers, segment) = (&slot.headers, Segment::new(&slot.headers, payload));
            if headers.protocol == Protocol::Tcp {
                table.reader.expect(index, payload);
                table.receive(&slot.lookup, segment, slot.now);
            } else {
                // The decoder has counted the bytes of other protocols.
                if headers.protocol != Protocol::Other {
                    table.counts.inspected += payload.len() as u64;
                    table.counts[Reason::SnapLength] += u64::from(headers.missing);
                }
                table
                    .reader
                    .datagram(&segment, (slot.hash, slot.now), index, self.vlan_in_key);
            }
            index += usize::from(!payload.is_empty());
        }
        table.reader.expect(0, &[]);
    }

    /// Sends the alerts, then publishes the counts.
    fn publish(&mut self) -> io::Result<()> {
        let table = &mut self.table;
        table.reader.outbox.send();
        let levels = [table.flows(), table.flow_memory(), table.reorder_memory()].map(|n| n as u64);
        let totals = &mut *self.stats.lock();
        for generation in table.reader.generations.all() {
            totals.add_tally(generation.scanner.take_tally());
            self.owed += (generation.signatures).take_counts(|tally| totals.add_tally(tally));
        }
        // Bytes can turn out to be skipped after they were published, and no total may go down.
        table.counts.reassign(&mut self.owed);
        totals.counts += std::mem::take(&mut table.counts);
        let sent = std::mem::take(&mut table.reader.outbox.sent);
        (totals.alerts.iter_mut().zip(sent)).for_each(|(total, more)| *total += more);
        let gauges = [
            &mut totals.flows,
            &mut totals.flow_memory,
            &mut totals.reorder_memory,
        ];
        for ((gauge, level), published) in gauges.into_iter().zip(levels).zip(self.published) {
            *gauge = *gauge + level - published;
        }
        self.published = levels;
        table.reader.outbox.check()
    }
}

#[cold]
fn preview_on_device<S: Signatures>(
    table: &mut Table<Inspector<S>>,
    slots: &[Slot],
    payloads: &[&[u8]],
    previewed: &[&[u8]],
) {
    let packets = slots.iter().zip(payloads);
    let packets =
        packets.map(|(slot, payload)| (&slot.lookup, Segment::new(&slot.headers, payload)));
    let generations = &table.reader.generations;
    let sequels = sequels(table, packets, |it| generations.is_earlier(it.generation));
    let scanner = &mut table.reader.generations.current.scanner;
    scanner.preview_on_device(previewed, &sequels);
}

impl<S: Signatures> Outlet for Pipeline<'_, S> {
    fn accept<'p>(&mut self, packets: impl Packets<'p>) -> io::Result<Dropped> {
        let mut payloads = [&[][..]; BATCH];
        let (count, upcoming) = self.take_in(packets, &mut payloads);
        if let Some(now) = self.slots[..count].last().map(|slot| slot.now) {
            self.inspect(&payloads[..count], upcoming);
            self.table.expire(now);
        }
        self.table
            .reader
            .outbox
            .check()
            .map(|()| Dropped::default())
    }

    fn tick(&mut self, Moment { now, .. }: Moment) -> io::Result<()> {
        self.table.expire(now);
        if self.table.reader.generations.earlier.is_empty() {
            return self.publish();
        }
        // What a generation has counted is published before it goes.
        let (unused, published) = (self.census.advance(&mut self.table), self.publish());
        let earlier = &mut self.table.reader.generations.earlier;
        earlier.retain(|generation| !unused.contains(&generation.mark));
        published
    }

    fn close(mut self, Moment { now, .. }: Moment) -> io::Result<()> {
        self.table.close_all(now);
        let published = self.publish();
        self.stats.lock().counts.reassign(&mut self.owed);
        published
    }
}
