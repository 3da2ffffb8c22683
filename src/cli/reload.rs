//! Loads the rules, at the start and again on each SIGHUP, beside the traffic.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{Builder, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};

use super::device::Target;
use super::error_text;
use super::keeper::{STACK, frugally, keep, return_free_memory};
use super::rule_set::RuleFlags;
use super::units::Time;
use crate::output::{Progress, counted};
use crate::sensor::{Rules, Shelf};
use crate::{detect, engine};

const POLL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
#[command(next_help_heading = "Reloading (on SIGHUP)")]
pub struct ReloadFlags {
    /// How long open connections may stay on the rules that they began with
    #[arg(long, value_name = "TIME", hide_short_help = true)]
    #[arg(default_value_t = Time(Duration::from_secs(3600)))]
    reload_grace: Time,
    /// The most earlier sets of rules that are kept for them
    #[arg(long, value_name = "N", hide_short_help = true, default_value_t = 2)]
    #[arg(value_parser = clap::value_parser!(u8).range(..=200))]
    max_old_rules: u8,
}

/// All that it takes to go from rule files to rules that are ready to run.
pub struct Loader {
    pub rules: RuleFlags,
    pub engine: engine::Settings,
    pub limits: detect::Limits,
    pub device: Option<Target>,
}

impl Loader {
    pub fn compile(&mut self, earlier: Option<Arc<Rules>>) -> anyhow::Result<Rules> {
        self.rules.room = self.device.as_ref().and_then(Target::room);
        let (flags, engine, limits) = (self.rules.clone(), self.engine, self.limits);
        keep(move || Rules::new(flags.bundle()?, engine, limits, earlier.as_deref()))
    }

    /// Loads the rules into the device, if there is one, and says what runs where.
    pub fn attach(&mut self, rules: &Rules) -> anyhow::Result<String> {
        match &mut self.device {
            Some(device) => Ok(format!("; {}", device.attach(&rules.engines())?)),
            None => Ok(String::new()),
        }
    }
}

pub fn describe(rules: &Rules) -> String {
    let entries = counted(rules.entries as u64, "TCAM entry");
    format!("{}, {entries}", counted(rules.count as u64, "rule"))
}

struct Reloader {
    loader: Loader,
    shelf: Arc<Shelf>,
    grace: Duration,
    most_old: usize,
}

impl ReloadFlags {
    /// Serves until the process ends, which does not wait for a reload.
    pub fn start(
        &self,
        loader: Loader,
        shelf: Arc<Shelf>,
        hangups: &'static AtomicU64,
        progress: Arc<Progress>,
    ) -> anyhow::Result<()> {
        // A device has two table banks.
        let banks_left = loader.device.as_ref().map_or(u8::MAX, |_| 1);
        let reloader = Reloader {
            most_old: self.max_old_rules.min(banks_left).into(),
            grace: self.reload_grace.0,
            loader,
            shelf,
        };
        let thread = Builder::new().name("reload".into()).stack_size(STACK);
        let started = thread.spawn(move || reloader.serve(hangups, &progress));
        started
            .map(drop)
            .context("cannot start the thread that reloads")
    }
}

impl Reloader {
    fn serve(mut self, hangups: &AtomicU64, progress: &Progress) {
        yield_to_packets();
        let (mut served, mut old) = (0, 0);
        loop {
            // Signals that come during one reload are all served by the next.
            let asked = hangups.load(Ordering::Relaxed);
            let is_asked = std::mem::replace(&mut served, asked) != asked;
            if is_asked {
                progress.tell(frugally(|| self.reload()).unwrap_or_else(|error| {
                    self.shelf.note_failure();
                    error_text(&error.context("the reload failed, and the old rules stay"))
                }));
            }
            let left = self.shelf.tidy(self.grace, self.most_old);
            if left < std::mem::replace(&mut old, left) || is_asked {
                return_free_memory();
            }
            sleep(POLL);
        }
    }

    fn reload(&mut self) -> anyhow::Result<String> {
        let start = Instant::now();
        for path in self.loader.rules.inputs() {
            if path
                .metadata()
                .is_ok_and(|it| !it.is_file() && !it.is_dir())
            {
                bail!("{} is not a file, and cannot be read twice", path.display());
            }
        }
        let rules = self.loader.compile(Some(self.shelf.current()))?;
        let most = self.most_old.saturating_sub(1);
        while self.shelf.tidy(self.grace, most) > most {
            sleep(POLL);
        }
        let (placement, described) = (self.loader.attach(&rules)?, describe(&rules));
        self.shelf.replace(rules);
        let seconds = start.elapsed().as_secs_f64();
        Ok(format!(
            "reloaded in {seconds:.2} s: {described}{placement}"
        ))
    }
}

/// Lowers the priority of this thread, and so of those that the compiler starts.
fn yield_to_packets() {
    #[cfg(target_os = "linux")]
    // SAFETY: a plain system call, which on Linux affects only the calling thread.
    unsafe {
        libc::nice(10);
    }
}
