//! A block's bytes as a stream for each class.
//!
//! A class is the bytes that are in two *planes*, each of which takes a pass over the block when it
//! is first needed. Many letters are quicker to find by their nibbles, whose planes are made at once.

use indexmap::IndexSet;

use crate::byteset::ByteSet;
use crate::engine::kernels::bitstream::{Bitstream, Bytes, Streams, Test, Words};

/// With no more letters than this, each gets a plane of its own.
const FEW_LETTERS: usize = 24;

/// Two planes.
pub type Class = [u32; 2];

/// The masks of the planes that are made at once: low nibbles, high ones, and high ones in either case.
const NIBBLES: [u8; 3] = [0x0f, 0xf0, 0xd0];
const NIBBLE_PLANES: usize = 16 + 16 + 8;

/// Gives classes their planes.
pub struct Register {
    planes: IndexSet<ByteSet>,
    splits: bool,
}

/// How to make each plane.
pub struct Recipe {
    tests: Vec<Test>,
    /// The first planes are the nibbles', and their tests go unused.
    has_nibbles: bool,
}

fn under_mask(mask: u8, value: u8) -> ByteSet {
    (0..=255).filter(|it| (it ^ value) & mask == 0).collect()
}

/// The bytes with a letter's high nibbles, and those with its low one.
fn nibbles(class: &ByteSet) -> Option<[ByteSet; 2]> {
    let (mask, value) = class.as_ternary().filter(|it| it.0 | 0x20 == 0xff)?;
    Some([0xf0, 0x0f].map(|half| under_mask(mask & half, value)))
}

impl Register {
    pub fn new<'a>(classes: impl Iterator<Item = &'a ByteSet>) -> Self {
        let different: IndexSet<_> = classes.collect();
        let splits = different.into_iter().filter_map(nibbles).count() > FEW_LETTERS;
        let of_nibble = |mask: u8| {
            let values = (0..=255).filter(move |value| value & !mask == 0);
            values.map(move |value| under_mask(mask, value))
        };
        let masks = NIBBLES.into_iter().filter(|_| splits);
        Self {
            planes: masks.flat_map(of_nibble).collect(),
            splits,
        }
    }

    pub fn class(&mut self, class: &ByteSet) -> Class {
        let halves = nibbles(class)
            .filter(|_| self.splits)
            .unwrap_or([*class; 2]);
        halves.map(|half| self.planes.insert_full(half).0 as u32)
    }

    pub fn recipe(self) -> Recipe {
        Recipe {
            tests: self.planes.into_iter().map(Test::new).collect(),
            has_nibbles: self.splits,
        }
    }
}

pub struct Room {
    bytes: Bytes,
    streams: Streams,
    is_made: Vec<bool>,
}

