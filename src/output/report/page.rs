//! The report's HTML. All text from rules, packets and file names goes through `escaped`.

use std::cmp::Reverse;
use std::fmt::Display;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use indicatif::HumanBytes;
use sha2::{Digest, Sha256};

use super::chart::{Bar, chart};
use super::timeline::{Bucket, Timeline};
use super::{Gathered, Hosts, Report, Row};
use crate::excerpt::Excerpt;
use crate::image::RuleInfo;
use crate::output::clock::{Clock, Style};
use crate::output::metrics::mean_stride;
use crate::output::{Grouped, Summary, counted, printable};
use crate::sensor::{Reason, Snapshot};

const STYLE: &str = include_str!("style.css");
const SCRIPT: &str = include_str!("filter.js");
const TOP: usize = 10;

pub fn escaped(text: &str) -> String {
    let text = printable(text).replace('&', "&amp;").replace('"', "&quot;");
    text.replace('<', "&lt;").replace('>', "&gt;")
}

fn time_text(time: u64) -> String {
    String::from_utf8_lossy(Clock::new(Style::Eve).text(time)).replace('T', " ")
}

fn section(title: &str, body: impl Display) -> String {
    format!("<section><h2>{title}</h2>{body}</section>\n")
}

fn remark(text: &str) -> String {
    format!(r#"<p class="remark">{}</p>"#, escaped(text))
}

/// Counts with their labels, the greatest first.
fn ranking(mut rows: Vec<(u64, String)>, most: usize) -> String {
    rows.sort_by_key(|row| Reverse(row.0));
    let row = |(count, label): &(u64, String)| {
        format!(
            r#"<tr><td class="number">{}</td><td>{}</td></tr>"#,
            Grouped(*count),
            escaped(label)
        )
    };
    match rows.iter().take(most).map(row).collect::<String>() {
        rows if rows.is_empty() => remark("None."),
        rows => format!("<table>{rows}</table>"),
    }
}

fn top_hosts(hosts: &Hosts) -> String {
    let rows = hosts
        .alerts
        .iter()
        .map(|(host, alerts)| (*alerts, host.to_string()));
    let mut html = ranking(rows.collect(), TOP);
    if hosts.uncounted > 0 {
        let alerts = counted(hosts.uncounted, "alert");
        html += &remark(&format!(
            "{alerts} of later hosts went uncounted (--report-alerts)."
        ));
    }
    html
}

fn figures(summary: &Summary, alerts: u64) -> String {
    let totals = &summary.totals;
    let figures = [
        ("alerts", Grouped(alerts).to_string()),
        ("packets", Grouped(totals.packets).to_string()),
        ("inspected", HumanBytes(totals.counts.inspected).to_string()),
        (
            "uninspected",
            HumanBytes(totals.counts.uninspected()).to_string(),
        ),
        ("rules", Grouped(totals.rules).to_string()),
        ("Gb/s in this run", format!("{:.2}", summary.gbps())),
    ];
    let figure = |(name, value)| format!("<div><b>{value}</b>{name}</div>");
    format!(
        r#"<div class="figures">{}</div>"#,
        figures.map(figure).concat()
    )
}

fn timelines(timeline: &Timeline) -> String {
    let (buckets, width) = (timeline.buckets(), timeline.width);
    let (Some(first), Some(last)) = (buckets.first(), buckets.last()) else {
        return remark("There were no packets.");
    };
    let rate = |bits: f64| match bits {
        ..1e6 => format!("{:.1} kb/s", bits / 1e3),
        ..1e9 => format!("{:.1} Mb/s", bits / 1e6),
        _ => format!("{:.1} Gb/s", bits / 1e9),
    };
    let alerts = |alerts: f64| counted(alerts as u64, "alert");
    let bars = |value: &dyn Fn(&Bucket) -> f64, text: &dyn Fn(f64) -> String| {
        let bar = |(start, bucket): &(u64, Bucket)| Bar {
            value: value(bucket),
            title: format!("{}: {}", time_text(*start), text(value(bucket))),
        };
        buckets.iter().map(bar).collect::<Vec<_>>()
    };
    let step = format!("{:.3?}", Duration::from_nanos(width));
    let ends = [first.0, last.0.saturating_add(width)].map(time_text);
    chart(
        "alerts",
        &bars(&|it| it.alerts as f64, &alerts),
        |peak| format!("Alerts: up to {} in a bar of {step}", Grouped(peak as u64)),
        &[],
    ) + &chart(
        "traffic",
        &bars(&|it| it.bytes as f64 * 8e9 / width as f64, &rate),
        |peak| format!("Traffic: up to {}", rate(peak)),
        &ends,
    )
}

fn strides(totals: &Snapshot) -> String {
    let Some(mean) = mean_stride(&totals.tally) else {
        return remark("No lookup was sampled.");
    };
    let bar = |(stride, lookups): (u64, u64)| Bar {
        value: lookups as f64,
        title: format!(
            "{}: {}",
            counted(stride, "byte"),
            counted(lookups, "lookup")
        ),
    };
    let bars: Vec<_> = (1..).zip(totals.tally.strides).map(bar).collect();
    let labels: Vec<_> = (1..=bars.len()).map(|stride| stride.to_string()).collect();
    chart(
        "strides",
        &bars,
        |_| format!("Bytes for each TCAM lookup: {mean:.2} on average"),
        &labels,
    )
}

fn blind_spots(summary: &Summary) -> String {
    let counts = &summary.totals.counts;
    let reasons = Reason::ALL.into_iter().filter(|&why| counts[why] > 0);
    let rows = reasons.map(|why| (counts[why], why.help().to_owned()));
    let notes = summary
        .notes()
        .map(|note| remark(&format!("Note: {note}.")));
    ranking(rows.collect(), usize::MAX) + &notes.collect::<String>()
}

fn alert_table(all: &Gathered) -> String {
    let bytes = |excerpt: &Excerpt| {
        let [before, marked, after] = excerpt.texts().map(|text| escaped(&text));
        let buffer = excerpt.buffer.name();
        format!(
            "<div><small>{buffer}</small> <code>{before}<mark>{marked}</mark>{after}</code></div>"
        )
    };
    let row = |row: &Row| {
        let (info, _) = &all.rules[row.rule];
        format!(
            "<tr><td>{}</td> <td class=\"severity{}\">{}</td> <td>{}:{} {}</td> <td>{}</td> <td>{}</td></tr>\n",
            time_text(row.time),
            info.severity.min(3),
            info.severity,
            info.gid,
            info.sid,
            escaped(&info.message),
            escaped(&row.ends.to_string()),
            row.excerpts.iter().map(bytes).collect::<String>(),
        )
    };
    let left_out = match all.alerts - all.rows.len() as u64 {
        0 => String::new(),
        later => remark(&format!(
            "This table leaves out {} (--report-alerts).",
            counted(later, "later alert")
        )),
    };
    format!(
        r#"<p><input id="filter" type="search" placeholder="Filter by any words" aria-label="Filter"> <output id="shown"></output></p>{left_out}
<table id="alerts"><thead><tr><th>Time</th><th>Severity</th><th>Rule</th><th>Flow</th><th>Matched bytes</th></tr></thead>
<tbody>{}</tbody></table>"#,
        all.rows.iter().map(row).collect::<String>(),
    )
}

impl Report {
    pub fn html(&self, title: &str, summary: &Summary) -> String {
        let all = &mut *self.lock();
        all.rows.sort_by_key(|row| row.time);
        let label = |(info, alerts): &(RuleInfo, u64)| {
            (
                *alerts,
                format!("{}:{} {}", info.gid, info.sid, info.message),
            )
        };
        let panels = [
            section(
                "Top rules",
                ranking(all.rules.values().map(label).collect(), TOP),
            ),
            section("Top sources", top_hosts(&all.sources)),
            section("Top destinations", top_hosts(&all.destinations)),
            section("Blind spots", blind_spots(summary)),
            section("Stride", strides(&summary.totals)),
        ];
        // Should an escape ever be missed, the browser still runs no other script and loads nothing.
        let hash = BASE64_STANDARD.encode(Sha256::digest(SCRIPT));
        format!(
            r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{hash}'">
<title>regcam-ids: {title}</title><style>{STYLE}</style></head>
<body><h1>regcam-ids: {title}</h1>
{}{}<div class="panels">{}</div>{}<script>{SCRIPT}</script></body></html>
"#,
            figures(summary, all.alerts),
            section("Timeline", timelines(&all.timeline)),
            panels.concat(),
            section("Alerts", alert_table(all)),
            title = escaped(title),
        )
    }
}
