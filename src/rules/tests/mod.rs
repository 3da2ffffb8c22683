mod confirmation;
mod files;
mod patterns;
pub mod random;

use super::pattern::{VARIES_BEHIND, translate};
use super::respell::portable;
use super::{Fault, Rule};
use crate::image::Confirmation;
use crate::pcre;

/// A pattern as it was written, for the oracle, and the rule that was made of it.
struct Case {
    written: Confirmation,
    rule: Rule,
}

/// Whether it may have `\k` in a class, the options `a` and `r`, or a class in `(?[..])`.
fn has_new_syntax(pattern: &[u8]) -> bool {
    let text = String::from_utf8_lossy(pattern);
    let mut options = text.split("(?").skip(1);
    text.contains('[') && text.contains(r"\k")
        || options.any(|it| {
            it.trim_start_matches(['i', 'n', 'x', 's', '-', '^'])
                .starts_with(['a', 'r', '['])
        })
}

impl Case {
    /// `None` if the pattern is refused. Fails if we and PCRE2 10.42 differ on that.
    fn new(pattern: &[u8], flags: &str) -> Option<Self> {
        let rule = translate(pattern, flags);
        // A later version takes more syntax, and is no oracle for what we respell.
        let is_later = pcre::is_after_10_42();
        let pattern = match is_later {
            true => portable(pattern, flags).unwrap_or_else(|_| pattern.to_vec()),
            false => pattern.to_vec(),
        };
        let valid = pcre::check(&pattern, flags).is_ok();
        let shown = pattern.escape_ascii();
        let is_new = |fault: &Fault| fault.reason == VARIES_BEHIND || has_new_syntax(&pattern);
        let is_new_syntax = is_later && rule.as_ref().is_err_and(is_new);
        assert!(
            rule.is_ok() == valid || is_new_syntax,
            "/{shown}/{flags}: {:?}",
            rule.err()
        );
        Some(Self {
            written: Confirmation {
                pattern,
                flags: flags.to_owned(),
                ..Confirmation::default()
            },
            rule: rule.ok()?,
        })
    }

    fn recurses(&self) -> bool {
        self.written.pattern.windows(3).any(|text| text == b"(?R")
    }

    fn on(&self, subject: &[u8]) -> String {
        let (pattern, subject) = (self.written.pattern.escape_ascii(), subject.escape_ascii());
        format!("/{pattern}/{} on \"{subject}\"", self.written.flags)
    }
}
