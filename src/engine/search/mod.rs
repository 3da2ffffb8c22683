//! Searches a whole buffer for a signature's `pcre`, in time that goes with its length.
//!
//! PCRE2 counts its steps anew at each start, and a scan as one step, so it can read a buffer once for
//! each of its bytes. Where the searches of one check might do so, they go only to the places at which
//! a regular superset of the pattern starts. If that still leaves too much, an arbiter counts every step.

mod guard;
mod starts;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::OnceLock;

use super::kernels::Kernel;
use super::{Backend, arbiter};
use crate::pcre::{self, GaveUp, Search};
use guard::Guard;
use starts::Starts;

/// Searches may read this many bytes, whatever the buffer's length,
const FREE_READING: usize = 1 << 18;
/// and the buffer this many times before its starts are marked,
const READINGS_UNMARKED: usize = 32;
/// and this many times before steps are counted.
const READINGS_UNCOUNTED: usize = 128;
/// Counted work may take the limit on steps once for so many bytes.
const BYTES_PER_LIMIT: usize = 128;

/// What is compiled of a pattern, each part when it is first needed. Threads share it.
#[derive(Default)]
pub struct Compiled {
    search: OnceLock<Option<Search>>,
    guard: OnceLock<Option<Box<Guard>>>,
}

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub pattern: &'a [u8],
    pub flags: &'a str,
    pub compiled: &'a Compiled,
    pub data: &'a [u8],
    /// The subject is `data` from here on.
    pub origin: usize,
    /// Where in `data` the search begins.
    pub from: usize,
    /// If not, any match will do for PCRE2's first, with some of the bytes before it.
    pub needs_first: bool,
}

/// What the searches for one pattern in one buffer have done.
struct Effort {
    /// The address of its `Compiled`.
    pattern: usize,
    searches: usize,
    /// The most bytes that PCRE2 may have read.
    reading: usize,
    /// What is left for an arbiter. Marking may take as many.
    steps: u64,
    /// Once they have been sought: `None` if that took too many steps.
    starts: Option<Option<Starts>>,
}

/// One thread's working memory.
pub struct Searcher {
    kernel: Kernel,
    limit: u32,
    for_pcre: pcre::Scratch,
    for_arbiters: arbiter::Scratch,
    efforts: Vec<Effort>,
}

/// What stands between a request and its answer.
enum Course {
    Known(Option<Range<usize>>),
    SearchFrom(usize),
}

impl Searcher {
    /// `limit` is on PCRE2's steps from one start.
    pub fn new(backend: Backend, limit: u32) -> Self {
        Self {
            kernel: backend.resolved().kernel().unwrap_or(Kernel::Scalar),
            limit,
            for_pcre: pcre::Scratch::with_match_limit(limit),
            for_arbiters: arbiter::Scratch::default(),
            efforts: Vec::new(),
        }
    }

    /// Until `close` gets the result, all requests for one pattern have to be on one buffer.
    #[inline]
    pub fn open(&self) -> usize {
        self.efforts.len()
    }

    #[inline]
    pub fn close(&mut self, opened: usize) {
        self.efforts.truncate(opened);
    }

    /// Where in `data` the match lies.
    pub fn find(&mut self, request: Request) -> Result<Option<Range<usize>>, GaveUp> {
        let from = match self.course(request)? {
            Course::Known(found) => return Ok(found),
            Course::SearchFrom(from) => from,
        };
        let compile = || Search::new(request.pattern, request.flags).ok();
        let search = request.compiled.search.get_or_init(compile);
        let (search, origin) = (search.as_ref().ok_or(GaveUp)?, request.origin);
        let found = search.find(&mut self.for_pcre, &request.data[origin..], from - origin)?;
        Ok(found.map(|it| origin + it.start..origin + it.end))
    }

    fn course(&mut self, request: Request) -> Result<Course, GaveUp> {
        let effort = Effort::among(&mut self.efforts, request, self.limit);
        let Some(guard) = effort.needed_guard(request) else {
            return Ok(Course::SearchFrom(request.from));
        };
        let (data, steps) = (request.data, effort.steps);
        let mark = || guard.superset.starts(self.kernel, data, steps);
        let (start, is_sure) = match effort.starts.get_or_insert_with(mark) {
            Some(starts) => match guard.first_start(starts, request) {
                Some(start) => (start, guard.is_exact),
                None => return Ok(Course::Known(None)),
            },
            None => (request.from, false),
        };
        let worst_case = guard.worst_case(data.len() - start);
        if is_sure || effort.affords(worst_case, READINGS_UNCOUNTED, data) {
            return Ok(Course::SearchFrom(start));
        }
        let means = (self.kernel, &mut self.for_arbiters);
        let end = guard.any_end(means, request, start, &mut effort.steps)?;
        // Not one that may have begun before `from`, nor one that a verb may cancel.
        let any_will_do = !request.needs_first && request.from == request.origin && guard.may_skip;
        Ok(match end {
            Some(_) if !any_will_do => Course::SearchFrom(start),
            _ => Course::Known(end.map(|end| start..end)),
        })
    }
}

impl Effort {
    fn among<'e>(efforts: &'e mut Vec<Self>, request: Request, limit: u32) -> &'e mut Self {
        let pattern = std::ptr::from_ref(request.compiled).addr();
        let known = efforts.iter().rposition(|it| it.pattern == pattern);
        let place = known.unwrap_or_else(|| {
            let shares = 8 + request.data.len() / BYTES_PER_LIMIT;
            efforts.push(Self {
                pattern,
                searches: 0,
                reading: 0,
                steps: u64::from(limit) * shares as u64,
                starts: None,
            });
            efforts.len() - 1
        });
        &mut efforts[place]
    }

    /// Books a search. `None` if PCRE2 is to make it unaided.
    fn needed_guard<'a>(&mut self, request: Request<'a>) -> Option<&'a Guard> {
        let left = request.data.len() - request.from;
        self.searches += 1;
        if left.saturating_mul(left).saturating_mul(self.searches) <= FREE_READING {
            return None;
        }
        let compile = || Guard::new(request.pattern, request.flags).map(Box::new);
        let guard = request.compiled.guard.get_or_init(compile).as_deref()?;
        let is_cheap = self.starts.is_none()
            && self.affords(guard.worst_case(left), READINGS_UNMARKED, request.data);
        (!is_cheap && (guard.may_skip || request.from == request.origin)).then_some(guard)
    }

    /// Books more reading, if all of it comes to no more than `data` so many `times`.
    fn affords(&mut self, more: usize, times: usize, data: &[u8]) -> bool {
        let all = self.reading.saturating_add(more);
        let fits = all <= FREE_READING + times * data.len();
        if fits {
            self.reading = all;
        }
        fits
    }
}
