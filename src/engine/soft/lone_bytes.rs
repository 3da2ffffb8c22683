//! Rules that are one byte of a class. Their tails have no state to keep, so a search stands in for
//! them, and a stream in which only they have fired needs no memory.

use super::rows::Transitions;
use crate::engine::Match;
use crate::engine::kernels::{Finder, Kernel};
use crate::image::{Action, Bank, Image, Machine, NO_ACTIONS};

pub struct LoneByte {
    pub tail: u32,
    pub rule: u32,
    finder: Finder,
}

/// As many as a stream has bits for.
pub struct LoneBytes(pub Vec<LoneByte>);

/// How many states and positions of the image report the rule.
fn reporters(image: &Image, wanted: u32) -> usize {
    let reports =
        |action: &Action| matches!(*action, Action::Report { rule, .. } if rule == wanted);
    let lists: Vec<bool> = image
        .actions
        .iter()
        .map(|actions| actions.all().any(reports))
        .collect();
    let positions = image.tails.iter().flat_map(|tail| match &tail.machine {
        Machine::Nfa(nfa) => &nfa.positions[..],
        Machine::Tcam(_) => &[],
    });
    let all = image
        .banks()
        .flat_map(Bank::lists)
        .chain(positions.flat_map(|position| [position.on_arrival, position.on_end]));
    all.filter(|&list| lists[list as usize]).count()
}

impl LoneByte {
    fn of(image: &Image, index: u32) -> Option<Self> {
        let tail = &image.tails[index as usize];
        let bank = tail.bank().filter(|bank| {
            tail.always_awake
                && !image.every_match
                && bank.states.len() == 2
                && bank.counters.is_empty()
        })?;
        let (rest, other) = (
            &bank.states[bank.rest as usize],
            &bank.states[1 - bank.rest as usize],
        );
        let [
            Action::Report {
                rule,
                late: false,
                certain: true,
            },
        ] = image.actions[other.on_arrival as usize].always[..]
        else {
            return None;
        };
        if [rest.on_arrival, rest.on_end, other.on_end] != [NO_ACTIONS; 3]
            || reporters(image, rule) != 1
        {
            return None;
        }
        let transitions = Transitions::of(bank);
        let row = transitions.in_full(&transitions.rows[bank.rest as usize]);
        Some(Self {
            tail: index,
            rule,
            finder: Finder::new(
                (0..=255)
                    .filter(|&byte| row[usize::from(byte)] != bank.rest)
                    .collect(),
            ),
        })
    }
}

impl LoneBytes {
    pub fn new(image: &Image) -> Self {
        Self(
            (0..image.tails.len() as u32)
                .filter_map(|index| LoneByte::of(image, index))
                .take(u8::BITS as usize)
                .collect(),
        )
    }

    #[inline]
    pub fn have_all_fired(&self, fired: u8) -> bool {
        fired.trailing_ones() as usize == self.0.len()
    }

    /// Looks for those whose bit in `fired` is clear, in `data`, which starts at `offset`.
    #[inline]
    pub fn scan(
        &self,
        kernel: Kernel,
        fired: &mut u8,
        offset: u64,
        data: &[u8],
        found: &mut Vec<Match>,
    ) {
        for (bit, lone) in self.0.iter().enumerate() {
            if *fired >> bit & 1 == 0
                && let Some(at) = kernel.find(&lone.finder, data)
            {
                *fired |= 1 << bit;
                found.push(Match {
                    end: offset + at as u64 + 1,
                    rule: lone.rule,
                });
            }
        }
    }
}
