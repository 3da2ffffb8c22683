//! Runs an inspection's steps on one buffer, backtracking over the places where contents match.

use std::ops::Range;

use super::numbers::{LONGEST_TEXT, ber_element, calculate, masked, read};
use super::transform::base64_prefix;
use crate::engine::search::{Compiled, Request, Searcher};
use crate::signature::{
    Base64Decode, ByteJump, Content, Dialect, Encoding, JumpOrigin, Number, NumberTest, Operand,
    Pcre, Span, Spanned, Step, Value,
};
use crate::substring::find;

/// Bounds the stack, whatever the limit on retries. No real rule has this many options.
const DEEPEST: u32 = 1000;

/// A signature's patterns by the start of their options.
pub type Searches = [(u16, Compiled)];

/// The state of one evaluation of one signature.
pub struct Run<'a> {
    pub dialect: Dialect,
    pub searches: &'a Searches,
    pub searcher: &'a mut Searcher,
    pub variables: &'a mut [u64; 256],
    /// With variables, what failed from one place may hold from there another time.
    pub has_variables: bool,
    /// How many more times a content or pattern may try a later match.
    pub retries: u32,
    pub depth: u32,
    pub ran_out_of_retries: bool,
    pub pcre_gave_up: bool,
    /// Where the steps left the cursor, if they held.
    pub cursor: usize,
    /// If it is wanted: what each content and pattern matched, the last first.
    pub marks: Option<Vec<(Span, Range<usize>)>>,
}

/// Bytes of a buffer, and how far into the buffer they start.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub data: &'a [u8],
    pub base: u64,
}

/// From which cursors the remaining steps are known to fail.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Miss {
    Here,
    Onward,
    Anywhere,
}

type Steps = [Spanned<Step>];
type Verdict = Result<(), Miss>;

