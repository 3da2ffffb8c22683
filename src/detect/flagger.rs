//! Runs the prefilters, and turns their matches into the rules that are worth a check.

use super::Detector;
use super::evaluate::Facts;
use super::filters::{Filter, Flagged};
use super::prefilter::{FILLER, Part};
use crate::cpu_cache::prefetch;
use crate::engine::{Match, Padding, Scanner, Spotter, Tally};

const PADDING: Padding = Padding {
    byte: FILLER[0],
    length: FILLER.len(),
};

pub struct Flagger<'d> {
    detector: &'d Detector,
    spotter: Spotter,
    /// One for each filter without a lexicon.
    scanners: Vec<Option<Box<Scanner>>>,
    padded: Vec<u8>,
    found: Vec<Match>,
    /// The rules flagged since this was last cleared, in no order and perhaps with repeats.
    pub flagged: Vec<u32>,
}

impl<'d> Flagger<'d> {
    pub fn new(detector: &'d Detector) -> Self {
        let scanner = |filter: &Filter| {
            let is_walked = filter.lexicon.is_none();
            is_walked.then(|| Box::new(Scanner::new(filter.engine.clone())))
        };
        Self {
            detector,
            spotter: Spotter::default(),
            scanners: detector.filters.all.iter().map(scanner).collect(),
            padded: Vec::new(),
            found: Vec::new(),
            flagged: Vec::new(),
        }
    }

    pub fn take_tallies(&mut self) -> impl Iterator<Item = Tally> {
        let walked = self.scanners.iter_mut().flatten();
        (walked.map(|scanner| scanner.take_tally())).chain([self.spotter.take_tally()])
    }

    /// Flags the rules that a filter finds in `data`, and that the flow allows.
    pub fn scan(&mut self, index: u32, data: &[u8], facts: &Facts) {
        if data.is_empty() {
            return;
        }
        let filter = &self.detector.filters.all[index as usize];
        let mut flag = |pattern: u32| {
            let flagged = &filter.flagged[pattern as usize];
            for alike in flagged.chunk_by(|a, b| a.header == b.header) {
                if self.detector.allows(alike[0].header, facts) {
                    for &Flagged { rule, .. } in alike {
                        prefetch(&self.detector.rules[rule as usize]);
                        self.flagged.push(rule);
                    }
                }
            }
        };
        if let Some(lexicon) = &filter.lexicon {
            let found = self.spotter.spot((lexicon, &filter.engine), data, PADDING);
            for &pattern in found {
                prefetch(&filter.flagged[pattern as usize]);
            }
            found.iter().copied().for_each(flag);
        } else if let Some(scanner) = &mut self.scanners[index as usize] {
            let mut data = data;
            if filter.is_literal {
                self.padded.clear();
                self.padded.extend_from_slice(data);
                self.padded.extend_from_slice(&FILLER);
                data = &self.padded;
            }
            scanner.datagram(None, data, &mut self.found);
            self.found.drain(..).for_each(|found| flag(found.rule));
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
