//! From a syntax tree to a regular expression that ends wherever the pattern can.
//!
//! Each step either keeps the set of ends or widens it, and then clears `exact`. A negative
//! look-around is the one place where widening would narrow, so it is kept only if exact.

mod around;
mod build;

use std::mem::{replace, take};

pub use build::{Width, is_nullable};

use super::Expr;
use super::classes::{self, HIGH};
use super::tree::{Around, Node, Tree};
use crate::byteset::ByteSet;
use around::Assertion;
use build::{EMPTY, alternation, any_look, concat, into_parts, repeat};

/// The most nodes that back-references and calls may copy, in all.
const COPY_BUDGET: usize = 4096;
/// No copy starts deeper than this, which bounds the stack and the expression's depth.
const MAX_COPY_DEPTH: usize = 200;

/// The expression, and whether it is exact. With `anchored`, matches start at the stream's start.
pub fn lower(tree: &Tree, anchored: bool) -> (Expr, bool) {
    lower_branches(tree, anchored, false)
}

/// The pattern less every branch that is not exact, if what is left is exact.
pub fn certain_part(tree: &Tree, anchored: bool) -> Option<Expr> {
    let (expr, exact) = lower_branches(tree, anchored, true);
    exact.then_some(expr)
}

fn lower_branches(tree: &Tree, anchored: bool, only_exact: bool) -> (Expr, bool) {
    let mut lowering = Lowering {
        tree,
        exact: !tree.foreign,
        mode: Mode {
            text_only: tree.foreign,
            caseless: false,
            copying: false,
            only_exact,
        },
        has_verbs: false,
        open: vec![false; tree.groups.len()],
        depth: 0,
        copied: 0,
    };
    lowering.open[0] = true;
    let mut expr = lowering.whole(&tree.groups[0].body, !anchored);
    if anchored {
        expr = concat(vec![Expr::Look(classes::stream_start()), expr]);
    }
    (
        expr,
        lowering.exact && !lowering.has_verbs && !tree.accepts(),
    )
}

#[derive(Clone, Copy)]
struct Mode {
    /// Conditions on the surroundings are dropped: a back-reference repeats only the text.
    text_only: bool,
    caseless: bool,
    copying: bool,
    /// Branches that are not exact are left out.
    only_exact: bool,
}

struct Lowering<'a> {
    tree: &'a Tree,
    exact: bool,
    /// A verb in one branch can keep another from being tried.
    has_verbs: bool,
    mode: Mode,
    /// The groups that are being lowered, a reference to which is recursive.
    open: Vec<bool>,
    depth: usize,
    copied: usize,
}

