//! Rewrites that keep a pattern's match ends, and spare the later passes needless choices.

use super::anchors::unanchor;
use super::measures::{any_look, bytes_of, likeliest_match};
use crate::byteset::ByteSet;
use crate::image::Bounds;
use crate::likelihood;
use crate::rules::{Expr, Look};

/// What must stay the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keep {
    /// The earliest end in any stream.
    FirstEnd,
    EveryEnd,
    /// Every end, but more may be added: confirming sorts them out.
    Superset,
}

pub struct Simplified {
    pub expr: Expr,
    /// The bytes of the repeats that were taken off the front.
    pub dropped: ByteSet,
}

const NOTHING: Expr = Expr::Concat(Vec::new());
/// A string this unlikely is rare enough for a superset to rest on it alone.
const LANDMARK: f32 = 1.0 / (1 << 22) as f32;
/// How many parts of a pattern a superset gives up to reach one.
const MOST_SKIPPED: usize = 24;
/// A repeat longer than this at the edge of a gap is cheaper to count as "at least".
const LONG_REPEAT: u32 = 8;

pub fn simplify(expr: &Expr, keep: Keep) -> Simplified {
    let mut dropped = ByteSet::EMPTY;
    let expr = unanchor(normalise(expr, keep), &mut dropped);
    let mut expr = trim(expr, Side::Front, &ByteSet::ALL, &mut dropped);
    if keep == Keep::Superset {
        expr = start_at_landmark(expr, &mut dropped);
    }
    if keep == Keep::FirstEnd {
        expr = trim(expr, Side::Back, &ByteSet::ALL, &mut ByteSet::default());
    }
    Simplified {
        expr: peel(expr),
        dropped,
    }
}

/// `.[a-z]{5,32}` becomes `.[a-z][a-z][a-z]{3,30}`: a head takes single bytes, and then has far fewer
/// occasions to store a key or wake a tail.
fn peel(expr: Expr) -> Expr {
    /// A beginning that is likelier than this floods.
    const FLOOD: f32 = 1.0 / 16.0;
    let Expr::Concat(mut parts) = expr else {
        return expr;
    };
    if let [Expr::Class(first), second, ..] = &parts[..]
        && likelihood::at_worst(first) > FLOOD
        && let Some((
            class,
            Bounds {
                min: min @ 4..,
                max,
            },
        )) = class_run(second)
        && class.len() <= 128
    {
        let byte = || Expr::Class(class);
        parts.splice(
            1..2,
            [
                byte(),
                byte(),
                repeat(byte(), min - 2, max.map(|max| max - 2)),
            ],
        );
    }
    Expr::Concat(parts)
}

/// `$` before a final newline is only known at the stream's end, so it could be overtaken by a
/// later match that ends on that newline. Such matches are made to wait one step.
pub fn order_final_newline(expr: Expr) -> Expr {
    if !any_look(&expr, &|look| look.after_is_last) {
        return expr;
    }
    let newline = ByteSet::single(b'\n');
    let after_newline = Look {
        before: newline,
        at_start: false,
        ..Look::ANYWHERE
    };
    let cases = [
        Look {
            before: !newline,
            ..Look::ANYWHERE
        },
        Look {
            at_end: false,
            ..after_newline
        },
        Look {
            after: ByteSet::EMPTY,
            ..after_newline
        },
    ];
    Expr::Concat(vec![expr, Expr::Alternation(cases.map(Expr::Look).into())])
}

/// A superset without counts on groups, for a pattern that is too large to spell out.
pub fn without_group_counts(expr: &Expr) -> Expr {
    match expr {
        Expr::Concat(parts) => Expr::Concat(parts.iter().map(without_group_counts).collect()),
        Expr::Alternation(parts) => {
            Expr::Alternation(parts.iter().map(without_group_counts).collect())
        }
        Expr::Repeat { body, min, max } if !matches!(**body, Expr::Class(_)) => repeat(
            without_group_counts(body),
            *min.min(&1),
            max.filter(|&max| max <= 1),
        ),
        _ => expr.clone(),
    }
}

fn class_run(expr: &Expr) -> Option<(ByteSet, Bounds)> {
    match expr {
        Expr::Class(class) => Some((*class, Bounds::ONCE)),
        Expr::Repeat { body, min, max } => match **body {
            Expr::Class(class) => Some((
                class,
                Bounds {
                    min: *min,
                    max: *max,
                },
            )),
            _ => None,
        },
        _ => None,
    }
}

