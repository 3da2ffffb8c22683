//! Finds, once for each direction of a flow, the signatures that no pattern flags and that its
//! addresses and ports allow. Each is filed under the narrowest part of its header.

use std::net::IpAddr;

use super::evaluate::Route;
use crate::signature::{Signature, Signatures};

/// A set with more members than this says too little about a packet to file a signature under.
const MOST_MEMBERS: [u128; 2] = [1 << 24, 1 << 10];

#[derive(Clone, Copy)]
struct Entry {
    first: u128,
    last: u128,
    /// The greatest `last` of the entries up to this one.
    reach: u128,
    rule: u32,
}

/// The ranges of one part of the header.
struct Index {
    /// Sorted.
    entries: Vec<Entry>,
    /// A bit for each of 65,536 zones that has entries, so that most flows need no search.
    zones: Vec<u64>,
    /// A zone is a port, or an IPv4 network of so many bits. The last has all of IPv6 too.
    zone_bits: u32,
}

pub struct Watchlist {
    /// By source address, destination address, source port and destination port.
    filed: [Index; 4],
    /// The others, in groups that are allowed on the same flows.
    general: Vec<Vec<u32>>,
}

fn zone(value: u128, bits: u32) -> usize {
    (value >> bits).min(0xffff) as usize
}

impl Index {
    fn new(mut entries: Vec<Entry>, zone_bits: u32) -> Self {
        entries.sort_by_key(|entry| entry.first);
        let (mut zones, mut reach) = (vec![0; 1 << 10], 0);
        for entry in &mut entries {
            for zone in zone(entry.first.max(reach), zone_bits)..=zone(entry.last, zone_bits) {
                zones[zone / 64] |= 1 << (zone % 64);
            }
            reach = entry.last.max(reach);
            entry.reach = reach;
        }
        Self {
            entries,
            zones,
            zone_bits,
        }
    }

    /// The rules of the ranges that hold `value`.
    fn rules(&self, value: u128) -> impl Iterator<Item = u32> {
        let zone = zone(value, self.zone_bits);
        let started = match self.zones[zone / 64] >> (zone % 64) & 1 {
            0 => 0,
            _ => self.entries.partition_point(|entry| entry.first <= value),
        };
        let near = self.entries[..started].iter().rev();
        near.take_while(move |entry| entry.reach >= value)
            .filter(move |entry| entry.last >= value)
            .map(|entry| entry.rule)
    }
}

/// IPv4 addresses share numbers with a corner of IPv6, which at worst adds a signature to check.
fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

fn ranges(signature: &Signature, tables: &Signatures, part: usize) -> Vec<(u128, u128)> {
    let end = [signature.source, signature.destination][part % 2];
    if part < 2 {
        let set = &tables.addresses[end.addresses as usize];
        let v4 = set
            .v4
            .0
            .iter()
            .map(|&(first, last)| (first.into(), last.into()));
        v4.chain(set.v6.0.iter().copied()).collect()
    } else {
        let ports = tables.ports[end.ports as usize].0.iter();
        ports
            .map(|&(first, last)| (first.into(), last.into()))
            .collect()
    }
}

impl Watchlist {
    /// `header_of` is the same for rules that are allowed on the same flows.
    pub fn new<'a>(
        rules: impl Iterator<Item = (u32, &'a Signature)>,
        header_of: &[u32],
        tables: &Signatures,
    ) -> Self {
        let (mut filed, mut general) = ([16, 16, 0, 0].map(|bits| (Vec::new(), bits)), Vec::new());
        for (rule, signature) in rules {
            let parts = if signature.services.is_empty() { 4 } else { 2 };
            let narrow = (0..parts).filter_map(|part| {
                let ranges = ranges(signature, tables, part);
                let sizes = ranges
                    .iter()
                    .map(|(first, last)| last.saturating_sub(*first).saturating_add(1));
                let members = sizes.fold(0, u128::saturating_add);
                let share = members as f64 / MOST_MEMBERS[part / 2] as f64;
                (share < 1.0).then_some((share, part, ranges))
            });
            let Some((_, part, ranges)) = narrow.min_by(|a, b| a.0.total_cmp(&b.0)) else {
                general.push(rule);
                continue;
            };
            for part in [part]
                .into_iter()
                .chain(signature.bidirectional.then_some(part ^ 1))
            {
                filed[part]
                    .0
                    .extend(ranges.iter().map(|&(first, last)| Entry {
                        first,
                        last,
                        reach: last,
                        rule,
                    }));
            }
        }
        let header = |rule: &u32| header_of[*rule as usize];
        general.sort_by_key(header);
        Self {
            filed: filed.map(|(entries, zone_bits)| Index::new(entries, zone_bits)),
            general: general
                .chunk_by(|a, b| header(a) == header(b))
                .map(Vec::from)
                .collect(),
        }
    }

    /// Hands `watch` those that the route `allows`, in no order and perhaps with repeats.
    #[inline]
    pub fn select(&self, route: &Route, allows: impl Fn(u32) -> bool, mut watch: impl FnMut(u32)) {
        let [source, destination] = route.addresses().map(number);
        let [from, to] = route.ports().unwrap_or_default().map(u128::from);
        for (index, value) in self.filed.iter().zip([source, destination, from, to]) {
            index
                .rules(value)
                .filter(|&rule| allows(rule))
                .for_each(&mut watch);
        }
        let groups = self.general.iter().filter(|alike| allows(alike[0]));
        groups.flatten().copied().for_each(watch);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_finds_every_range_that_holds_a_value() {
        let mut rng = fastrand::Rng::with_seed(5);
        for (zone_bits, most) in [(0, 1 << 16), (16, 1 << 22), (16, 1 << 33)].repeat(20) {
            let entry = |rule| {
                let (first, bits) = (rng.u128(..most), rng.u32(..zone_bits + 8));
                let last = first + rng.u128(..1 << bits);
                Entry {
                    first,
                    last,
                    reach: last,
                    rule,
                }
            };
            let entries: Vec<Entry> = (0..50).map(entry).collect();
            let index = Index::new(entries.clone(), zone_bits);
            for Entry { first, last, .. } in &entries {
                for value in [
                    first.saturating_sub(1),
                    *first,
                    first.midpoint(*last),
                    *last,
                    last + 1,
                ] {
                    let holding = entries
                        .iter()
                        .filter(|it| (it.first..=it.last).contains(&value));
                    let mut found = Vec::from_iter(index.rules(value));
                    found.sort_unstable();
                    assert!(holding.map(|it| it.rule).eq(found), "{value}");
                }
            }
        }
    }
}
