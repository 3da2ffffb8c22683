//! FTP: its control connection, followed to see it announce transfers or turn to TLS, and the
//! files on its data connections.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use bumpalo::Bump;
use serde_json::{Map, Value};

use super::bytes::{leading_number, starts_caseless};
use super::event::{Instances, Progress, Transaction, instance};
use super::lines::Lines;
use super::window::Window;
use super::{BufferSet, Context, Direction, Handover, Parser, Parsers, Skip};
use crate::flow::{Counter, Counts};
use crate::signature::Buffer;

const FILE: BufferSet = BufferSet::of(&[Buffer::FileData]);

/// Stands for two addresses, in either order.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Hosts(u32);

impl Hosts {
    pub fn new(addresses: [IpAddr; 2]) -> Self {
        use std::hash::BuildHasher;

        let [a, b] = addresses.map(|address| rustc_hash::FxBuildHasher.hash_one(address));
        Self(a.wrapping_add(b) as u32)
    }
}

/// The latest ports that were announced for transfers. Workers share it, since a data connection
/// need not go to the worker that has its control connection.
#[derive(Clone, Default)]
pub struct Announcements(Arc<Board>);

struct Board {
    list: Mutex<VecDeque<(Hosts, u16)>>,
    /// How often each port is in the list, so that most connections need not take the lock.
    by_port: Vec<AtomicU32>,
}

impl Default for Board {
    fn default() -> Self {
        Self {
            list: Mutex::default(),
            by_port: (0..=u16::MAX).map(|_| AtomicU32::new(0)).collect(),
        }
    }
}

impl Announcements {
    fn add(&self, hosts: Hosts, port: u16, most: usize, counts: &mut Counts) {
        let Board { list, by_port } = &*self.0;
        let mut list = list.lock().unwrap_or_else(PoisonError::into_inner);
        list.push_front((hosts, port));
        by_port[usize::from(port)].fetch_add(1, Relaxed);
        if list.len() > most
            && let Some((_, oldest)) = list.pop_back()
        {
            by_port[usize::from(oldest)].fetch_sub(1, Relaxed);
            counts[Counter::FtpPortOverflows] += 1;
        }
    }

    /// Whether a connection to this port was announced. It then no longer is.
    pub(super) fn claim(&self, hosts: Hosts, port: u16) -> bool {
        let count = &self.0.by_port[usize::from(port)];
        if count.load(Relaxed) == 0 {
            return false;
        }
        let mut list = self.0.list.lock().unwrap_or_else(PoisonError::into_inner);
        let found = list.iter().position(|&entry| entry == (hosts, port));
        count.fetch_sub(found.is_some().into(), Relaxed);
        found.and_then(|at| list.remove(at)).is_some()
    }
}

/// The port in `PORT a,b,c,d,high,low`, `EPRT |1|address|port|` or the passive replies like them.
fn announced_port(line: &[u8]) -> Option<u16> {
    let starts = |words: [&[u8]; 2]| words.iter().any(|word| starts_caseless(line, word));
    let runs = line.rsplit(|byte| !byte.is_ascii_digit());
    let mut numbers = runs.filter_map(|digits| leading_number(digits, 10));
    if starts([b"PORT ", b"227 "]) {
        let [low, high] = [numbers.next()?, numbers.next()?].map(|number| number as u8);
        Some(u16::from_be_bytes([high, low]))
    } else if starts([b"EPRT ", b"229 "]) {
        numbers.next()?.try_into().ok()
    } else {
        None
    }
}

#[derive(Default)]
pub struct Control {
    lines: [Lines; 2],
    has_asked_for_tls: bool,
}

impl Parser for Control {
    fn feed(
        &mut self,
        direction: Direction,
        mut data: &[u8],
        cx: &mut Context,
    ) -> Option<Handover> {
        loop {
            let line = self.lines[direction as usize].next(&mut data, cx)?;
            if let Some(port) = announced_port(line) {
                let Parsers {
                    announcements,
                    limits,
                    counts,
                    ..
                } = cx.parsers;
                announcements.add(cx.hosts, port, limits.ftp_ports, counts);
            }
            if direction == Direction::ToServer {
                self.has_asked_for_tls = starts_caseless(line, b"AUTH ");
            } else if self.has_asked_for_tls && line.starts_with(b"234 ") {
                return Some(Handover::with(direction, data));
            }
        }
    }

    fn skip(&mut self, direction: Direction, _: u64, _: &mut Context) {
        self.lines[direction as usize] = Lines::default();
    }

    fn finish(&mut self, _: Direction, _: &mut Context) {}

    fn is_within_message(&self, direction: Direction) -> bool {
        !self.lines[direction as usize].partial().is_empty()
    }

    fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.lines.iter().map(Lines::heap_bytes).sum::<usize>()
    }
}

/// Each direction is one file.
#[derive(Default)]
pub struct Transfer([Window; 2]);

impl Transfer {
    fn report(&mut self, direction: Direction, is_complete: bool, cx: &mut Context) {
        if self.0[direction as usize].show() {
            cx.report(
                self,
                Progress {
                    is_complete,
                    ..Progress::whole(0, direction, FILE)
                },
            );
        }
    }
}

impl Parser for Transfer {
    fn feed(
        &mut self,
        direction: Direction,
        mut data: &[u8],
        cx: &mut Context,
    ) -> Option<Handover> {
        if cx.wants(FILE) {
            while self.0[direction as usize].fill(&mut data, &cx.limits().attachment) {
                self.report(direction, false, cx);
            }
            cx.skip(Skip::BodyLimit, data.len());
        }
        None
    }

    fn skip(&mut self, direction: Direction, length: u64, cx: &mut Context) {
        self.report(direction, false, cx);
        self.0[direction as usize].skip(length);
    }

    fn finish(&mut self, direction: Direction, cx: &mut Context) {
        self.report(direction, true, cx);
        self.0[direction as usize].shrink();
    }

    fn is_within_message(&self, _: Direction) -> bool {
        true
    }

    fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.0.iter().map(Window::heap_bytes).sum::<usize>()
    }
}

impl Transaction for Transfer {
    fn buffer<'a>(
        &'a self,
        buffer: Buffer,
        direction: Direction,
        arena: &'a Bump,
    ) -> Instances<'a> {
        let file = self.0[direction as usize].bytes();
        instance(file.filter(|_| buffer == Buffer::FileData), arena)
    }

    /// The file's name is on the control connection.
    fn describe(&self, _: &mut Map<String, Value>) {}

    fn offset(&self, _: Buffer, direction: Direction) -> u64 {
        self.0[direction as usize].start()
    }
}
