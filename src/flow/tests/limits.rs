//! Each limit holds, loses nothing silently, and is counted.

use super::*;

const FLOW: usize = Table::<Recorder>::BYTES_PER_FLOW;

#[test]
fn a_syn_flood_evicts_only_its_own_flows() {
    let mut wire = Wire::with(Limits {
        flows: 10,
        ..Limits::default()
    });
    wire.data(100, "a");
    for port in 2000..3000 {
        wire.port(port).client(0, SYN, "");
    }
    assert_eq!(wire.table.flows(), 10);
    wire.port(1000)
        .data(101, "b")
        .shows(&["ab"])
        .counts(Counter::FlowLimitEvictions, 991);
}

#[test]
fn closed_flows_go_first_then_the_longest_silent() {
    let mut wire = Wire::with(Limits {
        flows: 3,
        ..Limits::default()
    });
    wire.port(1001)
        .data(100, "a")
        .port(1002)
        .data(100, "b")
        .data(102, "d");
    wire.port(1003)
        .client(100, FIN, "c")
        .server(500, 102, FIN | ACK, "");
    wire.wait(1000).port(1001).data(101, "a");
    wire.port(1004)
        .data(100, "e")
        .shows(&["aa", "b", "c$", "e"]);
    wire.port(1005)
        .data(100, "f")
        .shows(&["aa", "b[1]d$", "c$", "e", "f"]);
}

#[test]
fn the_memory_of_streams_counts_towards_the_limit() {
    let flow_memory = 3 * FLOW + 1900;
    let mut wire = Wire::with(Limits {
        flow_memory,
        ..Limits::default()
    });
    wire.port(1001)
        .data(100, "#")
        .port(1002)
        .data(100, "b")
        .port(1003)
        .data(100, "c");
    assert_eq!(wire.table.flow_memory(), 3 * FLOW + 1000);
    // The first two are guarded.
    wire.data(101, "#")
        .shows(&["#", "b", "c#$"])
        .counts(Counter::FlowMemoryEvictions, 1);
    wire.end();
}

#[test]
fn a_stream_that_holds_too_much_passes_its_hole() {
    let mut wire = Wire::with(Limits {
        reorder_stream_memory: 4000,
        ..Limits::default()
    });
    wire.handshake(100, 500);
    for seq in 101..200 {
        assert!(wire.data(seq, "x").table.reorder_memory() <= 4000);
    }
    wire.shows(&[&format!("[1]{}", "x".repeat(99))])
        .counts(Counter::ReorderLimitHoles, 1);
}

#[test]
fn too_much_held_in_all_passes_the_hole_of_the_latest_flow() {
    let mut wire = Wire::with(Limits {
        reorder_memory: 25_000,
        ..Limits::default()
    });
    let long = "x".repeat(10_000);
    for port in 1001..1004 {
        wire.port(port).data(100, "a").data(102, &long).wait(1);
        assert!(wire.table.reorder_memory() <= 25_000);
    }
    wire.shows(&["a", "a", &format!("a[1]{long}")])
        .counts(Counter::ReorderLimitHoles, 1);
}

#[test]
fn half_open_flows_time_out_sooner() {
    let mut wire = Wire::established();
    wire.port(1001).data(100, "a").wait(60_000);
    assert_eq!(wire.table.flows(), 1);
}

#[test]
fn bare_acknowledgements_open_no_flow() {
    assert_eq!(
        Wire::new()
            .ack(1)
            .client(1, RST, "")
            .client(1, FIN, "")
            .table
            .flows(),
        0
    );
}

#[test]
fn a_flood_of_tiny_reordered_segments_is_put_in_order() {
    let mut wire = Wire::established();
    let letter = |at: u32| char::from(b'a' + (at % 26) as u8).to_string();
    for at in (1..100_000).step_by(2).chain((0..100_000).step_by(2).rev()) {
        wire.data(100 + at, &letter(at));
    }
    wire.shows(&[&(0..100_000).map(letter).collect::<String>()]);
}

#[test]
fn hashes_depend_on_a_secret_and_spread_runs_of_ports() {
    let keys: Vec<_> = (1000..9000)
        .map(|port| Key::of(&headers(port, true, 0, 0, 0), false).0)
        .collect();
    let (one, other) = (KeyHasher::random(), KeyHasher::random());
    assert!(
        keys.iter()
            .filter(|key| one.hash(key) == other.hash(key))
            .count()
            < 3
    );
    let mut buckets = [0; 8];
    keys.iter()
        .for_each(|key| buckets[one.hash(key) as usize % 8] += 1);
    assert!(
        buckets.iter().all(|count| (700..1300).contains(count)),
        "{buckets:?}"
    );
}
