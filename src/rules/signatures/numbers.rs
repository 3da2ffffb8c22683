//! Matches on numbers and sizes: the `byte_` keywords, `isdataat`, `bsize` and their kin.

use super::buffers::Inspections;
use super::keywords::Match;
use super::token::{Parsed, Token, parts};
use crate::signature::*;

const MAX_BINARY_BYTES: i32 = 8;
/// The octal digits of a 64-bit number, and a sign.
const MAX_TEXT_BYTES: i32 = 23;
const BASES: [(&str, u8); 3] = [("dec", 10), ("hex", 16), ("oct", 8)];
const ORDERS: [(&str, Encoding); 2] = [
    ("big", Encoding::BigEndian),
    ("little", Encoding::LittleEndian),
];

/// The options that all the `byte_` keywords share.
#[derive(Default)]
struct Form {
    relative: bool,
    order: Option<Encoding>,
    is_text: bool,
    base: Option<u8>,
    bitmask: u32,
}

impl Form {
    fn read(&mut self, option: Token) -> Parsed<()> {
        let (name, value) = option.word();
        if name.is("bitmask") {
            self.bitmask = value.c_number()?;
        } else if name.is("endian") {
            self.order = Some(value.one_of(&ORDERS)?);
        } else if name.is("string") {
            self.is_text = true;
            if !value.is_empty() {
                self.base = Some(value.one_of(&BASES)?);
            }
        } else if option.is("relative") {
            self.relative = true;
        } else if let Some(order) = option.choice(&ORDERS) {
            self.order = Some(order);
        } else if let Some(base) = option.choice(&BASES) {
            self.base = Some(base);
        } else {
            return option.unsupported("option");
        }
        Ok(())
    }
}

impl<'a> Inspections<'a> {
    fn number(
        &mut self,
        size: Token<'a>,
        offset: Token<'a>,
        form: Form,
        base: u8,
    ) -> Parsed<Number> {
        let (encoding, most) = match form.is_text {
            true => (Encoding::Text(form.base.unwrap_or(base)), MAX_TEXT_BYTES),
            false => (form.order.unwrap_or(Encoding::BigEndian), MAX_BINARY_BYTES),
        };
        let bytes = self.value(size)?;
        if matches!(bytes, Value::Constant(bytes) if !(0..=most).contains(&bytes)) {
            return size.refuse(format!("a number can be read from at most {most} bytes"));
        }
        Ok(Number {
            bytes,
            offset: self.value(offset)?,
            relative: form.relative,
            encoding,
            bitmask: form.bitmask,
        })
    }

    /// The base of a `string` that names none, in a test or a jump.
    fn default_base(&self) -> u8 {
        match self.dialect {
            Dialect::Suricata => 0,
            Dialect::Snort3 => 10,
        }
    }

    fn operand(&mut self, text: Token<'a>) -> Parsed<Operand> {
        Ok(match self.slot(text)? {
            Some(slot) => Operand::Variable(slot),
            None => Operand::Constant(text.c_number()?),
        })
    }

    pub fn byte_test(&mut self, value: Token<'a>) -> Parsed<Step> {
        let mut parts = parts(value);
        let (size, sign) = (
            parts.need("the number of bytes")?,
            parts.need("the operator")?,
        );
        let (operand, offset) = (parts.need("the value")?, parts.need("the offset")?);
        let mut form = Form::default();
        parts.try_for_each(|option| form.read(option))?;
        let (negated, bare) = sign.negation();
        let test = match (bare.bytes, bare.comparison()) {
            (b"", _) => NumberTest::Compare(Comparison::Equal),
            (b"&", _) => NumberTest::And,
            (b"^", _) => NumberTest::Xor,
            (_, Some((comparison, rest))) if rest.is_empty() => NumberTest::Compare(comparison),
            _ => {
                return sign.refuse(
                    "expected one of `<`, `<=`, `=`, `>=`, `>`, `&`, `^`, with or without `!`",
                );
            }
        };
        Ok(Step::ByteTest(ByteTest {
            number: self.number(size, offset, form, self.default_base())?,
            test,
            operand: self.operand(operand)?,
            negated,
        }))
    }

    pub fn byte_jump(&mut self, value: Token<'a>) -> Parsed<Step> {
        let mut parts = parts(value);
        let (size, offset) = (
            parts.need("the number of bytes")?,
            parts.need("the offset")?,
        );
        let (mut form, mut multiplier, mut align) = (Form::default(), 1, false);
        let (mut from, mut post_offset) = (JumpOrigin::AfterNumber, Value::Constant(0));
        let origins = [
            ("from_beginning", JumpOrigin::Beginning),
            ("from_end", JumpOrigin::End),
        ];
        for option in parts {
            if let Some(factor) = option.after("multiplier") {
                multiplier = factor.positive()?;
            } else if let Some(amount) = option.after("post_offset") {
                post_offset = self.value(amount)?;
            } else if let Some(origin) = option.choice(&origins) {
                from = origin;
            } else if option.is("align") {
                align = true;
            } else {
                form.read(option)?;
            }
        }
        let number = self.number(size, offset, form, self.default_base())?;
        Ok(Step::ByteJump(ByteJump {
            number,
            multiplier,
            align,
            from,
            post_offset,
        }))
    }

