//! A pattern as a signature's `pcre` option runs it: the first match in a whole buffer.

use std::ops::Range;

use super::ffi::{Code, Outcome, Reply};
use super::{Error, Scratch, compile_options};

pub struct Search(Code);

/// PCRE2 reached the scratch's limit on steps, or one on memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GaveUp;

impl Search {
    pub fn new(pattern: &[u8], flags: &str) -> Result<Self, Error> {
        let mut code = Code::new(pattern, compile_options(flags))?;
        code.jit();
        Ok(Self(code))
    }

    pub fn find(
        &self,
        scratch: &mut Scratch,
        subject: &[u8],
        from: usize,
    ) -> Result<Option<Range<usize>>, GaveUp> {
        match self.0.run(scratch, subject, from, 0, |_| Reply::Proceed) {
            Outcome::Match { start, end } => Ok(Some(start..end)),
            Outcome::NoMatch | Outcome::Partial { .. } => Ok(None),
            Outcome::Stopped | Outcome::GaveUp => Err(GaveUp),
        }
    }
}
