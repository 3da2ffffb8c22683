//! Where packets come from: interfaces or captures.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use super::error_text;
use crate::capture::{self, Event, FileSource, LiveSettings, LiveSource, Source};
use crate::output::{Progress, counted, printable};
use crate::sensor::Stats;

#[derive(clap::Args)]
#[command(next_help_heading = "Input")]
#[command(group = clap::ArgGroup::new("input").args(["interface", "read"]).required(true))]
pub struct InputFlags {
    /// Inspect a live interface
    #[arg(short, long)]
    interface: Option<String>,
    /// Inspect pcap or pcapng files, or folders of them; - is standard input
    #[arg(short, long, value_name = "CAPTURE", num_args = 1..)]
    pub read: Vec<PathBuf>,
    /// Inspect only packets that match a filter, as in tcpdump
    #[arg(long, value_name = "BPF")]
    filter: Option<String>,
    /// Do not put the interface into promiscuous mode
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

    /// The rings share `ring_bytes`.
    pub fn open_interfaces(
        &self,
        workers: usize,
        ring_bytes: usize,
    ) -> anyhow::Result<Vec<Box<dyn Source>>> {
        let settings = LiveSettings {
            interface: self.interface.clone().unwrap_or_default(),
            filter: self.filter.clone(),
            promiscuous: !self.no_promiscuous,
            ring_bytes,
        };
        let rings = LiveSource::open(&settings, workers)?.into_iter();
        Ok(rings.map(|ring| Box::new(ring) as _).collect())
    }

    /// How the start-up line begins.
    pub fn describe(&self) -> String {
        let doing = match (&self.interface, &self.read[..]) {
            (Some(interface), _) => format!("listening on {interface}"),
            (None, [path]) if path.as_os_str() == "-" => "reading standard input".into(),
            (None, [path]) => format!("reading {}", path.display()),
            (None, paths) => format!("reading {}", counted(paths.len() as u64, "input")),
        };
        printable(&doing).to_string()
    }
}

/// A source that keeps the user informed as it is read.
pub struct Watched<'a> {
    pub source: Box<dyn Source>,
    pub stats: &'a Stats,
    pub progress: &'a Progress,
    pub failed: &'a AtomicBool,
    pub is_live: bool,
}

impl Source for Watched<'_> {
    fn next_batch(&mut self) -> Event<'_> {
        self.progress.update(&*self.source, self.stats);
        match self.source.next_batch() {
            Event::Notice(notice) => self.progress.tell(format!("note: {}", printable(&notice))),
            Event::Failed(error) => {
                // All rings of an interface fail together.
                let is_known = self.failed.swap(true, Ordering::Relaxed);
                if !is_known || !self.is_live {
                    self.progress.tell(error_text(&error.into()));
                }
            }
            event => return event,
        }
        Event::Idle { now: None }
    }

    fn dropped_packets(&mut self) -> u64 {
        self.source.dropped_packets()
    }

    fn progress(&self) -> Option<capture::Progress> {
        self.source.progress()
    }
}
