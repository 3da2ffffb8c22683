//! The command line.

mod cache;
mod check;
mod compile;
mod config;
mod device;
mod explain;
mod files;
mod input;
mod keeper;
mod limits;
mod manual;
mod memory;
mod outputs;
mod payloads;
mod privileges;
mod reload;
mod rule_set;
mod run;
mod scan;
mod signals;
mod trace;
mod units;
mod user;

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::output::{Destination, printable, tell};

const EXAMPLES: &str = "\
Examples:
  regcam-ids -i eth0                                     watch with the starter rules
  regcam-ids -i eth0 --rules et.rules --metrics 9184     or with Snort's or Suricata's
  regcam-ids -r in.pcap --rules my.re --report out.html  inspect a capture
  regcam-ids explain -r in.pcap --rules et.rules --sid 2000419
                                                         learn why a rule did not fire
  regcam-ids check --rules my.re                         say which rules load
  regcam-ids compile --rules my.re -o my.image           compile once, for --rules
  regcam-ids scan --rules my.re FILE...                  search plain files";
const USAGE: &str =
    "regcam-ids [OPTIONS] <-i INTERFACE | -r CAPTURE...>\n       regcam-ids <COMMAND>";
const EXIT_STATUS: &str =
    "0 if the job was done, 1 if it was not or only in part, 2 for wrong usage.";

#[derive(Parser)]
#[command(
    name = "regcam-ids",
    version,
    about = format!("{}.\n\n{EXAMPLES}", env!("CARGO_PKG_DESCRIPTION")),
    override_usage = USAGE,
    after_help = format!("Exit status: {EXIT_STATUS}"),
    arg_required_else_help = true,
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true,
    max_term_width = 110
)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    /// Take settings from a TOML file whose keys are the long flags; flags overrule it
    #[arg(id = config::FLAG, long, global = true, value_name = "FILE")]
    _config: Option<PathBuf>,
    #[command(flatten)]
    run: run::Run,
}

#[derive(Subcommand)]
enum Command {
    /// Say why a rule fired on a capture, or why it did not
    Explain(Box<explain::Explain>),
    /// Search plain files, each as one stream; prints file, sid and end offset
    Scan(scan::Scan),
    /// Build the TCAM image, and report on it
    Compile(compile::Compile),
    /// Say which rules load and what they cost, and why others do not
    Check(check::Check),
    /// Write synthetic traffic that leads into the rules' automaton
    Trace(trace::Trace),
    /// Print the man page
    Manual,
    /// Print completions for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// How a command ended, short of an error that stopped it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Done,
    /// The user has been told what was left out.
    Partial,
}

/// Flags that do not go together, in a way that the parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct WrongUsage(String);

fn execute() -> anyhow::Result<Outcome> {
    let arguments = config::with_settings(Cli::command(), std::env::args_os().collect())?;
    let cli = Cli::parse_from(arguments);
    match cli.command {
        None => cli.run.execute(),
        Some(Command::Explain(explain)) => explain.execute(),
        Some(Command::Scan(scan)) => scan.execute(),
        Some(Command::Compile(compile)) => compile.execute(),
        Some(Command::Check(check)) => check.execute(),
        Some(Command::Trace(trace)) => trace.execute(),
        Some(Command::Manual) => manual::man_page(Cli::command()),
        Some(Command::Completions { shell }) => manual::completions(Cli::command(), shell),
    }
}

/// Runs the program on the process's arguments.
pub fn main() -> ExitCode {
    match execute() {
        Ok(Outcome::Done) => ExitCode::SUCCESS,
        Ok(Outcome::Partial) => ExitCode::FAILURE,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            tell(error_text(&error));
            ExitCode::from(if error.is::<WrongUsage>() { 2 } else { 1 })
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let mut causes = error.chain().filter_map(|e| e.downcast_ref::<io::Error>());
    causes.any(|cause| cause.kind() == ErrorKind::BrokenPipe)
}

fn error_text(error: &anyhow::Error) -> String {
    let text = format!("error: {error:#}");
    text.lines().map(printable).collect::<Vec<_>>().join("\n")
}

/// Writes a report to standard output. A reader that leaves early does not change the outcome.
fn print(report: &str) -> anyhow::Result<()> {
    match Destination::stdout()?.write_all(report.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_flags_are_consistent_and_documented() {
        let command = Cli::command();
        command.clone().debug_assert();
        let pages = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).unwrap();
        let read =
            |page: io::Result<std::fs::DirEntry>| std::fs::read_to_string(page.ok()?.path()).ok();
        let manual: String = pages.filter_map(read).collect();
        for command in command.get_subcommands().chain([&command]) {
            for flag in command.get_arguments().filter_map(|flag| flag.get_long()) {
                assert!(manual.contains(&format!("`--{flag}")), "--{flag}");
            }
        }
    }
}
