//! Mends the last line of an alert file whose writer was killed.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use serde::de::IgnoredAny;

/// Far more than two alerts.
const LOOK_BACK: u64 = 1 << 20;
/// How our lines begin. `0` stands for any digit.
const EVE_START: &[u8] = br#"{"timestamp":"#;
const FAST_START: &[u8] = b"00/00/0000-00:00:00.000000  [**] ";

#[derive(Debug, PartialEq, Eq)]
pub enum LastLine {
    Whole,
    /// So many bytes are the beginning of an alert.
    Torn(u64),
    /// It lacks its line break, and is a whole record or somebody else's text.
    Open,
}

/// Cuts a torn alert off a regular file, and never anything else.
pub fn mend(file: &File) -> io::Result<LastLine> {
    let length = file.metadata()?.len();
    if length == 0 {
        return Ok(LastLine::Whole);
    }
    let start = length.saturating_sub(LOOK_BACK);
    let mut end = vec![0; (length - start) as usize];
    // It is open for writing only.
    File::open(format!("/dev/fd/{}", file.as_raw_fd()))?.read_exact_at(&mut end, start)?;
    Ok(match judge(&end, start == 0) {
        // An append-only file cannot be cut.
        LastLine::Torn(bytes) if file.set_len(length - bytes).is_err() => LastLine::Open,
        last => last,
    })
}

fn judge(end: &[u8], is_all: bool) -> LastLine {
    let mut lines = end.rsplit(|&byte| byte == b'\n');
    let (last, previous) = (lines.next().unwrap_or_default(), lines.next());
    if last.is_empty() {
        return LastLine::Whole;
    }
    // After a power cut, a file may end in zeros.
    let text = &last[..last.iter().rposition(|&b| b != 0).map_or(0, |at| at + 1)];
    // A few bytes prove nothing, unless an alert stands before them.
    let begins_as = |start: &[u8]| {
        let is_proof = |line: &[u8]| line.len() >= start.len() && agrees(line, start);
        is_proof(text) || agrees(text, start) && previous.is_some_and(is_proof)
    };
    // The parser's error for a cut number or escape is not always that of the end of the input.
    let is_cut_json = || {
        let parsed = serde_json::from_slice::<IgnoredAny>(text);
        parsed.is_err_and(|error| error.is_eof() || error.column() >= text.len())
    };
    let is_seen_whole = is_all || previous.is_some();
    match is_seen_whole && (begins_as(FAST_START) || begins_as(EVE_START) && is_cut_json()) {
        true => LastLine::Torn(last.len() as u64),
        false => LastLine::Open,
    }
}

/// As far as both go.
fn agrees(line: &[u8], start: &[u8]) -> bool {
    let fits = |(byte, wanted): (&u8, &u8)| match wanted {
        b'0' => byte.is_ascii_digit(),
        _ => byte == wanted,
    };
    line.iter().zip(start).all(fits)
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVE: &str =
        r#"{"timestamp":"2023","flow_id":12,"vlan":[7],"a":{"b":"é\"}\u009b","c":true,"d":-1.5}}"#;
    const FAST: &str =
        "11/14/2023-22:13:20.000002  [**] [1:2:3] x [**] {TCP} 1.2.3.4:5 -> 6.7.8.9:10";

    #[test]
    fn an_alert_is_known_wherever_it_was_cut() {
        for (line, start) in [(EVE, EVE_START), (FAST, FAST_START)] {
            for (cut, zeros) in (1..line.len()).flat_map(|cut| [(cut, 0), (cut, 9)]) {
                let torn = [&line.as_bytes()[..cut], &vec![0; zeros]].concat();
                let wanted = LastLine::Torn(torn.len() as u64);
                let after_another = [line.as_bytes(), b"\n", &torn].concat();
                assert_eq!(judge(&after_another, true), wanted, "{cut}");
                assert_eq!(judge(&torn, true) == wanted, cut >= start.len(), "{cut}");
            }
        }
    }

    #[test]
    fn everything_else_is_kept() {
        let (joined, noted) = (format!("{EVE}{EVE}"), format!("{EVE}\na note"));
        for text in [
            EVE, &joined, &noted, "a\n42", "{", "{\"a\":", "\0\0", "a\n\0",
        ] {
            assert_eq!(judge(text.as_bytes(), true), LastLine::Open, "{text}");
        }
        assert_eq!(judge(&EVE.as_bytes()[..20], false), LastLine::Open);
        assert_eq!(judge(b"text\n", true), LastLine::Whole);
    }
}
