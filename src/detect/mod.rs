//! Evaluates Snort and Suricata rules.

mod compiled;
mod plan;
mod prefilter;
mod validate;

pub use compiled::{Bundle, Compiled};
