//! Puts into words the conditions of a signature that need no payload.

use std::net::SocketAddr;

use super::account::{Cause, Condition, Status};
use super::sets;
use crate::detect::probe::Attempt;
use crate::detect::{Detector, Failure};
use crate::protocol::Recognition;
use crate::rules::Quote;
use crate::signature::{
    BitChange, Endpoint, Field, PacketTest, Sides, Signature, Span, StateOperation, Transport,
};

const MOST_SETTERS: usize = 5;

pub struct Header<'a> {
    pub detector: &'a Detector,
    pub signature: &'a Signature,
    pub quote: &'a Quote,
    pub attempt: &'a Attempt,
}

impl Header<'_> {
    /// In the order in which they are checked. Those that any traffic meets are left out.
    pub fn conditions(&self) -> Vec<Condition> {
        let (signature, quote, attempt) = (self.signature, self.quote, self.attempt);
        let option = |span: Span| (Failure::Option(span), quote.at(span).to_owned());
        let pair = |name, [from, to]: [usize; 2]| {
            let (from, to) = (quote.word(from), quote.word(to));
            let arrow = if signature.bidirectional { "<>" } else { "->" };
            format!("{name} {from} {arrow} {to}")
        };
        let is_of_route =
            |test: &PacketTest| matches!(test, PacketTest::Field(Field::IpProtocol, _));
        let tests = |of_route: bool| {
            let tests = signature
                .tests
                .iter()
                .filter(move |it| is_of_route(&it.item) == of_route);
            tests.map(move |it| option(it.span))
        };
        let protocol = |name: &str| format!("protocol {name}");
        let ports = (Failure::Ports, pair("ports", [3, 6]));
        let (early_ports, late_ports) = match signature.services.is_empty() {
            true => (Some(ports), None),
            false => (
                None,
                Some(ports).filter(|_| attempt.conditions == Err(Failure::Ports)),
            ),
        };

        let mut route = Vec::new();
        if signature.transport != Transport::Any {
            route.push((Failure::Transport, protocol(quote.word(1))));
        }
        route.extend(tests(true).chain(early_ports));
        route.push((Failure::Addresses, pair("addresses", [2, 5])));
        route.retain(|(failure, text)| {
            !text.ends_with(" any -> any") || attempt.route == Err(*failure)
        });

        let flow = &signature.flow;
        let direction = match flow.sides {
            Sides::Both => None,
            Sides::ToServer => Some("direction to the server"),
            Sides::ToClient => Some("direction to the client"),
        };
        let services = || Some(signature.services.join(" or ")).filter(|it| !it.is_empty());
        let app = signature
            .app
            .map(|it| it.name().to_owned())
            .or_else(services);
        let state = |wanted: Option<bool>, texts: [&str; 2]| {
            wanted.map(|it| texts[usize::from(it)].to_owned())
        };
        let plain = [
            (Failure::Direction, direction.map(str::to_owned)),
            (Failure::AppProtocol, app.as_deref().map(protocol)),
            (Failure::Ports, late_ports.map(|it| it.1)),
            (
                Failure::Established,
                state(
                    flow.established,
                    ["flow:not_established", "flow:established"],
                ),
            ),
            (
                Failure::Fragmentation,
                state(flow.defragmented, ["flow:no_frag", "flow:only_frag"]),
            ),
        ];
        let plain = plain
            .into_iter()
            .filter_map(|(failure, text)| Some((failure, text?)));
        let reads = signature.state.iter().filter(|it| is_test(&it.item));
        let mut moment: Vec<_> = plain
            .chain(tests(false))
            .chain(reads.map(|it| option(it.span)))
            .collect();
        moment.dedup();

        let mut conditions = self.judged(route, attempt.route);
        conditions.extend(self.judged(moment, attempt.conditions));
        conditions
    }

    fn judged(&self, list: Vec<(Failure, String)>, outcome: Result<(), Failure>) -> Vec<Condition> {
        let mut status = Status::Held;
        let judge = |(failure, text)| match outcome == Err(failure) {
            true => {
                status = Status::Untried;
                Condition::failed(text, self.blame(failure))
            }
            false => Condition::new(text, status),
        };
        list.into_iter().map(judge).collect()
    }

    fn blame(&self, failure: Failure) -> (Cause, String) {
        let Attempt {
            ends,
            to_server,
            app,
            ..
        } = self.attempt;
        match failure {
            Failure::Transport => (
                Cause::Protocol,
                format!("This flow is {}.", ends.protocol_name()),
            ),
            Failure::Ports if !ends.has_ports() => (
                Cause::Port,
                format!("{} has no ports.", ends.protocol_name()),
            ),
            Failure::Ports => (Cause::Port, self.wrong_ends(true)),
            Failure::Addresses => (Cause::Address, self.wrong_ends(false)),
            Failure::Direction => {
                let receiver = if *to_server { "server" } else { "client" };
                (
                    Cause::Direction,
                    format!("These bytes go to the {receiver}."),
                )
            }
            Failure::AppProtocol => {
                let reason = match app {
                    Recognition::Known(app) => format!("This flow speaks {}.", app.name()),
                    Recognition::Failed => "This flow speaks no protocol that is parsed.".into(),
                    Recognition::Pending => {
                        "No protocol had been recognised in this flow by then.".into()
                    }
                };
                (Cause::Protocol, reason)
            }
            Failure::Established => {
                let reason = match self.signature.flow.established {
                    Some(true) => {
                        "The flow was not established yet: that takes a handshake, or outside TCP a reply."
                    }
                    _ => "The flow was established already.",
                };
                (Cause::FlowState, reason.into())
            }
            Failure::Fragmentation => {
                let not = if self.signature.flow.defragmented == Some(true) {
                    " not"
                } else {
                    ""
                };
                (
                    Cause::FlowState,
                    format!("This packet was{not} put together from fragments."),
                )
            }
            Failure::Option(span) => self.wrong_option(span),
        }
    }

    /// Names each end that is not in its set, and what a variable stands for.
    fn wrong_ends(&self, of_ports: bool) -> String {
        let (signature, ends, tables) = (self.signature, self.attempt.ends, &self.detector.tables);
        let sides = [
            ("source", signature.source, ends.source, 2),
            ("destination", signature.destination, ends.destination, 5),
        ];
        let sentence = |(role, wanted, end, word): (_, Endpoint, SocketAddr, usize)| {
            let (own, value) = match of_ports {
                true => {
                    let set = &tables.ports[wanted.ports as usize];
                    (!set.contains(end.port()))
                        .then(|| (format!("port {}", end.port()), sets::ports(set)))?
                }
                false => {
                    let set = &tables.addresses[wanted.addresses as usize];
                    (!set.contains(end.ip()))
                        .then(|| (end.ip().to_string(), sets::addresses(set)))?
                }
            };
            let written = self.quote.word(word + usize::from(of_ports));
            Some(match written.contains('$') {
                true => format!("The {role} {own} is not in {written}, which is {value}."),
                false => format!("The {role} {own} is not in {value}."),
            })
        };
        let sentences: Vec<_> = sides.into_iter().filter_map(sentence).collect();
        let written = [2, 3, 5, 6].map(|it| self.quote.word(it));
        let advice = match (of_ports, written.iter().any(|it| it.contains('$'))) {
            (_, false) => "",
            (true, true) => " --var sets a variable.",
            (false, true) => " --home-net and --var set the variables.",
        };
        sentences.join(" ") + advice
    }

    fn wrong_option(&self, span: Span) -> (Cause, String) {
        let tables = &self.detector.tables;
        let name =
            |names: &[String], index: u32| names.get(index as usize).cloned().unwrap_or_default();
        let mut operations = self.signature.state.iter().filter(|it| it.span == span);
        match operations.next().map(|it| &it.item) {
            Some(StateOperation::TestFlowbits { any_of, set }) => {
                // `a&b` is two tests in one option.
                let more = operations.filter_map(|it| match &it.item {
                    StateOperation::TestFlowbits { any_of, .. } => Some(any_of),
                    _ => None,
                });
                let more: Vec<_> = more.flatten().collect();
                let joint = if more.is_empty() { " and " } else { " or " };
                let bits: Vec<_> = any_of.iter().chain(more).copied().collect();
                let names: Vec<_> = bits.iter().map(|&it| name(&tables.flowbits, it)).collect();
                let setters = self.setters(|it| {
                    matches!(it, StateOperation::ChangeFlowbit { name, change }
                        if bits.contains(name) && *change != BitChange::Unset)
                });
                let state = if *set { "not set" } else { "set" };
                (
                    Cause::Flowbit,
                    format!(
                        "The flowbit {} was {state} in this flow. {setters}",
                        names.join(joint)
                    ),
                )
            }
            Some(&StateOperation::TestXbit { name: bit, set, .. }) => {
                let setters = self.setters(|it| {
                    matches!(it, StateOperation::ChangeXbit { name, change, .. }
                        if *name == bit && *change != BitChange::Unset)
                });
                let state = if set {
                    "not set, or had expired"
                } else {
                    "set"
                };
                (
                    Cause::Flowbit,
                    format!(
                        "The xbit {} was {state}. {setters}",
                        name(&tables.xbits, bit)
                    ),
                )
            }
            Some(StateOperation::TestTransaction { .. }) => (
                Cause::Flowbit,
                "What must match earlier in this transaction did not.".into(),
            ),
            Some(_) => (
                Cause::Flowbit,
                "The flowint was not so at that moment.".into(),
            ),
            None => (Cause::Test, "This is not true of the packet.".into()),
        }
    }

    fn setters(&self, sets_it: impl Fn(&StateOperation) -> bool) -> String {
        let setters = self
            .detector
            .signatures()
            .filter(|it| it.state.iter().any(|it| sets_it(&it.item)));
        let mut sids: Vec<_> = setters.map(|it| it.info.sid).collect();
        sids.sort_unstable();
        sids.dedup();
        let shown: Vec<_> = sids.iter().take(MOST_SETTERS).map(u32::to_string).collect();
        match sids.len() - shown.len() {
            _ if sids.is_empty() => "No loaded rule sets it.".into(),
            0 => format!("It is set by sid {}.", shown.join(", ")),
            more => format!("It is set by sid {} and {more} more.", shown.join(", ")),
        }
    }
}

fn is_test(operation: &StateOperation) -> bool {
    use StateOperation::{ChangeFlowbit, ChangeFlowint, ChangeXbit, MarkTransaction};

    !matches!(
        operation,
        ChangeFlowbit { .. } | ChangeXbit { .. } | ChangeFlowint { .. } | MarkTransaction { .. }
    )
}
