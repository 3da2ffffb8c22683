//! A second form of the *busy* rules: those that begin with something so common that their keys
//! and tails would be at work all through ordinary traffic.
//!
//! A TCAM does not mind, and the banks hold these rules like all others. A CPU is much faster if it
//! takes a whole payload through one step of a rule at a time, with a bit for each offset.

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::{Action, Beginning};
use crate::byteset::ByteSet;

/// The most bytes that one step counts, so that what it has under way fits a word.
pub const LONGEST_STEP: usize = 63;
pub const MOST_STEPS: usize = 1 << 14;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Circuit {
    /// The first two are `START` and `ANYWHERE`. A step follows those that it comes `after`,
    /// unless they lie on a loop with it.
    pub steps: Vec<Step>,
    /// The floating heads' look-ahead entries, for the other rules alone.
    pub beginnings: Vec<Beginning>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub shape: Shape,
    /// It begins wherever one of these ends.
    pub after: Vec<u32>,
    /// The reports where it ends, and those where it ends with the stream.
    pub on_arrival: Vec<Action>,
    pub on_end: Vec<Action>,
    /// Confirming a match that has come this far may need more bytes than `Image::lead`.
    pub confirms: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Shape {
    /// A byte of each class in turn.
    String(Vec<ByteSet>),
    /// So many bytes of one class.
    Exactly(ByteSet, u8),
    AtMost(ByteSet, u8),
    Any(ByteSet),
}

impl Circuit {
    /// The step that is under way at a stream's start.
    pub const START: u32 = 0;
    /// The step that is under way at every offset.
    pub const ANYWHERE: u32 = 1;

    pub fn rules(&self) -> FxHashSet<u32> {
        self.steps.iter().flat_map(Step::rules).collect()
    }
}

impl Step {
    pub fn new(shape: Shape, after: Vec<u32>) -> Self {
        Self {
            shape,
            after,
            on_arrival: Vec::new(),
            on_end: Vec::new(),
            confirms: false,
        }
    }

    pub fn reports(&self) -> impl Iterator<Item = &Action> {
        self.on_arrival.iter().chain(&self.on_end)
    }

    pub fn rules(&self) -> impl Iterator<Item = u32> {
        self.reports().filter_map(|action| match *action {
            Action::Report { rule, .. } => Some(rule),
            _ => None,
        })
    }
}

impl Shape {
    /// The bytes that it counts, unless it has no bound.
    pub fn length(&self) -> Option<usize> {
        match self {
            Self::String(classes) => Some(classes.len()),
            Self::Exactly(_, count) | Self::AtMost(_, count) => Some(usize::from(*count)),
            Self::Any(_) => None,
        }
    }

    pub fn is_optional(&self) -> bool {
        matches!(self, Self::AtMost(..) | Self::Any(_))
    }

    pub fn classes(&self) -> &[ByteSet] {
        match self {
            Self::String(classes) => classes,
            Self::Exactly(class, _) | Self::AtMost(class, _) | Self::Any(class) => {
                std::slice::from_ref(class)
            }
        }
    }
}
