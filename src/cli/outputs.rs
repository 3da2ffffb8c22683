//! Where a run's alerts and counts go.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use clap::builder::RangedU64ValueParser;
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};

use super::files::OutputFile;
use super::units::{Size, Time, listen_address};
use super::{WrongUsage, is_closed_pipe};
use crate::output::console::{self, Detached};
use crate::output::{
    AlertFile, AlertWriter, Courier, Course, Errand, Format, Metrics, MetricsServer, Progress,
    Report, Spool, Summary, kafka, tell,
};
use crate::sensor::{Alert, AlertSink, Rules, Stats};

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct OutputFlags {
    /// How alerts are written [default: fast on a terminal, else eve]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Append alerts to a file, or send them to kafka://HOST:PORT/TOPIC [default: standard output]
    #[arg(long, value_name = "PATH")]
    alerts: Option<PathBuf>,
    /// The most alerts that wait for their destination; on an interface, more are lost and counted
    #[arg(long, value_name = "SIZE", hide_short_help = true)]
    #[arg(default_value_t = Size(32 << 20))]
    alert_spool: Size,
    /// How long they are waited for after SIGINT or SIGTERM
    #[arg(long, value_name = "TIME", hide_short_help = true)]
    #[arg(default_value_t = Time(Duration::from_secs(5)))]
    alert_flush_timeout: Time,
    /// Settings for librdkafka, such as TLS and SASL, as NAME=VALUE lines
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    kafka_config: Option<PathBuf>,
    /// How long a run on captures waits for a cluster that acknowledges nothing
    #[arg(long, value_name = "TIME", hide_short_help = true)]
    #[arg(default_value_t = Time(Duration::from_secs(30)))]
    kafka_timeout: Time,
    /// Serve Prometheus metrics at /metrics, and /healthz; a bare port binds loopback
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    metrics: Option<SocketAddr>,
    /// At exit, write the metrics as one flat JSON object
    #[arg(long, value_name = "PATH")]
    stats_json: Option<PathBuf>,
    /// At exit, write a self-contained HTML page on the captures and their alerts
    #[arg(long, value_name = "PATH", conflicts_with = "interface")]
    report: Option<PathBuf>,
    /// The most alerts that its table lists
    #[arg(long, value_name = "N", hide_short_help = true, default_value_t = 5000)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::from(1..=1_000_000))]
    report_alerts: usize,
    #[command(flatten)]
    is_live: IsLive,
}

/// No flag of its own: it looks at which flag of the group `input` was given.
struct IsLive(bool);

impl clap::FromArgMatches for IsLive {
    fn from_arg_matches(matches: &clap::ArgMatches) -> Result<Self, clap::Error> {
        let input = matches.get_one::<clap::Id>("input");
        Ok(Self(input.is_some_and(|flag| flag != "read")))
    }

    fn update_from_arg_matches(&mut self, matches: &clap::ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}

impl clap::Args for IsLive {
    fn augment_args(command: clap::Command) -> clap::Command {
        command
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        command
    }
}

/// Open, so that a wrong path or a taken port is reported before the rules are compiled.
pub struct Opened {
    format: Format,
    courier: Box<dyn Courier>,
    spool: Arc<Spool>,
    course: Course,
    wants_progress: bool,
    server: Option<MetricsServer>,
    stats_file: Option<OutputFile>,
    report: Option<(Report, OutputFile)>,
}

/// At work.
pub struct Outputs {
    pub progress: Arc<Progress>,
    writer: Option<AlertWriter>,
    course: Course,
    console: Detached,
    metrics: Metrics,
    address: Option<SocketAddr>,
    stats_file: Option<OutputFile>,
    report: Option<(Report, OutputFile)>,
    start: Instant,
}

impl OutputFlags {
    pub fn paths(&self) -> [&Option<PathBuf>; 3] {
        [&self.alerts, &self.stats_json, &self.report]
    }

    pub fn wants_report(&self) -> bool {
        self.report.is_some()
    }

    pub fn open(&self) -> anyhow::Result<Opened> {
        // Once it is handled, a limit on the size of files is an error like a full disk.
        signal_hook::flag::register(SIGXFSZ, Arc::default()).context("cannot handle signals")?;
        let server = self.metrics.map(MetricsServer::bind).transpose()?;
        let stats_file = self.stats_json.as_deref().map(OutputFile::open);
        let stats_file = stats_file.transpose()?;
        let report_file = self.report.as_deref().map(OutputFile::open).transpose()?;
        let (courier, format, wants_progress) = self.open_alerts()?;
        let course = Course {
            is_live: self.is_live.0,
            stopping: Arc::default(),
            stop: || _ = signal_hook::low_level::raise(SIGTERM),
        };
        let (capacity, flush_time) = (self.alert_spool.0, self.alert_flush_timeout.0);
        let spool = Spool::new(courier.name(), capacity, flush_time, course.clone());
        Ok(Opened {
            format,
            courier,
            spool: Arc::new(spool),
            course,
            wants_progress,
            server,
            stats_file,
            report: report_file.map(|file| (Report::new(self.report_alerts), file)),
        })
    }

