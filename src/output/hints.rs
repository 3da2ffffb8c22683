//! The usual reasons why rules stay silent, where a run's counts point to them.

use super::counted;
use crate::sensor::{Counter, Reason, Snapshot};

pub fn hints(totals: &Snapshot) -> Vec<String> {
    let (counts, mut hints) = (&totals.counts, Vec::new());
    let payload = counts.payload();
    let most = |bytes: u64| {
        let percent = || (u128::from(bytes) * 100 / u128::from(payload)).min(100);
        (payload > 0 && bytes > payload / 2).then(percent)
    };
    if counts[Counter::HomeFlows] == 0 && counts[Counter::AwayFlows] > 0 {
        hints.push(
            "no address was in HOME_NET, so rules that name it could not fire; set --home-net"
                .into(),
        );
    }
    if let Some(percent) = most(counts[Reason::Encrypted]) {
        hints.push(format!(
            "{percent}% of the payload was encrypted; rules see only its handshakes"
        ));
    } else if let Some(percent) = most(counts[Counter::SecurePortBytes]) {
        hints.push(format!(
            "{percent}% of the payload was on the ports of TLS and SSH; nothing is decrypted"
        ));
    }
    if let Some(percent) = most(counts[Counter::OneSidedBytes]) {
        hints.push(format!(
            "{percent}% of the payload was in connections of which only one direction was seen; check the tap or the filter"
        ));
    }
    if totals.cut_packets > 0 {
        let packets = counted(totals.cut_packets, "packet");
        hints.push(format!(
            "a snap length cut {packets} short; capture whole packets (tcpdump -s 0)"
        ));
    }
    hints
}
