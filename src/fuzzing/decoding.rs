//! Capture files, link layers, tunnels and fragments.
//!
//! After a byte of options comes a capture file, or else a link type in two bytes and frames as
//! parts. Each frame follows a byte that says how it was cut and when it came.

use std::sync::LazyLock;

use super::sensing::{self, SIGNATURES, bundle, sense, shelf};
use super::traffic::Capture;
use super::{Switches, parts};
use crate::capture::{Frame, LinkType};
use crate::decode::{Arena, Decoder, Reason, Settings};
use crate::sensor::Shelf;

/// Options: the input is frames, not a file.
pub const FRAMES: u8 = 0;
/// Options: the frames go through the whole sensor too.
pub const SENSED: u8 = 1;

/// Signatures have the decoder yield more, so there is a set with some and a set without.
static SHELVES: LazyLock<[Shelf; 2]> = LazyLock::new(|| {
    let on_packets = SIGNATURES.lines().filter(|it| it.contains("msg:\"packet"));
    ["", &on_packets.collect::<Vec<_>>().join("\n")].map(|signatures| {
        let bundle = bundle("/GET .*1$/", signatures, &Default::default());
        shelf(bundle, Default::default(), Default::default())
    })
});

/// Returns the number of payload bytes.
pub fn run(mut input: &[u8]) -> u64 {
    let switches = Switches::take(&mut input);
    let mut settings = sensing::settings();
    settings.decode.verify_checksums = switches.is_on(2);
    settings.decode.other_protocols = switches.is_on(3);
    settings.vlan_in_key = switches.is_on(4);
    if switches.is_on(5) {
        settings.decode.max_tunnel_depth = 2;
        settings.decode.max_fragmented_datagrams = 2;
        settings.decode.fragment_memory = 1500;
    }
    let shelf = &SHELVES[usize::from(settings.decode.other_protocols)];
    if !switches.is_on(FRAMES) {
        return sense(shelf, &settings, input).counts.payload();
    }
    let number = u16::from_be_bytes([(); 2].map(|()| Switches::take(&mut input).0));
    let Some(link) = LinkType::from_number(number.into()) else {
        return 0;
    };
    let (mut capture, mut frames) = (Capture::of_link(number.into()), Vec::new());
    for mut data in parts(input) {
        let switches = Switches::take(&mut data);
        let missing = switches.pick(0, &[0, 0, 0, 0, 1, 8, 100, 70_000]);
        let pause = switches.pick(3, &[0, 1, 61, -100]);
        capture.seconds = capture.seconds.saturating_add_signed(pause);
        capture.frame(data, missing);
        frames.push(Frame {
            time: u64::from(capture.seconds) * 1_000_000_000,
            link,
            data,
            wire_len: (data.len() + missing) as u32,
        });
    }
    if switches.is_on(SENSED) {
        let totals = sense(shelf, &settings, &capture.bytes);
        assert_eq!(totals.packets, frames.len() as u64);
    }
    decode(&frames, &settings.decode)
}

/// Each frame yields a packet or a count, the short way agrees with the long one, and no byte
/// counts twice.
fn decode(frames: &[Frame], settings: &Settings) -> u64 {
    let (mut decoder, arena, mut payload) = (Decoder::new(settings), Arena::new(), 0);
    for &frame in frames {
        let before = decoder.counters().clone();
        let plain = decoder.decode_plain(frame, |packet| packet);
        let packet = decoder.decode_any(frame, &arena);
        let is_counted = *decoder.counters() != before;
        assert!(packet.is_some() || is_counted, "a frame vanished");
        assert!(plain.is_none() || (plain == packet && !is_counted));
        // The decoder counts the bytes of other protocols itself.
        let packet = packet.filter(|it| it.headers.protocol != crate::decode::Protocol::Other);
        payload += packet.map_or(0, |it| {
            it.payload.len() as u64 + u64::from(it.headers.missing)
        });
    }
    decoder.finish();
    let lost = Reason::ALL.map(|reason| decoder.counters().uninspected(reason).bytes);
    let sent: u64 = frames.iter().map(|frame| u64::from(frame.wire_len)).sum();
    assert!(payload + lost.iter().sum::<u64>() <= sent, "{lost:?}");
    payload
}
