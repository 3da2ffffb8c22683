//! Builds each set of rules on a thread of its own, which stays for as long as they do.
//!
//! The allocator's pages belong to a thread. Had it gone, the next set would fill the gaps in them,
//! and so keep them from going back to the system.

use std::ffi::c_long;
use std::sync::mpsc;
use std::thread::Builder;

use anyhow::{Context, bail};

use crate::sensor::Rules;

/// That of a main thread.
pub const STACK: usize = 8 << 20;

/// mimalloc's `mi_option_purge_delay`, which the crate does not name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

pub fn keep(
    build: impl FnOnce() -> anyhow::Result<Rules> + Send + 'static,
) -> anyhow::Result<Rules> {
    let ((deliver, built), (lease, ended)) = (mpsc::channel(), mpsc::channel());
    let work = move || {
        let rules = build().map(|rules| rules.leased(lease));
        return_free_memory();
        drop(deliver.send(rules));
        let _ = ended.recv();
        return_free_memory();
    };
    let thread = Builder::new().name("rules".into()).stack_size(STACK);
    thread.spawn(work).context("cannot start the compiler")?;
    built
        .recv()
        .unwrap_or_else(|_| bail!("the compiler has failed"))
}

/// The allocator would keep what compiling and the old rules have freed.
pub fn return_free_memory() {
    // SAFETY: it may be called at any time, from any thread, and touches no memory in use.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// Runs `work` while freed pages go back to the system at once. Otherwise what it keeps lies in
/// pages that its scratch data has made resident, and a set's size varies by a tenth.
pub fn frugally<T>(work: impl FnOnce() -> T) -> T {
    return_free_memory();
    let usual = swap_purge_delay(0);
    let result = work();
    swap_purge_delay(usual);
    result
}

fn swap_purge_delay(milliseconds: c_long) -> c_long {
    // SAFETY: the option is one aligned word, which only the thread that reloads writes. Threads
    // that free memory meanwhile read either value, and both are valid.
    unsafe {
        let before = libmimalloc_sys::mi_option_get(PURGE_DELAY);
        libmimalloc_sys::mi_option_set(PURGE_DELAY, milliseconds);
        before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_option_is_the_one_that_defaults_to_a_second() {
        assert_eq!(frugally(|| swap_purge_delay(0)), 0);
        assert_eq!(swap_purge_delay(1000), 1000);
    }

    /// `.cargo/config.toml` asks for this. A size that shares pages is rounded up to its class, 320 KiB.
    #[test]
    fn middling_blocks_have_pages_of_their_own() {
        // SAFETY: it only computes a size.
        let size = unsafe { libmimalloc_sys::mi_good_size(260 << 10) };
        assert!(size < 320 << 10, "{size}");
    }
}
