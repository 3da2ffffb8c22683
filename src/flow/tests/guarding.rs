//! Whatever a flood is made of, a connection that was there before it goes on undisturbed.

use std::ops::Range;

use super::*;

const FLOW: usize = Table::<Recorder>::BYTES_PER_FLOW;
const FLOOD: Range<u16> = 2000..4000;
const PLACES: usize = 400;

/// As `--max-flows`, `--flow-memory` and `--memory` set them.
fn tight_limits() -> [Limits; 3] {
    let base = Limits {
        reorder_memory: 100_000,
        ..Limits::default()
    };
    let memory = |times: usize, table_memory| Limits {
        flow_memory: times * PLACES * FLOW,
        table_memory,
        ..base
    };
    let counted = Limits {
        flows: PLACES,
        ..memory(20, None)
    };
    [counted, memory(3, None), memory(3, Some(PLACES * FLOW))]
}

impl Wire {
    fn connect(&mut self, port: u16) -> &mut Self {
        let wire = self.port(port).handshake(100, 500);
        wire.send(headers(port, true, 100, 500, ACK), "")
    }

    fn text_of(&self, port: u16) -> Vec<&str> {
        let streams = self.table.reader.streams.iter();
        let own = streams.filter(|it| it.client_port == port);
        own.map(|it| &it.text[..]).collect()
    }

    /// Leaves places vacant in such a way that the next flow gets the last, and later ones the first.
    fn churn(&mut self) -> &mut Self {
        for port in 5000..5100 {
            self.port(port).client(0, SYN, "");
        }
        self.wait(61_000)
    }
}

/// The flood gets each port once in each of its `rounds`, and has to meet the `limit`.
#[track_caller]
fn spares_an_earlier_flow(limit: &[Counter], rounds: u32, flood: impl Fn(&mut Wire, u16, u32)) {
    for limits in tight_limits() {
        let mut wire = Wire::with(limits);
        // It is the longest silent, and has more state than most of the flood's.
        wire.churn().connect(1000).data(100, "##a").data(104, "c");
        for round in 0..rounds {
            for port in FLOOD {
                flood(wire.wait(1).port(port), port, round);
                let table = &wire.table;
                assert!(table.flows() <= limits.flows);
                assert!(table.flow_memory() <= limits.flow_memory);
                assert!(table.reorder_memory() <= limits.reorder_memory);
            }
            wire.table.audit();
        }
        let met: u64 = limit.iter().map(|&it| wire.table.counts[it]).sum();
        assert!(met > 1000, "{met} under {limits:?}");
        wire.port(1000).data(103, "b");
        assert_eq!(wire.text_of(1000), ["##abc"], "{limits:?}");

        // A new connection has somewhere to live too.
        wire.connect(1001).data(100, "d").data(101, "e");
        assert_eq!(wire.text_of(1001), ["de"], "{limits:?}");
        wire.end();
    }
}

const EVICTIONS: &[Counter] = &[Counter::FlowLimitEvictions, Counter::FlowMemoryEvictions];

#[test]
fn syns() {
    spares_an_earlier_flow(EVICTIONS, 2, |wire, _, round| {
        wire.client(round << 28, SYN, "");
    });
}

#[test]
fn forged_payload_from_one_side() {
    spares_an_earlier_flow(EVICTIONS, 1, |wire, _, _| _ = wire.data(1, "#"));
}

#[test]
fn forged_handshakes() {
    spares_an_earlier_flow(EVICTIONS, 2, |wire, port, round| {
        wire.connect(port + 4000 * round as u16);
    });
}

#[test]
fn forged_connections() {
    spares_an_earlier_flow(EVICTIONS, 1, |wire, port, _| {
        wire.connect(port).data(100, "#").server(500, 101, ACK, "x");
    });
}

#[test]
fn forged_connections_that_grow_once_they_are_guarded() {
    spares_an_earlier_flow(EVICTIONS, 3, |wire, port, round| match round {
        0 => _ = wire.connect(port).data(100, "x"),
        _ => _ = wire.data(100 + round, "#"),
    });
}

#[test]
fn segments_behind_holes() {
    spares_an_earlier_flow(&[Counter::ReorderLimitHoles], 1, |wire, _, _| {
        wire.client(0, SYN, "").data(9, "x");
    });
}

