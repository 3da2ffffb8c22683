//! Explains a `.re` rule. The engine says only where a match ends, so PCRE2 tells the rest.

use super::account::{Bytes, Cause, Condition, Flow, Status};
use super::replay::{Listener, Replay};
use super::transcript::Transcript;
use crate::decode::{Headers, Protocol};
use crate::excerpt::Excerpt;
use crate::flow::{Ends, Origin, Reader};
use crate::image::Confirmation;
use crate::pcre::{Ending, Gauge, Reach, Scratch, Search};
use crate::podium::Podium;
use crate::signature::Buffer;

/// A stream is searched in windows of this size, which overlap by a quarter.
const WINDOW: usize = 64 << 10;
/// Of a pattern's passed part only the end is quoted, and of the rest only the start.
const QUOTED: usize = 40;

pub const OTHER_CASE: &str = "It is there, but with its letters in another case.";

fn title(pattern: &Confirmation) -> String {
    format!(
        "/{}/{}",
        String::from_utf8_lossy(&pattern.pattern),
        pattern.flags
    )
}

/// How far a pattern got, given its parts before and from the item that failed.
pub fn stuck(passed: &[u8], rest: &[u8]) -> (Cause, String) {
    let dots = |is_cut| if is_cut { "..." } else { "" };
    let skipped = passed.len().saturating_sub(QUOTED);
    let passed = format!(
        "{}{}",
        dots(skipped > 0),
        String::from_utf8_lossy(&passed[skipped..])
    );
    let kept = rest.len().min(QUOTED);
    let rest = format!(
        "{}{}",
        String::from_utf8_lossy(&rest[..kept]),
        dots(kept < rest.len())
    );
    let reason = match passed.is_empty() {
        true => format!("Not even the start of `{rest}` matches."),
        false => format!("The regex got through `{passed}`, and failed at `{rest}`."),
    };
    (Cause::Regex, reason)
}

/// The match that ends at `end`.
pub fn hit(pattern: &Confirmation, end: u64, transcript: &Transcript) -> Condition {
    let show = |(base, data): (u64, &[u8])| {
        let end = (end - base) as usize;
        let search = Search::new(&pattern.pattern, &pattern.flags).ok();
        let found = search.and_then(|it| {
            it.find(&mut Scratch::with_match_limit(1 << 20), data, 0)
                .ok()?
        });
        let start = found.map_or(end, |it| it.start).min(end.saturating_sub(1));
        let excerpt = Excerpt::new(Buffer::Payload, data, base, start..end);
        Bytes::new(&excerpt, transcript.packets_of(excerpt.range.clone()))
    };
    Condition::new(title(pattern), Status::Held).showing(transcript.stretch(end).map(show))
}

pub fn nearest(pattern: &Confirmation, replay: &Replay, most: usize) -> anyhow::Result<Vec<Flow>> {
    let survey = Survey {
        gauge: Gauge::new(&pattern.pattern, &pattern.flags),
        is_anchored: pattern.flags.contains('A'),
        scratch: Scratch::new(),
        nearest: Podium::new(most),
    };
    let attempts = replay.run(survey)?.nearest.take();
    let transcripts = Transcript::take(replay, attempts.iter().map(|it| (it.ends, it.time)))?;
    let describe = |(attempt, transcript): (&Attempt, &Transcript)| {
        let range = &attempt.excerpt.range;
        let blame = match &attempt.ending {
            Ending::Match => (
                Cause::Limit,
                "PCRE2 matches here, but --confirm-window or --confirm-limit left it undecided."
                    .into(),
            ),
            Ending::OtherCase => (Cause::LetterCase, format!("{OTHER_CASE} Add the flag `i`.")),
            Ending::Stuck(passed, rest) => {
                let (cause, reason) = stuck(passed, rest);
                match transcript.loss_beside(&(range.end..range.end)) {
                    Some((cause, loss)) => (cause, format!("{reason} There, {loss}.")),
                    None => (cause, reason + &transcript.remark_on_loss()),
                }
            }
        };
        let bytes = Bytes::new(&attempt.excerpt, transcript.packets_of(range.clone()));
        Flow {
            flow: attempt.ends.to_string(),
            packet: bytes.packets.last().copied().or(transcript.packet),
            conditions: vec![Condition::failed(title(pattern), blame).showing(Some(bytes))],
        }
    };
    Ok(attempts.iter().zip(&transcripts).map(describe).collect())
}

