//! The size of an image, for someone who has to fit it in a TCAM.

use std::collections::BTreeMap;
use std::fmt;

use rustc_hash::FxHashSet;
use serde::Serialize;

use super::speed::{PAPER_WIDTH, Speed};
use crate::engine::{self, Packing};
use crate::image::{Bank, CLUSTER_KEYS, Image, MAX_STRIDE, Machine, NO_ACTIONS};
use crate::tcam::bits_for;

/// The widths that TCAM chips come in.
const WIDTHS: [u32; 5] = [36, 72, 144, 288, 576];

#[derive(Debug, Serialize)]
pub struct Report {
    pub rules: usize,
    pub confirmed_rules: usize,
    /// Those that `soft` runs in a circuit. The banks hold them too.
    pub circuit_rules: usize,
    pub banks: usize,
    /// Banks that see every byte.
    pub always_on_banks: usize,
    pub nfas: usize,
    pub states: usize,
    pub entries: usize,
    pub entries_per_state: f64,
    /// The entries that take several bytes.
    pub long_entries: usize,
    /// The most states that share a table.
    pub consolidation: u8,
    /// The lookup key, were all banks in one TCAM.
    pub key_bits: u32,
    pub width: u32,
    pub bits: u64,
    /// What stands beside each entry.
    pub sram_width: u32,
    pub sram_bits: u64,
    pub keys: usize,
    pub key_width: u32,
    pub queues: usize,
    pub packed_bytes: usize,
    pub packed_density: f64,
    /// A plain table, with 256 columns of 4 bytes.
    pub table_bytes: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub without_deferment: Option<Undeferred>,
    pub flow_state_bytes: usize,
    pub seconds: f64,
    #[serde(flatten)]
    pub speed: Option<Speed>,
}

/// The packed rows, if each state had all its transitions but the commonest.
#[derive(Debug, Serialize)]
pub struct Undeferred {
    pub packed_bytes: usize,
    pub packed_density: f64,
}

impl Report {
    /// On several images as if one TCAM held them all.
    pub fn new(images: &[&Image], seconds: f64) -> Self {
        let images = || images.iter().copied();
        let banks = || images().flat_map(Image::banks);
        let tails = || images().flat_map(|image| &image.tails);
        let floating = images()
            .flat_map(|image| &image.heads)
            .filter(|head| !head.is_anchored());
        let always_awake = tails().filter(|tail| tail.always_awake && tail.bank().is_some());
        let plans = images().flat_map(|image| &image.plans);
        let queues = tails().map(|tail| match &tail.machine {
            Machine::Tcam(bank) => bank.counters.len(),
            Machine::Nfa(nfa) => nfa.loops.len(),
        });
        let states: usize = banks().map(|bank| bank.states.len()).sum();
        let entries: usize = images().map(Image::entries).sum();
        let long_entries = banks()
            .flat_map(|bank| &bank.entries)
            .filter(|entry| entry.long)
            .count();

        let id_bits = bits_for(banks().map(|bank| 1 << bank.id_bits).sum());
        let key_bits = id_bits + banks().map(Bank::input_bits).max().unwrap_or(0);
        let width = WIDTHS
            .into_iter()
            .find(|&width| width >= key_bits)
            .unwrap_or(key_bits);
        let consolidation = banks().map(|bank| bank.ways).max().unwrap_or(1);
        let stride_bits = if long_entries > 0 {
            bits_for(MAX_STRIDE as u64)
        } else {
            0
        };
        let decision_bits = id_bits
            + bits_for(consolidation.into())
            + images().map(outcome_bits).max().unwrap_or(0);
        let sram_width = u32::from(consolidation) * decision_bits + stride_bits;
        let packing: Packing = images().map(engine::packing).sum();
        Self {
            rules: images().map(|image| image.rules.len()).sum(),
            confirmed_rules: plans.filter(|plan| plan.confirmation.is_some()).count(),
            circuit_rules: images()
                .flat_map(|it| &it.circuit)
                .map(|it| it.rules().len())
                .sum(),
            banks: banks().count(),
            always_on_banks: floating.count() + always_awake.count(),
            nfas: tails().filter(|tail| tail.bank().is_none()).count(),
            states,
            entries,
            entries_per_state: entries as f64 / states.max(1) as f64,
            long_entries,
            consolidation,
            key_bits,
            width,
            bits: entries as u64 * u64::from(width),
            sram_width,
            sram_bits: entries as u64 * u64::from(sram_width),
            keys: images().map(|image| image.keys.len()).sum(),
            key_width: images().map(key_width).max().unwrap_or(0),
            queues: queues.sum(),
            packed_bytes: packing.bytes,
            packed_density: packing.density(),
            table_bytes: states * size_of::<[u32; 256]>(),
            without_deferment: None,
            flow_state_bytes: images().map(engine::Stream::idle_bytes).max().unwrap_or(0),
            seconds,
            speed: None,
        }
    }

