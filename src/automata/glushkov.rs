//! A pattern's positions and the edges between them. Assertions become guards on edges, and
//! a long repeat stays one position with bounds.

use std::sync::Arc;

use super::label::{Group, Label};
use super::measures::any_look;
use crate::byteset::ByteSet;
use crate::image::Bounds;
use crate::rules::{Expr, Look};

const MAX_POSITIONS: usize = 200_000;
const MAX_EDGES: usize = 1_000_000;
/// A group is spelled out if that takes no more positions than this.
const SHORT_GROUP: u64 = 128;
/// The most positions in one round of a counted group.
const LONGEST_ROUND: u64 = 4096;

/// The pattern needs more positions or edges than one rule may have.
#[derive(Debug)]
pub struct TooLarge;

/// An index into `Guarded::guards`.
pub type Guard = u32;
pub const UNGUARDED: Guard = 0;

/// How a piece of the pattern is entered, left and skipped.
#[derive(Default)]
pub struct Ends {
    pub first: Vec<(u32, Guard)>,
    pub last: Vec<(u32, Guard)>,
    pub empty: Vec<Guard>,
}

pub struct Guarded {
    pub labels: Vec<Label>,
    pub edges: Vec<(u32, u32, Guard)>,
    pub guards: Vec<Look>,
    counting: Counting,
    has_looks: bool,
}

/// Which repeats may stay single positions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Counting {
    None,
    Classes,
    ClassesAndGroups,
}

impl Ends {
    fn skip() -> Self {
        Self {
            empty: vec![UNGUARDED],
            ..Self::default()
        }
    }

    fn or(mut self, other: Self) -> Self {
        self.first.extend(other.first);
        self.last.extend(other.last);
        self.empty.extend(other.empty);
        self.empty.sort_unstable();
        self.empty.dedup();
        if self.empty.first() == Some(&UNGUARDED) {
            self.empty.truncate(1);
        }
        self
    }
}

/// Positions in a copy of `expr` with every repeat spelled out.
fn spelled_size(expr: &Expr) -> u64 {
    match expr {
        Expr::Class(_) => 1,
        Expr::Look(_) => 0,
        Expr::Repeat { body, min, max } => spelled_size(body).saturating_mul(
            Bounds {
                min: *min,
                max: *max,
            }
            .unrolled()
            .into(),
        ),
        Expr::Concat(parts) | Expr::Alternation(parts) => parts
            .iter()
            .fold(0, |sum, part| sum.saturating_add(spelled_size(part))),
    }
}

impl Guarded {
    pub fn build(expr: &Expr, counting: Counting) -> Result<(Self, Ends), TooLarge> {
        let has_looks = any_look(expr, &|_| true);
        let mut built = Self {
            labels: Vec::new(),
            edges: Vec::new(),
            guards: vec![Look::ANYWHERE],
            counting,
            has_looks,
        };
        let ends = built.add(expr)?;
        Ok((built, ends))
    }

    fn add(&mut self, expr: &Expr) -> Result<Ends, TooLarge> {
        match expr {
            Expr::Class(class) => self.position(Label::byte(*class)),
            Expr::Look(look) => Ok(Ends {
                empty: self.guard(*look)?.into_iter().collect(),
                ..Ends::default()
            }),
            Expr::Alternation(parts) => parts
                .iter()
                .try_fold(Ends::default(), |all, part| Ok(all.or(self.add(part)?))),
            Expr::Concat(parts) => parts.iter().try_fold(Ends::skip(), |before, part| {
                let after = self.add(part)?;
                self.join(before, after)
            }),
            Expr::Repeat { body, min, max } => {
                let bounds = Bounds {
                    min: *min,
                    max: *max,
                };
                match **body {
                    Expr::Class(class) if self.counting != Counting::None => {
                        self.class_run(class, bounds)
                    }
                    _ if self.is_worth_counting(body, bounds) => self.group_run(body, bounds),
                    _ => self.spell_out(body, bounds),
                }
            }
        }
    }

