//! The right answers for tests, from PCRE2's interpreter with its optimisations off.

use std::collections::BTreeSet;

use pcre2_sys::{PCRE2_NO_AUTO_POSSESS, PCRE2_NO_DOTSTAR_ANCHOR, PCRE2_NO_START_OPTIMIZE};

use super::compile_options;
use super::ffi::{Code, Outcome, Reply, Scratch};
use super::instrument::{holds, with_end_callout};
use crate::image::Confirmation;

const MATCH_LIMIT: u32 = 2_000_000;

fn compile(pattern: &[u8], flags: &str) -> Option<Code> {
    let plain = PCRE2_NO_AUTO_POSSESS | PCRE2_NO_DOTSTAR_ANCHOR | PCRE2_NO_START_OPTIMIZE;
    Code::new(pattern, compile_options(flags) | plain).ok()
}

/// Every offset of a whole stream at which a match ends, ascending. `None` if PCRE2 refuses
/// the pattern or gives up, or the pattern can end without reaching its end.
pub fn all_ends(confirmation: &Confirmation, subject: &[u8]) -> Option<Vec<usize>> {
    if holds(&confirmation.pattern, b"(*NOTEMPTY") {
        return None;
    }
    let (text, end) = with_end_callout(&confirmation.pattern);
    let code = compile(&text, &confirmation.flags)?;
    let mut scratch = Scratch::with_match_limit(MATCH_LIMIT);
    let mut ends = BTreeSet::new();
    let outcome = code.run(&mut scratch, subject, 0, 0, |at| {
        if at.item != end {
            return Reply::Proceed;
        }
        ends.insert(at.position);
        Reply::Backtrack
    });
    (outcome == Outcome::NoMatch).then(|| ends.into_iter().collect())
}

/// The end of the match that an ordinary search finds, if any. `None` if PCRE2 refuses the
/// pattern or gives up.
pub fn first_match_end(confirmation: &Confirmation, subject: &[u8]) -> Option<Option<usize>> {
    let code = compile(&confirmation.pattern, &confirmation.flags)?;
    let mut scratch = Scratch::with_match_limit(MATCH_LIMIT);
    match code.run(&mut scratch, subject, 0, 0, |_| Reply::Proceed) {
        Outcome::Match { end, .. } => Some(Some(end)),
        Outcome::NoMatch => Some(None),
        _ => None,
    }
}
