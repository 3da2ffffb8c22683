//! What rules remember between packets, and how often they may alert.

use serde::{Deserialize, Serialize};

use super::Comparison;

/// Names are indices into the tables of `Signatures`. Changes are made only if the rule matches.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum StateOperation {
    /// At least one of the bits is in the state `set`. (`a&b` becomes two tests.)
    TestFlowbits {
        any_of: Vec<u32>,
        set: bool,
    },
    ChangeFlowbit {
        name: u32,
        change: BitChange,
    },
    /// `xbits` and `hostbits`.
    TestXbit {
        name: u32,
        scope: Scope,
        set: bool,
    },
    ChangeXbit {
        name: u32,
        scope: Scope,
        change: BitChange,
        /// Seconds.
        expire: u32,
    },
    FlowintIsSet {
        name: u32,
        set: bool,
    },
    /// Fails if `name` is not set.
    CompareFlowint {
        name: u32,
        comparison: Comparison,
        operand: IntOperand,
    },
    ChangeFlowint {
        name: u32,
        change: IntChange,
        operand: IntOperand,
    },
    /// The request of a `=>` rule has matched, or `xbits` tracks `tx`. The name is in no table.
    MarkTransaction {
        name: u32,
    },
    TestTransaction {
        name: u32,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum BitChange {
    Set,
    Unset,
    Toggle,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum IntChange {
    Assign,
    Add,
    Subtract,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum IntOperand {
    Constant(u32),
    Flowint(u32),
}

/// Whose bit an xbit is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Scope {
    Source,
    Destination,
    Pair,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Threshold {
    pub kind: ThresholdKind,
    pub track: Track,
    /// At least 1.
    pub count: u32,
    pub seconds: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ThresholdKind {
    /// The first `count` matches of a period alert.
    Limit,
    /// Every `count`th match alerts.
    Threshold,
    /// The `count`th match of a period alerts.
    Both,
    /// Every match of a period after the first `count` alerts.
    DetectionFilter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Track {
    Source,
    Destination,
    /// The pair of addresses.
    Both,
    Rule,
    Flow,
}

/// No alert if the tracked address is in the set. State still changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Suppression {
    pub source: bool,
    pub destination: bool,
    /// An index into `Signatures::addresses`.
    pub addresses: u32,
}
