//! `trace`: synthetic traffic that leads into the rules' automaton.

use std::path::PathBuf;

use super::Outcome;
use super::files::{OutputFile, refuse_overlap};
use super::rule_set::RuleFlags;
use super::units::Size;
use crate::tcam;

#[derive(clap::Args)]
pub struct Trace {
    /// The chance that a byte leads deeper into the automaton; the others are uniform
    #[arg(long, value_name = "0..1", default_value_t = 0.35, value_parser = probability)]
    pm: f64,
    /// How many bytes to write
    #[arg(long, value_name = "SIZE", default_value = "287484")]
    length: Size,
    /// The same seed and rules give the same trace
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Where the bytes go; - is standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    rules: RuleFlags,
}

fn probability(text: &str) -> Result<f64, &'static str> {
    let chance = text
        .parse()
        .ok()
        .filter(|chance| (0.0..=1.0).contains(chance));
    chance.ok_or("expected a probability from 0 to 1, such as 0.35")
}

impl Trace {
    pub fn execute(self) -> anyhow::Result<Outcome> {
        refuse_overlap(&[&Some(self.output.clone())], &self.rules.inputs(), &[])?;
        let output = OutputFile::open(&self.output)?;
        let image = self.rules.image()?;
        let mut trace = tcam::Trace::new(&image, self.pm, self.seed);
        output.write(|out| {
            (0..self.length.0).try_for_each(|_| out.write_all(&[trace.next_byte()]))
        })?;
        Ok(Outcome::Done)
    }
}
