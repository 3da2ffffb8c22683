//! The compiled rules: all that an engine is given.
//!
//! *Heads* are banks that see a stream from its first byte. Their actions report matches, store
//! and search keys, and wake *tails*: small machines that sleep until then. A tail may report, store
//! keys and wake tails of its own, but never searches, so heads can run ahead of everything else.

mod actions;
mod bank;
mod circuit;
mod export;
mod file;
mod flat;
mod rows;
mod validate;

use serde::{Deserialize, Serialize};

pub use actions::{Action, Actions, CLUSTER_KEYS, Key, MOST_PROBES, Probe, Search};
pub use bank::{Bank, Bounds, EXIT, Entry, MAX_QUEUES, MAX_STATES, MAX_STRIDE, STAY, State, Table};
pub use circuit::{Circuit, LONGEST_STEP, MOST_STEPS, Shape, Step};
pub use export::export;
#[cfg(any(test, fuzzing))]
pub use file::contain;
pub use file::{ImageError, MAGIC, seal, unseal};
pub use flat::{Flat, MAX_ID_BITS, Placed, Places, Room, Row, Vacancy};
pub use rows::{Memory, Rows};

use crate::byteset::ByteSet;
pub use crate::signature::RuleInfo;

/// An NFA that unrolls into no more positions than this can run a bit to a position.
pub const BIT_PARALLEL_POSITIONS: usize = 256;
/// The most tails that may lie between a tail and the heads.
pub const MOST_WAKERS: usize = 3;
/// The index in `Image::actions` of the empty list.
pub const NO_ACTIONS: u32 = 0;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Image {
    pub rules: Vec<RuleInfo>,
    /// One for each rule.
    pub plans: Vec<RulePlan>,
    /// Reports every end of a rule's matches, not only the first.
    pub every_match: bool,
    /// Those that see every byte come first.
    pub heads: Vec<Head>,
    pub tails: Vec<Tail>,
    pub keys: Vec<Key>,
    pub actions: Vec<Actions>,
    /// What a stream's start does.
    pub on_start: u32,
    /// What confirming may need of a match that only a head has seen so far.
    pub lead: Lead,
    /// A file has it after all else, where format version 2 added it.
    #[serde(skip)]
    pub circuit: Option<Circuit>,
    /// And this after that, since version 3.
    #[serde(skip)]
    pub calm: Option<Calm>,
}

/// A stream is *calm* while it has no rare key, nor a tail that could store one. The segments that
/// search for those can then come to nothing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Calm {
    pub rare_keys: Vec<u32>,
    /// The one floating head's look-ahead entries, without those segments or the circuit's rules.
    pub beginnings: Vec<Beginning>,
}

/// How a rule runs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RulePlan {
    /// Present if the machines report a superset of the rule's matches.
    pub confirmation: Option<Confirmation>,
    /// With a confirmation: how far back from its end a match can need bytes.
    pub extent: Lead,
    pub keys: bool,
    pub tail: bool,
    pub counter: bool,
    pub nfa: bool,
    pub always_awake: bool,
    /// Its share of the TCAM entries.
    pub entries: f32,
    /// Modelled: the work that it adds to the heads' lookups, in lookups a byte.
    pub cost: f32,
}

/// A pattern as PCRE2 takes it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Confirmation {
    pub pattern: Vec<u8>,
    /// The rule's flags among `ismxAEG`.
    pub flags: String,
    /// The most bytes before a match's start that the pattern looks at.
    pub behind: u32,
    /// The most bytes past a match's end that the pattern looks at, if that is bounded.
    pub ahead: Option<u32>,
}

/// Bounds a stretch of a stream: it holds at most `others` bytes outside `looping`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lead {
    pub looping: ByteSet,
    pub others: u32,
}

