//! What engines take for granted about an image, checked once when it is loaded.

use super::{
    Action, Actions, Bank, Bounds, CLUSTER_KEYS, Circuit, Goal, Image, LONGEST_STEP, MAX_QUEUES,
    MAX_STATES, MAX_STRIDE, MOST_STEPS, MOST_WAKERS, Machine, Nfa,
};

type Checked = Result<(), String>;

fn ensure(holds: bool, fault: &str) -> Checked {
    holds.then_some(()).ok_or_else(|| fault.to_owned())
}

fn all_below<'a>(indexes: impl IntoIterator<Item = &'a u32>, count: usize) -> bool {
    indexes.into_iter().all(|&index| (index as usize) < count)
}

fn is_ordered(bounds: &Bounds) -> bool {
    bounds.max.is_none_or(|max| max >= bounds.min.max(1))
}

/// Whose actions a list is, which decides what it may do.
#[derive(Clone, Copy)]
enum Owner {
    Head,
    Tail { index: u32, queues: usize },
}

impl Image {
    pub(crate) fn validate(&self) -> Checked {
        ensure(
            self.plans.len() == self.rules.len(),
            "rules and their plans differ in number",
        )?;
        let is_count = |entries: f32| (0.0..=u32::MAX as f32).contains(&entries);
        ensure(
            self.plans.iter().all(|plan| is_count(plan.entries)),
            "a rule's share of the entries is out of range",
        )?;
        ensure(
            self.actions.first() == Some(&Default::default()),
            "the first action list is not empty",
        )?;
        ensure(
            self.heads.is_sorted_by_key(|head| head.is_anchored()),
            "the heads are out of order",
        )?;
        for key in &self.keys {
            ensure(
                is_ordered(&key.bounds) && all_below(&key.feeder, self.tails.len()),
                "a key is out of range",
            )?;
        }
        (self.actions.iter()).try_for_each(|actions| self.check_ranges(actions))?;
        let mut of_heads = vec![self.on_start];
        for (index, head) in self.heads.iter().enumerate() {
            ensure(head.bank.counters.is_empty(), "a head has counters")?;
            check_bank(&head.bank).map_err(|fault| format!("head {index}: {fault}"))?;
            of_heads.extend(head.bank.lists());
        }
        self.check_lists(of_heads, Owner::Head)?;
        if let Some(circuit) = &self.circuit {
            self.check_circuit(circuit)
                .map_err(|fault| format!("the circuit: {fault}"))?;
        }
        if let Some(calm) = &self.calm {
            ensure(
                all_below(&calm.rare_keys, self.keys.len()) && !calm.beginnings.is_empty(),
                "calm streams have no look-ahead entries, or a rare key is out of range",
            )?;
        }
        (0..self.tails.len()).try_for_each(|index| {
            self.check_tail(index)
                .map_err(|fault| format!("tail {index}: {fault}"))
        })
    }

    fn check_circuit(&self, circuit: &Circuit) -> Checked {
        let count = circuit.steps.len();
        ensure(
            (2..=MOST_STEPS).contains(&count),
            "it has too many steps, or too few",
        )?;
        ensure(
            !circuit.beginnings.is_empty(),
            "it has no look-ahead entries",
        )?;
        let is_report =
            |action: &Action| matches!(action, Action::Report { .. }) && self.is_in_range(action);
        for step in &circuit.steps {
            let length = step.shape.length().unwrap_or(1);
            ensure(
                (1..=LONGEST_STEP).contains(&length)
                    && all_below(&step.after, count)
                    && step.reports().all(is_report),
                "a step is out of range",
            )?;
        }
        Ok(())
    }

    fn check_tail(&self, index: usize) -> Checked {
        let tail = &self.tails[index];
        let in_range = |goal: &Goal| match *goal {
            Goal::Fired { rule } => (rule as usize) < self.rules.len(),
            Goal::Stored { key } => (key as usize) < self.keys.len(),
        };
        ensure(tail.goals.iter().all(in_range), "a goal is out of range")?;
        let is_reachable =
            all_below(&tail.waker, index) && self.wakers(index as u32).count() <= 1 + MOST_WAKERS;
        ensure(
            is_reachable,
            "the tails that wake it are out of order, or too many",
        )?;
        let queues = match &tail.machine {
            Machine::Tcam(bank) => check_bank(bank).map(|()| bank.counters.len())?,
            Machine::Nfa(nfa) => check_nfa(nfa).map(|()| 0)?,
        };
        self.check_lists(
            tail.lists(),
            Owner::Tail {
                index: index as u32,
                queues,
            },
        )
    }

    fn check_lists(&self, mut lists: Vec<u32>, owner: Owner) -> Checked {
        lists.sort_unstable();
        lists.dedup();
        ensure(
            all_below(&lists, self.actions.len()),
            "an action list is out of range",
        )?;
        for actions in lists.iter().map(|&list| &self.actions[list as usize]) {
            ensure(
                actions.all().all(|action| self.allows(owner, action)),
                "an action is out of place",
            )?;
            ensure(
                matches!(owner, Owner::Head) || actions.searches.is_empty(),
                "a tail searches keys",
            )?;
        }
        Ok(())
    }

    /// For every list, since engines index even those that no state leads to.
    fn check_ranges(&self, actions: &Actions) -> Checked {
        ensure(
            actions.all().all(|action| self.is_in_range(action)),
            "an action is out of range",
        )?;
        actions.searches.iter().try_for_each(|search| {
            let reach =
                search.cluster as usize + CLUSTER_KEYS - search.bitmap.leading_zeros() as usize;
            ensure(
                reach <= self.keys.len()
                    && search.then.len() == search.bitmap.count_ones() as usize,
                "a key search is out of range",
            )
        })
    }

