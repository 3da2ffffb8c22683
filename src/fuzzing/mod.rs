//! The fuzz targets. Each takes any bytes, and panics only if it has found a fault.
//!
//! `tests/fuzz` drives them with libFuzzer, and the unit tests run each on its seeds.

mod decoding;
mod images;
mod patterns;
mod protocols;
mod reassembly;
mod rules;
#[cfg(test)]
mod seeds;
mod sensing;
#[cfg(test)]
mod tests;
mod traffic;

use std::io::Write;

use tempfile::NamedTempFile;

/// Returns how much it got to check, such as alerts or bytes, so that tests can tell a live target
/// from one that turns every input away.
pub type Target = fn(&[u8]) -> u64;

pub const TARGETS: [(&str, Target); 6] = [
    ("rules", rules::run),
    ("patterns", patterns::run),
    ("images", images::run),
    ("decoding", decoding::run),
    ("reassembly", reassembly::run),
    ("protocols", protocols::run),
];

/// Divides an input into parts. Unlike a length, it survives a mutation that inserts bytes.
const SEPARATOR: &[u8] = b"\xf5\xf6";

fn parts(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    let ends = memchr::memmem::find_iter(input, SEPARATOR).chain([input.len()]);
    ends.map(move |end| &input[std::mem::replace(&mut start, end + SEPARATOR.len())..end])
}

/// A byte of an input that makes choices.
#[derive(Clone, Copy)]
struct Switches(u8);

impl Switches {
    /// Takes the first byte, or zero if there is none.
    fn take(input: &mut &[u8]) -> Self {
        Self(input.split_off_first().copied().unwrap_or(0))
    }

    fn is_on(self, bit: u8) -> bool {
        self.0 >> bit & 1 == 1
    }

    /// Chooses by the bits from `bit` up.
    fn pick<T: Copy>(self, bit: u8, choices: &[T]) -> T {
        choices[usize::from(self.0 >> bit) % choices.len()]
    }
}

fn file_with(suffix: &str, content: &[u8]) -> NamedTempFile {
    let mut file = NamedTempFile::with_suffix(suffix).expect("a temporary file can be made");
    file.write_all(content).expect("and written");
    file
}