/// The classes of the 7 bytes from a place where a head may leave its rest state to some purpose.
pub type Beginning = [ByteSet; MAX_STRIDE];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub bank: Bank,
    /// The rest state's look-ahead entries. A head without any is anchored: once at rest, it is done.
    pub beginnings: Vec<Beginning>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tail {
    pub machine: Machine,
    /// The earlier tail that wakes it, unless the heads do.
    pub waker: Option<u32>,
    /// Its rule starts with nothing that a head could watch for, so it starts at every byte.
    pub always_awake: bool,
    /// Whether it may be part of a match that has to be confirmed.
    pub confirms: bool,
    /// Once all of these have happened it has nothing to add. Empty if that never comes.
    pub goals: Vec<Goal>,
    /// A wake comes to nothing unless the bytes after it pass these.
    pub lookahead: Vec<Probe>,
    /// It starts with a gap that never ends, so only its first wake tells.
    pub wakes_once: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Goal {
    Fired { rule: u32 },
    Stored { key: u32 },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Machine {
    Tcam(Bank),
    Nfa(Nfa),
}

/// What would not determinise within its budget: a position automaton with counting sets.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Nfa {
    pub positions: Vec<Position>,
    /// The positions that waking enables.
    pub first: Vec<u32>,
    pub loops: Vec<Loop>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Position {
    pub class: ByteSet,
    /// The counted loop that it lies in.
    pub within: Option<u32>,
    /// Successors in the same round of that loop.
    pub inner: Vec<u32>,
    /// Whether a round of that loop can end here. Only then, and with the count in bounds, do the
    /// fields below apply to a position in a loop.
    pub ends_round: bool,
    pub follow: Vec<u32>,
    pub on_arrival: u32,
    pub on_end: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Loop {
    pub bounds: Bounds,
    /// The positions that start a round.
    pub first: Vec<u32>,
}

impl Confirmation {
    /// Whether an attempt that fails may cancel later ones, so that a match depends on all the
    /// bytes before it. Errs towards yes.
    pub fn cancels_attempts(&self) -> bool {
        let holds = |verb: &&str| memchr::memmem::find(&self.pattern, verb.as_bytes()).is_some();
        ["(*COMMIT", "(*SKIP"].iter().any(holds)
    }
}

impl Head {
    pub fn is_anchored(&self) -> bool {
        self.beginnings.is_empty()
    }

    /// Whether nothing can come of it from `state` on.
    #[inline]
    pub fn is_done(&self, state: u32) -> bool {
        self.is_anchored() && state == self.bank.rest
    }
}

impl Tail {
    /// Whether these actions reach all its goals.
    #[inline]
    pub fn is_finished_by(&self, actions: &[Action]) -> bool {
        let is_reached = |goal: &Goal| {
            actions.iter().any(|action| match *action {
                Action::Report { rule, certain, .. } => certain && *goal == Goal::Fired { rule },
                Action::Store { key } => *goal == Goal::Stored { key },
                _ => false,
            })
        };
        !self.goals.is_empty() && self.goals.iter().all(is_reached)
    }

    /// Its lists of actions, each once.
    pub fn lists(&self) -> Vec<u32> {
        let mut lists: Vec<u32> = match &self.machine {
            Machine::Tcam(bank) => bank.lists().collect(),
            Machine::Nfa(nfa) => (nfa.positions.iter())
                .flat_map(|position| [position.on_arrival, position.on_end])
                .collect(),
        };
        lists.sort_unstable();
        lists.dedup();
        lists
    }

    pub fn bank(&self) -> Option<&Bank> {
        match &self.machine {
            Machine::Tcam(bank) => Some(bank),
            Machine::Nfa(_) => None,
        }
    }
}

impl Image {
    pub fn banks(&self) -> impl Iterator<Item = &Bank> {
        self.heads
            .iter()
            .map(|head| &head.bank)
            .chain(self.tails.iter().filter_map(Tail::bank))
    }

    /// A tail, the one that wakes it, and so on up to the heads.
    pub fn wakers(&self, tail: u32) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(tail), |&tail| self.tails[tail as usize].waker)
    }

    /// The most bytes before a match's start that confirming looks at.
    pub fn most_behind(&self) -> u32 {
        let confirmations = self.plans.iter().flat_map(|plan| &plan.confirmation);
        confirmations.map(|it| it.behind).max().unwrap_or(0)
    }

    pub fn entries(&self) -> usize {
        self.banks().map(|bank| bank.entries.len()).sum()
    }
}
