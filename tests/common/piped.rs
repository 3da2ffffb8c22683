//! The binary on a capture that is written to it bit by bit, so that a test knows how far it has come.

use std::process::Command;

use serde_json::Value;

use super::traffic::Traffic;
use super::{Running, eventually, metric};

pub struct Piped {
    pub running: Running,
    /// What a test adds to it is sent by the next call here.
    pub traffic: Traffic,
    sent: usize,
}

impl Piped {
    pub fn start(mut command: Command) -> Self {
        command.args(["-r", "-", "--metrics", "127.0.0.1:0"]);
        Self {
            running: Running::start(command),
            traffic: Traffic::to(80),
            sent: 0,
        }
    }

    pub fn metric(&self, series: &str) -> u64 {
        metric(&self.running.scrape(), series) as u64
    }

    #[track_caller]
    pub fn reaches(&self, series: &str, value: u64) {
        eventually(&format!("{series} {value}"), || {
            self.metric(series) == value
        });
    }

    /// Returns once the workers have had all payload.
    pub fn catch_up(&mut self) {
        let bytes = &self.traffic.capture.bytes;
        self.running.feed(&bytes[self.sent..]);
        self.sent = bytes.len();
        let payload = self.traffic.payload_bytes as u64;
        self.reaches("regcam_payload_bytes_total", payload);
    }

    /// Returns what the sensor says up to the line with this text.
    pub fn hang_up(&mut self, outcome: &str) -> String {
        self.catch_up();
        self.running.signal(libc::SIGHUP);
        self.running.hears(outcome)
    }

    pub fn reload(&mut self) -> String {
        self.hang_up("reloaded in")
    }

    /// Ends the input, and returns all alerts.
    pub fn finish(mut self) -> Vec<Value> {
        self.catch_up();
        drop(self.running.child.stdin.take());
        self.running.wait().exits(0).json_lines()
    }
}
