//! Merges a head's look-ahead entries into the 8 that a vector evaluates at once, so that as little
//! traffic as possible passes them.

use crate::byteset::ByteSet;
use crate::engine::kernels::{BUCKETS, Kernel, Sieve};
use crate::image::{Beginning, MAX_STRIDE};
use crate::likelihood;

const PASSES: usize = 3;
/// Random data counts for more: where it passes, a large share of all traffic has to be walked.
const NOISE_WEIGHT: f32 = 4.0;

/// The chance of each place's class, in text and in random data.
type Chances = [[f32; 2]; MAX_STRIDE];

#[derive(Clone)]
struct Bucket {
    classes: Beginning,
    /// How many members have each byte in each place.
    members: [[u32; 256]; MAX_STRIDE],
    chances: Chances,
}

fn chance(class: &ByteSet) -> [f32; 2] {
    [likelihood::in_text(class), likelihood::in_noise(class)]
}

fn cost(chances: &Chances) -> f32 {
    let [text, noise] = chances.iter().fold([1.0; 2], |all, place| {
        [all[0] * place[0], all[1] * place[1]]
    });
    // Text that passes this often is walked in lock-step, and more passing costs no more.
    text / (1.0 + 20.0 * text) + NOISE_WEIGHT * noise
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

/// The cheapest way to cut `entries`, in their order, into one stretch for each bucket.
fn stretches(entries: &[&Beginning]) -> Vec<usize> {
    // Cuts are tried closely among the first entries, which are short and do the most harm.
    let next_cut = |&at: &usize| (at < entries.len()).then(|| entries.len().min(at + 1 + at / 12));
    let cuts: Vec<usize> = std::iter::successors(Some(0), next_cut).collect();
    // For each cut and number of buckets: the least cost of all before it, and the cut before that.
    let mut best = vec![[(f32::INFINITY, 0); BUCKETS + 1]; cuts.len()];
    best[0] = [(0.0, 0); BUCKETS + 1];
    for start in 0..cuts.len() {
        let mut classes = Beginning::default();
        for end in start + 1..cuts.len() {
            for entry in &entries[cuts[end - 1]..cuts[end]] {
                classes = std::array::from_fn(|place| classes[place] | entry[place]);
            }
            let own = cost(&classes.each_ref().map(chance));
            for buckets in 1..=BUCKETS {
                let total = best[start][buckets - 1].0 + own;
                if total < best[end][buckets].0 {
                    best[end][buckets] = (total, start);
                }
            }
        }
    }
    let (mut homes, mut end) = (vec![0; entries.len()], cuts.len() - 1);
    for bucket in (0..BUCKETS).rev() {
        let start = best[end][bucket + 1].1;
        homes[cuts[start]..cuts[end]].fill(bucket);
        end = start;
    }
    homes
}

/// Entries of like length go together, since a bucket is only as long as its shortest. Then each
/// may move to where it costs least, a few times over.
pub fn merge(entries: &[Beginning], kernel: Kernel) -> Sieve {
    let mut order: Vec<&Beginning> = entries.iter().collect();
    order.sort_by_cached_key(|entry| {
        entry
            .map(|class| class.len() <= 16)
            .into_iter()
            .fold((0, 0), |(count, places), narrow| {
                (count + u8::from(narrow), places << 1 | u8::from(narrow))
            })
    });
    let empty = Bucket {
        classes: Default::default(),
        members: [[0; 256]; MAX_STRIDE],
        chances: Default::default(),
    };
    let (mut buckets, mut homes) = (vec![empty; BUCKETS], stretches(&order));
    order
        .iter()
        .zip(&homes)
        .for_each(|(entry, &home)| buckets[home].add(entry));
    for _ in 0..PASSES {
        for (entry, home) in order.iter().zip(&mut homes) {
            buckets[*home].remove(entry);
            let rises = buckets
                .iter()
                .map(|bucket| cost(&bucket.chances_with(entry)) - cost(&bucket.chances));
            let best = rises
                .enumerate()
                .min_by(|a, b| a.1.total_cmp(&b.1))
                .map_or(0, |(bucket, _)| bucket);
            buckets[best].add(entry);
            *home = best;
        }
    }
    let homed: Vec<_> = order.into_iter().zip(homes).collect();
    Sieve::new(&std::array::from_fn(|bucket| buckets[bucket].classes)).refined(kernel, &homed)
}
