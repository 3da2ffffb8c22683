//! `compile`: builds the image, saves it, and reports on it.

use std::path::PathBuf;
use std::time::Instant;

use super::files::{OutputFile, is_dash, refuse_overlap};
use super::rule_set::RuleFlags;
use super::{Outcome, WrongUsage, print};
use crate::compile::Report;
use crate::detect::Bundle;
use crate::image;
use crate::output::tell;

#[derive(clap::Args)]
pub struct Compile {
    /// Save the image, to be given to --rules later
    #[arg(short, long, value_name = "IMAGE")]
    output: Option<PathBuf>,
    /// Write the TCAM's entries as JSON Lines, in priority order
    #[arg(long, value_name = "FILE")]
    export: Option<PathBuf>,
    /// Report as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    rules: RuleFlags,
}

impl Compile {
    pub fn execute(self) -> anyhow::Result<Outcome> {
        let outputs = [&self.output, &self.export];
        refuse_overlap(&outputs, &self.rules.paths, &[])?;
        let on_stdout = outputs
            .into_iter()
            .flatten()
            .filter(|it| is_dash(it))
            .count();
        if on_stdout > 1 {
            return Err(WrongUsage("only one output can be standard output".into()).into());
        }
        let output = self.output.as_deref().map(OutputFile::open).transpose()?;
        let export = self.export.as_deref().map(OutputFile::open).transpose()?;

        let start = Instant::now();
        let image = self.rules.image()?;
        let report = Report::new(&image, start.elapsed().as_secs_f64())?;

        if let Some(file) = output {
            let bundle = Bundle {
                image: image.clone(),
                ..Bundle::default()
            };
            file.write(|out| out.write_all(&bundle.to_bytes()))?;
        }
        if let Some(file) = export {
            file.write(|out| image::export(&image, out))?;
        }
        let report = match self.json {
            true => serde_json::to_string(&report)?,
            false => report.to_string(),
        };
        match on_stdout {
            0 => print(&format!("{}\n", report.trim_end()))?,
            _ => tell(report.trim_end()),
        }
        Ok(Outcome::Done)
    }
}
