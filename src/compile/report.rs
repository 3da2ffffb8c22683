//! The size of an image, for someone who has to fit it in a TCAM.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use crate::engine;
use crate::image::{CLUSTER_KEYS, Image};
use crate::tcam::bits_for;

/// The widths that TCAM chips come in.
const WIDTHS: [u32; 5] = [36, 72, 144, 288, 576];

#[derive(Debug, Serialize)]
pub struct Report {
    pub rules: usize,
    pub confirmed_rules: usize,
    pub banks: usize,
    /// Banks that see every byte.
    pub always_on_banks: usize,
    pub nfas: usize,
    pub states: usize,
    pub entries: usize,
    /// The lookup key, were all banks in one TCAM.
    pub key_bits: u32,
    pub width: u32,
    pub bits: u64,
    pub keys: usize,
    pub key_width: u32,
    pub queues: usize,
    pub packed_bytes: usize,
    pub packed_density: f64,
    pub flow_state_bytes: usize,
    pub seconds: f64,
}

impl Report {
    pub fn new(image: &Image, seconds: f64) -> anyhow::Result<Self> {
        let id_bits = bits_for(image.banks().map(|bank| 1 << bank.id_bits).sum());
        let key_bits = id_bits
            + image
                .banks()
                .map(|bank| bank.input_bits())
                .max()
                .unwrap_or(0);
        let width = WIDTHS
            .into_iter()
            .find(|&width| width >= key_bits)
            .unwrap_or(key_bits);
        let packing = engine::packing(image);
        let loops = image.tails.iter().map(|tail| match &tail.machine {
            crate::image::Machine::Tcam(bank) => bank.counters.len(),
            crate::image::Machine::Nfa(nfa) => nfa.loops.len(),
        });
        Ok(Self {
            rules: image.rules.len(),
            confirmed_rules: image
                .plans
                .iter()
                .filter(|plan| plan.confirmation.is_some())
                .count(),
            banks: image.banks().count(),
            always_on_banks: image
                .heads
                .iter()
                .filter(|head| !head.is_anchored())
                .count()
                + image
                    .tails
                    .iter()
                    .filter(|tail| tail.always_awake && tail.bank().is_some())
                    .count(),
            nfas: image
                .tails
                .iter()
                .filter(|tail| tail.bank().is_none())
                .count(),
            states: image.banks().map(|bank| bank.states.len()).sum(),
            entries: image.entries(),
            key_bits,
            width,
            bits: image.entries() as u64 * u64::from(width),
            keys: image.keys.len(),
            key_width: key_width(image),
            queues: loops.sum(),
            packed_bytes: packing.bytes,
            packed_density: packing.density(),
            flow_state_bytes: engine::Stream::idle_bytes(image),
            seconds,
        })
    }

    /// Takes in the report on another image, which is to share the TCAM.
    pub fn add(&mut self, other: &Self) {
        let used = |it: &Self| it.packed_bytes as f64 * it.packed_density;
        let packed_bytes = self.packed_bytes + other.packed_bytes;
        self.packed_density = (used(self) + used(other)) / packed_bytes.max(1) as f64;
        self.packed_bytes = packed_bytes;
        self.rules += other.rules;
        self.confirmed_rules += other.confirmed_rules;
        self.banks += other.banks;
        self.always_on_banks += other.always_on_banks;
        self.nfas += other.nfas;
        self.states += other.states;
        self.entries += other.entries;
        self.keys += other.keys;
        self.queues += other.queues;
        self.key_bits = self.key_bits.max(other.key_bits);
        self.key_width = self.key_width.max(other.key_width);
        self.width = self.width.max(other.width);
        self.bits = self.entries as u64 * u64::from(self.width);
        self.flow_state_bytes = self.flow_state_bytes.max(other.flow_state_bytes);
    }
}

/// A cluster-encoded key: the cluster's number, and a bitmap as wide as the largest cluster.
fn key_width(image: &Image) -> u32 {
    let mut sizes: BTreeMap<u32, u32> = BTreeMap::new();
    for search in image.actions.iter().flat_map(|actions| &actions.searches) {
        let size = sizes.entry(search.cluster).or_default();
        *size = (CLUSTER_KEYS as u32 - search.bitmap.leading_zeros()).max(*size);
    }
    sizes
        .values()
        .max()
        .map_or(0, |widest| bits_for(sizes.len() as u64) + widest)
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = [
            (
                "rules",
                format!(
                    "{} ({} confirmed by PCRE2)",
                    self.rules, self.confirmed_rules
                ),
            ),
            (
                "banks",
                format!(
                    "{} ({} always on), and {} NFAs",
                    self.banks, self.always_on_banks, self.nfas
                ),
            ),
            ("states", self.states.to_string()),
            (
                "entries",
                format!(
                    "{} ({:.2} a state)",
                    self.entries,
                    self.entries as f64 / self.states.max(1) as f64
                ),
            ),
            (
                "width",
                format!(
                    "{} bits (the lookup key takes {})",
                    self.width, self.key_bits
                ),
            ),
            (
                "TCAM",
                format!("{:.3} Mb", self.bits as f64 / f64::from(1 << 20)),
            ),
            ("keys", format!("{} of {} bits", self.keys, self.key_width)),
            ("queues", self.queues.to_string()),
            (
                "packed rows",
                format!(
                    "{} bytes, {:.1}% dense",
                    self.packed_bytes,
                    100.0 * self.packed_density
                ),
            ),
            ("idle stream", format!("{} bytes", self.flow_state_bytes)),
            ("time", format!("{:.3} s", self.seconds)),
        ];
        rows.iter()
            .try_for_each(|(name, value)| writeln!(out, "{name:<12} {value}"))
    }
}
