//! A pattern with its syntax gone: the regular language that the automata are built from.

use crate::byteset::ByteSet;

/// Only where matches end matters, so there are no captures and no greed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Expr {
    /// One byte of the set. The empty set never matches.
    Class(ByteSet),
    /// With no parts, the empty string.
    Concat(Vec<Expr>),
    /// With no parts, never matches.
    Alternation(Vec<Expr>),
    Repeat {
        body: Box<Expr>,
        min: u32,
        max: Option<u32>,
    },
    Look(Look),
}

/// A condition on the bytes either side of a position. Both sides must hold;
/// `^`, `$` and `\b` are alternations of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Look {
    /// What the previous byte may be.
    pub before: ByteSet,
    /// Whether the position may be the stream's start instead.
    pub at_start: bool,
    /// What the next byte may be.
    pub after: ByteSet,
    /// Whether the position may be the stream's end instead.
    pub at_end: bool,
    /// The next byte, if there is one, must be the stream's last: `$` before a final newline.
    pub after_is_last: bool,
}

impl Look {
    /// Holds at every position.
    pub const ANYWHERE: Self = Self {
        before: ByteSet::ALL,
        at_start: true,
        after: ByteSet::ALL,
        at_end: true,
        after_is_last: false,
    };

    /// `subject` is a whole stream.
    pub fn holds(&self, subject: &[u8], at: usize) -> bool {
        let before = match subject[..at] {
            [] => self.at_start,
            [.., byte] => self.before.contains(byte),
        };
        let after = match subject[at..] {
            [] => self.at_end,
            [byte] => self.after.contains(byte),
            [byte, ..] => self.after.contains(byte) && !self.after_is_last,
        };
        before && after
    }
}