/// The class of an unbounded run: a gap, which swallows repeats next to it.
pub(super) fn gap(expr: &Expr) -> Option<ByteSet> {
    class_run(expr).and_then(|(class, bounds)| bounds.max.is_none().then_some(class))
}

/// Counts are only multiplied or added while they stay well inside `u32`.
fn within_reason(bounds: Bounds) -> Option<Bounds> {
    (bounds.unrolled() <= 1 << 24).then_some(bounds)
}

fn repeat(body: Expr, min: u32, max: Option<u32>) -> Expr {
    if max == Some(0) || body == NOTHING {
        return NOTHING;
    }
    if (min, max) == (1, Some(1)) {
        return body;
    }
    // Nested counts multiply, provided that the products leave no holes.
    if let Some((class, inner)) =
        class_run(&body).filter(|(_, inner)| inner.min <= 1 || Some(min) == max)
    {
        let product = Bounds {
            min: inner.min.saturating_mul(min),
            max: inner.max.zip(max).map(|(a, b)| a.saturating_mul(b)),
        };
        if let Some(Bounds { min, max }) = within_reason(product) {
            return Expr::Repeat {
                body: Box::new(Expr::Class(class)),
                min,
                max,
            };
        }
    }
    Expr::Repeat {
        body: Box::new(body),
        min,
        max,
    }
}

fn normalise(expr: &Expr, keep: Keep) -> Expr {
    match expr {
        Expr::Class(_) | Expr::Look(_) => expr.clone(),
        Expr::Repeat { body, min, max } => repeat(normalise(body, keep), *min, *max),
        Expr::Alternation(parts) => alternation(parts.iter().map(|part| normalise(part, keep))),
        Expr::Concat(parts) => {
            let parts = join_runs(
                parts
                    .iter()
                    .flat_map(|part| into_parts(normalise(part, keep))),
            );
            concat(swallow(if keep == Keep::Superset {
                skip_to_landmarks(parts)
            } else {
                parts
            }))
        }
    }
}

fn into_parts(expr: Expr) -> Vec<Expr> {
    match expr {
        Expr::Concat(parts) => parts,
        other => vec![other],
    }
}

fn concat(mut parts: Vec<Expr>) -> Expr {
    if parts.len() == 1 {
        parts.remove(0)
    } else {
        Expr::Concat(parts)
    }
}

/// Flattened, with the single-byte choices as one class.
fn alternation(parts: impl Iterator<Item = Expr>) -> Expr {
    let (mut choices, mut class, mut pending) =
        (Vec::new(), ByteSet::EMPTY, parts.collect::<Vec<_>>());
    while let Some(part) = pending.pop() {
        match part {
            Expr::Class(other) => class |= other,
            Expr::Alternation(inner) => pending.extend(inner),
            other => choices.push(other),
        }
    }
    if !class.is_empty() {
        choices.push(Expr::Class(class));
    }
    choices.reverse();
    if choices.len() == 1 {
        choices.remove(0)
    } else {
        Expr::Alternation(choices)
    }
}

/// `..?.?` becomes `.{1,3}`.
fn join_runs(parts: impl Iterator<Item = Expr>) -> Vec<Expr> {
    let mut joined: Vec<Expr> = Vec::new();
    for part in parts {
        let sum = joined
            .last()
            .and_then(class_run)
            .zip(class_run(&part))
            .and_then(|((class, a), (other, b))| {
                let sum = Bounds {
                    min: a.min.saturating_add(b.min),
                    max: a.max.zip(b.max).map(|(a, b)| a.saturating_add(b)),
                };
                Some((class, within_reason(sum).filter(|_| class == other)?))
            });
        match (sum, joined.last_mut()) {
            (Some((class, sum)), Some(last)) => {
                *last = repeat(Expr::Class(class), sum.min, sum.max)
            }
            _ => joined.push(part),
        }
    }
    joined
}

/// `.*\w+\s*` becomes `.*\w\s*`, and `a\s*.*` becomes `a.*`.
fn swallow(parts: Vec<Expr>) -> Vec<Expr> {
    let pass = |parts: Vec<Expr>, side: Side| {
        let mut kept: Vec<Expr> = Vec::with_capacity(parts.len());
        for part in parts {
            let part = match kept.last().and_then(gap) {
                Some(class) => trim(part, side, &class, &mut ByteSet::default()),
                None => part,
            };
            if part != NOTHING {
                kept.push(part);
            }
        }
        kept.reverse();
        kept
    };
    pass(pass(parts, Side::Front), Side::Back)
}

