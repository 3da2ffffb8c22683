//! SSH: each side's banner, then packets until its keys change.

use bumpalo::Bump;
use serde_json::{Map, Value};

use super::bytes::{Gather, big_endian, split_once, starts_caseless, take_counted};
use super::event::{Instances, Progress, Transaction, instance, object, text};
use super::lines::{Lines, chomp};
use super::{BufferSet, Context, Direction, Handover, Parser};
use crate::signature::Buffer;

const NEW_KEYS: u8 = 21;
const BUFFERS: BufferSet = BufferSet::of(&[Buffer::SshProtocol, Buffer::SshSoftware]);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Banner,
    Packets,
    Encrypted,
    Lost,
}

#[derive(Default)]
struct Half {
    stage: Stage,
    lines: Lines,
    /// Without its `SSH-`.
    banner: Vec<u8>,
    /// A packet's length, padding length and message code.
    header: Gather<6>,
    remaining: u64,
}

impl Half {
    /// Whether the line was the banner: others may come before it.
    fn take_banner(&mut self, line: &[u8]) -> bool {
        let line = chomp(line);
        if starts_caseless(line, b"SSH-") {
            self.banner = line[4..].to_vec();
            self.stage = Stage::Packets;
        }
        self.stage == Stage::Packets
    }

    fn part(&self, buffer: Buffer) -> Option<&[u8]> {
        let (protocol, software) = split_once(&self.banner, b'-')?;
        match buffer {
            Buffer::SshProtocol => Some(protocol),
            Buffer::SshSoftware => {
                let end = memchr::memchr2(b' ', b'\r', software);
                // With no name before it, the comment stands for one.
                Some(&software[..end.filter(|&end| end > 0).unwrap_or(software.len())])
            }
            _ => None,
        }
    }

    fn describe(&self) -> Option<Value> {
        Some(object([
            ("proto_version", Some(text(self.part(Buffer::SshProtocol)?))),
            ("software_version", self.part(Buffer::SshSoftware).map(text)),
        ]))
    }
}

#[derive(Default)]
pub struct Ssh([Half; 2]);

impl Parser for Ssh {
    fn feed(
        &mut self,
        direction: Direction,
        mut data: &[u8],
        cx: &mut Context,
    ) -> Option<Handover> {
        while !data.is_empty() {
            let half = &mut self.0[direction as usize];
            match half.stage {
                Stage::Banner => {
                    let line = half.lines.next(&mut data, cx)?.to_vec();
                    if half.take_banner(&line) {
                        cx.report(self, Progress::whole(0, direction, BUFFERS));
                    }
                }
                Stage::Packets if half.remaining > 0 => {
                    _ = take_counted(&mut data, &mut half.remaining)
                }
                Stage::Packets => {
                    let header = half.header.fill(&mut data)?;
                    half.remaining = big_endian(&header[..4]).saturating_sub(2) as u64;
                    if header[5] == NEW_KEYS {
                        half.stage = Stage::Encrypted;
                    }
                }
                Stage::Encrypted | Stage::Lost => break,
            }
        }
        None
    }

    fn skip(&mut self, direction: Direction, length: u64, cx: &mut Context) {
        self.finish(direction, cx);
        let half = &mut self.0[direction as usize];
        match half.remaining.checked_sub(length) {
            Some(remaining) => half.remaining = remaining,
            None if half.stage == Stage::Packets => half.stage = Stage::Lost,
            None => {}
        }
    }

    fn finish(&mut self, direction: Direction, cx: &mut Context) {
        let half = &mut self.0[direction as usize];
        let line = half.lines.take_partial();
        if half.stage == Stage::Banner && half.take_banner(&line) {
            cx.report(self, Progress::whole(0, direction, BUFFERS));
        }
    }

    fn is_within_message(&self, direction: Direction) -> bool {
        let half = &self.0[direction as usize];
        half.remaining > 0 || half.header.len() > 0 || !half.lines.partial().is_empty()
    }

    fn heap_bytes(&self) -> usize {
        let held = |half: &Half| half.lines.heap_bytes() + half.banner.capacity();
        size_of::<Self>() + self.0.iter().map(held).sum::<usize>()
    }

    fn is_encrypted(&self) -> bool {
        self.0.iter().all(|half| half.stage == Stage::Encrypted)
    }
}

impl Transaction for Ssh {
    fn buffer<'a>(
        &'a self,
        buffer: Buffer,
        direction: Direction,
        arena: &'a Bump,
    ) -> Instances<'a> {
        instance(self.0[direction as usize].part(buffer), arena)
    }

    fn describe(&self, record: &mut Map<String, Value>) {
        let [client, server] = self.0.each_ref().map(Half::describe);
        record.insert(
            "ssh".into(),
            object([("client", client), ("server", server)]),
        );
    }
}
