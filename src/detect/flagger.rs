//! Runs the prefilters, and turns their matches into the rules that are worth a check.

use super::Detector;
use super::chunk::Chunk;
use super::evaluate::{Facts, check_route};
use super::plan::Kind;
use super::prefilter::LONGEST;
use crate::engine::{Match, Scanner};
use crate::protocol::Recognition;

pub struct Flagger<'d> {
    detector: &'d Detector,
    /// One for each filter.
    pub scanners: Vec<Scanner>,
    found: Vec<Match>,
}

impl<'d> Flagger<'d> {
    pub fn new(detector: &'d Detector) -> Self {
        let engines = detector.filters.iter().map(|filter| filter.engine.clone());
        Self {
            detector,
            scanners: engines.map(Scanner::new).collect(),
            found: Vec::new(),
        }
    }

    /// Calls `flag` with the rules that a filter finds in `data`, and that the flow allows.
    pub fn scan(
        &mut self,
        filter: Option<usize>,
        data: &[u8],
        facts: &Facts,
        mut flag: impl FnMut(u32),
    ) {
        if let Some(filter) = filter {
            self.scanners[filter].datagram(None, data, &mut self.found);
            self.report(filter, facts, |rule, _| flag(rule));
        }
    }

    /// The same for the patterns that count from the start of a TCP packet or chunk, of which they
    /// have seen `seen` bytes before.
    pub fn scan_from_start(
        &mut self,
        data: &[u8],
        seen: usize,
        facts: &Facts,
        mut flag: impl FnMut(u32),
    ) {
        let filters = &self.detector.sides[usize::from(facts.to_server)];
        if seen < LONGEST {
            let start = &data[..data.len().min(LONGEST)];
            self.scan(filters.start, start, facts, &mut flag);
        }
        self.scan(filters.whole, data, facts, flag);
    }

    /// Feeds the stream's filter what is new in the chunk, and flags rules both there and in `also`.
    pub fn catch_up(&mut self, chunk: &mut Chunk, facts: &Facts, mut also: impl FnMut(u32)) {
        let Some(filter) = self.detector.floating(facts) else {
            return;
        };
        let (stream, data) = chunk.take_unscanned(filter);
        if data.is_empty() {
            return;
        }
        self.scanners[filter].feed(stream, data, &mut self.found);
        let (end, rules) = (stream.offset(), &self.detector.rules);
        self.report(filter, facts, |rule, at| {
            also(rule);
            if rules[rule as usize].kind != Kind::Packet {
                chunk.flag(rule, (end - at) as usize);
            }
        });
    }

    /// Empties `found`, giving each rule with the last end of its pattern.
    fn report(&mut self, filter: usize, facts: &Facts, mut flag: impl FnMut(u32, u64)) {
        if self.found.len() > 1 {
            self.found
                .sort_unstable_by_key(|found| (found.rule, !found.end));
            self.found.dedup_by_key(|found| found.rule);
        }
        for found in self.found.drain(..) {
            for rules in &self.detector.filters[filter].flagged[found.rule as usize] {
                if allows(self.detector, rules[0], facts) {
                    rules.iter().for_each(|&rule| flag(rule, found.end));
                }
            }
        }
    }
}

/// Whether the rule may match in this direction of the flow, now or later.
pub fn allows(detector: &Detector, rule: u32, facts: &Facts) -> bool {
    let signature = detector.signature(rule);
    let speaks = match (signature.app, facts.app) {
        (Some(wanted), Recognition::Known(app)) => wanted.covers(app),
        _ => true,
    };
    speaks
        && signature.flow.sides.includes(facts.to_server)
        && check_route(signature, &detector.tables, &facts.route).is_ok()
}
