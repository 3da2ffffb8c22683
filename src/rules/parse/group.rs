//! Everything in parentheses: groups, look-around, conditions, calls, flags and verbs.

use super::{Flags, Label, MAX_NESTING, Parsed, Parser, any_of};
use crate::rules::Fault;
use crate::rules::tree::{Around, Node};

impl<'a> Parser<'a> {
    /// Reads what the `(` at `start` opens. `None` if it matches nothing and cannot be repeated.
    pub(super) fn group(&mut self, start: usize) -> Parsed<Option<Node>> {
        if self.eat(b"*") {
            return self.verb(start).map(Some);
        }
        if !self.eat(b"?") {
            return match self.flags.no_capture {
                true => self.body(start).map(Some),
                false => self.capture(None, start).map(Some),
            };
        }
        let (length, kind) = match self.rest() {
            [b'<', b'=' | b'!' | b'*', ..] | [b'P', b'<' | b'=' | b'>', ..] => (2, self.rest()),
            [b'0'..=b'9' | b'+', ..] | [b'-', b'0'..=b'9', ..] => {
                return self.call_through(b')', start).map(Some);
            }
            [b'R', b')', ..] => (2, self.rest()),
            [
                b'|' | b'>' | b'=' | b'!' | b'*' | b'<' | b'\'' | b'&' | b'(' | b'C',
                ..,
            ] => (1, self.rest()),
            _ => return self.flag_group(start),
        };
        self.at += length;
        let node = match &kind[..length] {
            b"|" => any_of(self.enclosed(start, |parser| parser.branches(true))?),
            b">" => self.atomic(start)?,
            b"=" | b"*" => self.around(false, false, start)?,
            b"!" => self.around(false, true, start)?,
            b"<=" | b"<*" => self.around(true, false, start)?,
            b"<!" => self.around(true, true, start)?,
            b"<" | b"P<" => self.capture(Some(b'>'), start)?,
            b"'" => self.capture(Some(b'\''), start)?,
            b"P=" => {
                let name = self.through(b')', start, "this reference")?;
                self.backreference(Label::Name(name), start)
            }
            b"&" | b"P>" => self.call_through(b')', start)?,
            b"R)" => self.call(Label::Number(0), start),
            b"(" => self.enclosed(start, |parser| parser.conditional(start))?,
            _ => return self.callout(start).map(|()| None),
        };
        Ok(Some(node))
    }

    /// Reads the inside of a group and its `)`. Flags that are set inside end there.
    fn enclosed<T>(
        &mut self,
        start: usize,
        inside: impl FnOnce(&mut Self) -> Parsed<T>,
    ) -> Parsed<T> {
        if self.depth == MAX_NESTING {
            let reason = format!("groups are nested deeper than the limit of {MAX_NESTING}");
            return Err(self.fault(start, reason));
        }
        let outer = self.flags;
        self.depth += 1;
        let parsed = inside(self)?;
        self.depth -= 1;
        self.flags = outer;
        match self.eat(b")") {
            true => Ok(parsed),
            false => Err(Fault::new(start..start + 1, "this `(` has no closing `)`")),
        }
    }

    fn body(&mut self, start: usize) -> Parsed<Node> {
        self.enclosed(start, Self::alternation)
    }

    /// `name_end` closes the group's name, if it has one.
    fn capture(&mut self, name_end: Option<u8>, start: usize) -> Parsed<Node> {
        self.captures += 1;
        if let Some(close) = name_end {
            let name = self.through(close, start, "this name")?;
            self.names.push((name, self.captures));
        }
        self.numbered(self.captures, |parser| parser.body(start))
    }

    fn atomic(&mut self, start: usize) -> Parsed<Node> {
        self.greed_matters = true;
        Ok(Node::Atomic(Box::new(self.body(start)?)))
    }

    fn around(&mut self, behind: bool, negated: bool, start: usize) -> Parsed<Node> {
        let groups = self.tree.groups.len();
        let branches = self.enclosed(start, |parser| parser.branches(false))?;
        let body = Box::new(match branches[..] {
            // Only a look-behind's own alternatives may differ in length, not those of a group.
            [Node::Alternation(_)] if behind => Node::Concat(branches),
            _ => any_of(branches),
        });
        // Captures keep what the first way to match gave them.
        self.greed_matters |= self.tree.groups.len() > groups;
        Ok(Node::Around(Around {
            behind,
            negated,
            body,
        }))
    }

