//! Several images in one TCAM.

use super::Options;
use crate::image::{Bank, Image, Machine};
use crate::tcam::{self, Source, Unfit};

/// Lays out images that were compiled `without_layout`, all within the one capacity.
pub fn fit(mut images: Vec<&mut Image>, options: &Options) -> Result<(), Unfit> {
    let before: Vec<usize> = images.iter().map(|image| image.entries()).collect();
    let banks: Vec<_> = images
        .iter_mut()
        .flat_map(|image| banks_of(image))
        .collect();
    let (dfas, actions): (Vec<_>, Vec<_>) =
        banks.iter().map(|(bank, ..)| tcam::decode(bank)).unzip();
    let sources = banks.iter().zip(dfas.iter().zip(actions));
    let sources = sources.map(|(&(_, is_head, stops_at_rest), (dfa, actions))| Source {
        dfa,
        actions,
        is_head,
        stops_at_rest,
    });
    let fitted = tcam::build(&sources.collect::<Vec<_>>(), &options.layout())?;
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
