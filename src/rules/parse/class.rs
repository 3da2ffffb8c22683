//! Classes in square brackets.

use super::escape::Member;
use super::{Parsed, Parser};
use crate::byteset::ByteSet;
use crate::rules::Fault;
use crate::rules::classes::{self, WORD};
use crate::rules::respell::exactly;
use crate::rules::tree::{Around, Node};

impl Parser<'_> {
    /// Reads what the `[` at `start` opens. `[[:<:]]` and `[[:>:]]` are two items, of which the
    /// first goes to `earlier`.
    pub(super) fn bracket(&mut self, start: usize, earlier: &mut Vec<Node>) -> Parsed<Node> {
        let behind = self.eat(b"[:>:]]");
        if behind || self.eat(b"[:<:]]") {
            earlier.push(Node::Anchor(classes::word_boundary(true)));
            return Ok(Node::Around(Around {
                behind,
                negated: false,
                body: Box::new(self.class(WORD)),
            }));
        }
        self.skip_ignored_in_class();
        let negated = !self.quoted && self.eat(b"^");
        let properties = self.properties;
        let listed = self.members(start)?;
        if self.unicode_classes {
            // `(*UCP)` redefines POSIX classes even within ASCII.
            return Ok(self.class(ByteSet::ALL));
        }
        let set = if negated { !listed } else { listed };
        if self.flags.caseless && self.properties > properties {
            self.respell(start, exactly(set));
        }
        Ok(self.class(set))
    }

    fn members(&mut self, open: usize) -> Parsed<ByteSet> {
        // Only bytes that are spelt out take the other case.
        let (mut spelt, mut named) = (ByteSet::EMPTY, ByteSet::EMPTY);
        // The last byte and its offset, while it may still begin a range.
        let mut low: Option<(u8, usize)> = None;
        let (mut in_range, mut first) = (false, true);
        loop {
            self.skip_ignored_in_class();
            let start = self.at;
            let member = match self.next() {
                None => return Err(Fault::new(open..open + 1, "this `[` has no closing `]`")),
                Some(byte) if self.quoted => Member::Byte(byte),
                Some(b']') if !first => break,
                Some(b'-') if low.is_some() && !in_range => {
                    in_range = true;
                    continue;
                }
                Some(b'[') => self.posix(start)?.map_or(Member::Byte(b'['), Member::Set),
                Some(b'\\') => self.member(start)?,
                Some(byte) => Member::Byte(byte),
            };
            match (low.take().filter(|_| in_range), member) {
                (None, Member::Set(set)) => named |= set,
                (None, Member::Byte(byte)) => {
                    spelt.insert(byte);
                    low = Some((byte, start));
                }
                (Some((low, _)), Member::Byte(high)) if low <= high => {
                    spelt |= ByteSet::range(low..=high);
                }
                (Some((_, start)), Member::Byte(_)) => {
                    return Err(self.fault(start, "this range runs backwards"));
                }
                (Some((_, start)), Member::Set(_)) => {
                    let reason = "a range cannot end in a class; write `\\-` for a hyphen";
                    return Err(self.fault(start, reason));
                }
            }
            (in_range, first) = (false, false);
        }
        if in_range {
            spelt.insert(b'-');
        }
        Ok(self.cased(spelt) | named)
    }

    fn skip_ignored_in_class(&mut self) {
        self.skip_quote_marks();
        while self.flags.extended_more && !self.quoted && (self.eat(b" ") || self.eat(b"\t")) {
            self.skip_quote_marks();
        }
    }

    /// Reads the rest of `[:name:]`, if that is what the `[` at `start` opens.
    fn posix(&mut self, start: usize) -> Parsed<Option<ByteSet>> {
        let Some(inside) = self.rest().strip_prefix(b":") else {
            return Ok(None);
        };
        let mut length = 0;
        loop {
            length += match inside[length..] {
                [b':', b']', ..] => break,
                [b'\\', b']' | b'\\', ..] => 2,
                [] | [b']', ..] | [b'[', b':', ..] => return Ok(None),
                _ => 1,
            };
        }
        self.at += length + 3;
        let name = &inside[..length];
        let negated = name.strip_prefix(b"^");
        let set = classes::posix(negated.unwrap_or(name), self.flags.caseless)
            .ok_or_else(|| self.fault(start, "there is no POSIX class of this name"))?;
        Ok(Some(if negated.is_some() { !set } else { set }))
    }
}
