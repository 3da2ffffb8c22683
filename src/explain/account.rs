//! What `explain` has found out. Serialised, it is the output of `--json`.

use serde::Serialize;

use crate::excerpt::Excerpt;

#[derive(Default, Serialize)]
pub struct Account {
    pub gid: Option<u32>,
    pub sid: u32,
    pub message: Option<String>,
    pub file: String,
    pub line: usize,
    pub fired: bool,
    pub alerts: u64,
    /// Of the first condition that failed in the nearest flow; `None` if the rule fired.
    pub cause: Option<Cause>,
    pub reason: Option<String>,
    /// The first in which it fired, or else the nearest.
    pub flows: Vec<Flow>,
    pub notes: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Refused,
    CommentedOut,
    NoTraffic,
    Protocol,
    Port,
    Address,
    Direction,
    FlowState,
    Flowbit,
    /// Any other option that is a plain test.
    Test,
    NoBuffer,
    NoContent,
    Position,
    OtherBuffer,
    LetterCase,
    Negation,
    Regex,
    Hole,
    SnapLength,
    Split,
    Limit,
    Threshold,
    Suppressed,
    NoAlert,
    Pass,
    Timing,
}

#[derive(Serialize)]
pub struct Flow {
    /// The direction that was inspected, as `TCP 10.0.0.1:40001 -> 198.51.100.7:80`.
    pub flow: String,
    /// The packet at which the rule was tried, counted from 1.
    pub packet: Option<u64>,
    pub conditions: Vec<Condition>,
}

#[derive(Serialize)]
pub struct Condition {
    pub condition: String,
    pub status: Status,
    pub cause: Option<Cause>,
    pub reason: Option<String>,
    pub bytes: Option<Bytes>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Held,
    Failed,
    /// It comes after one that failed.
    Untried,
}

#[derive(Serialize)]
pub struct Bytes {
    pub buffer: &'static str,
    pub offset: u64,
    pub length: u64,
    pub before: String,
    pub marked: String,
    pub after: String,
    /// Those that carried the marked bytes; none if they were decoded from others.
    pub packets: Vec<u64>,
}

impl Account {
    pub fn blame(&mut self, cause: Cause, reason: impl Into<String>) {
        (self.cause, self.reason) = (Some(cause), Some(reason.into()));
    }
}

impl Condition {
    pub fn new(condition: impl Into<String>, status: Status) -> Self {
        Self {
            condition: condition.into(),
            status,
            cause: None,
            reason: None,
            bytes: None,
        }
    }

    pub fn failed(condition: impl Into<String>, (cause, reason): (Cause, String)) -> Self {
        Self {
            cause: Some(cause),
            reason: Some(reason),
            ..Self::new(condition, Status::Failed)
        }
    }

    pub fn showing(self, bytes: Option<Bytes>) -> Self {
        Self { bytes, ..self }
    }
}

impl Bytes {
    pub fn new(excerpt: &Excerpt, packets: Vec<u64>) -> Self {
        let [before, marked, after] = excerpt.texts();
        Self {
            buffer: excerpt.buffer.name(),
            offset: excerpt.range.start,
            length: excerpt.range.end - excerpt.range.start,
            before,
            marked,
            after,
            packets,
        }
    }
}
