//! `check`: which rules load and what they cost, and why others do not.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::io::{self, IsTerminal};

use serde::Serialize;

use super::rule_set::RuleFlags;
use super::{Outcome, print};
use crate::compile::RuleCost;
use crate::output::{Grouped, counted, printable};
use crate::rules::{Diagnostic, Finding};

/// More rules than this would scroll the totals and the dearest rules off a terminal.
const LONG_LIST: usize = 100;
const SHORT_LIST: usize = 20;

#[derive(clap::Args)]
pub struct Check {
    /// Report as one JSON object
    #[arg(long)]
    json: bool,
    /// List every rule even on a terminal, where a long list is cut to the dearest
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    rules: RuleFlags,
}

#[derive(Serialize)]
struct Findings<'a> {
    loaded: usize,
    refused: Vec<Finding<'a>>,
    warnings: Vec<Finding<'a>>,
    rules: Vec<Row<'a>>,
}

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    cost: RuleCost,
    message: &'a str,
}

impl Check {
    pub fn execute(self) -> anyhow::Result<Outcome> {
        let set = self.rules.load()?;
        let rows = set.bundle.costs();
        let rows = rows.into_iter().map(|(cost, rule)| Row {
            cost,
            message: &rule.message,
        });
        let mut findings = Findings {
            loaded: set.bundle.rules(),
            refused: set.refused.iter().map(Diagnostic::finding).collect(),
            warnings: set.warnings.iter().map(Diagnostic::finding).collect(),
            rules: rows.collect(),
        };
        if self.json {
            print(&format!("{}\n", serde_json::to_string(&findings)?))?;
        } else {
            set.tell_all();
            let rules = &mut findings.rules;
            rules.sort_by(|a, b| b.cost.cost.total_cmp(&a.cost.cost));
            let cut = !self.all && rules.len() > LONG_LIST && io::stdout().is_terminal();
            let listed = if cut { SHORT_LIST } else { rules.len() };
            print(&Table { findings, listed }.to_string())?;
        }
        set.require_rules()?;
        Ok(match set.refused.is_empty() {
            true => Outcome::Done,
            false => Outcome::Partial,
        })
    }
}

struct Table<'a> {
    findings: Findings<'a>,
    listed: usize,
}

impl Display for Table<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Findings { refused, rules, .. } = &self.findings;
        let loaded = counted(rules.len() as u64, "rule");
        writeln!(
            f,
            "{loaded} loaded, {} refused",
            Grouped(refused.len() as u64)
        )?;
        if rules.is_empty() {
            return Ok(());
        }

        let mut totals = BTreeMap::<&str, (u64, u64, f64)>::new();
        for Row { cost, .. } in rules {
            let total = totals.entry(&cost.runs).or_default();
            *total = (total.0 + 1, total.1 + cost.entries, total.2 + cost.cost);
        }
        let width = totals.keys().map(|runs| runs.len()).fold(4, usize::max);
        writeln!(f, "\n{:>14}{:>14}{:>11}  runs", "rules", "cost", "entries")?;
        for (runs, (count, entries, cost)) in totals {
            let (count, entries) = (Grouped(count), Grouped(entries));
            writeln!(f, "{count:>14}{cost:>14.6}{entries:>11}  {runs}")?;
        }

        let heading = format!("{:>14}{:>14}{:>11}", "gid:sid", "cost", "entries");
        writeln!(f, "\n{heading}  {:width$}  message", "runs")?;
        for Row {
            cost: rule,
            message,
        } in &rules[..self.listed]
        {
            let RuleCost { runs, cost, .. } = rule;
            let (id, entries) = (format!("{}:{}", rule.gid, rule.sid), Grouped(rule.entries));
            let message = printable(message);
            writeln!(
                f,
                "{id:>14}{cost:>14.6}{entries:>11}  {runs:width$}  {message}"
            )?;
        }
        match rules.len() - self.listed {
            0 => Ok(()),
            rest => writeln!(f, "and {} more; --all lists them", Grouped(rest as u64)),
        }
    }
}
