//! Runs the prefilters, and turns their matches into the rules that are worth a check.

use super::Detector;
use super::evaluate::Facts;
use super::prefilter::{FILLER, Part};
use crate::engine::{Match, Scanner};

pub struct Flagger<'d> {
    detector: &'d Detector,
    /// One for each filter.
    pub scanners: Vec<Scanner>,
    padded: Vec<u8>,
    found: Vec<Match>,
    /// The rules flagged since this was last cleared, in no order and perhaps with repeats.
    pub flagged: Vec<u32>,
}

impl<'d> Flagger<'d> {
    pub fn new(detector: &'d Detector) -> Self {
        let engines = detector.filters.all.iter().map(|it| it.engine.clone());
        Self {
            detector,
            scanners: engines.map(Scanner::new).collect(),
            padded: Vec::new(),
            found: Vec::new(),
            flagged: Vec::new(),
        }
    }

    /// Flags the rules that a filter finds in `data`, and that the flow allows.
    pub fn scan(&mut self, index: u32, data: &[u8], facts: &Facts) {
        let filter = &self.detector.filters.all[index as usize];
        let data = match filter.is_literal && !data.is_empty() {
            true => {
                self.padded.clear();
                self.padded.extend_from_slice(data);
                self.padded.extend_from_slice(&FILLER);
                &self.padded
            }
            false => data,
        };
        self.scanners[index as usize].datagram(None, data, &mut self.found);
        for found in self.found.drain(..) {
            for alike in filter
                .flagged(found.rule)
                .chunk_by(|a, b| a.header == b.header)
            {
                if self.detector.allows(alike[0].header, facts) {
                    self.flagged.extend(alike.iter().map(|it| it.rule));
                }
            }
        }
    }

    /// The same with those of a flow's filters that are for this part of its payload.
    #[inline]
    pub fn scan_part(&mut self, selection: &[u32], part: Part, data: &[u8], facts: &Facts) {
        for &index in selection {
            let filter = &self.detector.filters.all[index as usize];
            if filter.part == part && facts.has_sent_at_most(filter.most_sent) {
                self.scan(index, data, facts);
            }
        }
    }
}
