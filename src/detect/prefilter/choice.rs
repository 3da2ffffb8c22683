//! Picks the one pattern that flags a signature: bytes that every match must hold, and few others do.

use std::ops::Range;

use super::placement::{Placed, contents};
use super::rarity::{Rarity, either_case};
use crate::byteset::ByteSet;
use crate::detect::gate::Gate;
use crate::detect::plan::{Kind, is_long};
use crate::rules::{Expr, Look};
use crate::signature::{Buffer, Inspection, Pcre, Signature, Step, Transform};

/// A pattern this surprising, in bits, gains nothing from being longer.
const RARE: f32 = 36.0;
/// A pattern that a buffer is this many bits unlikely to hold costs other traffic next to nothing.
const STRONG: f32 = 13.0;
/// One that is less unlikely than this is worth the states that it takes to tie it to an offset.
const FEEBLE: f32 = 8.0;
/// What the author's `fast_pattern` is worth.
const HINT: f32 = 6.0;
const SHORTEST: usize = 8;
pub const LONGEST: usize = 24;
/// The engine picks the places worth a walk by this many of a pattern's first bytes.
const SIFTED: usize = crate::image::MAX_STRIDE;
/// A pattern that is tied to its place, or is looked for only at the start, ends within this many bytes.
pub const NEAR: usize = 64 - FILLER.len();
/// Follows all bytes that are scanned for literals. At the very end of its input the engine has to
/// walk from every place, which costs nothing in this. It also spells the end of a buffer.
pub const FILLER: [u8; SIFTED + 1] = [0x8e; _];
/// A tied pattern has at most this many places, each of which takes its own states.
const MOST_PLACES: usize = 8;
/// Every packet would be walked as far as a pattern is tied, so it is tied no further than this.
const DEEPEST_IN_PAYLOAD: usize = 4;

/// None has a gap, which keeps their automaton little more than a trie.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Literal {
    bytes: Vec<u8>,
    nocase: bool,
    /// Its first and last place, if it is tied to the buffer's start.
    starts: Option<[usize; 2]>,
    /// It lies within the first `NEAR` bytes.
    pub is_near: bool,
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
    /// It is common, or slows the search for the others.
    pub is_weak: bool,
}

impl Literal {
    pub fn expr(&self) -> Expr {
        let start = self.starts.map(|_| {
            Expr::Look(Look {
                before: ByteSet::EMPTY,
                ..Look::ANYWHERE
            })
        });
        let skip = self
            .starts
            .filter(|&[_, last]| last > 0)
            .map(|[first, last]| Expr::Repeat {
                body: Box::new(Expr::Class(ByteSet::ALL)),
                min: first as u32,
                max: Some(last as u32),
            });
        let filler = match self.ends_buffer {
            true => &FILLER[..SIFTED.saturating_sub(self.bytes.len()).max(1)],
            false => &[],
        };
        let bytes = self
            .bytes
            .iter()
            .chain(filler)
            .map(|&byte| match self.nocase {
                true => Expr::Class(either_case(byte)),
                false => Expr::Class(ByteSet::of(&[byte])),
            });
        Expr::Concat(start.into_iter().chain(skip).chain(bytes).collect())
    }

    /// Whether a long buffer would hold it many times over, so that the rule is better off without.
    fn floods(&self, gate: &Gate) -> bool {
        // A flow seldom has the bit that a rule waits for.
        let shortest = if gate.bit.is_some() && !self.is_near {
            4
        } else {
            2
        };
        self.starts.is_none()
            && !self.ends_buffer
            && (self.bytes.len() < shortest || self.bytes.iter().all(|&byte| byte == 0))
    }
}

pub fn choose<'a>(signature: &'a Signature, rarity: &Rarity) -> Option<Choice<'a>> {
    let (gate, mut best) = (Gate::of(signature), None::<(f32, Choice)>);
    for inspection in &signature.inspections {
        let longest = match Kind::of(signature) {
            Kind::Packet => gate.sizes[1],
            _ => u32::MAX,
        };
        for placed in contents(inspection, longest) {
            if let Some((score, choice)) = consider(inspection, &placed, &gate, rarity)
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
            is_weak: true,
        }),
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
        Buffer::FileData | Buffer::HttpResponseBody => 13.0,
        Buffer::TlsCertificates => 11.0,
        Buffer::HttpRequestBody
        | Buffer::HttpHeader
        | Buffer::HttpHeaderRaw
        | Buffer::HttpHeaderNames
        | Buffer::HttpStart => 9.0,
        _ => 6.0,
    }
}

/// A part of a content, as it might be searched for.
struct Candidate {
    part: Range<usize>,
    starts: Option<[usize; 2]>,
    ends_buffer: bool,
    /// How unlikely a buffer is to hold it, in bits, less what it costs even where it is absent.
    score: f32,
}

