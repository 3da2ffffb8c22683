//! Reassembly, against a model that keeps each byte by itself.

use super::*;

type Fragmenter = fn(u8, u16, usize, bool, &[u8]) -> Vec<u8>;
const VERSIONS: [Fragmenter; 2] = [ipv4_fragment, ipv6_fragment];
const ICMP: u8 = 1;

/// `body` cut in two after 16 bytes.
fn halves(fragment: Fragmenter, protocol: u8, id: u16, body: &[u8]) -> [Vec<u8>; 2] {
    [
        fragment(protocol, id, 0, true, &body[..16]),
        fragment(protocol, id, 16, false, &body[16..]),
    ]
}

#[derive(Default)]
struct Model {
    bytes: Vec<Option<u8>>,
    len: Option<usize>,
}

impl Model {
    /// Returns whether the fragment conflicts, and the datagram if it is complete.
    fn add(&mut self, offset: usize, more: bool, data: &[u8]) -> (bool, Option<Vec<u8>>) {
        self.bytes.resize(256, None);
        let end = offset + data.len();
        let mut conflict = !more && *self.len.get_or_insert(end) != end;
        for (slot, &byte) in self.bytes[offset..].iter_mut().zip(data) {
            conflict |= *slot.get_or_insert(byte) != byte;
        }
        let Some(len) = self.len else {
            return (conflict, None);
        };
        conflict |= self.bytes.drain(len..).any(|byte| byte.is_some());
        let whole: Option<Vec<u8>> = self.bytes.iter().copied().collect();
        if whole.is_some() {
            *self = Self::default();
        }
        (conflict, whole)
    }
}

#[test]
fn agrees_with_the_model() {
    let mut completed = 0;
    for seed in 0..400 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let fragment = VERSIONS[seed as usize % 2];
        let mut rig = Rig::new();
        let mut models: [Model; 3] = Default::default();
        for _ in 0..100 {
            let (id, offset) = (rng.u16(..3), rng.usize(..10) * 8);
            let more = offset == 0 || rng.u8(..5) > 0;
            let len = if more {
                rng.usize(1..6) * 8
            } else {
                rng.usize(..30)
            };
            let noise = if rng.bool() { rng.u8(..) } else { 0 };
            let data: Vec<u8> = (offset..offset + len).map(|at| at as u8 ^ noise).collect();
            let before = rig.decoder.counters().fragment_conflicts;
            let payload = rig.send(&fragment(ICMP, id, offset, more, &data));
            let conflict = rig.decoder.counters().fragment_conflicts > before;
            let (expected_conflict, whole) = models[usize::from(id)].add(offset, more, &data);
            completed += usize::from(whole.is_some());
            assert_eq!(
                payload,
                whole.map(|whole| whole[8..].to_vec()),
                "seed {seed}"
            );
            assert_eq!(conflict, expected_conflict, "seed {seed}");
        }
        rig.decoder.finish();
        let held = models
            .iter()
            .flat_map(|model| &model.bytes)
            .flatten()
            .count();
        let lost = rig.decoder.counters().uninspected(Reason::FragmentTimeout);
        assert_eq!(lost.bytes, held as u64, "seed {seed}");
    }
    assert!(completed > 1000);
}

#[test]
fn fragments_inside_and_outside_a_tunnel() {
    for version in VERSIONS {
        let mut rig = Rig::new();
        let inner = halves(version, 6, 1, &tcp(PAYLOAD));
        let mut payloads = Vec::new();
        for (id, ip) in (2..).zip(inner) {
            for outer in halves(ipv4_fragment, 17, id, &vxlan(&ip)[20..])
                .iter()
                .rev()
            {
                payloads.push(rig.send(outer));
            }
        }
        assert_eq!(payloads, [None, None, None, Some(PAYLOAD.to_vec())]);
        assert_eq!(rig.decoder.counters().reassembled_datagrams, 3);
        assert_eq!(rig.losses(), []);
    }
}

#[test]
fn ipv6_headers_go_on_after_reassembly() {
    let mut rig = Rig::new();
    let [first, _] = halves(
        ipv6_fragment,
        60,
        1,
        &hex("0600 000000000000", &tcp(PAYLOAD)),
    );
    // Only the first fragment's next header counts.
    let second = ipv6_fragment(17, 1, 16, false, &tcp(PAYLOAD)[8..]);
    assert_eq!(rig.send(&second), None);
    assert_eq!(rig.send(&first).unwrap(), PAYLOAD);
}

