//! Reads the captures once more, through the sensor's decoder and reassembly.

use std::path::PathBuf;

use crate::capture::{Event, FileSource, Source};
use crate::decode::{Arena, Decoder, Headers, Protocol};
use crate::flow::{Clock, Ends, Key, Reader, Segment, Table};
use crate::sensor::Settings;

/// Captures that can be read several times.
pub struct Replay<'a> {
    pub paths: &'a [PathBuf],
    pub settings: &'a Settings,
}

pub trait Listener: Reader {
    /// Takes each packet with its number. Returns whether one of TCP is to be reassembled.
    fn packet(&mut self, number: u64, ends: Ends, headers: &Headers, payload: &[u8]) -> bool;
}

impl Replay<'_> {
    /// What cannot be read is passed over: the sensor's own run has reported it.
    pub fn run<L: Listener>(&self, listener: L) -> anyhow::Result<L> {
        let (mut source, settings) = (FileSource::open(self.paths, None)?, self.settings);
        let (mut decoder, mut arena) = (Decoder::new(&settings.decode), Arena::new());
        let mut table = Table::new(listener, settings.limits);
        let (mut clock, mut number) = (Clock::default(), 0);
        loop {
            let batch = match source.next_batch() {
                Event::Frames(batch) => batch,
                Event::End => break,
                _ => continue,
            };
            for frame in batch.frames() {
                let now = clock.advance(frame.time);
                number += 1;
                let Some(packet) = decoder.decode(frame, &arena) else {
                    continue;
                };
                let (headers, payload) = (&packet.headers, packet.payload);
                let (key, sender) = Key::of(headers, false);
                let ends = Ends::of(&key, sender, headers.ip_protocol());
                if table.reader.packet(number, ends, headers, payload)
                    && headers.protocol == Protocol::Tcp
                {
                    let lookup = table.look_up(headers, settings.vlan_in_key);
                    table.receive(&lookup, Segment::new(headers, payload), now);
                }
            }
            table.expire(clock.now());
            arena.reset();
        }
        table.close_all(clock.now());
        Ok(table.reader)
    }
}
