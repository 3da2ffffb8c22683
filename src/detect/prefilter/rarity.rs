//! How surprising bytes would be in traffic. It steers what is fast, never what matches.
//!
//! Each byte is predicted from the three before it. The model learns from the rules themselves,
//! since what many rules mention is either common in traffic or would flag them all at once.
//! Stretches of everyday text are no surprise, whatever it has learnt.

use crate::byteset::ByteSet;
use crate::everyday::EVERYDAY;
use crate::likelihood;

const TABLE_BITS: u32 = 21;
const CONTEXT: usize = 3;
/// How many sightings of a context it takes to outweigh the bytes' plain frequencies.
const PRIOR_WEIGHT: f32 = 4.0;
/// Lengths of everyday text, and the most bits that the last byte of such a stretch is worth.
const STRETCHES: [(usize, f32); 2] = [(4, 1.5), (6, 0.2)];
/// The same for its other bytes.
const WITHIN_STRETCH: f32 = 3.0;
/// Everyday text is known by its pieces of up to this length.
const LONGEST_PIECE: usize = 14;

pub struct Rarity {
    /// By hash: sightings of each context, and of each context with its next byte.
    counts: Vec<u16>,
    /// A bit for the hash of each short piece of everyday text: as it is, and in lower case.
    everyday: [Vec<u64>; 2],
    chances: [f32; 256],
}

/// The byte and, if it is a letter, its other case.
pub fn either_case(byte: u8) -> ByteSet {
    ByteSet::of(&[byte.to_ascii_lowercase(), byte.to_ascii_uppercase()])
}

fn slot(word: u64) -> usize {
    (word.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - TABLE_BITS)) as usize
}

/// For each byte, the slots of its context without it and with it. Near the start, contexts are short.
fn slots(bytes: &[u8]) -> impl Iterator<Item = [usize; 2]> {
    let mut context = 0;
    bytes.iter().enumerate().map(move |(at, byte)| {
        let before = context | (at.min(CONTEXT) as u64) << 32;
        let byte = u64::from(byte.to_ascii_lowercase());
        context = (context << 8 | byte) & 0xff_ffff;
        [slot(before), slot(before | (byte + 1) << 40)]
    })
}

/// The word and the bit for a piece of text.
fn mark(piece: &[u8], nocase: bool) -> (usize, u64) {
    let spell = |byte: &u8| {
        if nocase {
            byte.to_ascii_lowercase()
        } else {
            *byte
        }
    };
    let mix = |hash: u64, byte| hash.wrapping_mul(0x0100_0000_01b3) ^ u64::from(byte);
    let slot = slot(piece.iter().map(spell).fold(1, mix));
    (slot / 64, 1 << (slot % 64))
}

impl Rarity {
    pub fn learn<'a>(contents: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut counts = vec![0u16; 1 << TABLE_BITS];
        for slot in contents.flat_map(slots).flatten() {
            counts[slot] = counts[slot].saturating_add(1);
        }
        let everyday = [false, true].map(|nocase| {
            let mut marks = vec![0; (1 << TABLE_BITS) / 64];
            for length in 1..=LONGEST_PIECE {
                for piece in EVERYDAY.iter().flat_map(|text| text.windows(length)) {
                    let (word, bit) = mark(piece, nocase);
                    marks[word] |= bit;
                }
            }
            marks
        });
        Self {
            counts,
            everyday,
            chances: std::array::from_fn(|byte| likelihood::at_worst(&either_case(byte as u8))),
        }
    }

    /// Whether the bytes, of which there are some, read like a piece of everyday text.
    pub fn is_everyday(&self, bytes: &[u8], nocase: bool) -> bool {
        bytes.windows(bytes.len().min(LONGEST_PIECE)).all(|piece| {
            let (word, bit) = mark(piece, nocase);
            self.everyday[usize::from(nocase)][word] & bit != 0
        })
    }

    /// The surprise of each byte, in bits. `bytes` is one of the contents that were learnt.
    pub fn bits(&self, bytes: &[u8]) -> Vec<f32> {
        let surprise = |(at, slots): (usize, [usize; 2])| {
            let plain = self.chances[usize::from(bytes[at])];
            // Padding and UTF-16 make runs of zeros far commoner than their bytes suggest.
            let repeats = bytes[at] == 0 && bytes[at.saturating_sub(2)..at].contains(&0);
            let [context, both] = slots.map(|slot| f32::from(self.counts[slot].saturating_sub(1)));
            let learnt = (both + PRIOR_WEIGHT * plain) / (context.max(both) + PRIOR_WEIGHT);
            let floor = if repeats { 0.85 } else { plain };
            -learnt.max(floor).log2()
        };
        let mut bits: Vec<f32> = slots(bytes).enumerate().map(surprise).collect();
        for start in 0..bytes.len() {
            for (length, last) in STRETCHES {
                let piece = bytes.get(start..start + length);
                if !piece.is_some_and(|piece| self.is_everyday(piece, true)) {
                    break;
                }
                let stretch = &mut bits[start..start + length];
                stretch
                    .iter_mut()
                    .for_each(|it| *it = it.min(WITHIN_STRETCH));
                stretch[length - 1] = stretch[length - 1].min(last);
            }
        }
        bits
    }
}
