//! Takes the circuit's rules out of the banks' work.

use crate::byteset::set_bits;
use crate::image::{Action, Actions, Circuit, Goal, Image, Machine, NO_ACTIONS, Search};

/// Which rules, keys and tails are still of use, all in one list.
struct Needed {
    flags: Vec<bool>,
    first_key: usize,
    first_tail: usize,
}

impl Needed {
    fn new(image: &Image, circuit: &Circuit) -> Self {
        let (first_key, first_tail) = (image.rules.len(), image.rules.len() + image.keys.len());
        let mut needed = Self {
            flags: vec![false; first_tail + image.tails.len()],
            first_key,
            first_tail,
        };
        // For each, the keys and tails that lead straight to it.
        let mut means = vec![Vec::new(); needed.flags.len()];
        let mut leads_to = |actions: &[Action], own: usize| {
            for place in actions.iter().filter_map(|action| needed.place(action)) {
                means[place].push(own);
            }
        };
        for search in image.actions.iter().flat_map(|list| &list.searches) {
            for (key, then) in search.keys().zip(&search.then) {
                leads_to(then, first_key + key as usize);
            }
        }
        for (index, tail) in image.tails.iter().enumerate() {
            for list in tail.lists() {
                leads_to(&image.actions[list as usize].always, first_tail + index);
            }
        }
        let busy = circuit.rules();
        let mut pending = Vec::from_iter((0..first_key).filter(|&it| !busy.contains(&(it as u32))));
        while let Some(place) = pending.pop() {
            if !std::mem::replace(&mut needed.flags[place], true) {
                pending.extend(&means[place]);
            }
        }
        needed
    }

    fn place(&self, action: &Action) -> Option<usize> {
        match *action {
            Action::Report { rule, .. } => Some(rule as usize),
            Action::Store { key } => Some(self.first_key + key as usize),
            Action::Wake { tail } => Some(self.first_tail + tail as usize),
            Action::Push { .. } => None,
        }
    }

    fn has(&self, action: &Action) -> bool {
        self.place(action).is_none_or(|place| self.flags[place])
    }

    fn thin_out(&self, search: &mut Search) -> bool {
        for (bit, then) in set_bits(search.bitmap.into()).zip(&mut search.then) {
            then.retain(|action| self.has(action));
            search.bitmap &= !(u32::from(then.is_empty()) << bit);
        }
        search.then.retain(|then| !then.is_empty());
        search.bitmap != 0
    }
}

/// The image with no action that serves only the circuit's rules. Its states and entries stay.
pub fn pruned(image: &Image, circuit: &Circuit) -> Image {
    let (needed, mut image) = (Needed::new(image, circuit), image.clone());
    for Actions { always, searches } in &mut image.actions {
        always.retain(|action| needed.has(action));
        searches.retain_mut(|search| needed.thin_out(search));
    }
    let drop_if_empty = |list: &mut u32| {
        if image.actions[*list as usize] == Actions::default() {
            *list = NO_ACTIONS;
        }
    };
    drop_if_empty(&mut image.on_start);
    for head in image.heads.iter_mut().filter(|head| !head.is_anchored()) {
        head.beginnings.clone_from(&circuit.beginnings);
    }
    for (tail, &is_needed) in image
        .tails
        .iter_mut()
        .zip(&needed.flags[needed.first_tail..])
    {
        tail.always_awake &= is_needed;
        tail.goals.retain(|goal| match *goal {
            Goal::Fired { rule } => needed.flags[rule as usize],
            Goal::Stored { key } => needed.has(&Action::Store { key }),
        });
    }
    let of_tails = image
        .tails
        .iter_mut()
        .filter_map(|tail| match &mut tail.machine {
            Machine::Tcam(bank) => Some(bank),
            Machine::Nfa(_) => None,
        });
    let banks = image
        .heads
        .iter_mut()
        .map(|head| &mut head.bank)
        .chain(of_tails);
    for state in banks.flat_map(|bank| &mut bank.states) {
        drop_if_empty(&mut state.on_arrival);
        drop_if_empty(&mut state.on_end);
    }
    image
}
