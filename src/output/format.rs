//! Alerts as lines of text. All that depends only on the rule is formatted once.

use std::borrow::Cow;
use std::net::IpAddr;

use serde_json::{Map, Value};

use super::clock::{Clock, Style};
use super::community_id::community_id;
use super::printable;
use crate::detect::{Context, Detector};
use crate::image::RuleInfo;
use crate::printable::is_unprintable;
use crate::protocol::Recognition;
use crate::sensor::{Alert, Cause, Rules, Transport};
use crate::signature::{End, Signature};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// One readable line an alert, as in Suricata's fast.log
    Fast,
    /// One JSON object a line, as in Suricata's eve.json
    Eve,
    /// Count alerts, and write none
    None,
}

pub struct Formatter {
    style: Style,
}

impl Formatter {
    /// `None` for the format that writes nothing.
    pub fn new(format: Format) -> Option<Self> {
        let style = match format {
            Format::Fast => Style::Fast,
            Format::Eve => Style::Eve,
            Format::None => return None,
        };
        Some(Self { style })
    }

    /// Appends a line for each alert.
    pub fn format(&self, rules: &Rules, alerts: &[Alert], out: &mut Vec<u8>) {
        let mut clock = Clock::new(self.style);
        for same in alerts.chunk_by(Alert::has_origin_of) {
            let (time, start) = (clock.text(same[0].time), out.len());
            match self.style {
                Style::Fast => out.extend_from_slice(time),
                Style::Eve => eve_origin(Line(out), &same[0], time),
            }
            let shared = start..out.len();
            for (index, alert) in same.iter().enumerate() {
                if index > 0 {
                    out.extend_from_within(shared.clone());
                }
                let (rule, target) = self.rule_text(rules, &alert.cause);
                match self.style {
                    Style::Fast => fast_cause(Line(out), alert, rule),
                    Style::Eve => eve_cause(Line(out), alert, rule, target),
                }
            }
        }
    }

    /// With the end that the rule names as the target.
    fn rule_text<'r>(&self, rules: &'r Rules, cause: &Cause) -> (&'r str, Option<End>) {
        let (info, signature) = rules.rule(cause);
        let metadata = |signature| eve_metadata(&rules.detector, signature);
        let text = rules.text(cause, || match self.style {
            Style::Fast => fast_rule(info),
            Style::Eve => eve_rule(info) + &signature.map(metadata).unwrap_or_default(),
        });
        (text, signature.and_then(|signature| signature.target))
    }
}

