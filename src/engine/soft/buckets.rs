//! Merges a head's look-ahead entries into the 8 that a vector evaluates at once, so that as little
//! traffic as possible passes them.

use crate::byteset::ByteSet;
use crate::engine::kernels::{BUCKETS, Buckets};
use crate::image::{Beginning, MAX_STRIDE};
use crate::likelihood;

const PASSES: usize = 4;
/// Random data counts for more: where it passes, a large share of all traffic has to be walked.
const NOISE_WEIGHT: f32 = 8.0;

/// The chance of each place's class, in text and in random data.
type Chances = [[f32; 2]; MAX_STRIDE];

#[derive(Clone)]
struct Bucket {
    classes: Beginning,
    /// How many members have each byte in each place.
    members: [[u16; 256]; MAX_STRIDE],
    chances: Chances,
}

fn chance(class: &ByteSet) -> [f32; 2] {
    [likelihood::in_text(class), likelihood::in_noise(class)]
}

fn cost(chances: &Chances) -> f32 {
    let [text, noise] = chances.iter().fold([1.0; 2], |all, place| {
        [all[0] * place[0], all[1] * place[1]]
    });
    text + NOISE_WEIGHT * noise
}

impl Bucket {
    fn chances_with(&self, entry: &Beginning) -> Chances {
        std::array::from_fn(|place| {
            let added = chance(&(entry[place] - self.classes[place]));
            [
                self.chances[place][0] + added[0],
                self.chances[place][1] + added[1],
            ]
        })
    }

    fn add(&mut self, entry: &Beginning) {
        self.chances = self.chances_with(entry);
        for (place, class) in entry.iter().enumerate() {
            self.classes[place] |= *class;
            class
                .iter()
                .for_each(|byte| self.members[place][usize::from(byte)] += 1);
        }
    }

    fn remove(&mut self, entry: &Beginning) {
        for (place, class) in entry.iter().enumerate() {
            let members = &mut self.members[place];
            class
                .iter()
                .for_each(|byte| members[usize::from(byte)] -= 1);
            let gone: ByteSet = class
                .iter()
                .filter(|&byte| members[usize::from(byte)] == 0)
                .collect();
            if !gone.is_empty() {
                self.classes[place] = self.classes[place] - gone;
                self.chances[place] = chance(&self.classes[place]);
            }
        }
    }
}

/// Greedy, the likeliest entries first; then each entry may move, a few times over.
pub fn merge(entries: &[Beginning]) -> Buckets {
    let mut order: Vec<(f32, &Beginning)> = entries
        .iter()
        .map(|entry| (cost(&entry.each_ref().map(chance)), entry))
        .collect();
    order.sort_by(|a, b| b.0.total_cmp(&a.0));
    let empty = Bucket {
        classes: Default::default(),
        members: [[0; 256]; MAX_STRIDE],
        chances: Default::default(),
    };
    let mut buckets = vec![empty; BUCKETS];
    let mut homes: Vec<Option<usize>> = vec![None; order.len()];
    for _ in 0..PASSES {
        for ((_, entry), home) in order.iter().zip(&mut homes) {
            if let Some(home) = *home {
                buckets[home].remove(entry);
            }
            let rises = buckets
                .iter()
                .map(|bucket| cost(&bucket.chances_with(entry)) - cost(&bucket.chances));
            let best = rises
                .enumerate()
                .min_by(|a, b| a.1.total_cmp(&b.1))
                .map_or(0, |(bucket, _)| bucket);
            buckets[best].add(entry);
            *home = Some(best);
        }
    }
    std::array::from_fn(|bucket| buckets[bucket].classes)
}
