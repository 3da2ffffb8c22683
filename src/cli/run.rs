//! The main job: inspects an interface, or captures.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use anyhow::anyhow;
use clap::ValueEnum;
use clap::builder::RangedU64ValueParser;

use super::device::Target;
use super::files::{OutputFile, refuse_overlap};
use super::limits::{DecodeFlags, EngineFlags, FlowFlags, InspectionFlags};
use super::rule_set::RuleFlags;
use super::units::{Size, listen_address};
use super::{Outcome, error_text, is_closed_pipe, signals};
use crate::capture::{self, Event, FileSource, LiveSettings, LiveSource, Source};
use crate::engine::Engine;
use crate::output::{
    AlertWriter, Destination, Format, Metrics, MetricsServer, Progress, Summary, counted,
    printable, tell,
};
use crate::sensor::{self, Rules, Stats};

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    input: InputFlags,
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
    /// Memory for packets that wait for one worker
    #[arg(
        long,
        value_name = "SIZE",
        hide_short_help = true,
        help_heading = "Engine"
    )]
    #[arg(default_value_t = Size(sensor::Settings::default().queue_memory))]
    queue_memory: Size,
    #[command(flatten)]
    decode: DecodeFlags,
    /// Tell flows apart by their VLAN tags too
    #[arg(long, hide_short_help = true, help_heading = "Decoding")]
    track_vlans: bool,
    #[command(flatten)]
    flows: FlowFlags,
    #[command(flatten)]
    inspection: InspectionFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Input")]
#[command(group = clap::ArgGroup::new("input").args(["interface", "read"]).required(true))]
struct InputFlags {
    /// Inspect a live interface
    #[arg(short, long)]
    interface: Option<String>,
    /// Inspect pcap or pcapng files, or folders of them; - is standard input
    #[arg(short, long, value_name = "CAPTURE", num_args = 1..)]
    read: Vec<PathBuf>,
    /// Inspect only packets that match a filter, as in tcpdump
    #[arg(long, value_name = "BPF")]
    filter: Option<String>,
    /// Do not put the interface into promiscuous mode
    #[arg(long, hide_short_help = true, conflicts_with = "read")]
    no_promiscuous: bool,
    /// The kernel's buffer for the interface, which absorbs bursts
    #[arg(
        long,
        value_name = "SIZE",
        hide_short_help = true,
        conflicts_with = "read"
    )]
    #[arg(default_value_t = Size(LiveSettings::DEFAULT_RING_BYTES))]
    ring_memory: Size,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
struct OutputFlags {
    /// How alerts are written [default: fast on a terminal, else eve]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Append alerts to a file [default: standard output]
    #[arg(long, value_name = "PATH")]
    alerts: Option<PathBuf>,
    /// Serve Prometheus metrics at /metrics; a bare port binds loopback
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    metrics: Option<SocketAddr>,
    /// At exit, write the metrics as one flat JSON object
    #[arg(long, value_name = "PATH")]
    stats_json: Option<PathBuf>,
}

