//! Sets of addresses and ports, written as a rule would write them.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::signature::{AddressSet, PortSet};

const MOST_ITEMS: usize = 8;

type Spans = Vec<(u128, u128)>;

pub fn addresses(set: &AddressSet) -> String {
    let v4: Spans = set
        .v4
        .0
        .iter()
        .map(|&(a, b)| (a.into(), b.into()))
        .collect();
    let items = |v4: &Spans, v6: &Spans| {
        let v4 = (v4.iter()).map(|&it| network(it, 32, |it| Ipv4Addr::from(it as u32).to_string()));
        let v6 = (v6.iter()).map(|&it| network(it, 128, |it| Ipv6Addr::from(it).to_string()));
        v4.chain(v6).collect()
    };
    let others = items(
        &complement(&v4, u32::MAX.into()),
        &complement(&set.v6.0, u128::MAX),
    );
    shorter(items(&v4, &set.v6.0), others)
}

pub fn ports(set: &PortSet) -> String {
    let spans: Spans = set.0.iter().map(|&(a, b)| (a.into(), b.into())).collect();
    let item = |&(first, last): &(u128, u128)| match first == last {
        true => first.to_string(),
        false => format!("{first}:{last}"),
    };
    let items = |spans: &Spans| spans.iter().map(item).collect();
    shorter(items(&spans), items(&complement(&spans, u16::MAX.into())))
}

fn complement(spans: &Spans, greatest: u128) -> Spans {
    let (mut gaps, mut next) = (Spans::new(), Some(0));
    for &(first, last) in spans {
        gaps.extend(
            next.filter(|&next| next < first)
                .map(|next| (next, first - 1)),
        );
        next = last.checked_add(1);
    }
    gaps.extend(
        next.filter(|&next| next <= greatest)
            .map(|next| (next, greatest)),
    );
    gaps
}

fn network((first, last): (u128, u128), bits: u32, show: fn(u128) -> String) -> String {
    let hosts = last - first;
    match hosts & hosts.wrapping_add(1) == 0 && first & hosts == 0 {
        true if hosts == 0 => show(first),
        true => format!("{}/{}", show(first), bits - hosts.count_ones()),
        false => format!("{}-{}", show(first), show(last)),
    }
}

/// The members, or the negation of all others.
fn shorter(members: Vec<String>, others: Vec<String>) -> String {
    let list = |items: &[String]| match items {
        [only] => only.clone(),
        _ if items.len() <= MOST_ITEMS => format!("[{}]", items.join(",")),
        _ => format!(
            "[{}, and {} more]",
            items[..MOST_ITEMS].join(","),
            items.len() - MOST_ITEMS
        ),
    };
    match others.len() {
        0 => "any".into(),
        fewer if fewer < members.len() => format!("!{}", list(&others)),
        _ => list(&members),
    }
}
