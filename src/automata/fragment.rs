//! The part of the graph that one machine runs, with nothing optional left in it.

use std::rc::Rc;

use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::graph::Report;
use super::label::Label;
use super::plan::{Place, Plan};
use super::positions::{ANYWHERE, NodeList, START, predecessors, reachable};
use super::wakes::prelude;
use crate::byteset::ByteSet;
use crate::image::Bounds;

/// What happens when a step has matched. Gaps and tails are named by their graph nodes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Effect {
    Push {
        queue: u8,
        fresh: bool,
    },
    Report(Report),
    Store {
        gap: u32,
    },
    Wake {
        node: u32,
    },
    /// `then`, if the gap could end `length` bytes ago.
    Search {
        gap: u32,
        length: u32,
        then: Rc<[Effect]>,
    },
}

#[derive(Clone)]
pub struct Step {
    /// The graph node that it stands for.
    pub node: u32,
    pub label: Label,
    pub follow: NodeList,
    pub effects: Vec<Effect>,
}

#[derive(Clone, Default)]
pub struct Fragment {
    pub steps: Vec<Step>,
    /// The steps enabled at a stream's start, at every offset, and by a wake.
    pub at_start: NodeList,
    pub anywhere: NodeList,
    pub on_wake: NodeList,
    /// The classes of the last bytes before each wake, as far as they are known.
    pub prelude: Vec<ByteSet>,
}

impl Effect {
    /// Itself, or what it does on a successful search.
    pub fn outcomes(&self) -> &[Effect] {
        match self {
            Self::Search { then, .. } => then,
            other => std::slice::from_ref(other),
        }
    }

    pub fn needs_end(&self) -> bool {
        self.outcomes()
            .iter()
            .all(|effect| matches!(effect, Self::Report(report) if report.when.needs_end()))
    }
}

impl Fragment {
    /// The head that sees every byte, with all segments.
    pub fn floating(plan: &Plan) -> Self {
        let in_head = |node: u32| plan.places[node as usize] != Place::Tail;
        let mut at_start = plan.sequel(START, in_head).follow;
        at_start.retain(|node| plan.places[*node as usize] == Place::Floating);
        let entries = Self {
            at_start,
            anywhere: plan.sequel(ANYWHERE, in_head).follow,
            ..Self::default()
        };
        let mut fragment = entries.grown(plan, in_head);
        fragment.add_segments(plan);
        fragment
    }

    pub fn anchored(plan: &Plan) -> Self {
        let in_head = |node: u32| plan.places[node as usize] != Place::Tail;
        let mut at_start = plan.sequel(START, in_head).follow;
        at_start.retain(|node| plan.places[*node as usize] == Place::Anchored);
        Self {
            at_start,
            ..Self::default()
        }
        .grown(plan, in_head)
    }

    /// The `nodes`, and all that they lead to `within` the tail. It wakes other tails for the rest.
    pub fn tail(
        plan: &Plan,
        nodes: &[u32],
        always_awake: bool,
        within: impl Fn(u32) -> bool,
    ) -> Self {
        let mut first = NodeList::new();
        for &node in nodes {
            if plan.graph.label(node).is_optional() {
                first.extend(plan.sequel(node, |_| true).follow);
            }
            first.push(node);
        }
        let is_first: FxHashSet<u32> = first.iter().copied().collect();
        let entries = if always_awake {
            Self {
                anywhere: first,
                ..Self::default()
            }
        } else {
            Self {
                on_wake: first,
                prelude: prelude(plan.graph, nodes[0]),
                ..Self::default()
            }
        };
        entries.grown(plan, |node| within(node) || is_first.contains(&node))
    }

    fn entries(&mut self) -> impl Iterator<Item = &mut NodeList> {
        [&mut self.at_start, &mut self.anywhere, &mut self.on_wake].into_iter()
    }

