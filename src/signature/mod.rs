//! Snort and Suricata rules with their syntax gone: plain data, with every variable resolved.
//!
//! A signature fires when its header, flow conditions, packet tests, state tests and all of its
//! inspections hold. Its state changes are then made, and its thresholds decide on the alert.

mod buffer;
mod inspection;
mod packet;
mod sets;
mod state;

use serde::{Deserialize, Serialize};

pub use buffer::*;
pub use inspection::*;
pub use packet::*;
pub use sets::*;
pub use state::*;

/// Signatures, and the tables that their indices point into.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Signatures {
    /// One for each rule, in the order of their files, and then the auxiliary ones.
    pub list: Vec<Signature>,
    /// How many are further forms of a rule, with its gid and sid: the request of a `=>` rule,
    /// or a Snort 3 rule for HTTP's bodies.
    pub auxiliary: usize,
    pub addresses: Vec<AddressSet>,
    pub ports: Vec<PortSet>,
    /// `HOME_NET`, if a rule depends on it.
    pub home: Option<AddressSet>,
    /// Keys and values of `metadata`.
    pub metadata: Vec<(String, String)>,
    /// Files as the user named them.
    pub files: Vec<String>,
    pub flowbits: Vec<String>,
    pub flowints: Vec<String>,
    pub xbits: Vec<String>,
}

impl Signatures {
    /// One signature for each rule.
    pub fn rules(&self) -> &[Signature] {
        &self.list[..self.list.len().saturating_sub(self.auxiliary)]
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Signature {
    pub info: RuleInfo,
    /// Indices into `Signatures::metadata`, in the order written.
    pub metadata: Vec<u32>,
    pub target: Option<End>,
    /// An index into `Signatures::files`.
    pub file: u32,
    /// Where the rule starts, from 1.
    pub line: u32,
    pub dialect: Dialect,
    pub action: Action,
    /// `noalert`: the rule only changes state.
    pub silent: bool,
    pub transport: Transport,
    /// The flow must speak this: from the header (`alert http`), or implied by a keyword.
    pub app: Option<AppProtocol>,
    /// Snort 3's `service`, in lower case. On a flow of one of these, ports do not count.
    pub services: Vec<String>,
    pub source: Endpoint,
    pub destination: Endpoint,
    /// `<>`: source and destination may also be swapped.
    pub bidirectional: bool,
    pub flow: FlowConditions,
    pub tests: Vec<Spanned<PacketTest>>,
    /// In the order written. A variable is set before the steps that read it.
    pub inspections: Vec<Inspection>,
    /// How many variable slots the inspections use.
    pub variables: u8,
    /// Tests and changes, in the order written.
    pub state: Vec<Spanned<StateOperation>>,
    /// The rule's own, or those that threshold.config puts in their place. All must let an alert by.
    pub thresholds: Vec<Threshold>,
    pub suppressions: Vec<Suppression>,
}

/// What an alert says of its rule.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleInfo {
    pub gid: u32,
    pub sid: u32,
    pub rev: u32,
    pub severity: u8,
    pub message: String,
    pub category: String,
}

/// Whose meaning applies where the two differ. Snort 2's syntax is read as Suricata reads it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Dialect {
    Suricata,
    Snort3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Also `drop` and `reject`.
    Alert,
    Pass,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Transport {
    /// `ip`, and application protocols: whatever carries them.
    Any,
    Tcp,
    Udp,
    /// ICMP of either IP version.
    Icmp,
}

/// One end of the packet that matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum End {
    Source,
    Destination,
}

/// Indices into `Signatures::addresses` and `Signatures::ports`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Endpoint {
    pub addresses: u32,
    pub ports: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FlowConditions {
    /// As written in `flow`, narrowed by the sides that the rule's buffers exist on.
    pub sides: Sides,
    pub established: Option<bool>,
    /// `only_stream` and `tcp-stream` give true; `no_stream` and `tcp-pkt` false.
    pub reassembled: Option<bool>,
    /// `only_frag` gives true, `no_frag` false.
    pub defragmented: Option<bool>,
    /// Whether the rule has a `flow` option other than `stateless`.
    pub needs_flow: bool,
}

/// Bytes of the rule's text, with its continuation lines joined.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Span {
    pub start: u16,
    pub end: u16,
}

/// An option, and where the rule says it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spanned<T> {
    pub item: T,
    pub span: Span,
}
