//! The forms of pcap, pcapng and gzip, whole and damaged.

use super::super::mapping::{ALIGNMENT, WINDOW_LEN, Window};
use super::super::{buffer::Buffer, input::Input};
use super::*;

type Container = fn(Writer, &[OwnedFrame]) -> Vec<u8>;
const CONTAINERS: [Container; 2] = [Writer::pcap, Writer::pcapng];

#[test]
fn every_container_gives_back_its_frames() {
    let frames = random_frames(300, 2000);
    for writer in [LITTLE, BIG] {
        for magic in [0xa1b2_c3d4, 0xa1b2_3c4d, 0xa1b2_cd34] {
            read(&writer.pcap_with(magic, 0x2400_0001, &frames)).assert_clean(&frames);
        }
        for container in CONTAINERS {
            read(&container(writer, &[])).assert_clean(&[]);
            let capture = container(writer, &frames);
            read(&capture).assert_clean(&frames);
            read(&gzip(&capture)).assert_clean(&frames);
            let mut members: Vec<u8> = capture.chunks(7001).flat_map(gzip).collect();
            members.extend([gzip(b""), vec![0; 512]].concat());
            read(&members).assert_clean(&frames);
        }
    }
}

#[test]
fn concatenated_captures_read_as_one() {
    let frames = random_frames(5, 100);
    let parts = [
        LITTLE.pcap(&frames[0..1]),
        BIG.pcap(&frames[1..2]),
        LITTLE.pcapng(&frames[2..3]),
        BIG.pcapng(&frames[3..4]),
        LITTLE.pcap(&frames[4..5]),
    ];
    read(&parts.concat()).assert_clean(&frames);
}

#[test]
fn large_files_cross_mapped_windows() {
    let frames = random_frames(200, 250_000);
    for container in CONTAINERS {
        let capture = container(LITTLE, &frames);
        assert!(capture.len() > 2 * WINDOW_LEN);
        let file = temporary(&capture);
        let mut source = FileSource::open(&[file.path().into()], None).unwrap();
        let mut reading = Reading::default();
        while reading.step(&mut source) {}
        reading.assert_clean(&frames);
        let (read, total) = (capture.len() as u64, Some(capture.len() as u64));
        assert_eq!(source.progress(), Some(Progress { read, total }));
    }
}

/// On small pages, the step decides whether a window is followed by another or by reading.
#[test]
fn the_buffer_shows_the_file_however_it_is_filled() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut content = vec![0; 3 * WINDOW_LEN + 12_345];
    rng.fill(&mut content);
    // The size of a write decides the size of its pages, where the kernel has a choice.
    for write_len in [4096, content.len()] {
        let mut file = temporary(&[]);
        for part in content.chunks(write_len) {
            file.write_all(part).unwrap();
        }
        let is_small = write_len == 4096
            && Window::map(file.as_file(), 0, 1).is_some_and(|it| !it.is_mostly_huge_pages);
        for step in [401, 4_001, 24_007] {
            let mut buffer = Buffer::new(Input::open(file.path()).unwrap(), step);
            let mut read = 0;
            while buffer.fill().unwrap() {
                let before = std::mem::replace(&mut read, buffer.bytes_read());
                assert!(buffer.unparsed() == &content[buffer.position() as usize..read as usize]);
                assert!(!is_small || read <= before + ALIGNMENT);
                let (bytes, position) = buffer.cursor();
                *position = rng.usize(*position..=bytes.len());
            }
            assert_eq!(buffer.bytes_read(), content.len() as u64);
        }
    }
}

#[test]
fn a_block_may_be_larger_than_a_window() {
    let frames = random_frames(100, 4000);
    let secrets = LITTLE.block(10, &[], &vec![1; WINDOW_LEN + 100]);
    let capture = [LITTLE.pcapng(&frames), secrets, LITTLE.pcapng(&frames)].concat();
    read(&capture).assert_clean(&[&frames[..], &frames].concat());
}

#[test]
fn a_file_that_shrinks_is_reported() {
    let frames = random_frames(10_000, 2000);
    let file = temporary(&LITTLE.pcap(&frames));
    let mut source = FileSource::open(&[file.path().into()], None).unwrap();
    let mut reading = Reading::default();
    while reading.frames.len() < 1000 {
        reading.step(&mut source);
    }
    file.as_file().set_len(0).unwrap();
    while reading.step(&mut source) {}
    reading.assert_failure("shrank");
    assert!(frames.starts_with(&reading.frames));
}

#[test]
fn pcapng_interfaces_have_their_own_clocks() {
    for writer in [LITTLE, BIG] {
        let option = |code, value: &[u8]| {
            let mut option = writer.words(&[writer.pair(code, value.len() as u32)]);
            option.extend(value);
            option.resize(option.len().next_multiple_of(4), 0);
            option
        };
        let minus_two = match writer.0 {
            Endian::Little => (-2i64).to_le_bytes(),
            Endian::Big => (-2i64).to_be_bytes(),
        };
        for (options, ticks, time) in [
            (option(9, &[9]), 1 << 40, 1 << 40),
            (option(9, &[0]), 7, 7 * SECOND),
            (option(9, &[12]), 7999, 7),
            (option(9, &[0x8a]), 1536, 3 * SECOND / 2),
            (option(9, &[0x7f]), u64::MAX, 0),
            (
                [option(2, b"eth0."), option(14, &minus_two)].concat(),
                3_000_000,
                SECOND,
            ),
        ] {
            let frame = ethernet(time, b"frame");
            let capture = [
                writer.section(),
                writer.interface(101, 0, &[]),
                writer.interface(1, 0, &options),
                writer.packet(1, ticks, &frame),
            ];
            read(&capture.concat()).assert_clean(&[frame]);
        }
    }
}

