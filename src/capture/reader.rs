//! Reads one capture, a buffer at a time.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::path::Path;

use super::buffer::Buffer;
use super::error::{Damage, Place, Problem};
use super::format::Halt;
use super::frame::{Frames, Record};
use super::input::{GZIP_MAGIC, Input};
use super::{Batch, pcap_file, pcapng};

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
    buffer: Buffer,
    format: Format,
    /// How many unparsed bytes it takes to get any further.
    needed: usize,
    packets: u64,
    unknown_links: HashSet<u32>,
    finished: bool,
}

impl Reader {
    /// Reads `read_len` bytes at a time.
    pub fn open(path: &Path, read_len: usize) -> Result<Self, Problem> {
        Ok(Self {
            buffer: Buffer::new(Input::open(path)?, read_len),
            format: Format::Undecided,
            needed: 1,
            packets: 0,
            unknown_links: HashSet::new(),
            finished: false,
        })
    }

    /// Reads at most once, and replaces `records` with the next batch of frames, if any. They
    /// are good even if the result is an error, which then lies after them.
    pub fn advance(&mut self, records: &mut Vec<Record>) -> Result<(), Problem> {
        records.clear();
        if self.buffer.is_lost() {
            return Err(self.give_up(Damage::Shrunk));
        }
        let mut may_read = true;
        while !self.finished {
            if self.buffer.unparsed().len() < self.needed {
                // A read would move the bytes of the records.
                if !std::mem::take(&mut may_read) || !records.is_empty() {
                    break;
                }
                self.fill()?;
                continue;
            }
            self.needed = 0;
            let before = records.len();
            let halt = self.parse(records).inspect_err(|_| self.finished = true)?;
            self.packets += (records.len() - before) as u64;
            match halt {
                _ if self.buffer.is_lost() => return Err(self.give_up(Damage::Shrunk)),
                Halt::Need(len) => self.needed = len,
                Halt::Full => break,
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

    /// Whether `run` can take the place of `advance`.
    pub fn can_run(&self) -> bool {
        let is_sound = !self.finished && !self.buffer.is_lost();
        matches!(self.format, Format::Pcap(parser) if is_sound && parser.can_run(self.buffer.unparsed()))
    }

    pub fn run(&mut self) -> Option<Batch<'_>> {
        let Format::Pcap(parser) = self.format else {
            return None;
        };
        self.needed = 0;
        let (bytes, position, upcoming) = self.buffer.start_batch();
        let run = parser.run(bytes, position, &mut self.packets);
        Some(Batch::new(Frames::Run(run), upcoming))
    }

    /// The frames that `advance` has noted.
    pub fn batch<'a>(&'a mut self, records: &'a [Record]) -> Batch<'a> {
        let (bytes, _, upcoming) = self.buffer.start_batch();
        Batch::listed(bytes, records, upcoming)
    }

    /// What the records point into.
    pub fn buffer(&self) -> &Buffer {
        &self.buffer
    }

    pub fn is_finished(&self) -> bool {
        self.finished
    }

    fn fill(&mut self) -> Result<(), Problem> {
        match self.buffer.fill() {
            Ok(true) => Ok(()),
            Ok(false) => self.end_of_input(),
            Err(error) => match error.kind() {
                ErrorKind::WouldBlock | ErrorKind::Interrupted => Ok(()),
                _ => Err(self.give_up(Damage::Unreadable(error))),
            },
        }
    }

    fn end_of_input(&mut self) -> Result<(), Problem> {
        self.finished = true;
        let rest = self.buffer.unparsed();
        match (self.buffer.position(), rest.len()) {
            (0, 0) => Err(Problem::Empty),
            (0, 1..4) => Err(not_a_capture(rest)),
            (_, 0) if self.buffer.has_shrunk() => Err(self.give_up(Damage::Shrunk)),
            (_, 0) => Ok(()),
            _ => Err(self.give_up(Damage::Truncated)),
        }
    }

    fn give_up(&mut self, damage: Damage) -> Problem {
        self.finished = true;
        let place = Place {
            byte: self.buffer.position(),
            packets: self.packets,
            compressed: self.buffer.is_compressed(),
        };
        Problem::Damaged { damage, place }
    }

    fn parse(&mut self, records: &mut Vec<Record>) -> Result<Halt, Problem> {
        let (bytes, position) = self.buffer.cursor();
        let Err(halt) = match &mut self.format {
            Format::Undecided => return self.parse_file_header(),
            Format::Pcap(parser) => parser.parse(bytes, position, records),
            Format::Pcapng(parser) => parser.parse(bytes, position, records),
        };
        Ok(halt)
    }

    fn parse_file_header(&mut self) -> Result<Halt, Problem> {
        let is_stored_start = self.buffer.position() == 0 && !self.buffer.is_compressed();
        let (bytes, position) = self.buffer.cursor();
        let rest = &bytes[*position..];
        let Some(magic) = rest.first_chunk() else {
            return Ok(Halt::Need(4));
        };
        if let Some(variant) = pcap_file::Variant::from_magic(magic) {
            let Some(header) = rest.first_chunk() else {
                return Ok(Halt::Need(pcap_file::FILE_HEADER_LEN));
            };
            let parser = pcap_file::Parser::new(variant, header).map_err(Problem::UnknownLink)?;
            self.format = Format::Pcap(parser);
            *position += header.len();
        } else if *magic == pcapng::MAGIC {
            self.format = Format::Pcapng(pcapng::Parser::default());
        } else if magic.starts_with(&GZIP_MAGIC) && is_stored_start {
            self.buffer.start_gzip();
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
