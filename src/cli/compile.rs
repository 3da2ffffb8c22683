//! `compile`: builds the image, saves it, and reports on it.

use std::fs;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, ensure};

use super::files::{OutputFile, is_dash, refuse_overlap};
use super::rule_set::RuleFlags;
use super::{Outcome, WrongUsage, payloads, print};
use crate::compile::{Chip, Meter, Report, graphviz};
use crate::image::{self, Memory, Rows};
use crate::output::tell;

#[derive(clap::Args)]
pub struct Compile {
    /// Save the image, to be given to --rules later
    #[arg(short, long, value_name = "IMAGE")]
    output: Option<PathBuf>,
    /// Write the TCAM's entries as JSON Lines, in priority order
    #[arg(long, value_name = "FILE")]
    export: Option<PathBuf>,
    /// Write them as CSV: value, mask, priority and decision
    #[arg(long, value_name = "FILE")]
    export_csv: Option<PathBuf>,
    /// Write them into this folder, as files for Verilog's $readmemh
    #[arg(long, value_name = "FOLDER")]
    export_memh: Option<PathBuf>,
    /// Draw a small automaton and its deferment forest, in Graphviz's language
    #[arg(long, value_name = "FILE")]
    dot: Option<PathBuf>,
    /// Report the stride, speed and energy on this capture or plain file; repeatable
    #[arg(long, value_name = "PATH")]
    input: Vec<PathBuf>,
    /// Also report how the rows would pack without deferment
    #[arg(long)]
    undeferred: bool,
    /// Report as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    rules: RuleFlags,
    #[command(flatten)]
    chip: Chip,
}

impl Compile {
    pub fn execute(self) -> anyhow::Result<Outcome> {
        if let Some(folder) = &self.export_memh {
            ensure!(
                !is_dash(folder),
                WrongUsage("--export-memh needs a folder".into())
            );
            fs::create_dir_all(folder)
                .with_context(|| format!("cannot make the folder {}", folder.display()))?;
        }
        let memh = Memory::ALL.map(|it| Some(self.export_memh.as_ref()?.join(it.file_name())));
        let outputs = [&self.output, &self.export, &self.export_csv, &self.dot];
        let outputs: Vec<_> = outputs.into_iter().chain(&memh).collect();
        refuse_overlap(&outputs, &self.rules.inputs(), &self.input)?;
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
        let csv = self
            .export_csv
            .as_deref()
            .map(OutputFile::open)
            .transpose()?;
        let memh = memh.iter().flatten().map(|path| OutputFile::open(path));
        let memh = memh.collect::<anyhow::Result<Vec<_>>>()?;
        let dot = self.dot.as_deref().map(OutputFile::open).transpose()?;

        let start = Instant::now();
        let bundle = self.rules.compile()?;
        let seconds = start.elapsed().as_secs_f64();
        let for_one_image = [
            ("--export", export.is_some()),
            ("--export-csv", csv.is_some()),
            ("--export-memh", !memh.is_empty()),
            ("--dot", dot.is_some()),
            ("--input", !self.input.is_empty()),
        ];
        if let Some((flag, _)) = for_one_image.iter().find(|(_, given)| *given)
            && !bundle.detection.signatures.list.is_empty()
        {
            let reason =
                format!("{flag} takes one image, and .rules files have one for each buffer");
            return Err(WrongUsage(reason).into());
        }
        let images: Vec<_> = bundle.detection.images().chain([&bundle.image]).collect();
        let mut report = Report {
            rules: bundle.rules(),
            ..Report::new(&images, seconds)
        };
        if self.undeferred {
            report.pack_without_deferment(&images);
        }
        if !self.input.is_empty() {
            let mut meter = Meter::new(bundle.image.clone())?;
            payloads::read(&self.input, |piece, starts_stream| {
                meter.feed(piece, starts_stream)
            })?;
            report.speed = Some(meter.speed(&report, self.chip)?);
        }

        if let Some(file) = dot {
            let drawing = graphviz(&bundle.image)?;
            file.write(|out| out.write_all(drawing.as_bytes()))?;
        }
        if let Some(file) = output {
            file.write(|out| out.write_all(&bundle.to_bytes()))?;
        }
        if let Some(file) = export {
            file.write(|out| image::export(&bundle.image, out))?;
        }
        if csv.is_some() || !memh.is_empty() {
            let rows = Rows::new(&bundle.image)?;
            csv.map_or(Ok(()), |file| file.write(|out| rows.write_csv(out)))?;
            for (file, memory) in memh.into_iter().zip(Memory::ALL) {
                file.write(|out| rows.write_memh(memory, out))?;
            }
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