impl Room {
    pub fn new(recipe: &Recipe) -> Self {
        let planes = recipe.tests.len();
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
    pub fn new(cpu: W, recipe: &'a Recipe, room: &'a mut Room, data: &[u8]) -> Self {
        let (tests, end) = (&recipe.tests[..], Bitstream::<W, N>::BITS - 1);
        room.bytes.0[end - data.len()..end].copy_from_slice(data);
        room.is_made.fill(false);
        let mut planes = Self {
            cpu,
            tests,
            bytes: &room.bytes,
            streams: &mut room.streams.all::<W, N>(cpu)[..tests.len()],
            is_made: &mut room.is_made[..tests.len()],
            earlier: Bitstream::below(cpu, end - data.len()),
        };
        if recipe.has_nibbles {
            planes.make_nibbles();
        }
        planes
    }

    /// Eight passes find each bit of the bytes, and every nibble is an `and` of those.
    #[inline(always)]
    fn make_nibbles(&mut self) {
        let cpu = self.cpu;
        let mut clear = [Bitstream::<W, N>::splat(cpu, 0).vectors; 8];
        for (bit, places) in clear.iter_mut().enumerate() {
            let test = Test::Ternary {
                mask: 1 << bit,
                value: 0,
                is_negated: false,
            };
            Bitstream::classify(cpu, &test, self.bytes, places);
        }
        // Or else the compiler builds the vectors from single words, with a stall for each.
        let clear = std::hint::black_box(&clear);
        let all = Bitstream::<W, N>::below(cpu, Bitstream::<W, N>::BITS - 1);
        let (streams, ones) = (&mut self.streams[..NIBBLE_PLANES], cpu.splat(u64::MAX));
        for at in 0..N {
            // For each two bits, where they have each of their values.
            let mut pairs = [[ones; 4]; 4];
            for (pair, values) in pairs.iter_mut().enumerate() {
                for (value, places) in values.iter_mut().enumerate() {
                    for bit in 0..2 {
                        let flip = cpu.splat((value as u64 >> bit & 1).wrapping_neg());
                        let own = cpu.differing(clear[2 * pair + bit][at], flip);
                        *places = cpu.both(*places, own);
                    }
                    *places = cpu.either(*places, self.earlier.vectors[at]);
                    *places = cpu.both(*places, all.vectors[at]);
                }
            }
            for nibble in 0..16 {
                streams[nibble][at] = cpu.both(pairs[0][nibble % 4], pairs[1][nibble / 4]);
                streams[16 + nibble][at] = cpu.both(pairs[2][nibble % 4], pairs[3][nibble / 4]);
            }
            for nibble in 0..8 {
                let caseless = cpu.either(pairs[2][nibble % 2], pairs[2][2 + nibble % 2]);
                streams[32 + nibble][at] = cpu.both(caseless, pairs[3][nibble / 2]);
            }
        }
        self.is_made[..NIBBLE_PLANES].fill(true);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::kernels::Kernel;
    use crate::engine::kernels::bitstream::Job;

    struct Check<'a>(&'a [ByteSet], &'a [u8]);

    impl Job for Check<'_> {
        #[inline(always)]
        fn run<W: Words, const N: usize>(self, cpu: W) {
            let (Self(classes, data), bits) = (self, Bitstream::<W, N>::BITS);
            let mut register = Register::new(classes.iter());
            let named: Vec<_> = classes.iter().map(|class| register.class(class)).collect();
            let (recipe, mut result) = (register.recipe(), Streams::new(1));
            assert_eq!(recipe.has_nibbles, classes.len() > FEW_LETTERS);
            let mut room = Room::new(&recipe);
            let mut planes = Planes::<W, N>::new(cpu, &recipe, &mut room, data);
            for (class, name) in classes.iter().zip(named) {
                result.all::<W, N>(cpu)[0] = planes.class(name).vectors;
                let found =
                    (0..bits).map(|at| result.words(bits, 0)[at / 64] >> (at % 64) & 1 == 1);
                let earlier = std::iter::repeat_n(true, bits - 1 - data.len());
                let wanted = earlier.chain(data.iter().map(|&byte| class.contains(byte)));
                assert!(
                    found.eq(wanted.chain([false])),
                    "{class:?} in {}",
                    data.len()
                );
            }
        }
    }

    #[test]
    fn a_class_has_the_bits_of_its_bytes_with_nibbles_and_without() {
        let mut rng = fastrand::Rng::with_seed(11);
        let of_byte = |byte: u8| {
            let [alone, caseless, pair] = [0, 0x20, 1].map(|bit| ByteSet::of(&[byte, byte ^ bit]));
            [alone, caseless, pair, !alone, (0..=byte).collect()]
        };
        let classes: Vec<_> = (0..=255).flat_map(of_byte).collect();
        let kernels = [Kernel::avx2(), Kernel::avx512(), Kernel::neon()];
        for kernel in kernels.into_iter().flatten() {
            for length in [1, 300, 511, 512, 1023, 1472] {
                let mut data: Vec<u8> = (0..=255).cycle().take(length).collect();
                rng.shuffle(&mut data);
                for classes in [&classes[..], &classes[500..510]] {
                    kernel.on_bitstreams(length + 1, Check(classes, &data));
                }
            }
        }
    }
}
