//! What the heads meet in a piece.

/// A head arrived at states with the same actions, from `first` to `last` bytes into a piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub first: u32,
    pub last: u32,
    pub actions: u32,
}

impl Event {
    #[inline(always)]
    pub fn at(end: u32, actions: u32) -> Self {
        Self {
            first: end,
            last: end,
            actions,
        }
    }

    #[inline(always)]
    pub fn is_continued_by(&self, next: &Self) -> bool {
        self.actions == next.actions && self.last + 1 == next.first
    }
}

/// Puts several heads' events in order of offset. Where they overlap, they have to take turns.
pub fn interleave(events: &mut Vec<Event>) {
    events.sort_by_key(|event| event.first);
    if events.is_sorted_by(|a, b| a.last <= b.first) {
        return;
    }
    for index in 0..events.len() {
        let whole = events[index];
        events[index].last = whole.first;
        events.extend((whole.first..whole.last).map(|end| Event::at(end + 1, whole.actions)));
    }
    events.sort_by_key(|event| event.first);
}

/// Adds the events of `states` that follow one another, the first after `end` bytes.
#[inline(always)]
pub fn note<State: Copy>(
    events: &mut Vec<Event>,
    mut states: &[State],
    end: usize,
    actions_of: impl Fn(State) -> u32,
) {
    let mut first = end as u32;
    while let [state, later @ ..] = states {
        let actions = actions_of(*state);
        let repeats = later
            .iter()
            .take_while(|&&it| actions_of(it) == actions)
            .count();
        let last = first + repeats as u32;
        events.push(Event {
            first,
            last,
            actions,
        });
        (first, states) = (last + 1, &later[repeats..]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_is_cut_up_only_if_another_event_lies_within_it() {
        let (first, last, actions) = (1, 3, 7);
        let run = Event {
            first,
            last,
            actions,
        };
        let mut events = vec![Event::at(3, 8), run];
        interleave(&mut events);
        assert_eq!(events, [run, Event::at(3, 8)]);
        events = vec![Event::at(2, 8), run];
        interleave(&mut events);
        let ends = [(1, 7), (2, 8), (2, 7), (3, 7)];
        assert_eq!(events, ends.map(|(end, actions)| Event::at(end, actions)));
    }
}
