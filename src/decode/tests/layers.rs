//! Link types and tunnels.

use super::*;

/// Every encapsulation that we claim, each around the same TCP segment.
pub fn samples() -> Vec<(&'static str, LinkType, Vec<u8>)> {
    let v4 = &ipv4(6, &tcp(PAYLOAD));
    let v6 = &ipv6(6, &tcp(PAYLOAD));
    let inner = &ethernet("0800", v4);
    let zeros = |len: usize| "00".repeat(len);
    let snap = &hex("aaaa03 000000 0800", v4);
    let wifi = &hex(&format!("0801 {}", zeros(22)), snap);
    let link = |number, data| (LinkType::from_number(number).unwrap(), data);
    let tagged = |types, body: &[u8]| link(1, ethernet(types, body));
    let over_ip =
        |protocol, header, body: &[u8]| tagged("0800", &ipv4(protocol, &hex(header, body)));
    let over_udp = |port, header, body: &[u8]| over_ip(17, "", &udp(port, &hex(header, body)));
    let over_ipv6 = |next, header, body: &[u8]| tagged("86dd", &ipv6(next, &hex(header, body)));
    let segment = &tcp(PAYLOAD);
    #[rustfmt::skip]
    let samples = [
        ("Ethernet", tagged("0800", v4)),
        ("IPv6", tagged("86dd", v6)),
        ("VLAN", tagged("8100 2005 0800", v4)),
        ("QinQ", tagged("88a8 0005 8100 0006 9100 0007 86dd", v6)),
        ("802.1ah", tagged("88e7 00000001", inner)),
        ("802.1BR", tagged("893f 000000000000 0800", v4)),
        ("VN-Tag", tagged("8926 00000000 0800", v4)),
        ("MACsec", tagged("88e5 2000 00000001 0102030405060708 0800", v4)),
        ("SNAP", tagged("0050", snap)),
        ("MPLS", tagged("8847 00010040 00020140", v6)),
        ("pseudowire", tagged("8847 00010140", &hex("12", &inner[1..]))),
        ("pseudowire to 02:…", tagged("8847 00010140", inner)),
        ("pseudowire, control word", tagged("8847 00010140 00000001", inner)),
        ("PPPoE", tagged("8100 0005 8864 1100 0001 0046 0021", v4)),
        ("NSH", tagged("894f 0fc2 0203 000001ff", inner)),
        ("null", link(0, hex("02000000", v4))),
        ("null, macOS", link(0, hex("1e000000", v6))),
        ("loop", link(108, hex("00000018", v6))),
        ("raw 12", link(12, v4.clone())),
        ("raw 14", link(14, v6.clone())),
        ("raw 101", link(101, v6.clone())),
        ("raw 228", link(228, v4.clone())),
        ("raw 229", link(229, v6.clone())),
        ("SLL", link(113, hex("0000 0001 0006 0200000000010000 0800", v4))),
        ("SLL2", link(276, hex("86dd 0000 00000001 0001 00 06 0200000000010000", v6))),
        ("PPP", link(9, hex("21", v4))),
        ("PPP in HDLC", link(50, hex("ff03 0057", v6))),
        ("bare PPPoE", link(51, hex("1100 0001 0046 0021", v4))),
        ("Cisco HDLC", link(104, hex("0f00 0800", v4))),
        ("NFLOG", link(239, hex("02000000 0500 0a00 00000000 4800 0900", v4))),
        ("NFLOG, big-endian", link(239, hex("0a000000 0005 000a 00000000 005c 0009", v6))),
        ("pflog", link(117, hex(&format!("3d02 {}", zeros(62)), v4))),
        ("802.11", link(105, wifi.clone())),
        ("802.11 QoS, padded", link(105, hex(&format!("8801 {}", zeros(26)), snap))),
        ("radiotap", link(127, hex("0000 0a00 00000000 0000", wifi))),
        ("PPI", link(192, hex("0000 0800 69000000", wifi))),
        ("IP in IP", over_ip(4, "", v4)),
        ("6in4", over_ip(41, "", v6)),
        ("4in6", over_ipv6(4, "", v4)),
        ("AH", over_ip(51, "0601 0000 00000001 00000001", segment)),
        ("AH tunnel", over_ipv6(51, "2901 0000 00000001 00000001", v6)),
        ("extension headers", over_ipv6(0, "2b00 000000000000 3c00 000000000000 0600 000000000000", segment)),
        ("EtherIP", over_ip(97, "3000", inner)),
        ("MPLS in IP", over_ip(137, "00010140", v4)),
        ("SRv6 Ethernet", over_ipv6(143, "", inner)),
        ("GRE", over_ip(47, "0000 0800", v4)),
        ("GRE, all fields", over_ip(47, "b000 86dd 00000000 00000001 00000002", v6)),
        ("GRE, routed", over_ip(47, "4000 0800 00000000 0800 0004 c0000209 00000000", v4)),
        ("NVGRE", over_ip(47, "2000 6558 00000100", inner)),
        ("PPTP", over_ip(47, "3081 880b 00480001 00000001 00000001 ff03 0021", v4)),
        ("WCCP", over_ip(47, "0000 883e 00000000", v4)),
        ("ERSPAN I", over_ip(47, "0000 88be", inner)),
        ("ERSPAN II", over_ip(47, "1000 88be 00000001 10000001 00000000", inner)),
        ("ERSPAN III", over_ip(47, "0000 22eb 20000001 00000000 00000000", inner)),
        ("ERSPAN III, IP", over_ip(47, "0000 22eb 20000001 00000000 00000801 0000000000000000", v4)),
        ("VXLAN", over_udp(4789, "08000000 00000100", inner)),
        ("VXLAN, Linux", over_udp(8472, "08000000 00000100", inner)),
        ("VXLAN-GPE", over_udp(4790, "0c000002 00000100", v6)),
        ("Geneve", over_udp(6081, "0100 6558 00000100 01020300", inner)),
        ("GTP-U", over_udp(2152, "30ff 0044 00000001", v4)),
        ("GTP-U, extension", over_udp(2152, "34ff 004c 00000001 00000085 01100100", v4)),
        ("L2TP", over_udp(1701, "4002 0050 0001 0001 ff03 0021", v4)),
        ("Teredo", over_udp(3544, "", v6)),
        ("Teredo, indications", over_udp(3544, "0001 0000 000000000000000000 0000 ffff ffffffff", v6)),
        ("GRE in UDP", over_udp(4754, "0000 0800", v4)),
        ("MPLS in UDP", over_udp(6635, "00010140", v4)),
        ("TZSP", over_udp(37008, "0100 0001 00 0a01ff 01", inner)),
    ];
    samples
        .map(|(name, (link, data))| (name, link, data))
        .into()
}

