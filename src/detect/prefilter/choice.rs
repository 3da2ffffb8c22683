//! Picks the one pattern that flags a signature: bytes that every match must hold, and few others do.

use std::ops::Range;

use super::rarity::{Rarity, either_case};
use crate::byteset::ByteSet;
use crate::rules::{Expr, Look};
use crate::signature::{Buffer, Content, Inspection, Pcre, Signature, Step, Transform, Value};

/// A pattern this surprising, in bits, gains nothing from being longer.
const RARE: f32 = 34.0;
/// A payload pattern less surprising than this would flag most packets, and several times over.
const TOO_COMMON: f32 = 11.0;
/// What the author's `fast_pattern` is worth.
const HINT: f32 = 8.0;
const LENGTHS: [usize; 4] = [8, 12, 16, 24];
pub const LONGEST: usize = LENGTHS[LENGTHS.len() - 1];

/// All ignore case and none has a gap, which keeps their automaton a plain trie.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Literal {
    bytes: Vec<u8>,
    pub starts_buffer: bool,
    ends_buffer: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Pattern<'a> {
    Literal(Literal),
    Regex(&'a Pcre),
}

pub struct Choice<'a> {
    pub buffer: Buffer,
    /// Those that the buffer needs before it is scanned.
    pub transforms: &'a [Transform],
    pub pattern: Pattern<'a>,
}

impl Literal {
    pub fn expr(&self) -> Expr {
        let start = self.starts_buffer.then_some(Expr::Look(Look {
            before: ByteSet::EMPTY,
            ..Look::ANYWHERE
        }));
        let end = self.ends_buffer.then_some(Expr::Look(Look {
            after: ByteSet::EMPTY,
            ..Look::ANYWHERE
        }));
        let bytes = self
            .bytes
            .iter()
            .map(|&byte| Expr::Class(either_case(byte)));
        Expr::Concat(start.into_iter().chain(bytes).chain(end).collect())
    }
}

pub fn choose<'a>(signature: &'a Signature, rarity: &Rarity) -> Option<Choice<'a>> {
    let mut best: Option<(f32, Choice)> = None;
    for inspection in &signature.inspections {
        for (content, is_first) in contents(inspection) {
            if let Some((score, choice)) = consider(inspection, content, is_first, rarity)
                && best.as_ref().is_none_or(|(best, _)| score > *best)
            {
                best = Some((score, choice));
            }
        }
    }
    best.map(|(_, choice)| choice)
        .or_else(|| signature.inspections.iter().find_map(regex))
}

fn regex(inspection: &Inspection) -> Option<Choice<'_>> {
    let is_plain = inspection.buffer != Buffer::Payload || inspection.transforms.is_empty();
    let has_content = |step: &Step| matches!(step, Step::Content(content) if !content.negated);
    let mut steps = inspection.steps.iter().map(|step| &step.item);
    if !is_plain || steps.clone().any(has_content) {
        return None;
    }
    steps.find_map(|step| match step {
        Step::Pcre(pcre) if !pcre.negated && !pcre.relative => Some(Choice {
            buffer: inspection.buffer,
            transforms: &inspection.transforms,
            pattern: Pattern::Regex(pcre),
        }),
        _ => None,
    })
}

/// The contents that must be present, each with whether it must start the buffer.
fn contents(inspection: &Inspection) -> impl Iterator<Item = (&Content, bool)> {
    let steps = inspection.steps.iter().enumerate();
    steps.filter_map(|(index, step)| match &step.item {
        Step::Content(content) if !content.negated => {
            let fits = Value::Constant(content.bytes.len() as i32);
            let is_first = (index == 0 || !content.relative)
                && (content.skip, content.window) == (Value::Constant(0), Some(fits));
            Some((content, is_first))
        }
        _ => None,
    })
}

/// Whether a caseless pattern found after the transform is there before it too.
fn keeps_bytes(transform: &Transform) -> bool {
    matches!(
        transform,
        Transform::DotPrefix
            | Transform::Lowercase
            | Transform::Uppercase
            | Transform::HeaderLowercase
            | Transform::HeaderField(_)
            | Transform::TrimLineEnds
            | Transform::UriPath
            | Transform::UriQuery
    )
}

