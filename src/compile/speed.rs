//! How fast a TCAM would run an image, and on how much energy. The lookups are counted on `model`;
//! time and energy follow from them by a model, and are marked so.

use std::fmt;

use anyhow::ensure;
use serde::Serialize;

use super::Report;
use super::report::write_rows;
use crate::engine::{Backend, Engine, Match, Scanner, Settings, Stream};
use crate::image::{Image, MAX_STRIDE};

/// The key width for which the RegCAM paper gives the default latency,
pub const PAPER_WIDTH: u32 = 72;
/// and the entries.
const PAPER_ENTRIES: usize = 32_768;

/// The TCAM that is modelled. The discrete-FA paper gives energy only as ratios between memories,
/// so the unit costs here are round assumptions.
#[derive(Clone, Copy, Debug, Serialize, clap::Args)]
#[command(next_help_heading = "The modelled TCAM")]
pub struct Chip {
    /// Nanoseconds for one lookup
    #[arg(long = "latency", value_name = "NS", default_value_t = 2.57, value_parser = unit_cost)]
    pub latency_ns: f64,
    /// Femtojoules to search one bit of SRAM-based TCAM
    #[arg(long = "search-energy", value_name = "FJ", default_value_t = 1.0, value_parser = unit_cost, hide_short_help = true)]
    pub search_fj_per_bit: f64,
    /// Femtojoules to read one bit of SRAM
    #[arg(long = "read-energy", value_name = "FJ", default_value_t = 100.0, value_parser = unit_cost, hide_short_help = true)]
    pub read_fj_per_bit: f64,
    /// Nanowatts that one bit of either leaks
    #[arg(long = "leakage", value_name = "NW", default_value_t = 10.0, value_parser = unit_cost, hide_short_help = true)]
    pub leakage_nw_per_bit: f64,
}

fn unit_cost(text: &str) -> Result<f64, &'static str> {
    let number = text
        .parse()
        .ok()
        .filter(|number| (1e-6..=1e9).contains(number));
    number.ok_or("expected a number from 0.000001 to 1000000000, without a unit")
}

/// A kind of memory, relative to SRAM-based TCAM with SRAM: the discrete-FA paper's Tables IV and V.
struct Technology {
    latency: f64,
    search: f64,
    read: f64,
    tcam_leakage: f64,
    memory_leakage: f64,
}

const VOLATILE: Technology = Technology {
    latency: 1.0,
    search: 1.0,
    read: 1.0,
    tcam_leakage: 1.0,
    memory_leakage: 1.0,
};
const NONVOLATILE: Technology = Technology {
    latency: 0.89,
    search: 1.65,
    read: 1.02,
    tcam_leakage: 0.09,
    memory_leakage: 0.11,
};

/// Picojoules for each byte of input.
#[derive(Debug, Serialize)]
pub struct Energy {
    pub total: f64,
    pub search: f64,
    pub read: f64,
    pub leakage: f64,
}

#[derive(Debug, Serialize)]
pub struct Speed {
    pub input_bytes: u64,
    /// In all banks.
    pub lookups: u64,
    /// The mean bytes that a lookup takes.
    pub stride: f64,
    /// Lookups by their stride, from 1.
    pub strides: [u64; MAX_STRIDE],
    /// With all banks in one TCAM, which makes one lookup at a time.
    pub modelled_gbps: f64,
    pub modelled_pj_per_byte: Energy,
    pub modelled_nonvolatile_pj_per_byte: Energy,
    pub modelled_chip: Chip,
    /// Where the image is too large for the TCAM whose latency the paper gives.
    pub notes: Vec<String>,
}

/// Counts the lookups that streams take.
pub struct Meter {
    scanner: Scanner,
    stream: Stream,
    found: Vec<Match>,
    bytes: u64,
}

impl Meter {
    pub fn new(image: Image) -> anyhow::Result<Self> {
        let engine = Engine::new(
            image,
            Settings {
                backend: Backend::Model,
                ..Settings::default()
            },
        )?;
        Ok(Self {
            scanner: Scanner::new(engine),
            stream: Stream::default(),
            found: Vec::new(),
            bytes: 0,
        })
    }

    pub fn feed(&mut self, piece: &[u8], starts_stream: bool) {
        if starts_stream {
            self.stream = Stream::default();
        }
        self.found.clear();
        self.scanner.feed(&mut self.stream, piece, &mut self.found);
        self.bytes += piece.len() as u64;
    }

    pub fn speed(mut self, report: &Report, chip: Chip) -> anyhow::Result<Speed> {
        let strides = self.scanner.take_tally().strides;
        let lookups: u64 = strides.iter().sum();
        ensure!(
            self.bytes > 0,
            "the input has no payload to measure the stride on"
        );
        let taken: u64 = strides
            .iter()
            .zip(1..)
            .map(|(count, stride)| count * stride)
            .sum();
        let lookups_a_byte = lookups.max(1) as f64 / self.bytes as f64;
        let energy = |technology: Technology| {
            let picojoules =
                |femtojoules_a_lookup: f64| femtojoules_a_lookup * lookups_a_byte / 1e3;
            let leaking = report.bits as f64 * technology.tcam_leakage
                + report.sram_bits as f64 * technology.memory_leakage;
            let search =
                picojoules(report.bits as f64 * chip.search_fj_per_bit * technology.search);
            let read =
                picojoules(f64::from(report.sram_width) * chip.read_fj_per_bit * technology.read);
            // A nanowatt for a nanosecond is a thousandth of a femtojoule.
            let leakage = picojoules(
                leaking * chip.leakage_nw_per_bit * chip.latency_ns * technology.latency / 1e3,
            );
            Energy {
                total: search + read + leakage,
                search,
                read,
                leakage,
            }
        };
        let mut notes = Vec::new();
        if report.key_bits > PAPER_WIDTH {
            notes.push(format!(
                "the default latency is for {PAPER_WIDTH}-bit keys, and this key takes {}",
                report.key_bits
            ));
        }
        if report.entries > PAPER_ENTRIES {
            notes.push(format!(
                "the default latency is for {PAPER_ENTRIES} entries, and there are {}",
                report.entries
            ));
        }
        Ok(Speed {
            input_bytes: self.bytes,
            lookups,
            stride: taken as f64 / lookups.max(1) as f64,
            strides,
            modelled_gbps: 8.0 / lookups_a_byte / chip.latency_ns,
            modelled_pj_per_byte: energy(VOLATILE),
            modelled_nonvolatile_pj_per_byte: energy(NONVOLATILE),
            modelled_chip: chip,
            notes,
        })
    }
}

impl fmt::Display for Speed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (volatile, nonvolatile) = (
            self.modelled_pj_per_byte.total,
            self.modelled_nonvolatile_pj_per_byte.total,
        );
        let mut rows = vec![
            (
                "stride",
                format!(
                    "{:.3} ({} lookups for {} bytes)",
                    self.stride, self.lookups, self.input_bytes
                ),
            ),
            (
                "throughput",
                format!(
                    "{:.2} Gb/s (modelled, at {} ns a lookup)",
                    self.modelled_gbps, self.modelled_chip.latency_ns
                ),
            ),
            (
                "energy",
                format!(
                    "{volatile:.1} pJ a byte; {nonvolatile:.1} with non-volatile memory (modelled)"
                ),
            ),
        ];
        rows.extend(self.notes.iter().map(|note| ("note", note.clone())));
        write_rows(out, &rows)
    }
}