struct Attempt {
    ends: Ends,
    time: u64,
    ending: Ending,
    excerpt: Excerpt,
}

/// Finds the streams and datagrams in which the pattern gets furthest.
struct Survey {
    gauge: Gauge,
    is_anchored: bool,
    scratch: Scratch,
    nearest: Podium<Ends, Attempt>,
}

/// The latest bytes of a stream. Unless they are its first, one before them keeps `^` from matching.
#[derive(Default)]
struct Window {
    offset: u64,
    bytes: Vec<u8>,
}

impl Survey {
    fn examine(&mut self, ends: Ends, time: u64, offset: u64, data: &[u8], is_whole: bool) {
        let from = usize::from(offset > 0);
        if data.len() <= from || self.is_anchored && from > 0 {
            return;
        }
        let Reach {
            ending,
            taken,
            items,
        } = self.gauge.measure(&mut self.scratch, data, from, is_whole);
        let is_cut_off = !is_whole && taken.end == data.len();
        let score = 2 * items as u64 + u64::from(is_cut_off || ending == Ending::Match);
        let part = taken.start.saturating_sub(from)..taken.end.saturating_sub(from);
        let excerpt = Excerpt::new(Buffer::Payload, &data[from..], offset, part);
        self.nearest.offer(
            ends,
            score,
            Attempt {
                ends,
                time,
                ending,
                excerpt,
            },
        );
    }

    fn examine_window(&mut self, window: &Window, origin: &Origin, is_whole: bool) {
        let ends = Ends::of(origin.key, origin.sender, Protocol::Tcp as u8);
        self.examine(ends, origin.time, window.offset, &window.bytes, is_whole);
    }
}

impl Window {
    /// Goes on from an offset past its start, with the bytes that it has from there.
    fn advance(&mut self, offset: u64) {
        let first = (offset - self.offset) as usize + usize::from(self.offset > 0);
        let kept = self.bytes.get(first - 1..).filter(|it| it.len() > 1);
        (self.bytes, self.offset) = (kept.unwrap_or(&[0]).into(), offset);
    }

    fn end(&self) -> u64 {
        self.offset + (self.bytes.len() - usize::from(self.offset > 0)) as u64
    }
}

impl Listener for Survey {
    fn packet(&mut self, _: u64, ends: Ends, headers: &Headers, payload: &[u8]) -> bool {
        if !ends.is_tcp() {
            self.examine(ends, headers.time, 0, payload, headers.missing == 0);
        }
        true
    }
}

impl Reader for Survey {
    type Stream = Window;
    type Session = ();

    fn heap_bytes(window: &Window) -> usize {
        window.bytes.capacity()
    }

    fn feed(&mut self, window: &mut Window, _: &mut (), origin: &Origin, data: &[u8]) {
        window.bytes.extend(data);
        if window.bytes.len() >= WINDOW {
            self.examine_window(window, origin, false);
            window.advance(window.end() - WINDOW as u64 / 4);
        }
    }

    fn skip(&mut self, window: &mut Window, _: &mut (), origin: &Origin, length: u64) {
        self.examine_window(window, origin, false);
        window.advance(window.end() + length.max(1));
    }

    fn finish(&mut self, window: &mut Window, _: &mut (), origin: &Origin) {
        self.examine_window(window, origin, true);
    }

    fn lone_payload(&mut self, origin: &Origin, data: &[u8], missing: u64) {
        let ends = Ends::of(origin.key, origin.sender, Protocol::Tcp as u8);
        self.examine(ends, origin.time, 0, data, missing == 0);
    }
}
