//! The syntax of PCRE2 10.42, on bytes.
//!
//! The parser takes all that PCRE2 does, within the limits below, and a little more: the caller
//! lets PCRE2 refuse the rest, such as a look-behind of no fixed length.

mod class;
mod escape;
mod group;

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::Fault;
use super::classes::{self, HIGH, NEWLINE};
use super::respell::Respelling;
use super::tree::{Group, Node, Tree};
use crate::byteset::ByteSet;
use crate::pcre;

pub const MAX_PATTERN_BYTES: usize = 256 << 10;
pub const MAX_NESTING: usize = 250;
pub const MAX_REPEAT: u32 = 65_535;

type Parsed<T> = Result<T, Fault>;

#[derive(Clone, Copy, Default)]
struct Flags {
    caseless: bool,
    dot_all: bool,
    multiline: bool,
    extended: bool,
    /// `(?xx)`: blanks in a class are ignored too.
    extended_more: bool,
    no_capture: bool,
    ungreedy: bool,
    dollar_end_only: bool,
}

/// What a back-reference or a call names.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Label<'a> {
    Number(u32),
    Name(&'a [u8]),
}

struct Parser<'a> {
    text: &'a [u8],
    at: usize,
    flags: Flags,
    /// Inside `\Q..\E`.
    quoted: bool,
    depth: usize,
    /// The number of the capture group that opened last.
    captures: u32,
    /// The number of each of `tree.groups`.
    numbers: Vec<u32>,
    names: Vec<(&'a [u8], u32)>,
    /// Each label with its index in `tree.targets` and its first use.
    references: FxHashMap<Label<'a>, (usize, Range<usize>)>,
    /// How many `(*ACCEPT)` have been read.
    accepts: usize,
    /// How many `\p` and `\P` have been read.
    properties: usize,
    /// Whether the order in which paths are tried can change where matches end.
    greed_matters: bool,
    /// From the leading settings: `(*UCP)`, a newline other than LF, and `(*BSR_ANYCRLF)`.
    unicode_classes: bool,
    newline: &'a str,
    only_crlf_breaks: bool,
    tree: Tree,
}

pub fn parse(text: &[u8], flags: &str) -> Parsed<Tree> {
    if text.len() > MAX_PATTERN_BYTES {
        let reason = format!("the pattern is longer than the limit of {MAX_PATTERN_BYTES} bytes");
        return Err(Fault::new(MAX_PATTERN_BYTES..text.len(), reason));
    }
    let (settings, at) = pcre::leading_options(text);
    if settings.contains(&"UTF") {
        let reason = "patterns match bytes, so `(*UTF)` is not allowed";
        return Err(Fault::new(0..at, reason));
    }
    let last_of = |names: &[&str]| settings.iter().copied().rfind(|name| names.contains(name));
    let newline = last_of(&["LF", "CR", "CRLF", "ANY", "ANYCRLF", "NUL"]).unwrap_or("LF");
    let unicode_classes = settings.contains(&"UCP");
    let forbids_empty = last_of(&["NOTEMPTY", "NOTEMPTY_ATSTART"]).is_some();
    let mut parser = Parser {
        text,
        at,
        flags: Flags {
            caseless: flags.contains('i'),
            dot_all: flags.contains('s'),
            multiline: flags.contains('m'),
            extended: flags.contains('x'),
            ungreedy: flags.contains('G'),
            dollar_end_only: flags.contains('E'),
            ..Flags::default()
        },
        quoted: false,
        depth: 0,
        captures: 0,
        numbers: Vec::new(),
        names: Vec::new(),
        references: FxHashMap::default(),
        accepts: 0,
        properties: 0,
        greed_matters: false,
        unicode_classes,
        newline,
        only_crlf_breaks: last_of(&["BSR_ANYCRLF", "BSR_UNICODE"]) == Some("BSR_ANYCRLF"),
        tree: Tree {
            groups: Vec::new(),
            targets: Vec::new(),
            alphabet: ByteSet::EMPTY,
            foreign: unicode_classes || newline != "LF" || forbids_empty,
            respellings: Vec::new(),
            needless_greed: Vec::new(),
        },
    };
    parser.numbered(0, |parser| parser.alternation())?;
    if parser.at < text.len() {
        return Err(Fault::new(
            parser.at..parser.at + 1,
            "this `)` closes no group",
        ));
    }
    parser.finish()
}

impl<'a> Parser<'a> {
    fn finish(mut self) -> Parsed<Tree> {
        if self.greed_matters {
            self.tree.needless_greed.clear();
        }
        if self.references.is_empty() {
            return Ok(self.tree);
        }
        let mut groups: FxHashMap<Label, Vec<usize>> = FxHashMap::default();
        for (index, &number) in self.numbers.iter().enumerate() {
            groups.entry(Label::Number(number)).or_default().push(index);
        }
        let mut named = rustc_hash::FxHashSet::default();
        self.names.retain(|&pair| named.insert(pair));
        for (name, number) in self.names {
            let numbered = groups[&Label::Number(number)].clone();
            groups
                .entry(Label::Name(name))
                .or_default()
                .extend(numbered);
        }
        let mut references: Vec<_> = self.references.into_iter().collect();
        references.sort_by_key(|(_, (index, _))| *index);
        for (label, (_, span)) in references {
            let missing = || Fault::new(span, "this refers to a group that does not exist");
            let target = groups.remove(&label).ok_or_else(missing)?;
            self.tree.targets.push(target);
        }
        Ok(self.tree)
    }

