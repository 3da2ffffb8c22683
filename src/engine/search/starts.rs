//! Marks every place of a buffer at which an expression can start, in one pass backwards for each of its parts.
//!
//! A relative `pcre` takes the buffer from some origin on as its subject, and `^` or `\b` see
//! nothing before that. So places are marked twice: as the subject's first, and as a later one.

use crate::byteset::ByteSet;
use crate::engine::kernels::Kernel;
use crate::engine::places::{Border, Outline, Places};
use crate::image::MOST_PROBES;
use crate::rules::{Expr, Look, Width};

/// An expression, in parts that each take a pass. Their outlines are short enough to be exact.
pub enum Part {
    String(Outline),
    /// One byte of a class or more.
    Run {
        outline: Outline,
        most: Option<u32>,
    },
    Look(Box<[Border; 2]>),
    Sequence(Vec<Part>),
    Either(Vec<Part>),
    Repeat {
        body: Box<Part>,
        min: u32,
        max: Option<u32>,
    },
    /// One or more of a part that always takes one byte, such as `(?!>>).`.
    Bytes(Box<Part>),
}

#[derive(Default)]
pub struct Starts {
    first: Places,
    later: Places,
}

struct Pass<'a> {
    kernel: Kernel,
    data: &'a [u8],
    steps: u64,
    /// A loop may go round once for each byte, too often to allocate.
    spares: Vec<Starts>,
}

impl Part {
    pub fn new(expr: &Expr) -> Self {
        match expr {
            Expr::Class(_) => Self::sequence(std::slice::from_ref(expr)),
            Expr::Concat(parts) => Self::sequence(parts),
            Expr::Alternation(parts) => Self::Either(parts.iter().map(Self::new).collect()),
            &Expr::Look(look) => {
                let before = match look.at_start {
                    true => ByteSet::ALL,
                    false => ByteSet::EMPTY,
                };
                Self::Look([Look { before, ..look }, look].map(Border::new).into())
            }
            &Expr::Repeat { ref body, min, max } => match **body {
                Expr::Class(class) => Self::count(class, min, max),
                _ if min <= 1 && max.is_none() && Width::of(body) == Width::ONE => {
                    Self::Bytes(Self::new(body).into()).repeated(min, Some(1))
                }
                _ => Self::new(body).repeated(min, max),
            },
        }
    }

    fn sequence(exprs: &[Expr]) -> Self {
        let class = |expr: &Expr| match expr {
            Expr::Class(class) => Some(*class),
            _ => None,
        };
        let strings = exprs.chunk_by(|a, b| class(a).and(class(b)).is_some());
        let part = |piece: &[Expr]| match piece.iter().map(class).collect::<Option<Vec<_>>>() {
            Some(classes) => Self::String(Outline::of_string(&classes)),
            None => Self::new(&piece[0]),
        };
        let pieces = strings.flat_map(|it| it.rchunks(MOST_PROBES).rev());
        Self::Sequence(pieces.map(part).collect())
    }

    fn count(class: ByteSet, min: u32, max: Option<u32>) -> Self {
        let string = |length: u32| Self::String(Outline::of_run(class, length as usize, false));
        let (whole, rest) = (min / MOST_PROBES as u32, min % MOST_PROBES as u32);
        let more = Self::Run {
            outline: Outline::of_run(class, 1, true),
            most: max.map(|max| max - min),
        };
        let parts = [
            (whole > 0).then(|| string(MOST_PROBES as u32).repeated(whole, Some(whole))),
            (rest > 0).then(|| string(rest)),
            (max != Some(min)).then(|| more.repeated(0, Some(1))),
        ];
        Self::Sequence(parts.into_iter().flatten().collect())
    }

    fn repeated(self, min: u32, max: Option<u32>) -> Self {
        let body = self.into();
        Self::Repeat { body, min, max }
    }

    /// `None` if the steps run out.
    pub fn starts(&self, kernel: Kernel, data: &[u8], steps: u64) -> Option<Starts> {
        let mut pass = Pass {
            kernel,
            data,
            steps,
            spares: Vec::new(),
        };
        pass.back_from_everywhere(self)
    }
}

