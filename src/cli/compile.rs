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
        refuse_overlap(&outputs, &self.rules.inputs(), &[])?;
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
        let bundle = self.rules.compile()?;
        let report = report(&bundle, start.elapsed().as_secs_f64())?;
        if export.is_some() && !bundle.detection.signatures.list.is_empty() {
            let reason = "--export writes one image, and .rules files have one for each buffer";
            return Err(WrongUsage(reason.into()).into());
        }

        if let Some(file) = output {
            file.write(|out| out.write_all(&bundle.to_bytes()))?;
        }
        if let Some(file) = export {
            file.write(|out| image::export(&bundle.image, out))?;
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

/// On all of the bundle's images, as if one TCAM held them.
fn report(bundle: &Bundle, seconds: f64) -> anyhow::Result<Report> {
    let mut report = Report::new(&bundle.image, seconds)?;
    for image in bundle.detection.images() {
        report.add(&Report::new(image, seconds)?);
    }
    report.rules = bundle.rules();
    Ok(report)
}