    fn is_in_range(&self, action: &Action) -> bool {
        match *action {
            Action::Report { rule, .. } => (rule as usize) < self.rules.len(),
            Action::Store { key } => (key as usize) < self.keys.len(),
            Action::Wake { tail } => (tail as usize) < self.tails.len(),
            Action::Push { .. } => true,
        }
    }

    /// The action has to be in range.
    fn allows(&self, owner: Owner, action: &Action) -> bool {
        let own = match owner {
            Owner::Head => None,
            Owner::Tail { index, .. } => Some(index),
        };
        match (*action, owner) {
            (Action::Report { .. }, _) => true,
            (Action::Store { key }, _) => self.keys[key as usize].feeder == own,
            (Action::Wake { tail }, _) => self.tails[tail as usize].waker == own,
            (Action::Push { queue, .. }, Owner::Tail { queues, .. }) => usize::from(queue) < queues,
            (Action::Push { .. }, Owner::Head) => false,
        }
    }
}

fn check_bank(bank: &Bank) -> Checked {
    let states = bank.states.len();
    ensure(
        states <= MAX_STATES && bank.tables.len() <= states && bank.id_bits <= 32,
        "it is too large",
    )?;
    ensure(
        bank.counters.len() <= MAX_QUEUES && bank.counters.iter().all(is_ordered),
        "its counters are out of range",
    )?;
    ensure(
        bank.decisions.len() == bank.entries.len() * usize::from(bank.ways),
        "entries and decisions differ in number",
    )?;
    ensure(
        all_below(
            bank.decisions.iter().chain([&bank.start, &bank.rest]),
            states,
        ),
        "a next state is out of range",
    )?;
    // `soft` spells out a row for each status that a state can have.
    let rows: usize = bank
        .states
        .iter()
        .map(|state| 1 << state.status_mask.count_ones())
        .sum();
    ensure(rows <= 4 * MAX_STATES, "too many of its states count")?;
    let status_fits = |mask: u8| u32::from(mask) >> (2 * bank.counters.len()) == 0;
    for state in &bank.states {
        let placed = (state.table as usize) < bank.tables.len() && state.column < bank.ways;
        ensure(
            placed && (state.woken as usize) < states && status_fits(state.status_mask),
            "a state is out of range",
        )?;
    }
    for entry in &bank.entries {
        let seen = if entry.long { MAX_STRIDE } else { 1 };
        ensure(
            (1..=seen).contains(&entry.stride.into()),
            "an entry strides past what it reads",
        )?;
        let ternary = entry.value & !entry.mask == 0 && entry.status & !entry.status_mask == 0;
        ensure(
            ternary && entry.mask >> (8 * seen) == 0 && status_fits(entry.status_mask),
            "an entry has stray bits",
        )?;
    }
    check_tables(bank)
}

/// First-match order must equal deferment order, and every lookup must find an entry.
fn check_tables(bank: &Bank) -> Checked {
    let last_end = bank.tables.last().map_or(0, |table| table.end as usize);
    ensure(
        bank.tables.is_sorted_by_key(|table| table.end) && last_end == bank.entries.len(),
        "its tables overlap",
    )?;
    ensure(
        bank.tables
            .iter()
            .all(|table| table.shadow_bits <= bank.id_bits),
        "a shadow code is too long",
    )?;
    // Sorted by where their codes end, and the longer code first, each table precedes those that cover it.
    let place = |table: &super::Table| {
        (
            table.id | !table.shadow_mask(),
            std::cmp::Reverse(table.shadow_bits),
        )
    };
    ensure(
        bank.tables.is_sorted_by(|a, b| place(a) < place(b)),
        "its shadow codes are out of order",
    )?;
    for (index, parent) in bank.deferments().into_iter().enumerate() {
        let table = &bank.tables[index];
        if let Some(parent) = parent {
            let intercepts =
                (bank.tables[parent as usize].id ^ table.id) & table.shadow_mask() == 0;
            ensure(
                !intercepts,
                "a shadow code covers the state that it defers to",
            )?;
        } else {
            let last = bank.entries[bank.entries_of(index as u32)].last();
            ensure(
                last == Some(&super::Entry::on_byte(0, 0)),
                "a root table has no default entry",
            )?;
        }
    }
    Ok(())
}

fn check_nfa(nfa: &Nfa) -> Checked {
    let count = nfa.positions.len();
    let within = |targets: &[u32], counted: Option<u32>| {
        targets.iter().all(|&target| {
            nfa.positions
                .get(target as usize)
                .is_some_and(|to| to.within == counted)
        })
    };
    let rounds = nfa
        .positions
        .chunk_by(|a, b| a.within == b.within)
        .filter_map(|round| round[0].within);
    ensure(
        rounds.eq(0..nfa.loops.len() as u32),
        "its loops are out of order",
    )?;
    ensure(all_below(&nfa.first, count), "a position is out of range")?;
    for (index, counted) in nfa.loops.iter().enumerate() {
        ensure(
            is_ordered(&counted.bounds) && within(&counted.first, Some(index as u32)),
            "a loop is out of range",
        )?;
    }
    for position in &nfa.positions {
        let linked = all_below(&position.follow, count) && within(&position.inner, position.within);
        ensure(
            linked && all_below(&position.within, nfa.loops.len()),
            "a position is out of range",
        )?;
    }
    Ok(())
}
