//! TCP segments to ordered streams. Free of I/O, and of any clock but the one it is given.

mod counts;
mod limits;

pub use counts::{Counter, Counts, Reason};
pub use limits::Limits;