#[test]
fn every_encapsulation_yields_the_innermost_packet() {
    let (mut rig, arena) = (Rig::new(), Arena::new());
    for (name, link, data) in samples() {
        let packet = rig.decoder.decode(frame(link, &data), &arena);
        let found = packet.map(|packet| (packet.headers.dst_port, packet.payload));
        assert_eq!(found, Some((80, PAYLOAD)), "{name}");
    }
    assert_eq!(rig.decoder.counters(), &Counters::default());
}

#[test]
fn a_snap_length_anywhere_is_accounted_for() {
    let arena = Arena::new();
    for (name, link, data) in samples() {
        for len in 0..data.len() {
            let mut rig = Rig::new();
            let snapped = Frame {
                data: &data[..len],
                ..frame(link, &data)
            };
            let packet = rig.decoder.decode(snapped, &arena);
            let kept = packet.map_or(0, |p| p.payload.len() as u64 + u64::from(p.headers.missing));
            let lost: u64 = rig.losses().iter().map(|(_, bytes)| bytes).sum();
            assert!(kept + lost >= PAYLOAD.len() as u64, "{name} at {len}");
            assert_eq!(rig.decoder.counters().snapped_frames, 1);
        }
    }
}

/// Also holds the fast path to the general one.
#[test]
fn damaged_frames_are_decoded_or_counted() {
    let mut rng = fastrand::Rng::with_seed(1);
    let verifying = Settings {
        verify_checksums: true,
        ..Settings::default()
    };
    let mut decoders = [Decoder::new(&Settings::default()), Decoder::new(&verifying)];
    let mut arena = Arena::new();
    for (name, link, sample) in samples() {
        for round in 0..2000 {
            let mut data = sample.clone();
            if round < data.len() {
                data.truncate(round);
            } else {
                for _ in 0..rng.usize(1..5) {
                    data[rng.usize(..sample.len())] = [0, 0xff, rng.u8(..)][rng.usize(..3)];
                }
            }
            let mut frame = frame(link, &data);
            frame.wire_len = [frame.wire_len, frame.wire_len, u32::MAX][round % 3];
            for decoder in &mut decoders {
                let before = decoder.counters().clone();
                let packet = decoder.decode_any(frame, &arena);
                let counted = *decoder.counters() != before;
                assert!(packet.is_some() || counted, "{name}: {data:02x?}");
                if let Some(plain) = decode_plain(frame, &mut |packet| packet)
                    && !decoder.settings.verify_checksums
                {
                    assert_eq!((Some(plain), false), (packet, counted), "{name}");
                }
            }
            arena.reset();
        }
    }
}

