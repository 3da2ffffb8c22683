//! Divides the signatures among the images.
//!
//! A strong pattern costs nothing where its rule does not apply, so all of those share an image.
//! A weak one goes to a small image that is run only on the flows where its rule can match, unless
//! those are the web's: they carry most of all bytes, which should take one scan.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Groups;
use super::choice::{Choice, Pattern};
use crate::detect::gate::Gate;
use crate::signature::{
    AppProtocol, Buffer, End, PortSet, Ranges, Signature, Signatures, Transform, Transport,
};

/// A larger set of ports says too little about a flow.
const MOST_PORTS: usize = 512;
const WEB_PORTS: [u16; 2] = [80, 443];
/// A side that has sent less than this has hardly begun.
const YOUNG_BYTES: u32 = 64;
/// The most images that differ only in their ports.
const MOST_PORT_GROUPS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Subject {
    Payload {
        carrier: Carrier,
        to_server: bool,
        part: Part,
        scope: Scope,
    },
    Buffer {
        buffer: Buffer,
        transforms: Vec<Transform>,
        to_server: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Carrier {
    Tcp,
    Udp,
    Other,
}

/// What an image is run on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Part {
    /// The new bytes of a TCP stream, behind as many old ones as a pattern can span.
    Stream,
    /// The first `NEAR` bytes of a packet or chunk.
    Start,
    /// A whole packet or chunk, for patterns that may look at both its ends.
    Whole,
}

/// The flows that an image is for.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Scope {
    General,
    /// Those on which the client, or the server, has hardly begun.
    Young([bool; 2]),
    App(AppProtocol),
    Ports(End, PortSet),
}

impl Subject {
    pub fn buffer(&self) -> Buffer {
        match self {
            Self::Buffer { buffer, .. } => *buffer,
            Self::Payload { .. } => Buffer::Payload,
        }
    }
}

fn carriers(signature: &Signature) -> impl Iterator<Item = Carrier> {
    let takes = |transport| [Transport::Any, transport].contains(&signature.transport);
    let udp = takes(Transport::Udp) && signature.app.is_none_or(|app| app == AppProtocol::Dns);
    let other = takes(Transport::Icmp) && signature.app.is_none();
    let all = [
        (takes(Transport::Tcp), Carrier::Tcp),
        (udp, Carrier::Udp),
        (other, Carrier::Other),
    ];
    all.into_iter()
        .filter_map(|(takes, carrier)| takes.then_some(carrier))
}

fn each_port(set: &PortSet) -> impl Iterator<Item = u16> {
    set.0.iter().flat_map(|&(first, last)| first..=last)
}

/// The narrower of the signature's sets of ports, if it is narrow, and the ends that must have it.
fn narrow_ports(signature: &Signature, tables: &Signatures) -> Option<(u32, &'static [End])> {
    let size = |ports: u32| {
        let ranges = tables.ports[ports as usize].0.iter();
        ranges
            .map(|&(first, last)| (first..=last).len())
            .sum::<usize>()
    };
    let ends: [(u32, &[End]); 2] = [
        (signature.destination.ports, &[End::Destination]),
        (signature.source.ports, &[End::Source]),
    ];
    let (ports, ends) = ends.into_iter().min_by_key(|&(ports, _)| size(ports))?;
    let ends = match signature.bidirectional {
        true => &[End::Source, End::Destination],
        false => ends,
    };
    let is_web = WEB_PORTS
        .iter()
        .any(|&port| tables.ports[ports as usize].contains(port));
    (signature.services.is_empty() && size(ports) <= MOST_PORTS && !is_web).then_some((ports, ends))
}

fn scope_without_ports(signature: &Signature, choice: &Choice, part: Part) -> Scope {
    let young = Gate::of(signature)
        .most_sent
        .map(|bytes| bytes < YOUNG_BYTES);
    match signature.app {
        // An image for the start of a packet costs little but the call.
        _ if !choice.is_weak || part != Part::Stream => Scope::General,
        _ if young.contains(&true) => Scope::Young(young),
        None | Some(AppProtocol::Http | AppProtocol::Tls) => Scope::General,
        Some(app) => Scope::App(app),
    }
}

/// Puts ports together that are in the same sets. Takes the signatures by their sets, and gives
/// them by these groups.
fn by_port(sets: &Groups<u32, Vec<u32>>, tables: &Signatures) -> Option<Vec<(PortSet, Vec<u32>)>> {
    let mut sets_of = BTreeMap::<u16, Vec<u32>>::new();
    for &set in sets.keys() {
        for port in each_port(&tables.ports[set as usize]) {
            sets_of.entry(port).or_default().push(set);
        }
    }
    let mut groups = Groups::<Vec<u32>, PortSet>::default();
    for (port, sets) in sets_of {
        let Ranges(ranges) = groups.entry(sets).or_default();
        match ranges.last_mut() {
            Some((_, last)) if *last + 1 == port => *last = port,
            _ => ranges.push((port, port)),
        }
    }
    let members = |(of, ports): (Vec<u32>, _)| {
        (
            ports,
            of.iter().flat_map(|set| &sets[set]).copied().collect(),
        )
    };
    (groups.len() <= MOST_PORT_GROUPS).then(|| groups.into_iter().map(members).collect())
}

/// The signatures of each image. `choices` has one for each signature.
pub fn gather(tables: &Signatures, choices: &[Option<Choice>]) -> Groups<Subject, Vec<u32>> {
    let mut subjects = Groups::<Subject, Vec<u32>>::default();
    let mut by_sets = Groups::<_, Groups<u32, Vec<u32>>>::default();
    let payload = |(carrier, to_server, part), scope| Subject::Payload {
        carrier,
        to_server,
        part,
        scope,
    };
    for ((signature, choice), index) in tables.list.iter().zip(choices).zip(0..) {
        let Some(choice) = choice else { continue };
        let sides = [true, false].into_iter();
        for to_server in sides.filter(|&side| signature.flow.sides.includes(side)) {
            if choice.buffer != Buffer::Payload {
                let subject = Subject::Buffer {
                    buffer: choice.buffer,
                    transforms: choice.transforms.to_vec(),
                    to_server,
                };
                subjects.entry(subject).or_default().push(index);
                continue;
            }
            for carrier in carriers(signature) {
                let part = match (&choice.pattern, carrier) {
                    (Pattern::Literal(it), _) if it.is_near => Part::Start,
                    (Pattern::Literal(_), Carrier::Tcp) => Part::Stream,
                    _ => Part::Whole,
                };
                let traffic = (carrier, to_server, part);
                let Some((set, ends)) = narrow_ports(signature, tables).filter(|_| choice.is_weak)
                else {
                    let subject = payload(traffic, scope_without_ports(signature, choice, part));
                    subjects.entry(subject).or_default().push(index);
                    continue;
                };
                for &end in ends {
                    let sets = by_sets.entry((traffic, end)).or_default();
                    sets.entry(set).or_default().push(index);
                }
            }
        }
    }
    for ((traffic, end), sets) in by_sets {
        let Some(groups) = by_port(&sets, tables) else {
            let general = subjects.entry(payload(traffic, Scope::General));
            general.or_default().extend(sets.into_values().flatten());
            continue;
        };
        for (ports, members) in groups {
            subjects.insert(payload(traffic, Scope::Ports(end, ports)), members);
        }
    }
    subjects
}
