//! The named sets of bytes and positions, as PCRE2 has them in the C locale.

use super::Look;
use crate::byteset::ByteSet;

const fn ranges(mut bounds: &[u8]) -> ByteSet {
    let mut set = ByteSet::EMPTY;
    while let [first, last, rest @ ..] = bounds {
        let mut byte = *first as usize;
        while byte <= *last as usize {
            set.insert(byte as u8);
            byte += 1;
        }
        bounds = rest;
    }
    set
}

pub const NEWLINE: ByteSet = ByteSet::single(b'\n');
pub const HIGH: ByteSet = ranges(b"\x80\xff");
pub const VERTICAL: ByteSet = ranges(b"\n\r\x85\x85");
pub const WORD: ByteSet = ranges(b"09AZ__az");
const DIGIT: ByteSet = ranges(b"09");
const HORIZONTAL: ByteSet = ranges(b"\t\t  \xa0\xa0");
const LETTER: ByteSet = ranges(b"AZaz");
const SPACE: ByteSet = ranges(b"\t\r  ");

/// The class that a backslash and this letter stand for.
pub fn escaped(letter: u8) -> Option<ByteSet> {
    let set = match letter.to_ascii_lowercase() {
        b'd' => DIGIT,
        b'h' => HORIZONTAL,
        b's' => SPACE,
        b'v' => VERTICAL,
        b'w' => WORD,
        _ => return None,
    };
    Some(if letter.is_ascii_uppercase() {
        !set
    } else {
        set
    })
}

pub fn posix(name: &[u8], caseless: bool) -> Option<ByteSet> {
    Some(match name {
        b"alpha" => LETTER,
        b"lower" | b"upper" if caseless => LETTER,
        b"lower" => ranges(b"az"),
        b"upper" => ranges(b"AZ"),
        b"alnum" => LETTER | DIGIT,
        b"ascii" => !HIGH,
        b"blank" => HORIZONTAL - HIGH,
        b"cntrl" => ranges(b"\0\x1f\x7f\x7f"),
        b"digit" => DIGIT,
        b"graph" => ranges(b"!~"),
        b"print" => ranges(b" ~"),
        b"punct" => ranges(b"!/:@[`{~"),
        b"space" => SPACE,
        b"word" => WORD,
        b"xdigit" => ranges(b"09AFaf"),
        _ => return None,
    })
}

/// The set with both cases of each of its letters.
pub fn fold(mut set: ByteSet) -> ByteSet {
    for letter in (set & LETTER).iter() {
        set.insert(letter ^ 0x20);
    }
    set
}

pub fn before(set: ByteSet, at_start: bool) -> Look {
    Look {
        before: set,
        at_start,
        ..Look::ANYWHERE
    }
}

pub fn after(set: ByteSet, at_end: bool) -> Look {
    Look {
        after: set,
        at_end,
        ..Look::ANYWHERE
    }
}

pub fn stream_start() -> Look {
    before(ByteSet::EMPTY, true)
}

pub fn stream_end() -> Look {
    after(ByteSet::EMPTY, true)
}

/// `\Z`: at the end, or before a newline that is the last byte.
pub fn last_line_end() -> Look {
    Look {
        after_is_last: true,
        ..after(NEWLINE, true)
    }
}

/// `^` under `m`. A newline that ends the stream starts no line.
pub fn line_start() -> Vec<Look> {
    let after_newline = Look {
        at_end: false,
        ..before(NEWLINE, false)
    };
    vec![stream_start(), after_newline]
}

/// `\b`, or `\B` if not `wanted`.
pub fn word_boundary(wanted: bool) -> Vec<Look> {
    let side = |word: bool| if word { WORD } else { !WORD };
    let between = |left: bool, right: bool| Look {
        before: side(left),
        at_start: !left,
        ..after(side(right), !right)
    };
    vec![between(true, !wanted), between(false, wanted)]
}