#[test]
fn an_atomic_fragment_stands_alone() {
    let mut rig = Rig::new();
    let [first, second] = halves(ipv6_fragment, 6, 1, &tcp(PAYLOAD));
    assert_eq!(rig.send(&first), None);
    let atomic = ipv6_fragment(6, 1, 0, false, &tcp(b"atom"));
    assert_eq!(rig.send(&atomic).unwrap(), b"atom");
    assert_eq!(rig.send(&second).unwrap(), PAYLOAD);
}

#[test]
fn a_datagram_times_out_on_the_packets_clock() {
    for (later, in_time) in [(1060, true), (1061, false), (900, false)] {
        let mut rig = Rig::new();
        let [first, second] = halves(ipv4_fragment, 6, 1, &tcp(PAYLOAD));
        rig.send(&first);
        rig.seconds = later;
        assert_eq!(rig.send(&second).is_some(), in_time);
        assert_eq!(rig.losses() == [(Reason::FragmentTimeout, 16)], !in_time);
        rig.decoder.expire(2_000_000_000_000);
        assert_eq!(rig.losses() == [(Reason::FragmentTimeout, 48)], !in_time);
    }
}

#[test]
fn the_oldest_datagrams_make_room() {
    for (fragment_memory, max_fragmented_datagrams) in [(10_000, usize::MAX), (usize::MAX, 10)] {
        let mut rig = Rig::with(Settings {
            fragment_memory,
            max_fragmented_datagrams,
            ..Settings::default()
        });
        let datagram = |id| halves(ipv4_fragment, 6, id, &tcp(PAYLOAD));
        for id in 0..1000 {
            rig.send(&datagram(id)[0]);
        }
        let [(Reason::FragmentMemory, evicted @ 15_700..)] = rig.losses()[..] else {
            panic!("{:?}", rig.losses());
        };
        assert_eq!(rig.send(&datagram(995)[1]).unwrap(), PAYLOAD);
        rig.decoder.finish();
        assert_eq!(
            rig.losses()[0],
            (Reason::FragmentTimeout, 999 * 16 - evicted)
        );
    }
}

#[test]
fn the_largest_datagram_in_the_smallest_pieces() {
    let mut rng = fastrand::Rng::with_seed(1);
    let body: Vec<u8> = (0..65_535).map(|_| rng.u8(..)).collect();
    for version in VERSIONS {
        let mut rig = Rig::new();
        let mut pieces: Vec<_> = body.chunks(8).enumerate().collect();
        rng.shuffle(&mut pieces);
        let whole: Vec<_> = pieces
            .into_iter()
            .filter_map(|(at, piece)| rig.send(&version(ICMP, 1, at * 8, piece.len() == 8, piece)))
            .collect();
        assert!(whole == [&body[8..]]);
    }
}

#[test]
fn impossible_fragments_are_counted() {
    let mut overlong = ipv4_fragment(6, 1, 8, true, &[0; 16]);
    overlong[3] += 8;
    for (ip, bytes) in [
        (ipv4_fragment(6, 1, 65_528, false, &[0; 8]), 8),
        (ipv4_fragment(6, 1, 0, true, &[0; 7]), 7),
        (ipv6_fragment(6, 1, 0, true, &[0; 11]), 3),
        (overlong, 16),
    ] {
        let mut rig = Rig::new();
        assert_eq!(rig.send(&ip), None);
        assert_eq!(rig.losses(), [(Reason::Malformed, bytes)]);
    }
}

#[test]
fn of_snapped_fragments_the_first_is_inspected() {
    let mut rig = Rig::new();
    let [first, second] = halves(ipv4_fragment, 17, 1, &udp(53, PAYLOAD));
    let (headers, payload) = rig.send_cut(&first, 5).unwrap();
    assert_eq!((&payload[..], headers.missing), (&b"GET"[..], 5));
    assert_eq!(rig.send_cut(&second, 5), None);
    assert_eq!(rig.losses(), [(Reason::SnapLength, 16)]);
}

#[test]
fn fragments_in_fragments_are_limited() {
    for (levels, decoded) in [(9, true), (10, false)] {
        // Each level is two fragments: a short last one sent ahead, and a first that holds the rest.
        let mut rig = Rig::new();
        let (mut protocol, mut body) = (ICMP, vec![0; 128]);
        for id in 0..levels {
            let (first, last) = body.split_at(body.len() - 8);
            assert_eq!(
                rig.send(&ipv6_fragment(protocol, id, first.len(), false, last)),
                None
            );
            (protocol, body) = (44, fragment_header(protocol, id, 0, true, first));
        }
        assert_eq!(rig.send(&ipv6(protocol, &body)).is_some(), decoded);
        assert_eq!(
            matches!(rig.losses()[..], [(Reason::TunnelDepth, _)]),
            !decoded
        );
    }
}
