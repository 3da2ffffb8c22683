//! Text for people.

use std::fmt::{self, Display};

use super::console;

/// Writes a line to standard error.
pub fn tell(line: impl Display) {
    let line = format!("{line}\n");
    console::post(move || console::write(&line));
}

/// A number with its thousands set apart.
pub struct Grouped(pub u64);

impl Display for Grouped {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&indicatif::HumanCount(self.0).to_string())
    }
}

/// "1 rule", "2,000 rules", "3 entries".
pub fn counted(count: u64, noun: &str) -> String {
    match noun.strip_suffix('y') {
        _ if count == 1 => format!("1 {noun}"),
        Some(stem) => format!("{} {stem}ies", Grouped(count)),
        None => format!("{} {noun}s", Grouped(count)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::printable::printable;

    #[test]
    fn escapes_controls_and_keeps_the_rest() {
        assert_eq!(printable("é \\ \"x\""), "é \\ \"x\"");
        assert_eq!(
            printable("a\n\x1b[2J\u{9b}\u{202e}"),
            r"a\n\u{1b}[2J\u{9b}\u{202e}"
        );
    }

    #[test]
    fn counts_nouns() {
        assert_eq!(counted(1, "entry"), "1 entry");
        assert_eq!(counted(0, "entry"), "0 entries");
        assert_eq!(counted(1_234_567, "rule"), "1,234,567 rules");
    }
}
