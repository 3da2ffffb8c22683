//! Tails that are always awake, and only wait for their rules' first match. Their few states fit in
//! the stream itself, so neither waiting nor having fired takes any memory.

use std::cell::LazyCell;

use super::exits;
use super::rows::{Row, Transitions};
use crate::engine::kernels::{Kernel, Lookahead};
use crate::image::{Action, Bank, Image, Machine};

const MOST_STATES: usize = 16;

/// A field of bits for each sentry, which is zero while that is at rest.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Posts(u16);

struct Sentry {
    tail: u32,
    rules: Vec<u32>,
    /// By the value of its field: the next for each byte, and what a search may skip to.
    rows: Vec<([u8; 256], Option<Lookahead>)>,
    /// The value once its rules have fired.
    fired: u8,
    /// Its field's bits.
    field: u16,
}

/// As many as `Posts` has room for.
#[derive(Default)]
pub struct Sentries {
    all: Vec<Sentry>,
    all_fired: Posts,
}

/// For each rule, how many states and positions of the image report it.
fn reporters(image: &Image) -> Vec<usize> {
    let positions = image.tails.iter().flat_map(|tail| match &tail.machine {
        Machine::Nfa(nfa) => &nfa.positions[..],
        Machine::Tcam(_) => &[],
    });
    let of_positions = positions.flat_map(|position| [position.on_arrival, position.on_end]);
    let (mut uses, mut reporters) = (vec![0; image.actions.len()], vec![0; image.rules.len()]);
    for list in image.banks().flat_map(Bank::lists).chain(of_positions) {
        uses[list as usize] += 1;
    }
    for (list, uses) in image.actions.iter().zip(uses).filter(|it| it.1 > 0) {
        for action in list.all() {
            if let Action::Report { rule, .. } = *action {
                reporters[rule as usize] += uses;
            }
        }
    }
    reporters
}

/// The bank's one state that acts, and its rules, if all that it does is report those, and nothing else does.
fn sole_report(image: &Image, bank: &Bank, reporters: &[usize]) -> Option<(u32, Vec<u32>)> {
    let mut lists = bank.lists();
    let list = lists.next().filter(|_| lists.next().is_none())?;
    let state = bank.states.iter().position(|it| it.on_arrival == list)? as u32;
    let rule = |action: &Action| match *action {
        Action::Report {
            rule,
            late: false,
            certain: true,
        } if reporters[rule as usize] == 1 => Some(rule),
        _ => None,
    };
    let rules: Option<_> = image.actions[list as usize].all().map(rule).collect();
    Some((state, rules?)).filter(|_| state != bank.rest)
}

impl Sentry {
    /// Its field starts at bit `shift`.
    fn new(image: &Image, tail: u32, shift: u32, reporters: &[usize]) -> Option<Self> {
        let is_fit = |bank: &&Bank| bank.states.len() <= MOST_STATES && bank.counters.is_empty();
        let bank = image.tails[tail as usize].bank().filter(is_fit)?;
        let values = bank.states.len().next_power_of_two();
        let field = u16::try_from((values - 1) << shift).ok()?;
        let ((fired, rules), transitions) =
            (sole_report(image, bank, reporters)?, Transitions::of(bank));
        let value = |state: u32| (state ^ bank.rest) as u8;
        let exit = |row: &Row| {
            let by_first_byte = || exits::by_first_byte(&transitions, row);
            exits::looking_ahead(&transitions, row, |state| state == fired).or_else(by_first_byte)
        };
        let mut rows = Vec::from_iter((0..values).map(|_| ([0; _], None)));
        for row in &transitions.rows {
            rows[usize::from(value(row.state))] = (transitions.in_full(row).map(value), exit(row));
        }
        Some(Self {
            tail,
            rules,
            rows,
            fired: value(fired),
            field,
        })
    }

    #[inline]
    fn value(&self, posts: Posts) -> u8 {
        ((posts.0 & self.field) >> self.field.trailing_zeros()) as u8
    }

    #[inline]
    fn set(&self, posts: &mut Posts, value: u8) {
        posts.0 = posts.0 & !self.field | u16::from(value) << self.field.trailing_zeros();
    }

    /// Takes `value` through `data`. If it fires there, returns after how many bytes.
    #[inline]
    fn watch(&self, kernel: Kernel, value: &mut u8, data: &[u8]) -> Option<usize> {
        let mut at = 0;
        while *value != self.fired {
            let (next, exit) = &self.rows[usize::from(*value)];
            if let Some(exit) = exit {
                at += kernel.seek(exit, &data[at..], data.len() - at)?;
            }
            (*value, at) = (next[usize::from(*data.get(at)?)], at + 1);
        }
        Some(at)
    }
}

impl Sentries {
    pub fn new(image: &Image) -> Self {
        let (mut sentries, mut shift) = (Self::default(), 0);
        let reporters = LazyCell::new(|| reporters(image));
        let tails = (0..).zip(&image.tails);
        for (tail, _) in tails.filter(|it| it.1.always_awake && !image.every_match) {
            if let Some(sentry) = Sentry::new(image, tail, shift, &reporters) {
                shift += sentry.field.count_ones();
                sentry.set(&mut sentries.all_fired, sentry.fired);
                sentries.all.push(sentry);
            }
        }
        sentries
    }

    pub fn stand_in_for(&self, tail: u32) -> bool {
        self.all.iter().any(|sentry| sentry.tail == tail)
    }

    #[inline]
    pub fn have_all_fired(&self, posts: Posts) -> bool {
        posts == self.all_fired
    }

    pub fn fired(&self, posts: Posts) -> impl Iterator<Item = u32> {
        let done = self
            .all
            .iter()
            .filter(move |it| it.value(posts) == it.fired);
        done.flat_map(|sentry| sentry.rules.iter().copied())
    }

    /// At a hole.
    pub fn break_off(&self, posts: &mut Posts) {
        for sentry in &self.all {
            if sentry.value(*posts) != sentry.fired {
                sentry.set(posts, 0);
            }
        }
    }

    /// Tells `fire` of each rule that fires in `data`, and after how many bytes.
    #[inline]
    pub fn scan(
        &self,
        kernel: Kernel,
        posts: &mut Posts,
        data: &[u8],
        mut fire: impl FnMut(u32, usize),
    ) {
        for sentry in &self.all {
            let mut value = sentry.value(*posts);
            if value == sentry.fired {
                continue;
            }
            if let Some(taken) = sentry.watch(kernel, &mut value, data) {
                sentry.rules.iter().for_each(|&rule| fire(rule, taken));
            }
            sentry.set(posts, value);
        }
    }
}
