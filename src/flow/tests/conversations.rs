//! One short exchange for each behaviour.

use super::*;

const FAR: u32 = 1 << 30;
const HOUR: u64 = 3_600_000 * MILLISECOND;

#[test]
fn each_direction_is_a_stream_with_the_same_id() {
    let mut wire = Wire::established();
    wire.data(100, "ab")
        .server(500, 102, ACK, "xy")
        .data(102, "c");
    wire.client(103, FIN, "").shows(&["abc$", "xy"]);
    wire.end().shows(&["abc$", "xy$"]);
    let streams = &wire.table.reader.streams;
    assert_eq!(streams[0].flow_id, streams[1].flow_id);
    assert!(streams[0].flow_id < 1 << 53);
    assert!(streams[0].from_client && !streams[1].from_client);
}

#[test]
fn in_order_payload_is_not_copied() {
    let (mut wire, payload) = (Wire::established(), "ab");
    wire.data(110, "held").data(100, payload);
    assert_eq!(wire.table.reader.last_fed, payload.as_ptr().addr());
}

#[test]
fn reordered_segments_wait_their_turn() {
    let mut wire = Wire::established();
    wire.client(104, FIN, "ef").data(102, "cd").shows(&[]);
    wire.data(100, "ab")
        .shows(&["abcdef$"])
        .counts(Counter::ReorderedSegments, 2);
}

#[test]
fn a_resend_adds_only_its_new_bytes() {
    let mut wire = Wire::established();
    wire.data(100, "abc").data(100, "abc").data(101, "XXde");
    wire.shows(&["abcde"]).counts(Counter::ResentBytes, 5);
}

#[test]
fn of_overlapping_bytes_the_first_wins() {
    let mut wire = Wire::established();
    wire.data(102, "cd")
        .data(103, "de")
        .counts(Counter::OverlapConflicts, 0);
    wire.data(100, "abXXXf")
        .shows(&["abcdef"])
        .counts(Counter::OverlapConflicts, 1);
}

#[test]
fn sequence_numbers_wrap() {
    let mut wire = Wire::new();
    wire.handshake(u32::MAX - 1, 500)
        .data(1, "de")
        .data(u32::MAX - 1, "abc")
        .shows(&["abcde"]);
}

#[test]
fn syn_and_fin_may_carry_data() {
    Wire::new()
        .client(99, SYN, "ab")
        .client(99, SYN, "ab")
        .client(102, FIN, "c")
        .shows(&["abc$"]);
}

#[test]
fn mid_stream_starts_at_the_first_payload() {
    let mut wire = Wire::new();
    wire.data(90, "").data(100, "cd").data(98, "abcde");
    wire.shows(&["cde"]).counts(Reason::BeforeStart, 2);
}

#[test]
fn a_syn_may_follow_its_data() {
    Wire::new()
        .data(100, "ab")
        .client(99, SYN, "")
        .data(102, "c")
        .shows(&["abc"])
        .counts(Counter::FlowsOpened, 1);
}

#[test]
fn keep_alives_are_not_data() {
    let mut wire = Wire::established();
    wire.data(99, "?")
        .data(100, "ab")
        .data(101, "?")
        .data(101, "")
        .data(102, "c");
    assert_eq!(wire.shows(&["abc"]).table.counts.uninspected(), 0);
}

#[test]
fn a_snap_length_cut_is_passed_at_once() {
    let mut wire = Wire::established();
    wire.cut(100, "ab", 3).shows(&["ab[3]"]);
    wire.cut(107, "h", 2).cut(100, "ab", 3).cut(105, "", 2);
    wire.shows(&["ab[3][2]h[2]"]).counts(Reason::SnapLength, 7);
}

#[test]
fn an_acknowledged_hole_is_passed_after_a_grace() {
    let mut wire = Wire::established();
    wire.data(100, "a")
        .data(104, "e")
        .ack(105)
        .wait(49)
        .shows(&["a"]);
    wire.wait(1).shows(&["a[3]e"]);
    wire.data(101, "bcd")
        .data(105, "f")
        .shows(&["a[3]ef"])
        .counts(Reason::Hole, 3);
}

#[test]
fn an_acknowledgement_may_overtake_its_data() {
    let mut wire = Wire::established();
    wire.ack(104)
        .data(102, "cd")
        .wait(10)
        .data(100, "ab")
        .shows(&["abcd"]);
    wire.ack(108).data(106, "gh").wait(50).shows(&["abcd[2]gh"]);
}

#[test]
fn a_stream_of_acknowledgements_does_not_put_off_a_hole() {
    let mut wire = Wire::established();
    for seq in 101..106 {
        wire.data(seq, "x").ack(seq + 1).wait(10);
    }
    wire.shows(&["[1]xxxxx"]);
}

#[test]
fn a_one_sided_hole_times_out() {
    let mut wire = Wire::new();
    wire.data(100, "a")
        .data(102, "c")
        .wait(9999)
        .data(104, "e")
        .shows(&["a"]);
    wire.wait(1)
        .shows(&["a[1]c"])
        .data(103, "d")
        .shows(&["a[1]cde"]);
}

#[test]
fn a_hole_that_the_receiver_waits_on_is_waited_on() {
    Wire::established()
        .data(101, "b")
        .ack(100)
        .wait(100_000)
        .data(100, "a")
        .shows(&["ab"]);
}

#[test]
fn the_end_flushes_what_is_held() {
    Wire::established()
        .data(101, "b")
        .data(104, "e")
        .end()
        .shows(&["[1]b[2]e$"])
        .counts(Counter::Holes, 2);
}

