//! The queue behind keys and counters: the times at which some instance is within its bounds.
//!
//! An instance is kept as the span of times at which it will be in bounds, so time passing updates
//! nothing, and spans that touch become one. A queue for `{n,m}` thus never holds more than
//! `m / (m - n + 2) + 1` spans, and one for `{n,}` holds a single span.

use std::collections::VecDeque;

use crate::image::Bounds;

/// Later than any offset, with room to spare for arithmetic.
pub const FOREVER: u64 = u64::MAX / 4;

/// Both ends are included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub from: u64,
    pub to: u64,
}

/// In order, and apart from one another.
#[derive(Clone, Debug, Default)]
pub struct Spans {
    first: Option<Span>,
    /// Most queues never hold a second span, and so never allocate.
    #[expect(clippy::box_collection, reason = "streams hold many queues")]
    later: Option<Box<VecDeque<Span>>>,
}

impl Span {
    #[inline]
    pub fn at(time: u64) -> Self {
        Self {
            from: time,
            to: time,
        }
    }

    /// When an instance whose count is 0 at `time` is within `bounds`.
    #[inline]
    pub fn of(bounds: Bounds, time: u64) -> Self {
        Self {
            from: time + u64::from(bounds.min),
            to: bounds.max.map_or(FOREVER, |max| time + u64::from(max)),
        }
    }
}

impl Spans {
    #[inline]
    pub fn first(&self) -> Option<Span> {
        self.first
    }

    #[inline]
    pub fn last(&self) -> Option<Span> {
        self.later
            .as_ref()
            .and_then(|later| later.back().copied())
            .or(self.first)
    }

    #[inline]
    fn last_mut(&mut self) -> Option<&mut Span> {
        self.later
            .as_mut()
            .and_then(|later| later.back_mut())
            .or(self.first.as_mut())
    }

    pub fn iter(&self) -> impl Iterator<Item = Span> {
        self.first
            .into_iter()
            .chain(self.later.iter().flat_map(|later| later.iter().copied()))
    }

    /// `span` must start no earlier than the last one.
    #[inline]
    pub fn push(&mut self, span: Span) {
        match self.last_mut() {
            None => self.first = Some(span),
            Some(last) if span.from <= last.to + 1 => last.to = last.to.max(span.to),
            Some(_) => self.later.get_or_insert_default().push_back(span),
        }
    }

    #[inline]
    pub fn forget_before(&mut self, time: u64) {
        while self.first.is_some_and(|first| first.to < time) {
            self.first = self.later.as_mut().and_then(|later| later.pop_front());
        }
    }

    pub fn forget_after(&mut self, time: u64) {
        if let Some(later) = &mut self.later {
            later.truncate(later.partition_point(|span| span.from <= time));
        }
        self.first = self.first.filter(|first| first.from <= time);
        if let Some(last) = self.last_mut() {
            last.to = last.to.min(time);
        }
    }

    #[inline]
    pub fn contains(&self, time: u64) -> bool {
        self.iter()
            .take_while(|span| span.from <= time)
            .any(|span| time <= span.to)
    }

    pub fn heap_bytes(&self) -> usize {
        self.later.as_ref().map_or(0, |later| {
            size_of_val(&**later) + later.capacity() * size_of::<Span>()
        })
    }
}
