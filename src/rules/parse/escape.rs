//! What follows a backslash.

use super::{Label, Parsed, Parser};
use crate::byteset::ByteSet;
use crate::pcre;
use crate::rules::classes::{self, NEWLINE, VERTICAL};
use crate::rules::tree::Node;

const RETURN: ByteSet = ByteSet::single(b'\r');

/// An escape that means the same in a class as outside one.
pub enum Member {
    Byte(u8),
    Set(ByteSet),
}

impl<'a> Parser<'a> {
    /// Reads an escape outside a class. Its backslash, at `start`, has been read.
    pub(super) fn escape(&mut self, start: usize) -> Parsed<Node> {
        let anchor = |look| Node::Anchor(vec![look]);
        Ok(match self.next() {
            Some(b'A' | b'G') => anchor(classes::stream_start()),
            Some(b'Z') => anchor(classes::last_line_end()),
            Some(b'z') => anchor(classes::stream_end()),
            Some(b'b') => Node::Anchor(classes::word_boundary(true)),
            Some(b'B') => Node::Anchor(classes::word_boundary(false)),
            Some(b'K') => Node::EMPTY,
            Some(b'C') => self.dot(true),
            Some(b'N') => self.dot(false),
            Some(b'R') => self.line_break(),
            Some(b'X') => self.grapheme(),
            Some(b'g') => self.g_reference(start)?,
            Some(b'k') => {
                let close = match self.next() {
                    Some(b'<') => b'>',
                    Some(b'{') => b'}',
                    Some(b'\'') => b'\'',
                    _ => return Err(self.fault(start, "`\\k` needs a name, as in `\\k<name>`")),
                };
                let name = self.through(close, start, "this name")?;
                self.backreference(Label::Name(name), start)
            }
            _ => {
                self.at = start + 1;
                if let Some(number) = self.group_number() {
                    return Ok(self.backreference(Label::Number(number), start));
                }
                let properties = self.properties;
                let member = self.member(start)?;
                // From 10.45, `\p{Lu}` takes the other case too.
                if self.flags.caseless && self.properties > properties {
                    let property = String::from_utf8_lossy(&self.text[start..self.at]);
                    self.respell(start, format!("(?-i:{property})"));
                }
                match member {
                    Member::Byte(byte) => self.literal(byte),
                    Member::Set(set) => self.class(set),
                }
            }
        })
    }

    /// Reads the digits after a backslash, unless they are an octal byte.
    fn group_number(&mut self) -> Option<u32> {
        const TOO_LONG_FOR_A_NUMBER: u32 = i32::MAX as u32 / 10;
        let (start, first) = (self.at, self.peek().filter(|&digit| digit != b'0')?);
        let number = self.number(10, usize::MAX)?;
        let never_octal = number < 10 || first >= b'8' && number < TOO_LONG_FOR_A_NUMBER;
        if never_octal || number <= self.captures {
            return Some(number);
        }
        self.at = start;
        None
    }

    pub(super) fn member(&mut self, start: usize) -> Parsed<Member> {
        let Some(letter) = self.next() else {
            return Err(self.fault(start, "the pattern ends with a lone `\\`"));
        };
        let value = match letter {
            b'a' => 0x07,
            b'b' => 0x08,
            b'e' => 0x1b,
            b'f' => 0x0c,
            b'n' => 0x0a,
            b'r' => 0x0d,
            b't' => 0x09,
            b'0'..=b'7' => {
                self.at -= 1;
                self.number(8, 3).unwrap_or(0)
            }
            b'o' => self.braced_number(8, start)?,
            b'x' if self.peek() == Some(b'{') => self.braced_number(16, start)?,
            b'x' => self.number(16, 2).unwrap_or_else(|| {
                // From 10.45, the digits are required.
                self.respell(start, r"\x00".to_owned());
                0
            }),
            b'c' => match self.next() {
                Some(byte @ b' '..=b'~') => u32::from(byte.to_ascii_uppercase() ^ 0x40),
                _ => return Err(self.fault(start, "`\\c` needs a printable ASCII character")),
            },
            b'p' | b'P' => return self.property(start).map(Member::Set),
            _ if letter == b'g' || !letter.is_ascii_alphabetic() => letter.into(),
            _ => {
                let reason = || format!("`\\{}` has no meaning here", letter as char);
                let set = classes::escaped(letter).ok_or_else(|| self.fault(start, reason()))?;
                return Ok(Member::Set(set));
            }
        };
        u8::try_from(value)
            .map(Member::Byte)
            .map_err(|_| self.fault(start, "patterns match bytes, and this is above 255"))
    }

