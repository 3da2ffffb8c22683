//! The compiled rules: all that an engine is given.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Image {
    pub rules: Vec<RuleInfo>,
}

/// What an alert says of its rule.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleInfo {
    pub gid: u32,
    pub sid: u32,
    pub rev: u32,
    pub severity: u8,
    pub message: String,
    pub category: String,
}

/// A pattern as PCRE2 takes it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Confirmation {
    pub pattern: Vec<u8>,
    /// The rule's flags among `ismxAEG`.
    pub flags: String,
    /// The most bytes before a match's start that the pattern looks at.
    pub behind: u32,
    /// The most bytes past a match's end that the pattern looks at, if that is bounded.
    pub ahead: Option<u32>,
}
