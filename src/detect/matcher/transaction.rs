//! Scans what is new in a transaction, and tries the rules that wait on it.

use super::Matcher;
use crate::detect::Detector;
use crate::detect::detector::GROWING;
use crate::detect::evaluate::{Buffers, Facts};
use crate::detect::flagger::Flagger;
use crate::detect::judge::Scene;
use crate::detect::plan::Kind;
use crate::detect::prefilter::{LONGEST, NEAR};
use crate::detect::probe::Unit;
use crate::detect::session::{Flow, Half};
use crate::detect::transactions::{Pending, Transaction};
use crate::protocol::Event;
use crate::signature::{AppProtocol, Buffer};

impl Matcher<'_> {
    /// Tries the rules on what is new in a transaction. `datagram` is the UDP payload that holds it.
    #[inline]
    pub fn transaction(&mut self, flow: &mut Flow, scene: &Scene, datagram: Option<&[u8]>) {
        self.try_on_transaction(flow, scene, datagram);
        self.probe(flow, scene, Unit::Transaction, datagram);
    }

    fn try_on_transaction(&mut self, flow: &mut Flow, scene: &Scene, datagram: Option<&[u8]>) {
        let (detector, facts) = (self.detector, &scene.facts);
        let Some(event) = scene.event.filter(|_| !flow.is_passed) else {
            return;
        };
        let half = &mut flow.halves[facts.sender as usize];
        // The other side's bytes may just have told the protocol.
        if half.selected_for != Some(facts.app) && !half.chunk.window().is_empty() {
            self.catch_up(half, facts);
            self.flag_chunk(half, self.flagger.flagged.len(), facts, &flow.variables);
        }
        let Half {
            chunk,
            transactions,
            ..
        } = half;
        let transaction = transactions.of(event, detector.limits.protocols.pipelined_requests);
        let flagger = &mut self.flagger;
        let mut wait_if_mixed = |rule: u32| {
            if detector.rules[rule as usize].kind == Kind::Transaction {
                let (buffer, end) = (Buffer::Payload, 0);
                transaction.pending.push(Pending { rule, buffer, end });
            }
        };
        match datagram {
            Some(_) => flagger.flagged.iter().copied().for_each(wait_if_mixed),
            None => chunk.flags.iter().for_each(|flag| wait_if_mixed(flag.rule)),
        }
        self.arena.reset();
        let buffers = Buffers::new(datagram.unwrap_or(chunk.bytes()), Some(event), &self.arena);
        flag_buffers(detector, flagger, transaction, event, &buffers, facts);

        let keeps_verdicts = transaction.repeats_often(event.fresh);
        let Transaction {
            pending,
            verdicts,
            fired,
            ..
        } = transaction;
        let judge = &mut self.judge;
        // Returns whether the rule may yet match.
        let mut try_rule = |index: u32, is_allowed: bool| {
            let rule = &detector.rules[index as usize];
            let Err(place) = fired.binary_search(&index) else {
                return false;
            };
            // A rule on a later buffer may change the state, and would have gone first in one packet.
            let is_due = event.fresh.intersects(rule.buffers)
                || rule.reads_payload
                || rule.reads_state && !event.fresh.is_empty();
            let is_ready = !flow.is_passed && event.ready.contains_all(rule.buffers) && is_due;
            if !is_ready {
                return true;
            }
            let may_grow = rule.reads_payload || rule.buffers.intersects(GROWING);
            if !judge.admits(rule, scene, &flow.variables) {
                return may_grow || rule.reads_state;
            }
            if !((is_allowed || detector.allows(index, facts))
                && judge.finds_again(rule, &buffers, keeps_verdicts.then(|| verdicts.of(index))))
            {
                return may_grow;
            }
            fired.list().insert(place, index);
            flow.is_passed = judge.fire(index, scene, &mut flow.variables);
            false
        };
        let unflagged = detector.unflagged[usize::from(facts.to_server)].iter();
        let unflagged = unflagged.filter(|(_, buffers)| event.ready.contains_all(*buffers));
        let mut unflagged = unflagged.map(|&(rule, _)| rule).peekable();
        pending.retain(|&mut Pending { rule: index, .. }| {
            while let Some(earlier) = unflagged.next_if(|&rule| rule < index) {
                try_rule(earlier, false);
            }
            try_rule(index, true)
        });
        unflagged.for_each(|rule| _ = try_rule(rule, false));

        if event.is_complete && !facts.to_server {
            let (id, interleaves) = (event.transaction_id, event.protocol == AppProtocol::Http2);
            // Bytes may yet follow a response of HTTP/1, and so may another if it was interim.
            (flow.variables).unmark(|marked| {
                if interleaves {
                    marked == id
                } else {
                    marked < id
                }
            });
        }
    }
}

/// Scans the event's fresh buffers, and adds what they flag to the transaction's pending rules.
fn flag_buffers<'a>(
    detector: &'a Detector,
    flagger: &mut Flagger,
    transaction: &mut Transaction,
    event: &Event,
    buffers: &Buffers<'a, '_>,
    facts: &Facts,
) {
    let (of_packet, had_flags) = (flagger.flagged.len(), !transaction.pending.is_empty());
    let side = &detector.filters.sides[usize::from(facts.to_server)];
    let unscanned = match std::mem::take(&mut transaction.is_unscanned) {
        true => event.fresh | event.ready,
        false => event.fresh,
    };
    for buffer in (unscanned & side.filtered).iter() {
        let (mut seen, mut start, mut end) = (0, 0, 0);
        if GROWING.contains(buffer) {
            let track = &mut transaction.seen[usize::from(buffer == Buffer::FileData)];
            (start, seen) = (event.offset(buffer), track.advance(event, buffer));
            end = track.end() as u32;
        }
        // Windows overlap, so a flag stays for the next unless that has moved on or is scanned whole.
        if had_flags {
            let stays = |it: &mut Pending| it.buffer != buffer || seen > 0 && it.reaches(start);
            transaction.pending.retain(stays);
        }
        for &index in &side.buffers[buffer as usize] {
            let filter = &detector.filters.all[index as usize];
            let seen = if filter.is_literal && filter.transforms.is_empty() {
                seen
            } else {
                0
            };
            for data in buffers.instances(buffer, &filter.transforms) {
                flagger.scan(
                    index,
                    &data[seen.saturating_sub(LONGEST).min(data.len())..],
                    facts,
                );
                // Behind a hole at the start of a body, places still count from there.
                if (1..NEAR as u64).contains(&start) {
                    let mut padded = vec![0; start as usize];
                    padded.extend(data.iter().take(NEAR));
                    flagger.scan(index, &padded, facts);
                }
            }
        }
        if flagger.flagged.len() > of_packet {
            let flagged = flagger.flagged.drain(of_packet..);
            (transaction.pending).extend(flagged.map(|rule| Pending { rule, buffer, end }));
        }
    }
    // Of a rule's flags, the one from the latest window stays.
    let pending = &mut transaction.pending;
    pending.sort_unstable_by_key(|it| it.rule);
    pending.dedup_by(|other, kept| {
        let is_same = other.rule == kept.rule;
        if is_same && other.reaches(kept.end.into()) {
            *kept = *other;
        }
        is_same
    });
}
