//! All rules as one position automaton, with common beginnings shared.
//!
//! Nodes with the same label and the same predecessors match at the same offsets, so they are one
//! node. That is what lets 300 rules behind `User-Agent:[^\r\n]*` share one key. A node comes after
//! its predecessors, unless it is *tangled*: on or behind a loop of several nodes.

use rustc_hash::FxHashMap;

use super::Prepared;
use super::label::Label;
use super::positions::{ANYWHERE, NodeList, SOURCES, When};
use crate::byteset::ByteSet;

/// Each start of a rule that runs apart costs a tail that is always awake.
const MOST_APART: usize = 8;

#[derive(Clone)]
pub struct Node {
    label: u32,
    pub next: NodeList,
    pub before: NodeList,
    pub accepts: Vec<Report>,
    pub tangled: bool,
    /// Whether a rule that needs confirming runs through it.
    pub confirms: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Report {
    pub rule: u32,
    pub when: When,
    /// It does not come from a superset.
    pub certain: bool,
}

#[derive(Clone, Default)]
pub struct Graph {
    /// The first nodes of rules that are to run apart from the heads.
    pub apart: Vec<u32>,
    pub nodes: Vec<Node>,
    labels: Vec<Label>,
    /// For each rule, the nodes that it runs through.
    pub rules: Vec<Vec<u32>>,
}

pub struct GraphBuilder {
    graph: Graph,
    labels: FxHashMap<Label, u32>,
    shared: FxHashMap<(u32, NodeList, bool), u32>,
}

impl Graph {
    pub fn label(&self, node: u32) -> &Label {
        &self.labels[self.nodes[node as usize].label as usize]
    }

    pub fn node(&self, node: u32) -> &Node {
        &self.nodes[node as usize]
    }

    /// `measure` of each node's label, worked out once for each different label.
    pub fn by_label<T: Copy>(&self, measure: impl Fn(&Label) -> T) -> Vec<T> {
        let measured: Vec<T> = self.labels.iter().map(measure).collect();
        self.nodes
            .iter()
            .map(|node| measured[node.label as usize])
            .collect()
    }
}

impl GraphBuilder {
    pub fn new() -> Self {
        let mut builder = Self {
            graph: Graph::default(),
            labels: FxHashMap::default(),
            shared: FxHashMap::default(),
        };
        let label = builder.intern(&Label::byte(ByteSet::ALL));
        for _ in 0..SOURCES {
            builder.new_node(label, false);
        }
        builder
    }

    fn size(&self) -> usize {
        self.graph.nodes.len()
    }

    /// Rules are added in order, each in one or more parts.
    pub fn add(&mut self, rule: u32, prepared: &Prepared) {
        let (positions, confirms) = (&prepared.positions, prepared.superset);
        let starts = positions.nodes[ANYWHERE as usize].next.len();
        let apart = prepared.fires_early && self.graph.apart.len() + starts <= MOST_APART;
        const UNPLACED: u32 = u32::MAX;
        let before = positions.predecessors();
        let mut waiting: Vec<usize> = before.iter().map(NodeList::len).collect();
        let mut placed = vec![UNPLACED; before.len()];
        let mut ready: Vec<u32> = (0..SOURCES).collect();
        let among = |placed: &[u32], nodes: &NodeList| {
            let mut nodes: NodeList = nodes.iter().map(|&node| placed[node as usize]).collect();
            nodes.sort_unstable();
            nodes.dedup();
            nodes
        };
        while let Some(at) = ready.pop() {
            let node = &positions.nodes[at as usize];
            placed[at as usize] = if at < SOURCES {
                at
            } else {
                self.shared_node(&node.label, among(&placed, &before[at as usize]), apart)
            };
            for &to in &node.next {
                waiting[to as usize] -= 1;
                ready.extend((waiting[to as usize] == 0).then_some(to));
            }
        }
        let tangled: Vec<usize> = (0..placed.len())
            .filter(|&at| placed[at] == UNPLACED)
            .collect();
        for &at in &tangled {
            let label = self.intern(&positions.nodes[at].label);
            placed[at] = self.new_node(label, true);
        }
        for &at in &tangled {
            self.connect(among(&placed, &before[at]), placed[at]);
        }

        for (position, &node) in positions.nodes.iter().zip(&placed) {
            let node = &mut self.graph.nodes[node as usize];
            node.accepts
                .extend(position.accepts.iter().map(|when| Report {
                    rule,
                    when,
                    certain: !confirms,
                }));
            node.confirms |= confirms;
        }
        self.graph.rules.resize(rule as usize + 1, Vec::new());
        self.graph.rules[rule as usize].extend(&placed[SOURCES as usize..]);
    }

    pub fn finish(self) -> Graph {
        self.graph
    }

    fn intern(&mut self, label: &Label) -> u32 {
        *self.labels.entry(label.clone()).or_insert_with(|| {
            self.graph.labels.push(label.clone());
            self.graph.labels.len() as u32 - 1
        })
    }

    fn shared_node(&mut self, label: &Label, before: NodeList, apart: bool) -> u32 {
        let (label, fresh) = (self.intern(label), self.size() as u32);
        let node = *self
            .shared
            .entry((label, before.clone(), apart))
            .or_insert(fresh);
        if node == fresh {
            self.graph
                .apart
                .extend((apart && before.contains(&ANYWHERE)).then_some(node));
            self.new_node(label, false);
            self.connect(before, node);
        }
        node
    }

    fn new_node(&mut self, label: u32, tangled: bool) -> u32 {
        let (next, before) = Default::default();
        self.graph.nodes.push(Node {
            label,
            next,
            before,
            accepts: Vec::new(),
            tangled,
            confirms: false,
        });
        self.size() as u32 - 1
    }

    fn connect(&mut self, before: NodeList, node: u32) {
        before
            .iter()
            .for_each(|&from| self.graph.nodes[from as usize].next.push(node));
        self.graph.nodes[node as usize].before = before;
    }
}
