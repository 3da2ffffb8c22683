//! Carries what a flow remembers of one set of signatures over to another, by the names of things.

use std::hash::Hash;

use rustc_hash::FxHashMap;

use super::Detector;
use crate::signature::{Signature, StateOperation};

/// For each number of the old set, that of the same thing in the new one.
pub struct Handover {
    pub(super) rules: Renaming,
    pub(super) flowbits: Renaming,
    pub(super) flowints: Renaming,
    /// The names of marks on transactions.
    pub(super) marks: FxHashMap<u32, u32>,
}

pub struct Renaming(Vec<Option<u32>>);

impl Renaming {
    /// Things that share a name are paired in their order.
    pub fn new<N: Hash + Eq>(old: impl Iterator<Item = N>, new: impl Iterator<Item = N>) -> Self {
        let mut places = FxHashMap::<N, smallvec::SmallVec<[u32; 2]>>::default();
        for (name, place) in new.zip(0..) {
            places.entry(name).or_default().insert(0, place);
        }
        Self(old.map(|name| places.get_mut(&name)?.pop()).collect())
    }

    pub fn of(&self, old: u32) -> Option<u32> {
        *self.0.get(old as usize)?
    }

    /// Drops what has no new number, and sorts the rest.
    pub fn apply<T: FromIterator<u32> + std::ops::DerefMut<Target = [u32]>>(&self, list: &mut T) {
        *list = list.iter().filter_map(|&old| self.of(old)).collect();
        list.sort_unstable();
    }
}

fn rule_names(detector: &Detector) -> impl Iterator<Item = (u32, u32)> {
    let infos = detector.rules.iter().map(|rule| &rule.signature.info);
    infos.map(|info| (info.gid, info.sid))
}

fn marks(signature: &Signature) -> impl Iterator<Item = u32> {
    signature.state.iter().filter_map(|it| match it.item {
        StateOperation::MarkTransaction { name } => Some(name),
        _ => None,
    })
}

impl Handover {
    pub fn new(old: &Detector, new: &Detector) -> Self {
        let rules = Renaming::new(rule_names(old), rule_names(new));
        let pairs = (0..old.rules() as u32).filter_map(|rule| Some((rule, rules.of(rule)?)));
        let marks =
            pairs.flat_map(|(from, to)| marks(old.signature(from)).zip(marks(new.signature(to))));
        Self {
            marks: marks.collect(),
            rules,
            flowbits: Renaming::new(old.tables.flowbits.iter(), new.tables.flowbits.iter()),
            flowints: Renaming::new(old.tables.flowints.iter(), new.tables.flowints.iter()),
        }
    }
}
