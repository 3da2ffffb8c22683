//! Rule files to rules.

mod absent;
mod classes;
mod diagnostic;
#[cfg(test)]
mod evaluate;
mod expr;
mod header;
mod load;
mod lower;
mod parse;
mod pattern;
mod reach;
mod respell;
mod signatures;
mod sources;
#[cfg(test)]
pub mod tests;
mod text;
mod tree;

use std::ops::Range;

pub use absent::{Absence, absence};
pub use classes::fold;
pub use diagnostic::{Diagnostic, Finding};
#[cfg(test)]
pub use evaluate::ends;
pub use expr::{Expr, Look};
pub use load::{Loaded, load};
pub use lower::Width;
pub use parse::parse;
pub use pattern::{from_pattern, translate};
#[cfg(test)]
pub use respell::portable;
pub use signatures::quote::Quote;
pub use sources::{Configuration, Sources};
pub use tree::{Node, Tree};

use crate::image::{Confirmation, RuleInfo};

/// The flags that change a pattern's meaning.
const FLAGS: &str = "ismxAEG";
const FIRST_GID: u32 = 1000;

#[derive(Clone, Debug)]
pub struct Rule {
    pub info: RuleInfo,
    /// The file as the user named it, and the line in it from 1.
    pub file: std::sync::Arc<str>,
    pub line: usize,
    /// Ends wherever the pattern can end; unless `exact`, in other places too.
    pub expr: Expr,
    pub exact: bool,
    /// For a rule that is not exact: branches that are, whose matches need no confirming.
    pub certain: Option<Expr>,
    /// The pattern as PCRE2 takes it, which has the last word on a rule that is not exact.
    pub confirmation: Confirmation,
}

/// Why some text was refused, and the bytes of it that are to blame.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Fault {
    pub span: Range<usize>,
    pub reason: String,
}

impl Fault {
    fn new(span: Range<usize>, reason: impl Into<String>) -> Self {
        let reason = reason.into();
        Self { span, reason }
    }
}
