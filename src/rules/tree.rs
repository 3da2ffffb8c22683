//! A parsed pattern, with its flags applied.

use super::Look;
use super::respell::Respelling;
use crate::byteset::ByteSet;

#[derive(Debug)]
pub enum Node {
    Class(ByteSet),
    Concat(Vec<Node>),
    Alternation(Vec<Node>),
    Repeat {
        body: Box<Node>,
        min: u32,
        max: Option<u32>,
        lazy: bool,
    },
    /// Holds where any of these does: `^`, `$`, `\b` and their kin.
    Anchor(Vec<Look>),
    /// An index into `Tree::groups`.
    Capture(usize),
    /// Also a possessive repeat.
    Atomic(Box<Node>),
    Around(Around),
    /// `target` is an index into `Tree::targets`.
    Backreference {
        target: usize,
        caseless: bool,
    },
    Call {
        target: usize,
    },
    /// The condition is `None` unless it is a look-around.
    Conditional {
        condition: Option<Around>,
        yes: Box<Node>,
        no: Box<Node>,
    },
    /// Matches somewhere that its body does, by rules that only PCRE2 knows.
    Opaque(Box<Node>),
    /// A verb that cuts backtracking short.
    Cut,
    Accept,
}

impl Node {
    pub const EMPTY: Self = Self::Concat(Vec::new());
}

#[derive(Debug)]
pub struct Around {
    pub behind: bool,
    pub negated: bool,
    pub body: Box<Node>,
}

#[derive(Debug)]
pub struct Group {
    pub body: Node,
    /// Whether `(*ACCEPT)` is written inside it.
    pub accepts: bool,
}

#[derive(Debug)]
pub struct Tree {
    /// The whole pattern, then the capture groups in the order that they open.
    pub groups: Vec<Group>,
    /// The groups that each reference may mean; never none. A call runs the first.
    pub targets: Vec<Vec<usize>>,
    /// Every byte that some item matches.
    pub alphabet: ByteSet,
    /// A leading setting such as `(*UCP)` or `(*CRLF)` changes what the items mean. The classes
    /// have been widened to cover that; the anchors have not.
    pub foreign: bool,
    /// What PCRE2 reads otherwise after version 10.42, in order.
    pub respellings: Vec<Respelling>,
    /// Offsets at which a `?` would make an unbounded repeat lazy, and change no match's end.
    pub needless_greed: Vec<usize>,
}

impl Tree {
    pub fn accepts(&self) -> bool {
        self.groups[0].accepts
    }
}
