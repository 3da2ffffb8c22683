//! Puts a signature's attempt into words: its header, its buffers, and what became of a match.

use super::account::{Cause, Condition, Flow, Status};
use super::header::Header;
use super::pattern::{OTHER_CASE, stuck};
use super::transcript::Transcript;
use crate::detect::Detector;
use crate::detect::probe::{Attempt, Fate, Inspected, Miss};
use crate::excerpt::Excerpt;
use crate::output::counted;
use crate::rules::Quote;
use crate::signature::{Buffer, Inspection, Signature, Step, Threshold, ThresholdKind, Track};

pub fn describe(
    detector: &Detector,
    quote: &Quote,
    attempt: &Attempt,
    transcript: &Transcript,
) -> Flow {
    let signature = detector.signature(attempt.rule);
    let mut conditions = Header {
        detector,
        signature,
        quote,
        attempt,
    }
    .conditions();
    let mut inspections: Vec<_> = signature
        .inspections
        .iter()
        .zip(&attempt.inspections)
        .collect();
    // They are tried by their expense, and shown as they were written.
    inspections.sort_by_key(|(it, _)| it.steps.first().map(|step| step.span.start));
    for (inspection, inspected) in inspections {
        conditions.extend(steps(quote, inspection, inspected, transcript));
    }
    if conditions.iter().all(|it| it.status != Status::Failed) {
        conditions.push(aftermath(detector, signature, attempt));
    }
    Flow {
        flow: attempt.ends.to_string(),
        packet: transcript.packet,
        conditions,
    }
}

fn steps(
    quote: &Quote,
    inspection: &Inspection,
    inspected: &Inspected,
    transcript: &Transcript,
) -> Vec<Condition> {
    let buffer = inspection.buffer;
    let title = |at: usize| match inspection.steps.get(at) {
        Some(step) if buffer == Buffer::Payload => quote.at(step.span).to_owned(),
        Some(step) => format!("{}; {}", buffer.name(), quote.at(step.span)),
        None => buffer.name().to_owned(),
    };
    let show = |excerpt: &Option<Excerpt>| excerpt.as_ref().map(|it| transcript.show(it));
    let held = inspected.held.iter().enumerate();
    let held =
        held.map(|(at, excerpt)| Condition::new(title(at), Status::Held).showing(show(excerpt)));
    let mut conditions: Vec<_> = held.collect();
    if let Some((miss, excerpt)) = &inspected.miss {
        let at = conditions.len();
        let step = inspection.steps.get(at).map(|it| &it.item);
        let blame = blame(buffer, step, miss, excerpt.as_ref(), transcript);
        conditions.push(Condition::failed(title(at), blame).showing(show(excerpt)));
        conditions.extend(
            (at + 1..inspection.steps.len()).map(|at| Condition::new(title(at), Status::Untried)),
        );
    }
    conditions
}

