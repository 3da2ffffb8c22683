//! Flags for the settings of each stage. Their defaults are the stages' own.

use clap::builder::RangedU64ValueParser;

use super::device::{DeviceFlags, Target};
use super::units::{Size, Time};
use crate::flow::Limits;
use crate::{decode, detect, engine, protocol, sensor};

fn count() -> RangedU64ValueParser<usize> {
    (1..=1 << 30).into()
}

#[derive(clap::Args)]
#[command(next_help_heading = "Engine")]
pub struct EngineFlags {
    /// What runs the image
    #[arg(long, value_enum, default_value_t, value_name = "NAME")]
    backend: engine::Backend,
    #[command(flatten)]
    device: DeviceFlags,
    /// The most of a stream that is kept to confirm a match
    #[arg(long, value_name = "SIZE", hide_short_help = true)]
    #[arg(default_value_t = Size(engine::Settings::default().confirm_window))]
    confirm_window: Size,
    /// The most steps for one confirmation
    #[arg(long, value_name = "N", hide_short_help = true)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=u32::MAX.into()))]
    #[arg(default_value_t = engine::Settings::default().confirm_limit)]
    confirm_limit: u64,
}

impl EngineFlags {
    pub fn open_device(&self) -> anyhow::Result<Option<Target>> {
        self.device.open(self.backend)
    }

    pub fn settings(&self) -> engine::Settings {
        engine::Settings {
            backend: self.device.backend(self.backend),
            confirm_window: self.confirm_window.0,
            confirm_limit: self.confirm_limit,
        }
    }
}

// All that decides which bytes the rules see, but for memory.
#[derive(clap::Args)]
pub struct SensorFlags {
    #[command(flatten)]
    decode: DecodeFlags,
    /// Tell flows apart by their VLAN tags too
    #[arg(long, hide_short_help = true, help_heading = "Decoding")]
    track_vlans: bool,
    #[command(flatten)]
    flows: FlowFlags,
    #[command(flatten)]
    inspection: InspectionFlags,
}

impl SensorFlags {
    /// For one worker.
    pub fn settings(&self) -> (sensor::Settings, detect::Limits) {
        let settings = sensor::Settings {
            limits: self.flows.limits(),
            decode: self.decode.settings(),
            vlan_in_key: self.track_vlans,
            ..sensor::Settings::default()
        };
        (settings, self.inspection.limits())
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Flow limits")]
struct FlowFlags {
    /// The most TCP connections followed at once
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = count())]
    #[arg(default_value_t = Limits::default().flows)]
    max_flows: usize,
    /// Memory for the bytes of one stream that came out of order
    #[arg(long, value_name = "SIZE", hide_short_help = true)]
    #[arg(default_value_t = Size(Limits::default().reorder_stream_memory))]
    reorder_stream_memory: Size,
    /// How long a connection that has carried payload may be silent
    #[arg(long, value_name = "TIME", hide_short_help = true)]
    #[arg(default_value_t = Time(Limits::default().timeout))]
    flow_timeout: Time,
    /// The same, for one that has carried none
    #[arg(long, value_name = "TIME", hide_short_help = true)]
    #[arg(default_value_t = Time(Limits::default().half_open_timeout))]
    half_open_timeout: Time,
    /// The same, for one that was closed or reset
    #[arg(long, value_name = "TIME", hide_short_help = true)]
    #[arg(default_value_t = Time(Limits::default().closed_timeout))]
    closed_timeout: Time,
    /// How long bytes wait behind a hole in their stream
    #[arg(long, value_name = "TIME", hide_short_help = true)]
    #[arg(default_value_t = Time(Limits::default().hole_timeout))]
    hole_timeout: Time,
    /// The same, once the receiver has acknowledged the missing bytes
    #[arg(long, value_name = "TIME", hide_short_help = true)]
    #[arg(default_value_t = Time(Limits::default().acked_hole_timeout))]
    acked_hole_timeout: Time,
}

