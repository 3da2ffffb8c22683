//! Rules to an image.

mod busy;
mod calm;
mod circuit;
mod costs;
mod fit;
mod graphviz;
mod link;
mod nfa;
mod report;
mod speed;

use anyhow::anyhow;

pub use costs::{RuleCost, rule_costs};
pub use fit::fit;
pub use graphviz::graphviz;
pub use report::Report;
pub use speed::{Chip, Meter};

use crate::automata::{self, Explosion, Graph, GraphBuilder, Keep, Machines, Place, Prepared};
use crate::byteset::ByteSet;
use crate::image::{Head, Image, Lead, Machine, RulePlan, Tail};
use crate::rules::Rule;
use crate::tcam::{self, Layout, Matching, Source, Stride, Unfit, Ways};
use link::Linker;

/// The most automaton positions in all rules together, which bounds the compiler's memory.
const MAX_POSITIONS: usize = 16_000_000;

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub struct Options {
    /// Report every offset at which a rule's matches end, not only the first
    #[arg(long)]
    pub every_match: bool,
    /// Build one DFA, with no keys, tails or counters: the RegCAM paper's set-up
    #[arg(long)]
    pub single_dfa: bool,
    /// How many bytes a TCAM lookup may take [default: full with --capacity or --sample, else unroll]
    #[arg(long, value_enum)]
    pub stride: Option<Stride>,
    /// The entries of the TCAM that the image has to fit
    #[arg(long, value_name = "ENTRIES", value_parser = clap::value_parser!(u32).range(1..))]
    pub capacity: Option<u32>,
    /// How many states may share a table [default: the best for --capacity, else 1]
    #[arg(long, value_enum, value_name = "WAYS")]
    pub consolidate: Option<Ways>,
    /// How consolidation pairs subtrees [default: greedy]
    #[arg(long, value_enum, hide_short_help = true)]
    pub matching: Option<Matching>,
    /// Payloads that full striding should favour.
    #[arg(skip)]
    pub payloads: Vec<Vec<u8>>,
}

impl Options {
    /// Whether any flag says how the tables are to be laid out.
    pub fn has_layout(&self) -> bool {
        *self != self.without_layout()
    }

    pub fn without_layout(&self) -> Self {
        Self {
            every_match: self.every_match,
            single_dfa: self.single_dfa,
            ..Self::default()
        }
    }

    fn layout(&self) -> Layout<'_> {
        let usual = match self.capacity.is_some() || !self.payloads.is_empty() {
            true => Stride::Full,
            false => Stride::Unroll,
        };
        Layout {
            stride: self.stride.unwrap_or(usual),
            ways: self.consolidate,
            matching: self.matching.unwrap_or_default(),
            capacity: self.capacity.map(|entries| entries as usize),
            sample: &self.payloads,
        }
    }
}

pub struct Compiled {
    pub image: Image,
    /// Indexes into the rules given, with the reason.
    pub refused: Vec<(usize, String)>,
}

pub fn compile(rules: &[Rule], options: &Options) -> anyhow::Result<Compiled> {
    let mut image = Image {
        every_match: options.every_match,
        ..Image::default()
    };
    let (mut builder, mut refused, mut taken) = (GraphBuilder::new(), Vec::new(), Vec::new());
    let mut positions = 0;
    for (index, rule) in rules.iter().enumerate() {
        if positions > MAX_POSITIONS {
            refused.push((
                index,
                format!(
                    "the rules before it reach the limit of {MAX_POSITIONS} automaton positions"
                ),
            ));
            continue;
        }
        let parts = parts(rule, options, !options.single_dfa);
        for part in &parts {
            positions += part.positions.nodes.len();
            builder.add(taken.len() as u32, part);
        }
        let prepared = &parts[0];
        let mut extent = Lead::default();
        if prepared.superset {
            extent = automata::extent(&rule.expr);
            image.lead.looping |= prepared.dropped;
            if rule.confirmation.cancels_attempts() {
                (extent.looping, image.lead.looping) = (ByteSet::ALL, ByteSet::ALL);
            }
        }
        taken.push(rule);
        image.rules.push(rule.info.clone());
        image.plans.push(RulePlan {
            confirmation: prepared.superset.then(|| rule.confirmation.clone()),
            extent,
            ..RulePlan::default()
        });
    }
    let graph = builder.finish();
    let machines = match options.single_dfa {
        true => automata::undivided(&graph)
            .map_err(|explosion| too_many_states(&explosion, &graph, &taken))?,
        false => automata::divided(&graph),
    };
    let gaps = assemble(&machines, options, &mut image)?;
    image.lead = lead(&machines, &image);
    costs::attribute(&machines, &mut image);
    if !options.single_dfa {
        image.circuit = busy::circuit(&machines.plan, &taken, options, &image);
        image.calm = calm::calm(&machines, &gaps, &image);
    }
    Ok(Compiled { image, refused })
}

