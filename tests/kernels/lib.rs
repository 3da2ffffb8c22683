//! The engine's kernels and their tests alone, which cross-compile in seconds where the whole crate
//! takes minutes. `packaging/test-aarch64 kernels` runs them.

#![cfg(test)]
#![expect(dead_code, unused_imports, reason = "their users are left out")]

#[path = "../../src/byteset.rs"]
mod byteset;
#[path = "../../src/cpu_cache.rs"]
mod cpu_cache;
#[path = "../../src/engine/kernels/mod.rs"]
mod kernels;
#[path = "../../src/likelihood.rs"]
mod likelihood;

/// What the kernels use of `src/image`, which would bring in much of the crate.
mod image {
    use crate::byteset::ByteSet;

    pub const MAX_STRIDE: usize = 7;

    pub type Beginning = [ByteSet; MAX_STRIDE];

    pub struct Probe {
        pub offset: u8,
        pub class: ByteSet,
    }
}
