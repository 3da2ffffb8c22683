//! Goes through a worker's flows, a few at a time, for as long as it has earlier rules. It counts
//! the streams that are still on each set, and moves those of a dismissed set to the current one.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::generation::Generation;
use super::inspector::Inspector;
use super::signatures::Signatures;
use super::{Counter, Rules};
use crate::detect::{Handover, Renaming};
use crate::engine::Stream;
use crate::flow::{Review, Table};

/// Between rounds in which nothing has to move.
const PAUSE: Duration = Duration::from_secs(1);
/// About how long packets wait for it at one tick.
const TIME_AT_ONCE: Duration = Duration::from_micros(500);
const PLACES_AT_ONCE: usize = 256;

/// The default is due at once.
#[derive(Default)]
pub struct Census {
    /// One for each earlier generation, during a round.
    sheets: Vec<Sheet>,
    next_place: usize,
    last_round: Option<Instant>,
}

struct Sheet {
    is_used: bool,
    open_streams: u64,
    removal: Option<Removal>,
}

/// The way from dismissed rules to the current ones.
struct Removal {
    /// `None` if the image is the same, so that streams go on as they are.
    patterns: Option<Renaming>,
    signatures: Handover,
}

impl Removal {
    fn new(from: &Rules, to: &Rules) -> Self {
        let images = [from, to].map(|rules| rules.engine.image());
        // A sid may be a mere line number, which another rule can take.
        let [old, new] =
            images.map(|image| image.rules.iter().map(|it| (it.gid, it.sid, &it.message)));
        Self {
            patterns: (images[0] != images[1]).then(|| Renaming::new(old, new)),
            signatures: Handover::new(&from.detector, &to.detector),
        }
    }
}

fn is_dismissed<S>(generation: &Generation<S>) -> bool {
    generation.rules.is_dismissed.load(Ordering::Relaxed)
}

impl Census {
    /// Does some of the work that is due. Returns the marks that have gone out of use.
    pub fn advance<S: Signatures>(&mut self, table: &mut Table<Inspector<S>>) -> Vec<u8> {
        let (generations, start) = (&table.reader.generations, Instant::now());
        if self.sheets.is_empty() {
            let is_resting = self.last_round.is_some_and(|last| start < last + PAUSE);
            if is_resting && !generations.earlier.iter().any(is_dismissed) {
                return Vec::new();
            }
            let sheet = |earlier: &Generation<S>| Sheet {
                is_used: false,
                open_streams: 0,
                removal: is_dismissed(earlier)
                    .then(|| Removal::new(&earlier.rules, &generations.current.rules)),
            };
            (self.sheets, self.next_place) = (generations.earlier.iter().map(sheet).collect(), 0);
        }
        loop {
            let (places, mut broken) = (self.next_place..self.next_place + PLACES_AT_ONCE, 0);
            self.next_place = places.end;
            let has_more = table.review(places, |inspector, review| {
                broken += u64::from(self.visit(inspector, review));
            });
            table.counts[Counter::ReloadBrokenStreams] += broken;
            if !has_more {
                break;
            } else if start.elapsed() >= TIME_AT_ONCE {
                return Vec::new();
            }
        }
        self.last_round = Some(Instant::now());
        let sheets = self
            .sheets
            .drain(..)
            .zip(&mut table.reader.generations.earlier);
        let unused = sheets.filter_map(|(sheet, generation)| {
            generation.report_streams(sheet.open_streams);
            (!sheet.is_used).then_some(generation.mark)
        });
        unused.collect()
    }

    /// Returns whether an open stream was broken off.
    fn visit<S: Signatures>(
        &mut self,
        inspector: &mut Inspector<S>,
        review: Review<Stream, S::Session>,
    ) -> bool {
        let Review {
            stream,
            session,
            origin,
            offset,
            is_open,
        } = review;
        let (generations, outbox) = (&mut inspector.generations, &mut inspector.outbox);
        let (current, mut is_broken) = (&mut generations.current, false);
        for (earlier, sheet) in generations.earlier.iter_mut().zip(&mut self.sheets) {
            let has_stream = stream.generation == earlier.mark;
            let has_session = S::generation(session) == earlier.mark;
            let Some(removal) = &sheet.removal else {
                sheet.is_used |= has_stream || has_session;
                sheet.open_streams += u64::from(is_open && (has_stream || has_session));
                continue;
            };
            if has_session {
                current.signatures.adopt(session, &removal.signatures);
            }
            if has_stream {
                if let Some(renaming) = &removal.patterns {
                    let fired = earlier
                        .scanner
                        .release(std::mem::take(stream), &mut outbox.found);
                    outbox.raise(earlier, origin, Default::default());
                    let fired = fired.into_iter().filter_map(|rule| renaming.of(rule));
                    *stream = current.scanner.resume(offset, fired);
                    is_broken = is_open;
                }
                stream.generation = current.mark;
            }
        }
        is_broken
    }
}
