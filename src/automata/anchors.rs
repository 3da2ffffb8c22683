//! Frees rules of an anchor that a gap after it makes idle, so that no tail has to sit in that gap.

use super::measures::bytes_of;
use super::simplify::gap;
use crate::byteset::ByteSet;
use crate::rules::{Expr, Look};

/// If it is an assertion that holds at the start, the bytes after which it holds whatever follows.
fn holds_at_start(expr: &Expr) -> Option<ByteSet> {
    match expr {
        Expr::Look(look) => (*look == after(look.before)).then_some(look.before),
        _ => None,
    }
}

/// At the start, and after these bytes.
fn after(before: ByteSet) -> Look {
    Look {
        before,
        ..Look::ANYWHERE
    }
}

/// The bytes that end a line, if it matches any number of whole lines.
fn line_ends(expr: &Expr) -> Option<ByteSet> {
    let Expr::Repeat {
        body,
        min: 0,
        max: None,
    } = expr
    else {
        return None;
    };
    match &**body {
        Expr::Concat(line) => match &line[..] {
            [text @ Expr::Repeat { min: 0, .. }, Expr::Class(ends)] => {
                (gap(text)? | *ends == ByteSet::ALL).then_some(*ends)
            }
            _ => None,
        },
        _ => None,
    }
}

/// `^.*a`, where `.` is any byte, is `a`. And `^(.*\n)*a` is `a` at the start of a line.
pub fn unanchor(expr: Expr, dropped: &mut ByteSet) -> Expr {
    fn may_hold_at_start(expr: &Expr) -> bool {
        match expr {
            Expr::Alternation(parts) => {
                parts.iter().any(may_hold_at_start) && bytes_of(expr).is_empty()
            }
            other => holds_at_start(other).is_some(),
        }
    }
    match expr {
        Expr::Concat(mut parts) if parts.len() > 2 => {
            if may_hold_at_start(&parts[0]) && gap(&parts[1]) == Some(ByteSet::ALL) {
                *dropped = ByteSet::ALL;
                parts.remove(0);
            } else if let Some((own, ends)) = holds_at_start(&parts[0]).zip(line_ends(&parts[1])) {
                *dropped = ByteSet::ALL;
                parts.splice(..2, [Expr::Look(after(own | ends))]);
            }
            Expr::Concat(parts)
        }
        Expr::Alternation(parts) => Expr::Alternation(
            parts
                .into_iter()
                .map(|part| unanchor(part, dropped))
                .collect(),
        ),
        other => other,
    }
}
