//! Decides where each node of the graph runs.
//!
//! Heads take a rule for as long as it adds about one DFA state a node. What stops them is a wide
//! class, inside which every other rule can run on. If rare, fixed-length strings follow it, the
//! gap is cut out as a key and those *segments* join the head. Everything else goes to tails.

use rustc_hash::{FxHashMap, FxHashSet};

use super::fragment::Effect;
use super::graph::Graph;
use super::label::Label;
use super::positions::{ANYWHERE, NodeList, SOURCES, START, reachable};
use crate::likelihood;

/// A string this many bits unlikely is rare enough to act on each time it is seen.
const RARE_BITS: f32 = 15.0;
/// This many will do where acting on it spares a tail all the time.
const FAIRLY_RARE_BITS: f32 = 9.0;
/// The bytes for which a gap that nothing ends is taken to stay open.
const STREAM_BYTES: f32 = 1e6;
/// A string this many bits unlikely is as good as never seen by chance.
const UNHEARD_OF_BITS: f32 = 40.0;
/// Wide positions that a head or segment takes on while it is not rare yet.
const MAX_BLUR: u32 = 3;
const LONGEST_SEGMENT: u32 = 255;
/// Longer runs are counted rather than unrolled, by class width.
pub const UNROLL_NARROW: u32 = 16;
const UNROLL_WIDE: u32 = 3;
/// Behind an anchor, threads stay aligned and long runs cost a state a byte.
const UNROLL_ANCHORED: u32 = 128;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Tail,
    Anchored,
    Floating,
}

/// A fixed-length string after a cut gap: the path from the gap to `node`.
pub struct SegmentStep {
    pub gap: u32,
    pub node: u32,
    pub length: u32,
    /// Its predecessor in `Plan::segments`.
    pub previous: Option<usize>,
    /// The successors of `node` with which the segment goes on.
    pub continued: NodeList,
}

pub struct Plan<'g> {
    pub graph: &'g Graph,
    pub places: Vec<Place>,
    /// How unlikely, in bits, the likeliest way up to and through each node is.
    pub rarity: Vec<f32>,
    pub segments: Vec<SegmentStep>,
    /// For each cut gap, the successors that did not become segments.
    uncut: FxHashMap<u32, NodeList>,
    bits: Vec<f32>,
}

/// What finishing a node leads to.
#[derive(Default)]
pub struct Sequel {
    pub follow: NodeList,
    pub effects: Vec<Effect>,
}

/// A gap that other matches can live in for long.
pub fn is_roomy(label: &Label) -> bool {
    label.class.len() > 224 && label.bounds.max.is_none_or(|max| max > UNROLL_WIDE)
}

/// A run that is counted rather than unrolled.
pub fn is_long(label: &Label) -> bool {
    let most = if label.is_narrow() {
        UNROLL_NARROW
    } else {
        UNROLL_WIDE
    };
    label.bounds.unrolled() > most
}

impl<'g> Plan<'g> {
    /// Everything in one head.
    pub fn undivided(graph: &'g Graph) -> Self {
        let count = graph.nodes.len();
        let bits = graph.by_label(|label| -likelihood::at_worst(&label.class).log2());
        let mut plan = Self {
            graph,
            places: vec![Place::Floating; count],
            rarity: vec![0.0; count],
            segments: Vec::new(),
            uncut: FxHashMap::default(),
            bits,
        };
        for node in SOURCES..count as u32 {
            let ways = graph.node(node).before.iter().filter(|&&from| from < node);
            let likeliest = ways
                .map(|&from| plan.rarity[from as usize] + plan.surprise(from, node))
                .reduce(f32::min);
            plan.rarity[node as usize] = likeliest.unwrap_or(0.0);
        }
        plan
    }

    /// Keeps the `barred` nodes, which made a head explode, out of heads and segments.
    pub fn divided(graph: &'g Graph, barred: &FxHashSet<u32>) -> Self {
        let mut plan = Self::undivided(graph);
        plan.place_heads(barred);
        let optional_next = |node: usize| {
            let through = node == ANYWHERE as usize || graph.label(node as u32).is_optional();
            graph.nodes[node]
                .next
                .iter()
                .copied()
                .filter(move |_| through)
        };
        let leading = reachable(graph.nodes.len(), [ANYWHERE], optional_next);
        for gap in SOURCES..graph.nodes.len() as u32 {
            if plan.places[gap as usize] == Place::Tail
                && !leading[gap as usize]
                && plan.is_worth_cutting(gap)
            {
                plan.cut(gap, barred);
            }
        }
        plan
    }

