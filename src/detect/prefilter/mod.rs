//! The first stage: for each thing that is scanned, an image whose matches flag signatures.

mod choice;
mod rarity;

use std::sync::Arc;

use anyhow::bail;
use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;
use serde::{Deserialize, Serialize};

pub use choice::LONGEST;
use choice::{Choice, Pattern, choose};
use rarity::Rarity;

use super::plan::steps;
use crate::compile::{Options, compile};
use crate::image::{Confirmation, Image, RuleInfo};
use crate::protocol::Recognition;
use crate::rules::{Rule, from_pattern};
use crate::signature::{AppProtocol, Buffer, Signature, Signatures, Step, Transform, Transport};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Prefilter {
    pub subject: Subject,
    pub image: Image,
    /// For each of the image's rules, the signatures that it flags.
    pub flagged: Vec<Vec<u32>>,
    /// Whether no pattern is longer than `LONGEST`.
    pub is_literal: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Subject {
    /// TCP payload, as one endless stream in which every match is reported.
    Stream {
        to_server: bool,
        traffic: Traffic,
    },
    /// The first `LONGEST` bytes of a TCP packet or chunk.
    Start {
        to_server: bool,
    },
    /// A whole TCP packet or chunk, for patterns that may look at both its ends.
    Whole {
        to_server: bool,
    },
    Udp {
        traffic: Traffic,
    },
    /// The payload of any other protocol.
    Other,
    Buffer {
        buffer: Buffer,
        transforms: Vec<Transform>,
        to_server: bool,
    },
}

/// The commonest kinds of flow get images of their own, without the rules that cannot match there.
/// The fewer its patterns, the more of the bytes an engine can pass over at a glance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Traffic {
    /// HTTP to port 80.
    Web,
    /// TLS to port 443.
    Tls,
    /// UDP to port 443.
    Quic,
    Any,
}

impl Traffic {
    pub const ALL: [Self; 4] = [Self::Web, Self::Tls, Self::Quic, Self::Any];

    pub fn of(app: Recognition, server_port: u16, is_tcp: bool) -> Self {
        match (app, server_port) {
            (Recognition::Known(AppProtocol::Http), 80) => Self::Web,
            (Recognition::Known(AppProtocol::Tls), 443) => Self::Tls,
            (Recognition::Failed, 443) if !is_tcp => Self::Quic,
            _ => Self::Any,
        }
    }

    fn admits(self, signature: &Signature, tables: &Signatures, to_server: bool) -> bool {
        let (app, port) = match self {
            Self::Web => (Some(AppProtocol::Http), 80),
            Self::Tls => (Some(AppProtocol::Tls), 443),
            Self::Quic => (None, 443),
            Self::Any => return true,
        };
        let server = if to_server {
            signature.destination
        } else {
            signature.source
        };
        let ignores_ports = signature.bidirectional || !signature.services.is_empty();
        (signature.app.is_none() || signature.app == app)
            && (ignores_ports || tables.ports[server.ports as usize].contains(port))
    }
}

impl Subject {
    pub fn buffer(&self) -> Buffer {
        match self {
            Self::Buffer { buffer, .. } => *buffer,
            _ => Buffer::Payload,
        }
    }
}

type Groups<K, V> = IndexMap<K, V, FxBuildHasher>;