impl Run<'_> {
    pub fn matches(&mut self, steps: &Steps, view: View) -> bool {
        let opened = self.searcher.open();
        let verdict = self.descend(steps, view, 0);
        self.searcher.close(opened);
        verdict.is_ok()
    }

    fn descend(&mut self, steps: &Steps, view: View, cursor: usize) -> Verdict {
        let Some((step, rest)) = steps.split_first() else {
            self.cursor = cursor;
            return Ok(());
        };
        if self.depth == DEEPEST {
            self.ran_out_of_retries = true;
            return Err(Miss::Anywhere);
        }
        self.depth += 1;
        let verdict = self.step(step, rest, view, cursor);
        self.depth -= 1;
        match verdict {
            Err(_) if self.has_variables && !self.ran_out_of_retries => Err(Miss::Here),
            verdict => verdict,
        }
    }

    fn step(&mut self, step: &Spanned<Step>, rest: &Steps, view: View, cursor: usize) -> Verdict {
        let next = match &step.item {
            Step::Content(content) => return self.content(content, step.span, rest, view, cursor),
            Step::Pcre(pcre) => return self.pcre(pcre, step.span, rest, view, cursor),
            other => self.simple(other, view, cursor),
        };
        let (relative, moves) = match &step.item {
            Step::ByteTest(test) => (test.number.relative, false),
            Step::IsDataAt { relative, .. } | Step::Size { relative, .. } => (*relative, false),
            Step::Base64Decode(decode) => (decode.relative, false),
            Step::ByteJump(jump) => (jump.number.relative, true),
            _ => (true, true),
        };
        let next = next.ok_or(if relative { Miss::Here } else { Miss::Anywhere })?;
        self.descend(rest, view, next).map_err(|miss| match miss {
            _ if moves && !relative => Miss::Anywhere,
            Miss::Onward if moves => Miss::Here,
            miss => miss,
        })
    }

    /// A step with at most one way to hold. Returns the cursor after it.
    fn simple(&mut self, step: &Step, view: View, cursor: usize) -> Option<usize> {
        let data = view.data;
        match step {
            Step::Content(_) | Step::Pcre(_) => None,
            Step::ByteTest(test) => {
                let (number, _) = self.number(&test.number, data, cursor)?;
                let operand = self.operand(test.operand);
                let holds = match test.test {
                    NumberTest::Compare(comparison) => comparison.holds(number, operand),
                    NumberTest::And => number & operand != 0,
                    NumberTest::Xor => number ^ operand != 0,
                };
                (holds != test.negated).then_some(cursor)
            }
            Step::ByteJump(jump) => self.jump(jump, data, cursor),
            Step::ByteExtract(extract) => {
                let (number, end) = self.number(&extract.number, data, cursor)?;
                let number = number.wrapping_mul(extract.multiplier.into());
                self.variables[usize::from(extract.slot)] =
                    number.checked_next_multiple_of(extract.align.into())?;
                Some(end)
            }
            Step::ByteMath(math) => {
                let whole = Number {
                    bitmask: 0,
                    ..math.number
                };
                let (number, end) = self.number(&whole, data, cursor)?;
                let result = calculate(number, math.operator, self.operand(math.operand))?;
                self.variables[usize::from(math.slot)] = masked(result, math.number.bitmask);
                Some(if self.dialect == Dialect::Snort3 {
                    cursor
                } else {
                    end
                })
            }
            &Step::IsDataAt {
                position,
                relative,
                negated,
            } => {
                // Suricata counts a relative position from 1, and an absolute one from 0.
                let from = match (relative, self.dialect) {
                    (false, _) => 0,
                    (true, Dialect::Suricata) => cursor as i64 - 1,
                    (true, Dialect::Snort3) => cursor as i64,
                };
                let exists = from + self.value(position) < data.len() as i64;
                (exists != negated).then_some(cursor)
            }
            Step::Size { size, relative } => {
                let measured = match relative {
                    true => (data.len() - cursor) as u64,
                    false => view.base + data.len() as u64,
                };
                size.contains(measured).then_some(cursor)
            }
            Step::Base64Decode(decode) => self.base64(decode, data, cursor).then_some(cursor),
            Step::BerData { tag } => {
                let (found, header, _) = ber_element(&data[cursor..])?;
                (found == *tag).then_some(cursor + header)
            }
            Step::BerSkip { tag, optional } => match ber_element(&data[cursor..])? {
                (found, header, length) if found == *tag => (cursor + header)
                    .checked_add(length)
                    .filter(|&end| end <= data.len()),
                _ => optional.then_some(cursor),
            },
        }
    }

    /// Small enough that sums of a few cannot overflow.
    fn value(&self, value: Value) -> i64 {
        match value {
            Value::Constant(constant) => constant.into(),
            Value::Variable(slot) => self.variables[usize::from(slot)].min(1 << 40) as i64,
        }
    }

    fn operand(&self, operand: Operand) -> u64 {
        match operand {
            Operand::Constant(constant) => constant,
            Operand::Variable(slot) => self.variables[usize::from(slot)],
        }
    }

    /// The number, and where it ends.
    fn number(&self, number: &Number, data: &[u8], cursor: usize) -> Option<(u64, usize)> {
        let from = if number.relative { cursor as i64 } else { 0 };
        let start = usize::try_from(from + self.value(number.offset)).ok()?;
        let length = usize::try_from(self.value(number.bytes)).ok()?;
        let rest = data.get(start..)?;
        let (value, taken) = match (length, number.encoding) {
            (0, Encoding::Text(_)) => read(&rest[..rest.len().min(LONGEST_TEXT)], number.encoding)?,
            _ => read(rest.get(..length)?, number.encoding)?,
        };
        Some((masked(value, number.bitmask), start + taken))
    }

    fn jump(&self, jump: &ByteJump, data: &[u8], cursor: usize) -> Option<usize> {
        let (number, end) = self.number(&jump.number, data, cursor)?;
        let distance = number.checked_mul(jump.multiplier.into())?;
        let distance = distance.checked_next_multiple_of(if jump.align { 4 } else { 1 })?;
        let from = match jump.from {
            JumpOrigin::AfterNumber => end,
            JumpOrigin::Beginning => 0,
            JumpOrigin::End => data.len(),
        };
        let target = (from as i64 + self.value(jump.post_offset)).checked_add_unsigned(distance)?;
        let is_lost = target < 0 && self.dialect == Dialect::Snort3;
        (!is_lost && target <= data.len() as i64).then_some(target.max(0) as usize)
    }

    fn base64(&mut self, decode: &Base64Decode, data: &[u8], cursor: usize) -> bool {
        let from = if decode.relative { cursor } else { 0 };
        let text = data[from..]
            .get(decode.offset as usize..)
            .unwrap_or_default();
        let text = match decode.bytes as usize {
            0 => text,
            most => &text[..most.min(text.len())],
        };
        let data = &base64_prefix(text, self.dialect);
        !data.is_empty() && self.matches(&decode.steps, View { data, base: 0 })
    }

    /// Where a content may lie.
    pub fn window(&self, content: &Content, view: View, cursor: usize) -> Range<usize> {
        let origin = match content.relative {
            true => cursor as i64,
            false => -(view.base.min(1 << 60) as i64),
        };
        let start = origin + self.value(content.skip);
        let length = view.data.len() as i64;
        let end = content
            .window
            .map_or(length, |window| start + self.value(window));
        let end = end.clamp(0, length);
        let start = match content.ends_with {
            true if end < length => end,
            true => start.max(length - content.bytes.len() as i64),
            false => start,
        };
        start.clamp(0, end) as usize..end as usize
    }

    fn content(
        &mut self,
        content: &Content,
        span: Span,
        rest: &Steps,
        view: View,
        cursor: usize,
    ) -> Verdict {
        let Range { mut start, end } = self.window(content, view, cursor);
        let find_from = |start: usize| {
            Some(start + find(&content.bytes, content.nocase, &view.data[start..end])?)
        };
        if content.negated {
            return match find_from(start) {
                None => self.descend(rest, view, cursor),
                Some(_) if content.relative => Err(Miss::Here),
                Some(_) => Err(Miss::Anywhere),
            };
        }
        let exhausted = match (content.relative, content.window) {
            (false, _) => Miss::Anywhere,
            (true, None) => Miss::Onward,
            (true, Some(_)) => Miss::Here,
        };
        while let Some(at) = find_from(start) {
            match self.descend(rest, view, at + content.bytes.len()) {
                Err(Miss::Here) => self.spend_retry()?,
                Err(Miss::Onward) if !content.relative => break,
                verdict => return verdict.map(|()| self.mark(span, at..at + content.bytes.len())),
            }
            start = at + 1;
        }
        Err(exhausted)
    }

    fn pcre(
        &mut self,
        pcre: &Pcre,
        span: Span,
        rest: &Steps,
        view: View,
        cursor: usize,
    ) -> Verdict {
        let exhausted = if pcre.relative {
            Miss::Here
        } else {
            Miss::Anywhere
        };
        let slot = self.searches.iter().find(|(start, _)| *start == span.start);
        let origin = if pcre.relative { cursor } else { 0 };
        let mut from = origin;
        while from <= view.data.len() {
            let request = slot.map(|(_, compiled)| Request {
                pattern: &pcre.pattern,
                flags: &pcre.flags,
                compiled,
                data: view.data,
                origin,
                from,
                needs_first: !pcre.negated && !rest.is_empty(),
            });
            let Some(Ok(found)) = request.map(|request| self.searcher.find(request)) else {
                self.pcre_gave_up = true;
                return Err(Miss::Anywhere);
            };
            let found = match (found, pcre.negated) {
                (None, true) => return self.descend(rest, view, cursor),
                (Some(found), false) => found,
                _ => break,
            };
            match self.descend(rest, view, found.end) {
                Err(Miss::Here | Miss::Onward) => self.spend_retry()?,
                Ok(()) => {
                    self.mark(span, found);
                    return Ok(());
                }
                verdict => return verdict,
            }
            from = found.start.max(from) + 1;
        }
        Err(exhausted)
    }

    fn mark(&mut self, span: Span, matched: Range<usize>) {
        if let Some(marks) = &mut self.marks {
            marks.push((span, matched));
        }
    }

    fn spend_retry(&mut self) -> Verdict {
        self.ran_out_of_retries |= self.retries == 0;
        self.retries = self.retries.checked_sub(1).ok_or(Miss::Anywhere)?;
        Ok(())
    }
}
