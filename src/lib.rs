//! Live packet inspection on a TCAM regular-expression engine.
//!
//! The program `regcam-ids` is the sensor. This library is its matcher, for streams of your own.
//!
//! ```
//! use regcam_ids::Rules;
//!
//! let rules = Rules::compile("/user=\\w+;/i\n/bye$/")?;
//! let mut stream = rules.open();
//! assert!(stream.feed(b"USER=al").is_empty());
//!
//! // A match may span pieces. A rule's sid is its line.
//! let found = stream.feed(b"ice; bye");
//! assert_eq!((found[0].sid, found[0].end), (1, 11));
//! assert_eq!(stream.close().matches[0].sid, 2);
//!
//! // Compile once, and load at each start.
//! let mut image = Vec::new();
//! rules.save(&mut image)?;
//! assert_eq!(Rules::load(&image[..])?.open().feed(b"user=bob;").len(), 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// The fuzzer is built without the command line, which would only lengthen its build.
#![cfg_attr(fuzzing, allow(unused))]
#![warn(missing_docs)]

mod automata;
mod byteset;
mod capture;
#[cfg(not(fuzzing))]
mod cli;
mod compile;
mod cpu_cache;
mod decode;
mod detect;
mod device;
mod engine;
mod everyday;
mod excerpt;
mod explain;
mod flow;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod image;
mod library;
mod likelihood;
mod output;
mod pcre;
mod podium;
mod printable;
mod protocol;
mod rules;
mod sensor;
mod signature;
mod substring;
mod tcam;

#[cfg(not(fuzzing))]
#[doc(hidden)]
pub use cli::main;
pub use library::{Closed, Error, Match, Rules, Stream};
