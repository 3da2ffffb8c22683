//! `explain`: why one rule fired on a capture, or why it did not.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, bail};
use clap::builder::RangedU64ValueParser;
use tempfile::NamedTempFile;

use super::files::is_dash;
use super::input::Watched;
use super::limits::{EngineFlags, SensorFlags};
use super::rule_set::RuleFlags;
use super::{Outcome, WrongUsage, print};
use crate::capture::FileSource;
use crate::detect::Bundle;
use crate::explain::{self, Account, Inquiry, Replay};
use crate::output::{Progress, hints, json};
use crate::rules::{Sources, absence};
use crate::sensor::{self, Rules, Shelf, Stats};

#[derive(clap::Args)]
pub struct Explain {
    /// The rule; GID:SID where several files have that sid
    #[arg(long, value_name = "N")]
    sid: RuleId,
    /// Pcap or pcapng files, or folders of them; - is standard input
    #[arg(short, long, value_name = "CAPTURE", num_args = 1.., required = true)]
    read: Vec<PathBuf>,
    /// How many flows to show at most
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::from(1..=100))]
    flows: usize,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    rules: RuleFlags,
    #[command(flatten)]
    engine: EngineFlags,
    #[command(flatten)]
    sensor: SensorFlags,
}

#[derive(Clone, Copy)]
struct RuleId {
    gid: Option<u32>,
    sid: u32,
}

impl FromStr for RuleId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |text: &str| text.parse().map_err(|_| "expected SID or GID:SID");
        let (gid, sid) = text
            .split_once(':')
            .map_or((None, text), |(gid, sid)| (Some(gid), sid));
        Ok(Self {
            gid: gid.map(number).transpose()?,
            sid: number(sid)?,
        })
    }
}

impl Explain {
    pub fn execute(self) -> anyhow::Result<Outcome> {
        let (set, sources) = self.rules.load_with_sources()?;
        let (sid, failed) = (self.sid.sid, AtomicBool::new(false));
        let account = match self.gid_in(&set.bundle)? {
            Some(gid) => self.inquire(set.bundle, sources, gid, &failed)?,
            None => match absence(&sources, &set.refused, sid) {
                Some(absence) => explain::of_absence(sid, absence),
                None => bail!("no rule has sid {sid}; `regcam-ids check` lists those that load"),
            },
        };
        match self.json {
            true => print(&(json(&serde_json::to_value(&account)?) + "\n"))?,
            false => print(&account.to_string())?,
        }
        Ok(if failed.load(Ordering::Relaxed) {
            Outcome::Partial
        } else {
            Outcome::Done
        })
    }

    fn gid_in(&self, bundle: &Bundle) -> Result<Option<u32>, WrongUsage> {
        let RuleId { gid, sid } = self.sid;
        let named = bundle
            .infos()
            .filter(|it| it.sid == sid && gid.is_none_or(|gid| gid == it.gid));
        match &named.map(|it| it.gid).collect::<Vec<_>>()[..] {
            gids @ [_, _, ..] => {
                let ids: Vec<_> = gids.iter().map(|gid| format!("{gid}:{sid}")).collect();
                Err(WrongUsage(format!(
                    "several rules have sid {sid}; choose among {}",
                    ids.join(", ")
                )))
            }
            gids => Ok(gids.first().copied()),
        }
    }

    fn inquire(
        &self,
        bundle: Bundle,
        sources: Sources,
        gid: u32,
        failed: &AtomicBool,
    ) -> anyhow::Result<Account> {
        let (paths, _copies) = rereadable(&self.read)?;
        let source = Box::new(FileSource::open(&paths, None)?);
        let (settings, limits) = self.sensor.settings();
        let mut rules = Rules::new(bundle, self.engine.settings(), limits, None)?;
        if let Some(mut device) = self.engine.open_device()? {
            device.attach(&rules.engines())?;
        }
        let inquiry = Inquiry::new(&mut rules, gid, self.sid.sid, self.flows);
        let (stats, progress) = (Arc::<Stats>::default(), &Progress::new(true));
        let shelf = Shelf::new(rules, stats.clone());
        let mut source = Watched {
            source,
            stats: &stats,
            progress,
            report: None,
            failed,
        };
        let never = AtomicBool::new(false);
        sensor::run(
            vec![&mut source],
            &shelf,
            &settings,
            &inquiry,
            &stats,
            &never,
        )?;
        progress.clear();

        let (replay, totals) = (
            Replay {
                paths: &paths,
                settings: &settings,
            },
            stats.snapshot(),
        );
        let mut account = inquiry.conclude(&shelf.current(), sources, &replay, &totals)?;
        if !account.fired {
            account.notes.extend(hints(&totals));
        }
        Ok(account)
    }
}

/// The paths, with a temporary copy in the place of each pipe.
fn rereadable(paths: &[PathBuf]) -> anyhow::Result<(Vec<PathBuf>, Vec<NamedTempFile>)> {
    let (mut paths, mut copies) = (paths.to_vec(), Vec::new());
    let is_pipe = |path: &PathBuf| {
        is_dash(path)
            || path
                .metadata()
                .is_ok_and(|it| !it.is_file() && !it.is_dir())
    };
    for path in paths.iter_mut().filter(|path| is_pipe(path)) {
        let copy = || {
            let mut copy = NamedTempFile::with_prefix("regcam-ids-")?;
            match is_dash(path) {
                true => io::copy(&mut io::stdin(), &mut copy)?,
                false => io::copy(&mut File::open(&path)?, &mut copy)?,
            };
            io::Result::Ok(copy)
        };
        let copy = copy()
            .with_context(|| format!("cannot copy {} to a temporary file", path.display()))?;
        *path = copy.path().into();
        copies.push(copy);
    }
    Ok((paths, copies))
}
