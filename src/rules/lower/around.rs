//! Look-around without looking: the cases that a regular expression with `Look`s says exactly.

use super::build::{EMPTY, Width, alternation, any_look, concat, edge_bytes, is_nullable, repeat};
use crate::byteset::ByteSet;
use crate::rules::classes::{after, before};
use crate::rules::{Expr, Look};

/// The most alternatives that a rewriting may produce, and the longest string that it takes.
const MAX_WAYS: usize = 24;
const MAX_LENGTH: usize = 16;

/// A run of classes, from the look-around's position outwards.
type Run = Vec<ByteSet>;

/// A look-around with its body lowered.
pub struct Assertion {
    pub behind: bool,
    pub negated: bool,
    pub body: Expr,
    /// If not, `body` is a superset.
    pub exact: bool,
}

impl Assertion {
    /// The assertion itself, if the byte either side decides it.
    pub fn as_looks(&self) -> Option<Expr> {
        let looks = self.exact.then(|| self.condition(&self.body))??;
        if !self.negated {
            return Some(any_look(looks));
        }
        let none = |all: Vec<Look>, look| both(&all, &complement(look)?);
        looks
            .iter()
            .try_fold(vec![Look::ANYWHERE], none)
            .map(any_look)
    }

    /// Something that holds wherever the assertion does.
    pub fn weakened(&self) -> Expr {
        match self.negated || is_nullable(&self.body, |_| true) {
            true => EMPTY,
            false => Expr::Look(self.next_is(edge_bytes(&self.body, self.behind), false)),
        }
    }

    /// For a look-behind that nothing is matched before: bytes to match in its place, since
    /// only a match's end matters.
    pub fn as_prefix(&self) -> Option<Expr> {
        match (self.exact && self.behind, self.negated) {
            (false, _) => None,
            (true, false) => Some(self.body.clone()),
            (true, true) => self.avoiding(&self.runs(&self.body)?, None),
        }
    }

    /// Merges the assertion into the classes that it overlaps. `beside` holds the other parts
    /// of its sequence on the side that it looks to, nearest last; those that are merged go.
    pub fn merge(&self, beside: &mut Vec<Expr>) -> Option<Expr> {
        let runs = self.exact.then(|| self.runs(&self.body))??;
        // A `Look` covers one byte more.
        let needed = runs.iter().map(Vec::len).max()?.checked_sub(1)?;
        let (known, used, remainder) = peel(beside, needed)?;
        let merged = match self.negated {
            true => self.avoiding(&runs, Some(&known))?,
            false => alternation(runs.iter().map(|run| self.following(run, &known))),
        };
        beside.truncate(beside.len() - used);
        beside.extend(remainder);
        Some(merged)
    }

    fn next_is(&self, set: ByteSet, or_nothing: bool) -> Look {
        match self.behind {
            true => before(set, or_nothing),
            false => after(set, or_nothing),
        }
    }

    /// The looks of which one holds just where `expr` matches on the assertion's side.
    fn condition(&self, expr: &Expr) -> Option<Vec<Look>> {
        let always = |expr: &Expr| is_nullable(expr, |_| false);
        match expr {
            _ if always(expr) => Some(vec![Look::ANYWHERE]),
            Expr::Class(set) => Some(vec![self.next_is(*set, false)]),
            Expr::Look(look) => Some(vec![*look]),
            Expr::Repeat { body, min: 1, .. } => self.condition(body),
            Expr::Repeat { .. } => None,
            Expr::Alternation(branches) => {
                let each: Option<Vec<_>> = branches.iter().map(|b| self.condition(b)).collect();
                each.map(|each| each.concat())
            }
            Expr::Concat(parts) => {
                let mut outwards = self.outwards(parts).into_iter();
                let mut looks = vec![Look::ANYWHERE];
                for part in outwards.by_ref() {
                    looks = both(&looks, &self.condition(part)?)?;
                    if Width::of(part) != Width::ZERO {
                        break;
                    }
                }
                outwards.all(always).then_some(looks)
            }
        }
    }

