//! The order in which flows came to be guarded.
//!
//! As in the queues, a flow that leaves is not unlinked, since that would wait on memory.

/// Stale entries may outnumber half the flows by this many before they are swept out.
const SLACK: usize = 4096;

#[derive(Default)]
pub struct Seniority {
    /// A bit for each place in the table.
    members: Vec<u64>,
    /// Places, the latest last. Only the last entry of a member is not stale.
    order: Vec<u32>,
    flows: usize,
}

impl Seniority {
    /// An entry and a half, and a bit, for three flows in four.
    pub const BYTES_PER_FLOW: usize = 5;

    #[inline]
    pub fn flows(&self) -> usize {
        self.flows
    }

    pub fn has(&self, place: u32) -> bool {
        let word = self.members.get(place as usize / 64);
        word.is_some_and(|word| word >> (place % 64) & 1 == 1)
    }

    pub fn latest(&mut self) -> Option<u32> {
        while !self.has(*self.order.last()?) {
            self.order.pop();
        }
        self.order.last().copied()
    }

    #[inline]
    pub fn add(&mut self, place: u32) {
        if self.members.len() <= place as usize / 64 {
            self.members.resize(place as usize / 64 + 1, 0);
        }
        self.flip(place);
        self.order.push(place);
        self.flows += 1;
        if self.order.len() > self.flows + self.flows / 2 + SLACK {
            self.compact();
        }
    }

    #[inline]
    pub fn remove(&mut self, place: u32) {
        self.flip(place);
        self.flows -= 1;
    }

    #[inline]
    fn flip(&mut self, place: u32) {
        self.members[place as usize / 64] ^= 1 << (place % 64);
    }

    #[cold]
    fn compact(&mut self) {
        let (mut unseen, mut first_kept) = (self.members.clone(), self.order.len());
        for at in (0..self.order.len()).rev() {
            let place = self.order[at];
            let (word, bit) = (&mut unseen[place as usize / 64], 1 << (place % 64));
            self.order[first_kept - 1] = place;
            first_kept -= usize::from(*word & bit != 0);
            *word &= !bit;
        }
        self.order.drain(..first_kept);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_list_through_compaction() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut seniority, mut list) = (Seniority::default(), Vec::new());
        for step in 1..=60_000 {
            let place = rng.u32(..200);
            if let Some(at) = list.iter().position(|&it| it == place) {
                seniority.remove(list.remove(at));
            } else {
                seniority.add(place);
                list.push(place);
            }
            assert!(seniority.order.len() <= 300 + SLACK);
            while step % 8600 == 0 && seniority.flows() > 0 {
                let latest = seniority.latest();
                assert_eq!(latest, list.pop());
                seniority.remove(latest.unwrap());
            }
        }
        assert_eq!(seniority.flows(), list.len());
    }
}