    fn position(&mut self, label: Label) -> Result<Ends, TooLarge> {
        if self.labels.len() >= MAX_POSITIONS {
            return Err(TooLarge);
        }
        let only = vec![(self.labels.len() as u32, UNGUARDED)];
        let empty = label
            .is_optional()
            .then_some(UNGUARDED)
            .into_iter()
            .collect();
        self.labels.push(Label {
            bounds: Bounds {
                min: label.bounds.min.max(1),
                ..label.bounds
            },
            ..label
        });
        Ok(Ends {
            first: only.clone(),
            last: only,
            empty,
        })
    }

    /// The start of a narrow run is spelled out, so that heads and segments can watch for it.
    fn class_run(&mut self, class: ByteSet, bounds: Bounds) -> Result<Ends, TooLarge> {
        let worth = match class.len() {
            ..=2 if bounds.min <= 64 => 64,
            ..=2 => 16,
            _ if Label::byte(class).is_narrow() => 8,
            _ => 0,
        };
        let spelled = worth.min(bounds.min.saturating_sub(1));
        let mut ends = Ends::skip();
        for _ in 0..spelled {
            let next = self.position(Label::byte(class))?;
            ends = self.join(ends, next)?;
        }
        let rest = self.position(Label::run(
            class,
            Bounds {
                min: bounds.min - spelled,
                max: bounds.max.map(|max| max - spelled),
            },
        ))?;
        self.join(ends, rest)
    }

    fn is_worth_counting(&self, body: &Expr, bounds: Bounds) -> bool {
        if self.counting != Counting::ClassesAndGroups || bounds.unrolled() <= 4 {
            return false;
        }
        let round = spelled_size(body);
        round <= LONGEST_ROUND
            && round * u64::from(bounds.unrolled()) > SHORT_GROUP
            && !any_look(body, &|_| true)
    }

    /// As with a class, the first rounds are spelled out for a head to watch.
    fn group_run(&mut self, body: &Expr, bounds: Bounds) -> Result<Ends, TooLarge> {
        let spelled = (8u64.div_ceil(spelled_size(body)) as u32).min(bounds.min.saturating_sub(4));
        let opening = if spelled == 0 {
            Ends::skip()
        } else {
            self.spell_out(
                body,
                Bounds {
                    min: spelled,
                    max: Some(spelled),
                },
            )?
        };
        let rest = self.counted_group(
            body,
            Bounds {
                min: bounds.min - spelled,
                max: bounds.max.map(|max| max - spelled),
            },
        )?;
        self.join(opening, rest)
    }

    fn counted_group(&mut self, body: &Expr, mut bounds: Bounds) -> Result<Ends, TooLarge> {
        let (round, ends) = Self::build(body, Counting::None)?;
        if !ends.empty.is_empty() {
            bounds.min = 0;
        }
        let positions =
            |list: &[(u32, Guard)]| list.iter().map(|&(position, _)| position).collect();
        let mut group = Group {
            classes: round.labels.iter().map(|label| label.class).collect(),
            follow: vec![Vec::new(); round.labels.len()],
            first: positions(&ends.first),
            last: positions(&ends.last),
        };
        round
            .edges
            .iter()
            .for_each(|&(from, to, _)| group.follow[from as usize].push(to));
        let class = group
            .classes
            .iter()
            .fold(ByteSet::EMPTY, |all, class| all | *class);
        let label = |bounds| Label {
            class,
            bounds,
            group: Some(Arc::new(group)),
        };
        if !self.has_looks {
            return self.position(label(bounds));
        }
        // A guard needs a plain position to restrict, so the first and last rounds are spelled out.
        let mut whole_round = || {
            self.add(body).map(|ends| Ends {
                empty: Vec::new(),
                ..ends
            })
        };
        let (opening, closing) = (whole_round()?, whole_round()?);
        let only = if bounds.min <= 1 {
            whole_round()?
        } else {
            Ends::default()
        };
        let middle = self.position(label(Bounds {
            min: bounds.min.saturating_sub(2),
            max: bounds.max.map(|max| max - 2),
        }))?;
        let most = self.join(opening, middle)?;
        let all = self.join(most, closing)?.or(only);
        Ok(if bounds.min == 0 {
            all.or(Ends::skip())
        } else {
            all
        })
    }

