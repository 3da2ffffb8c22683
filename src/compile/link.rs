//! Turns the machines' effects into the image's keys and action lists.

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::automata::{Effect, Machines, Report, TailMachine, key_lookahead};
use crate::image::{Action, Actions, CLUSTER_KEYS, Goal, Image, Key, Search};
use crate::tcam::Linked;

/// A tail with more goals than this is not worth checking for retirement.
const MOST_GOALS: usize = 8;

/// The tail whose effects these are; `None` for any head.
pub type Feeder = Option<u32>;

pub struct Linker {
    pub keys: Vec<Key>,
    /// Each feeder of a gap has its own key, so that every key is stored in order of offset.
    keys_of: FxHashMap<u32, Vec<(Feeder, u32)>>,
    /// For each key, the first of its cluster.
    clusters: Vec<u32>,
    /// For each key, the gap that it stands for.
    gaps: Vec<u32>,
    tails_of: FxHashMap<(Feeder, u32), Vec<u32>>,
    lists: IndexSet<Actions, FxBuildHasher>,
}

/// Gaps that one segment searches together get the same name, that of the lowest.
#[derive(Default)]
struct Related(FxHashMap<u32, u32>);

impl From<Report> for Action {
    fn from(
        Report {
            rule,
            when,
            certain,
        }: Report,
    ) -> Self {
        let late = when.is_late();
        Self::Report {
            rule,
            late,
            certain,
        }
    }
}

impl Related {
    fn name(&mut self, gap: u32) -> u32 {
        let mut name = gap;
        while let Some(&lower) = self.0.get(&name) {
            name = lower;
        }
        if name != gap {
            self.0.insert(gap, name);
        }
        name
    }

    fn join(&mut self, one: u32, other: u32) {
        let (one, other) = (self.name(one), self.name(other));
        if one != other {
            self.0.insert(one.max(other), one.min(other));
        }
    }
}

impl Linker {
    pub fn new(machines: &Machines) -> Self {
        let head_lists = || {
            machines
                .heads
                .iter()
                .flat_map(|head| &head.dfa.effects)
                .chain([&machines.on_start])
        };
        let (mut related, mut longest) = (Related::default(), FxHashMap::<u32, u32>::default());
        for effects in head_lists() {
            let mut by_length = FxHashMap::default();
            for effect in effects {
                if let Effect::Search { gap, length, .. } = *effect {
                    related.join(gap, *by_length.entry(length).or_insert(gap));
                    longest
                        .entry(gap)
                        .and_modify(|most| *most = length.max(*most))
                        .or_insert(length);
                }
            }
        }
        let by_heads = head_lists()
            .flatten()
            .flat_map(Effect::outcomes)
            .map(|effect| (effect, None));
        let by_tails = machines.tails.iter().zip(0..).flat_map(|(tail, index)| {
            tail.fragment
                .effects()
                .map(move |effect| (effect, Some(index)))
        });
        let mut stored = BTreeSet::new();
        for (effect, feeder) in by_heads.chain(by_tails) {
            if let Effect::Store { gap } = *effect {
                stored.insert((related.name(gap), gap, feeder));
            }
        }
        let (keys, keys_of, clusters, gaps, tails_of) = Default::default();
        let mut linker = Self {
            keys,
            keys_of,
            clusters,
            gaps,
            tails_of,
            lists: IndexSet::from_iter([Actions::default()]),
        };
        let (stored, graph) = (Vec::from_iter(stored), machines.plan.graph);
        for cluster in stored
            .chunk_by(|a, b| a.0 == b.0)
            .flat_map(|related| related.chunks(CLUSTER_KEYS))
        {
            let first = linker.keys.len() as u32;
            for &(_, gap, feeder) in cluster {
                linker
                    .keys_of
                    .entry(gap)
                    .or_default()
                    .push((feeder, linker.keys.len() as u32));
                linker.clusters.push(first);
                linker.gaps.push(gap);
                let (label, longest_segment) =
                    (graph.label(gap), longest.get(&gap).copied().unwrap_or(0));
                linker.keys.push(Key {
                    class: label.class,
                    bounds: label.bounds,
                    longest_segment,
                    feeder,
                    confirms: graph.node(gap).confirms,
                    lookahead: key_lookahead(graph, gap),
                });
            }
        }
        for (tail, index) in machines
            .tails
            .iter()
            .zip(0..)
            .filter(|(tail, _)| !tail.always_awake)
        {
            linker
                .tails_of
                .entry((tail.waker, tail.node))
                .or_default()
                .push(index);
        }
        linker
    }

