//! Live packet inspection on a TCAM regular-expression engine.

mod automata;

mod byteset;

mod capture;

mod compile;

mod cli;

mod cpu_cache;

mod decode;

mod detect;

mod device;

mod engine;

mod flow;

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

#[doc(hidden)]
pub use cli::main;
