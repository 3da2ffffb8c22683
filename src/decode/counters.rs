//! What the decoder could not hand on, and why.

/// Why bytes were left uninspected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// A header contradicts itself or the frame's length.
    Malformed,
    /// IP that carries neither TCP, UDP, ICMP nor a known tunnel: ESP or SCTP, say.
    UnsupportedProtocol,
    /// Tunnels nested past [`Settings::max_tunnel_depth`](super::Settings::max_tunnel_depth).
    TunnelDepth,
    BadChecksum,
    /// A snap length cut into the headers, or into a fragment.
    SnapLength,
    /// Fragments whose datagram was still incomplete at its timeout or at the end of input.
    FragmentTimeout,
    /// Fragments evicted to stay within the limits on memory and datagrams.
    FragmentMemory,
}

impl Reason {
    pub const ALL: [Self; 7] = [
        Self::Malformed,
        Self::UnsupportedProtocol,
        Self::TunnelDepth,
        Self::BadChecksum,
        Self::SnapLength,
        Self::FragmentTimeout,
        Self::FragmentMemory,
    ];
}

/// Packets (or fragmented datagrams) given up on, and their bytes past the last good header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Loss {
    pub packets: u64,
    pub bytes: u64,
}

/// Totals since the decoder was made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Frames without IP in them, such as ARP and spanning tree.
    pub non_ip_frames: u64,
    /// Frames that a snap length cut short.
    pub snapped_frames: u64,
    pub fragments: u64,
    pub reassembled_datagrams: u64,
    /// Fragments that disagreed with earlier ones about a datagram's bytes or length.
    pub fragment_conflicts: u64,
    uninspected: [Loss; Reason::ALL.len()],
}

impl Counters {
    /// None of these bytes is part of any packet that the decoder returned.
    pub fn uninspected(&self, reason: Reason) -> Loss {
        self.uninspected[reason as usize]
    }

    pub(super) fn lose(&mut self, reason: Reason, bytes: usize) {
        let loss = &mut self.uninspected[reason as usize];
        loss.packets += 1;
        loss.bytes += bytes as u64;
    }
}
