//! Where a run's alerts and counts go.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use super::files::OutputFile;
use super::is_closed_pipe;
use super::units::listen_address;
use crate::output::{
    AlertWriter, Destination, Format, Metrics, MetricsServer, Progress, Summary, tell,
};
use crate::sensor::{AlertSink, Stats};

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct OutputFlags {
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

/// Open, so that a wrong path or a taken port is reported before the rules are compiled.
pub struct Opened {
    format: Format,
    alerts: Destination,
    server: Option<MetricsServer>,
    stats_file: Option<OutputFile>,
}

/// At work.
pub struct Outputs {
    pub progress: Arc<Progress>,
    writer: AlertWriter,
    metrics: Metrics,
    address: Option<SocketAddr>,
    stats_file: Option<OutputFile>,
    start: Instant,
}

impl OutputFlags {
    pub fn paths(&self) -> [&Option<PathBuf>; 2] {
        [&self.alerts, &self.stats_json]
    }

    pub fn open(&self) -> anyhow::Result<Opened> {
        let server = self.metrics.map(MetricsServer::bind).transpose()?;
        let stats_file = self.stats_json.as_deref().map(OutputFile::open);
        let stats_file = stats_file.transpose()?;
        let alerts = Destination::append(self.alerts.as_deref().unwrap_or("-".as_ref()))?;
        let format = self.format.unwrap_or(match alerts.is_terminal() {
            true => Format::Fast,
            false => Format::Eve,
        });
        Ok(Opened {
            format,
            alerts,
            server,
            stats_file,
        })
    }
}

impl Opened {
    pub fn start(self, stats: Arc<Stats>, _hangups: &'static AtomicU64) -> anyhow::Result<Outputs> {
        let (metrics, address) = (
            Metrics { stats },
            self.server.as_ref().map(MetricsServer::address),
        );
        if let Some(server) = self.server {
            server.start(metrics.clone())?;
        }
        let progress = Arc::new(Progress::new(
            self.format == Format::None || !self.alerts.is_pipe(),
        ));
        Ok(Outputs {
            writer: AlertWriter::new(self.format, self.alerts, progress.clone()),
            progress,
            metrics,
            address,
            stats_file: self.stats_file,
            start: Instant::now(),
        })
    }
}

impl Outputs {
    pub fn sink(&self) -> &dyn AlertSink {
        &self.writer
    }

    /// What the start-up line says of them.
    pub fn describe(&self) -> String {
        let url = |address| format!(", metrics at http://{address}/metrics");
        self.address.map(url).unwrap_or_default()
    }

    /// Writes the summary and the final metrics. Returns what went wrong, in the run and here.
    pub fn finish(self, run: anyhow::Result<()>) -> Vec<anyhow::Error> {
        self.progress.clear();
        let summary = Summary {
            totals: self.metrics.snapshot(),
            elapsed: self.start.elapsed(),
        };
        if !run.as_ref().is_err_and(is_closed_pipe) {
            tell(&summary);
        }
        let json = self.metrics.json(summary.gbps());
        let write = |out: &mut dyn Write| out.write_all(json.as_bytes());
        let written = self.stats_file.map_or(Ok(()), |file| file.write(write));
        [run, written].into_iter().filter_map(Result::err).collect()
    }
}