impl Run {
    pub fn execute(mut self) -> anyhow::Result<Outcome> {
        let (input, output) = (&self.input, &self.output);
        let outputs = [&output.alerts, &output.stats_json];
        refuse_overlap(&outputs, &self.rules.inputs(), &input.read)?;

        // All that can fail quickly comes before compiling. An interface is opened after it, or
        // its ring would overflow meanwhile.
        let files = input.open_files()?;
        let server = output.metrics.map(MetricsServer::bind).transpose()?;
        let stats_file = output.stats_json.as_deref().map(OutputFile::open);
        let stats_file = stats_file.transpose()?;
        let alerts = Destination::append(output.alerts.as_deref().unwrap_or("-".as_ref()))?;
        let device = self.engine.open_device()?;
        self.rules.room = device.as_ref().and_then(Target::room);
        let bundle = self.rules.bundle()?;
        let metrics = Metrics {
            stats: Arc::default(),
            rules: bundle.rules(),
            entries: bundle.entries(),
        };
        let rules = Rules::new(bundle, self.engine.settings(), self.inspection.limits())?;
        let placement = device.map(|it| it.attach(&rules.engines())).transpose()?;
        let stop = signals::stop_flag()?;
        let settings = self.settings();
        let sources = match files {
            Some(files) => vec![files],
            None => input.open_interface(settings.workers)?,
        };

        let mut greeting = greeting(input, &metrics, &rules.engine, settings.workers);
        if let Some(server) = server {
            greeting += &format!(", metrics at http://{}/metrics", server.address());
            server.start(metrics.clone())?;
        }
        greeting.extend(placement.map(|placement| format!("; {placement}")));
        tell(greeting);

        let format = output.format.unwrap_or(match alerts.is_terminal() {
            true => Format::Fast,
            false => Format::Eve,
        });
        let progress = Progress::new(format == Format::None || !alerts.is_pipe());
        let sink = AlertWriter::new(format, &rules, alerts, &progress);
        let (stats, start) = (&metrics.stats, Instant::now());
        let failed = AtomicBool::new(false);
        let watch = |source| Watched {
            source,
            stats,
            progress: &progress,
            failed: &failed,
            is_live: input.interface.is_some(),
        };
        let mut watched: Vec<_> = sources.into_iter().map(watch).collect();
        let sources = watched.iter_mut().map(|it| it as &mut dyn Source).collect();
        let result = sensor::run(sources, &rules, &settings, &sink, stats, stop);
        progress.clear();
        let mut outcome = match failed.load(Ordering::Relaxed) {
            true => Outcome::Partial,
            false => Outcome::Done,
        };
        let summary = Summary {
            totals: stats.snapshot(),
            elapsed: start.elapsed(),
        };

        let mut result = result.map_err(anyhow::Error::from);
        if !result.as_ref().is_err_and(is_closed_pipe) {
            tell(&summary);
        }
        if result.is_ok() && input.interface.is_none() && stop.load(Ordering::Relaxed) {
            result = Err(anyhow!("interrupted before the end of the input"));
        }
        let json = |out: &mut dyn Write| out.write_all(metrics.json(summary.gbps()).as_bytes());
        let written = stats_file.map_or(Ok(()), |file| file.write(json));
        for error in [result, written].into_iter().filter_map(Result::err) {
            if !is_closed_pipe(&error) {
                tell(error_text(&error));
                outcome = Outcome::Partial;
            }
        }
        Ok(outcome)
    }

    fn settings(&self) -> sensor::Settings {
        // With several workers, other threads read and decode.
        let by_cores = || {
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            (cores - 1).clamp(1, 8)
        };
        sensor::Settings {
            workers: self.workers.unwrap_or_else(by_cores),
            limits: self.flows.limits(),
            decode: self.decode.settings(),
            vlan_in_key: self.track_vlans,
            queue_memory: self.queue_memory.0,
        }
    }
}

impl InputFlags {
    fn open_files(&self) -> anyhow::Result<Option<Box<dyn Source>>> {
        if self.read.is_empty() {
            return Ok(None);
        }
        let files = FileSource::open(&self.read, self.filter.as_deref())?;
        Ok(Some(Box::new(files)))
    }

    fn open_interface(&self, rings: usize) -> anyhow::Result<Vec<Box<dyn Source>>> {
        let settings = LiveSettings {
            interface: self.interface.clone().unwrap_or_default(),
            filter: self.filter.clone(),
            promiscuous: !self.no_promiscuous,
            ring_bytes: self.ring_memory.0,
        };
        let rings = LiveSource::open(&settings, rings)?.into_iter();
        Ok(rings.map(|ring| Box::new(ring) as _).collect())
    }
}

fn greeting(input: &InputFlags, metrics: &Metrics, engine: &Engine, workers: usize) -> String {
    let doing = match (&input.interface, &input.read[..]) {
        (Some(interface), _) => format!("listening on {interface}"),
        (None, [path]) if path.as_os_str() == "-" => "reading standard input".into(),
        (None, [path]) => format!("reading {}", path.display()),
        (None, paths) => format!("reading {}", counted(paths.len() as u64, "input")),
    };
    let backend = engine.backend().to_possible_value();
    format!(
        "{}: {}, {}, {} backend, {}",
        printable(&doing),
        counted(metrics.rules as u64, "rule"),
        counted(metrics.entries as u64, "TCAM entry"),
        backend.as_ref().map_or("", |name| name.get_name()),
        counted(workers as u64, "worker"),
    )
}

/// A source that keeps the user informed as it is read.
struct Watched<'a> {
    source: Box<dyn Source>,
    stats: &'a Stats,
    progress: &'a Progress,
    failed: &'a AtomicBool,
    is_live: bool,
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