    fn braced_number(&mut self, radix: u32, start: usize) -> Parsed<u32> {
        if self.eat(b"{")
            && let Some(value) = self.number(radix, usize::MAX)
            && self.eat(b"}")
        {
            return Ok(value);
        }
        let digits = if radix == 8 { "octal" } else { "hexadecimal" };
        Err(self.fault(start, format!("expected {digits} digits in braces")))
    }

    /// PCRE2 has the Unicode tables, so it is asked which Latin-1 bytes have the property.
    fn property(&mut self, start: usize) -> Parsed<ByteSet> {
        self.properties += 1;
        if self.next() == Some(b'{') {
            self.through(b'}', start, "this property")?;
        }
        pcre::members(&self.text[start..self.at]).map_err(|error| self.fault(start, error.message))
    }

    /// `\R`, which never splits CR LF.
    fn line_break(&mut self) -> Node {
        let others = match self.only_crlf_breaks {
            true => NEWLINE,
            false => VERTICAL - RETURN,
        };
        let not_before_newline = Node::Anchor(vec![classes::after(!NEWLINE, true)]);
        let newline_or_not = Node::Alternation(vec![self.class(NEWLINE), not_before_newline]);
        let from_return = Node::Concat(vec![self.class(RETURN), newline_or_not]);
        Node::Alternation(vec![from_return, self.class(others)])
    }

    /// `\X`: in Latin-1 one byte, or CR LF, or in some versions a run of the two pictographs.
    fn grapheme(&mut self) -> Node {
        let pictographs = Node::Repeat {
            body: Box::new(self.class(ByteSet::of(b"\xa9\xae"))),
            min: 1,
            max: None,
            lazy: false,
        };
        let crlf = Node::Concat(vec![self.class(RETURN), self.class(NEWLINE)]);
        let ways = vec![crlf, pictographs, self.dot(true)];
        Node::Opaque(Box::new(Node::Alternation(ways)))
    }

    fn g_reference(&mut self, start: usize) -> Parsed<Node> {
        if self.eat(b"<") {
            self.call_through(b'>', start)
        } else if self.eat(b"'") {
            self.call_through(b'\'', start)
        } else if self.eat(b"{") {
            let label = self.label(b'}', start)?;
            Ok(self.backreference(label, start))
        } else if let Some(number) = self.relative_number() {
            Ok(self.backreference(Label::Number(number), start))
        } else {
            Err(self.fault(start, "`\\g` needs a group's number or name"))
        }
    }

    pub(super) fn call_through(&mut self, close: u8, start: usize) -> Parsed<Node> {
        let label = self.label(close, start)?;
        Ok(self.call(label, start))
    }

    pub(super) fn call(&mut self, label: Label<'a>, start: usize) -> Node {
        let target = self.target(label, start);
        Node::Call { target }
    }

    pub(super) fn backreference(&mut self, label: Label<'a>, start: usize) -> Node {
        Node::Backreference {
            target: self.target(label, start),
            caseless: self.flags.caseless,
        }
    }

    /// Reads a group's number or name, and then `close`.
    fn label(&mut self, close: u8, start: usize) -> Parsed<Label<'a>> {
        let first = self.at;
        if let Some(number) = self.relative_number()
            && self.eat(&[close])
        {
            return Ok(Label::Number(number));
        }
        self.at = first;
        self.through(close, start, "this reference")
            .map(Label::Name)
    }

    /// Reads `n`, `+n` or `-n`. One that points before the first group becomes a number that
    /// no group has.
    fn relative_number(&mut self) -> Option<u32> {
        let forward = self.eat(b"+");
        let backward = !forward && self.eat(b"-");
        let number = self.number(10, usize::MAX)?;
        Some(match (forward, backward) {
            (true, _) => self.captures.saturating_add(number),
            (_, true) if number > self.captures => u32::MAX,
            (_, true) => self.captures + 1 - number,
            _ => number,
        })
    }
}