    /// Reads the body of the capture group `number`.
    fn numbered(
        &mut self,
        number: u32,
        body: impl FnOnce(&mut Self) -> Parsed<Node>,
    ) -> Parsed<Node> {
        let (index, accepts) = (self.tree.groups.len(), self.accepts);
        self.numbers.push(number);
        self.tree.groups.push(Group {
            body: Node::EMPTY,
            accepts: false,
        });
        self.tree.groups[index].body = body(self)?;
        self.tree.groups[index].accepts = self.accepts > accepts;
        Ok(Node::Capture(index))
    }

    fn alternation(&mut self) -> Parsed<Node> {
        self.branches(false).map(any_of)
    }

    /// Reads up to a `)` or the end. With `reset`, each branch numbers its groups alike.
    fn branches(&mut self, reset: bool) -> Parsed<Vec<Node>> {
        let (first, mut highest) = (self.captures, self.captures);
        let mut branches = Vec::new();
        loop {
            branches.push(self.sequence()?);
            highest = highest.max(self.captures);
            if !self.eat(b"|") {
                self.captures = highest;
                return Ok(branches);
            }
            if reset {
                self.captures = first;
            }
        }
    }

    fn sequence(&mut self) -> Parsed<Node> {
        let mut items = Vec::new();
        loop {
            self.skip_ignored()?;
            match self.peek() {
                None => break,
                Some(b'|' | b')') if !self.quoted => break,
                Some(byte) => {
                    if let Some(item) = self.item(byte, &mut items)? {
                        let item = self.quantified(item)?;
                        items.push(item);
                    }
                }
            }
        }
        Ok(match items.len() {
            1 => items.swap_remove(0),
            _ => Node::Concat(items),
        })
    }

    /// Reads the item that starts with `byte`. `None` for one that only sets flags.
    fn item(&mut self, byte: u8, earlier: &mut Vec<Node>) -> Parsed<Option<Node>> {
        let start = self.at;
        if !self.quoted && self.quantifier()?.is_some() {
            return Err(self.fault(start, "there is nothing here to repeat"));
        }
        self.at += 1;
        let flags = self.flags;
        Ok(Some(match byte {
            _ if self.quoted => self.literal(byte),
            b'(' => return self.group(start),
            b'[' => self.bracket(start, earlier)?,
            b'\\' => self.escape(start)?,
            b'.' => self.dot(flags.dot_all),
            b'^' if flags.multiline => Node::Anchor(classes::line_start()),
            b'^' => Node::Anchor(vec![classes::stream_start()]),
            b'$' if flags.multiline => Node::Anchor(vec![classes::after(NEWLINE, true)]),
            b'$' if flags.dollar_end_only => Node::Anchor(vec![classes::stream_end()]),
            b'$' => Node::Anchor(vec![classes::last_line_end()]),
            _ => {
                if byte == b'{' && self.looks_like_count() {
                    // From 10.43, `{,2}` and `{ 1}` are counts.
                    self.respell(start, "\\{".to_owned());
                }
                self.literal(byte)
            }
        }))
    }

    /// Has PCRE2 given `text` in place of all from `start` to here.
    fn respell(&mut self, start: usize, text: String) {
        let all = &mut self.tree.respellings;
        all.truncate(all.partition_point(|earlier| earlier.span.start < start));
        let span = start..self.at;
        all.push(Respelling { span, text });
    }

    fn looks_like_count(&self) -> bool {
        let mut rest = self.rest().iter();
        rest.find(|byte| !b"0123456789, \t".contains(byte)) == Some(&b'}')
    }

    fn quantified(&mut self, item: Node) -> Parsed<Node> {
        self.skip_ignored()?;
        if self.quoted {
            return Ok(item);
        }
        let Some((min, max)) = self.quantifier()? else {
            return Ok(item);
        };
        let end = self.at;
        self.skip_ignored()?;
        let possessive = !self.quoted && self.eat(b"+");
        let flipped = !self.quoted && !possessive && self.eat(b"?");
        let is_class = matches!(item, Node::Class(_));
        self.greed_matters |= possessive && !is_class;
        if is_class && max.is_none() && !(possessive || flipped || self.flags.ungreedy) {
            self.tree.needless_greed.push(end);
        }
        let repeat = Node::Repeat {
            body: Box::new(item),
            min,
            max,
            lazy: !possessive && flipped != self.flags.ungreedy,
        };
        Ok(match possessive {
            true => Node::Atomic(Box::new(repeat)),
            false => repeat,
        })
    }

    fn quantifier(&mut self) -> Parsed<Option<(u32, Option<u32>)>> {
        let bounds = match self.peek() {
            Some(b'*') => (0, None),
            Some(b'+') => (1, None),
            Some(b'?') => (0, Some(1)),
            Some(b'{') => return self.counts(),
            _ => return Ok(None),
        };
        self.at += 1;
        Ok(Some(bounds))
    }