    /// Given entries that name graph nodes, adds every step that they lead to.
    fn grown(mut self, plan: &Plan, within: impl Fn(u32) -> bool) -> Self {
        let mut nodes = IndexSet::<u32, FxBuildHasher>::default();
        self.entries()
            .flatten()
            .for_each(|entry| *entry = nodes.insert_full(*entry).0 as u32);
        while let Some(&node) = nodes.get_index(self.steps.len()) {
            let (sequel, label) = (plan.sequel(node, &within), plan.graph.label(node));
            self.steps.push(Step {
                node,
                label: Label {
                    bounds: Bounds {
                        min: label.bounds.min.max(1),
                        ..label.bounds
                    },
                    ..label.clone()
                },
                follow: sequel
                    .follow
                    .iter()
                    .map(|&to| nodes.insert_full(to).0 as u32)
                    .collect(),
                effects: sequel.effects,
            });
        }
        self
    }

    fn add_segments(&mut self, plan: &Plan) {
        let mut trie = FxHashMap::default();
        let mut placed: Vec<u32> = Vec::with_capacity(plan.segments.len());
        for segment in &plan.segments {
            let (label, previous) = (
                plan.graph.label(segment.node),
                segment.previous.map(|previous| placed[previous]),
            );
            let step = *trie.entry((previous, label.class)).or_insert_with(|| {
                let step = self.steps.len() as u32;
                previous
                    .map_or(&mut self.anywhere, |previous| {
                        &mut self.steps[previous as usize].follow
                    })
                    .push(step);
                self.steps.push(Step {
                    node: segment.node,
                    label: label.clone(),
                    follow: NodeList::new(),
                    effects: Vec::new(),
                });
                step
            });
            placed.push(step);
            let effects = plan
                .sequel(segment.node, |node| segment.continued.contains(&node))
                .effects;
            let (at_end, now): (Vec<_>, Vec<_>) = effects.into_iter().partition(Effect::needs_end);
            for then in [now, at_end].into_iter().filter(|then| !then.is_empty()) {
                self.steps[step as usize].effects.push(Effect::Search {
                    gap: segment.gap,
                    length: segment.length,
                    then: then.into(),
                });
            }
        }
    }

    pub fn effects(&self) -> impl Iterator<Item = &Effect> {
        self.steps.iter().flat_map(|step| &step.effects)
    }

    /// The steps that have effects.
    pub fn targets(&self) -> impl Iterator<Item = u32> {
        (0..self.steps.len() as u32).filter(|&step| !self.steps[step as usize].effects.is_empty())
    }

    /// Two fragments that do this one's work together, unless all of it leads to one step.
    pub fn halves(&self) -> Option<[Self; 2]> {
        let mut targets: Vec<u32> = self.targets().collect();
        // Graph nodes are numbered rule by rule, which keeps a rule's steps together.
        targets.sort_by_key(|&step| self.steps[step as usize].node);
        let (one, other) = targets.split_at(targets.len() / 2);
        (!one.is_empty()).then(|| [self.leading_to(one), self.leading_to(other)])
    }

    pub fn leading_to(&self, targets: &[u32]) -> Self {
        let before = predecessors(self.steps.iter().map(|step| &step.follow));
        let needed = reachable(self.steps.len(), targets.iter().copied(), |step| {
            before[step].iter().copied()
        });
        let kept: IndexSet<u32, FxBuildHasher> = (0..self.steps.len() as u32)
            .filter(|&step| needed[step as usize])
            .collect();
        let renamed = |steps: &NodeList| {
            steps
                .iter()
                .filter_map(|step| Some(kept.get_index_of(step)? as u32))
                .collect()
        };
        let mut steps: Vec<Step> = kept
            .iter()
            .map(|&step| &self.steps[step as usize])
            .map(|step| Step {
                node: step.node,
                label: step.label.clone(),
                follow: renamed(&step.follow),
                effects: Vec::new(),
            })
            .collect();
        for (target, place) in targets
            .iter()
            .filter_map(|target| Some((target, kept.get_index_of(target)?)))
        {
            steps[place]
                .effects
                .clone_from(&self.steps[*target as usize].effects);
        }
        Self {
            steps,
            at_start: renamed(&self.at_start),
            anywhere: renamed(&self.anywhere),
            on_wake: renamed(&self.on_wake),
            prelude: self.prelude.clone(),
        }
    }
}
