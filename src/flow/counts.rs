//! What became of every payload byte, and how often each limit was met.

use std::ops::{AddAssign, Index, IndexMut};

/// Declares an enum of counts, each with a stable name and a sentence for users.
macro_rules! named_counts {
    ($(#[$doc:meta])* $kind:ident in $field:ident { $($variant:ident $name:literal $help:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $kind {
            $(#[doc = $help] $variant,)*
        }

        impl $kind {
            pub const ALL: [Self; [$($name),*].len()] = [$(Self::$variant),*];

            /// In snake case, and kept from release to release.
            pub fn name(self) -> &'static str {
                [$($name),*][self as usize]
            }

            pub fn help(self) -> &'static str {
                [$($help),*][self as usize]
            }
        }

        impl Index<$kind> for Counts {
            type Output = u64;

            fn index(&self, which: $kind) -> &u64 {
                &self.$field[which as usize]
            }
        }

        impl IndexMut<$kind> for Counts {
            fn index_mut(&mut self, which: $kind) -> &mut u64 {
                &mut self.$field[which as usize]
            }
        }
    };
}

named_counts! {
    /// Why payload was not inspected.
    Reason in uninspected {
        Hole "hole" "Bytes of a TCP stream that had not been seen when the wait for them ended.",
        BeforeStart "before_start" "Bytes that came before the point at which their stream was picked up.",
        SnapLength "snap_length" "Bytes that the capture cut off.",
        Malformed "malformed" "Bytes behind a header that contradicts itself or its frame.",
        UnsupportedProtocol "unsupported_protocol" "Bytes of IP protocols other than TCP, UDP, ICMP and the known tunnels, which only .rules see.",
        TunnelDepth "tunnel_depth" "Bytes in tunnels nested past the limit.",
        BadChecksum "bad_checksum" "Bytes of packets with a wrong checksum.",
        FragmentTimeout "fragment_timeout" "Bytes of IP datagrams whose fragments never all came.",
        FragmentMemory "fragment_memory" "Bytes of IP fragments dropped for a limit on those held.",
        StreamDepth "stream_depth" "Bytes past --stream-depth, which .rules saw only packet by packet.",
        Encrypted "encrypted" "Bytes of encrypted TLS and SSH, which .rules pass over without --inspect-encrypted.",
        BodyLimit "body_limit" "Bytes past a limit on HTTP bodies, which .rules saw only as raw payload.",
        ExpansionLimit "expansion_limit" "Compressed bytes past a limit on expansion, which .rules saw only as raw payload.",
        HeaderLimit "header_limit" "Bytes past --header-limit, which .rules saw only as raw payload.",
        Unparsed "unparsed" "Bytes that their protocol's parser could not read, which .rules saw only as raw payload.",
    }
}

named_counts! {
    /// Something that befell packets or flows.
    Counter in events {
        FlowsOpened "flows_opened" "TCP connections picked up.",
        RivalConnections "rival_connections" "TCP connections picked up beside another with the same addresses and ports.",
        FlowsTimedOut "flows_timed_out" "TCP connections dropped after a silence.",
        FlowLimitEvictions "flow_limit_evictions" "TCP connections dropped early for the limit on their number.",
        FlowMemoryEvictions "flow_memory_evictions" "TCP connections dropped early for the limit on their memory.",
        ReorderedSegments "reordered_segments" "TCP segments held until the bytes before them came.",
        ResentBytes "resent_bytes" "TCP bytes that were held already, or that their stream had passed.",
        OverlapConflicts "overlap_conflicts" "TCP segments that contradicted bytes still held.",
        Holes "holes" "Holes in TCP streams that were passed over.",
        ReorderLimitHoles "reorder_limit_holes" "Holes passed over early for a limit on bytes held out of order.",
        NonIpFrames "non_ip_frames" "Frames without IP in them.",
        Fragments "fragments" "IP fragments.",
        ReassembledDatagrams "reassembled_datagrams" "IP datagrams put together from fragments.",
        FragmentConflicts "fragment_conflicts" "IP fragments that contradicted earlier ones.",
        RuleChecks "rule_checks" "Times that a signature was held against bytes.",
        BacktrackLimitChecks "backtrack_limit_checks" "Checks of a signature given up for the limit on backtracking.",
        PcreLimitChecks "pcre_limit_checks" "Checks of a signature given up for the limit on PCRE2's steps.",
        DatagramFlowEvictions "datagram_flow_evictions" "UDP and ICMP flows dropped early for the limit on their number.",
        ThresholdOverflows "threshold_overflows" "Matches that a threshold did not count, for the limit on those tracked.",
        XbitOverflows "xbit_overflows" "Xbits that were not set, for the limit on those tracked.",
        PipelineOverflows "pipeline_overflows" "HTTP requests and HTTP/2 streams forgotten before their end, for the limit on those open.",
        RequestMatchOverflows "request_match_overflows" "Matches of a => rule on a request, forgotten before the response for the limit on those kept.",
        FtpPortOverflows "ftp_port_overflows" "Announced FTP ports forgotten unused, for the limit on those kept.",
        MimeDepthParts "mime_depth_parts" "MIME parts inspected as one file, for the limit on nesting.",
        AmbiguousMime "ambiguous_mime" "Forms and mails whose parts lie in other places for other readers.",
        ProtocolChangeOverflows "protocol_change_overflows" "Connections parsed no further, for the limit on changes of protocol.",
        Reloads "reloads" "Times that new rules were put to work.",
        ReloadFailures "reload_failures" "Times that new rules failed to load, and the old ones stayed.",
        ReloadBrokenStreams "reload_broken_streams" "Open streams moved to other .re rules, which ended any match under way.",
        HomeFlows "home_flows" "Flows with an address in HOME_NET, if .rules name it.",
        AwayFlows "away_flows" "Flows with no address in HOME_NET, if .rules name it.",
        OneSidedBytes "one_sided_bytes" "Bytes of ended TCP connections in which only one side was heard.",
        SecurePortBytes "secure_port_bytes" "Bytes of ended TCP connections on the usual ports of TLS and SSH.",
        OtherShardPackets "other_shard_packets" "Packets left to the other shards.",
    }
}

/// Indexed by `Reason` and by `Counter`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counts {
    pub inspected: u64,
    uninspected: [u64; Reason::ALL.len()],
    events: [u64; Counter::ALL.len()],
}

impl Default for Counts {
    fn default() -> Self {
        Self {
            inspected: 0,
            uninspected: [0; _],
            events: [0; _],
        }
    }
}

impl Counts {
    pub fn uninspected(&self) -> u64 {
        self.uninspected.iter().sum()
    }

    /// Moves the events of `owed` here, and as many of its uninspected bytes as can be taken from
    /// those counted as inspected.
    pub fn reassign(&mut self, owed: &mut Self) {
        for why in Reason::ALL {
            let bytes = owed[why].min(self.inspected);
            self.inspected -= bytes;
            self[why] += bytes;
            owed[why] -= bytes;
        }
        for what in Counter::ALL {
            self[what] += std::mem::take(&mut owed[what]);
        }
    }

    pub fn payload(&self) -> u64 {
        self.inspected + self.uninspected()
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, more: Self) {
        self.inspected += more.inspected;
        Reason::ALL.iter().for_each(|&why| self[why] += more[why]);
        Counter::ALL
            .iter()
            .for_each(|&what| self[what] += more[what]);
    }
}
