//! How near a pattern comes to matching.

use std::ops::Range;

use pcre2_sys::{PCRE2_AUTO_CALLOUT, PCRE2_NO_START_OPTIMIZE, PCRE2_NOTEOL};

use super::ffi::{Code, Outcome, Reply};
use super::{Scratch, Search, compile_options};

/// A search is given up after this many callouts for each byte, and keeps its best until then.
const STEPS_PER_BYTE: usize = 64;
const FREE_STEPS: usize = 100_000;

pub struct Gauge {
    pattern: Vec<u8>,
    /// `None` if the callouts make the pattern too large.
    traced: Option<Code>,
    caseless: Option<Search>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reach {
    pub ending: Ending,
    /// The bytes that the best attempt took.
    pub taken: Range<usize>,
    /// How many of the pattern's items took some.
    pub items: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    Match,
    /// It would match if letter case were ignored.
    OtherCase,
    /// With the pattern up to the item that failed, and from it on.
    Stuck(Vec<u8>, Vec<u8>),
}

impl Gauge {
    pub fn new(pattern: &[u8], flags: &str) -> Self {
        let options = compile_options(flags) | PCRE2_AUTO_CALLOUT | PCRE2_NO_START_OPTIMIZE;
        let mut traced = Code::new(pattern, options).ok();
        traced.iter_mut().for_each(Code::jit);
        let caseless = (!flags.contains('i')).then(|| Search::new(pattern, &format!("{flags}i")));
        Self {
            pattern: pattern.into(),
            traced,
            caseless: caseless.and_then(Result::ok),
        }
    }

    /// Searches from `from` on. Unless the subject `is_whole`, `$` does not match at its end.
    pub fn measure(
        &self,
        scratch: &mut Scratch,
        subject: &[u8],
        from: usize,
        is_whole: bool,
    ) -> Reach {
        let mut attempts = Attempts::default();
        let mut steps = FREE_STEPS + STEPS_PER_BYTE * subject.len();
        let options = if is_whole { 0 } else { PCRE2_NOTEOL };
        let outcome = self.traced.as_ref().map(|code| {
            code.run(scratch, subject, from, options, |at| {
                attempts.arrive(&self.pattern, at.start, at.item, at.position);
                steps -= 1;
                if steps == 0 {
                    Reply::Stop
                } else {
                    Reply::Proceed
                }
            })
        });
        let whole = |ending, taken| Reach {
            ending,
            taken,
            items: self.pattern.len(),
        };
        if let Some(Outcome::Match { start, end }) = outcome {
            return whole(Ending::Match, start..end);
        }
        let caseless = self.caseless.as_ref();
        match caseless.and_then(|it| it.find(scratch, subject, from).ok()?) {
            Some(taken) if is_whole || taken.end < subject.len() => whole(Ending::OtherCase, taken),
            _ => {
                let (passed, rest) = self.pattern.split_at(attempts.item.min(self.pattern.len()));
                Reach {
                    ending: Ending::Stuck(passed.into(), rest.into()),
                    taken: attempts.taken,
                    items: attempts.items,
                }
            }
        }
    }
}

/// The attempt under way, and the best so far.
#[derive(Default)]
struct Attempts {
    start: usize,
    /// Each item on the way here, its place in the subject, and how many before it took bytes.
    path: Vec<(usize, usize, usize)>,
    item: usize,
    taken: Range<usize>,
    items: usize,
}

impl Attempts {
    fn arrive(&mut self, pattern: &[u8], start: usize, item: usize, position: usize) {
        if std::mem::replace(&mut self.start, start) != start {
            self.path.clear();
        }
        // Backtracking and loops both return to earlier items.
        while self
            .path
            .pop_if(|it| it.0 >= item || it.1 > position)
            .is_some()
        {}
        let items = (self.path.last()).map_or(0, |it| it.2 + usize::from(it.1 < position));
        self.path.push((item, position, items));
        let has_passed_assertion = self.taken == (start..position)
            && matches!(
                pattern.get(self.item..item),
                Some(b"^" | b"$" | b"\\b" | b"\\B" | b"\\A")
            );
        if items > self.items || has_passed_assertion {
            (self.item, self.taken, self.items) = (item, start..position, items);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn measure(pattern: &str, subject: &str) -> (Ending, Range<usize>) {
        let gauge = Gauge::new(pattern.as_bytes(), "");
        let reach = gauge.measure(&mut Scratch::new(), subject.as_bytes(), 0, true);
        (reach.ending, reach.taken)
    }

    #[test]
    fn names_the_item_that_stopped_the_best_attempt() {
        for (passed, rest, subject, taken) in [
            ("user=", "\\d{4}", "us user=12x", 3..8),
            ("ab", "c|xyz", "x ab", 2..4),
            ("abc|xy", "z", "a xy", 2..4),
            ("a.*b", "cd", "a--b--", 0..4),
            ("foo", "$", "foo!", 0..3),
            ("foo\\b", "=", "foo!", 0..3),
        ] {
            let stuck = Ending::Stuck(passed.into(), rest.into());
            assert_eq!(measure(&[passed, rest].concat(), subject), (stuck, taken));
        }
        assert_eq!(measure("a+b", "xAAB"), (Ending::OtherCase, 1..4));
        assert_eq!(measure("a+b", "xaab"), (Ending::Match, 1..4));
    }
}