/// The rule's automaton, and then one for those of its matches that need no confirming, if it has such.
fn parts(rule: &Rule, options: &Options, count_groups: bool) -> Vec<Prepared> {
    let keep = match rule.exact {
        false => Keep::Superset,
        true if options.every_match || options.single_dfa => Keep::EveryEnd,
        true => Keep::FirstEnd,
    };
    let whole = automata::prepare(&rule.expr, keep, count_groups, options.every_match);
    let certain = (rule.certain.as_ref())
        .filter(|_| !options.every_match)
        .map(|certain| automata::prepare(certain, Keep::EveryEnd, count_groups, false))
        .filter(|part| !part.superset);
    [whole].into_iter().chain(certain).collect()
}

fn too_many_states(
    Explosion(culprits): &Explosion,
    graph: &Graph,
    rules: &[&Rule],
) -> anyhow::Error {
    let worst = culprits
        .first()
        .and_then(|(_, node)| graph.rules.iter().position(|nodes| nodes.contains(node)));
    let blame = worst.map_or(String::new(), |rule| {
        format!(
            ", most of all for the rule at {}:{}",
            rules[rule].file, rules[rule].line
        )
    });
    anyhow!("a single DFA takes too many states{blame}; compile without --single-dfa")
}

/// Returns the gap that each key stands for.
fn assemble(machines: &Machines, options: &Options, image: &mut Image) -> Result<Vec<u32>, Unfit> {
    let mut linker = Linker::new(machines);
    let heads = machines
        .heads
        .iter()
        .map(|head| (&head.dfa, None, head.beginnings.is_empty()));
    let tails = machines.tails.iter().zip(0..);
    let tails = tails
        .filter_map(|(tail, index)| Some((tail.dfa.as_ref()?, Some(index), !tail.always_awake)));
    let sources = heads
        .chain(tails)
        .map(|(dfa, feeder, stops_at_rest)| Source {
            dfa,
            actions: dfa
                .effects
                .iter()
                .map(|effects| linker.link(effects, feeder))
                .collect(),
            is_head: feeder.is_none(),
            stops_at_rest,
        });
    let mut banks = tcam::build(&sources.collect::<Vec<_>>(), &options.layout())?.into_iter();
    for (head, bank) in machines.heads.iter().zip(&mut banks) {
        image.heads.push(Head {
            bank,
            beginnings: head.beginnings.clone(),
        });
    }
    for (tail, index) in machines.tails.iter().zip(0..) {
        let machine = match tail.dfa.as_ref().and_then(|_| banks.next()) {
            Some(bank) => Machine::Tcam(bank),
            None => Machine::Nfa(nfa::build(&tail.fragment, |effects| {
                linker.link(effects, Some(index))
            })),
        };
        let graph = machines.plan.graph;
        image.tails.push(Tail {
            machine,
            waker: tail.waker,
            lookahead: tail.lookahead.clone(),
            wakes_once: graph.label(tail.node).is_lasting(),
            always_awake: tail.always_awake,
            confirms: tail
                .fragment
                .steps
                .iter()
                .any(|step| graph.node(step.node).confirms),
            goals: linker.goals(tail, index, options.every_match),
        });
    }
    image.on_start = linker.link(&machines.on_start, None).0;
    Ok(linker.finish(image))
}

/// `image.lead.looping` already holds what was dropped from the rules' fronts.
fn lead(machines: &Machines, image: &Image) -> Lead {
    let (graph, mut lead) = (machines.plan.graph, image.lead);
    let mut longest = vec![0u32; graph.nodes.len()];
    for (at, node) in graph
        .nodes
        .iter()
        .enumerate()
        .filter(|(at, node)| node.confirms && machines.plan.places[*at] != Place::Tail)
    {
        let label = graph.label(at as u32);
        if node.tangled {
            lead.looping = ByteSet::ALL;
        } else if label.bounds.max.is_none() {
            lead.looping |= label.class;
        }
        let before = node
            .before
            .iter()
            .map(|&from| longest[from as usize])
            .max()
            .unwrap_or(0);
        longest[at] = before.saturating_add(label.bounds.unrolled());
    }
    // One more byte shows PCRE2 that the window does not start the stream.
    lead.others = longest
        .into_iter()
        .max()
        .unwrap_or(0)
        .saturating_add(image.most_behind())
        .saturating_add(1);
    lead
}
