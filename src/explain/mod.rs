//! Says why a rule fired, or why it did not.
//!
//! The sensor runs as ever, with every rule, and so decides whether this one fires. Meanwhile a
//! `Probe` notes where a signature comes nearest; for a `.re` rule a further pass does. A last pass
//! takes a `transcript` of the chosen flows, for their packets and holes.

mod account;
mod header;
mod pattern;
mod replay;
mod sets;
mod signature;
mod text;
mod transcript;

use std::io;
use std::sync::{Mutex, PoisonError};

pub use account::Account;
pub use replay::Replay;

use crate::detect::probe::Probe;
use crate::image::Confirmation;
use crate::output::counted;
use crate::rules::{self, Absence, Quote, Sources};
use crate::sensor::{self, Alert, AlertSink, Rules, Snapshot};
use account::{Cause, Condition, Flow, Status};
use transcript::Transcript;

/// The account of a rule that was not loaded.
pub fn of_absence(sid: u32, absence: Absence) -> Account {
    let mut account = Account {
        sid,
        ..Account::default()
    };
    match absence {
        Absence::Refused(refusal) => {
            (account.file, account.line) = (refusal.file.clone(), refusal.line);
            account.blame(
                Cause::Refused,
                format!("The rule was refused: {}.", refusal.reason),
            );
        }
        Absence::CommentedOut(file, line) => {
            (account.file, account.line) = (file.into(), line);
            account.blame(Cause::CommentedOut, "The rule is commented out.");
        }
    }
    account
}

/// The sink of a run that explains one rule.
pub struct Inquiry {
    gid: u32,
    sid: u32,
    most: usize,
    /// The first, and how many there were.
    alerts: Mutex<(Vec<Alert>, u64)>,
}

impl AlertSink for Inquiry {
    fn accept(&self, rules: &Rules, alerts: &[Alert], _: &mut Vec<u8>) -> io::Result<()> {
        let (first, count) = &mut *self.alerts.lock().unwrap_or_else(PoisonError::into_inner);
        for alert in alerts {
            let (info, _) = rules.rule(&alert.cause);
            if (info.gid, info.sid) == (self.gid, self.sid) {
                *count += 1;
                first.extend((first.len() < self.most).then(|| alert.clone()));
            }
        }
        Ok(())
    }
}

impl Inquiry {
    /// Prepares the rules for a run that shows up to `most` flows.
    pub fn new(rules: &mut Rules, gid: u32, sid: u32, most: usize) -> Self {
        rules.detector.limits.keeps_excerpts = true;
        rules.detector.probe = Some(Probe::new(&rules.detector, gid, sid, most));
        Self {
            gid,
            sid,
            most,
            alerts: Mutex::default(),
        }
    }

    /// After the run, whose counts are `totals`.
    pub fn conclude(
        self,
        rules: &Rules,
        sources: Sources,
        replay: &Replay,
        totals: &Snapshot,
    ) -> anyhow::Result<Account> {
        let (alerts, count) = self
            .alerts
            .into_inner()
            .unwrap_or_else(PoisonError::into_inner);
        let (detector, id) = (&rules.detector, (self.gid, self.sid));
        let mut account = Account {
            gid: Some(self.gid),
            sid: self.sid,
            fired: count > 0,
            alerts: count,
            ..Account::default()
        };
        let signature = detector
            .signatures()
            .find(|it| (it.info.gid, it.info.sid) == id);
        if let (Some(signature), Some(probe)) = (signature, &detector.probe) {
            account.message = Some(signature.info.message.clone());
            account.file = detector.tables.files[signature.file as usize].clone();
            account.line = signature.line as usize;
            account.flows = hits(&alerts, None, replay)?;
            if !account.fired {
                let quote =
                    Quote::of(sources.text(&account.file), account.line).unwrap_or_default();
                let attempts = probe.take_attempts();
                let transcripts =
                    Transcript::take(replay, attempts.iter().map(|it| (it.ends, it.time)))?;
                let describe = |(attempt, transcript)| {
                    signature::describe(detector, &quote, attempt, transcript)
                };
                account.flows = attempts.iter().zip(&transcripts).map(describe).collect();
            }
            if let held_back @ 1.. = probe.held_back() {
                let times = counted(held_back, "time");
                account.notes.push(format!(
                    "a threshold or a suppression held an alert back {times}"
                ));
            }
        } else {
            let mut loaded = rules::load(sources, false)?.rules.into_iter();
            if let Some(rule) = loaded.find(|it| (it.info.gid, it.info.sid) == id) {
                account.message = Some(rule.info.message);
                (account.file, account.line) = (rule.file[..].into(), rule.line);
                account.flows = match account.fired {
                    true => hits(&alerts, Some(&rule.confirmation), replay)?,
                    false => pattern::nearest(&rule.confirmation, replay, self.most)?,
                };
            }
        }
        if !account.fired {
            summarise(&mut account, totals);
        }
        Ok(account)
    }
}

fn hits(
    alerts: &[Alert],
    pattern: Option<&Confirmation>,
    replay: &Replay,
) -> anyhow::Result<Vec<Flow>> {
    if alerts.is_empty() {
        return Ok(Vec::new());
    }
    let transcripts = Transcript::take(replay, alerts.iter().map(|it| (it.ends(), it.time)))?;
    let describe = |(alert, transcript): (&Alert, &Transcript)| {
        let held = |it| Condition::new("match", Status::Held).showing(Some(transcript.show(it)));
        Flow {
            flow: alert.ends().to_string(),
            packet: transcript.packet,
            conditions: match (&alert.cause, pattern) {
                (sensor::Cause::Pattern(found), Some(pattern)) => {
                    vec![pattern::hit(pattern, found.end, transcript)]
                }
                _ => alert.excerpts.iter().map(held).collect(),
            },
        }
    };
    Ok(alerts.iter().zip(&transcripts).map(describe).collect())
}

fn summarise(account: &mut Account, totals: &Snapshot) {
    let mut conditions = account.flows.iter().flat_map(|it| &it.conditions);
    let (cause, reason) = match conditions.find(|it| it.status == Status::Failed) {
        Some(Condition {
            condition,
            cause: Some(cause),
            reason: Some(reason),
            ..
        }) => match &condition[..] {
            "alert" => (*cause, reason.clone()),
            _ => (*cause, format!("`{condition}` failed. {reason}")),
        },
        _ => (
            Cause::NoTraffic,
            "The capture has nothing that the rule could be held against.".into(),
        ),
    };
    account.blame(cause, reason);
    for why in sensor::Reason::ALL
        .into_iter()
        .filter(|&why| totals.counts[why] > 0)
    {
        let (bytes, name) = (counted(totals.counts[why], "byte"), why.name());
        account.notes.push(format!(
            "{bytes} of this capture went uninspected ({name}): {}",
            why.help()
        ));
    }
}
