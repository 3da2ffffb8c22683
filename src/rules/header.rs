//! The line `#: sid=9001 severity=1 msg=Text` that names the rule below it.

use std::num::NonZero;
use std::str::FromStr;

use super::Fault;
use super::diagnostic::printable;

const MARK: &[u8] = b"#:";

#[derive(Debug, Default)]
pub struct Header {
    pub sid: Option<u32>,
    pub severity: Option<u8>,
    pub message: Option<String>,
}

/// Prose after `#:`, or a pattern that starts with `:` and is commented out, is only a comment.
pub fn is_header(line: &[u8]) -> bool {
    line.strip_prefix(MARK).is_some_and(|rest| {
        let rest = rest.trim_ascii_start();
        let letters = rest.iter().take_while(|byte| byte.is_ascii_alphabetic());
        let (key, after) = rest.split_at(letters.count());
        matches!(key, b"sid" | b"severity" | b"msg") || !key.is_empty() && after.starts_with(b"=")
    })
}

pub fn parse(line: &[u8]) -> Result<Header, Fault> {
    let mut header = Header::default();
    let mut rest = line[MARK.len()..].trim_ascii_start();
    while !rest.is_empty() {
        if let Some(message) = rest.strip_prefix(b"msg=") {
            let message = message.trim_ascii();
            header.message = (!message.is_empty()).then(|| decode(message));
            break;
        }
        let length = rest.iter().position(u8::is_ascii_whitespace);
        let (part, after) = rest.split_at(length.unwrap_or(rest.len()));
        let start = line.len() - rest.len();
        let fault = |reason: &str| Fault::new(start..start + part.len(), reason);
        let repeated = if let Some(digits) = part.strip_prefix(b"sid=") {
            let sid = number::<NonZero<u32>>(digits)
                .ok_or_else(|| fault("a sid is a number from 1 to 4294967295"))?;
            header.sid.replace(sid.get()).is_some()
        } else if let Some(digits) = part.strip_prefix(b"severity=") {
            let severity = number::<NonZero<u8>>(digits)
                .ok_or_else(|| fault("a severity is a number from 1 (highest) to 255"))?;
            header.severity.replace(severity.get()).is_some()
        } else {
            return Err(fault("expected `sid=N`, `severity=N` or, last, `msg=TEXT`"));
        };
        if repeated {
            return Err(fault("this part is given twice"));
        }
        rest = after.trim_ascii_start();
    }
    Ok(header)
}

fn number<T: FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

/// UTF-8, or failing that Latin-1.
fn decode(message: &[u8]) -> String {
    match str::from_utf8(message) {
        Ok(text) => text.to_owned(),
        Err(_) => {
            let latin1: String = message.iter().copied().map(char::from).collect();
            printable(latin1.as_bytes())
        }
    }
}
