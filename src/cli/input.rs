//! Where packets come from: interfaces or captures.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{WrongUsage, error_text};
use crate::capture::{self, Event, FileSource, LiveSettings, LiveSource, Source, interface_index};
use crate::output::{Progress, Report, counted, printable};
use crate::sensor::Stats;

/// Each ring's thread sends to each worker, so their traffic grows with the product.
const MOST_RINGS: usize = 16;

#[derive(clap::Args)]
#[command(next_help_heading = "Input")]
#[command(group = clap::ArgGroup::new("input").args(["interface", "read"]).required(true))]
pub struct InputFlags {
    /// Inspect a live interface; repeatable
    #[arg(short, long)]
    interface: Vec<String>,
    /// Inspect pcap or pcapng files, or folders of them; - is standard input
    #[arg(short, long, value_name = "CAPTURE", num_args = 1..)]
    pub read: Vec<PathBuf>,
    /// Inspect only packets that match a filter, as in tcpdump
    #[arg(long, value_name = "BPF")]
    filter: Option<String>,
    /// Do not put the interfaces into promiscuous mode
    #[arg(long, hide_short_help = true, conflicts_with = "read")]
    no_promiscuous: bool,
}

impl InputFlags {
    pub fn is_live(&self) -> bool {
        self.read.is_empty()
    }

    pub fn open_files(&self) -> anyhow::Result<Option<Box<dyn Source>>> {
        if self.is_live() {
            return Ok(None);
        }
        let files = FileSource::open(&self.read, self.filter.as_deref())?;
        Ok(Some(Box::new(files)))
    }

    /// Refuses interfaces that would show every packet twice.
    pub fn refuse_repeats(&self) -> Result<(), WrongUsage> {
        for (at, name) in self.interface.iter().enumerate() {
            for earlier in &self.interface[..at] {
                let problem = if name == earlier {
                    format!("the interface {name:?} is named twice")
                } else if name == LiveSettings::ANY || earlier == LiveSettings::ANY {
                    "the interface \"any\" includes all others, and must be the only one".into()
                } else if interface_index(name)
                    .is_some_and(|it| interface_index(earlier) == Some(it))
                {
                    format!("{earlier:?} and {name:?} are the same interface")
                } else {
                    continue;
                };
                return Err(WrongUsage(problem));
            }
        }
        Ok(())
    }

    /// The interfaces get equal shares of `ring_bytes`.
    pub fn open_interfaces(
        &self,
        workers: usize,
        ring_bytes: usize,
        can_reopen: bool,
    ) -> anyhow::Result<Vec<Box<dyn Source>>> {
        let mut sources = Vec::new();
        for interface in &self.interface {
            let settings = LiveSettings {
                interface: interface.clone(),
                filter: self.filter.clone(),
                promiscuous: !self.no_promiscuous,
                ring_bytes: ring_bytes / self.interface.len(),
                can_reopen,
            };
            let rings = workers.min(MOST_RINGS / self.interface.len());
            let rings = LiveSource::open(&settings, rings)?.into_iter();
            sources.extend(rings.map(|ring| Box::new(ring) as _));
        }
        Ok(sources)
    }

    pub fn name(&self) -> String {
        let name = match &self.read[..] {
            [] => self.interface.join(", "),
            [path] if path.as_os_str() == "-" => "standard input".into(),
            [path] => path.display().to_string(),
            paths => counted(paths.len() as u64, "input"),
        };
        printable(&name).to_string()
    }
}

/// A source that keeps the user informed as it is read.
pub struct Watched<'a> {
    pub source: Box<dyn Source>,
    pub stats: &'a Stats,
    pub progress: &'a Progress,
    pub report: Option<&'a Report>,
    pub failed: &'a AtomicBool,
}

impl Source for Watched<'_> {
    fn next_batch(&mut self) -> Event<'_> {
        self.progress.update(&*self.source, self.stats);
        match self.source.next_batch() {
            Event::Notice(notice) => self.progress.tell(format!("note: {}", printable(&notice))),
            Event::Failed(error) => {
                self.failed.store(true, Ordering::Relaxed);
                self.progress.tell(error_text(&error.into()));
            }
            Event::Frames(batch) => {
                self.report.inspect(|report| report.see(&batch));
                return Event::Frames(batch);
            }
            event => return event,
        }
        Event::Idle { now: None }
    }

    fn dropped_packets(&mut self) -> u64 {
        self.source.dropped_packets()
    }

    fn stop(&mut self) {
        self.source.stop();
    }

    fn abandon(&mut self) {
        self.source.abandon();
    }

    fn is_down(&self) -> Option<bool> {
        self.source.is_down()
    }

    fn progress(&self) -> Option<capture::Progress> {
        self.source.progress()
    }
}