#[test]
fn simple_and_obsolete_blocks_hold_packets() {
    for writer in [LITTLE, BIG] {
        let capture = [
            writer.section(),
            writer.interface(1, 6, &[]),
            writer.block(2, &[writer.pair(0, 9), 0, 3, 5, 5], b"older"),
            writer.block(0x0bad, &[1], b"custom"),
            writer.block(3, &[5], b"short"),
            writer.block(3, &[60], b"longer"),
        ];
        let mut frames = [&b"older"[..], b"short", b"longer"].map(|data| ethernet(3000, data));
        frames[2].wire_len = 60;
        read(&capture.concat()).assert_clean(&frames);
    }
}

#[test]
fn an_unknown_link_type_is_named() {
    let frames = random_frames(2, 50);
    let reading = read(&LITTLE.pcap_with(0xa1b2_c3d4, 189, &frames));
    reading.assert_failure("link type 189 (USB_LINUX) is not supported");
    assert_eq!(reading.frames, []);

    let mut capture = [LITTLE.pcapng(&[]), LITTLE.interface(189, 0, &[])].concat();
    read(&capture).assert_clean(&[]);
    for interface in [0, 1, 1, 0] {
        capture.extend(LITTLE.packet(interface, 0, &frames[0]));
    }
    let reading = read(&capture);
    reading.assert_failure("link type 189");
    let is_known = reading
        .frames
        .iter()
        .map(|frame| frame.link == LinkType::Ethernet);
    assert!(is_known.eq([true, false, false, true]));
}

#[test]
fn other_files_are_named_for_what_they_are() {
    read(b"").assert_failure("is empty");
    read(b"hi").assert_failure("not a pcap or pcapng capture: it starts with \"hi\"");
    read(b"\x1b[2Jtext").assert_failure("it starts with \"\\x1b[2Jtext\"");
    read(&gzip(b"some text")).assert_failure("it starts with \"some text\"");
    read(b"\x28\xb5\x2f\xfd....").assert_failure("`zstd -dc FILE");
}

#[test]
fn truncation_anywhere_keeps_the_whole_packets() {
    let frames = random_frames(4, 30);
    for container in CONTAINERS {
        let capture = container(BIG, &frames);
        let ends: Vec<_> = (0..=4)
            .map(|n| container(BIG, &frames[..n]).len())
            .collect();
        for len in ends[0]..capture.len() {
            let whole = ends.iter().rposition(|&end| end <= len).unwrap();
            let reading = read(&capture[..len]);
            assert_eq!(reading.frames, frames[..whole]);
            match whole {
                _ if len == ends[whole] => reading.assert_clean(&frames[..whole]),
                0 => reading.assert_failure(&format!("byte {}, before its first", ends[0])),
                _ => reading.assert_failure(&format!("byte {}, after packet {whole}", ends[whole])),
            }
        }
        let packed = gzip(&capture);
        for len in 4..packed.len() {
            let reading = read(&packed[..len]);
            reading.assert_failure("truncated");
            assert!(frames.starts_with(&reading.frames));
            assert!(len < packed.len() - 8 || reading.frames == frames);
        }
    }
}

#[test]
fn damage_is_named_after_the_packets_before_it() {
    let frames = random_frames(3, 100);
    let (pcap, pcapng) = (LITTLE.pcap(&frames), LITTLE.pcapng(&frames));
    let words = |words: &[u32]| LITTLE.words(words);
    for (start, damage, cause) in [
        (&pcap, words(&[1, 1, !0, !0]), "claims 4294967295 bytes"),
        (&pcap, vec![0; 4096], "zeros"),
        (&pcapng, words(&[6, !3, 0]), "claims 4294967292 bytes"),
        (&pcapng, words(&[6, 8, 0]), "impossible length"),
        (&pcapng, words(&[7, 12, 16]), "differ"),
        (
            &pcapng,
            LITTLE.block(6, &[0, 0, 0, 9, 9], b"1234"),
            "too short",
        ),
        (
            &pcapng,
            LITTLE.packet(1, 0, &frames[0]),
            "undeclared interface",
        ),
        (
            &gzip(&pcap),
            b"trailing text".to_vec(),
            "gzip data is corrupt",
        ),
    ] {
        let reading = read(&[&start[..], &damage].concat());
        assert_eq!(reading.frames, frames);
        reading.assert_failure(cause);
        reading.assert_failure("after packet 3");
    }
    let mut wrong_checksum = gzip(&pcap);
    let at = wrong_checksum.len() - 8;
    wrong_checksum[at] ^= 1;
    let reading = read(&wrong_checksum);
    assert_eq!(reading.frames, frames);
    reading.assert_failure("gzip data is corrupt");
}

#[test]
fn mutated_captures_come_to_an_end() {
    let mut rng = fastrand::Rng::with_seed(1);
    let frames = random_frames(4, 20);
    let options = LITTLE.words(&[LITTLE.pair(9, 1), 9, LITTLE.pair(14, 8), 1, 1]);
    let pcapng = [
        LITTLE.section(),
        LITTLE.interface(1, 4, &options),
        LITTLE.packet(0, 1, &frames[0]),
        LITTLE.block(3, &[5], b"short"),
        BIG.pcapng(&frames),
    ];
    for capture in [
        LITTLE.pcap(&frames),
        gzip(&BIG.pcap(&frames)),
        pcapng.concat(),
    ] {
        for _ in 0..1500 {
            let mut mutated = capture.clone();
            for _ in 0..rng.usize(1..4) {
                mutated[rng.usize(..capture.len())] = [0, 0xff, rng.u8(..)][rng.usize(..3)];
            }
            let reading = read(&mutated);
            assert!(!reading.frames.is_empty() || !reading.failures.is_empty());
        }
    }
}