    /// With the format, and whether a progress bar may be shown beside it.
    fn open_alerts(&self) -> anyhow::Result<(Box<dyn Courier>, Format, bool)> {
        let path = self.alerts.as_deref().unwrap_or("-".as_ref());
        let settings = self.kafka_config.as_deref();
        if let Some(address) = kafka::Address::parse(path) {
            let address = address.map_err(WrongUsage)?;
            if self.format.is_some_and(|format| format != Format::Eve) {
                bail!(WrongUsage("Kafka takes only --format eve".into()));
            }
            let courier = kafka::open(address, settings, self.kafka_timeout.0)?;
            return Ok((courier, Format::Eve, true));
        }
        if settings.is_some() {
            bail!(WrongUsage("--kafka-config needs --alerts kafka://".into()));
        }
        let mut file = AlertFile::open(path)?;
        let format = self.format.unwrap_or(match file.is_terminal() {
            true => Format::Fast,
            false => Format::Eve,
        });
        if format != Format::None {
            file.mend().into_iter().for_each(tell);
        }
        let wants_progress = format == Format::None || !file.is_pipe();
        Ok((Box::new(file), format, wants_progress))
    }
}

impl Opened {
    pub fn start(self, stats: Arc<Stats>, hangups: &'static AtomicU64) -> anyhow::Result<Outputs> {
        for signal in [SIGINT, SIGTERM] {
            let stopping = self.course.stopping.clone();
            signal_hook::flag::register(signal, stopping).context("cannot handle signals")?;
        }
        let console = console::detach(self.course.clone()).context("cannot start a thread")?;
        let progress = Arc::new(Progress::new(self.wants_progress));
        let errand = Errand {
            spool: self.spool.clone(),
            progress: progress.clone(),
            hangups,
        };
        let writer = AlertWriter::start(self.format, self.courier, errand)?;
        let spool = writer.is_some().then_some(self.spool);
        let metrics = Metrics { stats, spool };
        let address = self.server.as_ref().map(MetricsServer::address);
        if let Some(server) = self.server {
            server.start(metrics.clone())?;
        }
        Ok(Outputs {
            progress,
            writer,
            course: self.course,
            console,
            metrics,
            address,
            stats_file: self.stats_file,
            report: self.report,
            start: Instant::now(),
        })
    }
}

impl AlertSink for Outputs {
    fn accept(&self, rules: &Rules, alerts: &[Alert], scratch: &mut Vec<u8>) -> io::Result<()> {
        (self.report()).map_or(Ok(()), |report| report.accept(rules, alerts, scratch))?;
        self.writer.accept(rules, alerts, scratch)
    }
}

impl Outputs {
    pub fn report(&self) -> Option<&Report> {
        self.report.as_ref().map(|(report, _)| report)
    }

    /// What the start-up line says of them.
    pub fn describe(&self) -> String {
        let url = |address| format!(", metrics at http://{address}/metrics");
        self.address.map(url).unwrap_or_default()
    }

    /// Writes the last alerts, the summary, the final metrics and the report on the `input`. Returns
    /// what went wrong, in the run and here.
    pub fn finish(self, input: &str, mut run: anyhow::Result<()>) -> Vec<anyhow::Error> {
        if self.course.is_live {
            self.course.stopping.store(true, Ordering::Relaxed);
        }
        // Then the run's error is only an echo of the writer's.
        if self
            .metrics
            .spool
            .as_ref()
            .is_some_and(|it| it.has_failed())
        {
            run = Ok(());
        }
        let delivered = self.writer.map_or(Ok(()), AlertWriter::finish);
        self.progress.clear();
        let summary = Summary {
            totals: self.metrics.snapshot(),
            alerts: self.metrics.books(),
            elapsed: self.start.elapsed(),
        };
        if !delivered.as_ref().is_err_and(is_closed_pipe) {
            tell(&summary);
        }
        drop(self.console);
        let json = self.metrics.json(summary.gbps());
        let write = |file| write_last(file, "--stats-json", json, &self.course);
        let written = self.stats_file.map_or(Ok(()), write);
        let reported = self.report.map_or(Ok(()), |(report, file)| {
            write_last(file, "--report", report.html(input, &summary), &self.course)
        });
        let results = [run, delivered, written, reported].into_iter();
        results.filter_map(Result::err).collect()
    }
}

fn write_last(file: OutputFile, flag: &str, text: String, course: &Course) -> anyhow::Result<()> {
    let may_stall = matches!(file, OutputFile::Stream(_));
    let write = move || file.write(|out: &mut dyn Write| out.write_all(text.as_bytes()));
    if !may_stall {
        return write();
    }
    let (sender, outcome) = mpsc::channel();
    let thread = std::thread::Builder::new().spawn(move || sender.send(write()));
    thread.context("cannot start a thread")?;
    loop {
        match outcome.recv_timeout(console::LAST_WORDS_TIME) {
            Ok(written) => return written,
            Err(mpsc::RecvTimeoutError::Timeout) if !course.is_stopping() => {}
            Err(_) => bail!("cannot write {flag}: its reader has stalled"),
        }
    }
}
