//! What a pattern can match, measured without building it.

use crate::byteset::ByteSet;
use crate::image::Lead;
use crate::likelihood;
use crate::rules::{Expr, Look};

pub fn any_look(expr: &Expr, test: &dyn Fn(&Look) -> bool) -> bool {
    match expr {
        Expr::Class(_) => false,
        Expr::Look(look) => test(look),
        Expr::Repeat { body, .. } => any_look(body, test),
        Expr::Concat(parts) | Expr::Alternation(parts) => {
            parts.iter().any(|part| any_look(part, test))
        }
    }
}

/// The chance of a match at a given offset. Assertions count as unlikely.
pub fn likeliest_match(expr: &Expr) -> f32 {
    match expr {
        Expr::Class(class) => likelihood::at_worst(class),
        Expr::Look(_) => 0.0,
        // Padding makes a run of one byte about as likely as the byte.
        Expr::Repeat {
            body, min: 1..=8, ..
        } if matches!(**body, Expr::Class(class) if class == ByteSet::single(0)) => {
            likeliest_match(body)
        }
        Expr::Repeat { body, min, .. } => likeliest_match(body).powf(*min as f32),
        Expr::Concat(parts) => parts.iter().map(likeliest_match).product(),
        Expr::Alternation(parts) => parts.iter().map(likeliest_match).sum(),
    }
}

/// A bound on how far back from its end a match of `expr` can start.
pub fn extent(expr: &Expr) -> Lead {
    fn looping(expr: &Expr) -> ByteSet {
        match expr {
            Expr::Repeat {
                body, max: None, ..
            } => bytes_of(body),
            Expr::Repeat { body, .. } => looping(body),
            Expr::Concat(parts) | Expr::Alternation(parts) => parts
                .iter()
                .fold(ByteSet::EMPTY, |all, part| all | looping(part)),
            Expr::Class(_) | Expr::Look(_) => ByteSet::EMPTY,
        }
    }
    fn others(expr: &Expr, looping: &ByteSet) -> u32 {
        match expr {
            Expr::Class(class) => u32::from(!class.is_subset(looping)),
            Expr::Look(_) => 0,
            Expr::Repeat { body, max, .. } => {
                others(body, looping).saturating_mul(max.unwrap_or(0))
            }
            Expr::Concat(parts) => parts
                .iter()
                .fold(0, |sum, part| sum.saturating_add(others(part, looping))),
            Expr::Alternation(parts) => parts
                .iter()
                .map(|part| others(part, looping))
                .max()
                .unwrap_or(0),
        }
    }
    let looping = looping(expr);
    Lead {
        looping,
        others: others(expr, &looping),
    }
}

/// Every byte that a match of `expr` may hold.
pub fn bytes_of(expr: &Expr) -> ByteSet {
    match expr {
        Expr::Class(class) => *class,
        Expr::Look(_) => ByteSet::EMPTY,
        Expr::Repeat { body, .. } => bytes_of(body),
        Expr::Concat(parts) | Expr::Alternation(parts) => parts
            .iter()
            .fold(ByteSet::EMPTY, |all, part| all | bytes_of(part)),
    }
}
