//! Turns one worker's matches into alerts, and passes them to the sink in batches.

use std::io;
use std::sync::Arc;

use super::generation::Generation;
use super::signatures::Signatures;
use super::stats::BySeverity;
use super::{Alert, AlertSink, Cause, Rules, Transport};
use crate::decode::Protocol;
use crate::engine::Match;
use crate::excerpt::Excerpt;
use crate::flow::{Origin, Side};
use crate::signature::Buffer;

/// Alerts that go to the sink together, if they come faster than the ticks.
const ALERT_BATCH: usize = 512;

/// How many bytes before the end of a pattern's match are marked, as its start is not known.
const MARKED: usize = 40;

/// The bytes that were just scanned, and the offset in their stream that follows them.
#[derive(Clone, Copy, Default)]
pub struct InHand<'a>(pub &'a [u8], pub u64);

impl<'a> InHand<'a> {
    pub fn whole(data: &'a [u8]) -> Self {
        Self(data, data.len() as u64)
    }

    fn excerpt(self, found: Match) -> Option<Excerpt> {
        let base = self.1.checked_sub(self.0.len() as u64)?;
        let end = found.end.checked_sub(base)? as usize;
        let part = end.saturating_sub(MARKED)..end;
        (!self.0.is_empty()).then(|| Excerpt::new(Buffer::Payload, self.0, base, part))
    }
}

pub struct Outbox<'a> {
    /// Matches of patterns that have yet to be raised.
    pub found: Vec<Match>,
    alerts: Vec<Alert>,
    /// Those of `alerts`.
    rules: Option<Arc<Rules>>,
    sink: &'a dyn AlertSink,
    scratch: Vec<u8>,
    /// The sink's first error, until it is taken.
    failure: Option<io::Error>,
    /// Alerts handed to the sink since this was last taken.
    pub sent: BySeverity,
}

impl<'a> Outbox<'a> {
    pub fn new(sink: &'a dyn AlertSink) -> Self {
        Self {
            found: Vec::new(),
            alerts: Vec::new(),
            rules: None,
            sink,
            scratch: Vec::new(),
            failure: None,
            sent: BySeverity::default(),
        }
    }

    pub fn send(&mut self) {
        if let Some(rules) = self.rules.take()
            && self.failure.is_none()
        {
            for alert in &self.alerts {
                let severity = usize::from(rules.rule(&alert.cause).0.severity);
                self.sent[severity.clamp(1, self.sent.len()) - 1] += 1;
            }
            self.failure = self
                .sink
                .accept(&rules, &self.alerts, &mut self.scratch)
                .err();
        }
        self.alerts.clear();
    }

    /// Fails if the sink has.
    pub fn check(&mut self) -> io::Result<()> {
        self.failure.take().map_or(Ok(()), Err)
    }

    /// Makes alerts of what the generation has just found, all of it on the origin's flow.
    #[inline]
    pub fn raise<S: Signatures>(
        &mut self,
        finder: &mut Generation<S>,
        origin: &Origin,
        bytes: InHand,
    ) {
        if !self.found.is_empty() || finder.signatures.has_findings() {
            self.raise_all(finder, origin, bytes);
        }
    }

    #[inline(never)]
    fn raise_all<S: Signatures>(
        &mut self,
        finder: &mut Generation<S>,
        origin: &Origin,
        bytes: InHand,
    ) {
        if !self
            .rules
            .as_ref()
            .is_some_and(|it| Arc::ptr_eq(it, &finder.rules))
        {
            self.send();
            self.rules = Some(finder.rules.clone());
        }
        if !self.found.is_empty() {
            let (alert, first) = (alerts_from(origin, origin.sender), self.alerts.len());
            let plain = |&found: &Match| alert(Cause::Pattern(found), Vec::new());
            self.alerts.extend(self.found.iter().map(plain));
            if finder.rules.detector.limits.keeps_excerpts {
                for (alert, &found) in self.alerts[first..].iter_mut().zip(&self.found) {
                    alert.excerpts.extend(bytes.excerpt(found));
                }
            }
            self.found.clear();
        }
        for finding in finder.signatures.findings() {
            let (rule, context) = (finding.rule, Box::new(finding.context));
            let alert = alerts_from(origin, finding.sender);
            (self.alerts).push(alert(Cause::Signature { rule, context }, finding.excerpts));
        }
        if self.alerts.len() >= ALERT_BATCH {
            self.send();
        }
    }
}

/// Makes alerts on what `sender` sent. What they share is worked out once.
#[inline(always)]
fn alerts_from(origin: &Origin, sender: Side) -> impl Fn(Cause, Vec<Excerpt>) -> Alert {
    let [source, destination] = [sender, sender.peer()].map(|side| origin.key.address(side));
    let transport = transport(origin, sender);
    move |cause, excerpts| Alert {
        time: origin.time,
        flow_id: origin.flow_id,
        source,
        destination,
        transport,
        vlans: origin.vlans,
        cause,
        excerpts,
    }
}

#[inline(always)]
fn transport(origin: &Origin, sender: Side) -> Transport {
    let (source, destination) = (origin.key.port(sender), origin.key.port(sender.peer()));
    let Some(headers) = origin.segment.map(|segment| segment.headers) else {
        return Transport::Tcp {
            source,
            destination,
        };
    };
    let (kind, code) = (headers.icmp_type, headers.icmp_code);
    match Protocol::of(headers.ip_protocol()) {
        Protocol::Tcp => Transport::Tcp {
            source,
            destination,
        },
        Protocol::Udp => Transport::Udp {
            source,
            destination,
        },
        Protocol::Icmp => Transport::Icmp { kind, code },
        Protocol::Icmpv6 => Transport::Icmp6 { kind, code },
        Protocol::Other => Transport::Other(headers.ip_protocol()),
    }
}
