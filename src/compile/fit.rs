//! Several images in one TCAM.

use super::Options;
use crate::image::{Bank, Image, Machine, Room, Vacancy};
use crate::tcam::{self, Layout, Source, Stride, Unfit, Ways};

/// Lays out images that were compiled `without_layout`, all within the one capacity.
///
/// For a device's `room`, the banks that cannot fit are left as they are, and the others fill it.
pub fn fit(
    mut images: Vec<&mut Image>,
    options: &Options,
    room: Option<Room>,
) -> Result<(), Unfit> {
    let before: Vec<usize> = images.iter().map(|image| image.entries()).collect();
    let mut banks: Vec<_> = images
        .iter_mut()
        .flat_map(|image| banks_of(image))
        .collect();
    let layout = match room {
        None => options.layout(),
        Some(room) => keep_what_fits(&mut banks, options, room)?,
    };
    let (dfas, actions): (Vec<_>, Vec<_>) =
        banks.iter().map(|(bank, ..)| tcam::decode(bank)).unzip();
    let sources = banks.iter().zip(dfas.iter().zip(actions));
    let sources = sources.map(|(&(_, is_head, stops_at_rest), (dfa, actions))| Source {
        dfa,
        actions,
        is_head,
        stops_at_rest,
    });
    let fitted = tcam::build(&sources.collect::<Vec<_>>(), &layout)?;
    banks
        .into_iter()
        .zip(fitted)
        .for_each(|((bank, ..), fitted)| *bank = fitted);
    for (image, before) in images.into_iter().zip(before) {
        let growth = image.entries() as f32 / before.max(1) as f32;
        image
            .plans
            .iter_mut()
            .for_each(|plan| plan.entries *= growth);
    }
    Ok(())
}

/// Returns the layout for the banks that are kept.
fn keep_what_fits<'a>(
    banks: &mut Vec<(&mut Bank, bool, bool)>,
    options: &'a Options,
    room: Room,
) -> Result<Layout<'a>, Unfit> {
    let most_ways = match room.ways {
        1 => Ways::One,
        2 => Ways::Two,
        _ => Ways::Four,
    };
    let ways = options.consolidate.unwrap_or(most_ways);
    let layout = Layout {
        stride: options.stride.unwrap_or(Stride::Full),
        capacity: Some(room.rows),
        ..options.layout()
    };
    banks.sort_by_key(|&(_, is_head, stops_at_rest)| Room::rank(is_head, stops_at_rest));
    let (mut vacancy, mut kept) = (Vacancy::new(room), Vec::new());
    for (bank, is_head, stops_at_rest) in banks.drain(..) {
        // Consolidating takes time, and at best a table serves `ways` states with one entry.
        if bank.states.len() / ways as usize > vacancy.rows() {
            continue;
        }
        let (dfa, actions) = tcam::decode(bank);
        let source = Source {
            dfa: &dfa,
            actions,
            is_head,
            stops_at_rest,
        };
        if vacancy.admit(&tcam::bank_of(&source, ways, &layout)?) {
            kept.push((bank, is_head, stops_at_rest));
        }
    }
    *banks = kept;
    // Fewer ways may take fewer lookups, but they need more IDs.
    let mut ids = Vacancy::new(Room {
        rows: usize::MAX,
        ..room
    });
    let is_free = most_ways == Ways::Four && banks.iter().all(|(bank, ..)| ids.admit(bank));
    let ways = if is_free {
        options.consolidate
    } else {
        Some(ways)
    };
    Ok(Layout { ways, ..layout })
}

/// With whether each is a head, and whether it stops at rest.
fn banks_of(image: &mut Image) -> impl Iterator<Item = (&mut Bank, bool, bool)> {
    let heads = image.heads.iter_mut().map(|head| {
        let is_anchored = head.is_anchored();
        (&mut head.bank, true, is_anchored)
    });
    heads.chain(
        image
            .tails
            .iter_mut()
            .filter_map(|tail| match &mut tail.machine {
                Machine::Tcam(bank) => Some((bank, false, !tail.always_awake)),
                Machine::Nfa(_) => None,
            }),
    )
}
