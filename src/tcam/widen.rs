//! Full variable striding: spends spare entries where they save the most lookups.
//!
//! The paper widens whole tables, and shares the capacity evenly among states. Here each entry has
//! to earn its place on a sample: roots are unrolled and look ahead, and then paths are added one
//! by one. A path is worth most where a lookup starts, so a long literal takes few of them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::lookahead::Root;
use super::paths::Paths;
use super::sample::{self, Sample};
use super::steps::Steps;
use super::traffic::Depths;
use super::{Next, Source};
use crate::image::{Bank, Entry, MAX_STRIDE};

/// All paths are weighed anew this many times, since each one moves the places where lookups start.
const ROUNDS: usize = 8;
/// A place where a lookup starts counts this much more than one that other traffic may start at.
const AT_A_START: u64 = 8;
/// Gains are in this many parts of a lookup: every stride divides it.
const PARTS: u64 = 420;
/// How many lookups are followed to see where they fall in with the old ones.
const MOST_FOLLOWED: usize = 32;

/// One bank's long entries, while they are chosen.
struct Plan<'a> {
    steps: Steps<'a>,
    stops_at_rest: bool,
    sample: Sample,
    /// For each place in the sample, the table that decides its byte.
    tables: Vec<u32>,
    roots: BTreeMap<u32, Root>,
}

/// Unrolling a root, or looking past one of its classes.
struct Upgrade {
    plan: usize,
    table: u32,
    class: Option<usize>,
    /// About how many lookups of the sample it saves for each entry.
    worth: f64,
}

/// The sample as the TCAM would take it.
struct Lookups {
    strides: Vec<u8>,
    starts: Vec<bool>,
    paths: Paths,
    chosen: Vec<usize>,
}

/// Adds at most `spare` entries to banks of one-byte entries. Returns the lookups that the sample then takes.
pub fn widen(banks: &mut [Bank], sources: &[Source], payloads: &[Vec<u8>], spare: usize) -> usize {
    let (shares, text) = (sample::shares(sources, payloads), sample::text_pool());
    let payloads = sample::thinned(sources, payloads);
    let plans = banks
        .iter()
        .zip(sources)
        .zip(shares)
        .map(|((bank, source), share)| {
            let mut depths = Depths::new(bank);
            let sample = Sample::new(&mut depths, source, &payloads, share, &text);
            Plan::new(depths.steps, sample, source.stops_at_rest)
        });
    let mut plans: Vec<Plan> = plans.collect();
    let spent = upgrade_roots(&mut plans, spare);
    let mut lookups: Vec<Lookups> = plans.iter().map(Lookups::new).collect();
    choose_paths(&mut lookups, spare - spent);
    let total = lookups.iter_mut().map(Lookups::restart).sum();
    let widened: Vec<Bank> = plans
        .iter()
        .zip(lookups)
        .map(|(plan, lookups)| plan.bank(lookups))
        .collect();
    banks
        .iter_mut()
        .zip(widened)
        .for_each(|(bank, widened)| *bank = widened);
    total
}

/// Roots may take half of the entries, and only a quarter on the chance that other traffic needs
/// them. The most useful of all may take what it needs. Returns the entries spent.
fn upgrade_roots(plans: &mut [Plan], spare: usize) -> usize {
    let mut upgrades: Vec<Upgrade> = plans
        .iter()
        .enumerate()
        .flat_map(|(index, plan)| plan.upgrades(index))
        .collect();
    upgrades.sort_by(|a, b| b.worth.total_cmp(&a.worth));
    let mut spent = 0;
    for Upgrade {
        plan,
        table,
        class,
        worth,
    } in upgrades
    {
        let Some(root) = plans[plan]
            .roots
            .get_mut(&table)
            .filter(|root| root.unrolled == class.is_some())
        else {
            continue;
        };
        let set = |root: &mut Root, on: bool| match class {
            Some(class) => root.classes[class].looked_past = on,
            None => root.unrolled = on,
        };
        let limit = match spent {
            0 => spare,
            _ if worth >= 1.0 => spare / 2,
            _ => spare / 4,
        };
        let others = spent - root.cost();
        set(root, true);
        if others + root.cost() > limit {
            set(root, false);
        }
        spent = others + root.cost();
    }
    spent
}

/// Lazy greedy: a path's gain is brought up to date when it comes to the top.
fn choose_paths(banks: &mut [Lookups], mut spare: usize) {
    for rounds_left in (1..=ROUNDS).rev() {
        let mut heap = BinaryHeap::new();
        for (bank, lookups) in banks.iter_mut().enumerate() {
            lookups.restart();
            let gains = (0..lookups.paths.paths.len()).map(|path| (lookups.gain(path), bank, path));
            heap.extend(gains.filter(|&(gain, ..)| gain > 0));
        }
        let until = spare - spare.div_ceil(rounds_left);
        while spare > until {
            let Some((_, bank, path)) = heap.pop() else {
                return;
            };
            match banks[bank].gain(path) {
                0 => {}
                gain if heap.peek().is_some_and(|next| gain < next.0) => {
                    heap.push((gain, bank, path))
                }
                _ => {
                    banks[bank].choose(path);
                    spare -= 1;
                }
            }
        }
    }
}

impl<'a> Plan<'a> {
    fn new(steps: Steps<'a>, sample: Sample, stops_at_rest: bool) -> Self {
        let places = sample.states.iter().zip(&sample.bytes);
        let tables = places.map(|(&state, &byte)| {
            steps
                .resolve(steps.bank.states[state as usize].table, byte)
                .0
        });
        let roots = steps
            .parents
            .iter()
            .zip(0..)
            .filter(|(parent, _)| parent.is_none());
        let roots =
            roots.filter_map(|(_, table)| Some((table, Root::new(&steps, table, stops_at_rest)?)));
        Self {
            tables: tables.collect(),
            roots: roots.collect(),
            steps,
            stops_at_rest,
            sample,
        }
    }