    pub fn link(&mut self, effects: &[Effect], feeder: Feeder) -> Linked {
        let [on_arrival, on_end] = [false, true].map(|at_end| {
            let actions = self.actions(
                effects.iter().filter(|effect| effect.needs_end() == at_end),
                feeder,
            );
            self.lists.insert_full(actions).0 as u32
        });
        (on_arrival, on_end)
    }

    /// Empty unless each thing that the tail does needs doing only once.
    pub fn goals(&self, tail: &TailMachine, index: u32, every_match: bool) -> Vec<Goal> {
        let goal = |action: Action| match action {
            Action::Report { rule, .. } if !every_match => Some(Goal::Fired { rule }),
            Action::Store { key } if self.keys[key as usize].is_lasting() => {
                Some(Goal::Stored { key })
            }
            _ => None,
        };
        let goals: Option<BTreeSet<Goal>> = self
            .plain(tail.fragment.effects(), Some(index))
            .into_iter()
            .map(goal)
            .collect();
        goals
            .filter(|goals| goals.len() <= MOST_GOALS)
            .into_iter()
            .flatten()
            .collect()
    }

    /// Gives the image its keys and lists. Returns the gap that each key stands for.
    pub fn finish(self, image: &mut Image) -> Vec<u32> {
        (image.keys, image.actions) = (self.keys, self.lists.into_iter().collect());
        self.gaps
    }

    fn keys_of(&self, gap: u32) -> &[(Feeder, u32)] {
        self.keys_of.get(&gap).map_or(&[], Vec::as_slice)
    }

    fn actions<'a>(
        &self,
        effects: impl Iterator<Item = &'a Effect> + Clone,
        feeder: Feeder,
    ) -> Actions {
        let mut found: BTreeMap<(u32, u32), BTreeMap<u32, Vec<Action>>> = BTreeMap::new();
        for effect in effects.clone() {
            if let Effect::Search { gap, length, then } = effect {
                for &(_, key) in self.keys_of(*gap) {
                    let search = found
                        .entry((self.clusters[key as usize], *length))
                        .or_default();
                    search
                        .entry(key)
                        .or_default()
                        .extend(self.plain(then.iter(), feeder));
                }
            }
        }
        let searches = found
            .into_iter()
            .map(|((cluster, segment_length), keys)| Search {
                segment_length,
                cluster,
                bitmap: keys
                    .keys()
                    .fold(0, |bitmap, key| bitmap | 1 << (key - cluster)),
                then: keys.into_values().collect(),
            });
        Actions {
            always: self.plain(effects, feeder),
            searches: searches.collect(),
        }
    }

    /// The actions of all but the searches.
    fn plain<'a>(&self, effects: impl Iterator<Item = &'a Effect>, feeder: Feeder) -> Vec<Action> {
        let mut actions = Vec::new();
        for effect in effects {
            match *effect {
                Effect::Push { queue, fresh } => actions.push(Action::Push { queue, fresh }),
                Effect::Report(report) => actions.push(report.into()),
                Effect::Store { gap } => {
                    actions.extend(
                        self.keys_of(gap)
                            .iter()
                            .filter(|key| key.0 == feeder)
                            .map(|&(_, key)| Action::Store { key }),
                    );
                }
                Effect::Wake { node } => actions.extend(
                    self.tails_of
                        .get(&(feeder, node))
                        .into_iter()
                        .flatten()
                        .map(|&tail| Action::Wake { tail }),
                ),
                Effect::Search { .. } => {}
            }
        }
        actions.sort_unstable();
        actions.dedup();
        actions
    }
}
