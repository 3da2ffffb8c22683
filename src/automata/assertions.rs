//! Removes the guards from edges, exactly.
//!
//! A guard restricts the last byte of the position before it and the first byte of the one after,
//! so each position gets a copy for each pair of restrictions. A guard at the pattern's start
//! becomes a position of context; one at its end, a report that comes a byte late or at the
//! stream's end.

use smallvec::{SmallVec, smallvec};

use super::glushkov::{Ends, Guarded, TooLarge, UNGUARDED};
use super::label::Label;
use super::positions::{ANYWHERE, Positions, START, When};
use crate::byteset::ByteSet;
use crate::image::Bounds;
use crate::rules::Look;

const MAX_WORK: usize = 4_000_000;

/// What an edge asks of the first byte of its target, and whether the stream must end with it.
type Entering = (ByteSet, bool);

struct Copy {
    entering: Entering,
    last_byte: ByteSet,
    entries: SmallVec<[u32; 2]>,
    exits: SmallVec<[u32; 2]>,
}

pub fn resolve(guarded: Guarded, ends: &Ends) -> Result<Positions, TooLarge> {
    let Guarded {
        mut labels,
        mut edges,
        guards,
        ..
    } = guarded;
    let look = |guard: u32| &guards[guard as usize];
    let context = labels.len() as u32;
    labels.push(Label::byte(ByteSet::ALL));
    let mut openings = vec![(ANYWHERE, context, UNGUARDED)];
    for &(position, guard) in &ends.first {
        if look(guard).at_start && look(guard).before == ByteSet::ALL {
            openings.push((ANYWHERE, position, guard));
        } else {
            openings.extend(look(guard).at_start.then_some((START, position, guard)));
            edges.push((context, position, guard));
        }
    }
    let closings: Vec<_> = ends
        .last
        .iter()
        .copied()
        .chain(ends.empty.iter().map(|&guard| (context, guard)))
        .collect();

    let entering = |position: u32, guard: u32| {
        (
            labels[position as usize].class & look(guard).after,
            look(guard).after_is_last,
        )
    };
    let leaving = |position: u32, guard: u32| labels[position as usize].class & look(guard).before;
    let ins = distinct(
        labels.len(),
        edges
            .iter()
            .chain(&openings)
            .map(|&(_, to, guard)| (to, entering(to, guard))),
    );
    let sources = edges
        .iter()
        .map(|&(from, _, guard)| (from, guard))
        .chain(closings.iter().copied());
    let outs = distinct(
        labels.len(),
        sources.map(|(from, guard)| (from, leaving(from, guard))),
    );
    let copies_of = |position: u32| ins[position as usize].len() * outs[position as usize].len();
    let work: usize = edges
        .iter()
        .map(|&(from, to, _)| copies_of(from) * copies_of(to))
        .sum();
    if work + (0..=context).map(copies_of).sum::<usize>() > MAX_WORK {
        return Err(TooLarge);
    }

    let mut built = Positions::new();
    let copies: Vec<SmallVec<[Copy; 1]>> = (0..labels.len())
        .map(|at| {
            let pairs = ins[at]
                .iter()
                .flat_map(|&entering| outs[at].iter().map(move |&last_byte| (entering, last_byte)));
            pairs
                .map(|(entering, last_byte)| copy(&mut built, &labels[at], entering, last_byte))
                .collect()
        })
        .collect();
    let entries = |to: u32, guard: u32| {
        let wanted = entering(to, guard);
        copies[to as usize]
            .iter()
            .filter(move |copy| copy.entering == wanted)
            .flat_map(|copy| copy.entries.iter().copied())
    };
    let exits = |from: u32, guard: u32| {
        let wanted = leaving(from, guard);
        let matching = copies[from as usize]
            .iter()
            .filter(move |copy| copy.last_byte == wanted);
        matching.flat_map(|copy| copy.exits.iter().map(|&exit| (exit, copy.entering.1)))
    };
    for &(source, to, guard) in &openings {
        built.nodes[source as usize].next.extend(entries(to, guard));
    }
    for &(from, to, guard) in &edges {
        for (exit, _) in exits(from, guard).filter(|&(_, ends_stream)| !ends_stream) {
            built.nodes[exit as usize].next.extend(entries(to, guard));
        }
    }
    for &(from, guard) in &closings {
        for (exit, ends_stream) in exits(from, guard) {
            let after = if ends_stream {
                ByteSet::EMPTY
            } else {
                look(guard).after
            };
            accept(
                &mut built,
                exit,
                &Look {
                    after,
                    ..*look(guard)
                },
            );
        }
    }
    // An empty stream is never scanned, so a match at offset 0 always has a byte after it.
    for &guard in ends.empty.iter().filter(|&&guard| look(guard).at_start) {
        accept(
            &mut built,
            START,
            &Look {
                at_end: false,
                ..*look(guard)
            },
        );
    }
    Ok(built)
}

fn distinct<T: PartialEq>(
    positions: usize,
    items: impl Iterator<Item = (u32, T)>,
) -> Vec<SmallVec<[T; 1]>> {
    let mut lists: Vec<SmallVec<[T; 1]>> = (0..positions).map(|_| SmallVec::new()).collect();
    for (position, item) in items {
        let list = &mut lists[position as usize];
        if !list.contains(&item) {
            list.push(item);
        }
    }
    lists
}

/// `label`, with its first and last bytes restricted. Those bytes are peeled off a run.
fn copy(built: &mut Positions, label: &Label, entering: Entering, last_byte: ByteSet) -> Copy {
    let ((first_byte, ends_stream), Bounds { min, max }) = (entering, label.bounds);
    let mut copy = Copy {
        entering,
        last_byte,
        entries: smallvec![],
        exits: smallvec![],
    };
    let (peel_first, peel_last) = (first_byte != label.class, last_byte != label.class);
    let peeled = u32::from(peel_first) + u32::from(peel_last);
    let mut chain = |labels: &[Label]| {
        let nodes = built.chain(labels);
        copy.entries.push(nodes.start);
        copy.exits.push(nodes.end - 1);
    };
    if peeled == 0 && !ends_stream {
        chain(std::slice::from_ref(label));
        return copy;
    }
    if min == 1 {
        chain(&[Label::byte(first_byte & last_byte)]);
    }
    if ends_stream {
        return copy;
    }
    let around = |middle: Option<Label>| -> Vec<Label> {
        let parts = [
            peel_first.then(|| Label::byte(first_byte)),
            middle,
            peel_last.then(|| Label::byte(last_byte)),
        ];
        parts.into_iter().flatten().collect()
    };
    if peeled == 2 && min <= 2 && max.is_none_or(|max| max >= 2) {
        chain(&around(None));
    }
    if max.is_none_or(|max| max > peeled) {
        let bounds = Bounds {
            min: min.saturating_sub(peeled).max(1),
            max: max.map(|max| max - peeled),
        };
        chain(&around(Some(Label::run(label.class, bounds))));
    }
    copy
}

fn accept(built: &mut Positions, node: u32, look: &Look) {
    if look.after == ByteSet::ALL && look.at_end && !look.after_is_last {
        return built.nodes[node as usize].accepts.add(When::Now);
    }
    if look.at_end {
        built.nodes[node as usize].accepts.add(When::AtEnd);
    }
    let witness = built.chain(&[Label::byte(look.after)]).start;
    built.nodes[witness as usize]
        .accepts
        .add(if look.after_is_last {
            When::LateAtEnd
        } else {
            When::Late
        });
    built.nodes[node as usize].next.push(witness);
}