    /// Reads `{n}`, `{n,}` or `{n,m}`, and leaves any other brace unread.
    fn counts(&mut self) -> Parsed<Option<(u32, Option<u32>)>> {
        let start = self.at;
        self.at += 1;
        let min = self.number(10, usize::MAX);
        let max = match self.eat(b",") {
            true => self.number(10, usize::MAX),
            false => min,
        };
        let (Some(min), true) = (min, self.eat(b"}")) else {
            self.at = start;
            return Ok(None);
        };
        if min.max(max.unwrap_or(0)) > MAX_REPEAT {
            let reason = format!("this count is above the limit of {MAX_REPEAT}");
            return Err(self.fault(start, reason));
        }
        if max.is_some_and(|max| max < min) {
            return Err(self.fault(start, "these counts are out of order"));
        }
        Ok(Some((min, max)))
    }

    /// Passes comments, `\Q`, `\E` and, under `x`, white space.
    fn skip_ignored(&mut self) -> Parsed<()> {
        loop {
            self.skip_quote_marks();
            let start = self.at;
            match self.rest() {
                _ if self.quoted => return Ok(()),
                [b'(', b'?', b'#', ..] => drop(self.through(b')', start, "this comment")?),
                [b'\t'..=b'\r' | b' ' | 0x85, ..] if self.flags.extended => self.at += 1,
                [b'#', ..] if self.flags.extended => {
                    while self.peek().is_some() && !self.eat_newline() {
                        self.at += 1;
                    }
                }
                _ => return Ok(()),
            }
        }
    }

    fn skip_quote_marks(&mut self) {
        loop {
            self.quoted = match self.rest() {
                [b'\\', b'E', ..] => false,
                [b'\\', b'Q', ..] if !self.quoted => true,
                _ => return,
            };
            self.at += 2;
        }
    }

    fn eat_newline(&mut self) -> bool {
        let endings: &[&[u8]] = match self.newline {
            "CR" => &[b"\r"],
            "CRLF" => &[b"\r\n"],
            "ANYCRLF" => &[b"\r", b"\n"],
            "ANY" => &[b"\r", b"\n", b"\x0b", b"\x0c", b"\x85"],
            "NUL" => &[b"\0"],
            _ => &[b"\n"],
        };
        endings.iter().any(|ending| self.eat(ending))
    }

    fn literal(&mut self, byte: u8) -> Node {
        let set = self.cased(ByteSet::single(byte));
        self.class(set)
    }

    fn cased(&self, set: ByteSet) -> ByteSet {
        match self.flags.caseless {
            true => classes::fold(set),
            false => set,
        }
    }

    fn dot(&mut self, all: bool) -> Node {
        self.class(match all || self.newline != "LF" {
            true => ByteSet::ALL,
            false => !NEWLINE,
        })
    }

    fn class(&mut self, mut set: ByteSet) -> Node {
        if self.unicode_classes {
            // Properties move Latin-1 bytes between classes, and also the ASCII separators.
            set |= HIGH | ByteSet::range(0x1c..=0x1f);
        }
        self.tree.alphabet |= set;
        Node::Class(set)
    }

    /// The index in `Tree::targets` for a reference that runs from `start` to here.
    fn target(&mut self, label: Label<'a>, start: usize) -> usize {
        let new = (self.references.len(), start..self.at);
        self.references.entry(label).or_insert(new).0
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn peek(&self) -> Option<u8> {
        self.text.get(self.at).copied()
    }

    fn next(&mut self) -> Option<u8> {
        self.peek().inspect(|_| self.at += 1)
    }

    fn eat(&mut self, expected: &[u8]) -> bool {
        let found = self.rest().starts_with(expected);
        self.at += if found { expected.len() } else { 0 };
        found
    }

    /// Reads through `close`, and gives the text before it. `what` began at `start`.
    fn through(&mut self, close: u8, start: usize, what: &str) -> Parsed<&'a [u8]> {
        let rest = self.rest();
        let length = memchr::memchr(close, rest).ok_or_else(|| {
            let reason = format!("{what} has no closing `{}`", close as char);
            Fault::new(start..self.text.len(), reason)
        })?;
        self.at += length + 1;
        Ok(&rest[..length])
    }

    /// Reads from one to `most` digits. The value saturates.
    fn number(&mut self, radix: u32, most: usize) -> Option<u32> {
        let digits = self.rest().iter().take(most);
        let mut value = None;
        for digit in digits.map_while(|&byte| char::from(byte).to_digit(radix)) {
            let shifted = value.unwrap_or(0u32).saturating_mul(radix);
            value = Some(shifted.saturating_add(digit));
            self.at += 1;
        }
        value
    }

    fn fault(&self, start: usize, reason: impl Into<String>) -> Fault {
        Fault::new(start..self.at, reason)
    }
}

fn any_of(mut branches: Vec<Node>) -> Node {
    match branches.len() {
        1 => branches.swap_remove(0),
        _ => Node::Alternation(branches),
    }
}
