//! Each operation against the same on a list of booleans, at every width.

use fastrand::Rng;

use super::*;

struct Trial<'a>(&'a mut Rng);

/// Words that are empty, full, sparse or dense, so that carries cross lanes.
fn random(rng: &mut Rng) -> [u64; WIDEST / 64] {
    std::array::from_fn(|_| match rng.u8(..6) {
        0 => 0,
        1 | 2 => u64::MAX,
        3 => 1 << rng.u8(..64),
        4 => !(1 << rng.u8(..64)),
        _ => rng.u64(..),
    })
}

fn listed(words: &[u64], count: usize) -> Vec<bool> {
    (0..count)
        .map(|at| words[at / 64] >> (at % 64) & 1 == 1)
        .collect()
}

impl Job for Trial<'_> {
    #[inline(always)]
    fn run<W: Words, const N: usize>(self, cpu: W) {
        let (rng, count) = (self.0, Bitstream::<W, N>::BITS);
        let bits = |stream: Bitstream<W, N>| {
            let mut streams = Streams::new(2);
            streams.all::<W, N>(cpu)[1] = stream.vectors;
            listed(streams.words(count, 1), count)
        };
        let load = |words: &[u64]| {
            Bitstream::new(
                cpu,
                std::array::from_fn(|at| cpu.read(&words[at * W::WORDS..])),
            )
        };
        let each = |bit: &dyn Fn(usize) -> bool| (0..count).map(bit).collect::<Vec<_>>();
        let stored = [random(rng), random(rng), random(rng)];
        let [one, other, third] = stored.each_ref().map(|it| load(it));
        let [a, b, c] = stored.each_ref().map(|it| listed(it, count));
        assert_eq!(bits((one & other) | third), each(&|i| a[i] & b[i] | c[i]));
        assert_eq!(bits(one ^ other), each(&|i| a[i] != b[i]));
        assert_eq!(one.top(), stored[0][count / 64 - 1]);

        let by = rng.usize(1..64);
        let moved = each(&|i| i >= by && a[i - by]);
        assert_eq!(bits(one.advanced(by as u32)), moved);

        let place = rng.usize(..count - 1);
        assert_eq!(bits(Bitstream::below(cpu, place)), each(&|i| i < place));
        assert_eq!(
            bits(Bitstream::word(cpu, place / 64)),
            each(&|i| i / 64 == place / 64)
        );
        let lone = Bitstream::below(cpu, place) ^ Bitstream::below(cpu, place + 1);
        assert!(!lone.is_empty() && Bitstream::<W, N>::splat(cpu, 0).is_empty());
        for starts in [lone, one & third] {
            let mut reached = bits(starts);
            (1..count).for_each(|i| reached[i] |= reached[i - 1] && b[i - 1]);
            assert_eq!(bits(starts.through(other)), reached);
        }

        let bytes = Bytes(std::array::from_fn(|_| rng.u8(..)));
        for bit in 0..8 {
            let places = std::array::from_fn(|at| transposed(cpu, &bytes, at)[bit]);
            let found = bits(Bitstream::new(cpu, places));
            assert_eq!(found, each(&|i| bytes.0[i] >> bit & 1 == 1));
        }
        let (mask, value) = (rng.u8(..), rng.u8(..));
        let ternary: ByteSet = (0..=255).filter(|it| (it ^ value) & mask == 0).collect();
        for class in [
            ternary,
            !ternary,
            (0..=255).filter(|_| rng.bool()).collect(),
        ] {
            let found = Bitstream::passing(cpu, &Test::new(class), &bytes, &mut { one.vectors });
            assert_eq!(bits(found), each(&|i| class.contains(bytes.0[i])));
        }
    }
}

#[test]
fn operations_agree_with_lists_of_bits() {
    let rng = &mut Rng::with_seed(11);
    for kernel in [Kernel::avx512(), Kernel::avx2(), Kernel::neon()] {
        for round in 0..150 {
            let bits = NARROWEST * (1 + round % 3);
            kernel.inspect(|kernel| kernel.on_bitstreams(bits, Trial(rng)));
        }
    }
}
