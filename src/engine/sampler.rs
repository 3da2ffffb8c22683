//! Measures the TCAM stride under `soft`, which makes no lookups, by running `model` on a sample.

use super::Engine;
use super::model::Strides;

const SAMPLE_BYTES: usize = 256;
/// Samples thin out to one in this many bytes, so that short runs get a figure and long ones stay fast.
const LONGEST_INTERVAL: usize = 16 << 20;

#[derive(Default)]
pub struct Sampler {
    interval: usize,
    until_next: usize,
}

impl Sampler {
    /// `states` are the heads' at the start of `data`.
    #[inline]
    pub fn observe(&mut self, engine: &Engine, states: &[u32], data: &[u8], strides: &mut Strides) {
        if !self.passes_over(data) {
            self.sample(engine, states, data, strides);
        }
    }

    /// Counts `data` off, unless a sample is due in it.
    #[inline]
    pub fn passes_over(&mut self, data: &[u8]) -> bool {
        self.until_next
            .checked_sub(data.len())
            .map(|left| self.until_next = left)
            .is_some()
    }

    #[cold]
    fn sample(&mut self, engine: &Engine, states: &[u32], data: &[u8], strides: &mut Strides) {
        // A sample starts at a chosen byte, not at a piece's start, where text is commoner.
        let from = self.until_next;
        for ((head, model), &state) in engine
            .image
            .heads
            .iter()
            .zip(&engine.head_models)
            .zip(states)
        {
            if head.is_anchored() && from > 0 {
                continue;
            }
            let (mut state, mut at) = (if from == 0 { state } else { head.bank.rest }, from);
            while at < data.len().min(from + SAMPLE_BYTES) && !head.is_done(state) {
                let (next, stride) = model.lookup(&head.bank, state, 0, &data[at..], strides);
                (state, at) = (next, at + stride);
            }
        }
        self.interval = (self.interval + self.interval / 6 + SAMPLE_BYTES).min(LONGEST_INTERVAL);
        self.until_next = self.interval.saturating_sub(data.len() - from);
    }
}