/// The places in a typical buffer, in bits.
fn room(buffer: Buffer) -> f32 {
    match buffer {
        Buffer::Payload => 12.0,
        Buffer::FileData | Buffer::HttpResponseBody | Buffer::TlsCertificates => 11.0,
        // These are short, but hold the same few words every time.
        Buffer::HttpMethod
        | Buffer::HttpProtocol
        | Buffer::HttpStatusCode
        | Buffer::HttpStatusMessage
        | Buffer::HttpConnection
        | Buffer::HttpHeaderNames => 11.0,
        Buffer::HttpRequestBody
        | Buffer::HttpHeader
        | Buffer::HttpHeaderRaw
        | Buffer::HttpStart => 9.0,
        _ => 6.0,
    }
}

fn consider<'a>(
    inspection: &'a Inspection,
    content: &Content,
    is_first: bool,
    rarity: &Rarity,
) -> Option<(f32, Choice<'a>)> {
    let (buffer, transforms) = (inspection.buffer, &inspection.transforms[..]);
    let is_payload = buffer == Buffer::Payload;
    let skips_transforms = !transforms.is_empty() && transforms.iter().all(keeps_bytes);
    if is_payload && !transforms.is_empty() && !skips_transforms {
        return None;
    }
    let dots = transforms.iter().filter(|&it| *it == Transform::DotPrefix);
    let added = match skips_transforms {
        true => dots
            .zip(&content.bytes)
            .take_while(|(_, byte)| **byte == b'.')
            .count(),
        false => 0,
    };
    let bits = rarity.bits(&content.bytes);
    let (mut part, mut score) = rarest_part(&bits, added..bits.len())?;

    // Anchors pay for what is common, and keep the images for all payload small.
    let wants_anchor = is_first && !skips_transforms && (is_payload || score < RARE);
    let prefix = LENGTHS.map(|length| 0..length.min(bits.len()));
    let prefix = prefix.map(|part| (part.clone(), bits[part].iter().sum::<f32>()));
    let [.., longest] = prefix.clone();
    let prefix = prefix
        .into_iter()
        .find(|(_, bits)| *bits >= RARE)
        .unwrap_or(longest);
    let starts_buffer = wants_anchor && prefix.1 + room(buffer) >= score.min(RARE);
    if starts_buffer {
        (part, score) = prefix;
    } else if is_payload && score < TOO_COMMON {
        return None;
    }
    let ends_buffer = content.ends_with
        && !is_payload
        && score < RARE
        && part.end == bits.len()
        && (!skips_transforms || transforms == [Transform::DotPrefix]);
    let places = if starts_buffer || ends_buffer {
        2.0
    } else {
        room(buffer)
    };
    let hint = if content.fast_pattern { HINT } else { 0.0 };

    let literal = Literal {
        bytes: content.bytes[part].to_ascii_lowercase(),
        starts_buffer,
        ends_buffer,
    };
    let choice = Choice {
        // The two hold the same bytes, which need only one scan.
        buffer: if buffer == Buffer::HttpResponseBody {
            Buffer::FileData
        } else {
            buffer
        },
        transforms: if skips_transforms { &[] } else { transforms },
        pattern: Pattern::Literal(literal),
    };
    Some((score.min(RARE + HINT) - places + hint, choice))
}

/// The shortest part of `within` that is rare, or else the rarest, with its bits.
fn rarest_part(bits: &[f32], within: Range<usize>) -> Option<(Range<usize>, f32)> {
    let mut best = None;
    for length in LENGTHS.map(|length| length.min(within.len())) {
        let parts = (within.start..=within.end - length).map(|start| start..start + length);
        let scored = parts.map(|part| (part.clone(), bits[part].iter().sum::<f32>()));
        best = scored.reduce(|best, next| if next.1 > best.1 { next } else { best });
        if length == within.len() || best.as_ref().is_some_and(|(_, bits)| *bits >= RARE) {
            break;
        }
    }
    best.filter(|(part, _)| !part.is_empty())
}