    /// Reads the rest of `(?i)` or `(?i:...)`.
    fn flag_group(&mut self, start: usize) -> Parsed<Option<Node>> {
        let outer = self.flags;
        if self.eat(b"^") {
            self.flags = Flags {
                ungreedy: outer.ungreedy,
                dollar_end_only: outer.dollar_end_only,
                ..Flags::default()
            };
        }
        let (mut on, mut doubled) = (true, false);
        loop {
            match self.next() {
                Some(b')') => return Ok(None),
                Some(b':') => break,
                Some(b'-') => on = false,
                Some(b'i') => self.flags.caseless = on,
                Some(b'm') => self.flags.multiline = on,
                Some(b'n') => self.flags.no_capture = on,
                Some(b's') => self.flags.dot_all = on,
                Some(b'U') => self.flags.ungreedy = on,
                Some(b'J') => {}
                Some(b'x') => {
                    doubled |= self.eat(b"x");
                    self.flags.extended = on;
                    self.flags.extended_more = on && doubled;
                }
                _ => return Err(self.fault(start, "this is no kind of group, and no flag")),
            }
        }
        let body = self.body(start)?;
        self.flags = outer;
        Ok(Some(body))
    }

    /// Reads from just after `(?(` to the group's `)`.
    fn conditional(&mut self, start: usize) -> Parsed<Node> {
        let defines = self.rest().starts_with(b"DEFINE)");
        let condition = match self.peek() {
            Some(b'?' | b'*') => Some(self.assertion(start)?),
            _ => self.through(b')', start, "this condition").map(|_| None)?,
        };
        let mut branches = self.branches(false)?.into_iter().map(Box::new);
        let mut branch = || branches.next().unwrap_or_else(|| Box::new(Node::EMPTY));
        Ok(match defines {
            true => Node::Repeat {
                body: branch(),
                min: 0,
                max: Some(0),
                lazy: false,
            },
            false => Node::Conditional {
                condition,
                yes: branch(),
                no: branch(),
            },
        })
    }

    /// Reads a condition that is a look-around, whose `(` has been read. Comments and a callout
    /// may come before it.
    fn assertion(&mut self, start: usize) -> Parsed<Around> {
        self.at -= 1;
        loop {
            self.skip_ignored()?;
            let open = self.at;
            let item = match self.eat(b"(") {
                true => self.group(open)?,
                false => Some(Node::EMPTY),
            };
            match item {
                Some(Node::Around(around)) => return Ok(around),
                Some(_) => return Err(self.fault(start, "this condition is not a look-around")),
                None => {}
            }
        }
    }

    /// Passes the rest of `(?C1)` or `(?C"text")`, in which a doubled quote is text.
    fn callout(&mut self, start: usize) -> Parsed<()> {
        if let Some(open) = self.peek().filter(|open| b"`'\"^%#${".contains(open)) {
            let close = if open == b'{' { b'}' } else { open };
            self.at += 1;
            self.through(close, start, "this callout")?;
            while self.eat(&[close]) {
                self.through(close, start, "this callout")?;
            }
        }
        self.through(b')', start, "this callout").map(drop)
    }

    /// Reads from just after `(*`.
    fn verb(&mut self, start: usize) -> Parsed<Node> {
        let rest = self.rest();
        let in_name = |byte: &&u8| byte.is_ascii_alphabetic() || **byte == b'_';
        let name = &rest[..rest.iter().take_while(in_name).count()];
        self.at += name.len();
        if name.first().is_some_and(u8::is_ascii_lowercase) && self.eat(b":") {
            return self.spelt_out_group(name, start);
        }
        let node = match name {
            b"" | b"MARK" if self.peek() == Some(b':') => Node::EMPTY,
            b"F" | b"FAIL" => Node::Alternation(Vec::new()),
            b"COMMIT" | b"PRUNE" | b"SKIP" | b"THEN" => Node::Cut,
            b"ACCEPT" => {
                self.accepts += 1;
                Node::Accept
            }
            b"" => return Err(self.fault(start + 1, "there is nothing here to repeat")),
            _ => return Err(self.fault(start, "there is no verb of this name")),
        };
        self.greed_matters = true;
        self.through(b')', start, "this verb").map(|_| node)
    }

    fn spelt_out_group(&mut self, name: &[u8], start: usize) -> Parsed<Node> {
        match name {
            b"pla" | b"positive_lookahead" | b"napla" | b"non_atomic_positive_lookahead" => {
                self.around(false, false, start)
            }
            b"plb" | b"positive_lookbehind" | b"naplb" | b"non_atomic_positive_lookbehind" => {
                self.around(true, false, start)
            }
            b"nla" | b"negative_lookahead" => self.around(false, true, start),
            b"nlb" | b"negative_lookbehind" => self.around(true, true, start),
            b"atomic" => self.atomic(start),
            b"sr" | b"script_run" | b"asr" | b"atomic_script_run" => {
                self.greed_matters = true;
                Ok(Node::Opaque(Box::new(self.body(start)?)))
            }
            _ => Err(self.fault(start, "there is no group of this name")),
        }
    }
}