fn blame(
    buffer: Buffer,
    step: Option<&Step>,
    miss: &Miss,
    excerpt: Option<&Excerpt>,
    transcript: &Transcript,
) -> (Cause, String) {
    let name = match buffer {
        Buffer::Payload => "the payload",
        _ => buffer.name(),
    };
    let range = excerpt.map_or(0..0, |it| it.range.clone());
    let (cause, reason) = match miss {
        Miss::Misplaced(window) if window.is_empty() => {
            let reason = format!(
                "It is at offset {}, but the rule leaves it no room in {name}.",
                range.start
            );
            return (Cause::Position, reason);
        }
        Miss::Misplaced(window) => {
            let (from, to, first, last) =
                (range.start, range.end - 1, window.start, window.end - 1);
            let reason = format!(
                "It is at offsets {from} to {to}, but has to lie within {first} to {last}."
            );
            return (Cause::Position, reason);
        }
        Miss::OtherCase => {
            let cure = if matches!(step, Some(Step::Pcre(_))) {
                "the flag `i`"
            } else {
                "`nocase`"
            };
            return (Cause::LetterCase, format!("{OTHER_CASE} Add {cure}."));
        }
        Miss::OtherBuffer => {
            let other = excerpt.map_or(buffer, |it| it.buffer).name();
            (
                Cause::OtherBuffer,
                format!("It is in {other}, but not in {name}."),
            )
        }
        Miss::Forbidden => return (Cause::Negation, "This must not be there, and it is.".into()),
        Miss::GaveUp => {
            return (
                Cause::Limit,
                "The search was given up at --backtrack-limit or --pcre-limit.".into(),
            );
        }
        Miss::Untrue(length) => {
            let (bytes, cursor) = (counted(*length, "byte"), range.start);
            (
                Cause::Test,
                format!(
                    "This is not true of {name}, which has {bytes}, with the cursor at {cursor}."
                ),
            )
        }
        Miss::Absent => (
            Cause::NoBuffer,
            format!("There is no {name} here.").replace("no the ", "no "),
        ),
        Miss::NotFound => (Cause::NoContent, format!("It is not in {name}.")),
        Miss::Partly { is_start } => {
            let part = if *is_start { "first" } else { "last" };
            (
                Cause::NoContent,
                format!(
                    "Only its {part} {} are there.",
                    counted(range.end - range.start, "byte")
                ),
            )
        }
        Miss::Stuck(passed, rest) => stuck(passed, rest),
    };
    let place = excerpt.and_then(|it| transcript.locate(it));
    let is_cut_short = matches!(miss, Miss::Partly { .. } | Miss::Stuck(..));
    if let Some((cause, loss)) = place
        .filter(|_| is_cut_short)
        .and_then(|it| transcript.loss_beside(&it))
    {
        return (cause, format!("{reason} There, {loss}."));
    }
    if let (Some(Step::Content(content)), Cause::NoContent) = (step, cause)
        && let Some(end) = transcript.find_end(&content.bytes)
        && let Some(packet) = transcript.packets_of(end - 1..end).first()
    {
        let reason = format!(
            "{reason} The whole of it ends in packet {packet}, but is not inspected together with these bytes."
        );
        return (Cause::Split, reason + &transcript.remark_on_loss());
    }
    match transcript.any_loss() {
        Some((cause, loss)) if matches!(miss, Miss::NotFound | Miss::Absent) => {
            (cause, format!("{reason} It may have been lost: {loss}."))
        }
        _ => (cause, reason + &transcript.remark_on_loss()),
    }
}

/// Why there was no alert though every condition holds.
fn aftermath(detector: &Detector, signature: &Signature, attempt: &Attempt) -> Condition {
    let (cause, reason) = match (attempt.fate, attempt.passed_by) {
        (Some(Fate::Threshold), _) => {
            let thresholds: Vec<_> = signature.thresholds.iter().map(threshold).collect();
            (Cause::Threshold, format!("The rule matched, but alerts only {}.", thresholds.join(", and ")))
        }
        (Some(Fate::Suppressed), _) => (Cause::Suppressed, "The rule matched, but a `suppress` line covers this flow.".into()),
        (Some(Fate::Silent), _) => (Cause::NoAlert, "The rule matched, but it has `noalert`.".into()),
        (Some(Fate::Passes), _) => (Cause::NoAlert, "The rule matched, but its action is `pass`.".into()),
        (_, Some(rule)) => {
            let sid = detector.signature(rule).info.sid;
            (Cause::Pass, format!("The `pass` rule with sid {sid} matched first."))
        }
        _ if !attempt.fits => (
            Cause::Split,
            "The match spans packets, but `dsize`, `flags`, `no_stream` or the like ties the rule to single ones.".into(),
        ),
        _ => (
            Cause::Timing,
            "All holds by now, but did not yet when these bytes were inspected.".into(),
        ),
    };
    Condition::failed("alert", (cause, reason))
}

fn threshold(threshold: &Threshold) -> String {
    let (matches, seconds) = (threshold.count, threshold.seconds);
    let when = match threshold.kind {
        ThresholdKind::Limit => format!("for the first {matches} matches"),
        ThresholdKind::Threshold => format!("once for every {matches} matches"),
        ThresholdKind::Both => format!("once it has {matches} matches"),
        ThresholdKind::DetectionFilter => format!("after more than {matches} matches"),
    };
    let scope = match threshold.track {
        Track::Source => " from one source",
        Track::Destination => " to one destination",
        Track::Both => " between two hosts",
        Track::Flow => " in one flow",
        Track::Rule => "",
    };
    format!("{when}{scope} within {seconds} s")
}