    /// Apart from `new`, since it takes time in proportion to the plain table.
    pub fn pack_without_deferment(&mut self, images: &[&Image]) {
        let packing: Packing = images
            .iter()
            .copied()
            .map(engine::packing_without_deferment)
            .sum();
        self.without_deferment = Some(Undeferred {
            packed_bytes: packing.bytes,
            packed_density: packing.density(),
        });
    }
}

/// The bits that name what a next state does, on arrival and at the stream's end.
fn outcome_bits(image: &Image) -> u32 {
    let states = image.banks().flat_map(|bank| &bank.states);
    let outcomes = states.map(|state| (state.on_arrival, state.on_end));
    let outcomes: FxHashSet<_> = outcomes.chain([(NO_ACTIONS, NO_ACTIONS)]).collect();
    bits_for(outcomes.len() as u64)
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

pub(super) fn write_rows(out: &mut fmt::Formatter<'_>, rows: &[(&str, String)]) -> fmt::Result {
    rows.iter()
        .try_for_each(|(name, value)| writeln!(out, "{name:<12} {value}"))
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let megabits = |bits: u64| format!("{:.3} Mb", bits as f64 / f64::from(1 << 20));
        let packed = |bytes: usize, density: f64| {
            let share = 100.0 * bytes as f64 / self.table_bytes.max(1) as f64;
            format!(
                "{bytes} bytes, {:.1}% dense, {share:.1}% of a 256-column table",
                100.0 * density
            )
        };
        let Self {
            rules,
            confirmed_rules,
            banks,
            always_on_banks,
            nfas,
            entries,
            entries_per_state,
            long_entries,
            width,
            key_bits,
            ..
        } = self;
        let shared = match self.consolidation {
            1 => String::new(),
            ways => format!(" (up to {ways} to a table)"),
        };
        let wide = if *key_bits > PAPER_WIDTH {
            format!(", which is more than {PAPER_WIDTH}")
        } else {
            String::new()
        };
        let mut rows = vec![
            (
                "rules",
                format!("{rules} ({confirmed_rules} confirmed by PCRE2)"),
            ),
            (
                "banks",
                format!("{banks} ({always_on_banks} always on), and {nfas} NFAs"),
            ),
            ("states", format!("{}{shared}", self.states)),
            (
                "entries",
                format!(
                    "{entries} ({entries_per_state:.2} a state; {long_entries} take several bytes)"
                ),
            ),
            (
                "width",
                format!("{width} bits (the lookup key takes {key_bits}{wide})"),
            ),
            ("TCAM", megabits(self.bits)),
            (
                "SRAM",
                format!(
                    "{} ({} bits an entry)",
                    megabits(self.sram_bits),
                    self.sram_width
                ),
            ),
            ("keys", format!("{} of {} bits", self.keys, self.key_width)),
            ("queues", self.queues.to_string()),
            (
                "packed rows",
                packed(self.packed_bytes, self.packed_density),
            ),
        ];
        let undeferred = self.without_deferment.iter();
        rows.extend(
            undeferred.map(|rows| ("undeferred", packed(rows.packed_bytes, rows.packed_density))),
        );
        rows.push(("idle stream", format!("{} bytes", self.flow_state_bytes)));
        rows.push(("time", format!("{:.3} s", self.seconds)));
        write_rows(out, &rows)?;
        self.speed.iter().try_for_each(|speed| speed.fmt(out))
    }
}
