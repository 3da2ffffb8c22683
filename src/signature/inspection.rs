//! What a rule looks for in a buffer.

use std::cell::Cell;

use serde::{Deserialize, Deserializer, Serialize};

use super::{Buffer, Comparison, Interval, Spanned};

/// Steps that must all hold, in order, on one buffer. A cursor starts at 0, and relative steps
/// work from it. If a step fails, earlier contents and patterns try their later matches.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Inspection {
    pub buffer: Buffer,
    /// Applied in order before the steps.
    pub transforms: Vec<Transform>,
    /// With none, the buffer only has to exist.
    pub steps: Vec<Spanned<Step>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Transform {
    DotPrefix,
    StripWhitespace,
    CompressWhitespace,
    Lowercase,
    Uppercase,
    /// Lowers the names in a block of headers.
    HeaderLowercase,
    UrlDecode,
    /// The raw digest.
    Md5,
    Sha1,
    Sha256,
    Xor(Vec<u8>),
    /// Snort 3: the value of the header with this lower-case name. Without one, there is no buffer.
    HeaderField(Vec<u8>),
    /// Snort 3: a part of a URI.
    UriPath,
    UriQuery,
    /// The rest make Snort 3's HTTP buffers from the raw ones.
    TrimLineEnds,
    DropCookies,
    DoubleDecode,
    NormaliseUri,
    NormaliseQuery,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Step {
    Content(Content),
    Pcre(Pcre),
    ByteTest(ByteTest),
    ByteJump(ByteJump),
    ByteExtract(ByteExtract),
    ByteMath(ByteMath),
    IsDataAt {
        position: Value,
        relative: bool,
        negated: bool,
    },
    /// `bsize`, `urilen`, `bufferlen`. If `relative`, of what follows the cursor.
    Size {
        size: Interval,
        relative: bool,
    },
    Base64Decode(Base64Decode),
    /// Snort 3's `ber_data`: moves the cursor to the value of the BER element of this type there.
    BerData {
        tag: u8,
    },
    /// Snort 3's `ber_skip`: moves the cursor past that element.
    BerSkip {
        tag: u8,
        optional: bool,
    },
}

/// A number in the rule, or the slot of a `byte_extract` or `byte_math` before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Value {
    Constant(i32),
    Variable(u8),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Content {
    /// Never empty.
    pub bytes: Vec<u8>,
    pub nocase: bool,
    pub negated: bool,
    /// Whether the window is placed from the cursor (`distance`, `within`), or from the buffer's
    /// start (`offset`, `depth`, `startswith`).
    pub relative: bool,
    /// Where the window starts: `offset` or `distance`.
    pub skip: Value,
    /// Its length from there: `depth` or `within`.
    pub window: Option<Value>,
    pub ends_with: bool,
    /// The author's hint that these bytes are rare.
    pub fast_pattern: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Pcre {
    /// PCRE2 takes it.
    pub pattern: Vec<u8>,
    /// Among `ismxAEG`.
    pub flags: String,
    /// The subject starts at the cursor.
    pub relative: bool,
    pub negated: bool,
}

/// Where a number is in the buffer, and how it is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Number {
    /// With 0, a binary number is 0 and text has any length.
    /// A variable above 8 (binary) or 23 (text) fails.
    pub bytes: Value,
    pub offset: Value,
    pub relative: bool,
    pub encoding: Encoding,
    /// Unless 0: ANDed in, and its trailing zeros shifted out.
    pub bitmask: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Encoding {
    BigEndian,
    LittleEndian,
    /// Digits, as `strtoull` reads them in this base: 8, 10, 16, or 0 to go by the prefix.
    Text(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Operand {
    Constant(u64),
    Variable(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ByteTest {
    pub number: Number,
    pub test: NumberTest,
    pub operand: Operand,
    /// Inverts the test. A number that cannot be read still fails.
    pub negated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum NumberTest {
    Compare(Comparison),
    /// The result is not 0.
    And,
    Xor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ByteJump {
    pub number: Number,
    pub multiplier: u16,
    /// Rounds the jump up to a multiple of 4.
    pub align: bool,
    pub from: JumpOrigin,
    pub post_offset: Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum JumpOrigin {
    AfterNumber,
    Beginning,
    End,
}

/// Leaves the cursor after the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ByteExtract {
    pub number: Number,
    pub multiplier: u16,
    /// Rounds up to a multiple of this: 1, 2 or 4.
    pub align: u8,
    pub slot: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ByteMath {
    pub number: Number,
    pub operator: Operator,
    pub operand: Operand,
    pub slot: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    ShiftLeft,
    ShiftRight,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Base64Decode {
    /// How many bytes to decode; 0 for all that remain.
    pub bytes: u32,
    pub offset: u32,
    pub relative: bool,
    /// What follows `base64_data`: steps on the decoded bytes, with a cursor of their own.
    /// None of them decodes again.
    #[serde(deserialize_with = "unnested")]
    pub steps: Vec<Spanned<Step>>,
}

/// Refuses a decoding within a decoding as it is read: validation would come after the stack had
/// overflowed.
fn unnested<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Spanned<Step>>, D::Error> {
    thread_local!(static IS_INSIDE: Cell<bool> = const { Cell::new(false) });
    if IS_INSIDE.replace(true) {
        return Err(serde::de::Error::custom("base64_decode is nested"));
    }
    let steps = Vec::deserialize(from);
    IS_INSIDE.set(false);
    steps
}
