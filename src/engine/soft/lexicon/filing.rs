//! Chooses the gram that each string is filed under: one that traffic seldom has, and few others share.

use std::sync::LazyLock;

use rustc_hash::FxHashMap;

use super::probe::{Probe, packed};
use crate::everyday::EVERYDAY;
use crate::likelihood;

/// Lengths of everyday text, and the bits that the last byte of such a piece is worth.
const FAMILIAR: [(usize, f32); 3] = [(7, 0.5), (4, 1.5), (3, 3.0)];

/// Whether common traffic has these few bytes in a row, in either case. Errs towards yes.
fn is_everyday(bytes: &[u8]) -> bool {
    fn bit(bytes: &[u8]) -> (usize, u64) {
        let hash = Probe::anywhere(bytes.len()).hash(packed(bytes.iter().copied()));
        ((hash >> 20) as usize, 1 << (hash >> 14 & 63))
    }
    static BITS: LazyLock<Vec<u64>> = LazyLock::new(|| {
        let mut bits = vec![0; 1 << 12];
        for (length, _) in FAMILIAR {
            let pieces = EVERYDAY.iter().flat_map(|phrase| phrase.windows(length));
            pieces.map(bit).for_each(|(word, bit)| bits[word] |= bit);
        }
        bits
    });
    let (word, bit) = bit(bytes);
    BITS[word] & bit != 0
}

pub struct Filing {
    /// How unlikely each byte is in either case, in bits.
    surprise: [f32; 256],
    /// How many strings are under each hash.
    crowds: FxHashMap<u32, u32>,
    /// The kinds of gram chosen for tied strings.
    pub probes: Vec<Probe>,
}

impl Filing {
    /// What it is worth, in bits of rarity, to share a gram with one string less,
    const CROWDING: f32 = 3.0;
    /// and to spare every buffer a probe.
    const PROBING: f32 = 16.0;

    pub fn new() -> Self {
        let share = |byte: u8| likelihood::of_byte(byte | 0x20) + likelihood::of_byte(byte & !0x20);
        Self {
            surprise: std::array::from_fn(|byte| -share(byte as u8).log2().max(-10.0)),
            crowds: FxHashMap::default(),
            probes: Vec::new(),
        }
    }

    /// How unlikely the gram is, in bits.
    fn rarity(&self, gram: &[u8]) -> f32 {
        let bits = |(at, &byte): (usize, &u8)| {
            // Padding goes on and on.
            if at > 0 && gram[at - 1] | 0x20 == byte | 0x20 {
                return 0.0;
            }
            let ends = |&(length, _): &(usize, f32)| {
                length <= at + 1 && is_everyday(&gram[at + 1 - length..=at])
            };
            let alone = self.surprise[usize::from(byte)];
            match FAMILIAR.into_iter().find(ends) {
                Some((_, bits)) => bits,
                None if at < 2 => alone / 2.0,
                None => alone,
            }
        };
        gram.iter().enumerate().map(bits).sum()
    }

    /// For a string that is tied to `start`, or floats: the kind of its gram, and the bytes before it.
    pub fn choose(&mut self, bytes: &[u8], start: Option<usize>) -> (Probe, usize) {
        let length = 1 << bytes.len().min(8).ilog2();
        let option = |(lead, gram): (usize, &[u8])| {
            let probe = Probe {
                length: length as u8,
                place: start.map(|start| (start + lead) as u8),
            };
            let hash = probe.hash(packed(gram.iter().copied()));
            let crowd = self.crowds.get(&hash).map_or(0.0, |&crowd| crowd as f32);
            let is_new = start.is_some() && !self.probes.contains(&probe);
            let cost = Self::CROWDING * crowd + Self::PROBING * f32::from(is_new);
            (cost - self.rarity(gram), probe, lead, hash)
        };
        let options = bytes.windows(length).enumerate().map(option);
        let best = options.min_by(|a, b| a.0.total_cmp(&b.0));
        let (_, probe, lead, hash) = best.expect("a gram is no longer than its string");
        *self.crowds.entry(hash).or_default() += 1;
        if start.is_some() && !self.probes.contains(&probe) {
            self.probes.push(probe);
        }
        (probe, lead)
    }
}