impl Starts {
    /// The first from `from` on, for the subject that begins at `origin`.
    pub fn first(&self, origin: usize, from: usize) -> Option<usize> {
        match from <= origin && self.first.contains(origin) {
            true => Some(origin),
            false => self.later.first_in(from.max(origin + 1)..usize::MAX),
        }
    }

    fn both(&mut self) -> impl Iterator<Item = &mut Places> {
        [&mut self.first, &mut self.later].into_iter()
    }

    fn is_empty(&self) -> bool {
        self.first.is_empty() && self.later.is_empty()
    }

    fn combine(&mut self, other: &Self, how: fn(&mut Places, &Places)) {
        how(&mut self.first, &other.first);
        how(&mut self.later, &other.later);
    }
}

impl Pass<'_> {
    fn back_from_everywhere(&mut self, part: &Part) -> Option<Starts> {
        let mut starts = self.spares.pop().unwrap_or_default();
        (starts.both()).for_each(|places| places.fill(0..self.data.len() + 1));
        self.back(part, &mut starts).map(|()| starts)
    }

    /// Turns the places at which the part may end into those at which it may start.
    fn back(&mut self, part: &Part, places: &mut Starts) -> Option<()> {
        if places.is_empty() {
            return Some(());
        }
        self.charge(&places.first)?;
        self.charge(&places.later)?;
        match part {
            Part::String(outline) => self.take(outline, None, places),
            Part::Run { outline, most } => self.take(outline, *most, places),
            Part::Look(borders) => {
                for (places, border) in places.both().zip(borders.iter()) {
                    places.keep_at(self.kernel, border, self.data);
                }
                Some(())
            }
            Part::Sequence(parts) => parts.iter().try_rfold((), |(), it| self.back(it, places)),
            Part::Either(branches) => self.either(branches, places),
            Part::Repeat { body, min, max } => self.repeat(body, *min, *max, places),
            Part::Bytes(body) => {
                let fitting = self.back_from_everywhere(body)?;
                places.later.spread_through(&fitting.later);
                places.later.reach_back(1);
                places.first.copy(&places.later);
                places.combine(&fitting, Places::intersect);
                self.spares.push(fitting);
                Some(())
            }
        }
    }

    fn either(&mut self, branches: &[Part], all: &mut Starts) -> Option<()> {
        let (ends, mut own) = (self.copy(all), self.spares.pop().unwrap_or_default());
        all.both().for_each(|places| places.fill(0..0));
        for branch in branches {
            own.combine(&ends, Places::copy);
            self.back(branch, &mut own)?;
            all.combine(&own, Places::unite);
        }
        self.spares.extend([ends, own]);
        Some(())
    }

    /// What follows a byte is never the subject's first place.
    fn take(&mut self, outline: &Outline, most: Option<u32>, places: &mut Starts) -> Option<()> {
        let Starts { first, later } = places;
        first.copy(later);
        first.step_back(self.kernel, outline, self.data);
        if let Some(most) = most {
            // If a run leads to any member, it leads to the nearest.
            later.reach_back(most as usize);
            (0..=most.ilog2()).try_for_each(|_| self.charge(later))?;
            first.intersect(later);
        }
        later.copy(first);
        Some(())
    }

    fn repeat(&mut self, body: &Part, min: u32, max: Option<u32>, all: &mut Starts) -> Option<()> {
        for _ in 0..min {
            if all.is_empty() {
                break;
            }
            self.back(body, all)?;
        }
        let mut newest = self.copy(all);
        for _ in min..max.unwrap_or(u32::MAX) {
            self.back(body, &mut newest)?;
            newest.combine(all, Places::subtract);
            if newest.is_empty() {
                break;
            }
            all.combine(&newest, Places::unite);
        }
        self.spares.push(newest);
        Some(())
    }

    fn copy(&mut self, places: &Starts) -> Starts {
        let mut copy = self.spares.pop().unwrap_or_default();
        copy.combine(places, Places::copy);
        copy
    }

    fn charge(&mut self, places: &Places) -> Option<()> {
        self.steps = self.steps.checked_sub(places.cost())?;
        Some(())
    }
}
