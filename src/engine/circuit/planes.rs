//! A block's bytes as a stream for each class.
//!
//! A class is the bytes that are in two *planes*. A plane takes a pass over the block when it is first
//! needed. Where there are many, the nibbles' planes are made at once, and most classes come from those.

use indexmap::IndexSet;
use rustc_hash::FxHashMap;

use super::nibbles::{self, Product};
use crate::byteset::ByteSet;
use crate::engine::kernels::bitstream::{Bitstream, Bytes, Streams, Test, Words};

/// With no more letters than this, each gets a plane of its own.
const FEW_LETTERS: usize = 24;
/// A class with more takes a pass, which costs the same whatever its members.
const MOST_TERMS: usize = 12;

enum Way {
    Pass(Test),
    Sum(Box<[Product]>),
}

/// How to make each plane.
pub struct Recipe {
    /// How many planes are the nibbles'. They come first.
    of_nibbles: usize,
    others: Vec<Way>,
}

impl Recipe {
    /// With each class's planes.
    pub fn new<'a>(
        classes: impl Iterator<Item = &'a ByteSet>,
    ) -> (Self, FxHashMap<ByteSet, Product>) {
        let different: IndexSet<_> = classes.collect();
        let sums = Vec::from_iter(different.iter().copied().map(nibbles::terms));
        let splits = sums.iter().filter(|terms| terms.len() == 1).count() > FEW_LETTERS;
        let (of_nibbles, mut others) = (if splits { nibbles::PLANES } else { 0 }, Vec::new());
        let place = |(&class, terms): (&ByteSet, Vec<Product>)| {
            others.push(match terms[..] {
                [only] if splits => return (class, only),
                _ if splits && terms.len() <= MOST_TERMS => Way::Sum(terms.into()),
                _ => Way::Pass(Test::new(class)),
            });
            (class, [(of_nibbles + others.len() - 1) as u32; 2])
        };
        let products = different.into_iter().zip(sums).map(place).collect();
        (Self { of_nibbles, others }, products)
    }
}

pub struct Room {
    bytes: Bytes,
    streams: Streams,
    is_made: Vec<bool>,
}

impl Room {
    pub fn new(recipe: &Recipe) -> Self {
        let planes = recipe.of_nibbles + recipe.others.len();
        Self {
            bytes: Bytes([0; _]),
            streams: Streams::new(planes),
            is_made: vec![true; planes],
        }
    }
}

pub struct Planes<'a, W: Words, const N: usize> {
    cpu: W,
    recipe: &'a Recipe,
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
        let end = Bitstream::<W, N>::BITS - 1;
        room.bytes.0[end - data.len()..end].copy_from_slice(data);
        room.is_made[recipe.of_nibbles..].fill(false);
        let streams = &mut room.streams.all::<W, N>(cpu)[..room.is_made.len()];
        let earlier = Bitstream::below(cpu, end - data.len());
        if recipe.of_nibbles > 0 {
            nibbles::make(cpu, &room.bytes, earlier, streams);
        }
        Self {
            cpu,
            recipe,
            bytes: &room.bytes,
            streams,
            is_made: &mut room.is_made,
            earlier,
        }
    }

    #[inline(always)]
    fn product(&self, [one, other]: Product) -> Bitstream<W, N> {
        Bitstream::new(self.cpu, self.streams[one as usize])
            & Bitstream::new(self.cpu, self.streams[other as usize])
    }

    /// Its planes are both the nibbles', or else the same.
    #[inline(always)]
    pub fn class(&mut self, class: Product) -> Bitstream<W, N> {
        let (cpu, plane) = (self.cpu, class[0] as usize);
        if !self.is_made[plane] {
            let mut members = Bitstream::splat(cpu, 0);
            match &self.recipe.others[plane - self.recipe.of_nibbles] {
                Way::Pass(test) => {
                    members = Bitstream::passing(cpu, test, self.bytes, &mut self.streams[plane])
                        & Bitstream::below(cpu, Bitstream::<W, N>::BITS - 1);
                }
                Way::Sum(terms) => {
                    for &term in terms {
                        members = members ^ self.product(term);
                    }
                }
            }
            (self.streams[plane], self.is_made[plane]) = ((members | self.earlier).vectors, true);
        }
        self.product(class)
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
            let ((recipe, products), mut result) = (Recipe::new(classes.iter()), Streams::new(1));
            assert_eq!(recipe.of_nibbles > 0, classes.len() > FEW_LETTERS);
            let sums = (recipe.others.iter())
                .filter(|it| matches!(it, Way::Sum(_)))
                .count();
            assert!(sums < recipe.others.len() && (sums > 0) == (recipe.of_nibbles > 0));
            let mut room = Room::new(&recipe);
            let mut planes = Planes::<W, N>::new(cpu, &recipe, &mut room, data);
            for class in classes {
                result.all::<W, N>(cpu)[0] = planes.class(products[class]).vectors;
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
            let scattered: ByteSet = (0..byte / 8).map(|_| rng.u8(..)).collect();
            let range = (byte..=rng.u8(byte..)).flat_map(|it| [it, it ^ 0x20]);
            let up_to = (0..=byte).collect();
            [
                alone,
                caseless,
                pair,
                !alone,
                up_to,
                scattered,
                !scattered,
                range.collect(),
            ]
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
