//! What one position of an automaton consumes: a run of a class, or a counted group.

use std::sync::Arc;

use crate::byteset::ByteSet;
use crate::image::Bounds;

/// The most bytes in a class that lets few other matches run on inside it.
const NARROW: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Label {
    /// For a group, all the bytes that it may hold.
    pub class: ByteSet,
    pub bounds: Bounds,
    pub group: Option<Arc<Group>>,
}

/// One round of a counted group, as a plain position automaton. A round is never empty.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Group {
    pub classes: Vec<ByteSet>,
    pub follow: Vec<Vec<u32>>,
    pub first: Vec<u32>,
    pub last: Vec<u32>,
}

impl Label {
    pub fn run(class: ByteSet, bounds: Bounds) -> Self {
        Self {
            class,
            bounds,
            group: None,
        }
    }

    pub fn byte(class: ByteSet) -> Self {
        Self::run(class, Bounds::ONCE)
    }

    pub fn is_byte(&self) -> bool {
        self.bounds == Bounds::ONCE && self.group.is_none()
    }

    pub fn is_narrow(&self) -> bool {
        self.class.len() <= NARROW
    }

    /// A gap that nothing ends.
    pub fn is_lasting(&self) -> bool {
        self.group.is_none() && self.class == ByteSet::ALL && self.bounds.max.is_none()
    }

    pub fn is_optional(&self) -> bool {
        self.bounds.min == 0
    }
}