impl Lowering<'_> {
    /// The pattern or a look-around's body: what `(*ACCEPT)` ends. That may come anywhere after
    /// the parts that are free of it.
    fn whole(&mut self, node: &Node, leading: bool) -> Expr {
        if !self.tree.accepts() || !self.accepts(node) {
            return self.node(node, leading);
        }
        match node {
            Node::Alternation(branches) => {
                alternation(branches.iter().map(|branch| self.whole(branch, false)))
            }
            Node::Concat(parts) => {
                let free = parts.iter().take_while(|part| !self.accepts(part)).count();
                concat(vec![self.sequence(&parts[..free], false), self.anything()])
            }
            _ => self.anything(),
        }
    }

    fn accepts(&self, node: &Node) -> bool {
        match node {
            Node::Accept => true,
            Node::Capture(index) => self.tree.groups[*index].accepts,
            Node::Concat(parts) | Node::Alternation(parts) => {
                parts.iter().any(|part| self.accepts(part))
            }
            Node::Repeat { body, .. } | Node::Atomic(body) | Node::Opaque(body) => {
                self.accepts(body)
            }
            Node::Conditional { yes, no, .. } => self.accepts(yes) || self.accepts(no),
            _ => false,
        }
    }

    /// `leading` says that the node is the first thing matched, and may start anywhere.
    fn node(&mut self, node: &Node, leading: bool) -> Expr {
        self.depth += 1;
        self.copied += usize::from(self.mode.copying);
        let expr = match node {
            Node::Class(set) => self.class(*set),
            Node::Concat(parts) => self.sequence(parts, leading),
            Node::Alternation(branches) if self.mode.only_exact => {
                self.exact_branches(branches, leading)
            }
            Node::Alternation(branches) => {
                alternation(branches.iter().map(|branch| self.node(branch, leading)))
            }
            Node::Repeat { max: Some(0), .. } => EMPTY,
            Node::Repeat { body, min, max, .. } => repeat(self.node(body, false), *min, *max),
            Node::Anchor(_) if self.mode.text_only => EMPTY,
            Node::Anchor(looks) => any_look(looks.iter().copied()),
            Node::Capture(index) => self.group(*index, leading),
            Node::Atomic(body) if self.mode.text_only => self.node(body, false),
            Node::Atomic(body) => self.with_all_branches(|lowering| lowering.atomic(body)),
            Node::Around(_) => self.sequence(std::slice::from_ref(node), leading),
            Node::Backreference { target, caseless } => self.backreference(*target, *caseless),
            Node::Call { target } => self.copy(self.tree.targets[*target][0]),
            Node::Conditional { condition, yes, no } => {
                self.conditional(condition.as_ref(), yes, no)
            }
            Node::Opaque(body) => {
                (self.exact, self.has_verbs) = (false, true);
                self.node(body, false)
            }
            Node::Cut | Node::Accept => {
                (self.exact, self.has_verbs) = (false, true);
                EMPTY
            }
        };
        self.depth -= 1;
        expr
    }

    fn exact_branches(&mut self, branches: &[Node], leading: bool) -> Expr {
        let outer = self.exact;
        let kept = alternation(branches.iter().filter_map(|branch| {
            self.exact = true;
            Some(self.node(branch, leading)).filter(|_| self.exact)
        }));
        self.exact = outer;
        kept
    }

    /// In an assertion or an atomic group, fewer branches could mean more matches.
    fn with_all_branches(&mut self, lower: impl FnOnce(&mut Self) -> Expr) -> Expr {
        let only_exact = replace(&mut self.mode.only_exact, false);
        let expr = lower(self);
        self.mode.only_exact = only_exact;
        expr
    }

    fn class(&self, set: ByteSet) -> Expr {
        Expr::Class(match self.mode.caseless {
            true if self.tree.foreign => classes::fold(set) | HIGH,
            true => classes::fold(set),
            false => set,
        })
    }

    /// Covers whatever any part of the pattern could match.
    fn anything(&mut self) -> Expr {
        self.exact = false;
        repeat(Expr::Class(classes::fold(self.tree.alphabet)), 0, None)
    }

    fn group(&mut self, index: usize, leading: bool) -> Expr {
        let was_open = replace(&mut self.open[index], true);
        let expr = self.node(&self.tree.groups[index].body, leading);
        self.open[index] = was_open;
        expr
    }

    fn copy(&mut self, index: usize) -> Expr {
        let affordable = self.copied < COPY_BUDGET && self.depth < MAX_COPY_DEPTH;
        if self.open[index] || self.tree.groups[index].accepts || !affordable {
            return self.anything();
        }
        let was_copying = replace(&mut self.mode.copying, true);
        let expr = self.group(index, false);
        self.mode.copying = was_copying;
        expr
    }

    fn backreference(&mut self, target: usize, caseless: bool) -> Expr {
        let (outer, groups) = (self.mode, &self.tree.targets[target]);
        if self.copied + groups.len() > COPY_BUDGET {
            return self.anything();
        }
        self.mode.text_only = true;
        self.mode.caseless |= caseless;
        let expr = alternation(groups.iter().map(|&index| self.copy(index)));
        (self.mode, self.exact) = (outer, false);
        expr
    }

    /// A look-behind merges into the parts before it as they come. A look-ahead waits for the
    /// way back, when the parts after it are known.
    fn sequence(&mut self, nodes: &[Node], mut leading: bool) -> Expr {
        let mut parts = Vec::with_capacity(nodes.len());
        let mut waiting = Vec::new();
        for node in nodes {
            let first = parts.len();
            let Node::Around(around) = node else {
                match self.node(node, leading && parts.is_empty()) {
                    Expr::Concat(inner) => parts.extend(inner),
                    part => parts.push(part),
                }
                leading = leading
                    && parts[first..]
                        .iter()
                        .all(|part| Width::of(part) == Width::ZERO);
                continue;
            };
            let Some(assertion) = self.assertion(around) else {
                continue;
            };
            if let Some(looks) = assertion.as_looks() {
                parts.extend(into_parts(looks));
            } else if !assertion.behind {
                waiting.push((take(&mut parts), assertion));
                leading = false;
            } else if let Some(prefix) = leading.then(|| assertion.as_prefix()).flatten() {
                parts.splice(..0, into_parts(prefix));
                leading = false;
            } else {
                self.merge(&assertion, &mut parts);
            }
        }
        if !waiting.is_empty() {
            parts.reverse();
            for (earlier, assertion) in waiting.into_iter().rev() {
                self.merge(&assertion, &mut parts);
                parts.extend(earlier.into_iter().rev());
            }
            parts.reverse();
        }
        concat(parts)
    }

    fn merge(&mut self, assertion: &Assertion, beside: &mut Vec<Expr>) {
        let merged = assertion.merge(beside).unwrap_or_else(|| {
            self.exact = false;
            assertion.weakened()
        });
        beside.push(merged);
    }

    /// `None` where assertions are dropped.
    fn assertion(&mut self, around: &Around) -> Option<Assertion> {
        if self.mode.text_only {
            return None;
        }
        let outer = replace(&mut self.exact, true);
        // In a look-behind, `(*ACCEPT)` leaves the text that was stepped back over unmatched.
        let body = match around.behind && self.tree.accepts() {
            true => self.anything(),
            false => self.with_all_branches(|lowering| lowering.whole(&around.body, false)),
        };
        Some(Assertion {
            behind: around.behind,
            negated: around.negated,
            body,
            exact: replace(&mut self.exact, outer),
        })
    }

    fn conditional(&mut self, condition: Option<&Around>, yes: &Node, no: &Node) -> Expr {
        let guards = condition.and_then(|around| {
            let mut assertion = self.assertion(around)?;
            let holds = assertion.as_looks()?;
            assertion.negated = !assertion.negated;
            Some((holds, assertion.as_looks()?))
        });
        self.exact &= guards.is_some();
        let (holds, fails) = guards.unwrap_or((EMPTY, EMPTY));
        let yes = concat(vec![holds, self.node(yes, false)]);
        alternation([yes, concat(vec![fails, self.node(no, false)])])
    }

    /// Exact if all ways to match have one length, apart from a repeated class at the end.
    fn atomic(&mut self, body: &Node) -> Expr {
        let (head, last) = match body {
            Node::Concat(parts) => parts.split_at(parts.len().saturating_sub(1)),
            _ => (&[][..], std::slice::from_ref(body)),
        };
        let (fixed, tail) = if let [
            Node::Repeat {
                body,
                min,
                max,
                lazy,
            },
        ] = last
            && let Node::Class(set) = **body
        {
            let max = if *lazy { Some(*min) } else { *max };
            (self.sequence(head, false), longest_run(set, *min, max))
        } else {
            (self.node(body, false), EMPTY)
        };
        self.exact &= Width::of(&fixed).is_fixed();
        concat(vec![fixed, tail])
    }
}

/// As many bytes of `set` as are there, from `min` up to `max`.
fn longest_run(set: ByteSet, min: u32, max: Option<u32>) -> Expr {
    let run = |min, max| repeat(Expr::Class(set), min, max);
    let cut_short = |max| concat(vec![run(min, max), Expr::Look(classes::after(!set, true))]);
    match max {
        None => cut_short(None),
        Some(max) if max == min => run(min, Some(min)),
        Some(max) => alternation([cut_short(Some(max - 1)), run(max, Some(max))]),
    }
}
