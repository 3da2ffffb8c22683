//! Picks the one pattern that flags a signature: bytes that every match must hold, and few others do.

use std::ops::Range;

use super::rarity::{Rarity, either_case};
use crate::byteset::ByteSet;
use crate::rules::{Expr, Look};
use crate::signature::{
    Buffer, Content, Field, Inspection, PacketTest, Pcre, Signature, Step, Transform, Value,
};

/// A pattern this surprising, in bits, gains nothing from being longer.
const RARE: f32 = 34.0;
/// A payload pattern less surprising than this would flag most packets, and several times over.
const TOO_COMMON: f32 = 11.0;
/// What the author's `fast_pattern` is worth.
const HINT: f32 = 8.0;
const LENGTHS: [usize; 4] = [8, 12, 16, 24];
/// An anchored pattern ends this near the start,
pub const ANCHORED_REACH: usize = 48;
/// and has at most this many places to start in.
const ANCHORED_PLACES: usize = 6;
/// Longer patterns all ignore case, which keeps their automaton a plain trie.
const LONGEST_WITH_CASE: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Literal {
    bytes: Vec<u8>,
    caseless: bool,
    /// The offsets at which it may start, if they are few.
    pub starts: Option<Range<usize>>,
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
        let mut parts = Vec::new();
        if let Some(starts) = &self.starts {
            parts.push(Expr::Look(Look {
                before: ByteSet::EMPTY,
                ..Look::ANYWHERE
            }));
            parts.extend((starts.end > 1).then(|| Expr::Repeat {
                body: Box::new(Expr::Class(ByteSet::ALL)),
                min: starts.start as u32,
                max: Some(starts.end as u32 - 1),
            }));
        }
        parts.extend(self.bytes.iter().map(|&byte| match self.caseless {
            true => Expr::Class(either_case(byte)),
            false => Expr::Class(ByteSet::single(byte)),
        }));
        parts.extend(self.ends_buffer.then_some(Expr::Look(Look {
            after: ByteSet::EMPTY,
            ..Look::ANYWHERE
        })));
        Expr::Concat(parts)
    }
}

pub fn choose<'a>(signature: &'a Signature, rarity: &Rarity) -> Option<Choice<'a>> {
    let mut best: Option<(f32, Choice)> = None;
    for inspection in &signature.inspections {
        for (content, starts) in placed_contents(signature, inspection) {
            if let Some((score, choice)) = consider(inspection, content, starts, rarity)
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

/// The contents that must be present, each with the offsets at which it may start.
fn placed_contents<'a>(
    signature: &Signature,
    inspection: &'a Inspection,
) -> Vec<(&'a Content, Range<usize>)> {
    const FAR: i64 = 1 << 30;
    let sizes = signature.tests.iter().filter_map(|test| match test.item {
        PacketTest::Field(Field::PayloadSize, size) if !size.negated => Some(i64::from(size.max)),
        _ => None,
    });
    // With `only_stream`, the packet that is measured is not what is searched.
    let is_packet = signature
        .inspections
        .iter()
        .all(|it| it.buffer == Buffer::Payload)
        && signature.flow.reassembled != Some(true);
    let size = sizes.filter(|_| is_packet).fold(FAR, i64::min);
    let (mut cursor, mut found) = ((0, 0), Vec::new());
    for step in &inspection.steps {
        match &step.item {
            Step::Content(content) if !content.negated => {
                let length = content.bytes.len() as i64;
                let base = if content.relative { cursor } else { (0, 0) };
                let (first, end) = match (content.skip, content.window) {
                    (Value::Constant(skip), Some(Value::Constant(window))) => (
                        base.0 + i64::from(skip),
                        (base.1 + i64::from(skip)).max(0) + i64::from(window),
                    ),
                    (Value::Constant(skip), _) => (base.0 + i64::from(skip), FAR),
                    (Value::Variable(_), _) => (0, FAR),
                };
                let first = first.clamp(0, FAR);
                let last = (end.min(size) - length).max(first);
                cursor = (first + length, last + length);
                found.push((content, first as usize..last as usize + 1));
            }
            Step::Content(_) | Step::ByteTest(_) | Step::IsDataAt { .. } | Step::Size { .. } => {}
            _ => cursor = (0, FAR),
        }
    }
    found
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
    starts: Range<usize>,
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

    // Anchors cost states. They pay for what is common, and to keep payload's own image small.
    let wants_anchor = !skips_transforms && (is_payload || score < RARE);
    let latest_end = ANCHORED_REACH.saturating_sub(starts.end);
    let anchored = (wants_anchor && starts.len() <= ANCHORED_PLACES)
        .then(|| rarest_part(&bits, 0..bits.len().min(latest_end)))
        .flatten()
        .filter(|(_, anchored)| anchored + room(buffer) >= score.min(RARE));
    let is_anchored = anchored.is_some();
    (part, score) = anchored.unwrap_or((part, score));
    if is_payload && !is_anchored && score < TOO_COMMON {
        return None;
    }
    let ends_buffer = content.ends_with
        && !is_payload
        && score < RARE
        && part.end == bits.len()
        && (!skips_transforms || transforms == [Transform::DotPrefix]);
    let places = if is_anchored || ends_buffer {
        2.0
    } else {
        room(buffer)
    };
    let hint = if content.fast_pattern { HINT } else { 0.0 };

    let caseless = content.nocase || skips_transforms || part.len() > LONGEST_WITH_CASE;
    let mut bytes = content.bytes[part.clone()].to_vec();
    if caseless {
        bytes.make_ascii_lowercase();
    }
    let literal = Literal {
        bytes,
        caseless,
        starts: is_anchored.then(|| starts.start + part.start..starts.end + part.start),
        ends_buffer,
    };
    let choice = Choice {
        buffer,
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
