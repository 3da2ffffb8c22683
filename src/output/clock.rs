//! Timestamps in the local time zone, as Suricata writes them.

use std::io::Write;

#[derive(Clone, Copy)]
pub enum Style {
    /// `12/16/2003-13:21:44.891921`
    Fast,
    /// `2003-12-16T13:21:44.891921+0000`
    Eve,
}

/// Keeps the last second's text, since alerts come in runs.
pub struct Clock {
    style: Style,
    second: Option<u64>,
    text: Vec<u8>,
    /// Where the six digits of the microseconds stand in `text`.
    fraction: usize,
}

impl Clock {
    pub fn new(style: Style) -> Self {
        Self {
            style,
            second: None,
            text: Vec::new(),
            fraction: 0,
        }
    }

    /// The text for a time in nanoseconds since the Unix epoch.
    pub fn text(&mut self, time: u64) -> &[u8] {
        let second = time / 1_000_000_000;
        if self.second != Some(second) {
            self.second = Some(second);
            self.set(&local_time(second));
        }
        let mut micros = time % 1_000_000_000 / 1000;
        for digit in self.text[self.fraction..][..6].iter_mut().rev() {
            *digit = b'0' + (micros % 10) as u8;
            micros /= 10;
        }
        &self.text
    }

    fn set(&mut self, time: &libc::tm) {
        let (year, month, day) = (time.tm_year + 1900, time.tm_mon + 1, time.tm_mday);
        let (hour, minute, second) = (time.tm_hour, time.tm_min, time.tm_sec);
        let text = &mut self.text;
        text.clear();
        // Writing to a `Vec` cannot fail.
        let _ = match self.style {
            Style::Fast => write!(text, "{month:02}/{day:02}/{year:04}-"),
            Style::Eve => write!(text, "{year:04}-{month:02}-{day:02}T"),
        };
        let _ = write!(text, "{hour:02}:{minute:02}:{second:02}.000000");
        self.fraction = text.len() - 6;
        if let Style::Eve = self.style {
            let east = time.tm_gmtoff / 60;
            let _ = write!(text, "{:+05}", east / 60 * 100 + east % 60);
        }
    }
}

fn local_time(second: u64) -> libc::tm {
    let second = libc::time_t::try_from(second).unwrap_or(libc::time_t::MAX);
    // SAFETY: all zeroes is a valid `tm`, and both pointers are valid for the call. The call fails
    // only for years that overflow an `int`, which 64 bits of nanoseconds do not reach.
    unsafe {
        let mut time = std::mem::zeroed();
        libc::localtime_r(&second, &mut time);
        time
    }
}
