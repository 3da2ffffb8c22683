//! A fragment that would not determinise, as the image's NFA. Nothing is unrolled: every run and
//! counted group is a loop with bounds.

use crate::automata::{Effect, Fragment};
use crate::image::{Loop, Nfa, Position};
use crate::tcam::Linked;

pub fn build(fragment: &Fragment, mut link: impl FnMut(&[Effect]) -> Linked) -> Nfa {
    let mut nfa = Nfa::default();
    // For each step, the positions that start it and those that can end it.
    let mut ends: Vec<(Vec<u32>, Vec<u32>)> = Vec::new();
    for label in fragment.steps.iter().map(|step| &step.label) {
        let base = nfa.positions.len() as u32;
        let shifted = |positions: &[u32]| {
            positions
                .iter()
                .map(|position| base + position)
                .collect::<Vec<_>>()
        };
        let plain_loop =
            label.group.is_none() && label.bounds.min == 1 && label.bounds.max.is_none();
        let within = (!label.is_byte() && !plain_loop).then_some(nfa.loops.len() as u32);
        let (first, last) = match &label.group {
            Some(group) => {
                let positions = group.classes.iter().zip(&group.follow);
                nfa.positions
                    .extend(positions.map(|(&class, inner)| Position {
                        class,
                        within,
                        inner: shifted(inner),
                        ..Position::default()
                    }));
                (shifted(&group.first), shifted(&group.last))
            }
            None => {
                let follow = plain_loop.then_some(base).into_iter().collect();
                nfa.positions.push(Position {
                    class: label.class,
                    within,
                    follow,
                    ..Position::default()
                });
                (vec![base], vec![base])
            }
        };
        nfa.loops.extend(within.map(|_| Loop {
            bounds: label.bounds,
            first: first.clone(),
        }));
        ends.push((first, last));
    }
    let entered = |steps: &[u32]| {
        steps
            .iter()
            .flat_map(|&step| &ends[step as usize].0)
            .copied()
            .collect::<Vec<_>>()
    };
    for (step, (_, last)) in fragment.steps.iter().zip(&ends) {
        let actions = link(&step.effects);
        for &position in last {
            let position = &mut nfa.positions[position as usize];
            position.ends_round = true;
            position.follow.extend(entered(&step.follow));
            (position.on_arrival, position.on_end) = actions;
        }
    }
    nfa.first = [entered(&fragment.on_wake), entered(&fragment.anywhere)].concat();
    nfa
}