    /// A root's unrolling comes before its classes, and is worth no less.
    fn upgrades(&self, plan: usize) -> Vec<Upgrade> {
        // For each root and class, the places that need not end a stride; last, those that loop.
        let tally = |(&table, root): (&u32, &Root)| (table, vec![0u32; root.classes.len() + 1]);
        let mut passed: BTreeMap<u32, Vec<u32>> = self.roots.iter().map(tally).collect();
        for (table, pair) in self.tables.iter().zip(self.sample.bytes.windows(2)) {
            if let Some((root, passed)) = self.roots.get(table).zip(passed.get_mut(table)) {
                match root.class_of[usize::from(pair[0])].map(usize::from) {
                    Some(class) => {
                        passed[class] += u32::from(root.classes[class].harmless.contains(pair[1]))
                    }
                    None => passed[root.classes.len()] += 1,
                }
            }
        }
        let mut upgrades = Vec::new();
        for ((&table, root), passed) in self.roots.iter().zip(passed.values()) {
            let most = f64::from(passed.iter().sum::<u32>()) / root.unrolled_cost() as f64;
            upgrades.push(Upgrade {
                plan,
                table,
                class: None,
                worth: most,
            });
            for (index, class) in root
                .classes
                .iter()
                .enumerate()
                .filter(|(_, class)| !class.harmless.is_empty())
            {
                // A stride that ends early loses half a lookup, on average.
                let worth = (f64::from(passed[index]) / 2.0 / class.cost().max(1) as f64).min(most);
                upgrades.push(Upgrade {
                    plan,
                    table,
                    class: Some(index),
                    worth,
                });
            }
        }
        upgrades
    }

    fn bank(&self, lookups: Lookups) -> Bank {
        let (old, Lookups { paths, chosen, .. }) = (self.steps.bank, lookups);
        let mut chosen: Vec<_> = chosen.into_iter().map(|path| &paths.paths[path]).collect();
        chosen.sort_by_key(|path| (path.table, Reverse(path.entry.stride)));
        let mut chosen = chosen.into_iter().peekable();
        let mut bank = Bank {
            entries: Vec::new(),
            decisions: Vec::new(),
            ..old.clone()
        };
        for table in 0..old.tables.len() as u32 {
            let own = std::iter::from_fn(|| chosen.next_if(|path| path.table == table));
            let mut entries: Vec<(Entry, Next)> = own.map(|path| (path.entry, path.next)).collect();
            // A state's entries for a queue status have to stay ahead of all that ignore it.
            let (tested, plain): (Vec<_>, Vec<_>) = old
                .entries_of(table)
                .map(|at| (old.entries[at], self.steps.decisions(table, at)))
                .partition(|(entry, _)| entry.status_mask != 0);
            entries.extend(self.roots.get(&table).map_or(plain, Root::entries));
            for (entry, next) in tested.into_iter().chain(entries) {
                bank.entries.push(entry);
                bank.decisions.extend(&next[..old.ways.into()]);
            }
            bank.tables[table as usize].end = bank.entries.len() as u32;
        }
        bank
    }
}

impl Lookups {
    fn new(plan: &Plan) -> Self {
        let keys = plan
            .tables
            .iter()
            .zip(plan.sample.bytes.windows(MAX_STRIDE));
        let strides = keys.map(|(table, key)| {
            plan.roots
                .get(table)
                .map_or(1, |root| root.stride(key) as u8)
        });
        let mut strides: Vec<u8> = strides.collect();
        let paths = Paths::find(
            &plan.steps,
            &plan.sample,
            &plan.tables,
            &strides,
            plan.stops_at_rest,
        );
        strides.extend([1; MAX_STRIDE]);
        Self {
            starts: vec![false; plan.tables.len()],
            strides,
            paths,
            chosen: Vec::new(),
        }
    }

    /// Marks the places where lookups start, and counts them.
    fn restart(&mut self) -> usize {
        self.starts.fill(false);
        let (mut place, mut count) = (0, 0);
        while let Some(start) = self.starts.get_mut(place) {
            (*start, place, count) = (true, place + usize::from(self.strides[place]), count + 1);
        }
        count
    }

    fn gain(&self, path: usize) -> u64 {
        let length = self.paths.paths[path].entry.stride;
        let saved = |place: usize| {
            let (mut at, end, mut parts) = (place, place + usize::from(length), 0);
            while at < end {
                let stride = usize::from(self.strides[at]);
                parts += PARTS * stride.min(end - at) as u64 / stride as u64;
                at += stride;
            }
            (parts - PARTS) * if self.starts[place] { AT_A_START } else { 1 }
        };
        self.paths
            .places_of(path)
            .filter(|&place| self.strides[place] < length)
            .map(saved)
            .sum()
    }

    fn choose(&mut self, path: usize) {
        let length = self.paths.paths[path].entry.stride;
        self.chosen.push(path);
        for mut place in self.paths.places_of(path) {
            self.strides[place] = self.strides[place].max(length);
            if !self.starts[place] {
                continue;
            }
            for _ in 0..MOST_FOLLOWED {
                let next = self
                    .starts
                    .len()
                    .min(place + usize::from(self.strides[place]));
                self.starts[place + 1..next].fill(false);
                if self
                    .starts
                    .get_mut(next)
                    .is_none_or(|start| std::mem::replace(start, true))
                {
                    break;
                }
                place = next;
            }
        }
    }
}
