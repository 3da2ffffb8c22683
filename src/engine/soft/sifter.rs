//! Finds where some look-ahead entries may fit, by buckets and, if they are many, by hashes too.

use super::buckets;
use super::grams::Grams;
use crate::engine::kernels::{Candidates, Kernel, Sieve};
use crate::image::Beginning;

pub struct Sifter {
    sieve: Sieve,
    grams: Option<Grams>,
}

impl Sifter {
    pub fn new(entries: &[Beginning], kernel: Kernel) -> Self {
        Self {
            sieve: buckets::merge(entries, kernel),
            grams: Grams::new(entries, kernel),
        }
    }

    /// Lists the places in `data` where a match may begin, unless lanes would be faster.
    #[inline]
    pub fn sift(
        &self,
        kernel: Kernel,
        data: &[u8],
        (spacing, has_fast_lanes): (usize, bool),
        places: &mut Vec<u32>,
    ) -> Option<()> {
        match &self.grams {
            _ if data.is_empty() => Some(()),
            Some(grams) => grams.sift(kernel, &self.sieve, data, places, (spacing, has_fast_lanes)),
            None => kernel.sift(&self.sieve, data, &mut Candidates::new(places, spacing)),
        }
    }
}