    pub fn is_cut(&self, node: u32) -> bool {
        self.uncut.contains_key(&node)
    }

    /// Whether `node` follows something that common traffic can match again and again.
    pub fn is_woken_in_floods(&self, node: u32) -> bool {
        let floats = |&from: &u32| self.places[from as usize] == Place::Floating;
        !self.is_seldom_reached(node) && self.graph.node(node).before.iter().any(floats)
    }

    pub fn is_seldom_reached(&self, node: u32) -> bool {
        self.rarity_before(node) >= RARE_BITS
    }

    /// How unlikely the likeliest way up to `node` is.
    pub fn rarity_before(&self, node: u32) -> f32 {
        self.graph
            .node(node)
            .before
            .iter()
            .map(|&from| self.rarity[from as usize])
            .fold(f32::INFINITY, f32::min)
    }

    /// The bits that `node` adds after `from`. A byte that has just been seen often comes again.
    pub(super) fn surprise(&self, from: u32, node: u32) -> f32 {
        let label = self.graph.label(node);
        let repeated = label.class.len() <= 2
            && from >= SOURCES
            && self.graph.label(from).class == label.class;
        let each = match repeated {
            // Padding goes on for hundreds of bytes.
            true if label.class.contains(0) => 0.02,
            true => 0.25,
            false => self.bits[node as usize],
        };
        label.bounds.min as f32 * each
    }

    /// Inside a wide position, a head needs a copy of every state that other rules can reach there.
    /// A large set can afford one such position on a path, besides those that lead it.
    fn blur_of_wide(&self, leading: bool) -> u32 {
        if leading || self.graph.nodes.len() < 20_000 {
            1
        } else {
            MAX_BLUR
        }
    }

    fn place_heads(&mut self, barred: &FxHashSet<u32>) {
        self.places.fill(Place::Tail);
        self.places[START as usize] = Place::Anchored;
        self.places[ANYWHERE as usize] = Place::Floating;
        // In a huge set even narrow runs multiply states, and the head would outgrow the caches.
        let is_huge = self.places.len() > 100_000;
        let mut blur = vec![0; self.places.len()];
        for at in SOURCES..self.places.len() as u32 {
            let (node, label) = (self.graph.node(at), self.graph.label(at));
            if node.tangled || label.group.is_some() || barred.contains(&at) {
                continue;
            }
            let place = node
                .before
                .iter()
                .map(|&from| self.places[from as usize])
                .max()
                .unwrap_or(Place::Tail);
            let (length, bounded) = (label.bounds.unrolled(), label.bounds.max.is_some());
            let inherited = node
                .before
                .iter()
                .map(|&from| blur[from as usize])
                .max()
                .unwrap_or(0);
            blur[at as usize] = inherited
                + if label.is_narrow() {
                    0
                } else {
                    length.min(MAX_BLUR + 1) * self.blur_of_wide(self.rarity_before(at) < 2.0)
                };
            let fits = match place {
                Place::Tail => false,
                Place::Anchored => length <= UNROLL_ANCHORED && (bounded || !is_roomy(label)),
                Place::Floating
                    if is_huge && !label.is_byte() && self.rarity_before(at) >= UNHEARD_OF_BITS =>
                {
                    false
                }
                Place::Floating if label.is_narrow() => length <= UNROLL_NARROW,
                Place::Floating => {
                    bounded && blur[at as usize] <= MAX_BLUR && !self.is_seldom_reached(at)
                }
            };
            if fits {
                self.places[at as usize] = place;
            }
        }
    }

    /// A tail soon leaves a narrow gap, or a short one, and is cheaper than a segment if seldom woken.
    /// In a wide loop such as `\w+`, near misses would have it walk a byte at a time.
    fn is_worth_cutting(&self, gap: u32) -> bool {
        let label = self.graph.label(gap);
        let is_dear = label.bounds.max.is_none() || !self.is_seldom_reached(gap);
        label.group.is_none()
            && (is_roomy(label) || is_long(label) || (!label.is_narrow() && is_dear))
    }

