//! How much is parsed and kept, and the count of what is not.

use std::ops::{Index, IndexMut};

/// How a body or file is inspected: its first `first_window` bytes as one buffer, then `window`
/// more at a time, each behind the `window` bytes before them.
#[derive(Clone, Copy, Debug)]
pub struct BodyLimits {
    /// The most decoded bytes inspected. `u64::MAX` lifts the limit.
    pub limit: u64,
    pub first_window: usize,
    pub window: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The most bytes parsed of each direction of a connection. `u64::MAX` lifts the limit.
    pub stream_depth: u64,
    pub request_body: BodyLimits,
    pub response_body: BodyLimits,
    /// Also for the files of FTP.
    pub attachment: BodyLimits,
    /// The most content codings undone on one body.
    pub compression_layers: usize,
    /// The most bytes that one compressed byte may yield, after the first mebibyte.
    pub expansion_ratio: u64,
    /// The most bytes kept of an HTTP head, a mail's header or a TLS handshake message.
    pub header_bytes: usize,
    /// The most HTTP requests kept while they wait for responses, and the most HTTP/2 streams.
    pub pipelined_requests: usize,
    /// The most announced FTP ports kept until they are used.
    pub ftp_ports: usize,
    /// Parts nested more deeply are taken as one file.
    pub mime_depth: usize,
    /// How often a connection may go on in another protocol.
    pub handovers: u8,
    /// The most bytes kept of a direction while only the other one can tell the protocol.
    pub unrecognised_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            stream_depth: 1 << 20,
            request_body: BodyLimits {
                limit: 100 << 10,
                first_window: 32 << 10,
                window: 4 << 10,
            },
            response_body: BodyLimits {
                limit: 100 << 10,
                first_window: 40 << 10,
                window: 16 << 10,
            },
            // Suricata's `content-limit` only hastens inspection: the stream's depth ends it.
            attachment: BodyLimits {
                limit: u64::MAX,
                first_window: 32 << 10,
                window: 4 << 10,
            },
            compression_layers: 2,
            expansion_ratio: 2048,
            header_bytes: 128 << 10,
            pipelined_requests: 512,
            ftp_ports: 1024,
            mime_depth: 32,
            handovers: 15,
            unrecognised_bytes: 16 << 10,
        }
    }
}

/// Why bytes of a stream reached no buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    /// They came after `Limits::stream_depth`.
    StreamDepth,
    /// The flow had turned encrypted.
    Encrypted,
    /// They came after a `BodyLimits::limit`.
    BodyLimit,
    /// They were compressed past `Limits::expansion_ratio` or `Limits::compression_layers`.
    ExpansionLimit,
    /// They came after `Limits::header_bytes` or `Limits::unrecognised_bytes`.
    HeaderLimit,
    /// A hole or a fault before them left no way to read them.
    Unparsed,
}

impl Skip {
    pub const ALL: [Self; 6] = [
        Self::StreamDepth,
        Self::Encrypted,
        Self::BodyLimit,
        Self::ExpansionLimit,
        Self::HeaderLimit,
        Self::Unparsed,
    ];
}

/// Bytes as they were fed, by `Skip`. None is counted twice, so the sum never exceeds what was fed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Skipped([u64; Skip::ALL.len()]);

impl Index<Skip> for Skipped {
    type Output = u64;

    fn index(&self, why: Skip) -> &u64 {
        &self.0[why as usize]
    }
}

impl IndexMut<Skip> for Skipped {
    fn index_mut(&mut self, why: Skip) -> &mut u64 {
        &mut self.0[why as usize]
    }
}