    fn outwards<'e>(&self, parts: &'e [Expr]) -> Vec<&'e Expr> {
        match self.behind {
            true => parts.iter().rev().collect(),
            false => parts.iter().collect(),
        }
    }

    /// The language of `expr`, if it is a few short runs.
    fn runs(&self, expr: &Expr) -> Option<Vec<Run>> {
        let extend = |runs: Vec<Run>, part: &Expr| product(&runs, &self.runs(part)?);
        match expr {
            Expr::Class(set) => Some(vec![vec![*set]]),
            Expr::Look(_) => None,
            Expr::Concat(parts) => {
                let mut outwards = self.outwards(parts).into_iter();
                outwards.try_fold(vec![Run::new()], extend)
            }
            Expr::Alternation(branches) => {
                let each: Option<Vec<_>> = branches.iter().map(|b| self.runs(b)).collect();
                few(each?.concat())
            }
            Expr::Repeat { body, min, max } => {
                let max = max.filter(|&max| max as usize <= MAX_LENGTH)?;
                let (once, mut current, mut all) = (self.runs(body)?, vec![Run::new()], Vec::new());
                for count in 0..=max {
                    if count > 0 {
                        current = product(&current, &once)?;
                    }
                    if count >= *min {
                        all.extend_from_slice(&current);
                    }
                }
                few(all)
            }
        }
    }

    /// The strings of `known` that begin with `run`, which is at most one longer.
    fn following(&self, run: &[ByteSet], known: &[ByteSet]) -> Expr {
        let narrow = |(at, &set): (usize, &ByteSet)| run.get(at).map_or(set, |&want| set & want);
        let classes: Run = known.iter().enumerate().map(narrow).collect();
        let look = run.get(known.len()).map(|&set| self.next_is(set, false));
        self.way(&classes, look)
    }

    /// The strings of `known` that begin with none of `runs`. Without `known`, the shortest
    /// strings that show that none of them is there.
    fn avoiding(&self, runs: &[Run], known: Option<&[ByteSet]>) -> Option<Expr> {
        let mut ways = Vec::new();
        let mut pending = vec![(Run::new(), runs.iter().collect::<Vec<_>>())];
        for _ in 0..MAX_WAYS * MAX_LENGTH {
            let Some((path, alive)) = pending.pop() else {
                return (ways.len() <= MAX_WAYS).then(|| alternation(ways));
            };
            let depth = path.len();
            if alive.iter().any(|run| run.len() == depth) {
                continue;
            }
            let threats = alive
                .iter()
                .fold(ByteSet::EMPTY, |set, run| set | run[depth]);
            let next = match known.and_then(|known| known.get(depth..)) {
                Some([next, rest @ ..]) => {
                    ways.push(self.way(&[&path[..], &[*next - threats], rest].concat(), None));
                    *next & threats
                }
                _ => {
                    ways.push(self.way(&path, Some(self.next_is(!threats, true))));
                    threats
                }
            };
            for cell in partition(next, alive.iter().map(|run| run[depth])) {
                let still = alive
                    .iter()
                    .copied()
                    .filter(|run| cell.is_subset(&run[depth]));
                pending.push(([&path[..], &[cell]].concat(), still.collect()));
            }
        }
        None
    }

    /// The classes and then the look, laid outwards from the assertion's position.
    fn way(&self, classes: &[ByteSet], look: Option<Look>) -> Expr {
        if classes.iter().any(ByteSet::is_empty) {
            return Expr::Alternation(Vec::new());
        }
        let classes = classes.iter().copied().map(Expr::Class);
        let mut parts: Vec<Expr> = classes.chain(look.map(Expr::Look)).collect();
        if self.behind {
            parts.reverse();
        }
        concat(parts)
    }
}

fn few(runs: Vec<Run>) -> Option<Vec<Run>> {
    let short = runs.iter().all(|run| run.len() <= MAX_LENGTH);
    (short && runs.len() <= MAX_WAYS).then_some(runs)
}

fn product(heads: &[Run], tails: &[Run]) -> Option<Vec<Run>> {
    let extend = |head: &Run| -> Vec<Run> {
        tails
            .iter()
            .map(|tail| [&head[..], tail].concat())
            .collect()
    };
    few(heads.iter().flat_map(extend).collect())
}

/// Takes `count` classes off the end of `parts`: the classes, how many parts they came from,
/// and what is left of the last of those.
fn peel(parts: &[Expr], count: usize) -> Option<(Run, usize, Option<Expr>)> {
    let (mut run, mut used, mut remainder) = (Run::new(), 0, None);
    while run.len() < count {
        match parts.iter().nth_back(used)? {
            Expr::Class(set) => run.push(*set),
            Expr::Repeat { body, min, max } => {
                let Expr::Class(set) = **body else {
                    return None;
                };
                let taken = (*min).min((count - run.len()) as u32);
                run.resize(run.len() + taken as usize, set);
                if *max != Some(taken) {
                    remainder = Some(repeat(
                        Expr::Class(set),
                        min - taken,
                        max.map(|max| max - taken),
                    ));
                    if run.len() < count {
                        return None;
                    }
                }
            }
            _ => return None,
        }
        used += 1;
    }
    Some((run, used, remainder))
}

/// Cuts `whole` into cells that each lie inside or outside each of `sets`.
fn partition(whole: ByteSet, sets: impl Iterator<Item = ByteSet>) -> Vec<ByteSet> {
    sets.fold(vec![whole], |cells, set| {
        let halves = cells.into_iter().flat_map(|cell| [cell & set, cell - set]);
        halves.filter(|cell| !cell.is_empty()).collect()
    })
}

/// Where one of `left` and one of `right` hold.
fn both(left: &[Look], right: &[Look]) -> Option<Vec<Look>> {
    if left.len() * right.len() > MAX_WAYS {
        return None;
    }
    let meet = |a: &Look, b: &Look| Look {
        before: a.before & b.before,
        at_start: a.at_start && b.at_start,
        after: a.after & b.after,
        at_end: a.at_end && b.at_end,
        after_is_last: a.after_is_last || b.after_is_last,
    };
    let pairs = left
        .iter()
        .flat_map(|a| right.iter().map(move |b| meet(a, b)));
    let can_hold = |look: &Look| {
        (look.at_start || !look.before.is_empty()) && (look.at_end || !look.after.is_empty())
    };
    Some(pairs.filter(can_hold).collect())
}

/// No `Look` says that the next byte is not the last.
fn complement(look: &Look) -> Option<[Look; 2]> {
    (!look.after_is_last).then(|| {
        [
            before(!look.before, !look.at_start),
            after(!look.after, !look.at_end),
        ]
    })
}
