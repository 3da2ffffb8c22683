//! A lexicon finds what a plain search for its image's strings does.

use fastrand::Rng;

use super::{Backend, Lexicon, Padding, Search};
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

/// One for each sifter that the CPU has, or none.
fn lexicons_of(patterns: &[String]) -> Vec<Lexicon> {
    let rule = |pattern: &String| from_pattern(pattern.as_bytes(), "").unwrap();
    let rules = Vec::from_iter(patterns.iter().map(rule));
    let image = compile(&rules, &Options::default()).unwrap().image;
    let of = |backend| Lexicon::of(&image, backend);
    [Backend::Auto, Backend::Avx2]
        .into_iter()
        .filter_map(of)
        .collect()
}

#[test]
fn finds_what_a_plain_search_does() {
    let (all, mut search) = (Vec::from_iter(0..=255), Search::default());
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
        let lexicons = lexicons_of(&Vec::from_iter(words.iter().map(Word::pattern)));
        if lexicons.is_empty() {
            continue;
        }
        read += 1;
        for round in 0..50 {
            // Around the ends of vectors and of bursts.
            let length = [1..16, 48..140, 1000..1040, 2030..2060, 1..5000][round % 5].clone();
            let length = rng.usize(length);
            let mut data = text(rng, letters, length);
            for _ in 0..rng.usize(..8) {
                words[rng.usize(..count)].plant(rng, &mut data);
            }
            data.extend([PADDING.byte; PADDING.length]);
            let wanted = (0..count as u32).filter(|&rule| words[rule as usize].is_in(&data));
            let wanted = Vec::from_iter(wanted);
            for lexicon in &lexicons {
                let found = lexicon.find(&data[..length], PADDING, &mut search);
                assert_eq!(found, wanted, "seed {seed}, round {round}");
            }
            matches += wanted.len();
        }
    }
    assert!(
        2 * read > seeds(60).count() && matches > 20 * read,
        "{read}, {matches}"
    );
}

#[test]
fn a_flood_of_matches_takes_little_memory() {
    let lexicons = lexicons_of(&["abab".into(), "baba".into()]);
    assert_eq!(lexicons.len(), 2);
    for lexicon in lexicons {
        let (flood, mut search) = (b"ab".repeat(50_000), Search::default());
        assert_eq!(lexicon.find(&flood, PADDING, &mut search), [0, 1]);
        let haul = search.haul;
        assert!(haul.found.capacity() < 1000 && haul.leads.capacity() < 10_000);
    }
}

#[test]
fn an_image_with_keys_or_tails_has_none() {
    for pattern in ["needle.*haystack", "needle.{500}x", "needle$"] {
        assert!(lexicons_of(&[pattern.into()]).is_empty(), "{pattern}");
    }
}
