//! Finds out which walks the tails of a preview's payloads will need, so that a device can make
//! many of them in one round trip.
//!
//! A walk may depend on those before it in its stream. So a copy of each stream is acted on until it
//! stalls for want of some; the device makes them all, and the stalled payloads are tried again.
//! Only the walks are kept.

use std::collections::VecDeque;

use super::actions::Actor;
use super::errands::Errand;
use super::event::interleave;
use super::offload::Sequel;
use super::stream::Memory;
use super::{After, Engine, Piece, Tally};

/// A stream's copy, and its payloads that have yet to be rehearsed.
struct Understudy {
    offset: u64,
    memory: Memory,
    payloads: VecDeque<usize>,
}

/// Makes a preview's walks on the actor's device, if it has one.
pub fn rehearse(engine: &Engine, actor: &mut Actor, payloads: &[&[u8]], sequels: &[Sequel]) {
    let strides = actor.tails.runner.strides;
    let Some(port) = &mut actor.tails.runner.port else {
        return;
    };
    port.preview(engine, payloads, sequels);
    if !port.can_rehearse() {
        return;
    }
    let mut cast = cast(sequels);
    loop {
        let mut errands = Vec::new();
        cast.retain_mut(|it| it.go_on(engine, actor, payloads, &mut errands).is_some());
        let port = actor.tails.runner.port.as_mut();
        if !port.is_some_and(|port| port.run_errands(engine, payloads, &errands)) {
            break;
        }
    }
    // Lookups that the host made will be made again.
    actor.tails.runner.strides = strides;
}

fn cast(sequels: &[Sequel]) -> Vec<Understudy> {
    let mut cast: Vec<Understudy> = Vec::new();
    for (index, sequel) in sequels.iter().enumerate() {
        let (offset, memory) = match sequel {
            Sequel::Of(stream) => (stream.offset, stream.memory.as_deref().cloned()),
            Sequel::OfNothing => (0, None),
            Sequel::OfPayload(earlier) => {
                let mut lists = cast.iter_mut().map(|it| &mut it.payloads);
                if let Some(list) = lists.find(|list| list.back() == Some(earlier)) {
                    list.push_back(index);
                }
                continue;
            }
            Sequel::Unknown => continue,
        };
        cast.push(Understudy {
            offset,
            memory: memory.unwrap_or_default(),
            payloads: [index].into(),
        });
    }
    cast
}

impl Understudy {
    /// Adds the walks for want of which it stalls. `None` once it can go no further.
    fn go_on(
        &mut self,
        engine: &Engine,
        actor: &mut Actor,
        payloads: &[&[u8]],
        errands: &mut Vec<(usize, Errand)>,
    ) -> Option<()> {
        while let Some(&index) = self.payloads.front() {
            let port = actor.tails.runner.port.as_mut()?;
            let mut events = Vec::from_iter(engine.start_event().filter(|_| self.offset == 0));
            port.begin_rehearsal(engine, index, &mut events)?;
            interleave(&mut events);
            let piece = Piece::new(engine, payloads.get(index)?, self.offset, After::More);
            let (mut memory, tally) = (self.memory.clone(), &mut Tally::default());
            actor.run(&piece, &events, &mut memory, &mut Vec::new(), tally);
            let wanted = actor.tails.runner.port.as_mut()?.end_rehearsal(index);
            if !wanted.is_empty() {
                errands.extend(wanted.into_iter().map(|errand| (index, errand)));
                return Some(());
            }
            if engine.confirms {
                memory.slide_window(&piece);
            }
            (self.offset, self.memory) = (piece.end(), memory);
            self.payloads.pop_front();
        }
        None
    }
}
