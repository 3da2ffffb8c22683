//! How far outside its match a pattern looks, so that PCRE2 is shown enough of the stream.

use super::Look;
use super::lower::Width;
use super::parse::MAX_REPEAT;
use super::tree::{Around, Node, Tree};
use crate::byteset::ByteSet;

/// References are not followed from deeper than this, which bounds the stack.
const MAX_DEPTH: usize = 400;

#[derive(Clone, Copy)]
pub struct Reach {
    width: Width,
    /// Bytes before the start. Asking whether the stream starts here counts as one.
    pub behind: u32,
    /// Bytes past the end, if bounded. Asking whether the stream ends here counts as one.
    pub ahead: Option<u32>,
}

impl Reach {
    const NONE: Self = Self::inside(Width::ZERO);

    const fn inside(width: Width) -> Self {
        Self {
            width,
            behind: 0,
            ahead: Some(0),
        }
    }

    fn or(self, other: Self) -> Self {
        Self {
            width: self.width.or(other.width),
            behind: self.behind.max(other.behind),
            ahead: self.ahead.zip(other.ahead).map(|(a, b)| a.max(b)),
        }
    }

    fn then(self, next: Self) -> Self {
        let ahead = self.ahead.map(|ahead| ahead.saturating_sub(next.width.min));
        let behind = next.behind.saturating_sub(self.width.min);
        Self {
            width: self.width.then(next.width),
            ..Self { ahead, ..self }.or(Self { behind, ..next })
        }
    }

    /// For a part that keeps to its first way to match, which a longer way may displace.
    fn committed(self) -> Self {
        let slack = self.width.max.map(|max| max.saturating_sub(self.width.min));
        Self {
            ahead: sum(self.ahead, slack),
            ..self
        }
    }
}

/// Also gives whether some alternative of a look-behind may vary in length.
pub fn reach(tree: &Tree) -> (Reach, bool) {
    let mut walk = Walk {
        tree,
        groups: vec![None; tree.groups.len()],
        open: vec![false; tree.groups.len()],
        depth: 0,
        furthest: Reach::NONE,
        guessed: tree.accepts(),
        varies_behind: false,
    };
    let mut reach = walk.group(0);
    if walk.guessed {
        reach = reach.or(walk.furthest);
    }
    if tree.foreign {
        // A newline may be two bytes long.
        reach.behind = reach.behind.max(walk.furthest.behind.saturating_mul(2));
        reach.ahead = None;
    }
    (reach, walk.varies_behind)
}

struct Walk<'a> {
    tree: &'a Tree,
    groups: Vec<Option<Reach>>,
    open: Vec<bool>,
    depth: usize,
    /// The most that any one part reaches, which stands in once some width has been guessed.
    furthest: Reach,
    guessed: bool,
    varies_behind: bool,
}

impl Walk<'_> {
    fn group(&mut self, index: usize) -> Reach {
        if let Some(known) = self.groups[index] {
            return known;
        }
        if std::mem::replace(&mut self.open[index], true) {
            return self.guess();
        }
        let reach = self.node(&self.tree.groups[index].body);
        *self.groups[index].insert(reach)
    }

    fn referred(&mut self, index: usize) -> Reach {
        match self.depth < MAX_DEPTH {
            true => self.group(index),
            false => self.guess(),
        }
    }

    fn guess(&mut self) -> Reach {
        self.guessed = true;
        Reach::inside(Width::ANY)
    }

    fn node(&mut self, node: &Node) -> Reach {
        self.depth += 1;
        let reach = match node {
            Node::Class(_) => Reach::inside(Width::ONE),
            Node::Concat(parts) => {
                (parts.iter()).fold(Reach::NONE, |all, part| all.then(self.node(part)))
            }
            Node::Alternation(parts) => {
                let parts = parts.iter().map(|part| self.node(part));
                parts.reduce(Reach::or).unwrap_or(Reach::NONE)
            }
            Node::Repeat { body, min, max, .. } => {
                let body = self.node(body);
                let width = body.width.repeated(*min, *max);
                Reach { width, ..body }
            }
            Node::Anchor(looks) => looks.iter().map(of_look).fold(Reach::NONE, Reach::or),
            Node::Capture(index) => self.group(*index),
            Node::Atomic(body) => match (self.node(body), &**body) {
                (reach, Node::Repeat { body, .. }) if matches!(**body, Node::Class(_)) => Reach {
                    ahead: Some(1),
                    ..reach
                },
                (reach, _) => reach.committed(),
            },
            Node::Opaque(body) => self.node(body).committed(),
            Node::Around(around) => self.around(around),
            Node::Backreference { target, .. } => {
                Reach::inside(match self.tree.targets[*target][..] {
                    [only] => self.referred(only).width,
                    _ => Width::ANY,
                })
            }
            Node::Call { target } => self.referred(self.tree.targets[*target][0]),
            Node::Conditional { condition, yes, no } => {
                let condition = condition.as_ref().map(|around| self.around(around));
                let branches = self.node(yes).or(self.node(no));
                condition.unwrap_or(Reach::NONE).then(branches)
            }
            Node::Cut | Node::Accept => Reach {
                ahead: None,
                ..Reach::NONE
            },
        };
        self.depth -= 1;
        self.furthest = self.furthest.or(reach);
        reach
    }

    fn around(&mut self, around: &Around) -> Reach {
        let branches = match &*around.body {
            Node::Alternation(branches) => branches,
            only => std::slice::from_ref(only),
        };
        let branches = branches.iter().map(|branch| {
            let reach = self.node(branch);
            self.varies_behind |= around.behind && !reach.width.is_fixed();
            reach
        });
        let mut reach = branches.reduce(Reach::or).unwrap_or(Reach::NONE);
        let length = std::mem::replace(&mut reach.width, Width::ZERO).max;
        if around.behind {
            // PCRE2 allows no look-behind longer than a repeat.
            reach.behind = reach.behind.saturating_add(length.unwrap_or(MAX_REPEAT));
        } else {
            reach.ahead = sum(reach.ahead, length);
        }
        self.furthest = self.furthest.or(reach);
        reach
    }
}

fn of_look(look: &Look) -> Reach {
    let looks_ahead = look.after != ByteSet::ALL || !look.at_end;
    Reach {
        width: Width::ZERO,
        behind: u32::from(look.before != ByteSet::ALL || !look.at_start),
        ahead: Some(u32::from(looks_ahead) + u32::from(look.after_is_last)),
    }
}

fn sum(a: Option<u32>, b: Option<u32>) -> Option<u32> {
    a?.checked_add(b?)
}
