//! A piece of a statement that knows its place, and the small values that options are made of.

use std::ops::Range;

use crate::rules::Fault;
use crate::rules::diagnostic::printable;
use crate::signature::{Comparison, Interval, Span};

pub type Parsed<T> = Result<T, Fault>;

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub bytes: &'a [u8],
    /// Where it starts in the statement.
    pub at: usize,
}

impl<'a> Token<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, at: 0 }
    }

    pub fn len(self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(self) -> bool {
        self.bytes.is_empty()
    }

    pub fn slice(self, range: Range<usize>) -> Self {
        Self {
            at: self.at + range.start,
            bytes: &self.bytes[range],
        }
    }

    pub fn skip(self, count: usize) -> Self {
        self.slice(count..self.len())
    }

    pub fn trim(self) -> Self {
        let rest = self.skip(self.len() - self.bytes.trim_ascii_start().len());
        rest.slice(0..rest.bytes.trim_ascii_end().len())
    }

    /// Statements are short enough for their offsets to fit.
    pub fn span(self) -> Span {
        Span {
            start: self.at as u16,
            end: (self.at + self.len()) as u16,
        }
    }

    pub fn is(self, word: &str) -> bool {
        self.bytes.eq_ignore_ascii_case(word.as_bytes())
    }

    /// What follows the prefix, trimmed.
    pub fn after(self, prefix: &str) -> Option<Self> {
        let start = self.bytes.get(..prefix.len())?;
        (start.eq_ignore_ascii_case(prefix.as_bytes())).then(|| self.skip(prefix.len()).trim())
    }

    /// Takes off a leading `!`, and says whether there was one.
    pub fn negation(self) -> (bool, Self) {
        self.after("!").map_or((false, self), |rest| (true, rest))
    }

    pub fn unquoted(self) -> Self {
        match self.bytes {
            [b'"', .., b'"'] => self.slice(1..self.len() - 1).trim(),
            _ => self,
        }
    }

    /// Both sides of the first separator, trimmed.
    pub fn split_once(self, separator: &str) -> Option<(Self, Self)> {
        let mut windows = self.bytes.windows(separator.len());
        let at = windows.position(|window| window == separator.as_bytes())?;
        let rest = self.skip(at + separator.len());
        Some((self.slice(0..at).trim(), rest.trim()))
    }

    /// The trimmed pieces between separators. An empty token has none.
    pub fn split(self, separator: u8) -> impl Iterator<Item = Self> {
        let mut rest = Some(self).filter(|rest| !rest.is_empty());
        std::iter::from_fn(move || {
            let all = rest?;
            let at = memchr::memchr(separator, all.bytes);
            rest = at.map(|at| all.skip(at + 1));
            Some(all.slice(0..at.unwrap_or(all.len())).trim())
        })
    }

    /// The first word, and the rest.
    pub fn word(self) -> (Self, Self) {
        let blank = self.bytes.iter().position(u8::is_ascii_whitespace);
        let end = blank.unwrap_or(self.len());
        (self.slice(0..end), self.skip(end).trim())
    }

    pub fn fault(self, reason: impl Into<String>) -> Fault {
        Fault::new(self.at..self.at + self.len().max(1), reason)
    }

    pub fn refuse<T>(self, reason: impl Into<String>) -> Parsed<T> {
        Err(self.fault(reason))
    }

    /// Refuses by name: `kind` is "keyword", "protocol" and the like.
    pub fn unsupported<T>(self, kind: &str) -> Parsed<T> {
        self.refuse(format!("the {kind} `{}` is not supported", self.shown()))
    }

    /// Safe to print, and short.
    pub fn shown(self) -> String {
        const LONGEST: usize = 40;
        match self.len() > LONGEST {
            true => printable(&self.bytes[..LONGEST]) + "...",
            false => printable(self.bytes),
        }
    }

    /// As UTF-8, or failing that Latin-1.
    pub fn to_text(self) -> String {
        match str::from_utf8(self.bytes) {
            Ok(text) => text.to_owned(),
            Err(_) => self.bytes.iter().copied().map(char::from).collect(),
        }
    }

    pub fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Option<T> {
        let found = choices.iter().find(|(name, _)| self.is(name));
        found.map(|&(_, value)| value)
    }

    pub fn one_of<T: Copy>(self, choices: &[(&str, T)]) -> Parsed<T> {
        self.choice(choices).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            self.fault(format!("expected one of `{}`", names.join("`, `")))
        })
    }

    /// Decimal, or hexadecimal after `0x`.
    pub fn number<T: TryFrom<i128>>(self) -> Parsed<T> {
        self.number_in(10)
    }

    /// As in C, where a leading zero means octal.
    pub fn c_number<T: TryFrom<i128>>(self) -> Parsed<T> {
        let digits = self.after("-").unwrap_or(self);
        self.number_in(if digits.after("0").is_some() { 8 } else { 10 })
    }

    fn number_in<T: TryFrom<i128>>(self, base: u32) -> Parsed<T> {
        let (sign, digits) = match self.after("-") {
            Some(digits) => (-1, digits),
            None => (1, self.after("+").unwrap_or(self)),
        };
        let (base, digits) = digits.after("0x").map_or((base, digits), |hex| (16, hex));
        let mut value = 0i128;
        for &byte in digits.bytes {
            let Some(digit) = char::from(byte).to_digit(base) else {
                return self.refuse("expected a number");
            };
            value = value
                .saturating_mul(base.into())
                .saturating_add(digit.into());
        }
        if digits.is_empty() {
            return self.refuse("expected a number");
        }
        T::try_from(sign * value).map_err(|_| self.fault("this number is out of range"))
    }

    pub fn positive<T: TryFrom<i128> + Default + PartialEq>(self) -> Parsed<T> {
        match self.number()? {
            zero if zero == T::default() => self.refuse("this number must be at least 1"),
            number => Ok(number),
        }
    }

    /// Takes off a leading comparison sign.
    pub fn comparison(self) -> Option<(Comparison, Self)> {
        const SIGNS: [(&str, Comparison); 8] = [
            ("<=", Comparison::LessOrEqual),
            (">=", Comparison::GreaterOrEqual),
            ("!=", Comparison::NotEqual),
            ("==", Comparison::Equal),
            ("<", Comparison::Less),
            (">", Comparison::Greater),
            ("!", Comparison::NotEqual),
            ("=", Comparison::Equal),
        ];
        let mut signs = SIGNS.iter();
        signs.find_map(|&(sign, comparison)| Some((comparison, self.after(sign)?)))
    }

    /// `5`, `>5`, `!5`; `5<>9` and `5-9` without their ends; `5<=>9` with them.
    pub fn interval(self, largest: u32) -> Parsed<Interval> {
        let text = self.unquoted();
        let (negated, range) = text.negation();
        for (separator, inset) in [("<=>", 0), ("<>", 1), ("-", 1)] {
            if let Some((low, high)) = range.split_once(separator) {
                let (low, high) = (low.at_most(largest)?, high.at_most(largest)?);
                return self.between(low + inset, high - inset, largest, negated);
            }
        }
        let (comparison, number) = text.comparison().unwrap_or((Comparison::Equal, text));
        number.compared(comparison, largest)
    }

    /// The values that compare so with this number.
    pub fn compared(self, comparison: Comparison, largest: u32) -> Parsed<Interval> {
        let value = self.at_most(largest)?;
        let (min, max) = match comparison {
            Comparison::Less => (0, value - 1),
            Comparison::LessOrEqual => (0, value),
            Comparison::Equal | Comparison::NotEqual => (value, value),
            Comparison::GreaterOrEqual => (value, u32::MAX.into()),
            Comparison::Greater => (value + 1, u32::MAX.into()),
        };
        self.between(min, max, largest, comparison == Comparison::NotEqual)
    }

    fn at_most(self, largest: u32) -> Parsed<i64> {
        match self.number::<u32>()? {
            number if number > largest => self.refuse(format!("the most allowed is {largest}")),
            number => Ok(number.into()),
        }
    }

    fn between(self, min: i64, max: i64, largest: u32, negated: bool) -> Parsed<Interval> {
        if min > max.min(largest.into()) {
            return self.refuse("no value can pass this test");
        }
        let (min, max) = (min as u32, max as u32);
        Ok(Interval { min, max, negated })
    }
}

/// The parts of a value that must come in a fixed order, and then the optional ones.
pub struct Parts<'a, I> {
    whole: Token<'a>,
    rest: I,
}

pub fn parts(whole: Token<'_>) -> Parts<'_, impl Iterator<Item = Token<'_>>> {
    let rest = whole.split(b',');
    Parts { whole, rest }
}

impl<'a, I: Iterator<Item = Token<'a>>> Parts<'a, I> {
    pub fn need(&mut self, what: &str) -> Parsed<Token<'a>> {
        let part = self.rest.next().filter(|part| !part.is_empty());
        part.ok_or_else(|| self.whole.fault(format!("{what} is missing")))
    }

    pub fn end(&mut self) -> Parsed<()> {
        self.next()
            .map_or(Ok(()), |part| part.unsupported("option"))
    }
}

impl<'a, I: Iterator<Item = Token<'a>>> Iterator for Parts<'a, I> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        self.rest.find(|part| !part.is_empty())
    }
}