impl FlowFlags {
    pub fn limits(&self) -> Limits {
        Limits {
            flows: self.max_flows,
            reorder_stream_memory: self.reorder_stream_memory.0,
            timeout: self.flow_timeout.0,
            half_open_timeout: self.half_open_timeout.0,
            closed_timeout: self.closed_timeout.0,
            hole_timeout: self.hole_timeout.0,
            acked_hole_timeout: self.acked_hole_timeout.0,
            ..Limits::default()
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Decoding")]
struct DecodeFlags {
    /// Leave packets with a wrong checksum uninspected
    #[arg(long, hide_short_help = true)]
    verify_checksums: bool,
    /// The most tunnels inside one another
    #[arg(long, value_name = "N", hide_short_help = true)]
    #[arg(default_value_t = decode::Settings::default().max_tunnel_depth)]
    max_tunnel_depth: u8,
    /// The most fragmented datagrams that may be incomplete at once
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = count())]
    #[arg(default_value_t = decode::Settings::default().max_fragmented_datagrams)]
    max_fragmented_datagrams: usize,
    /// How long after its first fragment a datagram must be complete
    #[arg(long, value_name = "TIME", hide_short_help = true)]
    #[arg(default_value_t = Time(decode::Settings::default().fragment_timeout))]
    fragment_timeout: Time,
}

impl DecodeFlags {
    pub fn settings(&self) -> decode::Settings {
        decode::Settings {
            verify_checksums: self.verify_checksums,
            max_tunnel_depth: self.max_tunnel_depth,
            max_fragmented_datagrams: self.max_fragmented_datagrams,
            fragment_timeout: self.fragment_timeout.0,
            ..decode::Settings::default()
        }
    }
}

/// As in suricata.yaml, 0 lifts a limit.
fn unless_zero(size: Size) -> u64 {
    match size.0 {
        0 => u64::MAX,
        size => size as u64,
    }
}

fn parsing() -> protocol::Limits {
    detect::Limits::default().protocols
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits on .rules")]
struct InspectionFlags {
    /// How much of a TCP stream is reassembled and parsed; 0 is all
    #[arg(long, value_name = "SIZE", hide_short_help = true, value_parser = Size::or_zero)]
    #[arg(default_value_t = Size(parsing().stream_depth as usize))]
    stream_depth: Size,
    /// How much of an HTTP request's body is inspected; 0 is all
    #[arg(long, value_name = "SIZE", hide_short_help = true, value_parser = Size::or_zero)]
    #[arg(default_value_t = Size(parsing().request_body.limit as usize))]
    request_body_limit: Size,
    /// The same for a response
    #[arg(long, value_name = "SIZE", hide_short_help = true, value_parser = Size::or_zero)]
    #[arg(default_value_t = Size(parsing().response_body.limit as usize))]
    response_body_limit: Size,
    /// How much is kept of an HTTP head, a mail's header or a TLS handshake message
    #[arg(long, value_name = "SIZE", hide_short_help = true)]
    #[arg(default_value_t = Size(parsing().header_bytes))]
    header_limit: Size,
    /// How much is kept of a stream while its protocol is unknown
    #[arg(long, value_name = "SIZE", hide_short_help = true)]
    #[arg(default_value_t = Size(parsing().unrecognised_bytes))]
    recognition_limit: Size,
    /// How many times its size a compressed body may grow to
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = count())]
    #[arg(default_value_t = parsing().expansion_ratio as usize)]
    expansion_limit: usize,
    /// The most content codings that are undone on one body
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = clap::value_parser!(u8).range(..=8))]
    #[arg(default_value_t = parsing().compression_layers as u8)]
    compression_layers: u8,
    /// Go on inspecting the payload of TLS and SSH once it is encrypted
    #[arg(long, hide_short_help = true)]
    inspect_encrypted: bool,
    /// How often one check of a rule may go back to a later match of a content or pcre
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = count())]
    #[arg(default_value_t = detect::Limits::default().backtracks as usize)]
    backtrack_limit: usize,
    /// The most steps that a pcre may take from one starting place, and in a long search for each 128 bytes
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = count())]
    #[arg(default_value_t = detect::Limits::default().pcre_steps as usize)]
    pcre_limit: usize,
    /// The most UDP and ICMP flows followed at once
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = count())]
    #[arg(default_value_t = detect::Limits::default().datagram_flows)]
    max_datagram_flows: usize,
    /// The most thresholds being counted at once, and the most xbits
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = count())]
    #[arg(default_value_t = detect::Limits::default().tracked)]
    max_tracked: usize,
    /// The most HTTP requests, or HTTP/2 streams, that are open on one connection
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = count())]
    #[arg(default_value_t = parsing().pipelined_requests)]
    max_pipelined: usize,
    /// The most matches of => rules on one flow's requests that await their responses
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = count())]
    #[arg(default_value_t = detect::Limits::default().request_matches)]
    max_request_matches: usize,
    /// The most announced FTP ports that await their transfers
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = count())]
    #[arg(default_value_t = parsing().ftp_ports)]
    max_ftp_ports: usize,
    /// The most MIME parts inside one another
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = count())]
    #[arg(default_value_t = parsing().mime_depth)]
    max_mime_depth: usize,
    /// How often a connection may go on in another protocol
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = clap::value_parser!(u8).range(..=64))]
    #[arg(default_value_t = parsing().handovers)]
    max_protocol_changes: u8,
}

impl InspectionFlags {
    pub fn limits(&self) -> detect::Limits {
        let mut protocols = protocol::Limits {
            stream_depth: unless_zero(self.stream_depth),
            header_bytes: self.header_limit.0,
            expansion_ratio: self.expansion_limit as u64,
            compression_layers: self.compression_layers.into(),
            pipelined_requests: self.max_pipelined,
            ftp_ports: self.max_ftp_ports,
            mime_depth: self.max_mime_depth,
            handovers: self.max_protocol_changes,
            unrecognised_bytes: self.recognition_limit.0,
            ..parsing()
        };
        protocols.request_body.limit = unless_zero(self.request_body_limit);
        protocols.response_body.limit = unless_zero(self.response_body_limit);
        detect::Limits {
            protocols,
            inspect_encrypted: self.inspect_encrypted,
            backtracks: self.backtrack_limit as u32,
            pcre_steps: self.pcre_limit as u32,
            datagram_flows: self.max_datagram_flows,
            tracked: self.max_tracked,
            request_matches: self.max_request_matches,
            keeps_excerpts: false,
        }
    }
}
