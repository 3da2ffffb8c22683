//! A progress bar on the terminal. The capture loop drives it, and the console's thread draws it.

use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::{console, counted};
use crate::capture::{self, Source};
use crate::sensor::Stats;

/// A short run shows no bar at all.
const FIRST_DRAW_MS: u64 = 300;
const REDRAW_MS: u64 = 100;

pub struct Progress {
    /// Its lock is held while the terminal is written to, so packet threads never take it.
    bar: Option<ProgressBar>,
    start: Instant,
    /// When to draw next, from the start.
    due_ms: AtomicU64,
}

impl Progress {
    /// Shows nothing unless it is `wanted` and standard error is a terminal.
    pub fn new(wanted: bool) -> Self {
        Self {
            bar: (wanted && io::stderr().is_terminal()).then(ProgressBar::hidden),
            start: Instant::now(),
            due_ms: FIRST_DRAW_MS.into(),
        }
    }

    /// Takes the bar off the screen while `write` runs.
    pub(super) fn hidden<T>(&self, write: impl FnOnce() -> T) -> T {
        without(self.bar.as_ref(), write)
    }

    pub fn tell(&self, line: impl Display) {
        let (bar, line) = (self.bar.clone(), format!("{line}\n"));
        console::post(move || without(bar.as_ref(), || console::write(&line)));
    }

    /// Cheap enough to call for each batch.
    pub fn update(&self, source: &dyn Source, stats: &Stats) {
        let Some(bar) = &self.bar else { return };
        let now = self.start.elapsed().as_millis() as u64;
        if now < self.due_ms.load(Ordering::Relaxed) {
            return;
        }
        self.due_ms.store(now + REDRAW_MS, Ordering::Relaxed);
        if console::is_busy() {
            return;
        }
        let (bar, input, totals) = (bar.clone(), source.progress(), stats.snapshot());
        let packets = counted(totals.packets, "packet");
        let message = format!("{packets}, {}", counted(totals.all_alerts(), "alert"));
        console::post(move || draw(&bar, input, message));
    }

    pub fn clear(&self) {
        if let Some(bar) = self.bar.clone() {
            console::post(move || bar.finish_and_clear());
        }
    }
}

fn without<T>(bar: Option<&ProgressBar>, write: impl FnOnce() -> T) -> T {
    match bar {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}

fn draw(bar: &ProgressBar, input: Option<capture::Progress>, message: String) {
    if let Some(input) = input {
        bar.set_position(input.read);
    }
    let template = match input.map(|input| input.total) {
        Some(Some(total)) => {
            bar.set_length(total);
            "[{bar:20}] {percent:>3}% of {total_bytes}, {wide_msg}"
        }
        Some(None) => "{elapsed_precise}  {bytes} read, {wide_msg}",
        None => "{elapsed_precise}  {wide_msg}",
    };
    if bar.is_hidden() {
        let style = ProgressStyle::with_template(template).expect("a well-formed template");
        bar.set_style(style.progress_chars("=> "));
        bar.set_draw_target(ProgressDrawTarget::stderr());
    }
    bar.set_message(message);
}