/// The chance of the fixed string that `parts` open with, and whether that is all there is to them.
fn opening(parts: &[Expr]) -> (f32, bool) {
    let mut chance = 1.0;
    for part in parts.iter().take(MOST_SKIPPED) {
        let (own, whole) = match (part, class_run(part)) {
            (_, Some((class, bounds))) if class.len() <= 16 && bounds.min > 0 => {
                (likeliest_match(part), bounds.max == Some(bounds.min))
            }
            (Expr::Concat(inner), _) => opening(inner),
            (Expr::Alternation(choices), _) => {
                let openings = choices
                    .iter()
                    .map(|choice| opening(std::slice::from_ref(choice)));
                openings.fold((0.0, true), |all, one| (all.0 + one.0, all.1 && one.1))
            }
            _ => (1.0, false),
        };
        chance *= own;
        if !whole || chance <= LANDMARK {
            return (chance, false);
        }
    }
    (chance, parts.len() <= MOST_SKIPPED)
}

/// How many of `parts` come before the first rare string, if a gap of `class` would match them.
fn before_landmark(parts: &[Expr], class: &ByteSet) -> usize {
    let swallowed = parts
        .iter()
        .take(MOST_SKIPPED)
        .take_while(|part| bytes_of(part).is_subset(class))
        .count();
    (0..=swallowed)
        .find(|&at| opening(&parts[at..]).0 <= LANDMARK)
        .unwrap_or(0)
}

/// Lets a gap swallow what lies between it and the next rare string, so that a key can join the two.
fn skip_to_landmarks(parts: Vec<Expr>) -> Vec<Expr> {
    let mut keep = vec![true; parts.len()];
    for (at, part) in parts.iter().enumerate() {
        if let Some(class) = gap(part).filter(|class| class.len() > 240 && keep[at]) {
            keep[at + 1..][..before_landmark(&parts[at + 1..], &class)].fill(false);
        }
    }
    parts
        .into_iter()
        .zip(keep)
        .filter_map(|(part, keep)| keep.then_some(part))
        .collect()
}

/// The same for what lies before the first rare string, so that heads have no common one to watch.
fn start_at_landmark(expr: Expr, dropped: &mut ByteSet) -> Expr {
    match expr {
        Expr::Alternation(choices) => alternation(
            choices
                .into_iter()
                .map(|choice| start_at_landmark(choice, dropped)),
        ),
        Expr::Concat(mut parts) => {
            let skipped = before_landmark(&parts, &ByteSet::ALL);
            parts
                .drain(..skipped)
                .for_each(|part| *dropped |= bytes_of(&part));
            if let (0, Some(first @ Expr::Alternation(_))) = (skipped, parts.first_mut()) {
                *first = start_at_landmark(std::mem::replace(first, NOTHING), dropped);
            }
            concat(parts)
        }
        other => other,
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Front,
    Back,
}

/// Takes off one side of `expr` what a gap of `class` on that side would match anyway.
fn trim(expr: Expr, side: Side, class: &ByteSet, dropped: &mut ByteSet) -> Expr {
    match expr {
        Expr::Repeat { body, min, max } if bytes_of(&body).is_subset(class) => {
            if max != Some(min) {
                *dropped |= bytes_of(&body);
            }
            // "At least" needs no queue, while a short run or one of a single letter needs no counter.
            let counted =
                matches!(*body, Expr::Class(class) if min > LONG_REPEAT && class.len() > 2);
            repeat(*body, min, (!counted).then_some(min))
        }
        Expr::Alternation(parts) => {
            let parts: Vec<Expr> = parts
                .into_iter()
                .map(|part| trim(part, side, class, dropped))
                .collect();
            let optional = parts.contains(&NOTHING);
            let all = alternation(parts.into_iter());
            if optional && bytes_of(&all).is_subset(class) {
                *dropped |= bytes_of(&all);
                return NOTHING;
            }
            all
        }
        Expr::Concat(mut parts) => {
            let flip = |parts: &mut Vec<Expr>| {
                if side == Side::Front {
                    parts.reverse();
                }
            };
            flip(&mut parts);
            while let Some(edge) = parts.pop() {
                let edge = trim(edge, side, class, dropped);
                if edge != NOTHING {
                    parts.push(edge);
                    break;
                }
            }
            flip(&mut parts);
            concat(parts)
        }
        other => other,
    }
}
