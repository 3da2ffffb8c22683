//! Why frames could not be read.

use std::io;
use std::path::Path;

use crate::printable::printable;

/// Names the file or interface, the place and the cause.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{name}: {problem}")]
    File { name: String, problem: Problem },
    #[error("bad filter {filter:?}: {cause}")]
    Filter { filter: String, cause: String },
    #[error("there is no interface {name:?}; the interfaces here are: {}", known.join(", "))]
    NoSuchInterface { name: String, known: Vec<String> },
    #[error(
        "no permission to capture on {name:?}; run as root, or allow it once with:\n  \
         sudo setcap cap_net_raw,cap_net_admin=eip {program}"
    )]
    Privileges { name: String, program: String },
    #[error("cannot capture on {name:?}: {cause}")]
    Interface { name: String, cause: String },
    #[error("cannot capture on {name:?}: it is down")]
    Down { name: String },
    #[error("cannot reopen {name:?}, since privileges have been dropped; that takes a restart")]
    Lost { name: String },
}

impl Error {
    pub(super) fn interface(name: &str, cause: impl ToString) -> Self {
        let (name, cause) = (name.into(), cause.to_string());
        Self::Interface { name, cause }
    }

    pub(super) fn file(path: &Path, problem: impl Into<Problem>) -> Self {
        Self::File {
            name: display_name(path),
            problem: problem.into(),
        }
    }
}

/// What is wrong with one file or folder.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("is empty")]
    Empty,
    #[error("is not a pcap or pcapng capture: it starts with \"{}\"", .0.escape_ascii())]
    NotACapture(Vec<u8>),
    #[error("is compressed with {0}; read it with `{0} -dc FILE | regcam-ids --read -`")]
    Compressed(&'static str),
    #[error("is a terminal; pipe a capture into it")]
    Terminal,
    #[error("holds no capture files")]
    NoCaptures,
    #[error("{}", unsupported_link(*.0))]
    UnknownLink(u32),
    #[error("the filter {filter:?} does not apply to this link type: {cause}")]
    Filter { filter: String, cause: String },
    #[error("{damage}; the capture ends at {place}")]
    Damaged { damage: Damage, place: Place },
}

/// Why a capture cannot be read past some point.
#[derive(Debug, thiserror::Error)]
pub enum Damage {
    #[error("truncated in the middle of a record")]
    Truncated,
    #[error("the file shrank while it was being read")]
    Shrunk,
    #[error("{0}")]
    Unreadable(io::Error),
    #[error("damaged: a record claims {len} bytes, and the limit is {limit}")]
    TooLong { len: usize, limit: usize },
    #[error("damaged: {0}")]
    Invalid(&'static str),
    #[error("version {0} of the file format is not supported")]
    Version(u16),
}

/// The end of the last whole record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub byte: u64,
    pub packets: u64,
    pub compressed: bool,
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "byte {}", self.byte)?;
        if self.compressed {
            write!(f, " of the decompressed data")?;
        }
        match self.packets {
            0 => write!(f, ", before its first packet"),
            packets => write!(f, ", after packet {packets}"),
        }
    }
}

pub(super) fn unsupported_link(number: u32) -> String {
    match pcap::Linktype(number as i32).get_name() {
        Ok(name) => format!("link type {number} ({name}) is not supported"),
        Err(_) => format!("link type {number} is not supported"),
    }
}

/// libpcap's own words, without the crate's prefix.
pub(super) fn pcap_cause(error: pcap::Error) -> String {
    match error {
        pcap::Error::PcapError(message) => message,
        other => other.to_string(),
    }
}

/// A path as messages show it. Control characters are escaped, since a folder can hold any name.
pub(super) fn display_name(path: &Path) -> String {
    if path == Path::new(super::input::STDIN) {
        return "standard input".into();
    }
    printable(&path.to_string_lossy()).into_owned()
}
