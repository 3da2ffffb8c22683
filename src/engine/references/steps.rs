//! A pattern as steps with no loop among them.

use crate::byteset::ByteSet;
use crate::engine::kernels::Finder;
use crate::engine::places::Outline;
use crate::image::Confirmation;
use crate::rules::{self, Look, Node, Tree};

/// Bounds a search's depth, and so its stack.
const MOST_STEPS: usize = 512;
/// The most groups that references may name.
pub const MOST_GROUPS: usize = 16;

pub struct Step {
    pub kind: Kind,
    pub next: usize,
    pub outline: Outline,
}

pub enum Kind {
    End,
    String(Vec<ByteSet>),
    Run {
        leaving: Finder,
        min: usize,
        max: usize,
    },
    /// Goes on with `next` or with `other`.
    Either {
        other: usize,
    },
    Anchor(Vec<Look>),
    /// Groups are numbered among those that are referred to.
    Open(usize),
    Close(usize),
    Reference {
        group: usize,
        caseless: bool,
    },
}

struct Builder<'a> {
    tree: &'a Tree,
    steps: Vec<Step>,
    /// The groups that are referred to, by their index in the tree.
    referred: Vec<usize>,
}

/// `None` for a pattern with look-around, atomic or looping groups, conditions, calls or verbs, and
/// for one whose ends depend on later bytes.
pub fn of(confirmation: &Confirmation) -> Option<Vec<Step>> {
    let Confirmation { pattern, flags, .. } = confirmation;
    if confirmation.ahead != Some(0) || flags.contains('A') || pattern.starts_with(b"(*") {
        return None;
    }
    let tree = rules::parse(pattern, flags).ok()?;
    let mut referred = tree.targets.concat();
    referred.sort_unstable();
    referred.dedup();
    let is_ambiguous = tree.targets.iter().any(|groups| groups.len() > 1);
    if is_ambiguous || !(1..=MOST_GROUPS).contains(&referred.len()) {
        return None;
    }
    let mut builder = Builder {
        tree: &tree,
        steps: Vec::new(),
        referred,
    };
    let end = builder.add(Kind::End, 0, Outline::default())?;
    let start = builder.node(&tree.groups[0].body, end)?;
    builder.run(ByteSet::ALL, 0, None, start)?;
    Some(builder.steps)
}

impl Builder<'_> {
    fn add(&mut self, kind: Kind, next: usize, outline: Outline) -> Option<usize> {
        self.steps.push(Step {
            kind,
            next,
            outline,
        });
        Some(self.steps.len() - 1).filter(|&index| index < MOST_STEPS)
    }

    /// Adds the steps that match `node` and then go on with `next`. Returns the first.
    fn node(&mut self, node: &Node, next: usize) -> Option<usize> {
        match node {
            Node::Class(_) => self.sequence(std::slice::from_ref(node), next),
            Node::Concat(parts) => self.sequence(parts, next),
            Node::Alternation(branches) => {
                let (first, others) = branches.split_first()?;
                let first = self.node(first, next)?;
                (others.iter()).try_fold(first, |other, branch| self.either(branch, next, other))
            }
            Node::Repeat { body, min, max, .. } => match (&**body, min, max) {
                (Node::Class(class), ..) => self.run(*class, *min, *max, next),
                (_, 0, Some(1)) => self.either(body, next, next),
                _ => None,
            },
            Node::Anchor(looks) => self.add(Kind::Anchor(looks.clone()), next, Outline::default()),
            Node::Capture(index) => {
                let body = &self.tree.groups[*index].body;
                let Ok(group) = self.referred.binary_search(index) else {
                    return self.node(body, next);
                };
                let close = self.add(Kind::Close(group), next, Outline::default())?;
                let first = self.node(body, close)?;
                self.add(Kind::Open(group), first, Outline::default())
            }
            &Node::Backreference { target, caseless } => {
                let index = self.tree.targets[target][0];
                let group = self.referred.binary_search(&index).ok()?;
                let (class, min, varies) = self.measure(&self.tree.groups[index].body);
                let class = if caseless { rules::fold(class) } else { class };
                let outline = Outline::of_run(class, min, varies);
                self.add(Kind::Reference { group, caseless }, next, outline)
            }
            _ => None,
        }
    }

    fn either(&mut self, branch: &Node, next: usize, other: usize) -> Option<usize> {
        let first = self.node(branch, next)?;
        self.add(Kind::Either { other }, first, Outline::default())
    }

    fn sequence(&mut self, parts: &[Node], next: usize) -> Option<usize> {
        let class = |part: &Node| match part {
            Node::Class(class) => Some(*class),
            _ => None,
        };
        let mut pieces = parts.chunk_by(|a, b| class(a).and(class(b)).is_some());
        pieces.try_rfold(next, |next, piece| {
            let Some(classes) = piece.iter().map(class).collect::<Option<Vec<_>>>() else {
                return self.node(&piece[0], next);
            };
            let outline = Outline::of_string(&classes);
            self.add(Kind::String(classes), next, outline)
        })
    }

    fn run(&mut self, class: ByteSet, min: u32, max: Option<u32>, next: usize) -> Option<usize> {
        let outline = Outline::of_run(class, min as usize, max != Some(min));
        let run = Kind::Run {
            leaving: Finder::new(!class),
            min: min as usize,
            max: max.map_or(usize::MAX, |max| max as usize),
        };
        self.add(run, next, outline)
    }

    /// The bytes that a node may take, how many at least, and whether it may take more.
    fn measure(&self, node: &Node) -> (ByteSet, usize, bool) {
        let nothing = (ByteSet::EMPTY, 0, false);
        match node {
            Node::Class(class) => (*class, 1, false),
            Node::Anchor(_) => nothing,
            Node::Capture(index) => self.measure(&self.tree.groups[*index].body),
            Node::Concat(parts) => (parts.iter().map(|part| self.measure(part)))
                .fold(nothing, |a, b| (a.0 | b.0, a.1 + b.1, a.2 || b.2)),
            Node::Alternation(parts) => (parts.iter().map(|part| self.measure(part)))
                .reduce(|a, b| (a.0 | b.0, a.1.min(b.1), a.2 || b.2 || a.1 != b.1))
                .unwrap_or(nothing),
            Node::Repeat { body, min, .. } => {
                let (class, least, _) = self.measure(body);
                (class, least.min(1) * *min as usize, true)
            }
            _ => (ByteSet::ALL, 0, true),
        }
    }
}
