//! FTP's control connection, followed only to see it turn to TLS.

use super::bytes::starts_caseless;
use super::lines::Lines;
use super::{Context, Direction, Handover, Parser};

#[derive(Default)]
pub struct Ftp {
    lines: [Lines; 2],
    has_asked_for_tls: bool,
}

impl Parser for Ftp {
    fn feed(
        &mut self,
        direction: Direction,
        mut data: &[u8],
        cx: &mut Context,
    ) -> Option<Handover> {
        loop {
            let line = self.lines[direction as usize].next(&mut data, cx)?;
            if direction == Direction::ToServer {
                self.has_asked_for_tls = starts_caseless(line, b"AUTH ");
            } else if self.has_asked_for_tls && line.starts_with(b"234 ") {
                return Some(Handover::with(direction, data));
            }
        }
    }

    fn skip(&mut self, direction: Direction, _: u64, _: &mut Context) {
        self.lines[direction as usize] = Lines::default();
    }

    fn finish(&mut self, _: Direction, _: &mut Context) {}

    fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.lines.iter().map(Lines::heap_bytes).sum::<usize>()
    }
}
