//! `--memory`: one budget, shared out among all that traffic can grow.
//!
//! The shares are fixed, so that a flood of one kind can push out only its own kind.

use super::WrongUsage;
use super::units::Size;
use crate::capture::LiveSettings;
use crate::{detect, sensor};

const LEAST_BUDGET: usize = 16 << 20;
const LEAST_FOR_FLOWS: usize = 1 << 20;
/// The allocator rounds sizes up, and leaves pages partly used. This share of the budget is for that.
const ALLOCATOR_SHARE: usize = 8;

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Memory")]
pub struct MemoryFlags {
    /// One budget for packets, flows, reassembly and protocol buffers; the rules come on top
    #[arg(long, value_name = "SIZE")]
    memory: Option<Size>,
    /// The kernel's buffer for the interfaces, which absorbs bursts [default: 64M]
    #[arg(
        long,
        value_name = "SIZE",
        hide_short_help = true,
        conflicts_with = "read"
    )]
    ring_memory: Option<Size>,
    /// Memory for packets that wait for one worker [default: 16M; 8M for files]
    #[arg(long, value_name = "SIZE", hide_short_help = true)]
    queue_memory: Option<Size>,
    /// Memory for incomplete datagrams [default: 64M]
    #[arg(long, value_name = "SIZE", hide_short_help = true)]
    fragment_memory: Option<Size>,
    /// Memory for bytes that came out of order [default: 256M]
    #[arg(long, value_name = "SIZE", hide_short_help = true)]
    reorder_memory: Option<Size>,
    /// Memory for connections, their matching state and their protocol buffers [default: 1G]
    #[arg(long, value_name = "SIZE", hide_short_help = true)]
    flow_memory: Option<Size>,
}

impl MemoryFlags {
    /// Sets every limit on memory, and returns that of the rings.
    pub fn apply(
        &self,
        settings: &mut sensor::Settings,
        detection: &mut detect::Limits,
    ) -> Result<usize, WrongUsage> {
        let (budget, workers) = (self.memory.map(|size| size.0), settings.workers);
        let share = |flag: Option<Size>, default: usize, divisor: usize| match (flag, budget) {
            (Some(Size(bytes)), _) => bytes,
            (None, Some(budget)) => budget / divisor,
            (None, None) => default,
        };
        // More than the default only adds delay.
        let buffer = |flag: Option<Size>, default: usize, divisor: usize| {
            share(flag, default, divisor).min(flag.map_or(default, |size| size.0))
        };
        let rings = buffer(self.ring_memory, LiveSettings::DEFAULT_RING_BYTES, 8);
        let (limits, decode) = (&mut settings.limits, &mut settings.decode);
        settings.queue_memory = buffer(self.queue_memory, settings.queue_memory, 16 * workers);
        decode.fragment_memory = share(self.fragment_memory, decode.fragment_memory, 16);
        limits.reorder_memory = share(self.reorder_memory, limits.reorder_memory, 8);
        limits.flow_memory = self.flow_memory.map_or(limits.flow_memory, |size| size.0);
        let Some(budget) = budget else {
            return Ok(rings);
        };
        if budget < LEAST_BUDGET {
            let least = Size(LEAST_BUDGET);
            return Err(WrongUsage(format!("--memory must be at least {least}")));
        }

        let (flow, tracked) = (
            detect::Limits::DATAGRAM_FLOW_BYTES,
            detect::Limits::TRACKED_BYTES,
        );
        detection.datagram_flows = detection.datagram_flows.min(budget / 16 / flow);
        detection.tracked = detection.tracked.min(budget / 16 / tracked);
        let others = budget / ALLOCATOR_SHARE
            + rings
            + settings.queue_memory * workers
            + decode.fragment_memory
            + limits.reorder_memory
            + detection.datagram_flows * flow
            + detection.tracked * tracked;
        let (left, wanted) = (
            budget.saturating_sub(others),
            self.flow_memory.map(|size| size.0),
        );
        if let excess @ 1.. = (others + wanted.unwrap_or(LEAST_FOR_FLOWS)).saturating_sub(budget) {
            let excess = Size(excess.next_multiple_of(1 << 20));
            let reason =
                format!("the other flags on memory need {excess} more than --memory allows");
            return Err(WrongUsage(reason));
        }
        limits.flow_memory = wanted.unwrap_or(left);
        limits.table_memory = Some(limits.flow_memory / 3);
        Ok(rings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn total(flags: &MemoryFlags, workers: usize) -> Result<usize, WrongUsage> {
        let mut settings = sensor::Settings {
            workers,
            ..Default::default()
        };
        let mut detection = detect::Limits::default();
        Ok(flags.apply(&mut settings, &mut detection)?
            + settings.queue_memory * workers
            + settings.decode.fragment_memory
            + settings.limits.reorder_memory
            + settings.limits.flow_memory
            + detection.datagram_flows * detect::Limits::DATAGRAM_FLOW_BYTES
            + detection.tracked * detect::Limits::TRACKED_BYTES)
    }

    #[test]
    fn the_shares_add_up_to_the_budget() {
        for (budget, workers) in [(16 << 20, 1), (256 << 20, 2), (1 << 30, 7), (1 << 36, 64)] {
            for reorder_memory in [None, Some(Size(budget / 4))] {
                let flags = MemoryFlags {
                    memory: Some(Size(budget)),
                    reorder_memory,
                    ..MemoryFlags::default()
                };
                let for_traffic = budget - budget / ALLOCATOR_SHARE;
                assert_eq!(total(&flags, workers).unwrap(), for_traffic);
            }
        }
    }

    #[test]
    fn shares_that_do_not_fit_are_refused() {
        let flags = MemoryFlags {
            memory: Some(Size(256 << 20)),
            flow_memory: Some(Size(200 << 20)),
            ..MemoryFlags::default()
        };
        assert!(total(&flags, 1).unwrap_err().0.contains("need 104M more"));
    }
}
