//! Builds expressions in their simplest form, and measures them.

use crate::byteset::ByteSet;
use crate::rules::{Expr, Look};

pub const EMPTY: Expr = Expr::Concat(Vec::new());

pub fn concat(parts: Vec<Expr>) -> Expr {
    let mut flat = parts;
    if flat.iter().any(|part| matches!(part, Expr::Concat(_))) {
        flat = flat.into_iter().flat_map(into_parts).collect();
    }
    match flat.len() {
        1 => flat.swap_remove(0),
        _ => Expr::Concat(flat),
    }
}

/// The expression as a sequence.
pub fn into_parts(expr: Expr) -> Vec<Expr> {
    match expr {
        Expr::Concat(parts) => parts,
        other => vec![other],
    }
}

/// Single bytes are gathered into one class, and an empty branch makes the rest optional.
pub fn alternation(branches: impl IntoIterator<Item = Expr>) -> Expr {
    let (mut kept, mut bytes, mut optional) = (Vec::new(), ByteSet::EMPTY, false);
    let mut add = |branch| match branch {
        Expr::Class(set) => bytes |= set,
        empty if empty == EMPTY => optional = true,
        other => kept.push(other),
    };
    for branch in branches {
        match branch {
            Expr::Alternation(inner) => inner.into_iter().for_each(&mut add),
            other => add(other),
        }
    }
    if !bytes.is_empty() {
        kept.push(Expr::Class(bytes));
    }
    let any = match kept.len() {
        0 if optional => return EMPTY,
        1 => kept.swap_remove(0),
        _ => Expr::Alternation(kept),
    };
    repeat(any, u32::from(!optional), Some(1))
}

pub fn repeat(body: Expr, min: u32, max: Option<u32>) -> Expr {
    match (min, max) {
        (1, Some(1)) => body,
        _ if max == Some(0) || body == EMPTY => EMPTY,
        _ => Expr::Repeat {
            body: Box::new(body),
            min,
            max,
        },
    }
}

pub fn any_look(looks: impl IntoIterator<Item = Look>) -> Expr {
    let looks: Vec<Look> = looks.into_iter().collect();
    match looks.contains(&Look::ANYWHERE) {
        true => EMPTY,
        false => alternation(looks.into_iter().map(Expr::Look)),
    }
}

/// Bounds on the length of a match.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Width {
    pub min: u32,
    pub max: Option<u32>,
}

impl Width {
    pub const ZERO: Self = Self::exactly(0);
    pub const ONE: Self = Self::exactly(1);
    pub const ANY: Self = Self { min: 0, max: None };

    const fn exactly(min: u32) -> Self {
        let max = Some(min);
        Self { min, max }
    }

    pub fn of(expr: &Expr) -> Self {
        match expr {
            Expr::Class(_) => Self::ONE,
            Expr::Look(_) => Self::ZERO,
            Expr::Concat(parts) => parts.iter().map(Self::of).fold(Self::ZERO, Self::then),
            Expr::Alternation(parts) => {
                let widths = parts.iter().map(Self::of);
                widths.reduce(Self::or).unwrap_or(Self::ZERO)
            }
            Expr::Repeat { body, min, max } => Self::of(body).repeated(*min, *max),
        }
    }

    pub fn is_fixed(self) -> bool {
        self.max == Some(self.min)
    }

    pub fn or(self, other: Self) -> Self {
        Self {
            min: self.min.min(other.min),
            max: self.max.zip(other.max).map(|(a, b)| a.max(b)),
        }
    }

    pub fn then(self, next: Self) -> Self {
        Self {
            min: self.min.saturating_add(next.min),
            max: self.max.zip(next.max).and_then(|(a, b)| a.checked_add(b)),
        }
    }

    pub fn repeated(self, min: u32, max: Option<u32>) -> Self {
        Self {
            min: self.min.saturating_mul(min),
            max: match (self.max, max) {
                (Some(0), _) | (_, Some(0)) => Some(0),
                (one, times) => one.zip(times).and_then(|(a, b)| a.checked_mul(b)),
            },
        }
    }
}

/// Whether the expression has an empty match, given which looks hold.
pub fn is_nullable(expr: &Expr, holds: fn(&Look) -> bool) -> bool {
    match expr {
        Expr::Class(_) => false,
        Expr::Look(look) => holds(look),
        Expr::Concat(parts) => parts.iter().all(|part| is_nullable(part, holds)),
        Expr::Alternation(parts) => parts.iter().any(|part| is_nullable(part, holds)),
        Expr::Repeat { body, min, .. } => *min == 0 || is_nullable(body, holds),
    }
}

/// The bytes that a match may begin with, or with `last`, end with.
pub fn edge_bytes(expr: &Expr, last: bool) -> ByteSet {
    let union = |set, part| set | edge_bytes(part, last);
    match expr {
        Expr::Class(set) => *set,
        Expr::Look(_) => ByteSet::EMPTY,
        Expr::Repeat { body, .. } => edge_bytes(body, last),
        Expr::Alternation(parts) => parts.iter().fold(ByteSet::EMPTY, union),
        Expr::Concat(parts) => {
            let consumes = |part: &Expr| !is_nullable(part, |_| true);
            let exposed = match last {
                true => &parts[parts.iter().rposition(consumes).unwrap_or(0)..],
                false => {
                    &parts[..parts
                        .iter()
                        .position(consumes)
                        .map_or(parts.len(), |at| at + 1)]
                }
            };
            exposed.iter().fold(ByteSet::EMPTY, union)
        }
    }
}
