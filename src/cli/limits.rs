//! Flags for the settings of each stage. Their defaults are the stages' own.

use clap::builder::RangedU64ValueParser;

use super::units::{Size, Time};
use crate::flow::Limits;
use crate::{decode, engine};

fn count() -> RangedU64ValueParser<usize> {
    (1..=1 << 30).into()
}

#[derive(clap::Args)]
#[command(next_help_heading = "Engine")]
pub struct EngineFlags {
    /// What runs the image
    #[arg(long, value_enum, default_value_t, value_name = "NAME")]
    backend: engine::Backend,
    /// The most of a stream that is kept for PCRE2 to confirm a match
    #[arg(long, value_name = "SIZE", hide_short_help = true)]
    #[arg(default_value_t = Size(engine::Settings::default().confirm_window))]
    confirm_window: Size,
    /// The most PCRE2 steps for one confirmation
    #[arg(long, value_name = "N", hide_short_help = true)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=u32::MAX.into()))]
    #[arg(default_value_t = engine::Settings::default().confirm_limit)]
    confirm_limit: u64,
}

impl EngineFlags {
    pub fn settings(&self) -> engine::Settings {
        engine::Settings {
            backend: self.backend,
            confirm_window: self.confirm_window.0,
            confirm_limit: self.confirm_limit,
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Flow limits")]
pub struct FlowFlags {
    /// The most TCP connections followed at once
    #[arg(long, value_name = "N", hide_short_help = true, value_parser = count())]
    #[arg(default_value_t = Limits::default().flows)]
    max_flows: usize,
    /// Memory for connections and their matching state
    #[arg(long, value_name = "SIZE", hide_short_help = true)]
    #[arg(default_value_t = Size(Limits::default().flow_memory))]
    flow_memory: Size,
    /// Memory for bytes that came out of order
    #[arg(long, value_name = "SIZE", hide_short_help = true)]
    #[arg(default_value_t = Size(Limits::default().reorder_memory))]
    reorder_memory: Size,
    /// The same, for one stream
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
            flow_memory: self.flow_memory.0,
            reorder_memory: self.reorder_memory.0,
            reorder_stream_memory: self.reorder_stream_memory.0,
            timeout: self.flow_timeout.0,
            half_open_timeout: self.half_open_timeout.0,
            closed_timeout: self.closed_timeout.0,
            hole_timeout: self.hole_timeout.0,
            acked_hole_timeout: self.acked_hole_timeout.0,
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Decoding")]
pub struct DecodeFlags {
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
    /// Memory for incomplete datagrams
    #[arg(long, value_name = "SIZE", hide_short_help = true)]
    #[arg(default_value_t = Size(decode::Settings::default().fragment_memory))]
    fragment_memory: Size,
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
            fragment_memory: self.fragment_memory.0,
            max_fragmented_datagrams: self.max_fragmented_datagrams,
            fragment_timeout: self.fragment_timeout.0,
        }
    }
}
