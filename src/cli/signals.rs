//! SIGINT and SIGTERM: the first asks for an orderly stop, and a second ends the process at once.
//! SIGHUP asks for the rules to be reloaded and the alert file to be reopened.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Instant;

use anyhow::Context;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::low_level;

/// `timeout` signals its child and then its process group: so close together, that is one request.
const SAME_REQUEST_MS: u64 = 250;

static STOP: AtomicBool = AtomicBool::new(false);
static FIRST_SIGNAL_MS: AtomicU64 = AtomicU64::new(u64::MAX);

/// Returns the flag that the first signal sets.
pub fn stop_flag() -> anyhow::Result<&'static AtomicBool> {
    let start = Instant::now();
    let on_signal = move || {
        let now = start.elapsed().as_millis() as u64;
        let first = FIRST_SIGNAL_MS.fetch_min(now, Ordering::Relaxed);
        if now.saturating_sub(first) > SAME_REQUEST_MS {
            low_level::exit(1);
        }
        STOP.store(true, Ordering::Relaxed);
    };
    for signal in [SIGINT, SIGTERM] {
        // SAFETY: the handler uses only atomics, `clock_gettime` and `_exit`, all of which may be
        // used in a signal handler.
        unsafe { low_level::register(signal, on_signal) }.context("cannot handle signals")?;
    }
    Ok(&STOP)
}

/// Returns how often SIGHUP has come, from now on.
pub fn hangups() -> anyhow::Result<&'static AtomicU64> {
    static HANGUPS: AtomicU64 = AtomicU64::new(0);
    let on_signal = || _ = HANGUPS.fetch_add(1, Ordering::Relaxed);
    // SAFETY: the handler uses only an atomic.
    unsafe { low_level::register(SIGHUP, on_signal) }.context("cannot handle signals")?;
    Ok(&HANGUPS)
}
