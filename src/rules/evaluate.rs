//! What an `Expr` means, in the plainest way: the model that tests compare with.

use std::collections::BTreeSet;

use super::Expr;

type Offsets = BTreeSet<usize>;

/// Every offset of a whole stream at which a match ends, ascending.
pub fn ends(expr: &Expr, subject: &[u8]) -> Vec<usize> {
    let starts = (0..=subject.len()).collect();
    advance(expr, subject, starts).into_iter().collect()
}

fn advance(expr: &Expr, subject: &[u8], from: Offsets) -> Offsets {
    if from.is_empty() {
        return from;
    }
    match expr {
        Expr::Class(set) => {
            let fits = |at: &usize| subject.get(*at).is_some_and(|&byte| set.contains(byte));
            from.into_iter().filter(fits).map(|at| at + 1).collect()
        }
        Expr::Look(look) => (from.into_iter().filter(|&at| look.holds(subject, at))).collect(),
        Expr::Concat(parts) => (parts.iter()).fold(from, |at, part| advance(part, subject, at)),
        Expr::Alternation(parts) => {
            let each = parts
                .iter()
                .map(|part| advance(part, subject, from.clone()));
            each.flatten().collect()
        }
        Expr::Repeat { body, min, max } => {
            let mut all = (0..*min).fold(from, |at, _| advance(body, subject, at));
            let mut newest = all.clone();
            for _ in *min..max.unwrap_or(u32::MAX) {
                newest = advance(body, subject, newest);
                newest.retain(|&at| all.insert(at));
                if newest.is_empty() {
                    break;
                }
            }
            all
        }
    }
}
