//! Which buffer each match of a rule inspects.

use super::content::hex_bytes;
use super::directions::Placed;
use super::keywords::{Match, Transformer};
use super::syntax::RuleOption;
use super::token::{Parsed, Token};
use crate::signature::*;

/// Evaluation backtracks through steps, so their number bounds its depth.
const MAX_STEPS: usize = 250;

/// A list of steps: an inspection's own, or those of one of its `base64_decode` steps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Place {
    inspection: usize,
    decoded_by: Option<usize>,
}

/// A sticky buffer that no match has used yet.
struct Selection<'a> {
    buffer: Buffer,
    transforms: Vec<Transform>,
    sides: Sides,
    name: Token<'a>,
}

pub struct Inspections<'a> {
    pub dialect: Dialect,
    list: Vec<Placed>,
    selected: Option<Selection<'a>>,
    /// Where matches go, unless that is the payload by default.
    sticky: Option<Place>,
    last_match: Option<Place>,
    last_content: Option<(Place, usize)>,
    last_decode: Option<Place>,
    /// The modifiers that the last content has had, a bit for each.
    pub modifiers: u16,
    /// By slot: the name, and the inspection that sets it.
    variables: Vec<(Token<'a>, usize)>,
    /// Variables read since the last step was added.
    reads: Vec<(Token<'a>, usize)>,
    steps: usize,
}

impl<'a> Inspections<'a> {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            list: Vec::new(),
            selected: None,
            sticky: None,
            last_match: None,
            last_content: None,
            last_decode: None,
            modifiers: 0,
            variables: Vec::new(),
            reads: Vec::new(),
            steps: 0,
        }
    }

    pub fn add_match(&mut self, kind: Match, option: &RuleOption<'a>) -> Parsed<()> {
        self.steps += 1;
        if self.steps > MAX_STEPS {
            return (option.whole).refuse(format!("a rule may have at most {MAX_STEPS} matches"));
        }
        let value = option.value;
        let step = match kind {
            Match::Content => return self.content(None, option),
            Match::ContentIn(buffer) => return self.content(Some(buffer), option),
            Match::Pcre => return self.pcre(option),
            Match::UriLength => return self.uri_length(option),
            Match::ByteTest => self.byte_test(value)?,
            Match::ByteJump => self.byte_jump(value)?,
            Match::ByteExtract => self.byte_extract(value)?,
            Match::ByteMath => self.byte_math(value)?,
            Match::IsDataAt => self.is_data_at(value)?,
            Match::Size => super::numbers::size(value)?,
            Match::Base64Decode => super::numbers::base64_decode(value)?,
            Match::BerData | Match::BerSkip => super::numbers::ber(kind, value)?,
        };
        // Where no buffer is sticky, these go with the match before them, modifier and all.
        let follows = match &step {
            Step::ByteTest(ByteTest { number, .. })
            | Step::ByteJump(ByteJump { number, .. })
            | Step::ByteExtract(ByteExtract { number, .. })
            | Step::ByteMath(ByteMath { number, .. }) => number.relative,
            Step::IsDataAt { relative, .. } => *relative,
            Step::Size { .. } if self.dialect == Dialect::Suricata && !self.is_sticky() => {
                return option
                    .whole
                    .refuse("`bsize` needs a buffer before it; for packets, use `dsize`");
            }
            _ => kind == Match::Base64Decode,
        };
        let place = match self.last_match {
            Some(place) if follows && self.dialect == Dialect::Suricata && !self.is_sticky() => {
                place
            }
            _ => self.current(),
        };
        // The older way to write `endswith`, which Suricata applies to a negated content too.
        let at_end = Step::IsDataAt {
            position: Value::Constant(1),
            relative: true,
            negated: true,
        };
        if step == at_end
            && self.dialect == Dialect::Suricata
            && let Some(Step::Content(content)) =
                self.steps(place).last_mut().map(|it| &mut it.item)
            && content.negated
        {
            content.ends_with = true;
            return Ok(());
        }
        let index = self.push(place, step, option.whole)?;
        match kind {
            Match::Base64Decode if place.decoded_by.is_some() => {
                return option
                    .whole
                    .refuse("`base64_decode` of `base64_data` is not supported");
            }
            Match::Base64Decode => {
                self.last_decode = Some(Place {
                    decoded_by: Some(index),
                    ..place
                })
            }
            Match::ByteExtract | Match::ByteMath => {
                self.variables
                    .last_mut()
                    .into_iter()
                    .for_each(|it| it.1 = place.inspection);
            }
            _ => {}
        }
        Ok(())
    }

    fn uri_length(&mut self, option: &RuleOption) -> Parsed<()> {
        let forms = [("norm", Buffer::HttpUri), ("raw", Buffer::HttpUriRaw)];
        let (size, buffer) = match option.value.split_once(",") {
            Some((size, form)) => (size, form.one_of(&forms)?),
            None => (option.value, Buffer::HttpUri),
        };
        let step = Step::Size {
            size: size.interval(u32::MAX)?,
            relative: false,
        };
        let (place, last_match) = (self.place_of(buffer), self.last_match);
        self.push(place, step, option.whole)?;
        self.last_match = last_match;
        Ok(())
    }

    pub fn is_sticky(&self) -> bool {
        self.sticky.is_some() || self.selected.is_some()
    }

    /// Where a match goes that names no buffer itself.
    pub fn current(&mut self) -> Place {
        if let Some(Selection {
            buffer,
            transforms,
            sides,
            ..
        }) = self.selected.take()
        {
            // Snort 3 starts afresh each time. Suricata goes on, unless there can be several.
            let afresh = self.dialect == Dialect::Snort3
                || buffer.is_repeated()
                || buffer == Buffer::FileData;
            self.sticky = Some(self.inspection(buffer, transforms, sides, afresh));
        }
        self.sticky
            .unwrap_or_else(|| self.place_of(Buffer::Payload))
    }

    /// Where a match goes that may name its buffer.
    pub fn place_for(&mut self, named: Option<Buffer>) -> Place {
        let selected = self.selected.as_ref().map(|it| it.buffer);
        match named {
            Some(buffer) if named != selected => self.place_of(buffer),
            _ => self.current(),
        }
    }

    fn place_of(&mut self, buffer: Buffer) -> Place {
        self.inspection(buffer, Vec::new(), buffer.sides(), false)
    }

    fn inspection(
        &mut self,
        buffer: Buffer,
        transforms: Vec<Transform>,
        sides: Sides,
        afresh: bool,
    ) -> Place {
        let same = |(it, its_sides): &Placed| {
            !afresh && it.buffer == buffer && it.transforms == transforms && *its_sides == sides
        };
        let inspection = self.list.iter().rposition(same).unwrap_or(self.list.len());
        if inspection == self.list.len() {
            let steps = Vec::new();
            self.list.push((
                Inspection {
                    buffer,
                    transforms,
                    steps,
                },
                sides,
            ));
        }
        Place {
            inspection,
            decoded_by: None,
        }
    }

    pub fn steps(&mut self, place: Place) -> &mut Vec<Spanned<Step>> {
        let steps = &mut self.list[place.inspection].0.steps;
        match place.decoded_by.map(|index| (index, &steps[index].item)) {
            Some((index, Step::Base64Decode(_))) => match &mut steps[index].item {
                Step::Base64Decode(decode) => &mut decode.steps,
                _ => unreachable!("the step was just matched"),
            },
            _ => steps,
        }
    }

    /// Returns the step's index.
    pub fn push(&mut self, place: Place, item: Step, option: Token) -> Parsed<usize> {
        self.check_reads(place)?;
        let is_content = matches!(item, Step::Content(_));
        let steps = self.steps(place);
        let index = steps.len();
        steps.push(Spanned {
            item,
            span: option.span(),
        });
        self.last_match = Some(place);
        if is_content {
            (self.last_content, self.modifiers) = (Some((place, index)), 0);
        }
        Ok(index)
    }

    /// Changes the last content. `name` is the option that wants to.
    pub fn change_content(
        &mut self,
        name: Token,
        change: impl FnOnce(&mut Content) -> Parsed<()>,
    ) -> Parsed<()> {
        if let Some((place, index)) = self.last_content.filter(|_| self.selected.is_none())
            && let Step::Content(content) = &mut self.steps(place)[index].item
        {
            change(content)?;
            return self.check_reads(place);
        }
        name.refuse(format!("`{}` needs a `content` before it", name.shown()))
    }

    pub fn select(&mut self, buffer: Buffer, option: &RuleOption<'a>) -> Parsed<()> {
        let named = [
            ("to_server", Sides::ToServer),
            ("to_client", Sides::ToClient),
        ];
        let sides = match option
            .value
            .choice(&named)
            .filter(|_| buffer != Buffer::Payload)
        {
            Some(sides) => sides.intersection(buffer.sides()),
            None => option.without_value().map(|()| Some(buffer.sides()))?,
        };
        let sides = sides.ok_or_else(|| {
            option
                .value
                .fault("the buffer does not exist in this direction")
        })?;
        self.choose(buffer, Vec::new(), sides, option.name)
    }

    fn choose(
        &mut self,
        buffer: Buffer,
        transforms: Vec<Transform>,
        sides: Sides,
        name: Token<'a>,
    ) -> Parsed<()> {
        self.leave_selection()?;
        self.sticky = None;
        if buffer != Buffer::Payload || self.dialect == Dialect::Snort3 {
            self.selected = Some(Selection {
                buffer,
                transforms,
                sides,
                name,
            });
        }
        Ok(())
    }

    /// In Snort 3 a buffer that nothing inspects must still exist.
    fn leave_selection(&mut self) -> Parsed<()> {
        match &self.selected {
            Some(Selection { name, .. }) if self.dialect == Dialect::Suricata => {
                return name.refuse(format!("`{}` needs a match after it", name.shown()));
            }
            Some(_) => drop(self.current()),
            None => {}
        }
        Ok(())
    }

    pub fn select_decoded(&mut self, option: &RuleOption) -> Parsed<()> {
        option.without_value()?;
        self.leave_selection()?;
        self.sticky = self.last_decode;
        match self.sticky {
            Some(_) => Ok(()),
            None => option
                .name
                .refuse("`base64_data` needs a `base64_decode` before it"),
        }
    }

    pub fn http(&mut self, buffer: Buffer, option: &RuleOption<'a>) -> Parsed<()> {
        match self.dialect {
            Dialect::Snort3 => {
                let mut transforms = http_parts(buffer, option.value)?;
                if option.name.is("http_cookie") || buffer == Buffer::HttpRequestBody {
                    transforms.push(Transform::DoubleDecode);
                }
                self.choose(buffer, transforms, buffer.sides(), option.name)
            }
            Dialect::Suricata => self.move_content(buffer, option.name),
        }
    }

    fn move_content(&mut self, buffer: Buffer, name: Token) -> Parsed<()> {
        self.change_content(name, |_| Ok(()))?;
        let Some((from, index)) = self.last_content else {
            return Ok(());
        };
        let was_last = index + 1 == self.steps(from).len();
        let movable = matches!(
            self.list[from.inspection].0.buffer,
            Buffer::Payload | Buffer::FileData
        );
        if !movable || from.decoded_by.is_some() {
            return name.refuse(format!(
                "the content before `{}` already has a buffer",
                name.shown()
            ));
        }
        let step = self.steps(from).remove(index);
        if let Some(Place {
            inspection,
            decoded_by: Some(decode),
        }) = &mut self.last_decode
            && *inspection == from.inspection
            && *decode > index
        {
            *decode -= 1;
            self.sticky = self.sticky.filter(|it| it.decoded_by.is_none());
        }
        let to = self.place_of(buffer);
        self.last_content = Some((to, self.steps(to).len()));
        self.steps(to).push(step);
        if was_last {
            self.last_match = Some(to);
        }
        Ok(())
    }

    pub fn transform(&mut self, kind: Transformer, option: &RuleOption<'a>) -> Parsed<()> {
        let transform = match kind {
            Transformer::DotPrefix => Transform::DotPrefix,
            Transformer::StripWhitespace => Transform::StripWhitespace,
            Transformer::CompressWhitespace => Transform::CompressWhitespace,
            Transformer::Lowercase => Transform::Lowercase,
            Transformer::Uppercase => Transform::Uppercase,
            Transformer::HeaderLowercase => Transform::HeaderLowercase,
            Transformer::UrlDecode => Transform::UrlDecode,
            Transformer::Md5 => Transform::Md5,
            Transformer::Sha1 => Transform::Sha1,
            Transformer::Sha256 => Transform::Sha256,
            Transformer::Xor => Transform::Xor(hex_bytes(option.value.unquoted())?),
        };
        match &transform {
            Transform::Xor(key) if key.is_empty() => {
                return option.whole.refuse("the key is missing");
            }
            Transform::Xor(_) => {}
            _ => option.without_value()?,
        }
        // After a match, it applies to the matches that follow.
        if let (
            None,
            Some(
                place @ Place {
                    decoded_by: None, ..
                },
            ),
        ) = (&self.selected, self.sticky)
        {
            let Inspection {
                buffer, transforms, ..
            } = &self.list[place.inspection].0;
            self.choose(
                *buffer,
                transforms.clone(),
                self.list[place.inspection].1,
                option.name,
            )?;
        }
        let Some(selection) = &mut self.selected else {
            return option
                .name
                .refuse("a transform needs a buffer such as `http.uri` before it");
        };
        selection.transforms.push(transform);
        Ok(())
    }

    pub fn declare(&mut self, name: Token<'a>) -> Parsed<u8> {
        if !is_name(name) {
            return name.refuse("expected a name for the variable");
        }
        self.variables.push((name, 0));
        // There are fewer variables than `MAX_STEPS`.
        Ok((self.variables.len() - 1) as u8)
    }

    /// The slot of a variable, or `None` for what should be a number.
    pub fn slot(&mut self, name: Token<'a>) -> Parsed<Option<u8>> {
        if !is_name(name) {
            return Ok(None);
        }
        let Some(slot) = self
            .variables
            .iter()
            .rposition(|it| it.0.bytes == name.bytes)
        else {
            return name.refuse(format!(
                "`{}` is neither a number nor set by a `byte_extract` or `byte_math` before it",
                name.shown()
            ));
        };
        self.reads.push((name, self.variables[slot].1));
        Ok(Some(slot as u8))
    }

    pub fn value(&mut self, text: Token<'a>) -> Parsed<Value> {
        Ok(match self.slot(text)? {
            Some(slot) => Value::Variable(slot),
            None => Value::Constant(text.number()?),
        })
    }

    /// Inspections run in order, so a later one cannot supply a variable.
    fn check_reads(&mut self, place: Place) -> Parsed<()> {
        match self
            .reads
            .drain(..)
            .find(|&(_, set_in)| set_in > place.inspection)
        {
            Some((name, _)) => {
                name.refuse("a variable from a buffer that the rule names later is not supported")
            }
            None => Ok(()),
        }
    }

    /// The inspections, and how many variables they have.
    pub fn finish(mut self) -> Parsed<(Vec<Placed>, u8)> {
        self.leave_selection()?;
        let keeps_empty = self.dialect == Dialect::Snort3;
        self.list
            .retain(|(it, _)| !it.steps.is_empty() || keeps_empty && it.buffer != Buffer::Payload);
        self.list
            .iter_mut()
            .for_each(|it| it.0.steps.shrink_to_fit());
        Ok((self.list, self.variables.len() as u8))
    }
}

fn is_name(text: Token) -> bool {
    let starts = text
        .bytes
        .first()
        .is_some_and(|&byte| byte.is_ascii_alphabetic() || byte == b'_');
    starts && !text.bytes.iter().any(u8::is_ascii_whitespace)
}

/// What Snort 3's options to a buffer select of it.
fn http_parts(buffer: Buffer, value: Token) -> Parsed<Vec<Transform>> {
    let mut parts = Vec::new();
    for part in value.split(b',') {
        let (name, field) = part.word();
        parts.push(match (buffer, &name.bytes.to_ascii_lowercase()[..]) {
            // These only say when to look, which Snort 3 now works out itself.
            (_, b"with_header" | b"with_body" | b"with_trailer") => continue,
            (Buffer::HttpUri | Buffer::HttpUriRaw, b"path") => Transform::UriPath,
            (Buffer::HttpUri | Buffer::HttpUriRaw, b"query") => Transform::UriQuery,
            (Buffer::HttpHeader | Buffer::HttpHeaderRaw, b"field") if !field.is_empty() => {
                Transform::HeaderField(field.unquoted().bytes.to_ascii_lowercase())
            }
            _ => return name.unsupported("option"),
        });
    }
    Ok(parts)
}