    pub fn byte_extract(&mut self, value: Token<'a>) -> Parsed<Step> {
        let mut parts = parts(value);
        let (size, offset) = (
            parts.need("the number of bytes")?,
            parts.need("the offset")?,
        );
        let name = parts.need("the variable's name")?;
        let (mut form, mut multiplier, mut align) = (Form::default(), 1, 1);
        for option in parts {
            if let Some(factor) = option.after("multiplier") {
                multiplier = factor.positive()?;
            } else if let Some(unit) = option.after("align") {
                align = unit.one_of(&[("2", 2), ("4", 4)])?;
            } else {
                form.read(option)?;
            }
        }
        let number = self.number(size, offset, form, 10)?;
        let slot = self.declare(name)?;
        Ok(Step::ByteExtract(ByteExtract {
            number,
            multiplier,
            align,
            slot,
        }))
    }

    pub fn byte_math(&mut self, value: Token<'a>) -> Parsed<Step> {
        const NAMES: [&str; 5] = ["bytes", "offset", "oper", "rvalue", "result"];
        const OPERATORS: [(&str, Operator); 6] = [
            ("+", Operator::Add),
            ("-", Operator::Subtract),
            ("*", Operator::Multiply),
            ("/", Operator::Divide),
            ("<<", Operator::ShiftLeft),
            (">>", Operator::ShiftRight),
        ];
        let (mut given, mut form) = ([None; NAMES.len()], Form::default());
        for option in parts(value) {
            let (name, text) = option.word();
            match NAMES.iter().position(|known| name.is(known)) {
                Some(index) => given[index] = Some(text),
                None => form.read(option)?,
            }
        }
        let [
            Some(size),
            Some(offset),
            Some(operator),
            Some(operand),
            Some(name),
        ] = given
        else {
            return value
                .refuse("`byte_math` needs `bytes`, `offset`, `oper`, `rvalue` and `result`");
        };
        Ok(Step::ByteMath(ByteMath {
            number: self.number(size, offset, form, 10)?,
            operator: operator.one_of(&OPERATORS)?,
            operand: self.operand(operand)?,
            slot: self.declare(name)?,
        }))
    }

    pub fn is_data_at(&mut self, value: Token<'a>) -> Parsed<Step> {
        let mut parts = parts(value);
        let (negated, text) = parts.need("the position")?.negation();
        let position = self.value(text)?;
        if matches!(position, Value::Constant(..0)) {
            return text.refuse("a position cannot be negative");
        }
        let relative = is_relative(parts.filter(|option| !option.is("rawbytes")))?;
        Ok(Step::IsDataAt {
            position,
            relative,
            negated,
        })
    }
}

fn is_relative<'a>(mut options: impl Iterator<Item = Token<'a>>) -> Parsed<bool> {
    options.try_fold(false, |_, option| match option.is("relative") {
        true => Ok(true),
        false => option.unsupported("option"),
    })
}

pub fn size(value: Token) -> Parsed<Step> {
    let mut parts = parts(value);
    let size = parts.need("the size")?.interval(u32::MAX)?;
    let relative = is_relative(parts)?;
    Ok(Step::Size { size, relative })
}

pub fn base64_decode(value: Token) -> Parsed<Step> {
    let mut decode = Base64Decode {
        bytes: 0,
        offset: 0,
        relative: false,
        steps: Vec::new(),
    };
    for option in parts(value) {
        if let Some(bytes) = option.after("bytes") {
            decode.bytes = bytes.number()?;
        } else if let Some(offset) = option.after("offset") {
            decode.offset = offset.number()?;
        } else {
            decode.relative = is_relative([option].into_iter())?;
        }
    }
    Ok(Step::Base64Decode(decode))
}

pub fn ber(kind: Match, value: Token) -> Parsed<Step> {
    let mut parts = parts(value);
    let tag = parts.need("the element's type")?.number()?;
    let step = match kind {
        Match::BerSkip => {
            let optional = parts.next().map(|it| it.one_of(&[("optional", true)]));
            Step::BerSkip {
                tag,
                optional: optional.transpose()?.is_some(),
            }
        }
        _ => Step::BerData { tag },
    };
    parts.end().map(|()| step)
}
