//! The traffic that full striding is tuned on: the user's payloads if there are any, and a fixed
//! synthetic mixture for whatever those leave out. It steers what is fast, never what matches.

use fastrand::Rng;

use super::Source;
use super::traffic::Depths;
use crate::byteset::ByteSet;
use crate::image::MAX_STRIDE;
use crate::likelihood;

/// Synthetic bytes for each state, and the most for all banks together.
const BYTES_A_STATE: usize = 96;
const MOST_BYTES: usize = 1_500_000;
/// A bank that sees every byte counts as if it had this many states more.
const ALWAYS_ON_STATES: usize = 64;
/// A bank that sleeps, or is soon done, gets this much less.
const SLEEPING: usize = 8;
/// Payloads outweigh the synthetic bytes by this much, or more.
const PAYLOADS_OUTWEIGH: usize = 4;

#[derive(Clone, Copy)]
enum Filler {
    Noise,
    Text,
}

/// Eighths of the sample, the chance of a byte that leads deeper, and what the other bytes are.
const MIXTURE: [(usize, f32, Filler); 5] = [
    (4, 0.95, Filler::Noise),
    (1, 0.75, Filler::Noise),
    (1, 0.35, Filler::Noise),
    (1, 0.0, Filler::Noise),
    (1, 0.0, Filler::Text),
];
/// The lengths of streams. The shortest start anywhere, so that no part of the automaton is left out.
const STREAMS: [usize; 3] = [128, 1460, 32_768];

/// Streams one after another.
#[derive(Default)]
pub struct Sample {
    /// Padded, so that every place has a whole key.
    pub bytes: Vec<u8>,
    /// The state before each byte.
    pub states: Vec<u32>,
}

/// How many synthetic bytes each source gets.
pub fn shares(sources: &[Source], payloads: &[Vec<u8>]) -> Vec<usize> {
    let wish = |source: &Source| match source.stops_at_rest {
        true => source.dfa.states.len() * BYTES_A_STATE / SLEEPING,
        false => (source.dfa.states.len() + ALWAYS_ON_STATES) * BYTES_A_STATE,
    };
    let most = match payloads.iter().map(Vec::len).sum::<usize>() {
        0 => MOST_BYTES,
        given => MOST_BYTES.min(given / PAYLOADS_OUTWEIGH),
    };
    let scale = (most as f64 / sources.iter().map(wish).sum::<usize>() as f64).min(1.0);
    sources
        .iter()
        .map(|source| (wish(source) as f64 * scale) as usize)
        .collect()
}

/// Every head walks the payloads, so with many heads only some of them are used.
pub fn thinned<'a>(sources: &[Source], payloads: &'a [Vec<u8>]) -> Vec<&'a [u8]> {
    let heads = sources
        .iter()
        .filter(|source| source.is_head && !source.stops_at_rest)
        .count();
    let bytes: usize = payloads.iter().map(Vec::len).sum();
    let one_in = (heads * bytes)
        .div_ceil(PAYLOADS_OUTWEIGH * MOST_BYTES)
        .max(1);
    payloads.iter().step_by(one_in).map(Vec::as_slice).collect()
}

/// Bytes in proportion to their likelihood in clear text.
pub fn text_pool() -> Vec<u8> {
    let copies = |byte: u8| (likelihood::in_text(&ByteSet::single(byte)) * 4096.0) as usize;
    (0..=255)
        .flat_map(|byte| std::iter::repeat_n(byte, copies(byte)))
        .collect()
}

impl Sample {
    pub fn new(
        depths: &mut Depths,
        source: &Source,
        payloads: &[&[u8]],
        synthetic: usize,
        text: &[u8],
    ) -> Self {
        let (bank, mut sample, rng) = (
            depths.steps.bank,
            Self::default(),
            &mut Rng::with_seed(0x7ca3),
        );
        let is_done = |state: u32| source.stops_at_rest && state == bank.rest;
        for payload in payloads.iter().filter(|_| source.is_head) {
            let mut state = bank.start;
            for &byte in *payload {
                if is_done(state) {
                    break;
                }
                sample.push(state, byte);
                state = depths.steps.next(state, byte);
            }
        }
        let start = match source.is_head {
            true => bank.start,
            false => bank.states[bank.rest as usize].woken,
        };
        for (eighths, pm, filler) in MIXTURE {
            for length in STREAMS {
                let mut state = start;
                for at in 0..synthetic * eighths / 8 / STREAMS.len() {
                    if at % length == 0 || is_done(state) {
                        state = if length == STREAMS[0] {
                            rng.u32(..bank.states.len() as u32)
                        } else {
                            start
                        };
                    }
                    let deeper = (rng.f32() < pm).then(|| depths.pick_deeper(state, rng));
                    let byte = deeper.flatten().unwrap_or_else(|| match filler {
                        Filler::Noise => rng.u8(..),
                        Filler::Text => text[rng.u32(..text.len() as u32) as usize],
                    });
                    sample.push(state, byte);
                    state = depths.steps.next(state, byte);
                }
            }
        }
        sample.bytes.extend([0; MAX_STRIDE]);
        sample
    }

    fn push(&mut self, state: u32, byte: u8) {
        self.states.push(state);
        self.bytes.push(byte);
    }
}