fn consider<'a>(
    inspection: &'a Inspection,
    placed: &Placed,
    gate: &Gate,
    rarity: &Rarity,
) -> Option<(f32, Choice<'a>)> {
    let (buffer, transforms) = (inspection.buffer, &inspection.transforms[..]);
    let (content, is_payload) = (placed.content, buffer == Buffer::Payload);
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
    let (bits, nocase) = (
        rarity.bits(&content.bytes),
        content.nocase || skips_transforms,
    );
    let sum = |part: &Range<usize>| bits[part.clone()].iter().sum::<f32>();
    let may_end = placed.ends_buffer
        && !is_payload
        && (!skips_transforms || transforms == [Transform::DotPrefix]);
    let is_near = |part: &Range<usize>| {
        is_payload
            && !skips_transforms
            && placed
                .starts
                .is_some_and(|[_, last]| last + part.end <= NEAR)
    };
    let rate = |part: Range<usize>, starts: Option<[usize; 2]>| {
        let (bytes, bits) = (&content.bytes[part.clone()], sum(&part));
        let ends_buffer = may_end && part.end == content.bytes.len() && bits < RARE;
        let places = match starts {
            Some([first, last]) => 2.0 + ((last - first + 1) as f32).log2(),
            None if ends_buffer => 2.0,
            None if is_near(&part) => 7.0,
            None => room(buffer),
        };
        let length = bytes.len() as f32;
        let unlikeliness = match rarity.is_everyday(bytes, true) {
            // What a family of rules shares looks common to the model, but its author knows better.
            false if content.fast_pattern => {
                (bits.max(4.0 * length).min(RARE + HINT) - places).max(0.0) + HINT
            }
            false => (bits.min(RARE + HINT) - places).max(length / 3.0),
            true if !nocase && !rarity.is_everyday(bytes, false) => FEEBLE,
            // Some everyday text is in every message and some in few, which its author can tell apart.
            true => {
                length / 8.0
                    + 0.5 * f32::from(starts.is_some())
                    + f32::from(ends_buffer)
                    + HINT / 2.0 * f32::from(content.fast_pattern)
            }
        };
        let burden = match starts {
            Some([_, last]) => last as f32 / 16.0,
            None if is_near(&part) => 1.0,
            None if ends_buffer => 0.0,
            None => {
                SIFTED.saturating_sub(part.len()) as f32 * if is_long(buffer) { 1.5 } else { 0.3 }
            }
        };
        Candidate {
            part,
            starts,
            ends_buffer,
            score: unlikeliness - burden,
        }
    };

    let free = rate(rarest_part(&bits, added)?, None);
    let front = rare_from(&bits, 0);
    let deepest = match buffer {
        Buffer::Payload => DEEPEST_IN_PAYLOAD,
        _ if is_long(buffer) => NEAR - front.end,
        _ => 0,
    };
    let starts = placed.starts.filter(|&[first, last]| {
        !skips_transforms && last <= deepest && last - first < MOST_PLACES
    });
    // Tying pays for what is common, and keeps the images for all payload small.
    let best = match starts.map(|starts| rate(front, Some(starts))) {
        Some(tied) if tied.score <= free.score && !(is_payload && tied.score >= STRONG) => free,
        Some(tied) if tied.starts == Some([0, 0]) && (is_payload || free.score < 2.0 * STRONG) => {
            tied
        }
        Some(tied) if free.score < FEEBLE => tied,
        _ => free,
    };

    let bytes = &content.bytes[best.part.clone()];
    // Every pattern that minds case adds states, so only those do that would be common otherwise.
    let nocase = nocase || best.score >= STRONG;
    let literal = Literal {
        bytes: if nocase {
            bytes.to_ascii_lowercase()
        } else {
            bytes.to_vec()
        },
        nocase: nocase && bytes.iter().any(u8::is_ascii_alphabetic),
        starts: best.starts,
        is_near: is_near(&best.part),
        ends_buffer: best.ends_buffer,
    };
    if is_long(buffer) && literal.floods(gate) {
        return None;
    }
    let is_awkward = best.starts.map_or(bytes.len() < 5, |[_, last]| last > 0);
    let choice = Choice {
        // The two hold the same bytes, which need only one scan.
        buffer: if buffer == Buffer::HttpResponseBody {
            Buffer::FileData
        } else {
            buffer
        },
        transforms: if skips_transforms { &[] } else { transforms },
        pattern: Pattern::Literal(literal),
        is_weak: is_awkward || best.score < STRONG,
    };
    Some((best.score, choice))
}

/// The shortest part from `start` that is rare, or else the longest allowed.
fn rare_from(bits: &[f32], start: usize) -> Range<usize> {
    let (mut sum, most) = (0.0, LONGEST.min(bits.len() - start));
    let is_enough = |length: &usize| {
        sum += bits[start + length - 1];
        sum >= RARE && *length >= SHORTEST
    };
    start..start + (1..=most).find(is_enough).unwrap_or(most)
}

/// Of the parts from `first` on, one that is rare, and most so in its first bytes.
fn rarest_part(bits: &[f32], first: usize) -> Option<Range<usize>> {
    let sum = |part: &[f32]| part.iter().sum::<f32>().min(RARE);
    let starts = first..=bits.len().saturating_sub(SHORTEST).max(first);
    let rated = starts.map(|start| {
        let part = rare_from(bits, start);
        let bits = &bits[part.clone()];
        (2.0 * sum(bits) + sum(&bits[..bits.len().min(SIFTED)]), part)
    });
    let best = rated.reduce(|best, next| if next.0 > best.0 { next } else { best });
    best.map(|(_, part)| part).filter(|part| !part.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::{Sources, load};

    #[test]
    fn among_everyday_contents_the_authors_choice_wins() {
        let chosen = |hint: &str| {
            let rule = format!(
                r#"alert http any any -> any any (http.user_agent; content:" MSIE "; {hint}
                   http.content_type; content:"www-form-urlencoded"; sid:1;)"#
            );
            let file = tempfile::NamedTempFile::with_suffix(".rules").unwrap();
            std::fs::write(&file, rule.replace('\n', "")).unwrap();
            let sources = Sources::read(&[file.path().into()], &Default::default()).unwrap();
            let loaded = load(sources, true).unwrap();
            let rarity = Rarity::learn(std::iter::empty());
            choose(&loaded.signatures.list[0], &rarity).unwrap().buffer
        };
        assert_eq!(chosen(""), Buffer::HttpContentType);
        assert_eq!(chosen("fast_pattern;"), Buffer::HttpUserAgent);
    }
}
