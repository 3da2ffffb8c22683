//! What has the last word on a pattern that is not regular, within a budget of steps.

use super::kernels::Kernel;
use super::references::{self, References};
use crate::image::Confirmation;
use crate::pcre::{self, Query, Verdict};

pub enum Arbiter {
    References(References),
    Pcre(Box<pcre::Program>),
}

/// One thread's working memory, for any number of patterns.
#[derive(Default)]
pub struct Scratch {
    for_references: references::Scratch,
    for_pcre: Option<pcre::Scratch>,
}

impl Arbiter {
    pub fn new(confirmation: &Confirmation) -> Option<Self> {
        let own = References::new(confirmation).map(Self::References);
        own.or_else(|| Some(Self::Pcre(pcre::Program::new(confirmation).ok()?.into())))
    }

    /// As `pcre::Program::earliest_end`.
    #[inline]
    pub fn earliest_end(
        &self,
        kernel: Kernel,
        scratch: &mut Scratch,
        query: Query,
        steps: &mut u64,
    ) -> Verdict {
        match self {
            Self::References(own) => {
                own.earliest_end(kernel, &mut scratch.for_references, query, steps)
            }
            Self::Pcre(program) => {
                program.earliest_end(scratch.for_pcre.get_or_insert_default(), query, steps)
            }
        }
    }
}
