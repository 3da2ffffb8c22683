//! Live packet inspection on a TCAM regular-expression engine.

// The fuzzer is built without the command line, which would only lengthen its build.
#![cfg_attr(fuzzing, allow(unused))]

mod automata;

mod byteset;

mod capture;

mod compile;

#[cfg(not(fuzzing))]
mod cli;

mod cpu_cache;

mod decode;

mod detect;

mod device;

mod engine;

mod flow;

#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;

mod image;

mod likelihood;

mod output;

mod pcre;

mod protocol;

mod printable;

mod rules;

mod sensor;

mod signature;

mod tcam;

#[cfg(not(fuzzing))]
#[doc(hidden)]
pub use cli::main;
