//! IP and transport headers: fields, lengths and checksums.

use etherparse::PacketBuilder;

use super::*;

#[test]
fn tcp_fields_are_read() {
    let padded = |address| (u128::from(u32::from_be_bytes(address)) << 96).to_be_bytes();
    let (v4, v6) = (ipv4(6, &tcp(PAYLOAD)), ipv6(6, &tcp(PAYLOAD)));
    for (ip, src, dst, header_len) in [
        (v4, padded(SRC_V4), padded(DST_V4), 20),
        (v6, SRC_V6, DST_V6, 40),
    ] {
        let (mut rig, arena) = (Rig::new(), Arena::new());
        let packet = rig
            .decoder
            .decode(frame(LinkType::RawIp, &ip), &arena)
            .unwrap();
        let h = packet.headers;
        assert_eq!((h.src, h.dst, h.ttl), (src, dst, 64));
        assert_eq!(
            (h.protocol, h.src_port, h.dst_port),
            (Protocol::Tcp, 49152, 80)
        );
        assert_eq!((h.seq, h.ack), (0x0102_0304, 0x0506_0708));
        assert_eq!((h.tcp_flags, h.window), (0x18, 0x2000));
        assert_eq!(packet.ip_header, &ip[..header_len]);
        assert_eq!(packet.transport_header, tcp(b""));
    }
}

#[test]
fn icmp_payload_starts_after_eight_bytes() {
    let message = hex("08 01 0000 00010001", PAYLOAD);
    for (ip, protocol) in [
        (ipv4(1, &message), Protocol::Icmp),
        (ipv6(58, &message), Protocol::Icmpv6),
    ] {
        let (h, payload) = Rig::new().send_cut(&ip, 0).unwrap();
        assert_eq!((h.protocol, h.icmp_type, h.icmp_code), (protocol, 8, 1));
        assert_eq!(payload, PAYLOAD);
    }
}

#[test]
fn padding_is_not_payload() {
    for mut ip in [ipv4(6, &tcp(b"a")), ipv6(17, &udp(53, b"a"))] {
        ip.extend([0; 10]);
        assert_eq!(Rig::new().send(&ip).unwrap(), b"a");
        assert_eq!(Rig::new().send_cut(&ip, 5).unwrap().0.missing, 0);
    }
}

#[test]
fn a_length_of_zero_means_the_whole_frame() {
    let payload = vec![7; 70_000];
    for (mut ip, at) in [(ipv4(6, &tcp(b"")), 2), (ipv6(6, &tcp(b"")), 4)] {
        ip[at..at + 2].fill(0);
        ip.extend(&payload);
        assert_eq!(Rig::new().send(&ip).unwrap(), payload);
        assert_eq!(Rig::new().send_cut(&ip, 500).unwrap().0.missing, 500);
    }
}

#[test]
fn a_snap_length_leaves_missing_bytes_to_the_flow() {
    let mut rig = Rig::new();
    let ip = ipv4(6, &tcp(PAYLOAD));
    let (headers, payload) = rig.send_cut(&ip, 21).unwrap();
    assert_eq!((&payload[..], headers.missing), (&b"GET"[..], 21));
    let (headers, payload) = rig.send_cut(&ip, 26).unwrap();
    assert_eq!(
        (&payload[..], headers.missing),
        (&b""[..], 24),
        "in the options"
    );
    assert_eq!(rig.losses(), []);
    assert_eq!(rig.send_cut(&ip, 30), None);
    assert_eq!(rig.losses(), [(Reason::SnapLength, 48)]);
}

#[test]
fn an_overlong_length_claims_no_missing_bytes() {
    let mut ip = ipv4(6, &tcp(PAYLOAD));
    ip[2] = 0xff;
    let (headers, payload) = Rig::new().send_cut(&ip, 0).unwrap();
    assert_eq!((&payload[..], headers.missing), (PAYLOAD, 0));
}

#[test]
fn bytes_past_the_udp_length_are_counted() {
    let mut rig = Rig::new();
    let ip = ipv4(17, &[&udp(53, b"a"), PAYLOAD].concat());
    assert_eq!(rig.send(&ip).unwrap(), b"a");
    assert_eq!(rig.losses(), [(Reason::Malformed, 24)]);
}

#[test]
fn bad_headers_and_other_protocols_are_counted() {
    let with = |mut ip: Vec<u8>, at: usize, byte| {
        ip[at] = byte;
        ip
    };
    let segment = || ipv4(6, &tcp(PAYLOAD));
    for (ip, loss) in [
        (with(segment(), 0, 0x55), (Reason::Malformed, 68)),
        (with(segment(), 0, 0x44), (Reason::Malformed, 68)),
        (with(segment(), 3, 19), (Reason::Malformed, 68)),
        (with(segment(), 32, 0x40), (Reason::Malformed, 48)),
        (with(segment(), 32, 0xf0), (Reason::Malformed, 48)),
        (
            with(ipv4(17, &udp(53, PAYLOAD)), 25, 7),
            (Reason::Malformed, 24),
        ),
        (ipv6(0, &hex("06ff", PAYLOAD)), (Reason::Malformed, 26)),
        (ipv4(132, PAYLOAD), (Reason::UnsupportedProtocol, 24)),
        (ipv6(50, PAYLOAD), (Reason::UnsupportedProtocol, 24)),
        (
            ipv4(47, &hex("0000 1234", PAYLOAD)),
            (Reason::UnsupportedProtocol, 24),
        ),
    ] {
        let mut rig = Rig::new();
        assert_eq!((rig.send(&ip), rig.losses()), (None, vec![loss]));
    }
}

/// `etherparse` computes the checksums, independently of our code.
#[test]
fn checksums_are_verified_on_request() {
    let payload = b"an odd length";
    let v4 = || PacketBuilder::ipv4(SRC_V4, DST_V4, 64);
    let v6 = || PacketBuilder::ipv6(SRC_V6, DST_V6, 64);
    let mut packets: [Vec<u8>; 6] = Default::default();
    let [a, b, c, d, e, f] = &mut packets;
    v4().tcp(1, 2, 3, 4).write(a, payload).unwrap();
    v6().tcp(1, 2, 3, 4).write(b, payload).unwrap();
    v4().udp(1, 2).write(c, payload).unwrap();
    v6().udp(1, 2).write(d, payload).unwrap();
    v4().icmpv4_echo_request(1, 2).write(e, payload).unwrap();
    v6().icmpv6_echo_request(1, 2).write(f, payload).unwrap();
    let verifying = || {
        Rig::with(Settings {
            verify_checksums: true,
            ..Settings::default()
        })
    };
    for mut ip in packets {
        let mut rig = verifying();
        assert_eq!(rig.send(&ip).unwrap(), payload);
        assert!(rig.send_cut(&ip, 1).is_some(), "cannot be checked");
        *ip.last_mut().unwrap() ^= 1;
        assert_eq!(rig.send(&ip), None);
        assert_eq!(rig.losses(), [(Reason::BadChecksum, 13)]);
        assert!(Rig::new().send(&ip).is_some());
    }
    let unsummed = udp(53, PAYLOAD);
    assert!(verifying().send(&ipv6(17, &unsummed)).is_some());
    assert_eq!(
        verifying().send(&ipv4(17, &unsummed)),
        None,
        "the IP header's"
    );
}
