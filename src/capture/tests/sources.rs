//! Folders, pipes, filters, and interfaces that cannot be opened.

use std::fs;
use std::process::Command;

use super::*;

#[test]
fn a_folder_is_read_in_the_order_of_time() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let mut frames = random_frames(6, 50);
    frames[3].time = frames[2].time;
    fs::create_dir(path("later")).unwrap();
    for (name, content) in [
        ("z", gzip(&LITTLE.pcap(&frames[0..1]))),
        ("cap", LITTLE.pcap(&frames[1..2])),
        ("cap2", BIG.pcapng(&frames[2..3])),
        ("cap10", LITTLE.pcap(&frames[3..4])),
        ("later/a.pcap", LITTLE.pcap(&frames[4..6])),
        ("cap11", Vec::new()),
        ("a.pcap.sha256", b"0123456789".to_vec()),
        ("read\nme", b"notes".to_vec()),
    ] {
        fs::write(path(name), content).unwrap();
    }
    let reading = Reading::of(&[folder.path().into()], None);
    reading.assert_clean(&frames);
    assert!(reading.notices[0].ends_with("not a capture: a.pcap.sha256, cap11, read\\nme"));

    fs::write(path("broken.pcap3"), "text").unwrap();
    let reading = Reading::of(&[folder.path().into()], None);
    reading.assert_failure("broken.pcap3: is not a pcap");
    assert_eq!(reading.frames, frames);
}

#[test]
fn bad_paths_do_not_stop_the_others() {
    let frames = random_frames(3, 50);
    let capture = LITTLE.pcap(&frames);
    let (good, cut) = (temporary(&capture), temporary(&capture[..30]));
    let empty = tempfile::tempdir().unwrap();
    let missing = empty.path().join("missing");
    for (bad, cause) in [
        (&*missing, "missing: No such file"),
        (empty.path(), "holds no capture files"),
        (cut.path(), "truncated"),
    ] {
        let reading = Reading::of(&[bad.into(), good.path().into()], None);
        reading.assert_failure(cause);
        assert_eq!(reading.frames, frames);
    }
    assert!(FileSource::open(&[missing], None).is_err());
}

#[test]
fn a_pipe_hands_on_each_frame_as_it_arrives() {
    let frames = random_frames(3, 50);
    for pack in [<[u8]>::to_vec, gzip] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("pipe");
        assert!(
            Command::new("mkfifo")
                .arg(&path)
                .status()
                .unwrap()
                .success()
        );
        let mut source = FileSource::open(std::slice::from_ref(&path), None).unwrap();
        assert!(matches!(source.next_batch(), Event::Idle { now: None }));
        let mut pipe = fs::File::create(&path).unwrap();
        let mut reading = Reading::default();
        let mut sent = 0;
        for count in 1..=frames.len() {
            let capture = LITTLE.pcap(&frames[..count]);
            for byte in pack(&capture[sent..]) {
                pipe.write_all(&[byte]).unwrap();
                assert!(reading.step(&mut source));
            }
            sent = capture.len();
            reading.assert_clean(&frames[..count]);
            assert!(matches!(source.next_batch(), Event::Idle { now: None }));
        }
        assert_eq!(source.progress().unwrap().total, None);
        drop(pipe);
        while reading.step(&mut source) {}
        reading.assert_clean(&frames);
    }
}

#[test]
fn filters_apply_to_each_link_type() {
    let udp = |port| {
        let mut ip = Vec::new();
        let builder = etherparse::PacketBuilder::ipv6([1; 16], [2; 16], 64).udp(1, port);
        builder.write(&mut ip, b"").unwrap();
        ip
    };
    let links: [(u32, &[u8]); 4] = [
        (1, b"012345012345\x86\xdd"),
        (101, b""),
        (0, b"\0\0\0\x1e"),
        (113, b"01234567012345\x86\xdd"),
    ];
    let mut capture = LITTLE.section();
    for (id, (link, header)) in (0..).zip(links) {
        capture.extend(LITTLE.interface(link, 0, &[]));
        for (port, wire_len) in [(53, 100), (54, 1500), (54, 100)] {
            let mut frame = ethernet(0, &[header, &udp(port)].concat());
            frame.wire_len = wire_len;
            capture.extend(LITTLE.packet(id, port.into(), &frame));
        }
    }
    for (filter, time) in [("udp port 53", 53_000), ("greater 1000", 54_000)] {
        let reading = read_filtered(&capture, Some(filter));
        assert!(reading.frames.iter().map(|frame| frame.time).eq([time; 4]));
        assert_eq!(reading.failures, [""; 0]);
    }
    let raw = LITTLE.pcap_with(0xa1b2_c3d4, 101, &random_frames(3, 50));
    read_filtered(&raw, Some("ether host 2:0:0:0:0:1")).assert_failure("does not apply");
    let error = FileSource::open(&[], Some("tcp prot 80")).err().unwrap();
    assert!(
        error
            .to_string()
            .starts_with("bad filter \"tcp prot 80\": ")
    );
}

#[test]
fn a_missing_interface_lists_those_that_exist() {
    let settings = LiveSettings {
        can_reopen: true,
        interface: "no-such-nic".into(),
        filter: None,
        promiscuous: false,
        ring_bytes: 0,
    };
    match LiveSource::open(&settings, 1) {
        Err(Error::NoSuchInterface { known, .. }) => assert!(known.contains(&"lo".into())),
        other => panic!("{:?}", other.err()),
    }
}
