//! Builds each set of rules on a thread of its own, which stays for as long as they do.
//!
//! The allocator's pages belong to a thread. Had it gone, the next set would fill the gaps in them,
//! and so keep them from going back to the system.

use std::sync::mpsc;
use std::thread::Builder;

use anyhow::{Context, bail};

use crate::sensor::Rules;

/// That of a main thread.
pub const STACK: usize = 8 << 20;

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