pub fn build(signatures: &Signatures) -> anyhow::Result<Vec<Prefilter>> {
    if signatures.list.is_empty() {
        return Ok(Vec::new());
    }
    let all_steps = signatures.list.iter().flat_map(|it| steps(&it.inspections));
    let rarity = Rarity::learn(all_steps.filter_map(|step| match step {
        Step::Content(content) => Some(&content.bytes[..]),
        _ => None,
    }));
    let mut subjects = Groups::<Subject, Groups<Pattern, Vec<u32>>>::default();
    for (signature, index) in signatures.list.iter().zip(0..) {
        let is_usable = |choice: &Choice| match choice.pattern {
            Pattern::Regex(pcre) => from_pattern(&pcre.pattern, &pcre.flags).is_ok(),
            Pattern::Literal(_) => true,
        };
        let Some(choice) = choose(signature, &rarity).filter(is_usable) else {
            continue;
        };
        for subject in subjects_of(signature, signatures, &choice) {
            let patterns = subjects.entry(subject).or_default();
            patterns
                .entry(choice.pattern.clone())
                .or_default()
                .push(index);
        }
    }
    let compiled = subjects.into_iter().map(|(subject, patterns)| {
        Ok(Prefilter {
            image: image_of(&subject, patterns.keys())?,
            is_literal: patterns.keys().all(|it| matches!(it, Pattern::Literal(_))),
            flagged: patterns.into_values().collect(),
            subject,
        })
    });
    compiled.collect()
}

fn subjects_of(signature: &Signature, tables: &Signatures, choice: &Choice) -> Vec<Subject> {
    let sides = [true, false].into_iter();
    let sides = sides.filter(|&to_server| signature.flow.sides.includes(to_server));
    if choice.buffer != Buffer::Payload {
        let subject = |to_server| Subject::Buffer {
            buffer: choice.buffer,
            transforms: choice.transforms.to_vec(),
            to_server,
        };
        return sides.map(subject).collect();
    }
    let takes = |transport| [Transport::Any, transport].contains(&signature.transport);
    let mut subjects = Vec::new();
    for to_server in sides.clone().filter(|_| takes(Transport::Tcp)) {
        match &choice.pattern {
            Pattern::Regex(_) => subjects.push(Subject::Whole { to_server }),
            Pattern::Literal(literal) if literal.starts_buffer => {
                subjects.push(Subject::Start { to_server })
            }
            Pattern::Literal(_) => {
                let kinds = [Traffic::Web, Traffic::Tls, Traffic::Any].into_iter();
                let kinds = kinds.filter(|traffic| traffic.admits(signature, tables, to_server));
                subjects.extend(kinds.map(|traffic| Subject::Stream { to_server, traffic }));
            }
        }
    }
    if takes(Transport::Udp) && signature.app.is_none_or(|app| app == AppProtocol::Dns) {
        let admits = |traffic: &Traffic| {
            sides
                .clone()
                .any(|side| traffic.admits(signature, tables, side))
        };
        let kinds = [Traffic::Quic, Traffic::Any].into_iter().filter(admits);
        subjects.extend(kinds.map(|traffic| Subject::Udp { traffic }));
    }
    if takes(Transport::Icmp) && signature.app.is_none() {
        subjects.push(Subject::Other);
    }
    subjects
}

fn image_of<'a>(
    subject: &Subject,
    patterns: impl Iterator<Item = &'a Pattern<'a>>,
) -> anyhow::Result<Image> {
    let file: Arc<str> = subject.buffer().name().into();
    let rule = |(pattern, sid): (&Pattern, u32)| {
        let (expr, confirmation) = match pattern {
            Pattern::Literal(literal) => (literal.expr(), Confirmation::default()),
            Pattern::Regex(pcre) => {
                let rule = from_pattern(&pcre.pattern, &pcre.flags)?;
                (rule.expr, rule.confirmation)
            }
        };
        Ok(Rule {
            certain: None,
            info: RuleInfo {
                gid: 0,
                sid,
                rev: 0,
                severity: 0,
                message: String::new(),
                category: String::new(),
            },
            file: file.clone(),
            line: sid as usize,
            expr,
            // A superset will do: the signature has the last word.
            exact: true,
            confirmation,
        })
    };
    let rules: Vec<Rule> = patterns.zip(1..).map(rule).collect::<anyhow::Result<_>>()?;
    let options = Options {
        every_match: matches!(subject, Subject::Stream { .. }),
        ..Options::default()
    };
    let compiled = compile(&rules, &options)?;
    if let Some((_, reason)) = compiled.refused.first() {
        bail!("too many patterns for {file}: {reason}");
    }
    Ok(compiled.image)
}
