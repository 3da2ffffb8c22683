//! Captures are written here byte by byte, and read back through [`FileSource`].

mod formats;
mod sources;

use std::io::Write;
use std::path::PathBuf;

use super::format::Endian;
use super::*;

const SECOND: u64 = 1_000_000_000;

#[derive(Clone, Debug, PartialEq, Eq)]
struct OwnedFrame {
    time: u64,
    link: LinkType,
    data: Vec<u8>,
    wire_len: u32,
}

fn ethernet(time: u64, data: &[u8]) -> OwnedFrame {
    OwnedFrame {
        time,
        link: LinkType::Ethernet,
        data: data.to_vec(),
        wire_len: data.len() as u32,
    }
}

/// Frames of random content, a second apart, some cut by a snap length.
fn random_frames(count: u64, max_len: usize) -> Vec<OwnedFrame> {
    let mut rng = fastrand::Rng::with_seed(count);
    let frame = |index| {
        let mut data = vec![0; rng.usize(..=max_len)];
        rng.fill(&mut data);
        let mut frame = ethernet((index + 1) * SECOND + 5000, &data);
        frame.wire_len += rng.u32(..2);
        frame
    };
    (0..count).map(frame).collect()
}

/// Everything that a source reported.
#[derive(Debug, Default)]
struct Reading {
    frames: Vec<OwnedFrame>,
    notices: Vec<String>,
    failures: Vec<String>,
}

impl Reading {
    /// Takes one event. False at the end.
    fn step(&mut self, source: &mut impl Source) -> bool {
        match source.next_batch() {
            Event::Frames(batch) => self.frames.extend(batch.frames().map(|frame| OwnedFrame {
                wire_len: frame.wire_len,
                link: frame.link,
                ..ethernet(frame.time, frame.data)
            })),
            Event::Idle { .. } => {}
            Event::Notice(notice) => self.notices.push(notice),
            Event::Failed(error) => self.failures.push(error.to_string()),
            Event::End => return false,
        }
        true
    }

    fn of(paths: &[PathBuf], filter: Option<&str>) -> Self {
        let mut source = FileSource::open(paths, filter).unwrap();
        let mut reading = Self::default();
        while reading.step(&mut source) {}
        reading
    }

    #[track_caller]
    fn assert_clean(&self, frames: &[OwnedFrame]) {
        assert_eq!(self.failures, [""; 0]);
        assert_eq!(self.frames.len(), frames.len());
        for (found, expected) in self.frames.iter().zip(frames) {
            assert_eq!(found, expected);
        }
    }

    #[track_caller]
    fn assert_failure(&self, words: &str) {
        assert!(
            matches!(&self.failures[..], [failure] if failure.contains(words)),
            "{words:?} is not the one failure in {:?}",
            self.failures
        );
    }
}

fn temporary(capture: &[u8]) -> tempfile::NamedTempFile {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(capture).unwrap();
    file
}

fn read_filtered(capture: &[u8], filter: Option<&str>) -> Reading {
    Reading::of(&[temporary(capture).path().into()], filter)
}

fn read(capture: &[u8]) -> Reading {
    read_filtered(capture, None)
}

fn gzip(data: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

/// Writes the parts of captures in one byte order.
#[derive(Clone, Copy)]
struct Writer(Endian);

const LITTLE: Writer = Writer(Endian::Little);
const BIG: Writer = Writer(Endian::Big);

impl Writer {
    fn words(self, words: &[u32]) -> Vec<u8> {
        let bytes = |word: &u32| match self.0 {
            Endian::Little => word.to_le_bytes(),
            Endian::Big => word.to_be_bytes(),
        };
        words.iter().flat_map(bytes).collect()
    }

    /// The word that is written as these two half-words.
    fn pair(self, first: u32, second: u32) -> u32 {
        match self.0 {
            Endian::Little => second << 16 | first,
            Endian::Big => first << 16 | second,
        }
    }

    fn pcap_with(self, magic: u32, link: u32, frames: &[OwnedFrame]) -> Vec<u8> {
        let tick = if magic == 0xa1b2_3c4d { 1 } else { 1000 };
        let mut capture = self.words(&[magic, self.pair(2, 4), 0, 0, 65_535, link]);
        for frame in frames {
            let (seconds, ticks) = (frame.time / SECOND, frame.time % SECOND / tick);
            let len = frame.data.len() as u32;
            capture.extend(self.words(&[seconds as u32, ticks as u32, len, frame.wire_len]));
            if magic == 0xa1b2_cd34 {
                capture.extend([0; 8]);
            }
            capture.extend(&frame.data);
        }
        capture
    }

    fn pcap(self, frames: &[OwnedFrame]) -> Vec<u8> {
        self.pcap_with(0xa1b2_c3d4, 1, frames)
    }

    fn block(self, kind: u32, words: &[u32], data: &[u8]) -> Vec<u8> {
        let mut body = [&self.words(words), data].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let len = body.len() as u32 + 12;
        [self.words(&[kind, len]), body, self.words(&[len])].concat()
    }

    fn section(self) -> Vec<u8> {
        self.block(0x0a0d_0d0a, &[0x1a2b_3c4d, self.pair(1, 0), !0, !0], &[])
    }

    fn interface(self, link: u32, snap_len: u32, options: &[u8]) -> Vec<u8> {
        self.block(1, &[self.pair(link, 0), snap_len], options)
    }

    fn packet(self, interface: u32, ticks: u64, frame: &OwnedFrame) -> Vec<u8> {
        let (high, low, len) = ((ticks >> 32) as u32, ticks as u32, frame.data.len() as u32);
        self.block(6, &[interface, high, low, len, frame.wire_len], &frame.data)
    }

    fn pcapng(self, frames: &[OwnedFrame]) -> Vec<u8> {
        let mut capture = [self.section(), self.interface(1, 0, &[])].concat();
        for frame in frames {
            capture.extend(self.packet(0, frame.time / 1000, frame));
        }
        capture
    }
}

/// A small capture in each format, for the fuzzer to start from.
pub fn samples() -> Vec<Vec<u8>> {
    let frames = &crate::decode::tests::samples()[..2];
    let frames: Vec<_> = (frames.iter().map(|(_, it)| ethernet(SECOND, &it[0]))).collect();
    let mut samples = Vec::new();
    for writer in [LITTLE, BIG] {
        let magics = [0xa1b2_c3d4, 0xa1b2_3c4d, 0xa1b2_cd34];
        samples.extend(magics.map(|magic| writer.pcap_with(magic, 1, &frames)));
        let (data, len) = (&frames[0].data, frames[0].wire_len);
        let resolution_and_offset = [writer.pair(9, 1), 0x8a00_008a, writer.pair(14, 8), 1, 1, 0];
        let blocks = [
            writer.pcapng(&frames),
            writer.interface(1, 96, &writer.words(&resolution_and_offset)),
            writer.packet(1, 5, &frames[1]),
            writer.block(3, &[len], data),
            writer.block(2, &[0, 0, 0, len, len], data),
        ];
        samples.push(blocks.concat());
    }
    samples.extend([gzip(&samples[0]), samples[..2].concat()]);
    samples
}