#[test]
fn the_two_outermost_vlans_are_kept() {
    let (mut rig, arena) = (Rig::new(), Arena::new());
    for (tags, vlans) in [
        ("0800", [0, 0]),
        ("8100 e005 0800", [5, 0]),
        ("88a8 0005 8100 0fff 8100 0007 0800", [5, 4095]),
    ] {
        let data = ethernet(tags, &ipv4(6, &tcp(PAYLOAD)));
        let packet = rig.decoder.decode(frame(LinkType::Ethernet, &data), &arena);
        assert_eq!(packet.unwrap().headers.vlans, vlans);
    }
}

#[test]
fn a_link_layer_length_outranks_that_of_ip() {
    for types in ["8864 1100 0001 002f 0021", "0035 aaaa03 000000 0800"] {
        let (mut rig, arena) = (Rig::new(), Arena::new());
        let data = ethernet(types, &ipv4(6, &tcp(b"a\0\0\0")));
        let packet = rig.decoder.decode(frame(LinkType::Ethernet, &data), &arena);
        assert_eq!(packet.unwrap().payload, b"a");
    }
}

#[test]
fn frames_without_ip_are_only_counted() {
    let mut rig = Rig::new();
    for types in [
        "0806",
        "8100 0005 88cc",
        "0026 424203",
        "8864 1100 0001 0008 c021",
    ] {
        let data = ethernet(types, &[0; 28]);
        let frame = frame(LinkType::Ethernet, &data);
        assert_eq!(rig.decoder.decode(frame, &Arena::new()), None);
    }
    assert_eq!(rig.decoder.counters().non_ip_frames, 4);
    assert_eq!(rig.losses(), []);
}

#[test]
fn what_only_looks_like_a_tunnel_is_plain_udp() {
    let mut rig = Rig::new();
    let header = |inner: &[u8]| hex("08000000 00000100", inner);
    let decoy = ethernet("0800", &ipv4(17, &udp(53, b"")));
    for payload in [
        PAYLOAD.to_vec(),
        header(&ethernet("1234", PAYLOAD)),
        header(&ethernet("0800", PAYLOAD)),
        header(&ethernet("0800", &ipv4(50, PAYLOAD))),
        header(&[&decoy, PAYLOAD, PAYLOAD].concat()),
        header(&ethernet(
            "8864 1100 0001 001e 0021",
            &[&decoy[14..], PAYLOAD, PAYLOAD].concat(),
        )),
        hex("30ff 0010 00000001", &decoy[14..]),
        hex("4002 0010 0001 0001 0021", &decoy[14..]),
    ] {
        for port in [4789, 6081, 2152, 3544, 1701, 6635, 4754, 37008] {
            assert_eq!(
                rig.send(&ipv4(17, &udp(port, &payload))).as_ref(),
                Some(&payload)
            );
        }
    }
    assert_eq!(rig.decoder.counters(), &Counters::default());
}

#[test]
fn nesting_is_limited() {
    for wrap in [vxlan, |ip: &[u8]| ipv4(4, ip)] {
        let mut rig = Rig::new();
        let innermost = ipv4(6, &tcp(PAYLOAD));
        let deepest = (0..8).fold(innermost, |ip, _| wrap(&ip));
        assert_eq!(rig.send(&deepest).unwrap(), PAYLOAD);
        assert_eq!(rig.send(&wrap(&deepest)), None);
        assert!(matches!(rig.losses()[..], [(Reason::TunnelDepth, 68..)]));
    }
}