#[test]
fn bytes_lost_before_a_fin_are_a_hole() {
    Wire::established()
        .data(100, "a")
        .client(104, FIN, "")
        .end()
        .shows(&["a[3]$"]);
}

#[test]
fn a_rst_only_shortens_the_timeout() {
    let mut wire = Wire::established();
    wire.data(100, "a")
        .client(101, RST, "")
        .wait(59_000)
        .data(101, "b");
    wire.wait(100_000).shows(&["ab"]);
    wire.client(102, RST, "").wait(60_000).shows(&["ab$"]);
}

#[test]
fn a_far_rst_or_fin_does_nothing() {
    let mut wire = Wire::established();
    wire.data(100, "a")
        .client(FAR, RST, "")
        .client(FAR, FIN, "")
        .client(1 << 20, FIN, "");
    wire.wait(100_000).data(101, "b").end().shows(&["ab$"]);
}

#[test]
fn the_payload_of_a_rst_is_inspected_apart() {
    Wire::established()
        .data(100, "a")
        .client(101, RST, "X")
        .data(101, "b")
        .shows(&["ab", "(X)"]);
}

#[test]
fn data_may_go_on_after_a_fin() {
    for seq in [101, 102] {
        let mut wire = Wire::established();
        wire.client(100, FIN, "a")
            .server(500, 102, FIN | ACK, "")
            .wait(1000);
        wire.data(seq, "b")
            .data(seq + 1, "c")
            .end()
            .shows(&["a$bc$"]);
    }
}

#[test]
fn a_forged_syn_does_not_disturb_the_stream() {
    for (forged, ending) in [(FAR, 0), (101, 0), (5000, 0), (7, 0), (7, RST), (5000, RST)] {
        let mut wire = Wire::established();
        wire.data(100, "ab")
            .client(102, ending, "")
            .client(forged, SYN, "");
        wire.data(102, "c")
            .data(104, "e")
            .data(103, "d")
            .end()
            .shows(&["abcde$"]);
    }
}

#[test]
fn a_forged_syn_ahead_of_the_real_stream_does_not_hide_it() {
    Wire::new()
        .client(5000, SYN, "")
        .data(100, "ab")
        .data(102, "c")
        .shows(&["abc"]);
}

#[test]
fn far_segments_are_inspected_apart() {
    let mut wire = Wire::new();
    wire.data(100, "ab")
        .data(FAR, "X")
        .data(2 * FAR, "Y")
        .data(3 * FAR, "Z");
    wire.data(102, "c")
        .end()
        .shows(&["abc$", "X$", "Y$", "Z$"])
        .counts(Counter::RivalConnections, 3);
}

#[test]
fn a_stray_segment_in_the_window_does_not_drag_the_stream_along() {
    Wire::new()
        .data(100, "a")
        .data(1 << 20, "X")
        .wait(100_000)
        .data(101, "b")
        .shows(&["ab"]);
}

#[test]
fn a_stream_outlives_the_stray_that_came_first() {
    Wire::new()
        .data(FAR, "X")
        .data(100, "ab")
        .data(2 * FAR, "Y")
        .data(102, "c")
        .shows(&["X$", "abc", "Y"]);
}

#[test]
fn ports_are_reused() {
    for client in [FAR, 50, 101, 5000] {
        for closed in [false, true] {
            let mut wire = Wire::established();
            wire.data(100, "abcd").server(500, 104, ACK, "x");
            if closed {
                wire.client(104, FIN, "").server(501, 105, FIN | ACK, "");
            }
            wire.wait(1).handshake(client, 500);
            wire.data(client + 1, "f")
                .data(client, "e")
                .server(500, client + 2, ACK, "y");
            wire.end().shows(&["abcd$", "x$", "ef$", "y$"]);
            let ids: Vec<_> = wire
                .table
                .reader
                .streams
                .iter()
                .map(|it| it.flow_id)
                .collect();
            assert!(ids[1] != ids[2] && ids[2] == ids[3]);
        }
    }
}

#[test]
fn a_closed_connection_may_be_replayed_whole() {
    let mut wire = Wire::new();
    for _ in 0..3 {
        wire.client(99, SYN, "")
            .data(101, "b")
            .data(100, "a")
            .client(102, FIN, "");
    }
    wire.shows(&["ab$"; 3]);
}

#[test]
fn silence_ends_a_flow() {
    let mut wire = Wire::established();
    wire.data(100, "a")
        .wait(599_999)
        .shows(&["a"])
        .wait(1)
        .shows(&["a$"]);
    wire.data(101, "b")
        .shows(&["a$", "b"])
        .counts(Counter::FlowsTimedOut, 1);
}

#[test]
fn a_leap_in_timestamps_keeps_a_flow_that_goes_on() {
    let mut wire = Wire::established();
    wire.data(100, "a").skew = HOUR;
    wire.data(101, "b").skew = 0;
    wire.data(102, "c").shows(&["a$bc"]);
}

#[test]
fn a_leap_in_timestamps_ends_a_flow_that_starts_over() {
    let mut wire = Wire::new();
    wire.data(100, "ab").skew = HOUR;
    wire.data(100, "cd").shows(&["ab$", "cd"]);
}

#[test]
fn vlans_are_in_the_key_only_if_asked() {
    let plain = headers(1000, true, 0, 0, 0);
    let tagged = Headers {
        vlans: [7, 0],
        ..plain
    };
    assert_eq!(Key::of(&plain, false), Key::of(&tagged, false));
    assert_ne!(Key::of(&plain, true), Key::of(&tagged, true));
}
