//! Reads one capture, a buffer at a time.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::path::Path;

use super::error::{Damage, Place, Problem};
use super::format::Halt;
use super::frame::Record;
use super::input::{GZIP_MAGIC, Input};
use super::{pcap_file, pcapng};

const OTHER_COMPRESSORS: [(&[u8], &str); 4] = [
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"\xfd7zX", "xz"),
    (b"BZh", "bzip2"),
    (b"\x04\x22\x4d\x18", "lz4"),
];

enum Format {
    /// A file header comes next.
    Undecided,
    Pcap(pcap_file::Parser),
    Pcapng(pcapng::Parser),
}

pub struct Reader {
    input: Input,
    format: Format,
    /// `buffer[parsed..filled]` is what has been read and not yet parsed.
    buffer: Vec<u8>,
    parsed: usize,
    filled: usize,
    read_len: usize,
    /// The length that the record at `parsed` is known to have; zero if it is yet to be looked at.
    needed: usize,
    /// How many bytes came before the buffer.
    discarded: u64,
    packets: u64,
    unknown_links: HashSet<u32>,
    finished: bool,
}

impl Reader {
    /// Reads `read_len` bytes at a time.
    pub fn open(path: &Path, read_len: usize) -> Result<Self, Problem> {
        Ok(Self {
            input: Input::open(path)?,
            format: Format::Undecided,
            buffer: Vec::new(),
            parsed: 0,
            filled: 0,
            read_len,
            needed: 1,
            discarded: 0,
            packets: 0,
            unknown_links: HashSet::new(),
            finished: false,
        })
    }

    /// Reads at most once, and replaces `records` with the frames now in the buffer, if any. They
    /// are good even if the result is an error, which then lies after them.
    pub fn advance(&mut self, records: &mut Vec<Record>) -> Result<(), Problem> {
        records.clear();
        if self.filled - self.parsed < self.needed {
            self.refill()?;
        }
        while !self.finished && self.filled - self.parsed >= self.needed {
            self.needed = 0;
            let before = records.len();
            let halt = self.parse(records).inspect_err(|_| self.finished = true)?;
            self.packets += (records.len() - before) as u64;
            match halt {
                Halt::Need(len) => self.needed = len,
                Halt::NewFile => self.format = Format::Undecided,
                Halt::UnknownLink(number) if self.unknown_links.insert(number) => {
                    return Err(Problem::UnknownLink(number));
                }
                Halt::UnknownLink(_) => {}
                Halt::Damaged(damage) => return Err(self.give_up(damage)),
            }
        }
        Ok(())
    }

    /// What the records point into.
    pub fn buffer(&self) -> &[u8] {
        &self.buffer
    }

    pub fn is_finished(&self) -> bool {
        self.finished
    }

    pub fn bytes_read(&self) -> u64 {
        self.input.bytes_read()
    }

    fn refill(&mut self) -> Result<(), Problem> {
        if self.parsed > 0 {
            self.buffer.copy_within(self.parsed..self.filled, 0);
            self.discarded += self.parsed as u64;
            self.filled -= self.parsed;
            self.parsed = 0;
        }
        // The buffer grows with the bytes that arrive, never with the length that a record claims.
        let end = self.filled + self.read_len;
        if self.buffer.len() < end {
            self.buffer.resize(end, 0);
        }
        match self.input.read(&mut self.buffer[self.filled..end]) {
            Ok(0) => return self.end_of_input(),
            Ok(len) => self.filled += len,
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => return Err(self.give_up(Damage::Unreadable(error))),
        }
        Ok(())
    }

    fn end_of_input(&mut self) -> Result<(), Problem> {
        self.finished = true;
        match (self.discarded, self.filled) {
            (0, 0) => Err(Problem::Empty),
            (0, 1..4) => Err(not_a_capture(&self.buffer[..self.filled])),
            (_, 0) => Ok(()),
            _ => Err(self.give_up(Damage::Truncated)),
        }
    }

    fn give_up(&mut self, damage: Damage) -> Problem {
        self.finished = true;
        let place = Place {
            byte: self.discarded + self.parsed as u64,
            packets: self.packets,
            compressed: self.input.is_compressed(),
        };
        Problem::Damaged { damage, place }
    }

    fn parse(&mut self, records: &mut Vec<Record>) -> Result<Halt, Problem> {
        let buffer = &self.buffer[..self.filled];
        let Err(halt) = match &mut self.format {
            Format::Undecided => return self.parse_file_header(),
            Format::Pcap(parser) => parser.parse(buffer, &mut self.parsed, records),
            Format::Pcapng(parser) => parser.parse(buffer, &mut self.parsed, records),
        };
        Ok(halt)
    }

    fn parse_file_header(&mut self) -> Result<Halt, Problem> {
        let rest = &self.buffer[self.parsed..self.filled];
        let Some(magic) = rest.first_chunk() else {
            return Ok(Halt::Need(4));
        };
        if let Some(variant) = pcap_file::Variant::from_magic(magic) {
            let Some(header) = rest.first_chunk() else {
                return Ok(Halt::Need(pcap_file::FILE_HEADER_LEN));
            };
            let parser = pcap_file::Parser::new(variant, header).map_err(Problem::UnknownLink)?;
            self.format = Format::Pcap(parser);
            self.parsed += header.len();
        } else if *magic == pcapng::MAGIC {
            self.format = Format::Pcapng(pcapng::Parser::default());
        } else if magic.starts_with(&GZIP_MAGIC) && !self.input.is_compressed() {
            self.input.start_gzip(rest);
            self.filled = self.parsed;
        } else {
            return Err(not_a_capture(rest));
        }
        Ok(Halt::Need(0))
    }
}

fn not_a_capture(start: &[u8]) -> Problem {
    let mut compressors = OTHER_COMPRESSORS.iter();
    match compressors.find(|(magic, _)| start.starts_with(magic)) {
        Some((_, program)) => Problem::Compressed(program),
        None => Problem::NotACapture(start[..start.len().min(16)].to_vec()),
    }
}
