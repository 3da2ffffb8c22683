//! Looks for an image's strings in whole buffers, where a `Lexicon` stands in for its banks.

use super::sampler::Sampler;
use super::soft::Search;
use super::{Engine, Lexicon, Padding, Tally};

/// One thread's working memory, for any number of images.
#[derive(Default)]
pub struct Spotter {
    search: Search,
    sampler: Sampler,
    tally: Tally,
}

impl Spotter {
    /// The rules that match in `data` and its padding, in order. `engine` has the lexicon's image,
    /// on which the stride is measured.
    #[inline]
    pub fn spot(
        &mut self,
        (lexicon, engine): (&Lexicon, &Engine),
        data: &[u8],
        padding: Padding,
    ) -> &[u32] {
        if !self.sampler.passes_over(data) {
            (self.sampler).observe(engine, &engine.starts, data, &mut self.tally.strides);
        }
        lexicon.find(data, padding, &mut self.search)
    }

    pub fn take_tally(&mut self) -> Tally {
        std::mem::take(&mut self.tally)
    }
}