    /// Built from the back, as `x(x(x)?)?`, which takes a linear number of edges.
    fn spell_out(&mut self, body: &Expr, bounds: Bounds) -> Result<Ends, TooLarge> {
        // Assertions alone hold as well once as many times.
        let copies = if spelled_size(body) == 0 {
            1
        } else {
            bounds.unrolled()
        };
        let mut rest = Ends::skip();
        for copy in (0..copies).rev() {
            let ends = self.add(body)?;
            if bounds.max.is_none() && copy + 1 == copies {
                self.link(&ends.last, &ends.first)?;
            }
            rest = self.join(ends, rest)?;
            if copy >= bounds.min {
                rest = rest.or(Ends::skip());
            }
        }
        Ok(rest)
    }

    fn join(&mut self, before: Ends, after: Ends) -> Result<Ends, TooLarge> {
        self.link(&before.last, &after.first)?;
        let mut joined = Ends {
            first: before.first,
            last: after.last,
            empty: Vec::new(),
        };
        self.pass_through(&after.first, &before.empty, &mut joined.first)?;
        self.pass_through(&before.last, &after.empty, &mut joined.last)?;
        for &one in &before.empty {
            for &other in &after.empty {
                joined.empty.extend(self.both(one, other)?);
            }
        }
        Ok(joined.or(Ends::default()))
    }

    fn pass_through(
        &mut self,
        ends: &[(u32, Guard)],
        skips: &[Guard],
        into: &mut Vec<(u32, Guard)>,
    ) -> Result<(), TooLarge> {
        for &skip in skips {
            for &(position, guard) in ends {
                into.extend(self.both(guard, skip)?.map(|guard| (position, guard)));
            }
        }
        if skips.len() > 1 {
            into.sort_unstable();
            into.dedup();
        }
        if into.len() > MAX_POSITIONS {
            Err(TooLarge)
        } else {
            Ok(())
        }
    }

    fn link(&mut self, from: &[(u32, Guard)], to: &[(u32, Guard)]) -> Result<(), TooLarge> {
        if self.edges.len() + from.len() * to.len() > MAX_EDGES {
            return Err(TooLarge);
        }
        for &(source, leaving) in from {
            for &(target, entering) in to {
                if let Some(guard) = self.both(leaving, entering)? {
                    self.edges.push((source, target, guard));
                }
            }
        }
        Ok(())
    }

    /// The guard under which both hold, unless they never do.
    fn both(&mut self, one: Guard, other: Guard) -> Result<Option<Guard>, TooLarge> {
        if one == UNGUARDED || other == UNGUARDED {
            return Ok(Some(one.max(other)));
        }
        let (a, b) = (self.guards[one as usize], self.guards[other as usize]);
        self.guard(Look {
            before: a.before & b.before,
            at_start: a.at_start && b.at_start,
            after: a.after & b.after,
            at_end: a.at_end && b.at_end,
            after_is_last: a.after_is_last || b.after_is_last,
        })
    }

    fn guard(&mut self, look: Look) -> Result<Option<Guard>, TooLarge> {
        const MAX_GUARDS: usize = 256;
        if (look.before.is_empty() && !look.at_start) || (look.after.is_empty() && !look.at_end) {
            return Ok(None);
        }
        let known = self
            .guards
            .iter()
            .position(|&known| known == look)
            .unwrap_or(self.guards.len());
        if known == self.guards.len() {
            self.guards.push(look);
        }
        if known < MAX_GUARDS {
            Ok(Some(known as Guard))
        } else {
            Err(TooLarge)
        }
    }
}
