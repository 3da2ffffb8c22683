//! `--config`: a TOML file whose keys are the long flags.

use std::ffi::OsString;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};
use toml::de::{DeTable, DeValue};

use super::WrongUsage;

pub const FLAG: &str = "config";
const MOST_BYTES: u64 = 1 << 20;

/// The arguments, with flags added for the settings of the file that they name.
pub fn with_settings(
    mut program: Command,
    mut arguments: Vec<OsString>,
) -> anyhow::Result<Vec<OsString>> {
    let lenient = program.clone().ignore_errors(true);
    let Ok(matches) = lenient.try_get_matches_from(&arguments) else {
        return Ok(arguments);
    };
    let (name, given) = matches
        .subcommand()
        .map_or((None, &matches), |(name, given)| (Some(name), given));
    let Ok(Some(path)) = given.try_get_one::<PathBuf>(FLAG) else {
        return Ok(arguments);
    };
    let text = read(path).with_context(|| format!("cannot read {}", path.display()))?;
    program.build();
    let command = name
        .and_then(|name| program.find_subcommand(name))
        .unwrap_or(&program);
    let mistake = |at: usize, reason: &str| {
        let line = text
            .as_bytes()
            .iter()
            .take(at)
            .filter(|&&it| it == b'\n')
            .count()
            + 1;
        WrongUsage(format!("{}:{line}: {reason}", path.display()))
    };
    let table = DeTable::parse(&text)
        .map_err(|it| mistake(it.span().unwrap_or_default().start, it.message()))?;
    let mut flags = Vec::new();
    for (key, value) in table.get_ref() {
        let setting = Setting {
            name: key.get_ref().replace('_', "-"),
            value: value.get_ref(),
        };
        let more = setting.flags(&program, command, given);
        flags.extend(more.map_err(|reason| mistake(key.span().start, &reason))?);
    }
    // Behind a `--` they would be taken for files.
    let end = arguments
        .iter()
        .position(|it| it == "--")
        .unwrap_or(arguments.len());
    arguments.splice(end..end, flags.into_iter().map(OsString::from));
    Ok(arguments)
}

fn read(path: &Path) -> anyhow::Result<String> {
    let mut text = String::new();
    std::fs::File::open(path)?
        .take(MOST_BYTES + 1)
        .read_to_string(&mut text)?;
    ensure!(
        text.len() as u64 <= MOST_BYTES,
        "it is larger than the limit of 1 MiB"
    );
    Ok(text)
}

struct Setting<'a> {
    name: String,
    value: &'a DeValue<'a>,
}

impl Setting<'_> {
    fn flag_of<'c>(&self, command: &'c Command) -> Option<&'c Arg> {
        let is_setting = !matches!(&self.name[..], FLAG | "help" | "version");
        let mut flags = command.get_arguments();
        flags.find(|it| is_setting && it.get_long() == Some(&self.name))
    }

    /// None if it is another command's, or if the command line overrules it.
    fn flags(
        &self,
        program: &Command,
        command: &Command,
        given: &ArgMatches,
    ) -> Result<Vec<String>, String> {
        let name = &self.name;
        let Some(flag) = self.flag_of(command) else {
            let mut commands = program.get_subcommands().chain([program]);
            return match commands.any(|it| self.flag_of(it).is_some()) {
                true => Ok(Vec::new()),
                false => Err(format!(
                    "`{name}` is not a setting; they are the long flags of `--help`"
                )),
            };
        };
        let flags = match (flag.get_action(), self.value) {
            (ArgAction::SetTrue, DeValue::Boolean(is_on)) => {
                Vec::from_iter(is_on.then(|| format!("--{name}")))
            }
            (ArgAction::SetTrue, _) => return Err(format!("`{name}` takes true or false")),
            (ArgAction::Append, DeValue::Array(values)) => {
                let flags = values
                    .iter()
                    .map(|it| self.with_value(command, it.get_ref()));
                flags.collect::<Result<_, _>>()?
            }
            (_, value) => vec![self.with_value(command, value)?],
        };
        let is_given = |flag: &Arg| {
            given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine)
        };
        let excludes = |one, other: &Arg| command.get_arg_conflicts_with(one).contains(&other);
        let are_alternatives = |other: &Arg| {
            command.get_groups().any(|group| {
                let has = |flag: &Arg| group.get_args().any(|id| id == flag.get_id());
                group.is_required_set() && has(flag) && has(other)
            })
        };
        let is_rival = |other| {
            other == flag
                || excludes(flag, other)
                || excludes(other, flag)
                || are_alternatives(other)
        };
        let is_overruled = command
            .get_arguments()
            .filter(|it| is_given(it))
            .any(is_rival);
        Ok(if is_overruled { Vec::new() } else { flags })
    }

    /// Checks the value here, where its line is known.
    fn with_value(&self, command: &Command, value: &DeValue) -> Result<String, String> {
        let name = &self.name;
        let flag = match value {
            DeValue::String(text) => format!("--{name}={text}"),
            DeValue::Integer(number) if number.radix() == 10 => {
                format!("--{name}={}", number.as_str())
            }
            DeValue::Float(number) => format!("--{name}={}", number.as_str()),
            _ => return Err(format!("`{name}` takes a string or a decimal number")),
        };
        match command.clone().try_get_matches_from(["", &flag]) {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::InvalidValue | ErrorKind::ValueValidation
                ) =>
            {
                let text = error.to_string();
                let cause = text.split("\n\n").next().unwrap_or_default();
                Err(cause.trim_start_matches("error: ").replace("\n ", ""))
            }
            _ => Ok(flag),
        }
    }
}
