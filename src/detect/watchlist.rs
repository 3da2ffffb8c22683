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

#[derive(Default)]
pub struct Watchlist {
    /// By source address, destination address, source port and destination port; each sorted.
    filed: [Vec<Entry>; 4],
    general: Vec<u32>,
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
    pub fn new<'a>(rules: impl Iterator<Item = (u32, &'a Signature)>, tables: &Signatures) -> Self {
        let mut list = Self::default();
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
                list.general.push(rule);
                continue;
            };
            for part in [part]
                .into_iter()
                .chain(signature.bidirectional.then_some(part ^ 1))
            {
                list.filed[part].extend(ranges.iter().map(|&(first, last)| Entry {
                    first,
                    last,
                    reach: last,
                    rule,
                }));
            }
        }
        for entries in &mut list.filed {
            entries.sort_by_key(|entry| entry.first);
            let mut reach = 0;
            for entry in entries {
                reach = entry.last.max(reach);
                entry.reach = reach;
            }
        }
        list
    }

    /// A superset of those that the route allows, in no order and perhaps with repeats.
    pub fn candidates(&self, route: &Route) -> impl Iterator<Item = u32> {
        let [source, destination] = route.addresses().map(number);
        let [from, to] = route.ports().unwrap_or_default().map(u128::from);
        let parts = self.filed.iter().zip([source, destination, from, to]);
        let filed = parts.flat_map(|(entries, value)| {
            let started = &entries[..entries.partition_point(|entry| entry.first <= value)];
            let near = started
                .iter()
                .rev()
                .take_while(move |entry| entry.reach >= value);
            near.filter(move |entry| entry.last >= value)
                .map(|entry| entry.rule)
        });
        filed.chain(self.general.iter().copied())
    }
}