#[test]
fn segments_behind_holes_of_forged_connections() {
    spares_an_earlier_flow(&[Counter::ReorderLimitHoles], 1, |wire, port, _| {
        wire.connect(port).data(100, "x").data(109, "x");
    });
}

#[test]
fn a_few_memory_hogs_go_before_the_flows_that_came_before_and_after_them() {
    for limits in tight_limits() {
        let mut wire = Wire::with(limits);
        for port in 1000..1050 {
            wire.connect(port).data(100, "a");
        }
        for round in 0..2000 {
            for hog in 1020..1024 {
                wire.port(hog).data(101 + round, "#");
            }
        }
        wire.table.audit();
        assert!(wire.table.counts[Counter::FlowMemoryEvictions] > 0);
        for port in (1000..1020).chain(1024..1050) {
            assert_eq!(wire.text_of(port), ["a"], "{port} under {limits:?}");
        }
    }
}

#[test]
fn a_flow_that_holds_very_much_passes_its_hole_before_later_ones() {
    let mut wire = Wire::with(tight_limits()[0]);
    wire.connect(1000).data(100, "a");
    wire.connect(1001).data(100, "b").data(102, "d");
    wire.port(1000).data(102, &"x".repeat(99_000));
    wire.counts(Counter::ReorderLimitHoles, 1);
    assert_eq!(wire.port(1001).data(101, "c").text_of(1001), ["bcd"]);
}

#[test]
fn a_handshake_is_enough_against_syns_that_are_answered() {
    for limits in tight_limits() {
        let mut wire = Wire::with(limits);
        wire.connect(1000)
            .connect(1001)
            .connect(1002)
            .data(101, "b");
        for port in FLOOD {
            wire.port(port).handshake(100, 500);
        }
        wire.table.audit();
        // Picked up in mid-stream, these would start at their second bytes.
        wire.port(1000).data(101, "b").data(100, "a");
        wire.port(1002).data(100, "a").shows(&["ab", "ab"]);
        assert_eq!(wire.wait(60_000).table.flows(), 2);
    }
}

#[test]
fn handshakes_outlast_a_table_that_is_full_of_open_flows() {
    for limits in tight_limits() {
        let mut wire = Wire::with(limits);
        FLOOD.for_each(|port| _ = wire.port(port).data(1, "#"));
        for port in 1000..1004 {
            wire.connect(port).port(port + 4000).data(1, "##");
        }
        for port in 1000..1004 {
            let wire = wire.port(port).data(101, "b").data(100, "a");
            assert_eq!(wire.text_of(port), ["ab"], "{limits:?}");
        }
    }
}

#[test]
fn a_flow_that_began_during_one_flood_is_guarded_against_the_next() {
    let mut wire = Wire::with(tight_limits()[0]);
    let flood = |wire: &mut Wire| FLOOD.for_each(|port| _ = wire.connect(port).data(100, "x"));
    flood(&mut wire);
    wire.connect(1000).data(100, "a");
    wire.wait(400_000)
        .data(101, "b")
        .wait(400_000)
        .data(102, "c");
    flood(&mut wire);
    assert_eq!(wire.port(1000).data(103, "d").text_of(1000), ["abcd"]);
}

/// Keeps a session, so its connections are larger than the recorder's.
struct Keeper;

impl Reader for Keeper {
    type Stream = Recorded;
    type Session = [u64; 9];

    fn heap_bytes(stream: &Recorded) -> usize {
        stream.1
    }

    fn feed(&mut self, _: &mut Recorded, _: &mut [u64; 9], _: &Origin, _: &[u8]) {}

    fn skip(&mut self, _: &mut Recorded, _: &mut [u64; 9], _: &Origin, _: u64) {}

    fn finish(&mut self, _: &mut Recorded, _: &mut [u64; 9], _: &Origin) {}

    fn lone_payload(&mut self, _: &Origin, _: &[u8], _: u64) {}
}

#[test]
fn the_ledger_stays_true_when_the_reader_changes() {
    let mut wire = Wire::new();
    wire.connect(1000).data(100, "#").data(105, "x");
    wire.client(1 << 30, SYN, "")
        .counts(Counter::RivalConnections, 1);
    let mut table = wire.table.convert(|_| Keeper);
    table.audit();
    table.close_all(0);
    assert_eq!([table.flow_memory(), table.reorder_memory()], [0; 2]);
}
