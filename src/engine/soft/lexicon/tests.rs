//! A lexicon finds what a plain search for its image's strings does.

use fastrand::Rng;

use super::{Backend, Lexicon, Padding};
use crate::compile::{Options, compile};
use crate::engine::tests::seeds;
use crate::rules::from_pattern;

const PADDING: Padding = Padding {
    byte: 0x8e,
    length: 8,
};

struct Word {
    bytes: Vec<u8>,
    is_caseless: bool,
    starts: Option<[usize; 2]>,
}

impl Word {
    fn random(rng: &mut Rng, letters: &[u8], shortest: usize) -> Self {
        let length = [rng.usize(shortest..10), rng.usize(shortest..26)][rng.usize(..2)];
        let first = [0, rng.usize(..5), rng.usize(..40)][rng.usize(..3)];
        let mut bytes = text(rng, letters, length);
        if rng.u8(..10) == 0 {
            bytes.extend(std::iter::repeat_n(PADDING.byte, rng.usize(1..=9)));
        }
        Self {
            bytes,
            is_caseless: rng.bool(),
            starts: (rng.u8(..4) == 0).then(|| [first, first + rng.usize(..8) * rng.usize(..2)]),
        }
    }

    fn pattern(&self) -> String {
        let flags = if self.is_caseless { "(?si)" } else { "(?s)" };
        let start = |[first, last]: [usize; 2]| format!("^.{{{first},{last}}}");
        let bytes: String = self.bytes.iter().map(|it| format!("\\x{it:02x}")).collect();
        format!(
            "{flags}{}{bytes}",
            self.starts.map(start).unwrap_or_default()
        )
    }

    fn is_in(&self, data: &[u8]) -> bool {
        let [first, last] = self.starts.unwrap_or([0, usize::MAX]);
        data.windows(self.bytes.len()).zip(0..).any(|(here, at)| {
            (first..=last).contains(&at)
                && (here == self.bytes
                    || self.is_caseless && here.eq_ignore_ascii_case(&self.bytes))
        })
    }

    /// Writes it at or just beside a place where it may be, as far as it fits, and at times spoilt.
    fn plant(&self, rng: &mut Rng, data: &mut [u8]) {
        let start = match self.starts {
            Some([first, last]) => rng.usize(first.saturating_sub(1)..=last + 1),
            None if rng.bool() => data.len().saturating_sub(rng.usize(..=self.bytes.len())),
            None => rng.usize(..data.len()),
        };
        for (to, byte) in data.iter_mut().skip(start).zip(&self.bytes) {
            *to = byte ^ if rng.u8(..24) == 0 { 0x20 } else { 0 };
        }
    }
}

fn text(rng: &mut Rng, letters: &[u8], length: usize) -> Vec<u8> {
    let letter = |_| letters[rng.usize(..letters.len())];
    (0..length).map(letter).collect()
}

fn lexicon_of(patterns: &[String]) -> Option<Lexicon> {
    let rule = |pattern: &String| from_pattern(pattern.as_bytes(), "").unwrap();
    let rules = Vec::from_iter(patterns.iter().map(rule));
    let image = compile(&rules, &Options::default()).unwrap().image;
    Lexicon::of(&image, Backend::Auto)
}

fn has_kernel() -> bool {
    lexicon_of(&["needle".into()]).is_some()
}

#[test]
fn finds_what_a_plain_search_does() {
    if !has_kernel() {
        return;
    }
    let (all, mut found) = (Vec::from_iter(0..=255), Vec::new());
    let (mut read, mut matches) = (0, 0);
    for seed in seeds(60) {
        let rng = &mut Rng::with_seed(seed);
        let letters = [&b"abAB@`\0 \x8e"[..], b"etaoinETA/.=\r\n", &all][seed as usize % 3];
        // The largest sets fill several banks of the Bloom filter.
        let (count, shortest) = match seed % 30 {
            29 => (2000, 4),
            _ => (rng.usize(1..60), 1),
        };
        let words: Vec<_> = (0..count)
            .map(|_| Word::random(rng, letters, shortest))
            .collect();
        let Some(lexicon) = lexicon_of(&Vec::from_iter(words.iter().map(Word::pattern))) else {
            continue;
        };
        read += 1;
        for round in 0..40 {
            // Around the ends of vectors and of bursts.
            let length = [1..16, 48..140, 2030..2060, 1..5000][round % 4].clone();
            let length = rng.usize(length);
            let mut data = text(rng, letters, length);
            for _ in 0..rng.usize(..8) {
                words[rng.usize(..count)].plant(rng, &mut data);
            }
            lexicon.find(&data, PADDING, &mut found);
            data.extend([PADDING.byte; PADDING.length]);
            let wanted = (0..count as u32).filter(|&rule| words[rule as usize].is_in(&data));
            assert_eq!(found, Vec::from_iter(wanted), "seed {seed}, round {round}");
            matches += found.len();
        }
    }
    assert!(
        2 * read > seeds(60).count() && matches > 20 * read,
        "{read}, {matches}"
    );
}

#[test]
fn a_flood_of_matches_takes_little_memory() {
    let Some(lexicon) = lexicon_of(&["abab".into(), "baba".into()]) else {
        return;
    };
    let mut found = Vec::new();
    lexicon.find(&b"ab".repeat(50_000), PADDING, &mut found);
    assert!(found == [0, 1] && found.capacity() < 1000);
}

#[test]
fn an_image_with_keys_or_tails_has_none() {
    for pattern in ["needle.*haystack", "needle.{500}x", "needle$"] {
        assert!(lexicon_of(&[pattern.into()]).is_none(), "{pattern}");
    }
}
