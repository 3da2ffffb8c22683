//! PCRE2, which has the last word on patterns that an automaton can only approximate.

mod ffi;
mod gauge;
mod instrument;
mod memo;
#[cfg(any(test, fuzzing))]
mod oracle;
mod program;
mod search;

use pcre2_sys::*;

pub use ffi::Scratch;
pub use gauge::{Ending, Gauge, Reach};
pub use instrument::{BYTES_PER_STEP, holds};
#[cfg(any(test, fuzzing))]
pub use oracle::{all_ends, first_match_end};
pub use program::{Program, Query, Verdict};
pub use search::{GaveUp, Search};

use crate::byteset::ByteSet;
use ffi::{Code, Outcome, Reply};

/// Why PCRE2 refuses a pattern.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// Where in the pattern it stopped.
    pub offset: usize,
    pub message: String,
    /// The pattern is well formed, but its compiled form is too large.
    pub is_about_size: bool,
}

/// Whether PCRE2 takes the pattern.
pub fn check(pattern: &[u8], flags: &str) -> Result<(), Error> {
    let quickly = PCRE2_NO_AUTO_POSSESS | PCRE2_NO_START_OPTIMIZE;
    Code::new(pattern, compile_options(flags) | quickly).map(drop)
}

/// Which version is linked depends on the machine that builds. The option `r` came with 10.43.
pub fn is_after_10_42() -> bool {
    check(b"(?r)", "").is_ok()
}

/// The bytes that a one-byte pattern such as `\p{Lu}` matches.
pub fn members(item: &[u8]) -> Result<ByteSet, Error> {
    let code = Code::new(item, 0)?;
    let mut scratch = Scratch::new();
    let matches = |&byte: &u8| {
        let outcome = code.run(&mut scratch, &[byte], 0, 0, |_| Reply::Proceed);
        matches!(outcome, Outcome::Match { .. })
    };
    Ok((0..=u8::MAX).filter(matches).collect())
}

/// The names of the settings such as `(*CRLF)` that open a pattern, and their length in all.
pub fn leading_options(pattern: &[u8]) -> (Vec<&str>, usize) {
    const NAMES: &str = "UTF UCP NOTEMPTY NOTEMPTY_ATSTART NO_AUTO_POSSESS NO_DOTSTAR_ANCHOR \
        NO_JIT NO_START_OPT CR LF CRLF ANY NUL ANYCRLF BSR_ANYCRLF BSR_UNICODE \
        LIMIT_HEAP LIMIT_MATCH LIMIT_DEPTH LIMIT_RECURSION";
    let (mut names, mut length) = (Vec::new(), 0);
    while let Some(rest) = pattern[length..].strip_prefix(b"(*")
        && let Some(close) = memchr::memchr(b')', rest)
        && let Some(name) = rest[..close].split(|&byte| byte == b'=').next()
        && let Some(name) = NAMES.split(' ').find(|known| known.as_bytes() == name)
    {
        names.push(name);
        length += close + 3;
    }
    (names, length)
}

fn compile_options(flags: &str) -> u32 {
    let option = |flag| match flag {
        'i' => PCRE2_CASELESS,
        's' => PCRE2_DOTALL,
        'm' => PCRE2_MULTILINE,
        'x' => PCRE2_EXTENDED,
        'A' => PCRE2_ANCHORED,
        'E' => PCRE2_DOLLAR_ENDONLY,
        'G' => PCRE2_UNGREEDY,
        _ => 0,
    };
    flags.chars().fold(0, |all, flag| all | option(flag))
}
