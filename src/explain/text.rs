//! An account as text for a terminal.

use std::fmt::{self, Display, Formatter};

use super::account::{Account, Bytes, Condition, Status};
use crate::output::{counted, printable};

const INDENT: &str = "          ";
const MOST_PACKETS: usize = 12;

impl Display for Account {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let verdict = match self.fired {
            true => format!("fired {}", counted(self.alerts, "time")),
            false => "did not fire".into(),
        };
        let (sid, file, line) = (self.sid, printable(&self.file), self.line);
        write!(f, "sid {sid} ({file}:{line}) {verdict}")?;
        match &self.message {
            Some(message) if !message.is_empty() => writeln!(f, ": {}", printable(message))?,
            _ => writeln!(f)?,
        }
        if let Some(reason) = &self.reason {
            writeln!(f, "{}", printable(reason))?;
        }
        for (flow, number) in self.flows.iter().zip(1..) {
            let title = match (self.fired, number) {
                (true, _) => format!("Alert {number}"),
                (false, 1) => "Nearest".into(),
                (false, _) => "Also near".into(),
            };
            let packet = flow.packet.map(|it| format!(", at packet {it}"));
            writeln!(f, "\n{title}: {}{}", flow.flow, packet.unwrap_or_default())?;
            flow.conditions.iter().try_for_each(|it| it.fmt(f))?;
        }
        if !self.notes.is_empty() {
            writeln!(f)?;
        }
        (self.notes.iter()).try_for_each(|note| writeln!(f, "note: {}", printable(note)))
    }
}

impl Display for Condition {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let status = match self.status {
            Status::Held => "held",
            Status::Failed => "FAILED",
            Status::Untried => "untried",
        };
        writeln!(f, "  {status:8}{}", printable(&self.condition))?;
        if let Some(reason) = &self.reason {
            writeln!(f, "{INDENT}{}", printable(reason))?;
        }
        self.bytes.iter().try_for_each(|it| it.fmt(f))
    }
}

impl Display for Bytes {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let Self {
            before,
            marked,
            after,
            buffer,
            offset,
            ..
        } = self;
        let (gap, marks) = (" ".repeat(before.len()), "^".repeat(marked.len().max(1)));
        writeln!(f, "{INDENT}| {before}{marked}{after}")?;
        write!(f, "{INDENT}| {gap}{marks} offset {offset} of {buffer}")?;
        let numbers: Vec<_> = self.packets.iter().map(u64::to_string).collect();
        match &numbers[..] {
            [] => writeln!(f),
            [only] => writeln!(f, ", packet {only}"),
            [first, .., last] if numbers.len() > MOST_PACKETS => {
                writeln!(f, ", {} packets from {first} to {last}", numbers.len())
            }
            _ => writeln!(f, ", packets {}", numbers.join(", ")),
        }
    }
}
