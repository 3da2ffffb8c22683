//! Weeds the places that `Trigrams` lets through, most of which have no gram.
//!
//! A product's low bits depend on its factors' low bits alone, so one multiplication hashes a place's
//! first 2, 4 and 8 bytes.

const FOLD: u64 = u64::from_ne_bytes([0x20; 8]);
const WORD_BITS: u32 = 10;

type Words = [u32; 1 << WORD_BITS];

pub struct Prefixes {
    /// The first 2 bytes choose a word, and the first 4 a bit. A gram of 2 fills its word.
    short: Words,
    /// Two bits for each gram of 8.
    long: Words,
}

/// Of 8 bytes, the first lowest, case folded.
struct Product(u64);

impl Product {
    #[inline(always)]
    fn of(bytes: u64) -> Self {
        Self((bytes | FOLD).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    /// The word, and a bit modulo 32.
    #[inline(always)]
    fn short(&self) -> (usize, u32) {
        let word = self.0 as u16 >> (16 - WORD_BITS);
        (word.into(), (self.0 >> 27) as u32)
    }

    #[inline(always)]
    fn long(&self) -> (usize, [u32; 2]) {
        let top = |bits: u32| (self.0 >> (64 - WORD_BITS - bits)) as u32;
        (top(0) as usize, [top(5), top(10)])
    }
}

impl Prefixes {
    /// The grams are as for `Trigrams::new`.
    pub fn new(grams: &[(usize, u64)]) -> Self {
        let [mut short, mut long] = [[0; _]; 2];
        let bit = |at: u32| 1u32.wrapping_shl(at);
        for &(length, gram) in grams {
            let product = Product::of(gram);
            let ((word, at), (long_word, [one, other])) = (product.short(), product.long());
            match length {
                2 => short[word] = u32::MAX,
                4 => short[word] |= bit(at),
                _ => long[long_word] |= bit(one) | bit(other),
            }
        }
        Self { short, long }
    }

    /// Moves the places at which a gram may start to the front, and returns their number. Those with
    /// fewer than 8 bytes are among them.
    #[inline(always)]
    pub fn weed(&self, data: &[u8], places: &mut [u16]) -> usize {
        let mut kept = 0;
        for index in 0..places.len() {
            places[kept] = places[index];
            let bytes = data
                .get(places[index].into()..)
                .and_then(<[u8]>::first_chunk);
            kept += usize::from(bytes.is_none_or(|&bytes| self.holds(u64::from_le_bytes(bytes))));
        }
        kept
    }

    #[inline(always)]
    fn holds(&self, bytes: u64) -> bool {
        let product = Product::of(bytes);
        let ((word, at), (long_word, [one, other])) = (product.short(), product.long());
        let (short, long) = (self.short[word], self.long[long_word]);
        (short.wrapping_shr(at) | long.wrapping_shr(one) & long.wrapping_shr(other)) & 1 == 1
    }
}
