mod confirmation;
mod files;
mod patterns;
pub mod random;

use super::Rule;
use super::pattern::translate;
use crate::image::Confirmation;

/// A pattern as it was written, for the oracle, and the rule that was made of it.
struct Case {
    written: Confirmation,
    rule: Rule,
}

impl Case {
    /// `None` if PCRE2 refuses the pattern. Fails if we and PCRE2 differ on that.
    fn new(pattern: &[u8], flags: &str) -> Option<Self> {
        let rule = translate(pattern, flags);
        let valid = crate::pcre::check(pattern, flags).is_ok();
        let shown = pattern.escape_ascii();
        assert_eq!(rule.is_ok(), valid, "/{shown}/{flags}: {:?}", rule.err());
        Some(Self {
            written: Confirmation {
                pattern: pattern.to_vec(),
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