    fn cut(&mut self, gap: u32, barred: &FxHashSet<u32>) {
        let next = &self.graph.node(gap).next;
        let uncut: NodeList = next
            .iter()
            .copied()
            .filter(|&first| !self.add_segments(gap, first, barred))
            .collect();
        if uncut.len() < next.len() {
            self.uncut.insert(gap, uncut);
        }
    }

    /// How unlikely a segment after `gap` has to be. The more of the traffic a tail would spend in
    /// the gap, the more events a key may cause in its place.
    fn bits_for_a_segment(&self, gap: u32) -> f32 {
        let label = self.graph.label(gap);
        // A tail soon comes out of a bounded gap.
        if label.bounds.max.is_some() {
            return RARE_BITS;
        }
        let until_cleared = likelihood::on_average(&!label.class).recip();
        let idle_bits = self.rarity_before(gap) - until_cleared.min(STREAM_BYTES).log2();
        (FAIRLY_RARE_BITS + idle_bits).clamp(FAIRLY_RARE_BITS, RARE_BITS)
    }

    /// Adds the segments from `first`, if every one is rare by the time that it has to end.
    fn add_segments(&mut self, gap: u32, first: u32, barred: &FxHashSet<u32>) -> bool {
        let (graph, mark, wide) = (self.graph, self.segments.len(), self.blur_of_wide(false));
        let enough = self.bits_for_a_segment(gap);
        // Each meeting of two paths doubles what follows, so only so many are crossed.
        let mut joins_left = 32u32;
        let mut admits = |node: u32, bits: f32, blur: u32| {
            let (label, wanting) = (graph.label(node), bits < RARE_BITS);
            let fits = label.is_byte()
                && !barred.contains(&node)
                && (label.is_narrow() || (wanting && blur < MAX_BLUR));
            let joins = graph.node(node).before.len() > 1 || graph.node(node).tangled;
            joins_left = joins_left.saturating_sub(u32::from(fits && joins && wanting));
            fits && (!joins || (wanting && joins_left > 0))
        };
        if !admits(first, 0.0, 0) {
            return false;
        }
        let mut pending = vec![(first, None, 1, self.bits[first as usize], 0)];
        while let Some((node, previous, length, bits, blur)) = pending.pop() {
            let blur = blur + wide * u32::from(!graph.label(node).is_narrow());
            let next = &graph.node(node).next;
            let continued: NodeList = next
                .iter()
                .copied()
                .filter(|&to| length < LONGEST_SEGMENT && admits(to, bits, blur))
                .collect();
            if bits < enough
                && (continued.len() < next.len() || !graph.node(node).accepts.is_empty())
            {
                self.segments.truncate(mark);
                return false;
            }
            let here = Some(self.segments.len());
            pending.extend(
                continued
                    .iter()
                    .map(|&to| (to, here, length + 1, bits + self.surprise(node, to), blur)),
            );
            self.segments.push(SegmentStep {
                gap,
                node,
                length,
                previous,
                continued,
            });
        }
        true
    }

    fn next(&self, node: u32) -> &[u32] {
        self.uncut.get(&node).unwrap_or(&self.graph.node(node).next)
    }

    /// What follows `node` in a machine that holds the nodes `within` it. Others are woken.
    pub fn sequel(&self, node: u32, within: impl Fn(u32) -> bool) -> Sequel {
        let mut sequel = Sequel::default();
        let mut skipped = FxHashSet::default();
        // Beyond an optional node that a tail takes over, only the effects are still ours.
        let mut pending: smallvec::SmallVec<[(u32, bool); 4]> = smallvec::smallvec![(node, true)];
        while let Some((from, following)) = pending.pop() {
            sequel.effects.extend(
                self.graph
                    .node(from)
                    .accepts
                    .iter()
                    .copied()
                    .map(Effect::Report),
            );
            for &to in self.next(from) {
                sequel
                    .effects
                    .extend(self.is_cut(to).then_some(Effect::Store { gap: to }));
                let leads_on = !self.next(to).is_empty() || !self.graph.node(to).accepts.is_empty();
                match (following && leads_on, within(to)) {
                    (true, true) => sequel.follow.push(to),
                    (true, false) => sequel.effects.push(Effect::Wake { node: to }),
                    (false, _) => {}
                }
                let onward = (to, following && within(to));
                if self.graph.label(to).is_optional() && skipped.insert(onward) {
                    pending.push(onward);
                }
            }
        }
        sequel.follow.sort_unstable();
        sequel.follow.dedup();
        sequel
    }
}
