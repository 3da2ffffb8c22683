//! Rule files to rules.

mod expr;

pub use expr::{Expr, Look};

use crate::image::{Confirmation, RuleInfo};

#[derive(Clone, Debug)]
pub struct Rule {
    pub info: RuleInfo,
    /// The file as the user named it, and the line in it from 1.
    pub file: std::sync::Arc<str>,
    pub line: usize,
    /// Ends wherever the pattern can end; unless `exact`, in other places too.
    pub expr: Expr,
    pub exact: bool,
    /// The pattern for PCRE2, which has the last word on a rule that is not exact.
    pub confirmation: Confirmation,
}
