//! What ends a stream's calm: a rare key, or a tail that could store one.

use crate::engine::Event;
use crate::engine::marks::Bits;
use crate::image::{Action, Actions, Calm, Image};

pub struct Alarms {
    pub keys: Bits,
    pub tails: Bits,
    /// For each list of actions, whether it could store or wake one of those in a calm stream.
    lists: Vec<bool>,
}

impl Alarms {
    /// `None` if no stream is ever calm.
    pub fn new(image: &Image, calm: &Calm) -> Option<Self> {
        let (mut keys, mut tails) = (Bits::new(image.keys.len()), Bits::new(image.tails.len()));
        for &key in &calm.rare_keys {
            keys.insert(key);
            let feeder = image.keys[key as usize].feeder;
            for tail in feeder.into_iter().flat_map(|it| image.wakers(it)) {
                if image.tails[tail as usize].always_awake {
                    return None;
                }
                tails.insert(tail);
            }
        }
        let is_alarm = |action: &Action| match *action {
            Action::Store { key } => keys.contains(key),
            Action::Wake { tail } => tails.contains(tail),
            _ => false,
        };
        let has_alarm = |list: &Actions| {
            let outcomes = list.searches.iter().flat_map(|it| it.keys().zip(&it.then));
            let possible = outcomes
                .filter(|it| !keys.contains(it.0))
                .flat_map(|it| it.1);
            list.always.iter().chain(possible).any(is_alarm)
        };
        let lists = image.actions.iter().map(has_alarm).collect();
        Some(Self { keys, tails, lists })
    }

    #[inline]
    pub fn are_among(&self, events: &[Event]) -> bool {
        events.iter().any(|it| self.lists[it.actions as usize])
    }
}
