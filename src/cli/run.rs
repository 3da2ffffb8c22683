//! The main job: inspects interfaces, or captures.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::anyhow;
use clap::ValueEnum;
use clap::builder::RangedU64ValueParser;

use super::files::refuse_overlap;
use super::input::{InputFlags, Watched};
use super::limits::{EngineFlags, SensorFlags};
use super::memory::MemoryFlags;
use super::outputs::OutputFlags;
use super::reload::{self, Loader, ReloadFlags};
use super::rule_set::RuleFlags;
use super::user::UserFlags;
use super::{Outcome, error_text, is_closed_pipe, signals};
use crate::capture::Source;
use crate::output::{counted, tell};
use crate::sensor::{self, Rules, Shard, Shelf, Stats};

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    input: InputFlags,
    #[command(flatten)]
    user: UserFlags,
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    rules: RuleFlags,
    #[command(flatten)]
    engine: EngineFlags,
    /// Threads that inspect; with 1, one thread does all packet work [default: cores less one, at most 8]
    #[arg(long, value_name = "N", help_heading = "Engine")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::from(1..=256))]
    workers: Option<usize>,
    /// Inspect only the Kth of N shares of all flows
    #[arg(long, value_name = "K/N", help_heading = "Engine")]
    shard: Option<Shard>,
    #[command(flatten)]
    memory: MemoryFlags,
    #[command(flatten)]
    reload: ReloadFlags,
    #[command(flatten)]
    sensor: SensorFlags,
}

impl Run {
    pub fn execute(self) -> anyhow::Result<Outcome> {
        let (input, hangups) = (&self.input, signals::hangups()?);
        refuse_overlap(&self.output.paths(), &self.rules.inputs(), &input.read)?;
        input.refuse_repeats()?;
        let (mut settings, mut limits) = self.sensor.settings();
        (settings.workers, settings.shard) =
            (self.workers.unwrap_or_else(usual_workers), self.shard);
        if !input.is_live() {
            settings.queue_memory = sensor::Settings::QUEUE_MEMORY_FOR_FILES;
        }
        limits.keeps_excerpts = self.output.wants_report();
        let ring_bytes = self.memory.apply(&mut settings, &mut limits)?;

        // All that can fail quickly comes before compiling. An interface is opened after it, or
        // its ring would overflow meanwhile.
        let user = self.user.prepare()?;
        let files = input.open_files()?;
        let outputs = self.output.open()?;
        let mut loader = Loader {
            device: self.engine.open_device()?,
            engine: self.engine.settings(),
            rules: self.rules,
            limits,
        };
        let rules = loader.compile(None)?;
        let (placement, engine) = (loader.attach(&rules)?, describe(&rules, settings.workers));
        let stop = signals::stop_flag()?;
        let sources = match files {
            Some(files) => vec![files],
            None => input.open_interfaces(settings.workers, ring_bytes, user.is_none())?,
        };
        let mut warnings = Vec::new();
        if let Some(user) = &user {
            user.assume()?;
            warnings = user.warnings_on_rules(&loader.rules.inputs());
        }

        let stats = Arc::<Stats>::default();
        let shelf = Arc::new(Shelf::new(rules, stats.clone()));
        let outputs = outputs.start(stats.clone(), hangups)?;
        let doing = if input.is_live() {
            "listening on"
        } else {
            "reading"
        };
        let (name, served) = (input.name(), outputs.describe());
        tell(format!("{doing} {name}: {engine}{served}{placement}"));
        warnings.iter().for_each(tell);
        let progress = &outputs.progress;
        self.reload
            .start(loader, shelf.clone(), hangups, progress.clone())?;

        let failed = AtomicBool::new(false);
        let watch = |source| Watched {
            source,
            stats: &stats,
            progress,
            report: outputs.report(),
            failed: &failed,
        };
        let mut watched: Vec<_> = sources.into_iter().map(watch).collect();
        let sources = watched.iter_mut().map(|it| it as &mut dyn Source).collect();
        let result = sensor::run(sources, &shelf, &settings, &outputs, &stats, stop);
        drop(watched);

        let result = result.map_err(anyhow::Error::from);
        let result = result.and(match (input.is_live(), stop.load(Ordering::Relaxed)) {
            (false, true) => Err(anyhow!("interrupted before the end of the input")),
            (true, false) => Err(anyhow!("no interface is left")),
            _ => Ok(()),
        });
        let mut errors = outputs.finish(&input.name(), result);
        errors.retain(|error| !is_closed_pipe(error));
        errors.iter().for_each(|error| tell(error_text(error)));
        match errors.is_empty() && (input.is_live() || !failed.load(Ordering::Relaxed)) {
            true => Ok(Outcome::Done),
            false => Ok(Outcome::Partial),
        }
    }
}

/// With several workers, other threads read and decode.
fn usual_workers() -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    (cores - 1).clamp(1, 8)
}

fn describe(rules: &Rules, workers: usize) -> String {
    let backend = rules.engine.backend().to_possible_value();
    format!(
        "{}, {} backend, {}",
        reload::describe(rules),
        backend.as_ref().map_or("", |name| name.get_name()),
        counted(workers as u64, "worker"),
    )
}