fn eve_metadata(detector: &Detector, signature: &Signature) -> String {
    let mut metadata = Map::new();
    for (key, value) in detector.metadata(signature) {
        if let Value::Array(values) = metadata.entry(key).or_insert(Value::Array(Vec::new())) {
            values.push(value[..].into());
        }
    }
    match metadata.is_empty() {
        true => String::new(),
        false => format!(r#","metadata":{}"#, json(&metadata.into())),
    }
}

fn fast_rule(rule: &RuleInfo) -> String {
    // Parsers of fast.log expect the field, and this is Suricata's word for an empty one.
    let category = match rule.category.as_str() {
        "" => "(null)",
        category => category,
    };
    format!(
        "  [**] [{}:{}:{}] {} [**] [Classification: {}] [Priority: {}] {{",
        rule.gid,
        rule.sid,
        rule.rev,
        printable(&rule.message),
        printable(category),
        rule.severity,
    )
}

/// The rest of a line, after its time.
fn fast_cause(mut line: Line, alert: &Alert, rule: &str) {
    let (protocol, source, destination) = protocol_and_numbers(alert.transport);
    line.text(rule).text(&*protocol).text("} ");
    line.address(alert.source).text(":").number(source);
    line.text(" -> ").address(alert.destination);
    line.text(":").number(destination).text("\n");
}

/// The `alert` object, left open.
fn eve_rule(rule: &RuleInfo) -> String {
    format!(
        r#"{{"action":"allowed","gid":{},"signature_id":{},"rev":{},"signature":{},"category":{},"severity":{}"#,
        rule.gid,
        rule.sid,
        rule.rev,
        json(&rule.message[..].into()),
        json(&rule.category[..].into()),
        rule.severity,
    )
}

/// JSON allows some control characters as they are; a terminal and a line splitter do not.
pub fn json(value: &Value) -> String {
    let text = value.to_string();
    if !text.contains(is_unprintable) {
        return text;
    }
    text.chars()
        .map(|c| match is_unprintable(c) {
            true => format!("\\u{:04x}", u32::from(c)),
            false => c.to_string(),
        })
        .collect()
}

/// The start of a line, which a packet's alerts share.
fn eve_origin(mut line: Line, alert: &Alert, time: &[u8]) {
    let (protocol, first, second) = protocol_and_numbers(alert.transport);
    line.text(r#"{"timestamp":""#).text(time);
    line.text(r#"","flow_id":"#).number(alert.flow_id);
    line.text(r#","event_type":"alert""#);
    let [outer, inner] = alert.vlans;
    if alert.vlans != [0, 0] {
        line.text(r#","vlan":["#).number(outer);
        if inner != 0 {
            line.text(",").number(inner);
        }
        line.text("]");
    }
    let ends = alert.ends();
    line.text(r#","src_ip":""#).address(alert.source);
    line.text(r#"","src_port":"#).number(ends.source.port());
    line.text(r#","dest_ip":""#).address(alert.destination);
    line.text(r#"","dest_port":"#)
        .number(ends.destination.port());
    line.text(r#","proto":""#).text(&*protocol).text("\"");
    if matches!(
        alert.transport,
        Transport::Icmp { .. } | Transport::Icmp6 { .. }
    ) {
        line.text(r#","icmp_type":"#).number(first);
        line.text(r#","icmp_code":"#).number(second);
    }
    let id = community_id(alert.source, alert.destination, alert.transport);
    line.text(r#","community_id":""#).text(id);
    line.text(r#"","alert":"#);
}

fn eve_cause(mut line: Line, alert: &Alert, rule: &str, target: Option<End>) {
    line.text(rule);
    if let Some(target) = target {
        let ends = alert.ends();
        let mut ends = [ends.source, ends.destination];
        ends.rotate_left(usize::from(target == End::Source));
        for (role, end) in ["source", "target"].into_iter().zip(ends) {
            line.text(",\"")
                .text(role)
                .text(r#"":{"ip":""#)
                .address(end.ip());
            line.text(r#"","port":"#).number(end.port()).text("}");
        }
    }
    line.text("}");
    match &alert.cause {
        Cause::Pattern(found) => drop(
            line.text(r#","regcam":{"end":"#)
                .number(found.end)
                .text("}"),
        ),
        Cause::Signature { context, .. } => eve_context(&mut line, context),
    }
    line.text("}\n");
}

/// The digits of an EVE line's `flow_id`, which only the timestamp precedes.
#[cfg(feature = "kafka")]
pub fn flow_id_of(line: &[u8]) -> &[u8] {
    let field = line.split(|&byte| byte == b',').nth(1).unwrap_or_default();
    field.strip_prefix(br#""flow_id":"#).unwrap_or_default()
}

fn eve_context(line: &mut Line, context: &Context) {
    for (name, value) in &context.fields {
        line.text(",\"").text(name).text("\":").text(json(value));
    }
    let protocol = match context.app {
        Recognition::Known(protocol) => Some(protocol.name()),
        Recognition::Failed => Some("failed"),
        Recognition::Pending => None,
    };
    if let Some(protocol) = protocol {
        line.text(r#","app_proto":""#).text(protocol).text("\"");
    }
    if let Some(original) = context.original {
        line.text(r#","app_proto_orig":""#)
            .text(original.name())
            .text("\"");
    }
    let direction = if context.to_server {
        "to_server"
    } else {
        "to_client"
    };
    line.text(r#","direction":""#).text(direction).text("\"");
}

/// The protocol's name, with the two ports or with ICMP's type and code.
fn protocol_and_numbers(transport: Transport) -> (Cow<'static, str>, u16, u16) {
    let (name, first, second) = match transport {
        Transport::Tcp {
            source,
            destination,
        } => ("TCP", source, destination),
        Transport::Udp {
            source,
            destination,
        } => ("UDP", source, destination),
        Transport::Icmp { kind, code } => ("ICMP", kind.into(), code.into()),
        Transport::Icmp6 { kind, code } => ("IPv6-ICMP", kind.into(), code.into()),
        Transport::Other(number) => return (format!("{number:03}").into(), 0, 0),
    };
    (name.into(), first, second)
}

/// Appends without `core::fmt`, which would cost more than finding the match.
struct Line<'a>(&'a mut Vec<u8>);

impl Line<'_> {
    fn text(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        self.0.extend_from_slice(text.as_ref());
        self
    }

    fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.text(itoa::Buffer::new().format(number))
    }

    /// IPv6 is written in full, as Suricata does, so that a port after it is unambiguous.
    fn address(&mut self, address: IpAddr) -> &mut Self {
        match address {
            IpAddr::V4(address) => {
                for octet in address.octets() {
                    self.number(octet).text(".");
                }
            }
            IpAddr::V6(address) => {
                for group in address.segments() {
                    let digit = |shift: u16| b"0123456789abcdef"[usize::from(group >> shift & 15)];
                    self.text([12, 8, 4, 0].map(digit)).text(":");
                }
            }
        }
        self.0.pop();
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compile::{Options, compile};
    use crate::detect::Bundle;
    use crate::engine::Match;
    use crate::rules::from_pattern;

    #[test]
    fn a_line_is_the_same_whatever_alert_comes_before_it() {
        let rule = from_pattern(b"a", "").unwrap();
        let bundle = Bundle {
            image: compile(&[rule], &Options::default()).unwrap().image,
            ..Bundle::default()
        };
        let mut rng = fastrand::Rng::with_seed(1);
        let alert = |end| {
            let mut seldom = || u8::from(rng.u8(..8) == 0);
            Alert {
                time: u64::from(seldom()) * 1000,
                flow_id: seldom().into(),
                source: [10, 0, 0, seldom()].into(),
                destination: [10, 0, 1, seldom()].into(),
                transport: Transport::Other(seldom()),
                vlans: [seldom().into(), 0],
                cause: Cause::Pattern(Match { end, rule: 0 }),
                excerpts: Vec::new(),
            }
        };
        let alerts = Vec::from_iter((0..400).map(alert));
        let rules = Rules::new(bundle, Default::default(), Default::default(), None).unwrap();
        let formatter = Formatter::new(Format::Eve).unwrap();
        let (mut together, mut apart) = (Vec::new(), Vec::new());
        formatter.format(&rules, &alerts, &mut together);
        (alerts.chunks(1)).for_each(|one| formatter.format(&rules, one, &mut apart));
        assert!(together == apart);
        assert_eq!(apart.iter().filter(|&&byte| byte == b'\n').count(), 400);
    }
}
