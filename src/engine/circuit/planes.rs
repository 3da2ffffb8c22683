//! A block's bytes as a stream for each class.
//!
//! A class is the bytes that are in two *planes*, each of which takes a pass over the block when it
//! is first needed. Many letters are quicker to find by their nibbles, which they share.

use indexmap::IndexSet;

use crate::byteset::ByteSet;
use crate::engine::kernels::bitstream::{Bitstream, Bytes, Streams, Test, Words};

/// With no more letters than this, each gets a plane of its own.
const FEW_LETTERS: usize = 24;

/// Two planes.
pub type Class = [u32; 2];

/// Gives classes their planes.
pub struct Register {
    planes: IndexSet<ByteSet>,
    splits: bool,
}

/// The bytes with a letter's high nibbles, and those with its low ones.
fn nibbles(class: &ByteSet) -> Option<[ByteSet; 2]> {
    let (mask, value) = class.as_ternary().filter(|_| class.len() <= 2)?;
    let half = |half: u8| {
        (0..=255)
            .filter(|it| (it ^ value) & mask & half == 0)
            .collect()
    };
    Some([0xf0, 0x0f].map(half))
}

impl Register {
    pub fn new<'a>(classes: impl Iterator<Item = &'a ByteSet>) -> Self {
        let different: IndexSet<_> = classes.collect();
        Self {
            planes: IndexSet::new(),
            splits: different.into_iter().filter_map(nibbles).count() > FEW_LETTERS,
        }
    }

    pub fn class(&mut self, class: &ByteSet) -> Class {
        let halves = nibbles(class)
            .filter(|_| self.splits)
            .unwrap_or([*class; 2]);
        halves.map(|half| self.planes.insert_full(half).0 as u32)
    }

    /// One for each plane.
    pub fn tests(self) -> Vec<Test> {
        self.planes.into_iter().map(Test::new).collect()
    }
}

pub struct Room {
    bytes: Bytes,
    streams: Streams,
    is_made: Vec<bool>,
}

impl Room {
    pub fn new(planes: usize) -> Self {
        Self {
            bytes: Bytes([0; _]),
            streams: Streams::new(planes),
            is_made: vec![false; planes],
        }
    }
}

pub struct Planes<'a, W: Words, const N: usize> {
    cpu: W,
    tests: &'a [Test],
    bytes: &'a Bytes,
    streams: &'a mut [[W::Vector; N]],
    is_made: &'a mut [bool],
    /// The offsets before the block, which every plane has.
    earlier: Bitstream<W, N>,
}

impl<'a, W: Words, const N: usize> Planes<'a, W, N> {
    /// `data` gets the bits just below the highest.
    #[inline(always)]
    pub fn new(cpu: W, tests: &'a [Test], room: &'a mut Room, data: &[u8]) -> Self {
        let end = Bitstream::<W, N>::BITS - 1;
        room.bytes.0[end - data.len()..end].copy_from_slice(data);
        room.is_made.fill(false);
        Self {
            cpu,
            tests,
            bytes: &room.bytes,
            streams: &mut room.streams.all::<W, N>(cpu)[..tests.len()],
            is_made: &mut room.is_made[..tests.len()],
            earlier: Bitstream::below(cpu, end - data.len()),
        }
    }

    #[inline(always)]
    pub fn class(&mut self, class: Class) -> Bitstream<W, N> {
        let (cpu, [one, other]) = (self.cpu, [class[0] as usize, class[1] as usize]);
        while !(self.is_made[one] & self.is_made[other]) {
            let plane = if self.is_made[one] { other } else { one };
            let stream = &mut self.streams[plane];
            Bitstream::classify(cpu, &self.tests[plane], self.bytes, stream);
            let all = Bitstream::below(cpu, Bitstream::<W, N>::BITS - 1);
            *stream = ((Bitstream::new(cpu, *stream) | self.earlier) & all).vectors;
            self.is_made[plane] = true;
        }
        Bitstream::new(cpu, self.streams[one]) & Bitstream::new(cpu, self.streams[other])
    }
}
